"""The review of a step: where the centre goes, and what becomes of the radius.

A step's *ratio* is its gain over the gain that the model promised (Conn, Scheinberg and Vicente,
2009, chapter 10). While noise is slight, a step is judged by its own result, and the centre is the
run of least penalised loss, which may break a limit a little. Otherwise the refitted model judges,
as far as the step's own run allows. Lengths are in radii.
"""

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import REPEAT
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import NEAR_RADII, LocalModel
from asktell.methods.auto.evidence.local_model.sample import NearestRuns
from asktell.methods.auto.phases.trust_region import radius
from asktell.methods.auto.phases.trust_region.region import R, Region, Step, resized
from asktell.methods.auto.standing import Standing

PROBE_HANDICAP = 0.5  # of the noise, for a probe to become the centre, since one is always lucky
RADIUS_AFTER_RETREAT = 0.2  # scales, at least; the region has shrunk among failures for nothing


def reviewed(evidence: Evidence, standing: Standing, region: R) -> tuple[Standing, R, LocalModel]:
    """The standing and the region after the runs that they have not seen, and the model there."""
    archive = evidence.archive
    news = archive.since(standing.seen, region.first_id)
    standing, region = _away_from_failures(evidence, standing, region)
    if archive.has_role(REPEAT)[news].any():
        region = attrs.evolve(region, failed_steps=0)
    region, step = _step_to_review(evidence, region)
    judge = None
    if evidence.noisy or evidence.active_limits.any():
        judge = _model(evidence, standing, region, rounds=1)
        region = attrs.evolve(region, variances=judge.next_variances)

    rows, steps = news[evidence.hidden.usable[news]], [step.point] if step else []
    points = np.vstack([standing.centre, *steps, archive.points[rows]])
    ranks = _merits(evidence, judge, points, region.margin)
    if judge and evidence.noisy:
        ranks[1 + len(steps) :] += PROBE_HANDICAP * judge.noise
    better = (points[i].copy() for i in np.argsort(ranks, kind="stable") if ranks[i] < ranks[0])
    frame = Frame(evidence.domain, standing, region.shape)
    centre = next(filter(evidence.domain.admits, better), standing.centre)
    standing = attrs.evolve(standing, centre=centre, seen=archive.count)
    if step:
        region, factor = _judged(evidence, judge, standing, region, frame, step, news)
        standing, region = resized(standing, region, factor)
    model = _model(evidence, standing, region, rounds=1 if evidence.noisy else 2)
    return standing, attrs.evolve(region, variances=model.next_variances), model


def _model(evidence: Evidence, standing: Standing, region: Region, rounds: int) -> LocalModel:
    """Its kernels' variances go on from the region's, with so many updates."""
    frame = Frame(evidence.domain, standing, region.shape)
    sample = NearestRuns(evidence, frame, evidence.hidden.usable)
    return LocalModel(evidence, frame, sample, region.variances, rounds)


def _away_from_failures(evidence: Evidence, standing: Standing, region: R) -> tuple[Standing, R]:
    """If the centre is where runs go bad too often, the search goes on from the best safe run."""
    hidden = evidence.hidden
    is_risky = hidden.safe_side is not None and not hidden.safe_side.holds(standing.centre)
    is_stranded = hidden.all_bad_of_late and not len(evidence.paid.believed_at(standing.centre))
    if not (is_risky or is_stranded):
        return standing, region
    standing = attrs.evolve(standing, centre=evidence.best_point)
    factor = max(1, RADIUS_AFTER_RETREAT / standing.radius)
    return resized(standing, attrs.evolve(region, steps=[], stalls=0), factor)


def _step_to_review(evidence: Evidence, region: R) -> tuple[R, Step | None]:
    """The latest step that is back. It outdates those that were planned before it."""
    back = [i for i, step in enumerate(region.steps) if step.run_id not in evidence.archive.out]
    if not back:
        return region, None
    step, region = region.steps[back[-1]], attrs.evolve(region, steps=region.steps[back[-1] + 1 :])
    was_lost = len(evidence.paid.rows_at(step.point)) and evidence.is_unknown(step.point)
    return region, None if was_lost else step  # a run that failed by chance says nothing of it


def _judged(
    evidence: Evidence,
    judge: LocalModel | None,
    standing: Standing,
    region: R,
    frame: Frame,
    step: Step,
    news: Indices,
) -> tuple[R, float]:
    """The region with the step's outcome, and the radius's factor. `frame` is at the old centre."""
    level, merit = _merits(evidence, judge, np.array([step.origin, step.point]), region.margin)
    ratio = float((level - merit) / step.promised)
    planned_in = step.radius / standing.radius  # 1, unless other steps have resized it since
    points = np.array([step.origin, step.point, standing.centre])
    origin, point, centre = frame.offsets(points) / planned_in
    length, moved = float(np.linalg.norm(point - origin)), float(np.linalg.norm(centre))
    region = attrs.evolve(region, step_failed=not ratio >= radius.POOR_RATIO)
    if judge and evidence.noisy:
        failed = region.failed_steps + (region.step_failed and not region.stalls)
        region = attrs.evolve(region, failed_steps=failed)
        factor = radius.factor_under_noise(judge, standing, region, step, ratio, length, news)
        least = radius.least_under_noise(frame, step) / standing.radius
        return region, max(planned_in * factor, min(least, 1))
    designs = evidence.hidden.usable[news].sum() / (frame.size + 1)
    factor = planned_in * radius.factor_without_noise(ratio, length, moved, designs)
    return region, max(factor, radius.least_factor(frame, evidence.archive.points))


def _merits(evidence: Evidence, model: LocalModel | None, points: Array, margin: float) -> Array:
    """The penalised loss of each of `points`: as measured, or under noise as the model has it."""
    limits = model.limits if model else None
    results = np.zeros((len(points), evidence.means.shape[1]))
    results[:, 0], counts, tried = np.inf, np.ones(len(points)), np.zeros(len(points), bool)
    for i, point in enumerate(points):
        tried[i], rows = not evidence.is_unknown(point), evidence.paid.believed_at(point)
        if len(rows) and not (limits and limits.blown_up[rows].all()):
            counts[i], results[i] = len(rows), evidence.means[rows[0]]
    losses, excesses = results[:, 0], results[:, 1:][:, evidence.active_limits]
    if model is None or not evidence.noisy:
        return losses if model is None else model.penalised(losses, excesses)
    # Far from the centre the model says nothing, so there a run must stand out by itself.
    at = model.frame.inputs(points)
    near = np.linalg.norm(at[0], axis=1) <= NEAR_RADII
    modelled = np.where(near, model.losses(*at), np.inf)
    doubt = tuning.CLEARLY * model.noise / np.sqrt(counts)
    allowed = np.clip(modelled, losses - doubt - model.noise_bias, losses + doubt)
    if limits:
        expected = limits.excesses(*at) + limits.margins(*at, margin)
        excesses = np.where(near[:, None], expected, excesses + 2 * limits.noise)
    return model.penalised(np.where(tried, allowed, modelled), excesses)
