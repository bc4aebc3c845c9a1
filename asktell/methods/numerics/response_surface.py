"""A polynomial of degree four through the measurements, by Bayesian regression.

The prior size of each kind of term, and of each kind of error, is fitted by maximum likelihood. So
terms that the data do not carry shrink away, and far points count for little if they fit badly.
Unlike the Gaussian process it works on the coefficients, so it can take thousands of runs. Points
are [run, parameter], in widths from the place of interest; losses are in typical derivatives.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics import variance_components

MOST_MIXED = {2: 20, 3: 6, 4: 4}  # by degree: the most parameters for which it has mixed terms
SURFACE_ROUNDS = 6  # updates of the variances
SURFACE_OUTLIER = 4.0  # standard deviations, beyond which a run counts for less
TERM_REVIVAL = 0.1  # of a term, which each kind is credited with so that it can grow again
FIRST_TERM_VARIANCES = (0.03, 3.0)  # of the terms above the second degree, and of the others
FIRST_ERROR_VARIANCES = (0.6, 0.01)  # of the noise, and of the misfit
PLAINLY_QUADRATIC = 0.01  # the most that higher terms may be, as a share of the quadratic ones


@functools.cache
def _monomials(size: int) -> list[Indices]:
    """The kinds of term, linear first. A row names the parameters that are multiplied together."""
    kinds = [np.tile(np.arange(size)[:, None], degree) for degree in (1, 2, 3, 4)]
    for degree, most in MOST_MIXED.items():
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

    def rise(self, points: Array, degrees: tuple[int, ...] = (1, 2, 3, 4)) -> tuple[Array, Array]:
        """The mean and variance of the rise from 0 to each point, in the terms of these degrees."""
        terms = _terms(points, self.line) * np.isin(_labels(self.size)[1], degrees)[:, None]
        return self.coefficients @ terms, (self.covariance @ terms * terms).sum(axis=0)

    def is_quadratic(self, points: Array) -> bool:
        """Whether higher terms and misfit are surely tiny beside the curvatures at these points."""
        curvatures, (higher, variances) = self.rise(points, (2,))[0], self.rise(points, (3, 4))
        return bool(
            np.mean(higher**2 + variances) + self.misfit
            < PLAINLY_QUADRATIC**2 * np.mean(curvatures**2)
        )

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


def fit(points: Array, losses: Array, groups: Array, line: Array | None = None) -> Surface:
    """The runs of a group share a seed."""
    order = np.argsort(groups, kind="stable")
    points, losses, groups = points[order], losses[order], groups[order]
    _, first, group, counts = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )

    def means(rows: Array) -> Array:
        return np.add.reduceat(rows, first, axis=-1) / counts

    # A seed may shift all its losses, so their mean is an observation of its own.
    table = np.vstack([_terms(points, line), losses])
    levels = means(table)
    table = np.hstack([table - levels[:, group], levels])

    # An error is constant, or is misfit that grows with the distance from the middle.
    distances = means(np.square(points).mean(axis=1))
    spreads = np.abs(distances - np.square(means(points.T)).mean(axis=0))
    noise = np.ones(len(first))
    within = np.array([noise, spreads * distances**3])[:, group] * (counts[group] > 1)
    between = np.array([noise, distances**4])
    errors = np.block([[within, 0 * between], [0 * within, between]])

    size = points.shape[1]
    coefficients, covariance, error_sizes = _regress(table[:-1], table[-1], errors, size)
    return Surface(size, line, coefficients, covariance, error_sizes[1], error_sizes[:2].sum())


def _regress(design: Array, losses: Array, errors: Array, size: int) -> tuple[Array, Array, Array]:
    """Coefficients, their covariance, and the sizes of the errors. `design` is [term, row]."""
    kind, degrees = _labels(size)
    priors = np.where(degrees > 2, *FIRST_TERM_VARIANCES)
    error_sizes = np.tile(FIRST_ERROR_VARIANCES, 2)
    misses, unexplained = losses, 1.0
    for _ in range(SURFACE_ROUNDS):
        # The gradient is never shrunk away: the place was chosen because it seemed to be 0 there.
        priors[:size], priors[-1] = max(priors[0], 1), 1e6
        variances = error_sizes @ errors + 1e-12
        outlying = 4 * np.maximum(np.square(misses / unexplained / SURFACE_OUTLIER) - variances, 0)
        weights = 1 / (variances + outlying)
        weighted = design * np.sqrt(weights)
        covariance = variance_components.Cholesky(
            weighted @ weighted.T + np.diag(1 / priors)
        ).precision
        coefficients = covariance @ (design @ (weights * losses))
        misses = losses - coefficients @ design

        # MacKay's updates, from how many terms of each kind the data have settled.
        settled = np.bincount(kind, 1 - np.diag(covariance) / priors)
        unexplained = max(1 - settled.sum() / len(losses), 0.05)
        found = np.bincount(kind, coefficients**2)[kind] / priors + TERM_REVIVAL
        priors = variance_components.updated(
            priors, found / priors, np.maximum(settled[kind], 1e-9) / priors
        )
        explained, expected = errors @ np.square(weights * misses), unexplained * errors @ weights
        error_sizes = variance_components.updated(error_sizes, explained, expected)
    return coefficients, covariance, error_sizes
