"""A campaign's runs as arrays, read in one pass."""

import math
import re
from typing import Any

import attrs
import numpy as np
import numpy.typing as npt

import asktell

Array = npt.NDArray[np.float64]
Mask = npt.NDArray[np.bool_]
Parameter = asktell.Real | asktell.Integer | asktell.Choice

_FOLDER = re.compile(r" \[folder: (.*)\]\Z", re.DOTALL)
_ITERATES = ("start", "centre", "step")  # roles of runs that are the search's own guess


@attrs.define
class FailureKind:
    """Failures whose reasons differ only in their numbers."""

    reason: str
    traceback: str | None
    ids: list[int] = attrs.Factory(list)
    folders: list[str] = attrs.Factory(list)


@attrs.frozen
class History:
    """The search's successful evaluations in the order of their ids, and all the failures."""

    ids: Array
    values: Array
    seeds: Array
    is_iterate: Mask
    points: Array
    superseded: Array  # [run, its id and value], of those from before an amendment
    start: Array
    start_values: list[float]
    start_outputs: dict[str, Any]  # means
    start_series: dict[str, Any]  # whole, of one run
    answer_series: dict[str, Any]
    failures: list[FailureKind]
    repeats_agree: bool  # there are repeats, and none differs
    spans: Array  # [run, when it began and ended], of those that were timed

    @classmethod
    def of(cls, campaign: asktell.Campaign, answer: Array) -> "History":
        start = np.array([position(p, p.start) for p in campaign.parameters.values()])
        rows, points, superseded, at_start, key = [], [], [], [], start.tobytes()
        failures: dict[str, FailureKind] = {}
        first_values: dict[int, Any] = {}
        agreements, spans, at_answer = set(), [], None
        amendments = campaign.amendments
        for run in campaign.runs():
            if run.seconds is not None:
                spans.append((run.time - run.seconds, run.time))
            if run.error is not None:
                _add_failure(failures, run)
                continue
            if run.amendments < amendments:  # its point and value are those of other settings
                superseded += [(run.id, run.value)] * (run.id >= 0)
                continue
            point = run.x.tobytes()
            if hash(point) in first_values:
                agreements.add(math.isclose(first_values[hash(point)], run.value or 0))
            first_values.setdefault(hash(point), run.value)
            if point == key:
                at_start.append(run)
            if point == answer.tobytes():
                at_answer = run
            if run.id >= 0 and run.seed and not run.role.startswith("confirmation"):
                rows.append((run.id, run.value, run.seed, run.role in _ITERATES))
                points.append(run.x)
        table = np.array(rows, float).reshape(-1, 4)
        order = np.argsort(table[:, 0])
        ids, values, seeds, is_iterate = table[order].T
        return cls(
            ids,
            np.clip(values, -1e150, 1e150),
            seeds,
            is_iterate > 0,
            np.array([points[i] for i in order]).reshape(-1, len(start)),
            np.clip(np.array(superseded, float).reshape(-1, 2), -1e150, 1e150),
            start,
            [run.value for run in at_start if run.value is not None],
            _means([run.outputs for run in at_start]),
            at_start[0].series if at_start else {},
            at_answer.series if at_answer else {},
            sorted(failures.values(), key=lambda kind: -len(kind.ids)),
            agreements == {True},
            np.reshape(spans, (-1, 2)),
        )

    @property
    def start_value(self) -> float | None:
        return float(np.median(self.start_values)) if self.start_values else None

    def is_noise_free(self, result: asktell.Result) -> bool:
        return self.repeats_agree and not result.stderr

    def usual(self, maximize: bool) -> Mask:
        """The runs that are not far worse than the rest and the start, as a penalty is."""
        losses = self.values * (-1 if maximize else 1)
        if not len(losses):
            return np.zeros(0, bool)
        start = -np.inf if self.start_value is None else self.start_value * (-1 if maximize else 1)
        low, high = np.quantile(losses, 0.02), max(np.quantile(losses, 0.5), start)
        found: Mask = losses <= high + 10 * ((high - low) or abs(high))
        return found


def position(parameter: Parameter, value: Any) -> float:
    """As in a trial's `x`: a category is its index."""
    if isinstance(parameter, asktell.Choice) and not parameter.ordered:
        return parameter.index(value) or 0
    return float(value)


def _means(runs: list[dict[str, Any]]) -> dict[str, Any]:
    first = runs[0] if runs else {}
    return {
        name: np.mean(
            [r[name] for r in runs if name in r and np.shape(r[name]) == np.shape(own)], 0
        )
        for name, own in first.items()
    }


def _add_failure(failures: dict[str, FailureKind], run: Any) -> None:
    reason = _FOLDER.sub("", run.error)
    kind = failures.setdefault(
        re.sub(r"\d[\d.e+-]*", "#", reason), FailureKind(reason, run.traceback)
    )
    kind.ids.append(run.id)
    if folder := _FOLDER.search(run.error):
        kind.folders.append(folder[1])
