"""The opening: the first block, and the scales that it is planned with. It keeps no state."""

import itertools

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import sampling, suitability, tuning
from asktell.methods.auto.evidence.archive import PROBE, REPEAT, START, Pending
from asktell.methods.auto.evidence.effects import along
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import FIRST_SEED, Proposal, Room, nearby
from asktell.methods.auto.standing import Standing
from asktell.methods.domain import Domain


def first_scale(domain: Domain) -> Array:
    """The domain's, but for bounds so far off that the start's own size says more."""
    with np.errstate(over="ignore"):
        room = np.maximum(domain.start - domain.low, domain.high - domain.start)
    far = np.isfinite(room) & (room > tuning.NO_BOUND * np.maximum(np.abs(domain.start), 1))
    own = np.where(domain.start != 0, np.abs(domain.start) / 2, tuning.SCALE_FROM_ZERO)
    own[domain.whole] = np.maximum(own[domain.whole], 1)
    return np.where(far & domain.guessed, own, domain.scale)


class Opening(Phase[PhaseState]):
    name, allows_repeats = "opening", False

    def propose(self, room: Room) -> Decision:
        at_once = suitability.suits_sparse(self.evidence, room.allowance, noisy=False)
        at_once |= suitability.suits_subspace(self.evidence, room.allowance)
        return self.decision(_first_runs(self.evidence, self.standing, room, at_once))


def _first_runs(evidence: Evidence, standing: Standing, room: Room, at_once: bool) -> Proposal:
    """The start and a few probes on one seed, and the first probe again on another.

    A start such as 0 may be the one point without noise, so it is not the one that is repeated.
    With `at_once`, a probe moves every parameter. While those are out, idle workers get more.
    """
    domain, archive = evidence.domain, evidence.archive
    if overdue := _overdue(evidence):
        return Proposal.of(overdue, REPEAT)
    if archive.out:
        probes = _probes(evidence, standing, room, room.count(1), at_once)
        return Proposal(probes, [PROBE] * len(probes), [FIRST_SEED] * len(probes), waits=True)
    runs = (
        3 if len(archive) > 2 * evidence.size else min(tuning.OPENING_RUNS, 2 * evidence.size + 2)
    )
    unmoved = [] if at_once else _of_unmoved(evidence, standing)
    # An added start is run all the same, as a check that it came from this simulator.
    is_on_record = bool((archive.ids[evidence.paid.believed_at(domain.start)] >= 0).any())
    starts = [] if is_on_record else [domain.start]
    wanted = room.count(max(runs, 2 + len(unmoved)) - is_on_record) - 1 - len(starts)
    wanted = max(wanted, 1 - len(starts))
    probes = [*unmoved, *_probes(evidence, standing, room, wanted, at_once)][:wanted]
    probes += nearby(
        evidence, standing, [domain.start, *probes], wanted - len(probes), room.allowance.first_id
    )
    roles = [*[START] * len(starts), *[PROBE] * len(probes), REPEAT]
    groups = [FIRST_SEED] * (len(roles) - 1) + [FIRST_SEED + 1]
    return Proposal([*starts, *probes, [*probes, domain.start][0]], roles, groups)


def is_over(evidence: Evidence) -> bool:
    """Whether the start and both runs of the first repeat are back, or have been given up."""
    archive = evidence.archive
    is_waiting = any(_is_needed(evidence, run) for run in archive.expected) or _overdue(evidence)
    return not archive.from_the_user.all() and not is_waiting


def _is_needed(evidence: Evidence, run: Pending) -> bool:
    return run.role in (START, REPEAT) or len(evidence.paid.rows_at(run.point)) > 0


def _overdue(evidence: Evidence) -> list[Array]:
    """The points of needed runs that are overdue. Each is run again, while repeats are few."""
    archive, paid = evidence.archive, evidence.paid
    repeats = archive.has_role(REPEAT).sum() + sum(run.role == REPEAT for run in archive.pending)
    missing = [
        run.point
        for run in archive.pending
        if _is_needed(evidence, run) and not paid.is_expected(run.point)
        if len(paid.rows_at(run.point)) < 1 + (run.role != START)
    ]
    return paid.distinct(missing)[: max(tuning.MOST_FIRST_REPEATS - repeats, 0)]


def _of_unmoved(evidence: Evidence, standing: Standing) -> list[Array]:
    """From the best of many added runs, in each parameter that none of them has moved.

    That is a parameter that an amendment has added. A probe from the start would say less of it.
    """
    archive, domain, best = evidence.archive, evidence.domain, evidence.best_point
    if len(archive) <= evidence.size or np.array_equal(best, domain.start):
        return []
    unmoved = np.setdiff1d(np.flatnonzero(np.ptp(archive.points, axis=0) == 0), domain.categories)
    probes = (along(domain, best, i, standing.radius * standing.scale[i]) for i in unmoved)
    return list(filter(evidence.is_new, probes))


def _probes(
    evidence: Evidence, standing: Standing, room: Room, wanted: int, at_once: bool
) -> list[Array]:
    """Up to so many, which are new and are not the start."""
    domain, archive, probes = evidence.domain, evidence.archive, []
    if at_once:
        width, first_id = sampling.UNMEASURED_WIDTH, room.allowance.first_id
        more = sampling.perturbed(
            evidence, standing.centre, standing.scale, width, range(first_id, first_id + wanted)
        )
        probes = [*sampling.lines(evidence, standing.centre, standing.scale), *more]
    elif evidence.can_model:
        axes = itertools.product(
            (1, -1, 2, -2), np.setdiff1d(range(evidence.size), domain.categories)
        )
        for times, i in itertools.islice(axes, 2 * (wanted + len(archive.out) + archive.count)):
            length = times * standing.radius * standing.scale[i]
            probes.append(along(domain, domain.start, i, length))
    return evidence.paid.distinct([domain.start, *filter(evidence.is_new, probes)])[1 : 1 + wanted]
