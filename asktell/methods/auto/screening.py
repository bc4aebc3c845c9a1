"""One parameter at a time: whether each guessed scale is of use, and which parameters are idle.

A probe's *effect* is how far its outputs are from those of the point that it was moved from.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import sparse_jacobian, tuning
from asktell.methods.auto.archive import PROBE, REPEAT, START
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import Proposal, Slots, nearby
from asktell.methods.auto.tuning import FIRST_RADIUS, TINY
from asktell.methods.domain import Domain

_FIRST_SEED = 0  # the group of the opening's probes


def first_scale(domain: Domain) -> Array:
    """The domain's, but for bounds so far off that the start's own size says more."""
    with np.errstate(over="ignore"):
        room = np.maximum(domain.start - domain.low, domain.high - domain.start)
    far = np.isfinite(room) & (room > tuning.NO_BOUND * np.maximum(np.abs(domain.start), 1))
    if not (far & domain.guessed).any():
        return domain.scale
    own = np.where(domain.start != 0, np.abs(domain.start) / 2, tuning.SCALE_FROM_ZERO)
    own[domain.whole] = np.maximum(own[domain.whole], 1)
    return np.where(far & domain.guessed, own, domain.scale)


def opening(findings: Findings, region: Region, slots: Slots, at_once: bool) -> Proposal:
    """The start and a few probes on one seed, and the first probe again on another.

    A start such as 0 may be the one point without noise, so it is not the one that is repeated.
    With `at_once`, a probe moves every parameter.
    """
    domain, first, size = findings.domain, slots.allowance.first_id, findings.size
    is_informed = findings.archive.believed.sum() > 2 * size
    wanted = max(slots.count(3 if is_informed else min(tuning.OPENING_RUNS, 2 * size + 2)) - 2, 0)
    probes = list(sparse_jacobian.perturbed(findings, region, first, wanted)) if at_once else []
    if findings.can_model and not at_once:
        axes = itertools.product((1, -1, 2, -2), np.setdiff1d(range(size), domain.categories))
        for times, i in itertools.islice(axes, 2 * wanted):
            probes.append(along(domain, domain.start, i, times * FIRST_RADIUS * region.scale[i]))
    distinct = {p.tobytes(): p for p in [domain.start, *filter(findings.is_unknown, probes)]}
    points = list(distinct.values())[: 1 + wanted]
    points += nearby(findings, region, points, 1 + wanted - len(points), first)
    roles = [START, *[PROBE] * (len(points) - 1), REPEAT]
    groups = [_FIRST_SEED] * len(points) + [_FIRST_SEED + 1]
    return Proposal([*points, points[len(points) > 1]], roles, groups)


def propose(findings: Findings, region: Region, slots: Slots, every: bool) -> Proposal:
    """Under noise the probes are on the start's seed, so that they show effects and not luck."""
    spent, budget, _ = slots.allowance
    share = tuning.SCREENING_FOR_MODEL if every else tuning.SCREENING_FOR_DESCENT
    probes = screen(findings, every).probes[: max(math.ceil(share * budget) - spent, 0)]
    return Proposal(
        probes, [PROBE] * len(probes), [_FIRST_SEED] * len(probes) if findings.noisy else None
    )


def along(domain: Domain, origin: Array, i: int, length: float) -> Array:
    """A probe in one parameter, on the side with room; a negative length prefers the other."""
    point, size = origin.copy(), abs(length)
    least = np.broadcast_to(domain.least_change(origin), origin.shape)[i]
    size = max(round(size), 1) if i in domain.whole else max(size, 2 * least)
    up, down = domain.high[i] - origin[i], origin[i] - domain.low[i]
    # Sides alternate where both have room, or a slope would look like a round bowl.
    first = (-1) ** (i % 2) if min(up, down) >= 2 * size else 1 if up >= down else -1
    side = first if length > 0 else -first
    if length < 0 and (up if side > 0 else down) < size / 4:
        side, size = first, 2 * size
    point[i] += side * size
    return domain.nearest(point)


class Probe(NamedTuple):
    length: float
    effect: float  # NaN for a failure
    is_worse: bool


class Screening(NamedTuple):
    scale: Array
    idle: list[int]
    probes: list[Array]  # still to run


def has_clear_effect(findings: Findings) -> bool:
    least = tuning.CLEAR_EFFECT * _noise(findings)
    return any(own[-1].effect > least for own in _tries(findings).values() if own)


def screen(findings: Findings, every: bool) -> Screening:
    """What the probes from the start show. Unless `every`, only tiny scales are probed."""
    domain, tries, noise = findings.domain, _tries(findings), _noise(findings)
    scale, idle, lengths = first_scale(domain).copy(), [], {}
    firsts = {i: own[0].effect for i, own in tries.items() if own and own[0].effect > 0}
    may_grow = (
        domain.guessed & ~domain.coordinates.log & (domain.high - domain.low > tuning.ROOMY * scale)
    )
    is_tiny = may_grow & (scale < tuning.SCALE_FROM_ZERO)
    for i, own in tries.items():
        others = [effect for k, effect in firsts.items() if k != i]
        usual = float(np.quantile(others or [0.0], tuning.USUAL_EFFECT, method="higher"))
        if not own:
            lengths[i] = FIRST_RADIUS * scale[i] * (every or is_tiny[i])
        elif not any(probe.effect >= 0 for probe in own):  # the other side, and then nearer
            lengths[i] = -own[0].length if len(own) == 1 else own[0].length / tuning.NARROWING
            scale[i] /= tuning.NARROWING if len(own) > 1 else 1
        elif domain.guessed[i] and (is_tiny[i] or not findings.noisy):
            scale[i], wider = _rescaled(own, scale[i], max(usual, noise), noise)
            lengths[i] = wider * may_grow[i]
        if others and {probe.effect for probe in own if probe.effect >= 0} == {0}:
            idle.append(i)
    lengths = {i: n for i, n in lengths.items() if n and len(tries[i]) < tuning.MOST_TRIES}
    # The probe that did most harm may have gone clean past a narrow optimum. If so, the next may.
    for i in sorted(firsts, key=lambda i: -firsts[i]) if every and not lengths else ():
        first, shorter = tries[i][0], [p for p in tries[i] if p.length < tries[i][0].length / 2]
        is_suspect = (
            first.is_worse and first.effect * tuning.LEVELLED_OFF > tuning.CLEAR_EFFECT * noise
        )
        if (
            not (is_suspect and domain.guessed[i] and scale[i] <= 3 * first.length)
            or i in domain.whole
        ):
            break
        levelled = sum(probe.effect > tuning.LEVELLED_OFF * first.effect for probe in shorter)
        scale[i] /= tuning.NARROWING ** (levelled + 0.5) if levelled else 1
        if levelled == len(shorter) < tuning.MOST_TRIES:
            lengths[i] = -first.length / tuning.NARROWING ** (levelled + 1)
        if lengths or not levelled:
            break
    probes = [along(domain, domain.start, i, length) for i, length in lengths.items()]
    for i in domain.categories if every else ():
        for value in np.arange(min(domain.high[i] + 1, tuning.MOST_CATEGORIES)):
            probes.append(np.where(np.arange(findings.size) == i, value, domain.start))
    return Screening(scale, idle, [p for p in probes if not len(findings.archive.rows_at(p))])


def _rescaled(own: list[Probe], scale: float, usual: float, noise: float) -> tuple[float, float]:
    """A parameter's scale beside the `usual` effect, and the length of a wider probe to run, or 0.

    An effect is taken to grow with the square of the length, where it is too strong.
    """
    length, effect, _ = max(probe for probe in own if probe.effect >= 0)
    was_widened, plain = length > 3 * FIRST_RADIUS * scale, FIRST_RADIUS * tuning.SCALE_FROM_ZERO
    if effect > (tuning.STRONG if was_widened else tuning.GLARING) * usual > 0:
        length *= (tuning.STRONG * usual / effect) ** 0.5
        return max(length / FIRST_RADIUS, scale * (1 if was_widened else tuning.FAINT)), 0
    scale = length / FIRST_RADIUS if was_widened and effect > 0 else scale
    if length < max(own).length:  # a wider one failed
        return scale, 0
    if noise:  # then only a tiny scale is in question, and a plain one is the other guess
        is_hidden = effect < max(tuning.EFFECT_ABOVE_NOISE * noise, usual / tuning.STRONG)
        return scale, plain * (not was_widened and (is_hidden or length < tuning.MINUTE))
    if not effect:
        return scale, max(tuning.WIDENING_FROM_NONE * length, plain) * (not was_widened)
    wider = min(
        tuning.AIMED_EFFECT * usual / effect * length, max(tuning.MOST_WIDENING * length, plain)
    )
    return scale, wider * (effect < tuning.FAINT * usual)


def _noise(findings: Findings) -> float:
    """In the units of an effect; 0 unless it matters."""
    level = (
        tuning.NOISE_AMONG_LIMITS if findings.active_limits.any() else findings.noise.output_level
    )
    return level * findings.noisy


def _tries(findings: Findings) -> dict[int, list[Probe]]:
    """For each parameter, the runs that differ from the start in it alone, oldest first."""
    archive, domain = findings.archive, findings.domain
    origin = int(archive.believed_at(domain.start)[0])
    rows = np.flatnonzero(
        ((archive.points != domain.start).sum(axis=1) == 1) & (archive.set_aside == 0)
    )
    rows = rows[np.sort(np.unique(archive.sites[rows], return_index=True)[1])]
    found: dict[int, list[Probe]] = {
        i: [] for i in range(findings.size) if i not in domain.categories
    }
    for row, effect in zip(rows, _effects(findings, origin, rows), strict=True):
        i = int(np.argmax(move := np.abs(archive.points[row] - domain.start)))
        found.get(i, []).append(
            Probe(move[i], effect, archive.losses[row] > archive.losses[origin])
        )
    return found


def _effects(findings: Findings, origin: int, rows: Indices) -> Array:
    """Of these runs against the run `origin`; NaN for a failure."""
    archive, worked = findings.archive, ~findings.archive.failed[rows]
    outputs = findings.loss.outputs(archive, np.append(origin, rows[worked]))
    changes = np.full(len(rows), np.nan)
    changes[worked] = np.linalg.norm(outputs[1:] - outputs[0], axis=1)
    jitter = 0 if findings.noisy else tuning.EFFECT_ABOVE_NOISE * findings.noise.output_level
    changes[changes <= 1e-14 * np.linalg.norm(outputs[0]) + jitter] = 0
    # Outputs have units of their own, so each counts beside its largest change.
    table = np.column_stack([changes, np.abs(archive.excesses[rows] - archive.excesses[origin])])
    shares = table / (np.fmax.reduce(table, axis=0, initial=0) + TINY)
    if findings.active_limits.any():
        return np.asarray(shares.max(axis=1))
    return np.where(
        changes == 0, shares.max(axis=1) * np.fmax.reduce(changes, initial=TINY), changes
    )


def waking(findings: Findings, region: Region, slots: Slots) -> Proposal:
    """Probes of the idle parameters. One may have been idle only because a queue was short."""
    side, domain = (-1) ** findings.archive.count.bit_length(), findings.domain
    points = [along(domain, region.centre, i, side * region.scale[i]) for i in region.idle]
    if points and findings.noisy:  # only on one seed can no effect be seen
        count = 1 + len(points)
        return Proposal(
            [region.centre, *points], [PROBE] * count, [slots.allowance.first_id] * count
        )
    return Proposal.of(filter(findings.is_unknown, points), PROBE)


def still_idle(findings: Findings, region: Region) -> list[int]:
    """Of the region's idle parameters, those that no probe from its centre has woken."""
    archive = findings.archive
    if not len(at_centre := archive.believed_at(region.centre)):
        return region.idle
    differs = archive.points != region.centre
    rows = np.flatnonzero((differs.sum(axis=1) == 1) & differs[:, region.idle].any(axis=1))
    rows = rows[(archive.seeds[rows] == archive.seeds[at_centre[-1]]) | (not findings.noisy)]
    woken = differs[rows][_effects(findings, at_centre[-1], rows) > 0].any(axis=0)
    return [i for i in region.idle if not woken[i]]
