"""The first block, and the scales that it is planned with."""

import itertools

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import screening, sparse_jacobian, tuning
from asktell.methods.auto.archive import PROBE, REPEAT, START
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
    With `at_once`, a probe moves every parameter.
    """
    domain, first, size = findings.domain, slots.allowance.first_id, findings.size
    runs = 3 if len(findings.archive) > 2 * size else min(tuning.OPENING_RUNS, 2 * size + 2)
    wanted = max(slots.count(runs) - 2, 0)
    probes = list(sparse_jacobian.perturbed(findings, region, first, wanted)) if at_once else []
    if findings.can_model and not at_once:
        axes = itertools.product((1, -1, 2, -2), np.setdiff1d(range(size), domain.categories))
        for times, i in itertools.islice(axes, 2 * wanted):
            length = times * region.radius * region.scale[i]
            probes.append(screening.along(domain, domain.start, i, length))
    distinct = {p.tobytes(): p for p in [domain.start, *filter(findings.is_unknown, probes)]}
    points = list(distinct.values())[: 1 + wanted]
    points += nearby(findings, region, points, 1 + wanted - len(points), first)
    roles = [START, *[PROBE] * (len(points) - 1), REPEAT]
    groups = [FIRST_SEED] * len(points) + [FIRST_SEED + 1]
    return Proposal([*points, points[len(points) > 1]], roles, groups)
