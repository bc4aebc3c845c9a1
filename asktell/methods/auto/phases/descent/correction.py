"""Now and then, a look at all the runs together, which corrects the descent at no cost.

The descent uses each derivative once, from wide probes. So it settles beside the optimum of a
lopsided loss, and crawls along a valley. A fitted response surface does neither, but can be wrong,
so only a move that it is sure of is made. Moves are in widths of the probes.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.descent.hessian import MOST_ROTATED
from asktell.methods.auto.phases.descent.probes import ARRIVAL, PROBE_TO_BOUND, Ellipsoid
from asktell.methods.auto.phases.descent.state import Progress
from asktell.methods.contract import Allowance
from asktell.methods.numerics import response_surface
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.response_surface import Surface

MOST_CORRECTED = 128  # parameters; with more, the descent goes on alone, at a cost of O(p)
RUNS_TO_CORRECT = 5  # for each parameter, at least
LATEST_FITTED, FARTHEST_FITTED = 36, 1e4  # runs that set the level; widths, beyond which none count

# The budget spent grows by so much between corrections. More often takes time, and adds little.
CORRECTION_GROWTH, CORRECTION_GROWTH_WHILE_MOVING = 1.3, 1.04
LONG_CORRECTION = 1.5  # widths, from which the iterate counts as moving

# A bold correction removes more bias, and can lead into the wrong valley.
CORRECTION_MARGINS = (4.2, 0.6)  # standard errors, times the root of p: first and last
ERROR_FLOOR = 0.2  # of the gradient's error

# Factors on the curvature that probes aim at.
WIDTH_IF_COUPLED, WIDTH_IF_UNCOUPLED = 1.3, 0.7
WIDTH_FACTORS, WIDTH_FACTOR_CHANGE = (0.03, 40.0), 3  # their range, and the most change at once
SETTLING_SHARE, DETAIL_OVER_NOISE = (
    0.3,
    5.0,
)  # from this share of the budget, such scatter is detail


def usual_width_factor(size: int) -> float:
    """Wide probes are biased, and only a surface with every coupling can make that good."""
    if size > MOST_CORRECTED:
        return 1.0
    return WIDTH_IF_COUPLED if size <= response_surface.MOST_MIXED[2] else WIDTH_IF_UNCOUPLED


def correct(
    evidence: Evidence, progress: Progress, probes: Ellipsoid, allowance: Allowance
) -> None:
    """Move the iterate as far as the runs support, and set the width and the next look."""
    archive, box, x, bad = evidence.archive, probes.box, progress.average, evidence.hidden.bad
    points = (box.inward(archive.points) - x) / probes.widths
    usable = archive.believed & ~bad & (np.abs(points).max(axis=1) < FARTHEST_FITTED)
    usable &= (archive.points[:, box.domain.categories] == progress.categories).all(axis=1)
    unit = progress.unit * float(np.mean(progress.derivative_sizes or [0]))
    if usable.sum() < RUNS_TO_CORRECT * len(x) + 2 or not unit:
        return
    progress.correction_due = int(CORRECTION_GROWTH * allowance.spent)
    points, losses = points[usable], progress.multipliers.lagrangian(archive.results(usable))
    latest = slice(-LATEST_FITTED, None)
    data = points, (losses - np.median(losses[latest])) / unit, archive.seeds[usable]
    longest = np.maximum(2 * probes.widths, probes.reach / 2)
    ends = np.clip(np.array(box.towards_bounds(x, PROBE_TO_BOUND)) - x, -longest, longest)
    try:
        surface = response_surface.fit(*data)
        moves = _newton_moves(surface, *ends / probes.widths)
        if progress.multipliers.binding.any():  # move only along the limits that bind
            penalties = archive.excesses[usable] @ progress.multipliers.binding / unit
            across = response_surface.fit(
                points, penalties - np.median(penalties[latest]), data[2]
            ).gradient()[0]
            moves -= np.outer(moves @ across, across / (across @ across + TINY))
            moves = np.clip(moves, *ends / probes.widths)
        if box.domain.feasible_set is not None:
            allowed = probes.moved(x, moves * probes.widths)
            moves = (allowed - x) / probes.widths
        move = _surest(surface, moves, allowance.share)
        if len(x) > response_surface.MOST_MIXED[2] and move.any():
            # Couplings that the surface lacks may make this one line far stiffer than it seems.
            surface = response_surface.fit(*data, line=move / np.linalg.norm(move))
            move = _surest(surface, np.outer(np.geomspace(1, 0.005, 16), move), allowance.share)
    except np.linalg.LinAlgError:
        return
    noise = progress.multipliers.noise(evidence.noise) / unit
    aim = _width_factor(surface, points[latest], noise, allowance.share)
    change = WIDTH_FACTOR_CHANGE
    progress.width_factor = min(
        max(aim, progress.width_factor / change), change * progress.width_factor
    )
    if np.abs(move).max() > LONG_CORRECTION:
        progress.correction_due = int(CORRECTION_GROWTH_WHILE_MOVING * allowance.spent)
    progress.x = probes.moved(progress.x, probes.widths * move)
    if not bad[len(bad) // 2 :].any():  # or else only points that were run are safe
        progress.average = box.clip(x + probes.widths * move)


def _width_factor(surface: Surface, probes: Array, noise: float, share: float) -> float:
    """The factor on the curvature that probes aim at."""
    least, most = WIDTH_FACTORS
    if surface.size > MOST_ROTATED and surface.is_quadratic(probes):
        return most  # among many, only wide probes show which parameters are soft
    if share > SETTLING_SHARE and surface.scatter > (DETAIL_OVER_NOISE * noise) ** 2:
        return least  # scatter that is not noise is detail, and it is time to see it
    return usual_width_factor(surface.size)


def _newton_moves(surface: Surface, low: Array, high: Array) -> Array:
    """Newton steps, from hardly damped to very short."""
    gradient = surface.gradient()[0]
    free = np.where(gradient > 0, -low, high) > ARRIVAL
    dampings = np.abs(gradient).max() * 2.0 ** np.arange(-12, 7)
    systems = surface.hessian()[np.ix_(free, free)] + dampings[:, None, None] * np.eye(free.sum())
    moves = np.tile(-np.sign(gradient), (len(dampings), 1))
    moves[:, free] = -np.linalg.solve(systems, gradient[None, free, None])[..., 0]
    return np.asarray(np.clip(moves, low, high))


def _surest(surface: Surface, moves: Array, share: float) -> Array:
    """The move with the best confidence bound on its gain, which may be no move.

    An early one must be surer, since a wrong move can send the descent into the wrong valley.
    """
    moves = np.vstack([np.zeros(surface.size), moves])
    rises, variances = surface.rise(moves)
    # Without a floor, no move short of a significant one would be made at all.
    errors = np.sqrt(variances + ERROR_FLOOR**2 * np.trace(surface.gradient()[1]))
    margin = np.interp(share, (0, 1), CORRECTION_MARGINS) * math.sqrt(surface.size)
    bounds = rises + margin * errors
    return np.asarray(moves[np.argmin(np.nan_to_num(bounds, nan=np.inf))])
