"""One parameter at a time: whether each guessed scale is of use, and which parameters are idle.

A probe's *effect* is how far its outputs are from those of the point that it was moved from.
"""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.standing import FIRST_RADIUS, Standing
from asktell.methods.domain import Domain
from asktell.methods.numerics.guards import TINY

# Each probe costs a run, and a scale that is wrong by decades costs many.
MOST_TRIES = 4  # probes of one parameter
ROOMY = 40  # scales in a parameter's range, from which its scale may grow
MINUTE = 5e-3  # a probe this short is suspect even if its effect is usual
USUAL_EFFECT = 0.75  # the quantile of the other parameters' effects
FAINT, AIMED_EFFECT, STRONG, EXTREME = 1e-4, 0.03, 10, 1e3  # times the usual effect
EFFECT_ABOVE_NOISE, CLEAR_EFFECT = 5.6, 8.5  # standard deviations
NOISE_AMONG_LIMITS = 0.07  # of the largest effect, since limits have units of their own
WIDENING_FROM_NONE, MOST_WIDENING, NARROWING = 30, 100, 8  # factors of a probe's length
LEVELLED_OFF = 0.5  # of an effect, if a narrower probe still has it


class Probe(NamedTuple):
    length: float
    effect: float
    is_worse: bool


class Effects:
    """From the probes around the start: a better `scale`, and the parameters that are idle."""

    def __init__(self, evidence: Evidence, scale: Array) -> None:
        self._evidence, archive, domain = evidence, evidence.archive, evidence.domain
        self._probes: dict[int, list[Probe]] = {i: [] for i in range(evidence.size)}
        self._failures: dict[int, list[float]] = {i: [] for i in range(evidence.size)}  # lengths
        origin, moves = (
            evidence.paid.believed_at(domain.start)[0],
            np.abs(archive.points - domain.start),
        )
        rows = np.flatnonzero(((moves > 0).sum(axis=1) == 1) & (archive.set_aside == 0))
        rows = rows[np.sort(np.unique(archive.design_points[rows], return_index=True)[1])]
        for row, effect in zip(rows, _effects(evidence, origin, rows), strict=True):
            i, is_worse = int(moves[row].argmax()), archive.losses[row] > archive.losses[origin]
            if archive.failed[row]:
                self._failures[i].append(moves[row, i])
            else:
                self._probes[i].append(Probe(moves[row, i], effect, is_worse))
        for i in domain.categories:
            del self._probes[i]

        noise = evidence.noise.output_level
        self._noise = evidence.noisy * (
            NOISE_AMONG_LIMITS if evidence.active_limits.any() else noise
        )
        self._firsts = {
            i: own[0].effect for i, own in self._probes.items() if own and own[0].effect
        }
        self.has_clear_effect = max(self._firsts.values(), default=0) > CLEAR_EFFECT * self._noise
        self.idle = [
            i
            for i, own in self._probes.items()
            if {p.effect for p in own} == {0} and self._firsts
            if not (domain.prior and domain.prior.covers[i])  # which has an effect of its own
        ]
        has_room = domain.high - domain.low > ROOMY * scale
        self._may_grow = has_room & domain.guessed & ~domain.coordinates.log
        self.is_tiny = self._may_grow & (scale < tuning.SCALE_FROM_ZERO)
        self.scale, self.next_lengths = scale.copy(), {}
        for i, own in self._probes.items():
            self.scale[i], length = self._judged(i, scale[i])
            if length and len(own) + len(self._failures[i]) < MOST_TRIES:
                self.next_lengths[i] = length
        if not self.next_lengths:
            self._narrow_what_levels_off()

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
            scale /= NARROWING if len(failures) > 1 else 1
            return scale, FIRST_RADIUS * scale * (-1) ** len(failures)
        if not self._evidence.domain.guessed[i] or (noise and not self.is_tiny[i]):
            return scale, 0
        others = [max(self._probes[k]).effect for k in self._firsts if k != i]
        usual = max(float(np.quantile(others or [0.0], USUAL_EFFECT, method="higher")), noise)
        (length, effect, _), plain = max(own), FIRST_RADIUS * tuning.SCALE_FROM_ZERO
        was_widened = length > 3 * FIRST_RADIUS * scale
        if effect > (STRONG if was_widened else EXTREME) * usual > 0:
            length *= (STRONG * usual / effect) ** 0.5  # as if it grew with the square
            return max(length / FIRST_RADIUS, scale * (1 if was_widened else FAINT)), 0
        scale = length / FIRST_RADIUS if was_widened and effect else scale
        if not self._may_grow[i] or max(failures, default=0) > length:
            return scale, 0
        if noise:  # a plain scale is the other guess
            is_hidden = effect < max(EFFECT_ABOVE_NOISE * noise, usual / STRONG)
            return scale, plain * (not was_widened and (is_hidden or length < MINUTE))
        if not effect:
            return scale, max(WIDENING_FROM_NONE * length, plain) * (not was_widened)
        aimed = AIMED_EFFECT * usual / effect
        most = max(MOST_WIDENING, plain / length)
        return scale, min(aimed, most) * length * (effect < FAINT * usual)

    def _narrow_what_levels_off(self) -> None:
        """The probe that did most harm may have gone clean past a narrow optimum.

        Then shorter ones do as much harm. They go on until one does not; the next is then suspect.
        """
        domain = self._evidence.domain
        for i in sorted(self._firsts, key=lambda i: -self._firsts[i]):
            first, least = self._probes[i][0], LEVELLED_OFF * self._firsts[i]
            is_free = (
                domain.guessed[i] and i not in domain.whole and self.scale[i] <= 3 * first.length
            )
            if not (is_free and first.is_worse and least > CLEAR_EFFECT * self._noise):
                return
            shorter = [p.effect for p in self._probes[i] if p.length < first.length / 2]
            levelled = sum(effect > least for effect in shorter)
            self.scale[i] /= NARROWING ** (levelled + 0.5) if levelled else 1
            if levelled == len(shorter) < MOST_TRIES:
                self.next_lengths[i] = -first.length / NARROWING ** (levelled + 1)
            if self.next_lengths or not levelled:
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


def still_idle(evidence: Evidence, standing: Standing) -> list[int]:
    """Of the idle parameters, those in which no new probe has shown an effect."""
    archive, idle = evidence.archive, standing.idle
    for row in archive.since(standing.seen) if idle else ():
        moved = [i for i in idle if archive.points[row, i] != standing.centre[i]]
        origin = archive.points[row].copy()
        origin[moved] = standing.centre[moved]
        rows = evidence.paid.believed_at(origin) if len(moved) == 1 else np.zeros(0, int)
        rows = rows[(archive.seeds[rows] == archive.seeds[row]) | (not evidence.noisy)]
        if len(rows) and _effects(evidence, rows[-1], np.array([row]))[0] > 0:
            idle = [i for i in idle if i not in moved]
    return idle


def _effects(evidence: Evidence, origin: int, rows: Indices) -> Array:
    """Of these runs against the run `origin`; NaN for a failure."""
    archive, worked = evidence.archive, ~evidence.archive.failed[rows]
    outputs = evidence.loss.outputs(archive, np.append(origin, rows[worked]))
    changes = np.full(len(rows), np.nan)
    changes[worked] = np.linalg.norm(outputs[1:] - outputs[0], axis=1)
    jitter = 0 if evidence.noisy else EFFECT_ABOVE_NOISE * evidence.noise.output_level
    changes[changes <= 1e-14 * np.linalg.norm(outputs[0]) + jitter] = 0
    # Limits have units of their own, so each counts beside its largest change.
    table = np.column_stack([changes, np.abs(archive.excesses[rows] - archive.excesses[origin])])
    largest = np.fmax.reduce(table, axis=0, initial=TINY)
    shares: Array = (table / largest).max(axis=1)
    if evidence.active_limits.any():
        return shares
    return np.where(changes == 0, shares * largest[0], changes)
