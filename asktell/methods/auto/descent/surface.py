"""A polynomial of degree four through the measurements, by Bayesian regression.

The prior size of each kind of term, and of each kind of error, is fitted by maximum likelihood. So
terms that the data do not carry shrink away, and far points count for little if they fit badly.
Points are in widths from the place of interest, and losses in multiples of a recent slope.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.regression import Factor

MOST_COUPLED = 20
_MOST_MIXED = {2: MOST_COUPLED, 3: 6, 4: 4}  # parameters; past that, a degree has only their powers
_ROUNDS = 6
_OUTLIER = 4.0  # standard deviations


@functools.cache
def _monomials(size: int) -> list[Indices]:
    """The kinds of term, linear first. A row names the parameters that are multiplied together."""
    kinds = [np.tile(np.arange(size)[:, None], degree) for degree in (1, 2, 3, 4)]
    for degree, most in _MOST_MIXED.items():
        if 1 < size <= most:
            every = itertools.combinations_with_replacement(range(size), degree)
            kinds.append(np.array([factors for factors in every if factors[0] != factors[-1]]))
    return kinds


def _terms(points: Array, line: Array | None) -> Array:
    """As [term, point]: the monomials, the square along any line, the mean square, and 1.

    Each kind is about 1 at a width.
    """
    columns = np.ascontiguousarray(points.T)
    kinds = [
        columns[factors.T].prod(axis=0) / math.sqrt(len(factors))
        for factors in _monomials(len(columns))
    ]
    along = np.zeros(len(points)) if line is None else line @ columns
    return np.vstack([*kinds, along**2, np.square(columns).mean(axis=0), np.ones(len(points))])


def _labels(size: int) -> tuple[Indices, Indices]:
    """The kind and the degree of each term."""
    counts, degrees = zip(
        *(kind.shape for kind in _monomials(size)), (1, 2), (1, 2), (1, 0), strict=True
    )
    return np.repeat(np.arange(len(counts)), counts), np.repeat(degrees, counts)


class Surface(NamedTuple):
    size: int
    line: Array | None  # a unit vector, along which it has a curvature of its own
    coefficients: Array
    covariance: Array
    misfit: float  # a variance, at one width
    scatter: float  # the same, with the noise within a seed
    spikes: Mask  # the points that lie far above it

    def rise(self, points: Array, degrees: tuple[int, ...] = (1, 2, 3, 4)) -> tuple[Array, Array]:
        """The mean and variance of the rise from 0 to each point, in the terms of these degrees."""
        terms = _terms(points, self.line) * np.isin(_labels(self.size)[1], degrees)[:, None]
        return self.coefficients @ terms, (self.covariance @ terms * terms).sum(axis=0)

    def is_quadratic(self, points: Array) -> bool:
        """Whether higher terms and misfit are surely under 1 % of the bends at these points."""
        bends, (higher, variances) = self.rise(points, (2,))[0], self.rise(points, (3, 4))
        return bool(np.mean(higher**2 + variances) + self.misfit < 1e-4 * np.mean(bends**2))

    def gradient(self) -> tuple[Array, Array]:
        """At 0, with its covariance."""
        size = self.size
        return self.coefficients[:size] / math.sqrt(size), self.covariance[:size, :size] / size

    def hessian(self) -> Array:
        """At 0, and without the line's own curvature."""
        half = np.eye(self.size) * self.coefficients[-2] / self.size
        kind = _labels(self.size)[0]
        for i, factors in enumerate(_monomials(self.size)):
            if factors.shape[1] == 2:
                half[tuple(factors.T)] += self.coefficients[kind == i] / math.sqrt(len(factors))
        whole: Array = half + half.T
        return whole


def fit(
    points: Array, losses: Array, groups: Array, slope_sizes: Array, line: Array | None = None
) -> Surface:
    """The points of a group share a seed."""
    order = np.argsort(groups, kind="stable")
    points, losses, groups, slope_sizes = (a[order] for a in (points, losses, groups, slope_sizes))
    _, first, group, counts = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )

    def means(rows: Array) -> Array:
        return np.add.reduceat(rows, first, axis=-1) / counts

    # A seed may shift all its losses, so their mean is an observation of its own.
    table = np.vstack([_terms(points, line), losses])
    levels = means(table)
    table = np.hstack([table - levels[:, group], levels])

    # An error is constant, or goes with the slopes of its time, or is misfit far from the middle.
    distances = means(np.square(points).mean(axis=1))
    spreads = np.abs(distances - np.square(means(points.T)).mean(axis=0))
    noises = [np.ones(len(first)), np.square(slope_sizes[first])]
    within = np.array([*noises, spreads * distances**3])[:, group] * (counts[group] > 1)
    between = np.array([*noises, distances**4])
    errors = np.block([[within, 0 * between], [0 * within, between]])

    size = points.shape[1]
    coefficients, covariance, error_sizes, surprises = _regress(table[:-1], table[-1], errors, size)
    spikes = (surprises[: len(points)] > 2 * _OUTLIER)[np.argsort(order)]
    return Surface(
        size, line, coefficients, covariance, error_sizes[2], error_sizes[:3].sum(), spikes
    )


def _regress(
    design: Array, losses: Array, errors: Array, size: int
) -> tuple[Array, Array, Array, Array]:
    """Coefficients, their covariance, the sizes of the errors, and misses in standard errors."""
    kind, degrees = _labels(size)
    priors, error_sizes = np.where(degrees > 2, 0.03, 3.0), np.tile([0.3, 0.3, 0.01], 2)
    misses, unexplained = losses, 1.0
    for _ in range(_ROUNDS):
        # The gradient is never shrunk away: the place was chosen because it seemed to be 0 there.
        priors[:size], priors[-1] = max(priors[0], 1), 1e6
        variances = error_sizes @ errors + 1e-12
        outlying = 4 * np.maximum(np.square(misses / unexplained / _OUTLIER) - variances, 0)
        weights = 1 / (variances + outlying)
        weighted = design * np.sqrt(weights)
        covariance = Factor(weighted @ weighted.T + np.diag(1 / priors)).precision
        coefficients = covariance @ (design @ (weights * losses))
        misses = losses - coefficients @ design

        # MacKay's updates, from how many terms of each kind the data have settled.
        settled = np.bincount(kind, 1 - np.diag(covariance) / priors)
        unexplained = max(1 - settled.sum() / len(losses), 0.05)
        found = np.bincount(kind, coefficients**2)[kind] / priors + 0.1
        priors *= np.clip(found / np.maximum(settled[kind], 1e-9), 0.1, 10)
        found = error_sizes * (errors @ np.square(weights * misses)) + 0.02
        error_sizes *= np.clip(found / (unexplained * error_sizes * (errors @ weights)), 0.1, 10)
    return coefficients, covariance, error_sizes, misses / np.sqrt(variances)
