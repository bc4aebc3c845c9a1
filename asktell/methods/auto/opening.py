"""The first block, and the scales that it is planned with."""

import itertools

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import perturbation, screening, tuning
from asktell.methods.auto.archive import ADDED, PROBE, REPEAT, START, Pending
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import FIRST_SEED, Proposal, Slots, nearby
from asktell.methods.domain import Domain


def first_scale(domain: Domain) -> Array:
    """The domain's, but for bounds so far off that the start's own size says more."""
    with np.errstate(over="ignore"):
        room = np.maximum(domain.start - domain.low, domain.high - domain.start)
    far = np.isfinite(room) & (room > tuning.NO_BOUND * np.maximum(np.abs(domain.start), 1))
    own = np.where(domain.start != 0, np.abs(domain.start) / 2, tuning.SCALE_FROM_ZERO)
    own[domain.whole] = np.maximum(own[domain.whole], 1)
    return np.where(far & domain.guessed, own, domain.scale)


def propose(findings: Findings, region: Region, slots: Slots, at_once: bool) -> Proposal:
    """The start and a few probes on one seed, and the first probe again on another.

    A start such as 0 may be the one point without noise, so it is not the one that is repeated.
    With `at_once`, a probe moves every parameter. While those are out, idle workers get more.
    """
    domain, archive = findings.domain, findings.archive
    if overdue := _overdue(findings):
        return Proposal.of(overdue, REPEAT)
    if archive.out:
        probes = _probes(findings, region, slots, slots.count(1), at_once)
        return Proposal(probes, [PROBE] * len(probes), [FIRST_SEED] * len(probes), waits=True)
    runs = (
        3 if len(archive) > 2 * findings.size else min(tuning.OPENING_RUNS, 2 * findings.size + 2)
    )
    unmoved = [] if at_once else _of_unmoved(findings, region)
    # An added start is run all the same, as a check that it came from this simulator.
    is_on_record = bool((archive.ids[findings.paid.believed_at(domain.start)] >= 0).any())
    starts = [] if is_on_record else [domain.start]
    wanted = slots.count(max(runs, 2 + len(unmoved)) - is_on_record) - 1 - len(starts)
    wanted = max(wanted, 1 - len(starts))
    probes = [*unmoved, *_probes(findings, region, slots, wanted, at_once)][:wanted]
    probes += nearby(
        findings, region, [domain.start, *probes], wanted - len(probes), slots.allowance.first_id
    )
    roles = [*[START] * len(starts), *[PROBE] * len(probes), REPEAT]
    groups = [FIRST_SEED] * (len(roles) - 1) + [FIRST_SEED + 1]
    return Proposal([*starts, *probes, [*probes, domain.start][0]], roles, groups)


def is_over(findings: Findings) -> bool:
    """Whether the start and both runs of the first repeat are back, or have been given up."""
    archive = findings.archive
    is_waiting = any(_is_needed(findings, run) for run in archive.expected) or _overdue(findings)
    return not archive.has_role(ADDED).all() and not is_waiting


def _is_needed(findings: Findings, run: Pending) -> bool:
    return run.role in (START, REPEAT) or len(findings.paid.rows_at(run.point)) > 0


def _overdue(findings: Findings) -> list[Array]:
    """The points of needed runs that are overdue. Each is run again, while repeats are few."""
    archive, paid = findings.archive, findings.paid
    repeats = archive.has_role(REPEAT).sum() + sum(run.role == REPEAT for run in archive.pending)
    missing = [
        run.point
        for run in archive.pending
        if _is_needed(findings, run) and not paid.is_expected(run.point)
        if len(paid.rows_at(run.point)) < 1 + (run.role != START)
    ]
    return paid.distinct(missing)[: max(tuning.MOST_FIRST_REPEATS - repeats, 0)]


def _of_unmoved(findings: Findings, region: Region) -> list[Array]:
    """From the best of many added runs, in each parameter that none of them has moved.

    After an amendment that is a new one. A probe from the start would say little of it there.
    """
    archive, domain, best = findings.archive, findings.domain, findings.best_point
    if len(archive) <= findings.size or np.array_equal(best, domain.start):
        return []
    unmoved = np.setdiff1d(np.flatnonzero(np.ptp(archive.points, axis=0) == 0), domain.categories)
    probes = (screening.along(domain, best, i, region.radius * region.scale[i]) for i in unmoved)
    return list(filter(findings.is_new, probes))


def _probes(
    findings: Findings, region: Region, slots: Slots, wanted: int, at_once: bool
) -> list[Array]:
    """Up to so many, which are new and are not the start."""
    domain, archive, probes = findings.domain, findings.archive, []
    if at_once:
        width, first_id = perturbation.UNMEASURED_WIDTH, slots.allowance.first_id
        more = perturbation.perturbed(findings, region, width, first_id, wanted)
        probes = [*perturbation.lines(findings, region), *more]
    elif findings.can_model:
        axes = itertools.product(
            (1, -1, 2, -2), np.setdiff1d(range(findings.size), domain.categories)
        )
        for times, i in itertools.islice(axes, 2 * (wanted + len(archive.out) + archive.count)):
            length = times * region.radius * region.scale[i]
            probes.append(screening.along(domain, domain.start, i, length))
    return findings.paid.distinct([domain.start, *filter(findings.is_new, probes)])[1 : 1 + wanted]
