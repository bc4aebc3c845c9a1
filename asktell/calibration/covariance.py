"""The covariance of a fit's parameters, from its residuals and their Jacobian at the answer.

Moves are in scales. See Seber and Wild (1989), chapters 2 and 6, and for a robust loss Huber and
Ronchetti (2009), chapter 7.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from asktell.calibration import streaks
from asktell.calibration.streaks import Errors
from asktell.checks import Array, Indices, Mask
from asktell.methods.misfit import SQUARES, Misfit

_RANK_TOLERANCE = 1e-9  # of the largest singular value
_ABOVE_ERROR = 1.2  # for a singular value to be more than the Jacobian's own error
_LOOSE_SHARE = 0.1  # of a direction that is not known, which no error can account for
_FARTHEST = 4  # scales, which is a whole range; a longer step comes of a nearly singular Jacobian
_SLIGHT = 0.1  # of sigma's variance; streaks in residuals as small as that cannot matter
_STRETCHES, _FALSE_DRIFTS = 10, 0.005
_LEAST_CURVATURE = 0.1  # of a robust loss's mean weight


class LinearFit(NamedTuple):
    residuals: Array  # of the readings, in units of sigma
    jacobian: Array  # [residual, coordinate]
    jacobian_error: Array  # [coordinate, coordinate]: what the Jacobian's own errors add to J'J
    simulator_variance: float  # of a residual, since the mean of the runs is not known exactly
    prior_residuals: Array
    prior_rows: Array  # [prior's residual, coordinate]
    misfit: Misfit
    knows_sigma: bool
    series: list[Indices]  # the residuals that follow one another


class Widened(NamedTuple):
    covariance: Array  # under the errors that the residuals show
    deviations: float  # that make a 95 % interval
    drifts: bool


class Covariance:
    """Of the moves that keep `held @ move == 0`, for rows of length 1."""

    def __init__(self, fit: LinearFit, held: Array) -> None:
        from scipy.linalg import null_space

        self._fit, self._roots = fit, np.sqrt(fit.misfit.weights(fit.residuals))
        basis = null_space(np.linalg.qr(held, mode="r")) if len(held) else np.eye(held.shape[1])
        rows = np.vstack([self._roots[:, None] * fit.jacobian @ basis, fit.prior_rows @ basis])
        rows = np.vstack([rows, np.zeros((max(basis.shape[1] - len(rows), 0), basis.shape[1]))])
        left, values, axes = np.linalg.svd(rows, full_matrices=False)
        axes = basis @ axes.T
        jacobian_error = np.sqrt(np.maximum((fit.jacobian_error @ axes * axes).sum(axis=0), 0))
        known = values > np.maximum(
            _RANK_TOLERANCE * values.max(initial=0), _ABOVE_ERROR * jacobian_error
        )
        self.unknown: Array = axes[:, ~known]  # directions, as columns
        self.most_effect = float(
            (values + 2 * jacobian_error)[~known].max(initial=0)
        )  # that those may have
        self._values = values[known]
        self._inverse = axes[:, known] / values[known]  # from the parts of `left` to a move
        count = len(fit.residuals)
        self._of_data, self._of_prior = left[:count, known], left[count:, known]

    @functools.cached_property
    def _scores(self) -> Array:
        """Residuals whose size and streaks are those of what moves the estimate, for any loss."""
        fit, weights = self._fit, self._roots**2
        curvature = fit.misfit.curvatures(fit.residuals).mean()
        curvature = max(curvature, _LEAST_CURVATURE * weights.mean())
        return np.asarray(fit.residuals * weights * math.sqrt(weights.mean()) / curvature)

    @functools.cached_property
    def pooled(self) -> Errors:
        """Of all the residuals, taken to be independent and of one size."""
        return streaks.estimated(self._scores, self._of_data, np.arange(len(self._scores)), False)

    @property
    def has_scale(self) -> bool:
        """Whether anything tells the size of the readings' errors."""
        return self._fit.knows_sigma or self.pooled.freedom > 0.5

    @property
    def usual_variance(self) -> float:
        """Of a reading, as the textbook has it."""
        is_given = self._fit.knows_sigma and self._fit.misfit is SQUARES
        return 1.0 if is_given else max(self.pooled.variance, float(self._fit.knows_sigma))

    @property
    def plain(self) -> Array:
        """The inverse of the normal equations' matrix."""
        return np.asarray(self._inverse @ self._inverse.T)

    def textbook(self, with_noise: bool) -> Array:
        usual = Errors(self.pooled.rows, self.usual_variance, 0.0, math.inf)
        return self._sandwich([usual], with_noise)

    @functools.cached_property
    def errors(self) -> list[Errors]:
        """Of each series, and of the other readings. Sigma stands unless they contradict it."""
        fit, estimated = (
            self._fit,
            functools.partial(streaks.estimated, self._scores, self._of_data),
        )
        found = [
            estimated(rows, True) for rows in fit.series if len(rows) >= streaks.FEWEST_READINGS
        ]
        rest = np.setdiff1d(self.pooled.rows, np.concatenate([[], *(own.rows for own in found)]))
        if len(rest) >= streaks.FEWEST_READINGS:
            found.append(estimated(rest, False))
        elif len(rest):
            found.append(self.pooled._replace(rows=rest))
        if not fit.knows_sigma:
            return found
        found = [own if own.variance > _SLIGHT else own._replace(correlation=0.0) for own in found]
        level, count = 1 + fit.simulator_variance, len(found)
        is_wrong = self.pooled._replace(
            variance=self.pooled.variance / level, freedom=sum(own.freedom for own in found)
        ).contradicts_sigma(1)
        return [
            own._replace(variance=max(own.variance, 1))
            if is_wrong or own._replace(variance=own.variance / level).contradicts_sigma(count)
            else own._replace(
                variance=self.usual_variance, freedom=own.freedom if own.correlation else math.inf
            )
            for own in found
        ]

    def widened(self) -> Widened:
        from scipy.special import stdtrit

        # Satterthwaite's degrees of freedom, with each series counted by its share of the fit.
        shares = np.array(
            [own.variance * np.square(self._of_data[own.rows]).sum() for own in self.errors]
        )
        shares /= shares.sum() or 1
        doubt = float(np.square(shares) @ [1 / own.freedom for own in self.errors])
        covariance, freedom = self._sandwich(self.errors, True), max(1 / max(doubt, 1e-9), 1)
        if (drift := self._drift(covariance)) is not None:
            covariance, freedom = covariance + drift, min(freedom, _STRETCHES - 1)
        return Widened(covariance, float(stdtrit(freedom, 0.975)), drift is not None)

    def _drift(self, covariance: Array) -> Array | None:
        """What must be added if stretches of a long series disagree far more than it allows.

        Errors may last longer than an autoregression has them, or be largest where the fit is most
        sensitive. The scatter between stretches shows both (Ibragimov and Müller, 2010).
        """
        from scipy.special import chdtri

        pulls, long = self._of_data * self._scores[:, None], _STRETCHES * streaks.FEWEST_READINGS
        parts = [np.array_split(rows, _STRETCHES) for rows in self._fit.series if len(rows) >= long]
        if not (parts and self._values.size):
            return None
        # Series of one record are pulled by the same events, so their stretches add up.
        sums = np.sum([[pulls[rows].sum(axis=0) for rows in own] for own in parts], axis=0)
        moves = (sums - sums.mean(axis=0)) @ self._inverse.T
        seen = moves.T @ moves * _STRETCHES / (_STRETCHES - 1)
        by_chance = chdtri(_STRETCHES - 1, _FALSE_DRIFTS / len(seen)) / (_STRETCHES - 1)
        if not (np.diag(seen) > by_chance * np.diag(covariance) + 1e-24).any():
            return None
        sizes = np.sqrt(np.diag(covariance) + np.diag(seen)) + 1e-150
        values, axes = np.linalg.eigh((seen - covariance) / np.outer(sizes, sizes))
        return np.asarray(axes * np.maximum(values, 0) @ axes.T * np.outer(sizes, sizes))

    def _sandwich(self, errors: list[Errors], with_noise: bool) -> Array:
        """To the data's errors come those of the prior, and the simulator's noise."""
        middle = self._of_prior.T @ self._of_prior
        middle += with_noise * self._fit.simulator_variance * self._of_data.T @ self._of_data
        for own in errors:
            middle += self._of_data[own.rows].T @ own.times(self._of_data[own.rows])
        return np.asarray(self._inverse @ middle @ self._inverse.T)

    def step(self) -> tuple[Array, float]:
        """Gauss and Newton's move to the best fit, and what that would take off the misfit."""
        fit = self._fit
        parts = self._roots * fit.residuals @ self._of_data
        parts += fit.prior_residuals @ self._of_prior[: len(fit.prior_residuals)]
        taken = np.clip(parts, -_FARTHEST * self._values, _FARTHEST * self._values)
        return -self._inverse @ taken, float(taken @ (2 * parts - taken))

    def is_loose(self, slopes: Array) -> Mask:
        """For quantities as [quantity, coordinate]: whether they change along what is not known."""
        along, sizes = np.linalg.norm(slopes @ self.unknown, axis=1), np.linalg.norm(slopes, axis=1)
        # An error in the Jacobian turns those directions a little towards the others.
        turned = self.most_effect * np.linalg.norm(slopes @ self._inverse, axis=1)
        return np.asarray(along > np.clip(turned, 1e-6 * sizes, _LOOSE_SHARE * sizes))
