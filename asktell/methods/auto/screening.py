"""One parameter at a time: whether each guessed scale is of use, and which parameters are idle.

A probe's *effect* is how far its outputs are from those of the point that it was moved from.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import PROBE
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import FIRST_SEED, Proposal, Slots
from asktell.methods.auto.tuning import FIRST_RADIUS, TINY
from asktell.methods.domain import Domain


class Probe(NamedTuple):
    length: float
    effect: float
    is_worse: bool


class Screening:
    """What the probes from the start show of the first `scale`: a better one, and who is idle."""

    def __init__(self, findings: Findings, scale: Array) -> None:
        self._findings, archive, domain = findings, findings.archive, findings.domain
        self._probes: dict[int, list[Probe]] = {i: [] for i in range(findings.size)}
        self._failures: dict[int, list[float]] = {i: [] for i in range(findings.size)}  # lengths
        origin, moves = (
            findings.paid.believed_at(domain.start)[0],
            np.abs(archive.points - domain.start),
        )
        rows = np.flatnonzero(((moves > 0).sum(axis=1) == 1) & (archive.set_aside == 0))
        rows = rows[np.sort(np.unique(archive.sites[rows], return_index=True)[1])]
        for row, effect in zip(rows, _effects(findings, origin, rows), strict=True):
            i, is_worse = int(moves[row].argmax()), archive.losses[row] > archive.losses[origin]
            if archive.failed[row]:
                self._failures[i].append(moves[row, i])
            else:
                self._probes[i].append(Probe(moves[row, i], effect, is_worse))
        for i in domain.categories:
            del self._probes[i]

        noise = findings.noise.output_level
        self._noise = findings.noisy * (
            tuning.NOISE_AMONG_LIMITS if findings.active_limits.any() else noise
        )
        self._firsts = {
            i: own[0].effect for i, own in self._probes.items() if own and own[0].effect
        }
        self.has_clear_effect = (
            max(self._firsts.values(), default=0) > tuning.CLEAR_EFFECT * self._noise
        )
        self.idle = [
            i for i, own in self._probes.items() if {p.effect for p in own} == {0} and self._firsts
        ]
        has_room = domain.high - domain.low > tuning.ROOMY * scale
        self._may_grow = has_room & domain.guessed & ~domain.coordinates.log
        self._is_tiny = self._may_grow & (scale < tuning.SCALE_FROM_ZERO)
        self.scale, self._next_lengths = scale.copy(), {}
        for i, own in self._probes.items():
            self.scale[i], length = self._judged(i, scale[i])
            if length and len(own) + len(self._failures[i]) < tuning.MOST_TRIES:
                self._next_lengths[i] = length
        if not self._next_lengths:
            self._narrow_what_levels_off()

    def propose(self, slots: Slots, every: bool) -> Proposal:
        """The probes that are still to run. Unless `every`, only those of tiny scales.

        Under noise they are on the start's seed, so that they show effects and not luck.
        """
        findings, domain = self._findings, self._findings.domain
        lengths = [(i, n) for i, n in self._next_lengths.items() if every or self._is_tiny[i]]
        points = [along(domain, domain.start, i, length) for i, length in lengths]
        for i in domain.categories:
            for value in np.arange(min(domain.high[i] + 1, tuning.MOST_CATEGORIES)):
                points.append(np.where(np.arange(findings.size) == i, value, domain.start))
        share = tuning.SCREENING_FOR_MODEL if every else tuning.SCREENING_FOR_DESCENT
        most = max(math.ceil(share * slots.allowance.limit) - slots.allowance.spent, 0)
        points = [point for point in points if not len(findings.paid.rows_at(point))][:most]
        waits = any(map(findings.paid.is_expected, points))
        points = [point for point in points if not findings.paid.is_pending(point)]
        groups = [FIRST_SEED] * len(points) if findings.noisy else None
        return Proposal(points, [PROBE] * len(points), groups, waits)

    def _judged(self, i: int, scale: float) -> tuple[float, float]:
        """A parameter's scale, and the length of its next probe or 0, by the others' effects.

        Its longest probe's effect is     So
        far above the usual one           the scale shrinks, and that is all
        lost in the noise                 a tiny scale tries a plain one
        0                                 a much longer probe, once
        far below the usual one           a longer probe, aimed at a clear effect
        usual, after such a widening      that probe's length sets the scale
        """
        own, failures, noise = self._probes[i], self._failures[i], self._noise
        if not own:  # the first; after a failure the other side; and then nearer
            scale /= tuning.NARROWING if len(failures) > 1 else 1
            return scale, FIRST_RADIUS * scale * (-1) ** len(failures)
        if not self._findings.domain.guessed[i] or (noise and not self._is_tiny[i]):
            return scale, 0
        others = [max(self._probes[k]).effect for k in self._firsts if k != i]
        usual = max(
            float(np.quantile(others or [0.0], tuning.USUAL_EFFECT, method="higher")), noise
        )
        (length, effect, _), plain = max(own), FIRST_RADIUS * tuning.SCALE_FROM_ZERO
        was_widened = length > 3 * FIRST_RADIUS * scale
        if effect > (tuning.STRONG if was_widened else tuning.GLARING) * usual > 0:
            length *= (tuning.STRONG * usual / effect) ** 0.5  # as if it grew with the square
            return max(length / FIRST_RADIUS, scale * (1 if was_widened else tuning.FAINT)), 0
        scale = length / FIRST_RADIUS if was_widened and effect else scale
        if not self._may_grow[i] or max(failures, default=0) > length:
            return scale, 0
        if noise:  # a plain scale is the other guess
            is_hidden = effect < max(tuning.EFFECT_ABOVE_NOISE * noise, usual / tuning.STRONG)
            return scale, plain * (not was_widened and (is_hidden or length < tuning.MINUTE))
        if not effect:
            return scale, max(tuning.WIDENING_FROM_NONE * length, plain) * (not was_widened)
        aimed = tuning.AIMED_EFFECT * usual / effect
        most = max(tuning.MOST_WIDENING, plain / length)
        return scale, min(aimed, most) * length * (effect < tuning.FAINT * usual)

    def _narrow_what_levels_off(self) -> None:
        """The probe that did most harm may have gone clean past a narrow optimum.

        Then shorter ones do as much harm. They go on until one does not; the next is then suspect.
        """
        domain = self._findings.domain
        for i in sorted(self._firsts, key=lambda i: -self._firsts[i]):
            first, least = self._probes[i][0], tuning.LEVELLED_OFF * self._firsts[i]
            is_free = (
                domain.guessed[i] and i not in domain.whole and self.scale[i] <= 3 * first.length
            )
            if not (is_free and first.is_worse and least > tuning.CLEAR_EFFECT * self._noise):
                return
            shorter = [p.effect for p in self._probes[i] if p.length < first.length / 2]
            levelled = sum(effect > least for effect in shorter)
            self.scale[i] /= tuning.NARROWING ** (levelled + 0.5) if levelled else 1
            if levelled == len(shorter) < tuning.MOST_TRIES:
                self._next_lengths[i] = -first.length / tuning.NARROWING ** (levelled + 1)
            if self._next_lengths or not levelled:
                return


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
    return domain.allowed(point)


def waking(findings: Findings, region: Region, slots: Slots) -> Proposal:
    """Probes of the idle parameters. One may have been idle only because a queue was short."""
    side, domain = (-1) ** findings.archive.count.bit_length(), findings.domain
    points = [along(domain, region.centre, i, side * region.scale[i]) for i in region.idle]
    if not (points and findings.noisy):
        return Proposal.of(filter(findings.is_new, points), PROBE)
    groups = [slots.allowance.first_id] * (1 + len(points))  # only on one seed can no effect show
    return Proposal.of([region.centre, *points], PROBE)._replace(groups=groups)


def still_idle(findings: Findings, region: Region) -> list[int]:
    """Of the region's idle parameters, those that no new probe has woken."""
    archive, idle = findings.archive, region.idle
    for row in archive.since(region.seen) if idle else ():
        moved = [i for i in idle if archive.points[row, i] != region.centre[i]]
        origin = archive.points[row].copy()
        origin[moved] = region.centre[moved]
        rows = findings.paid.believed_at(origin) if len(moved) == 1 else np.zeros(0, int)
        rows = rows[(archive.seeds[rows] == archive.seeds[row]) | (not findings.noisy)]
        if len(rows) and _effects(findings, rows[-1], np.array([row]))[0] > 0:
            idle = [i for i in idle if i not in moved]
    return idle


def _effects(findings: Findings, origin: int, rows: Indices) -> Array:
    """Of these runs against the run `origin`; NaN for a failure."""
    archive, worked = findings.archive, ~findings.archive.failed[rows]
    outputs = findings.loss.outputs(archive, np.append(origin, rows[worked]))
    changes = np.full(len(rows), np.nan)
    changes[worked] = np.linalg.norm(outputs[1:] - outputs[0], axis=1)
    jitter = 0 if findings.noisy else tuning.EFFECT_ABOVE_NOISE * findings.noise.output_level
    changes[changes <= 1e-14 * np.linalg.norm(outputs[0]) + jitter] = 0
    # Limits have units of their own, so each counts beside its largest change.
    table = np.column_stack([changes, np.abs(archive.excesses[rows] - archive.excesses[origin])])
    largest = np.fmax.reduce(table, axis=0, initial=TINY)
    shares: Array = (table / largest).max(axis=1)
    if findings.active_limits.any():
        return shares
    return np.where(changes == 0, shares * largest[0], changes)
