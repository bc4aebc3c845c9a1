"""The first half of a trust-region turn: where the centre goes, and what becomes of the radius.

Without noise the centre is the best run, and a step is judged by its own value. Under noise the
refitted model judges, as far as the step's own run allows.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import hazards
from asktell.methods.auto.model.local import OVERRATED, Local
from asktell.methods.auto.model.region import Frame, Region
from asktell.methods.contract import Task
from asktell.methods.domain import Domain

_POOR, _GOOD = 0.1, 0.7  # shares of the promised gain
_SHRINK = 0.7
_AFTER_A_BLOWUP = 0.1  # scales; the least radius to which those shrink it
_WITHIN, _WHILE_FEW = 4.0, 0.95  # radii that should hold a linear model's runs, and the factor else
_GRAINY, _OUT_OF_GRAIN = 0.2, 1.1  # the share that is unexplained, and the factor above it
_MOST_DESIGNS = 3
_AFTER_A_HAZARD = 0.2  # scales; the least radius around a centre that had to back off
_ROUGHNESS, _ROUGHNESS_FOR_MEANS = 0.5, 0.1  # averaging's aim; less for pairs, and for a limit
_WIDEST_PAIRS = (0.25, 0.1)  # scales in each parameter, at the budget's start and end


def review(archive: Archive, domain: Domain, task: Task, before: Region) -> tuple[Region, Local]:
    """The region after the runs that it has not seen, and the model there."""
    region = attrs.evolve(before, seen=archive.count, step=np.zeros(0))

    def fitted(rounds: int) -> Local:
        local = Local(archive, domain, task, region, rounds)
        region.variances = local.variances
        return local

    news = archive.since(before.seen)
    rows, stepped = news[archive.succeeded[news]], len(before.step) > 0
    if hazard := hazards.find(archive, region.centre, region.scale):
        rows = rows[~hazard.barred[rows]]
        if hazard.barred[archive.rows_at(region.centre)].any() or not hazard.admits(region.centre):
            best = archive.points[np.where(hazard.barred, np.inf, archive.losses).argmin()]
            region.centre, region.stalls, stepped = domain.nearest(best), 0, False
            region.resize(max(1, _AFTER_A_HAZARD / region.radius))
    local = fitted(1) if archive.noisy or task.equalities else None
    frame = Frame(domain, region) if local is None else local.frame
    points = np.vstack([region.centre, *[before.step] * stepped, archive.points[rows]])
    merits = _merits(archive, local, points, region.caution)
    ranks = merits.copy()
    if local is not None and local.noisy:  # of many probes, one is always lucky
        ranks[1 + stepped :] += local.noise()[0] / 2
    better = (points[i].copy() for i in np.argsort(ranks, kind="stable") if ranks[i] < ranks[0])
    region.centre = next(filter(domain.admits, better), region.centre)
    if stepped:
        ratio = float((merits[0] - merits[1]) / region.promised)
        ends = frame.offsets(np.array([before.step, region.centre]))
        length, moved = np.linalg.norm(ends, axis=1).tolist()
        region.doubted = not ratio >= _POOR
        if local is None or not local.noisy:
            is_fine = region.radius < 0.02 or region.unexplained > _GRAINY
            region.misses += not math.isfinite(ratio) or (ratio < -10 and is_fine)
            designs = min(max(len(rows) / (len(frame.moving) + 1), 1), _MOST_DESIGNS)
            factor = _exact_factor(ratio, length, moved, designs)
            region.resize(max(factor, _least_factor(archive, region, frame)))
        else:
            region.setbacks += region.doubted and not region.stalls
            blown = local.blown[rows].sum() * (region.radius > _AFTER_A_BLOWUP)
            many_failed = len(rows) - blown < 0.7 * len(news)
            region.resize(
                _SHRINK if many_failed else _noisy_factor(region, local, ratio, length, len(rows))
            )
    return region, fitted(1 if archive.noisy else 2)


def _merits(archive: Archive, local: Local | None, points: Array, caution: float) -> Array:
    losses, counts = np.full(len(points), np.inf), np.ones(len(points))
    excesses = np.zeros((len(points), archive.excesses.shape[1]))
    tried = np.zeros(len(points), bool)
    for i, point in enumerate(points):
        rows = archive.rows_at(point)
        tried[i], rows = len(rows) > 0, rows[archive.succeeded[rows]]
        if len(rows) and not (local is not None and local.blown[rows].all()):
            counts[i], losses[i] = len(rows), archive.losses[rows].mean()
            excesses[i] = archive.excesses[rows].mean(axis=0)
    if local is None or not local.noisy:
        return losses if local is None else local.penalised(losses, excesses)
    at, (noise, *noises) = (local.frame.offsets(points), local.frame.kinds(points)), local.noise()
    # Far from the centre the model says nothing, so there a run must stand out by itself.
    near = np.linalg.norm(at[0], axis=1) <= 3
    modelled, room = np.where(near, local.loss(*at), np.inf), 3 * noise / np.sqrt(counts)
    allowed = np.clip(modelled, losses - room - local.noise_floor(), losses + room)
    if noises:
        expected = local.excesses(*at) + local.margins(*at, caution)
        excesses = np.where(near[:, None], expected, excesses + 2 * np.array(noises))
    return local.penalised(np.where(tried, allowed, modelled), excesses)


def _exact_factor(ratio: float, length: float, moved: float, designs: float) -> float:
    """By which the radius changes, after a step of `length` radii won `ratio` of its promise.

    It may shrink further where a block has runs enough for several new linear models.
    """
    if abs(ratio - 1) < 0.02 and length > 0.9:  # the scale may be far too small
        return 4 * max(moved, 1)
    if ratio >= _GOOD:
        return max(2 * length, 2 * moved, 0.5**designs)
    if ratio >= _POOR:
        return max(length, moved, 0.6**designs)
    if moved > 1.5:  # a longer step of the same block did better
        return moved / 2
    least = 0.4**designs
    return least if -math.inf < ratio < -100 else min(max(2 * length, least), _SHRINK)


def _least_factor(archive: Archive, region: Region, frame: Frame) -> float:
    """Steps also fail for want of runs nearby, or from a solver's jitter: shrinking is no cure."""
    if region.unexplained > _GRAINY:
        return _OUT_OF_GRAIN
    distances = np.sort(np.linalg.norm(frame.offsets(archive.points), axis=1))
    return min(float(distances[: len(frame.moving) + 2][-1]) / _WITHIN, _WHILE_FEW)


def _noisy_factor(region: Region, local: Local, ratio: float, length: float, runs: int) -> float:
    """The region shrinks only where the model's misfit, and not noise, is what hurts."""
    model, size = local.noisiest, max(len(local.origin), 1)
    overrated = model is local.objective and local.overrated > OVERRATED
    if overrated and region.doubted:
        return _SHRINK
    if not (region.stalls or region.share):
        rough = overrated or model.roughness() > 1
        if ratio >= _GOOD:
            return max(2 * length, _SHRINK if rough else 1)
        return 1.0 if not rough else _SHRINK if region.doubted else max(length, 0.8)

    # Averaging: as wide as a quadratic stays true within the noise.
    aim = _ROUGHNESS if model is local.objective and not region.share else _ROUGHNESS_FOR_MEANS
    change = float(np.clip(np.log(aim / model.roughness()), -2, 2))
    change = -2 if overrated else 2 if length > 0.65 and ratio > _GOOD else change
    factor = math.exp(0.4 * change * min(1.0, max(runs, 1) / (size + 1)))
    travelled = np.sqrt(np.mean(((region.centre - local.frame.domain.start) / region.scale) ** 2))
    most = math.sqrt(size) * max(1, float(travelled) / 2) / region.radius
    if not region.share:
        return min(factor, max(1, most))
    # A probability levels off at 0 and 1, which a wide quadratic would take for a gentle slope.
    first, last = _WIDEST_PAIRS
    most *= first * (last / first) ** region.share
    return float(min(max(factor, 0 if overrated else 0.3 * most), most))
