"""What a campaign's history says: the trend, the parameters' paths and effects, the failures."""

import array
import itertools
import math
import re
from typing import Any, NamedTuple

import attrs
import numpy as np
import numpy.typing as npt

import asktell

Array = npt.NDArray[np.float64]

_MOST_REGRESSED = 1000
_FOLDER = re.compile(r" \[folder: (.*)\]\Z", re.DOTALL)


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
    is_centre: npt.NDArray[np.bool_]
    points: Array
    failures: list[FailureKind]

    @classmethod
    def of(cls, campaign: asktell.Campaign, size: int) -> "History":
        numbers = array.array("d")
        failures: dict[str, FailureKind] = {}
        for row in campaign.history():
            if row["error"] is not None:
                _add_failure(failures, row)
            elif not row["role"].startswith("confirmation"):
                numbers.extend([row["id"], row["value"], row["seed"], row["role"] == "centre"])
                numbers.extend(list(row.values())[-size:])
        table = np.frombuffer(numbers).reshape(-1, 4 + size)
        table = table[np.argsort(table[:, 0])]
        ranked = sorted(failures.values(), key=lambda kind: -len(kind.ids))
        values = np.clip(table[:, 1], -1e150, 1e150)
        return cls(table[:, 0], values, table[:, 2], table[:, 3] > 0, table[:, 4:], ranked)


def _add_failure(failures: dict[str, FailureKind], row: dict[str, Any]) -> None:
    reason = _FOLDER.sub("", row["error"])
    kind = failures.setdefault(
        re.sub(r"\d[\d.e+-]*", "#", reason), FailureKind(reason, row["traceback"])
    )
    kind.ids.append(row["id"])
    if folder := _FOLDER.search(row["error"]):
        kind.folders.append(folder[1])


def bins(count: int, most: int, least_size: int) -> list[slice]:
    edges = np.linspace(0, count, max(1, min(most, count // least_size)) + 1).astype(int)
    return [slice(a, b) for a, b in itertools.pairwise(edges) if b > a]


def _spread(values: Array) -> float:
    """A standard deviation that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


class Trend(NamedTuple):
    recent: float  # the gain of the last quarter over the one before
    error: float
    total: float  # the gain of the last quarter over the first evaluations


def trend(history: History, maximize: bool) -> Trend | None:
    # Probes come closer to the iterate as a run goes on, which would pass for progress.
    chosen = history.is_centre if history.is_centre.sum() >= 20 else np.ones(len(history.ids), bool)
    losses, seeds = history.values[chosen] * (-1 if maximize else 1), history.seeds[chosen]
    # Runs that share a seed share their luck, so each seed counts once.
    starts = np.flatnonzero(np.diff(seeds, prepend=-1))
    if len(starts) < 12:
        return None
    means = np.add.reduceat(losses, starts) / np.diff(starts, append=len(losses))
    quarter = len(means) // 4
    before, last = means[-2 * quarter : -quarter], means[-quarter:]
    noise = _spread(np.diff(means[-2 * quarter :])) / math.sqrt(2)
    end = float(np.median(last))
    first = float(np.median(means[: max(1, len(means) // 50)]))
    return Trend(float(np.median(before)) - end, 1.25 * noise * math.sqrt(2 / quarter), first - end)


class Effects(NamedTuple):
    size: Array  # the typical change of the objective over one `step` of each parameter
    clear: npt.NDArray[np.bool_]  # whether it stands out from the noise


def effects(history: History, parameters: list[asktell.Real | asktell.Integer]) -> Effects | None:
    """Root-mean-square slopes along the path, from a regression within each stretch of it."""
    size = len(parameters)
    first = np.arange(len(history.ids) - 1)
    paired = first[(np.diff(history.seeds) == 0) & ~history.is_centre[1:] & ~history.is_centre[:-1]]
    first = paired if 4 * len(paired) > len(first) else first
    # Neighbouring differences share a value, which would understate the errors.
    run_starts = np.maximum.accumulate(np.where(np.diff(first, prepend=-2) > 1, first, 0))
    first = first[(first - run_starts) % 2 == 0]
    if len(first) < 2 * size + 6 or size > _MOST_REGRESSED:
        return None
    logs = np.array([getattr(parameter, "log", False) for parameter in parameters])
    steps = np.array([_step(parameter) for parameter in parameters])
    squares, scores = [], []
    for stretch in bins(len(first), 12, 4 * size + 12):
        here = first[stretch]
        ends = np.array([history.points[here + 1], history.points[here]])
        ends[..., logs] = np.log(np.maximum(ends[..., logs], 1e-300))
        slope, variance = _regression(
            (ends[0] - ends[1]) / steps, history.values[here + 1] - history.values[here]
        )
        squares.append(slope**2 - variance)
        scores.append(np.divide(slope**2, variance, out=np.zeros(size), where=variance > 0))
    clear = np.mean(scores, axis=0) > 1 + 4 * math.sqrt(2 / len(scores))
    # Late stretches are narrow and so measure slopes poorly; they must not drown the early ones.
    significant = np.where(np.array(scores) > 4, squares, 0)
    return Effects(np.sqrt(np.mean(significant, axis=0)), clear)


def _step(parameter: asktell.Real | asktell.Integer) -> float:
    low, high, log = parameter.low, parameter.high, getattr(parameter, "log", False)
    if parameter.scale:
        return parameter.scale
    if low is not None and high is not None and low < high:
        return (math.log(high / low) if log else high - low) / 4
    return 0.5 if log else abs(parameter.start) / 2 or 0.5


def _regression(moves: Array, changes: Array) -> tuple[Array, Array]:
    limit = 6 * float(np.quantile(np.abs(changes), 0.75)) or np.inf
    changes = np.clip(changes, -limit, limit)
    lengths = np.sqrt((moves**2).sum(axis=0))
    lengths[lengths == 0] = 1
    moves = moves / lengths
    inverse = np.linalg.pinv(moves.T @ moves, rcond=1e-10, hermitian=True)
    slope = inverse @ (changes @ moves)
    residuals = changes - moves @ slope
    noise = residuals @ residuals / (len(changes) - len(slope)) + 1e-20 * np.mean(changes**2)
    return slope / lengths, noise * np.diag(inverse) / lengths**2
