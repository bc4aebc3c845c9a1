"""The review of a step: where the centre goes, and what becomes of the radius.

A step's *ratio* is its gain over the gain that the model promised (Conn, Scheinberg and Vicente,
2009, chapter 10). While noise is slight, a step is judged by its own result, and the centre is the
run of least penalised loss, which may break a limit a little. Otherwise the refitted model judges,
as far as the step's own run allows. `steps.py` has the other half of a turn: what to run next.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import REPEAT
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.region import Frame, Region, Step


def review(findings: Findings, before: Region) -> tuple[Region, LocalModel]:
    """The region after the runs that it has not seen, and the model there."""
    archive, domain = findings.archive, findings.domain
    region, news = _out_of_trouble(findings, before), before.news(archive)
    if archive.has_role(REPEAT)[news].any():
        region = attrs.evolve(region, failed_steps=0)
    region, step = _step_to_review(findings, region)
    judge = None
    if findings.noisy or findings.active_limits.any():
        judge = LocalModel(findings, region, rounds=1)
        region = attrs.evolve(region, variances=judge.next_variances)

    rows, steps = news[findings.hidden.usable[news]], [step.point] if step else []
    points = np.vstack([region.centre, *steps, archive.points[rows]])
    ranks = _merits(findings, judge, points, region.caution)
    if judge and findings.noisy:  # of many probes, one is always lucky
        ranks[1 + len(steps) :] += tuning.PROBE_HANDICAP * judge.noise
    better = (points[i].copy() for i in np.argsort(ranks, kind="stable") if ranks[i] < ranks[0])
    frame = findings.frame(region)
    region = attrs.evolve(region, centre=next(filter(domain.admits, better), region.centre))
    if step:
        region = _judged(findings, judge, region, frame, step, news)
    region = attrs.evolve(region, seen=archive.count)
    model = LocalModel(findings, region, rounds=1 if findings.noisy else 2)
    return attrs.evolve(region, variances=model.next_variances), model


def _step_to_review(findings: Findings, region: Region) -> tuple[Region, Step | None]:
    """The latest step that is back. It outdates those that were planned before it."""
    archive = findings.archive
    back = [i for i, step in enumerate(region.steps) if step.run_id not in archive.out]
    if not back:
        return region, None
    step, region = region.steps[back[-1]], attrs.evolve(region, steps=region.steps[back[-1] + 1 :])
    was_lost = len(findings.paid.rows_at(step.point)) and findings.is_unknown(step.point)
    return region, None if was_lost else step  # a run lost by chance says nothing of it


def _judged(
    findings: Findings,
    judge: LocalModel | None,
    region: Region,
    frame: Frame,
    step: Step,
    news: Indices,
) -> Region:
    """With the radius that the step calls for. `frame` is around the centre before the review."""
    level, merit = _merits(findings, judge, np.array([step.origin, step.point]), region.caution)
    ratio = float((level - merit) / step.promised)
    planned_in = step.radius / region.radius  # 1, unless other steps have resized the region since
    points = np.array([step.origin, step.point, region.centre])
    origin, point, centre = frame.offsets(points) / planned_in
    length, moved = float(np.linalg.norm(point - origin)), float(np.linalg.norm(centre))
    region = attrs.evolve(region, step_failed=not ratio >= tuning.POOR_RATIO)
    if judge and findings.noisy:
        failed = region.failed_steps + (region.step_failed and not region.stalls)
        region = attrs.evolve(region, failed_steps=failed)
        factor = planned_in * _factor_under_noise(judge, region, step, ratio, length, news)
        return region.resized(
            max(factor, min(least_radius(region, frame, step) / region.radius, 1))
        )
    runs = findings.hidden.usable[news].sum()
    designs = np.clip(runs / (frame.size + 1), 1, tuning.MOST_DESIGNS)
    factor = planned_in * radius_factor(ratio, length, moved, designs)
    return region.resized(max(factor, _least_factor(findings, region, frame)))


def radius_factor(ratio: float, length: float, moved: float, designs: float) -> float:
    """By which the radius changes without noise, after a step of `length` radii.

    The centre has `moved` so many radii. The region may shrink further if the block had runs
    enough for several new linear models, which is the number of `designs`.
    """
    if abs(ratio - 1) < tuning.PERFECT_RATIO_WITHIN and length > tuning.FULL_STEP:
        return tuning.LEAP * max(moved, 1)  # the scale may be far too small
    after_good, after_fair, after_poor = np.power(tuning.LEAST_FACTORS, designs).tolist()
    if ratio >= tuning.GOOD_RATIO:
        return float(max(tuning.GROWTH * max(length, moved), after_good))
    if ratio >= tuning.POOR_RATIO:
        return float(max(length, moved, after_fair))
    if moved > tuning.LONGER_STEP:  # another step of the same block did better
        return moved / tuning.GROWTH
    if -math.inf < ratio < tuning.DISASTROUS_RATIO:
        return float(after_poor)
    return float(min(max(tuning.GROWTH * length, after_poor), tuning.SHRINKING))


def _least_factor(findings: Findings, region: Region, frame: Frame) -> float:
    """Steps also fail for want of runs nearby, and shrinking does not cure that."""
    if region.is_spanned:  # there will never be runs enough nearby
        return 0.0
    distances = np.sort(np.linalg.norm(frame.offsets(findings.archive.points), axis=1))
    spread = float(distances[: frame.size + 2][-1])
    return min(spread / tuning.POISED_WITHIN, tuning.SLOW_SHRINKING)


def least_radius(region: Region, frame: Frame, step: Step) -> float:
    """Under noise. Below it no width changes, so the kernel must not be rescaled as if one did.

    Nor can shrinking shorten a step of whole numbers that are at their finest width already. It
    would only freeze the real parameters.
    """
    finest = frame.finest / region.scale
    whole = np.intersect1d(frame.moving, frame.domain.whole)
    if ((step.point != step.origin) & (finest >= region.radius))[whole].any():
        return region.radius
    return max(float(finest[frame.moving].min(initial=tuning.HUGE)), region.least_radius)


def _factor_under_noise(
    model: LocalModel, region: Region, step: Step, ratio: float, length: float, news: Indices
) -> float:
    """The region shrinks only where the model's misfit, and not noise, is what hurts."""
    findings, process = model.findings, model.noisiest()
    hidden = findings.hidden
    lost = findings.archive.failed[news] & (hidden.by_chance and not hidden.safe_side)
    spoilt = ~hidden.usable[news] & ~lost
    if model.limits and region.radius > tuning.RADIUS_AFTER_BLOWUP:
        spoilt |= model.limits.blown_up[news]
    inflated = model.takes_misfit_for_noise
    # The step's own run is far above the centre, by the noise that repeats have shown.
    measured = findings.means[findings.paid.believed_at(step.point), 0] - model.noise_bias
    is_refuted = any(
        measured > model.losses_at(region.centre) + tuning.REFUTED * findings.noise.level
    )
    is_misled = region.step_failed and (inflated or is_refuted)
    if is_misled or spoilt.sum() > tuning.MOST_SPOILT * len(news):
        return tuning.SHRINKING
    if not (region.stalls or step.widest_pairs):
        misfits = inflated or process.misfit_over_noise() > 1
        if ratio >= tuning.GOOD_RATIO:
            return max(tuning.GROWTH * length, tuning.SHRINKING if misfits else 1)
        if misfits:
            return tuning.SHRINKING if region.step_failed else max(length, tuning.MILD_SHRINKING)
        return 1.0

    return _factor_for_averaging(model, region, step, ratio, length, len(news))


def _factor_for_averaging(
    model: LocalModel, region: Region, step: Step, ratio: float, length: float, runs: int
) -> float:
    """Runs now serve to average noise away, so they go as wide as a quadratic stays true."""
    findings, process, size = model.findings, model.noisiest(), max(model.frame.size, 1)
    inflated = model.takes_misfit_for_noise
    is_plain = process is model.process and not step.widest_pairs
    aim = tuning.MISFIT_AIM if is_plain else tuning.MISFIT_AIM_FOR_MEANS
    change = float(np.clip(np.log(aim / process.misfit_over_noise()) / 2, -1, 1))
    is_travelling = length > tuning.TRAVELLING_STEP and ratio > tuning.GOOD_RATIO
    change = -1 if inflated else 1 if is_travelling else change
    designs = min(1.0, max(runs, 1) / (size + 1))
    factor = math.exp(tuning.WIDTH_ADAPTATION * change * designs)
    travelled = np.sqrt(np.mean(((region.centre - findings.domain.start) / region.scale) ** 2))
    most = math.sqrt(size) * max(1, tuning.SCALE_GROWTH * float(travelled)) / region.radius
    if not step.widest_pairs:
        return min(factor, max(1, most))
    most *= step.widest_pairs
    return float(np.clip(factor, 0 if inflated else tuning.NARROWEST_PAIRS * most, most))


def _out_of_trouble(findings: Findings, region: Region) -> Region:
    """If the centre is where runs go bad too often, the search goes on from the best safe run."""
    hidden = findings.hidden
    is_risky = hidden.safe_side is not None and not hidden.safe_side.holds(region.centre)
    is_stranded = hidden.all_bad_of_late and not len(findings.paid.believed_at(region.centre))
    if not (is_risky or is_stranded):
        return region
    region = attrs.evolve(region, centre=findings.best_point, steps=[], stalls=0)
    return region.resized(max(1, tuning.RADIUS_AFTER_RETREAT / region.radius))


def _merits(findings: Findings, model: LocalModel | None, points: Array, caution: float) -> Array:
    """The penalised loss of each point: as measured, or under noise as the model has it."""
    limits = model.limits if model else None
    results = np.zeros((len(points), findings.means.shape[1]))
    results[:, 0], counts, tried = np.inf, np.ones(len(points)), np.zeros(len(points), bool)
    for i, point in enumerate(points):
        tried[i], rows = not findings.is_unknown(point), findings.paid.believed_at(point)
        if len(rows) and not (limits and limits.blown_up[rows].all()):
            counts[i], results[i] = len(rows), findings.means[rows[0]]
    losses, excesses = results[:, 0], results[:, 1:][:, findings.active_limits]
    if model is None or not findings.noisy:
        return losses if model is None else model.penalised(losses, excesses)
    # Far from the centre the model says nothing, so there a run must stand out by itself.
    at = model.frame.inputs(points)
    near = np.linalg.norm(at[0], axis=1) <= tuning.NEAR_RADII
    modelled = np.where(near, model.losses(*at), np.inf)
    room = tuning.CLEARLY * model.noise / np.sqrt(counts)
    allowed = np.clip(modelled, losses - room - model.noise_bias, losses + room)
    if limits:
        expected = limits.excesses(*at) + limits.margins(*at, caution)
        excesses = np.where(near[:, None], expected, excesses + 2 * limits.noise)
    return model.penalised(np.where(tried, allowed, modelled), excesses)
