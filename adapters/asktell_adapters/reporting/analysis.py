"""What a campaign's history says: the trend, the parameters' paths and effects, the failures."""

import array
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
import numpy.typing as npt

import asktell

Array = npt.NDArray[np.float64]

_MOST_REGRESSED = 1000
_GROUPS_A_CHUNK = 1000
_CLEAR = 14  # chance passes this once in a thousand, with two degrees of freedom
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
    first = float(np.median(means[: min(5, 1 + len(means) // 50)]))
    return Trend(float(np.median(before)) - end, 1.25 * noise * math.sqrt(2 / quarter), first - end)


def effects(history: History, parameters: list[asktell.Real | asktell.Integer]) -> Array | None:
    """How far the objective varies over each parameter's tried values; 0 if that is within noise.

    A parabola for each parameter is fitted to the differences among runs that share a seed.
    """
    count, size = history.points.shape
    starts = np.flatnonzero(np.diff(history.seeds, prepend=-1))
    if len(starts) > 0.75 * count:  # seeds are not shared, so neighbours in time must do
        starts = np.arange(0, count, 2)
    freedom = count - len(starts) - 2 * size
    if freedom < 6 or size > _MOST_REGRESSED:
        return None
    logs = np.array([getattr(parameter, "log", False) for parameter in parameters])
    points = history.points.copy()
    points[:, logs] = np.log(np.maximum(points[:, logs], 1e-300))
    points -= points.min(axis=0)
    points /= np.where(points.any(axis=0), points.max(axis=0), 1)

    def chunks() -> Iterator[tuple[Array, Array]]:
        """Terms and values less their group's mean, a few groups at a time to save memory."""
        edges = np.append(starts, count)
        for first in range(0, len(starts), _GROUPS_A_CHUNK):
            bounds = edges[first : first + _GROUPS_A_CHUNK + 1]
            rows, lengths = slice(bounds[0], bounds[-1]), np.diff(bounds)
            table = np.column_stack([points[rows], points[rows] ** 2, history.values[rows]])
            means = np.add.reduceat(table, bounds[:-1] - bounds[0]) / lengths[:, None]
            table -= np.repeat(means, lengths, axis=0)
            yield table[:, :-1], table[:, -1]

    fit = np.zeros(2 * size)
    inverse = np.linalg.pinv(sum(terms.T @ terms for terms, _ in chunks()), 1e-12, hermitian=True)
    for _ in range(3):  # each round trusts wild values less
        residuals = np.concatenate([values - terms @ fit for terms, values in chunks()])
        limit = 6 * float(np.quantile(np.abs(residuals), 0.9)) or np.inf
        pull = sum(np.clip(y - terms @ fit, -limit, limit) @ terms for terms, y in chunks())
        fit = fit + inverse @ pull
    noise = np.sum(np.minimum(np.abs(residuals), limit) ** 2) / freedom + 1e-20 * np.var(
        history.values
    )

    grid = np.linspace(0, 1, 21)[:, None]
    spans = np.ptp(fit[:size] * grid + fit[size:] * grid**2, axis=0)
    own = np.arange(2 * size).reshape(2, size).T
    precisions = np.linalg.pinv(inverse[own[:, :, None], own[:, None, :]])
    chi_squares = np.einsum("ij,ijk,ik->i", fit[own], precisions, fit[own]) / noise
    return np.where(chi_squares > _CLEAR, spans, 0)
