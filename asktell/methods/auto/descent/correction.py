"""Now and then, a look at all the runs together, which corrects the descent at no cost.

The descent sees each slope once, and through wide probes. So it settles beside the optimum of a
lopsided loss, and crawls along a valley. A fitted response surface does neither, but can be wrong,
so only a move that it is sure of is made. Moves are in widths of the probes.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.descent import response_surface
from asktell.methods.auto.descent.probes import Ellipsoid
from asktell.methods.auto.descent.response_surface import Surface
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.findings import Findings
from asktell.methods.contract import Allowance


def usual_width_factor(size: int) -> float:
    """Wide probes are biased, and only a surface with every coupling can make that good."""
    if size > tuning.MOST_CORRECTED:
        return 1.0
    return tuning.WIDTH_IF_COUPLED if size <= tuning.MOST_MIXED[2] else tuning.WIDTH_IF_UNCOUPLED


def correct(
    findings: Findings, state: DescentState, probes: Ellipsoid, allowance: Allowance
) -> None:
    """Move the iterate as far as the runs vouch for, and set the width and the next look."""
    archive, box, x, bad = findings.archive, probes.box, state.average, findings.hidden.bad
    points = (box.inward(archive.points) - x) / probes.widths
    usable = archive.believed & ~bad & (np.abs(points).max(axis=1) < tuning.FARTHEST_FITTED)
    usable &= (archive.points[:, box.domain.categories] == state.categories).all(axis=1)
    unit = state.unit * float(np.mean(state.slope_sizes or [0]))
    if usable.sum() < tuning.RUNS_TO_CORRECT * len(x) + 2 or not unit:
        return
    state.correction_due = int(tuning.CORRECTION_GROWTH * allowance.spent)
    points, losses = points[usable], state.prices.lagrangian(archive.results(usable))
    latest = slice(-tuning.LATEST_FITTED, None)
    data = points, (losses - np.median(losses[latest])) / unit, archive.seeds[usable]
    longest = np.maximum(2 * probes.widths, probes.reach / 2)
    ends = np.clip(np.array(box.towards_bounds(x, tuning.PROBE_TO_BOUND)) - x, -longest, longest)
    try:
        surface = response_surface.fit(*data)
        moves = _newton_moves(surface, *ends / probes.widths)
        if state.prices.binding.any():  # the prices say how near to the limits to be, so stay there
            charges = archive.excesses[usable] @ state.prices.binding / unit
            across = response_surface.fit(
                points, charges - np.median(charges[latest]), data[2]
            ).gradient()[0]
            moves -= np.outer(moves @ across, across / (across @ across + tuning.TINY))
            moves = np.clip(moves, *ends / probes.widths)
        if box.domain.polytope is not None:
            allowed = probes.moved(x, moves * probes.widths)
            moves = (allowed - x) / probes.widths
        move = _surest(surface, moves, allowance.share)
        if len(x) > tuning.MOST_MIXED[2] and move.any():
            # Couplings that the surface lacks may make this one line far stiffer than it seems.
            surface = response_surface.fit(*data, line=move / np.linalg.norm(move))
            move = _surest(surface, np.outer(np.geomspace(1, 0.005, 16), move), allowance.share)
    except np.linalg.LinAlgError:
        return
    noise = state.prices.noise(findings.noise) / unit
    aim = _width_factor(surface, points[latest], noise, allowance.share)
    change = tuning.WIDTH_FACTOR_CHANGE
    state.width_factor = min(max(aim, state.width_factor / change), change * state.width_factor)
    if np.abs(move).max() > tuning.LONG_CORRECTION:
        state.correction_due = int(tuning.CORRECTION_GROWTH_WHILE_MOVING * allowance.spent)
    state.x = probes.moved(state.x, probes.widths * move)
    if not bad[len(bad) // 2 :].any():  # or else only points that were run are safe
        state.average = box.clip(x + probes.widths * move)


def _width_factor(surface: Surface, probes: Array, noise: float, share: float) -> float:
    """How much more than usual the probes should bend."""
    least, most = tuning.WIDTH_FACTORS
    if surface.size > tuning.MOST_ROTATED and surface.is_quadratic(probes):
        return most  # among many, only wide probes show which parameters are soft
    if share > tuning.SETTLING_SHARE and surface.scatter > (tuning.DETAIL_OVER_NOISE * noise) ** 2:
        return least  # scatter that is not noise is detail, and it is time to see it
    return usual_width_factor(surface.size)


def _newton_moves(surface: Surface, low: Array, high: Array) -> Array:
    """Newton steps, from hardly damped to very short."""
    gradient = surface.gradient()[0]
    free = np.where(gradient > 0, -low, high) > tuning.ARRIVAL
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
    errors = np.sqrt(variances + tuning.ERROR_FLOOR**2 * np.trace(surface.gradient()[1]))
    doubt = np.interp(share, (0, 1), tuning.CORRECTION_DOUBT) * math.sqrt(surface.size)
    bounds = rises + doubt * errors
    return np.asarray(moves[np.argmin(np.nan_to_num(bounds, nan=np.inf))])
