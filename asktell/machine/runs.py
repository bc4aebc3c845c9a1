"""A trial with what came of it, and a block of trials as it was handed out."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from asktell.checks import Array
from asktell.machine.trial import Trial
from asktell.methods.contract import Allowance, Handout
from asktell.plain import from_plain, no_rows, require, to_plain
from asktell.problem.outputs import NO_OUTPUTS, Outputs, shapes_of
from asktell.problem.scenarios import NO_SCENARIO
from asktell.problem.series import PackedSeries
from asktell.problem.space import Space

SEARCH, CONFIRMATION, INHERITED = "search", "confirmation", "inherited"
ADDED, ENQUEUED = "added", "enqueued"
UNDEFINED = -math.inf  # the value of a run that has its outputs, for which the objective has none
_LONGEST_REASON = 4000


@attrs.frozen
class Outcome:
    value: float  # NaN for a failure
    reason: str = ""
    outputs: Outputs = NO_OUTPUTS
    series: Sequence[PackedSeries] = ()

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)


@attrs.define
class Run:
    trial: Trial
    outcome: Outcome | None = None  # None while it is awaited
    claimed: bool = False

    def to_plain(self) -> dict[str, Any]:
        trial = self.trial
        plain = {"id": trial.id, "iteration": trial.iteration, "x": trial.x, "seed": trial.seed}
        if trial.scenario_number != NO_SCENARIO:
            plain["scenario"] = trial.scenario_number
        return plain | outcome_to_plain(self.outcome) | {"role": trial.role, "phase": trial.phase}

    @property
    def failed(self) -> bool:
        return self.outcome is not None and self.outcome.failed

    def digest(self) -> int:
        """Of the point, the seed and the result."""
        assert self.outcome is not None
        numbers: list[Any] = [
            self.trial.x,
            [self.trial.seed, self.outcome.value],
            self.outcome.outputs.values,
            [self.trial.scenario_number] * (self.trial.scenario_number != NO_SCENARIO),
        ]
        data = np.nan_to_num(np.concatenate(numbers) + 0.0, nan=-1e308).astype("<f8").tobytes()
        return int.from_bytes(hashlib.sha256(data).digest()[:6])

    @classmethod
    def restored(cls, data: dict[str, Any], space: Space) -> Self:
        x, kinds = data["x"], [type(data[key]) for key in ("id", "iteration", "seed", "role")]
        require(kinds == [int, int, int, str] and abs(data["id"]) < 2**53, "a trial")
        unknown = x.shape == space.start.shape and math.isnan(x[0])
        require(unknown or (x.ndim == 1 and space.holds(x)), "a point")
        x.flags.writeable = False
        require(type(phase := data.get("phase", "")) is str, "a trial")  # formats 1 to 3 have none
        scenario = data.get("scenario", NO_SCENARIO)
        is_needed = bool(space.scenarios) and not unknown
        require(
            type(scenario) is int and is_needed - 1 <= scenario < len(space.scenarios), "a trial"
        )
        trial = Trial(
            data["id"], x, data["seed"], data["iteration"], data["role"], space, phase, scenario
        )
        return cls(trial, outcome_from_plain(data))


def outcome_to_plain(outcome: Outcome | None) -> dict[str, Any]:
    if outcome is None:
        return {"value": None, "error": None}
    plain: dict[str, Any] = (
        {"value": None, "error": outcome.reason}
        if outcome.failed
        else {"value": outcome.value, "error": None}
    )
    if outcome.outputs.layout:
        plain["outputs"] = {"layout": outcome.outputs.layout, "values": outcome.outputs.values}
    if outcome.series:
        plain["series"] = [to_plain(own) for own in outcome.series]
    return plain


def outcome_from_plain(data: dict[str, Any]) -> Outcome | None:
    value, error, outputs = data["value"], data["error"], NO_OUTPUTS
    if value is None and error is None:
        return None
    if "outputs" in data:
        outputs = from_plain(data["outputs"], NO_OUTPUTS)
        outputs.check()
    if value is None:
        require(type(error) is str, "a failure")
        return Outcome(math.nan, error, outputs)
    require(type(value) is float and error is None, "a result")
    require(math.isfinite(value) or (value == UNDEFINED and outputs.layout), "a result")
    series = [from_plain(own, PackedSeries()) for own in data.get("series", ())]
    require(all(shapes_of(outputs.layout).get(own.name) for own in series), "a series")
    return Outcome(value, "", outputs, series)


@attrs.frozen(eq=False)
class Block:
    """Its trials have the ids from `first` on. An inherited one is an earlier release's."""

    kind: str = SEARCH
    first: int = 0
    spent: int = 0  # these two are the allowance that it was planned under
    limit: int = 0
    iteration: int = 0
    points: Array = attrs.Factory(no_rows)
    seeds: list[int] = attrs.Factory(list)
    roles: list[str] = attrs.Factory(list)
    ended: str | None = None  # why the search was over before its budget
    memo: dict[str, Any] | None = None
    phase: str = ""
    scenarios: list[int] = attrs.Factory(list)  # the number of each trial's, if there are any

    def handout(self, cache: Any = None) -> Handout:
        return Handout(Allowance(self.spent, self.limit, self.first), self.roles, self.memo, cache)

    @classmethod
    def restored(cls, data: Any, space: Space) -> Self:
        block = from_plain(data, cls())
        require(block.kind in (SEARCH, CONFIRMATION, INHERITED, ENQUEUED), "the kind of a block")
        require(len(block.points) == len(block.seeds) == len(block.roles), "the size of a block")
        require(not block.roles or space.holds(block.points), "an awaited point")
        require(all(0 < seed < 2**31 for seed in block.seeds), "an awaited seed")
        count = len(space.scenarios)
        require(len(block.scenarios) == len(block.roles) * bool(count), "the size of a block")
        require(all(own < count for own in block.scenarios), "an awaited scenario")
        block.points.flags.writeable = False
        return block

    def runs(self, space: Space) -> list[Run]:
        return [
            Run(
                Trial(
                    self.first + i,
                    self.points[i],
                    self.seeds[i],
                    self.iteration,
                    role,
                    space,
                    self.phase,
                    self.scenarios[i] if self.scenarios else NO_SCENARIO,
                )
            )
            for i, role in enumerate(self.roles)
        ]


def reason_text(reason: object) -> str:
    text = (
        f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
    )
    if len(text) > _LONGEST_REASON:  # a traceback says most at its end
        text = f"{text[: _LONGEST_REASON // 4]} ... {text[-_LONGEST_REASON // 2 :]}"
    return text.encode(errors="backslashreplace").decode() or "no reason given"
