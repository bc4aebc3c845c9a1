"""Runs that test what the model takes for granted, and whether enough is left to gain."""

import numpy as np

from asktell.methods.auto import screening
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import hazards, inference, subproblem
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.proposal import PROBE, REPEAT, Proposal
from asktell.methods.auto.state import Course
from asktell.methods.contract import Allowance
from asktell.methods.domain import Domain

_SECOND_CHECK = 0.6  # of the budget
_ENOUGH_REPEATS = 4


def of_the_failures(archive: Archive, course: Course, local: Local) -> Proposal | None:
    """Whether they come by luck is worth two runs, each time that they have grown by half."""
    failures, region = int((~archive.succeeded).sum()), course.region
    if archive.flaky or failures < 1.5 * course.failures_checked + 3:
        return None
    if not (rows := hazards.suspects(archive, region.centre, region.scale)):
        return None
    course.failures_checked = failures
    return Proposal.of(local.frame.domain.nearest(archive.points[rows]), REPEAT)


def of_the_noise(archive: Archive, course: Course, local: Local) -> Proposal | None:
    """A model that stalls may take its misfit for noise; one that keeps failing, the reverse."""
    region, known = course.region, len(archive.fresh_scatter())
    due = region.stalls >= 1 + 3 * known**2 or region.setbacks >= 3 * (1 + known**2)
    if not due or known >= _ENOUGH_REPEATS or local.task.equalities:
        return None
    region.setbacks, region.stalls = 0, region.stalls * (known > 0)
    distances = np.linalg.norm(local.frame.offsets(archive.points), axis=1)
    nearest = archive.points[np.where(archive.succeeded, distances, np.inf).argmin()]
    return Proposal.of([local.frame.domain.nearest(nearest)], REPEAT)


def without_noise(
    archive: Archive,
    course: Course,
    local: Local,
    allowance: Allowance,
    converged: bool,
    count: int,
) -> Proposal | None:
    region, domain = course.region, local.frame.domain
    if not archive.repeats and course.checks < 2:  # the opening's repeat failed
        course.checks += 1
        return Proposal.of([region.centre], REPEAT)
    if region.doubted and archive.added[archive.rows_at(region.centre)].min(initial=2) == 1:
        return Proposal.of([region.centre], REPEAT)  # it may be best only by another model
    if region.is_rough and course.checks < 1 + (allowance.share > _SECOND_CHECK):
        # Noise may show only near a limit: at the best run, or at the worst one beside it.
        course.checks += 1
        distances = np.linalg.norm(local.frame.offsets(archive.points), axis=1)
        near = np.argsort(distances, kind="stable")[: len(region.centre) + 3]
        worst = archive.points[near[np.nan_to_num(archive.losses[near], nan=np.inf).argmax()]]
        return Proposal.of([region.centre, domain.nearest(worst)], REPEAT)
    if not (converged and len(domain.whole)):
        return None
    others = subproblem.neighbours(local, region.centre, swaps=domain.polytope is not None)
    points = others[np.argsort(local.merit(others), kind="stable")][: 2 * len(domain.whole) + 20]
    fresh = [point for point in points if not len(archive.rows_at(point))]
    return Proposal.of(fresh[:count], PROBE) if fresh else None


def of_idle_parameters(
    archive: Archive, course: Course, domain: Domain, converged: bool
) -> Proposal | None:
    """One may have been idle only because another was 0, or a queue was short."""
    region = course.region
    is_due = archive.count > 2 * course.woken_at or (converged and not course.restarts)
    if not (region.idle and is_due):
        return None
    course.woken_at, side = archive.count, (-1) ** archive.count.bit_length()
    points = [
        screening.along(domain, region.centre, i, side * region.scale[i]) for i in region.idle
    ]
    if archive.noisy:  # only on one seed can no effect be seen
        return Proposal(
            [region.centre, *points], [PROBE] * (1 + len(points)), [0] * (1 + len(points))
        )
    fresh = [point for point in points if not len(archive.rows_at(point))]
    return Proposal.of(fresh, PROBE) if fresh else None


def is_within(tolerance: float, archive: Archive, local: Local, caution: float) -> bool:
    size, centre = len(local.frame.centre), local.frame.centre
    if local.size < 2 * len(local.origin) + 2 or archive.count < 3 * size + 4:
        return False
    if local.task.equalities or local.frame.domain.polytope is not None:
        step = subproblem.best_point(local, 4.0, 0.0, lambda _: True)
        gain = local.merit(centre[None], caution)[0] - local.merit(step[None])[0]
        if 2 * gain > tolerance:
            return False
    elif inference.expected_gain(local) > tolerance / 2:
        return False
    if archive.noisy or local.task.equalities:
        return True
    # A curved valley hides its gains from a model, so the last runs must have gained little too.
    earlier = np.nanmin(archive.losses[: -(size + 2)], initial=np.inf)
    return bool(earlier - np.nanmin(archive.losses) < tolerance)
