"""Models of the limits on outputs. An *excess* above 0 breaks its limit.

A queue's wait blows up not far beyond its limit. A model would take that for noise, lose its slope,
and let the loss pull the search in. So under noise it sees such values cut down to a *ceiling*.
Rare bad runs on the safe side are another matter: they are part of the mean, and count in full.
"""

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.gaussian_process import GaussianProcess
from asktell.methods.auto.model.region import Frame
from asktell.methods.auto.model.sample import Sample


def kernel_groups(limits: int) -> list[Indices]:
    """Each limit has a kernel of its own, unless they are many."""
    if limits > tuning.MOST_SEPARATE_LIMITS:
        return [np.arange(limits)]
    return list(np.arange(limits)[:, None])


class Limits:
    """Of the `chosen` limits, which are the columns of every array here."""

    def __init__(
        self,
        findings: Findings,
        frame: Frame,
        sample: Sample,
        chosen: Mask,
        guesses: list[Array],
        rounds: int,
    ) -> None:
        archive, self.equal = findings.archive, findings.is_equality[chosen]
        ceilings = np.full(len(chosen), np.inf)
        if findings.noisy:
            smooth = chosen & ~findings.is_equality & ~findings.two_valued[1:]
            ceilings[smooth] = _ceilings(archive.excesses[archive.believed][:, smooth])
        self.processes: list[GaussianProcess] = []
        self.next_variances = list(guesses)
        for i, group in enumerate(kernel_groups(len(chosen))):
            if len(own := group[chosen[group]]):
                excesses = archive.excesses[sample.rows][:, own]
                process, ceilings[own] = _fitted(
                    sample, excesses, ceilings[own], guesses[i], rounds
                )
                self.processes.append(process)
                self.next_variances[i] = process.next_variances
        self.blown_up: Mask = np.any(archive.excesses > ceilings, axis=1)  # of the archive's runs
        self.noise = np.concatenate([process.noise for process in self.processes])

        self._frame, self._at_centre = frame, (frame.origin[None], frame.category[None])
        amplitudes = np.concatenate([process.amplitudes for process in self.processes])
        slopes = np.linalg.norm(self.jacobian(frame.origin, frame.category), axis=1)
        spans = np.linalg.norm([slopes, tuning.LEAST_SPAN * amplitudes, self.noise / 2], axis=0)
        distances = np.abs(self.excesses(*self._at_centre)[0])
        # How much each varies over a radius; or, if it hardly does, its distance from the limit.
        self.spans = np.where(spans > 1e-9 * distances, spans, distances + (distances == 0))

    def excesses(self, offsets: Array, categories: Array) -> Array:
        """As [point, limit]."""
        return np.hstack([process.mean(offsets, categories) for process in self.processes])

    def jacobian(self, offset: Array, category: Array) -> Array:
        """As [limit, coordinate]."""
        return np.vstack([process.jacobian(offset, category) for process in self.processes])

    def margins(self, offsets: Array, categories: Array, caution: float) -> Array:
        """So many standard errors of each excess, as [point, limit]. An equality has none."""
        errors = [process.standard_errors(offsets, categories) for process in self.processes]
        # Even an exact model needs a little, or rounding decides the side.
        return np.asarray((caution * np.hstack(errors) + 1e-8 * self.spans) * ~self.equal)

    def violation(self, excesses: Array) -> Array:
        """From [point, limit] to [point]: the sum of the excesses above 0, in spans."""
        broken = np.where(self.equal, np.abs(excesses), excesses) / self.spans
        return np.asarray(np.maximum(broken, 0).sum(axis=1))

    def within(self, distances: Array) -> Mask:
        """The limits that the centre may be nearer to than these distances, in their own units."""
        margins = self.margins(*self._at_centre, tuning.CLEARLY)
        return np.asarray((self.excesses(*self._at_centre) + margins)[0] > -distances)

    def binding(self) -> list[bool]:
        """For each limit, whether even a small step from the centre would put it in doubt."""
        frame, domain = self._frame, self._frame.domain
        lengths = tuning.SMALL_STEP * domain.scale
        lengths[domain.whole] = 1
        slopes = self.jacobian(frame.origin, frame.category) @ np.linalg.inv(frame.matrix)
        return list(self.within(np.abs(slopes * lengths[frame.moving]).max(axis=1, initial=0)))


def _ceilings(excesses: Array) -> Array:
    """From [run, limit]: a multiple of the most by which each limit has been kept."""
    depths = np.quantile(np.abs(excesses), tuning.LEAST_DEPTH_SHARE, axis=0)
    depths = np.maximum(depths, np.abs(excesses.min(axis=0)))
    return np.where(depths > 0, tuning.CEILING_DEPTHS * depths, np.inf)


def _fitted(
    sample: Sample, excesses: Array, ceilings: Array, guess: Array, rounds: int
) -> tuple[GaussianProcess, Array]:
    """The model, and the ceilings: raised if many runs pass them where the limit should hold."""

    def fit(ceilings: Array) -> tuple[GaussianProcess, Array]:
        above = np.maximum(excesses / ceilings, 1)  # cut down smoothly, to under twice the ceiling
        values = sample.means(np.where(above > 1, ceilings * (2 - 1 / above), excesses))
        return GaussianProcess(
            sample.inputs, values, guess, rounds, tuning.LIMIT_SLOPE_FLOOR
        ), values

    (process, values), high = fit(ceilings), excesses > ceilings
    if not high.any():
        return process, ceilings
    offsets = sample.inputs.offsets
    apart = np.square(offsets).sum(axis=1) - 2 * offsets @ offsets.T
    np.fill_diagonal(apart, np.inf)
    neighbours = np.argsort(apart, axis=1, kind="stable")[:, : tuning.NEIGHBOURS]
    nearby = sample.means(excesses)[neighbours].mean(axis=1)
    expected = np.maximum(values - process.leave_one_out_errors, nearby)
    by_luck = high & (expected[sample.places] < 0)
    many = by_luck.sum(axis=0) >= np.maximum(2, tuning.HIGH_BY_LUCK_SHARE * high.sum(axis=0))
    ceilings = np.where(many, np.max(excesses * by_luck, axis=0), ceilings)
    return fit(ceilings)[0] if many.any() else process, ceilings
