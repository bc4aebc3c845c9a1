"""Models of the limits on outputs. An *excess* above 0 breaks its limit.

A queue's wait is flat well inside its limit and blows up not far beyond it, and its noise does the
same. So under noise an excess e is modelled as d log(1 + e / d), where the *shift* d is a little
more than the limit has ever been kept by. That leaves the value and the slope at the limit as they
are. A mean of logarithms is too low, which Duan's (1983) smearing estimate makes good, so rare bad
runs count in full.
"""

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.sample import NearestRuns
from asktell.methods.numerics.gaussian_process import GaussianProcess

LIMIT_PENALTY = 30.0  # a radius beyond a limit costs as much as this many radii of descent
MOST_SEPARATE_LIMITS = 12  # with a kernel each; more would take too long
LIMIT_SLOPE_FLOOR = 0.1  # of the noise's variance, so that a limit's slope is never shrunk away
LEAST_VARIATION = 0.1  # of an excess's amplitude, so that a flat one is not weighted without end
SHIFT_FACTOR = 1.1  # the nearer to 1, the more an excess is warped
LEAST_SHIFT_SHARE = 0.2  # a quantile of the excesses' sizes
BLOWN_UP = 1.8  # shifts, beyond which an excess says nothing of the limit's place
SMALL_STEP = 0.01  # scales, within which a limit binds


def kernel_groups(limits: int) -> list[Indices]:
    """Each limit has a kernel of its own, unless they are many."""
    if limits > MOST_SEPARATE_LIMITS:
        return [np.arange(limits)]
    return list(np.arange(limits)[:, None])


class Limits:
    """Of the `chosen` limits, which are the columns of every array here."""

    def __init__(
        self,
        evidence: Evidence,
        frame: Frame,
        sample: NearestRuns,
        chosen: Mask,
        guesses: list[Array],
        rounds: int,
    ) -> None:
        archive, self.equal = evidence.archive, evidence.is_equality[chosen]
        smooth = chosen & ~evidence.is_equality & ~evidence.two_valued[1:] & evidence.noisy
        self.chosen, self.smooth = chosen, smooth[chosen]
        shifts = np.where(smooth, _shifts(archive.excesses[archive.believed]), np.inf)
        self.blown_up: Mask = np.any(archive.excesses > BLOWN_UP * shifts, axis=1)  # by run
        nearness = np.exp(-np.square(sample.inputs.offsets).sum(axis=1))[sample.places]
        self.processes: list[GaussianProcess] = []
        self.next_variances, smears = list(guesses), []
        for i, group in enumerate(kernel_groups(len(chosen))):
            if len(own := group[chosen[group]]):
                values = warped(archive.excesses[sample.rows][:, own], shifts[own])
                process = GaussianProcess(
                    sample.inputs,
                    sample.means(values),
                    guesses[i],
                    rounds,
                    LIMIT_SLOPE_FLOOR,
                )
                fitted = process.mean(sample.inputs.offsets, sample.inputs.categories)
                smears.append(smearing(values, fitted[sample.places], shifts[own], nearness))
                self.processes.append(process)
                self.next_variances[i] = process.next_variances
        self._smears = np.concatenate(smears)
        self.noise = np.concatenate([process.noise for process in self.processes])

        self._frame, self._at_centre = frame, (frame.origin[None], frame.category[None])
        amplitudes = np.concatenate([process.amplitudes for process in self.processes])
        slopes = np.linalg.norm(self.jacobian(frame.origin, frame.category), axis=1)
        variations = np.linalg.norm([slopes, LEAST_VARIATION * amplitudes, self.noise / 2], axis=0)
        distances = np.abs(self.excesses(*self._at_centre)[0])
        # How much each varies over a radius; or, if it hardly does, its distance from the limit.
        self.variations = np.where(
            variations > 1e-9 * distances, variations, distances + (distances == 0)
        )

    def excesses(self, offsets: Array, categories: Array) -> Array:
        """As [point, limit]."""
        means = np.hstack([process.mean(offsets, categories) for process in self.processes])
        return np.asarray(means + self._smears)

    def jacobian(self, offset: Array, category: Array) -> Array:
        """As [limit, coordinate]."""
        return np.vstack([process.jacobian(offset, category) for process in self.processes])

    def gradient_covariances(self) -> list[Array]:
        """Of each limit's gradient at the centre, as [coordinate, coordinate]."""
        category = self._frame.category
        return [
            amplitude**2 * process.gradient_covariance(category)
            for process in self.processes
            for amplitude in process.amplitudes
        ]

    def margins(self, offsets: Array, categories: Array, margin: float) -> Array:
        """So many standard errors of each excess, as [point, limit]. An equality has none."""
        errors = [process.standard_errors(offsets, categories) for process in self.processes]
        # Even an exact model needs a little, or rounding decides the side.
        return np.asarray((margin * np.hstack(errors) + 1e-8 * self.variations) * ~self.equal)

    def violation(self, excesses: Array) -> Array:
        """From [point, limit] to [point]: the sum of the excesses above 0, in variations."""
        broken = np.where(self.equal, np.abs(excesses), excesses) / self.variations
        return np.asarray(np.maximum(broken, 0).sum(axis=1))

    def within(self, distances: Array) -> Mask:
        """The limits that the centre may be nearer to than these distances, in their own units."""
        margins = self.margins(*self._at_centre, tuning.CLEARLY)
        return np.asarray((self.excesses(*self._at_centre) + margins)[0] > -distances)

    def binding(self) -> Mask:
        """For each limit, whether even a small step from the centre would put it in doubt."""
        frame, domain = self._frame, self._frame.domain
        lengths = SMALL_STEP * domain.scale
        lengths[domain.whole] = 1
        slopes = self.jacobian(frame.origin, frame.category) @ np.linalg.inv(frame.matrix)
        return self.within(np.abs(slopes * lengths[frame.moving]).max(axis=1, initial=0))


def _shifts(excesses: Array) -> Array:
    """From [run, limit]. A limit that has hardly been kept has the size of its smaller excesses."""
    shifts = np.quantile(np.abs(excesses), LEAST_SHIFT_SHARE, axis=0)
    shifts = np.maximum(shifts, np.abs(excesses.min(axis=0)))
    return np.where(shifts > 0, SHIFT_FACTOR * shifts, np.inf)


def warped(excesses: Array, shifts: Array) -> Array:
    """As [run, limit]. An infinite shift changes nothing."""
    values, finite = excesses.copy(), np.isfinite(shifts)
    values[:, finite] = shifts[finite] * np.log1p(excesses[:, finite] / shifts[finite])
    return values


def smearing(values: Array, fitted: Array, shifts: Array, nearness: Array) -> Array:
    """For each limit: what the warp takes from its mean. The first two are [run, limit].

    Runs count by their `nearness` to the centre, since far ones miss for other reasons than noise,
    and by their nearness to the limit.
    """
    weights = nearness[:, None] * np.exp(-np.square(fitted / shifts) / 2) + 1e-12
    misses = (values - fitted) / shifts
    misses -= np.average(misses, axis=0, weights=weights)
    factors = np.average(np.exp(misses), axis=0, weights=weights)
    return np.asarray(np.nan_to_num(shifts, posinf=0) * np.log(factors))
