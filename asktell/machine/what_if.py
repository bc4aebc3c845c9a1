"""The method's findings by name: predictions, alternatives, and a trade-off's curve.

All of it is worked out when it is first asked for, since the result is taken after every run.
"""

import functools
import math
from typing import Any

import numpy as np

from asktell import digits
from asktell.calibration import readings
from asktell.checks import Array
from asktell.errors import AskTellError
from asktell.methods.contract import Findings
from asktell.problem.outputs import UNNAMED, Outputs
from asktell.problem.scorer import Scorer
from asktell.problem.settings import Settings

MOST_RUNNERS_UP = 5
_UNKNOWN = (math.nan, -math.inf, math.inf)

Triples = dict[str, tuple[Any, Any, Any]]  # by output: a mean, and the ends of its 95 % interval
Entry = dict[str, Any]


class WhatIf:
    """`findings` is None for a method that keeps no runs. `outputs` are those measured at `x`."""

    def __init__(
        self,
        settings: Settings,
        scorer: Scorer | None,
        findings: Findings | None,
        x: Array,
        outputs: Outputs,
        feasible: bool | None,
    ) -> None:
        self._settings, self._space, self._scorer = settings, settings.space, scorer
        self._findings, self._x, self._measured, self._feasible = findings, x, outputs, feasible
        self.is_unranked = scorer is not None and scorer.is_unranked

    def predicted(self, params: Any, versus: Any) -> Triples:
        if self._findings is None:
            name = self._settings.method.name
            raise AskTellError(f"{name} keeps no runs to predict from; only auto does")
        x = self._space.point_like(params, self._x)
        reference = None if versus is None else self._space.point_like(versus, self._x)
        return self._outputs(x[None], reference)[0]

    @functools.cached_property
    def outputs_interval(self) -> dict[str, tuple[Any, Any]] | None:
        """It rests on all the runs, and is stretched to hold the mean of the answer's own."""
        if self._findings is None:
            return None
        measured, found = self._measured.arrays(), {}
        for name, (mean, low, high) in self._outputs(self._x[None])[0].items():
            own = measured[name] if np.shape(measured.get(name, [])) == np.shape(mean) else mean
            found[name] = _plain(np.fmin(low, own)), _plain(np.fmax(high, own))
        return found

    @functools.cached_property
    def outputs_change(self) -> Triples | None:
        if self._findings is None:
            return None
        return self._outputs(self._x[None], self._space.start)[0]

    @functools.cached_property
    def alternatives(self) -> list[Entry]:
        if self._findings is None:
            return []
        if not self._space.plan_names:
            others = self._settings.transform.to_user(self._findings.runners_up(MOST_RUNNERS_UP))
            names = ["answer", *(f"runner-up {i + 1}" for i in range(len(others))), "start"]
            count = len(names) - np.array_equal(self._x, self._space.start)
            return self._entries(names[:count], np.vstack([self._x, others, self._space.start]))
        entries = self._entries(self._space.plan_names, self._space.plans)
        return entries if self.is_unranked else sorted(entries, key=self._rank)

    def _rank(self, entry: Entry) -> tuple[bool, bool, bool, float]:
        is_answer, is_known = entry["name"] == self._space.plan_of(self._x), entry["runs"] > 0
        return not is_answer, not is_known, entry["feasible"] is False, entry["behind"] or 0

    @functools.cached_property
    def curve(self) -> list[Entry] | None:
        if self._findings is None or (swept := self._settings.swept) is None:
            return None
        points, rooms = self._findings.curve()
        points, ends = self._settings.transform.to_user(points), sorted([0, swept.sweep])
        found = self._findings.compared(self._to_domain(np.vstack([self._x, points])))
        seems_broken = self._feasible is None and found.excesses[0, -1, 0] > 0
        # The answer is that for the first level, so the curve begins with it.
        if self._feasible is not False and not seems_broken:
            room = max(-found.excesses[0, -1, 2], 0) if np.isfinite(found.excesses[0]).all() else 0
            is_other = (points != self._x).any(axis=1)
            room = max([room, *rooms[~is_other]])
            is_efficient = rooms > room if swept.sweep > 0 else found.behind[1:, 0] < 0
            points = np.vstack([self._x, points[is_other & is_efficient]])
            rooms = np.append(room, rooms[is_other & is_efficient])
        levels = [swept.level(room) for room in np.minimum(rooms, ends[1]).tolist()]
        names = [
            self._space.plan_of(x)
            or f"{swept.quantity} {swept.sign} {digits.rounded(level, abs(swept.sweep) / 50)}"
            for x, level in zip(points, levels, strict=True)
        ]
        entries = self._entries(names, points)
        return [entry | {"level": level} for entry, level in zip(entries, levels, strict=True)]

    def notes_on_the_curve(self) -> list[str]:
        if self._findings is None or (swept := self._settings.swept) is None:
            return []
        if (most := self._findings.most_tightening()) >= max(swept.sweep, 0):
            return []
        reached = "No level of the range is known to be reached"
        if most >= min(swept.sweep, 0):
            level = digits.rounded(swept.level(most), abs(swept.sweep) / 20)
            reached = f"The curve ends at {swept.quantity} {swept.sign} {level}"
        return [
            "Part of the trade-off's range cannot be reached by any plan that the runs can vouch "
            f"for. {reached}."
        ]

    def _to_domain(self, points: Array) -> Array:
        return self._settings.transform.to_domain(points)

    def _entries(self, names: list[str], points: Array) -> list[Entry]:
        assert self._findings is not None
        if not names:
            return []
        points, entries = points[: len(names)], []
        covered = np.array([*map(self._settings.transform.covers, points)], bool)
        found = self._findings.compared(self._to_domain(points[covered]))
        compared = zip(*found, strict=True)
        for name, x, is_covered, outputs in zip(
            names, points, covered, self._outputs(points), strict=True
        ):
            entry: Entry = {"name": name, "params": self._space.params(x), "runs": 0}
            entry["outputs"] = {key: own[0] for key, own in outputs.items()}
            entry["outputs_interval"] = {key: own[1:] for key, own in outputs.items()}
            entry |= {
                "feasible": False,
                "behind": None,
                "behind_interval": None,
                "chance_best": 0.0,
            }
            if is_covered:  # or else it is a plan that breaks a constraint on parameters
                entry["runs"], behind, excesses, entry["chance_best"] = next(compared)
                entry["feasible"] = self._feasible_at(x, excesses)
                if not math.isnan(behind[0]):
                    mean, *interval = behind.tolist()
                    entry["behind"], entry["behind_interval"] = mean, tuple(interval)
            if self.is_unranked:
                entry |= dict.fromkeys(["behind", "behind_interval", "chance_best"])
            entries.append(entry)
        return entries

    def _feasible_at(self, x: Array, excesses: Array) -> bool | None:
        if self._feasible is not None and np.array_equal(x, self._x):
            return self._feasible
        is_equality = np.array(self._settings.task.equalities, bool)
        if ((excesses[:, 1] > 0) & ~is_equality).any():
            return False
        return True if (excesses[:, 2] <= 0).all() and not is_equality.any() else None

    def _outputs(self, points: Array, reference: Array | None = None) -> list[Triples]:
        """Nothing is known of a point that the search has no place for, such as a new plan."""
        assert self._findings is not None
        covers = self._settings.transform.covers
        has_reference = reference is None or covers(reference)
        covered = np.array([has_reference and covers(x) for x in points], bool)
        own = self._to_domain(points[covered])
        if reference is None or not len(own):
            found = self._findings.outputs(own)
        else:
            found = self._findings.changes(own, self._to_domain(reference))
        table = np.full((len(points), *found.shape[1:]), _UNKNOWN)
        table[covered] = found
        if reference is None or not self._is_transformed:
            return [self._named(own, reference is not None) for own in table]
        # A change of a transformed output is a ratio, so it is applied to the reference's level.
        level = self._findings.outputs(self._to_domain(reference)[None])[0, :, :1]
        base = self._named(np.tile(level, 3), False)
        return [
            {k: _less(triple, base[k][0]) for k, triple in self._named(own + level, False).items()}
            for own in table
        ]

    @property
    def _is_transformed(self) -> bool:
        targets = self._scorer.kept_targets.values() if self._scorer else ()
        return any(target.transform for target in targets)

    def _named(self, table: Array, is_change: bool) -> Triples:
        """From [output, 3], in which a fitted reading is its residual."""
        if self._scorer is None:
            mean, *ends = (self._settings.sign * table[0] + 0.0).tolist()
            return {UNNAMED: (mean, min(ends), max(ends))}
        shapes, targets = self._scorer.kept, self._scorer.kept_targets
        count = sum(int(target.fitted.sum()) for target in targets.values())
        if len(table) < sum(map(math.prod, shapes.values())) and len(table) != count:
            return {name: _unknown(shape) for name, shape in shapes.items()}  # no run has kept them
        parts = [readings.by_output(shapes, targets, own[:count], own[count:]) for own in table.T]
        for part in parts:
            for name, target in targets.items():
                part[name] = target.values(part[name], is_change)
        for part, unknown in zip(parts[1:], _UNKNOWN[1:], strict=True):
            part |= {name: np.where(np.isnan(own), unknown, own) for name, own in part.items()}
        return {name: (*(_plain(part[name]) for part in parts),) for name in shapes}


def _unknown(shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    mean, low, high = (_plain(np.full(shape, value)) for value in _UNKNOWN)
    return mean, low, high


def _less(triple: tuple[Any, Any, Any], amount: Any) -> tuple[Any, Any, Any]:
    mean, low, high = (own - amount for own in triple)
    return mean, low, high


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)
