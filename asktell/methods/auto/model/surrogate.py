"""A polynomial through nearby runs, for any number of outputs at the price of one factorisation.

Offsets are in trust radii. With G their inner products, the covariance of two runs is a sum of
parts: G for slopes, three kinds of curvature, a cubic term, kinks, what a shared seed or category
adds, and errors of a single run. So terms that the data do not carry shrink away, and runs that are
far off, or far above the best, count for little if they fit badly.
"""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import regression

(LINEAR, COUPLED, DIAGONAL, ROUND, CUBIC, KINKED) = range(6)
(SEED, SEED_SLOPE, KIND, KIND_SLOPE) = range(6, 10)
(NOISE, MISFIT, HEIGHT) = range(10, 13)
PARTS = 13
# For each part: its variance until data show it, and its degree in the offsets.
_FIRST = np.array([1, 0.05, 0.2, 0.2, 0.002, 0.1, 1, 0.03, 1, 0.1, 0.03, 1e-3, 1e-4])
_DEGREES = np.array([1, 2, 2, 2, 3, 1, 0, 1, 0, 1, 0, 4, 1])
_NO_NOISE = 1e-9
# No part falls below these shares of the others. The centre is where the gradient seemed to be 0,
# so that must never be shrunk away; nor may a round bowl hide the direction of a valley.
_LEAST = np.zeros((PARTS, PARTS))
_LEAST[:, LINEAR], _LEAST[NOISE, SEED], _LEAST[COUPLED, ROUND] = 1e-16, 1e-6, 0.3
_LEAST[LINEAR, [COUPLED, DIAGONAL, ROUND]], _LEAST[LINEAR, NOISE] = 0.01, 0.05
# Few runs share a seed there, so it acts as noise; and without a slope a limit holds nothing back.
_LEAST_FOR_LIMITS = _LEAST.copy()
_LEAST_FOR_LIMITS[LINEAR, [NOISE, SEED]] = 0.1
_RANGE = 10  # radii, of the Matérn part that follows kinks
_MOST_COLUMNS = 256  # that choose the variances


class Samples(NamedTuple):
    """The distinct points nearest to the centre."""

    offsets: Array
    kinds: Array  # their categories
    counts: Array  # of runs at each
    seeds: Array | None  # the share of seeds that two have in common; None without noise
    heights: Array  # how far each lies above the best
    is_limit: bool = False


def first_variances(noisy: bool) -> Array:
    variances = _FIRST.copy()
    variances[NOISE] = variances[NOISE] if noisy else _NO_NOISE
    return variances


def smooth_variances(variances: Array) -> Array:
    """The rival guess that all is a quadratic, and that what seemed rough is its couplings."""
    smooth = variances.copy()
    smooth[COUPLED] = variances[[COUPLED, DIAGONAL, ROUND, KINKED]].sum()
    smooth[[CUBIC, KINKED, NOISE, MISFIT, HEIGHT]] *= 1e-8
    return smooth


def trusting_variances(variances: Array) -> Array:
    """The rival guess that runs far above the best are a valley's sides, and not errors."""
    trusting = variances.copy()
    trusting[HEIGHT] *= 1e-12
    return trusting


def rescaled(variances: Array, factor: float) -> Array:
    """For a radius that is `factor` times as large."""
    scaled: Array = np.clip(variances * factor ** (2.0 * (_DEGREES - 1)), 1e-30, 1e30)
    return scaled


def _usual_slope(heights: Array, lengths: Array) -> float:
    steepness = (heights / np.sqrt(lengths + lengths**2 + 1e-300))[heights > 0]
    return float(np.quantile(steepness, 0.3)) if len(steepness) else np.inf


class Surrogate:
    def __init__(self, samples: Samples, values: Array, variances: Array, rounds: int) -> None:
        offsets, seeds = samples.offsets, samples.seeds
        self._offsets, self._kinds, self._squares = offsets, samples.kinds, offsets**2
        self._lengths = self._squares.sum(axis=1)
        self._slope = _usual_slope(samples.heights, self._lengths)
        self._best = values[samples.heights.argmin()]
        self._kinks = seeds is None and values.shape[1] == 1
        self._level = values[np.argmin(self._lengths)]
        data = values - self._level
        self._unit = float(np.abs(data).max()) or 1.0
        data = data / self._unit

        parts = self._parts(offsets, samples.kinds)
        if seeds is not None:
            parts |= {SEED: seeds, SEED_SLOPE: seeds * parts[LINEAR]}
        present = [*parts, NOISE, MISFIT, HEIGHT]
        vague = [LINEAR, COUPLED, DIAGONAL, ROUND, NOISE, LINEAR if seeds is None else SEED]
        self._constant = 100 * float(variances[vague].sum())
        varying = np.flatnonzero(data.any(axis=0))
        chosen = data[:, varying[:: len(varying) // _MOST_COLUMNS + 1]]
        # Until there are more points than slopes, they say nothing of the parts' sizes.
        learns = len(varying) > 0 and len(offsets) > offsets.shape[1] + 2
        errors = self._errors(samples.counts, self._lengths, samples.heights)
        fit = regression.fit(
            np.array(list(parts.values())),
            errors,
            chosen if len(varying) else data[:, :1],
            variances[present],
            rounds=rounds if learns else 1,
            fixed=self._constant,
            rescale=True,
            may_be_wild=np.sign(samples.heights),
            least=(_LEAST_FOR_LIMITS if samples.is_limit else _LEAST)[np.ix_(present, present)],
            jitter=1e-14,
        )
        self._used, self.variances = np.zeros(PARTS), variances.copy()
        self._used[present] = fit.used
        if learns and np.isfinite(fit.improved).all():
            self.variances[present] = np.clip(fit.improved / fit.improved[0], 1e-30, 1e30)
        self._factor, precision = fit.factor, fit.factor.precision
        weights = precision @ data
        weights += precision @ (data - fit.covariance @ weights)  # wins back a few digits
        self._weights = weights * self._unit
        # What a variance of 1 stands for, in each output.
        self.sizes = self._unit * np.sqrt(
            np.maximum((weights * data).sum(axis=0), 0) / max(len(data) - 1, 1)
        )
        self.misses = self._weights / np.diag(precision)[:, None]

    def _errors(self, counts: Array, lengths: Array, heights: Array) -> Array:
        """The parts NOISE, MISFIT and HEIGHT."""
        heights = np.minimum(heights / self._slope, 1e30)
        return np.array([1 / counts, lengths ** _DEGREES[MISFIT], heights**2])

    def _parts(self, offsets: Array, kinds: Array, among: bool = False) -> dict[int, Array]:
        others, other_kinds = (offsets, kinds) if among else (self._offsets, self._kinds)
        inner, squares, other_squares = offsets @ others.T, offsets**2, others**2
        coupled = inner * inner
        parts = {
            LINEAR: inner,
            COUPLED: coupled,
            DIAGONAL: squares @ other_squares.T,
            ROUND: np.outer(squares.sum(axis=1), other_squares.sum(axis=1)),
            CUBIC: coupled * inner,
        }
        if self._kinks:
            lengths = squares.sum(axis=1)[:, None] + other_squares.sum(axis=1)
            apart = np.sqrt(np.maximum(lengths - 2 * inner, 0)) / _RANGE
            parts[KINKED] = _RANGE**2 * (1 + apart) * np.exp(-apart)
        if kinds.shape[1]:
            alike = (kinds[:, None] == other_kinds).sum(axis=2).astype(float)
            parts |= {KIND: alike, KIND_SLOPE: alike * (inner + coupled / 4)}
        return parts

    def _kernel(self, offsets: Array, kinds: Array, among: bool = False) -> Array:
        parts = self._parts(offsets, kinds, among)
        return np.asarray(sum(self._used[k] * part for k, part in parts.items()) + self._constant)

    def values(self, offsets: Array, kinds: Array) -> Array:
        """As [point, output]."""
        found: Array = self._level + self._kernel(offsets, kinds) @ self._weights
        return found

    def covariance(self, offsets: Array, kinds: Array) -> Array:
        """Among these points' means, in units of `sizes` squared."""
        known = self._factor.whitened(self._kernel(offsets, kinds).T)
        found: Array = self._kernel(offsets, kinds, among=True) - known.T @ known
        return found

    def evidence(self) -> float:
        """The logarithm of the marginal likelihood, less a constant."""
        fit = len(self._offsets) * np.log(self.sizes + 1e-300).mean()
        return float(-self._factor.half_log_determinant - fit)

    def error(self, offsets: Array, kinds: Array) -> Array:
        """The variance of one more run at each of these points about the polynomial."""
        lengths = np.square(offsets).sum(axis=1)
        heights = np.linalg.norm(self.values(offsets, kinds) - self._best, axis=1)
        found: Array = self._used[NOISE:] @ self._errors(np.ones(len(offsets)), lengths, heights)
        return found

    @property
    def noise(self) -> float:
        """The variance of a run on a new seed, in units of `sizes` squared."""
        return float(self._used[NOISE] + self._used[SEED])

    def _slopes(self, offset: Array, kind: Array) -> tuple[Array, Array]:
        """The kernel's derivative as [run, coordinate], and each run's factor in its Hessian."""
        used, inner = self._used, self._offsets @ offset
        alike = (self._kinds == kind).sum(axis=1) * used[KIND_SLOPE]
        coupled = used[COUPLED] + alike / 4
        along = used[LINEAR] + alike + 2 * coupled * inner + 3 * used[CUBIC] * inner**2
        squares = used[DIAGONAL] * self._squares + used[ROUND] * self._lengths[:, None]
        slopes = along[:, None] * self._offsets + 2 * squares * offset
        if self._kinks:
            gaps, _, nearness = self._gaps(offset)
            slopes += used[KINKED] * nearness[:, None] * gaps
        return slopes, 2 * coupled + 6 * used[CUBIC] * inner

    def _gaps(self, offset: Array) -> tuple[Array, Array, Array]:
        gaps = self._offsets - offset
        lengths = np.linalg.norm(gaps, axis=1) + 1e-300
        return gaps, lengths, np.exp(-lengths / _RANGE)

    def jacobian(self, offset: Array, kind: Array) -> Array:
        """As [output, coordinate]."""
        found: Array = self._weights.T @ self._slopes(offset, kind)[0]
        return found

    def hessian(self, offset: Array, kind: Array, mix: Array) -> Array:
        """Of the outputs' sum with the factors `mix`."""
        weights, used = self._weights @ mix, self._used
        coupled = self._offsets.T * (weights * self._slopes(offset, kind)[1]) @ self._offsets
        diagonal = used[DIAGONAL] * weights @ self._squares + used[ROUND] * weights @ self._lengths
        found: Array = coupled + np.diag(2 * diagonal)
        if self._kinks:
            gaps, lengths, nearness = self._gaps(offset)
            factors = used[KINKED] * weights * nearness
            found += gaps.T * (factors / _RANGE) @ (
                gaps / lengths[:, None]
            ) - factors.sum() * np.eye(len(offset))
        return found

    def slope_covariances(self, kind: Array, offsets: Array, kinds: Array) -> tuple[Array, Array]:
        """Of the gradient at the centre: with itself, and with the means at these points."""
        used, size = self._used, self._offsets.shape[1]
        slopes = self._factor.whitened(self._slopes(np.zeros(size), kind)[0])
        means = self._factor.whitened(self._kernel(offsets, kinds).T)
        prior = used[LINEAR] + used[KIND_SLOPE] * (kinds == kind).sum(axis=1)
        prior = prior + used[KINKED] * np.exp(-np.linalg.norm(offsets, axis=1) / _RANGE)
        own = (used[LINEAR] + used[KINKED] + used[KIND_SLOPE] * len(kind)) * np.eye(size)
        return own - slopes.T @ slopes, offsets.T * prior - slopes.T @ means

    def roughness(self) -> float:
        """What a quadratic leaves out at one radius, over the noise that a shared seed leaves."""
        used = self._used
        return float((used[CUBIC] + used[MISFIT]) / used[NOISE])

    def unexplained(self) -> float:
        """The share of a value's variance at one radius that no smooth term accounts for."""
        used = self._used
        return float(
            (used[NOISE] + 0.03 * used[KINKED])
            / used[[LINEAR, COUPLED, DIAGONAL, ROUND, CUBIC, NOISE, KINKED]].sum()
        )
