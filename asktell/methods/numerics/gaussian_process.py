"""Gaussian-process regression of any number of outputs, at the price of one factorisation.

Inputs are *offsets* u, as [point, coordinate], and *categories*, as [point, categorical parameter].
The kernel is a sum of parts, whose variances maximise the marginal likelihood. So terms that the
data do not carry shrink away. See Rasmussen and Williams (2006), chapters 2, 4 and 5.

    LINEAR          u.v
    COUPLED         (u.v)^2             any quadratic
    DIAGONAL        sum of u_i^2 v_i^2  a quadratic without couplings
    ROUND           |u|^2 |v|^2         a round bowl
    CUBIC           (u.v)^3
    MATERN          Matérn 3/2          kinks; only for one output without noise
    SEED            what a shared seed adds to its runs' level
    SEED_SLOPE      and to their slope
    CATEGORY        what a shared category adds to the level
    CATEGORY_SLOPE  and to the slope and curvature

Three more are errors of a single point: NOISE; MISFIT, which grows as |u|^8; and HEIGHT, which
grows with the square of its height above the best. So far points count little if they fit badly.
"""

import copy
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.numerics import variance_components
from asktell.methods.numerics.guards import TINY

FIRST_VARIANCES = (1, 0.05, 0.2, 0.2, 0.002, 0.1, 1, 0.03, 1, 0.1, 0.03, 1e-3, 1e-4)  # by part
FIRST_NUGGET = 1e-9  # the noise part, without noise
# The centre is where the gradient seemed to be 0, so the slope must never be shrunk away.
SLOPE_FLOORS = (0.01, 0.05)  # of the curvature's variance and of the noise's
COUPLING_FLOOR = 0.3  # of a round bowl's variance, which must not hide a valley's direction
MATERN_RANGE = 10  # in units of the offsets
USUAL_STEEPNESS = 0.3  # the quantile of the slopes that heights are measured by
MOST_FITTED_OUTPUTS = 256  # that choose the variances; more would take longer and add little

(LINEAR, COUPLED, DIAGONAL, ROUND, CUBIC, MATERN) = range(6)
(SEED, SEED_SLOPE, CATEGORY, CATEGORY_SLOPE) = range(6, 10)
(NOISE, MISFIT, HEIGHT) = range(10, 13)
PARTS = 13
_DEGREES = np.array([1, 2, 2, 2, 3, 1, 0, 1, 0, 1, 0, 4, 1])  # of each part, in the offsets
_QUADRATIC = [COUPLED, DIAGONAL, ROUND]


class TrainingInputs(NamedTuple):
    """Distinct points, and how far each one's outputs are to be trusted."""

    offsets: Array
    categories: Array
    counts: Array  # of the runs at each
    shared_seeds: Array | None  # [point, point]: the share of seeds in common; None without noise
    heights: Array


def first_variances(noisy: bool) -> Array:
    variances = np.array(FIRST_VARIANCES)
    variances[NOISE] = variances[NOISE] if noisy else FIRST_NUGGET
    return variances


def rescaled_variances(variances: Array, factor: float) -> Array:
    """The same kernel, for offsets in a unit that is `factor` times as long."""
    return np.asarray(np.clip(variances * factor ** (2.0 * (_DEGREES - 1)), 1e-30, 1e30))


def _floors(slope_floor: float) -> Array:
    """As [part, part]: no variance falls below these shares of the others."""
    floors = np.zeros((PARTS, PARTS))
    floors[:, LINEAR], floors[NOISE, SEED] = 1e-16, 1e-6
    floors[COUPLED, ROUND] = COUPLING_FLOOR
    floors[LINEAR, _QUADRATIC], floors[LINEAR, NOISE] = SLOPE_FLOORS
    floors[LINEAR, [NOISE, SEED]] = np.maximum(floors[LINEAR, [NOISE, SEED]], slope_floor)
    return floors


class GaussianProcess:
    """`values` are [point, output]. The variances begin at `guess` and get `rounds` updates.

    The slope's variance is at least `slope_floor` times that of the noise and of the seeds.
    """

    def __init__(
        self,
        inputs: TrainingInputs,
        values: Array,
        guess: Array,
        rounds: int,
        slope_floor: float = 0.0,
    ) -> None:
        offsets, seeds = inputs.offsets, inputs.shared_seeds
        self._offsets, self._categories, self._squares = offsets, inputs.categories, offsets**2
        self._lengths = self._squares.sum(axis=1)  # squared
        self._lowest = values[inputs.heights.argmin()]
        steepness = inputs.heights / np.sqrt(self._lengths + self._lengths**2 + TINY)
        steepness = steepness[steepness > 0]
        self._slope = np.quantile(steepness, USUAL_STEEPNESS) if len(steepness) else np.inf
        self._has_matern = seeds is None and values.shape[1] == 1
        self._level = values[np.argmin(self._lengths)]
        data = values - self._level
        unit = float(np.abs(data).max()) or 1.0
        data /= unit

        parts = self._parts(offsets, inputs.categories, offsets, inputs.categories)
        if seeds is not None:
            parts |= {SEED: seeds, SEED_SLOPE: seeds * parts[LINEAR]}
        present = [*parts, NOISE, MISFIT, HEIGHT]
        # The constant term has a vague prior.
        self._constant = (
            100 * guess[[LINEAR, *_QUADRATIC, NOISE, LINEAR if seeds is None else SEED]].sum()
        )
        varying = np.flatnonzero(data.any(axis=0))
        # Until there are more points than slopes, they say nothing of the parts' sizes.
        learns = len(varying) > 0 and len(offsets) > offsets.shape[1] + 2
        chosen = varying[:: len(varying) // MOST_FITTED_OUTPUTS + 1] if len(varying) else [0]
        fit = variance_components.fit(
            np.array(list(parts.values())),
            self._errors(inputs.counts, self._lengths, inputs.heights),
            data[:, chosen],
            guess[present],
            rounds=rounds if learns else 1,
            constant=self._constant,
            rescale=True,
            may_be_outlier=np.sign(inputs.heights),
            floors=_floors(slope_floor)[np.ix_(present, present)],
            jitter=1e-14,
        )
        self.variances, self.next_variances = np.zeros(PARTS), guess.copy()
        self.variances[present] = fit.variances
        if learns and np.isfinite(fit.next_variances).all():
            relative = fit.next_variances / fit.next_variances[LINEAR]
            self.next_variances[present] = np.clip(relative, 1e-30, 1e30)
        self._cholesky = fit.cholesky
        self._condition_on(data, unit)

    def _condition_on(self, data: Array, unit: float) -> None:
        weights = self._cholesky.solved(data)
        self._weights = weights * unit
        # For each output, the standard deviation that a variance of 1 stands for.
        squares = np.maximum((weights * data).sum(axis=0), 0) / max(len(data) - 1, 1)
        self.amplitudes: Array = unit * np.sqrt(squares)
        precision = np.diag(self._cholesky.precision)[:, None]
        self.leave_one_out_errors: Array = self._weights / precision

    def with_values(self, values: Array) -> "GaussianProcess":
        """The means and slopes of other outputs at the same points, under the same kernel."""
        other = copy.copy(self)
        other._level = values[np.argmin(self._lengths)]
        other._condition_on(values - other._level, 1.0)
        return other

    def _errors(self, counts: Array, lengths: Array, heights: Array) -> Array:
        """The parts NOISE, MISFIT and HEIGHT, as [part, point]."""
        heights = np.minimum(heights / self._slope, 1e100)
        return np.array([1 / counts, lengths ** _DEGREES[MISFIT], heights**2])

    def _parts(
        self, u: Array, u_categories: Array, v: Array, v_categories: Array
    ) -> dict[int, Array]:
        """Each part of the kernel that belongs to the mean, as [point of u, point of v]."""
        inner, u_squares, v_squares = u @ v.T, u**2, v**2
        u_lengths, v_lengths, coupled = u_squares.sum(axis=1), v_squares.sum(axis=1), inner * inner
        parts = {
            LINEAR: inner,
            COUPLED: coupled,
            DIAGONAL: u_squares @ v_squares.T,
            ROUND: np.outer(u_lengths, v_lengths),
            CUBIC: coupled * inner,
        }
        if self._has_matern:
            apart = np.sqrt(np.maximum(u_lengths[:, None] + v_lengths - 2 * inner, 0))
            apart /= MATERN_RANGE
            parts[MATERN] = MATERN_RANGE**2 * (1 + apart) * np.exp(-apart)
        if u_categories.shape[1]:
            alike = (u_categories[:, None] == v_categories).sum(axis=2).astype(float)
            parts |= {CATEGORY: alike, CATEGORY_SLOPE: alike * (inner + coupled / 4)}
        return parts

    def kernel(self, offsets: Array, categories: Array, among: bool = False) -> Array:
        """The prior covariance of the means here with those at the inputs, or `among` them."""
        others = (offsets, categories) if among else (self._offsets, self._categories)
        parts = self._parts(offsets, categories, *others)
        return np.asarray(
            sum(self.variances[k] * part for k, part in parts.items()) + self._constant
        )

    def mean(self, offsets: Array, categories: Array) -> Array:
        """The posterior mean, as [point, output]."""
        return np.asarray(self._level + self.kernel(offsets, categories) @ self._weights)

    def covariance(self, offsets: Array, categories: Array) -> Array:
        """The posterior covariance as [point, point], in units of `amplitudes` squared."""
        known = self._cholesky.whitened(self.kernel(offsets, categories).T)
        return np.asarray(self.kernel(offsets, categories, among=True) - known.T @ known)

    def standard_errors(self, offsets: Array, categories: Array) -> Array:
        """Of the mean, as [point, output]."""
        variances = np.maximum(np.diag(self.covariance(offsets, categories)), 0)
        return np.outer(np.sqrt(variances), self.amplitudes)

    def error_variances(self, offsets: Array, categories: Array) -> Array:
        """Of one more run at each point about the mean, in units of `amplitudes` squared."""
        heights = np.linalg.norm(self.mean(offsets, categories) - self._lowest, axis=1)
        errors = self._errors(np.ones(len(offsets)), np.square(offsets).sum(axis=1), heights)
        return np.asarray(self.variances[NOISE:] @ errors)

    @property
    def noise(self) -> Array:
        """Each output's standard deviation in a run on a new seed."""
        return np.asarray(self.amplitudes * np.sqrt(self.variances[NOISE] + self.variances[SEED]))

    def _kernel_slopes(self, offset: Array, category: Array) -> tuple[Array, Array]:
        """The kernel's gradient as [input, coordinate], and the factor of v v' in its Hessian."""
        variances, inner = self.variances, self._offsets @ offset
        alike = (self._categories == category).sum(axis=1) * variances[CATEGORY_SLOPE]
        coupled = variances[COUPLED] + alike / 4
        along = variances[LINEAR] + alike + 2 * coupled * inner + 3 * variances[CUBIC] * inner**2
        squares = variances[DIAGONAL] * self._squares + variances[ROUND] * self._lengths[:, None]
        slopes = along[:, None] * self._offsets + 2 * squares * offset
        if self._has_matern:
            gaps = self._offsets - offset
            nearness = np.exp(-np.linalg.norm(gaps, axis=1) / MATERN_RANGE)
            slopes += variances[MATERN] * nearness[:, None] * gaps
        return slopes, 2 * coupled + 6 * variances[CUBIC] * inner

    def jacobian(self, offset: Array, category: Array) -> Array:
        """Of the mean at one point, as [output, coordinate]."""
        return np.asarray(self._weights.T @ self._kernel_slopes(offset, category)[0])

    def hessian(self, offset: Array, category: Array, factors: Array) -> Array:
        """Of `mean @ factors` at one point, as [coordinate, coordinate]."""
        weights, variances, inputs = self._weights @ factors, self.variances, self._offsets
        hessian: Array = inputs.T * (weights * self._kernel_slopes(offset, category)[1]) @ inputs
        diagonal = 2 * variances[DIAGONAL] * weights @ self._squares
        diagonal += 2 * variances[ROUND] * weights @ self._lengths
        if self._has_matern:
            gaps = inputs - offset
            lengths = np.linalg.norm(gaps, axis=1) + TINY
            shares = variances[MATERN] * weights * np.exp(-lengths / MATERN_RANGE)
            hessian += gaps.T * (shares / MATERN_RANGE) @ (gaps / lengths[:, None])
            diagonal -= shares.sum()
        return np.asarray(hessian + np.diag(diagonal))

    def gradient_covariance(self, category: Array) -> Array:
        """Of the gradient at 0, as [coordinate, coordinate], in units of `amplitudes` squared."""
        size, variances = self._offsets.shape[1], self.variances
        known = self._cholesky.whitened(self._kernel_slopes(np.zeros(size), category)[0])
        prior = variances[LINEAR] + variances[MATERN] + variances[CATEGORY_SLOPE] * len(category)
        return np.asarray(prior * np.eye(size) - known.T @ known)

    def gradient_changes(self, category: Array, factors: Array) -> Array:
        """Of that gradient of `mean @ factors`, if a point is left out, as [point, coordinate]."""
        slopes = self._kernel_slopes(np.zeros(self._offsets.shape[1]), category)[0]
        errors = self.leave_one_out_errors @ factors
        return np.asarray(-self._cholesky.solved(slopes) * errors[:, None])

    def gradient_covariance_with(self, category: Array, offsets: Array, categories: Array) -> Array:
        """Of that gradient with the means at these points, as [coordinate, point]."""
        size, variances = self._offsets.shape[1], self.variances
        slopes = self._cholesky.whitened(self._kernel_slopes(np.zeros(size), category)[0])
        means = self._cholesky.whitened(self.kernel(offsets, categories).T)
        nearness = np.exp(-np.linalg.norm(offsets, axis=1) / MATERN_RANGE)
        alike = (categories == category).sum(axis=1)
        prior = variances[LINEAR] + variances[CATEGORY_SLOPE] * alike + variances[MATERN] * nearness
        return np.asarray(offsets.T * prior - slopes.T @ means)

    def misfit_over_noise(self) -> float:
        """At a distance of 1: the variance that a quadratic leaves out, over that of the noise."""
        return float(self.variances[[CUBIC, MISFIT]].sum() / self.variances[NOISE])

    def unexplained_share(self) -> float:
        """At a distance of 1: the share of the variance that no continuous term accounts for."""
        total = self.variances[[LINEAR, *_QUADRATIC, CUBIC, MATERN, NOISE]].sum()
        return float(self.variances[NOISE] / total)
