"""What a campaign's history says: the trend, and the parameters' effects."""

import itertools
import math
from typing import NamedTuple

import numpy as np

import asktell
from asktell.methods.numerics import regression
from asktell_adapters.reporting.history import Array, History, Parameter

_MOST_REGRESSED = 1000  # parameters
_MOST_ENTRIES = 4_000_000  # of the regression's table; of more runs, a sample is enough
_CLEAR = 14  # chance passes this once in a thousand, with two degrees of freedom
_ROUNDING = 1e-9  # of the largest effect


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


def trend(history: History, maximize: bool, noise_free: bool) -> Trend | None:
    losses = history.values * (-1 if maximize else 1)
    if noise_free:
        best = np.minimum.accumulate(losses)
        enough = len(best) >= 12
        return Trend(best[3 * len(best) // 4] - best[-1], 0, best[0] - best[-1]) if enough else None
    # Probes come closer to the iterate as a run goes on, which would pass for progress.
    chosen = history.is_iterate if history.is_iterate.sum() >= 20 else np.ones(len(losses), bool)
    chosen = chosen & history.usual(maximize)
    losses, seeds = losses[chosen], history.seeds[chosen]
    # Runs that share a seed share their luck, so each seed counts once.
    starts = np.flatnonzero(np.diff(seeds, prepend=-1))
    if len(starts) < 10:
        return None
    means = np.add.reduceat(losses, starts) / np.diff(starts, append=len(losses))
    quarter = len(means) // 4
    before, last = means[-2 * quarter : -quarter], means[-quarter:]
    noise = _spread(np.diff(means[-2 * quarter :])) / math.sqrt(2)
    end = float(np.median(last))
    first = float(np.median(means[: min(5, 1 + len(means) // 50)]))
    if history.start_value is not None:
        first = history.start_value * (-1 if maximize else 1)
    return Trend(float(np.median(before)) - end, 1.25 * noise * math.sqrt(2 / quarter), first - end)


def effects(history: History, parameters: list[Parameter], result: asktell.Result) -> Array | None:
    """How far the objective varies over each parameter's tried values; 0 if that does not show."""
    usual, noise_free = history.usual(result.maximize), history.is_noise_free(result)
    points, values = history.points[usual], history.values[usual]
    fitted = _parabolas(points, values, history.seeds[usual], parameters)
    if not noise_free:
        return None if fitted is None else np.where(fitted[1] > _CLEAR, fitted[0], 0)
    # Without noise, a run that moved one parameter alone is a measurement of its effect.
    moved = points != history.start
    alone = moved & (moved.sum(axis=1) == 1)[:, None]
    changes = np.abs(values - (history.start_value or 0))[:, None]
    measured = (changes * alone).max(axis=0, initial=0)
    if fitted is None:
        return measured if alone.any(axis=0).all() else None
    idle = alone.any(axis=0) & (measured == 0) & (result.x == history.start)
    found = np.maximum(fitted[0], measured)
    return np.where(idle | (found < _ROUNDING * found.max()), 0, found)


def sensitivities(
    match: asktell.Match, parameters: list[Parameter], result: asktell.Result
) -> Array | None:
    """Of a fit: how far its residuals move, as a root mean square, for a change of 1 %."""
    jacobian, outputs = result.jacobian, result.outputs
    if not (jacobian and outputs):
        return None
    shapes = {name: np.shape(outputs[name]) for name in result.fit or () if name in outputs}
    squares, count = np.zeros(len(parameters)), 0
    for name, target in match.fitted_to(shapes).items() if shapes else ():
        slopes = target.residual_slopes(np.asarray(outputs[name]))[target.fitted]
        rows = jacobian[name].reshape(*target.fitted.shape, -1)[target.fitted]
        squares, count = squares + slopes**2 @ rows**2, count + len(rows)
    is_log = [getattr(parameter, "log", False) for parameter in parameters]
    sizes = np.where(is_log, result.x, np.maximum(np.abs(result.x), result.scale))
    return np.nan_to_num(0.01 * sizes * np.sqrt(squares / count)) if count else None


def _parabolas(
    points: Array, values: Array, seeds: Array, parameters: list[Parameter]
) -> tuple[Array, Array] | None:
    """The span and chi-square of a parabola in each, fitted to differences within a seed."""
    count, size = points.shape
    starts = np.flatnonzero(np.diff(seeds, prepend=-1))
    if len(starts) > 0.75 * count:  # seeds are not shared, so neighbours in time must do
        starts = np.arange(0, count, 2)
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=count))
    kept = group % (1 + count * size // max(_MOST_ENTRIES // 2, 8 * size**2)) == 0
    points, values, group = points[kept], values[kept], group[kept]
    if len(values) - len(np.unique(group)) - 2 * size < 6 or size > _MOST_REGRESSED:
        return None
    logs = np.array([getattr(parameter, "log", False) for parameter in parameters])
    points[:, logs] = np.log(np.maximum(points[:, logs], 1e-300))
    points -= points.min(axis=0)
    points /= np.where(points.any(axis=0), points.max(axis=0), 1)
    fit, grid = regression.parabolas(points, values, group), np.linspace(0, 1, 21)[:, None]
    return np.ptp(fit.slopes * grid + fit.curvatures * grid**2, axis=0), fit.chi_squares
