"""A covariance that is a sum of known parts, whose sizes the data decide."""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.numerics.guards import TINY

REVIVAL = 0.02  # of an observation, which each part is credited with so that it can grow again
MOST_VARIANCE_CHANGE = 10  # the factor in one update; more converges sooner, and may overshoot
OUTLYING = 3.0  # standard deviations of a leave-one-out error


class Cholesky:
    """Of a covariance. Rows can differ by many orders of magnitude, so they are scaled first."""

    def __init__(self, covariance: Array, jitter: float = 1e-10) -> None:
        from scipy.linalg import lapack

        self._sizes = np.sqrt(np.diag(covariance))[:, None]
        products = self._sizes * self._sizes.T
        scaled = covariance / products
        if not np.isfinite(scaled).all():
            raise np.linalg.LinAlgError("the covariance is not finite")
        for lift in (jitter, 1e3 * jitter, 1e6 * jitter):
            np.fill_diagonal(scaled, 1 + lift)
            self._root, failed = lapack.dpotrf(scaled, lower=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        half = lapack.dpotri(self._root, lower=True)[0]
        inverse = half + half.T
        np.fill_diagonal(inverse, half.diagonal())
        self.precision: Array = inverse / products

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self._root) * self._sizes[:, 0]).sum())

    def solved(self, columns: Array) -> Array:
        """`precision @ columns`, but accurate also where the covariance is nearly singular."""
        from scipy.linalg import lapack

        return np.asarray(
            lapack.dpotrs(self._root, columns / self._sizes, lower=True)[0] / self._sizes
        )

    def whitened(self, columns: Array) -> Array:
        """Their inner products are those under the precision, with twice as many digits right."""
        from scipy.linalg import blas

        return np.asarray(blas.dtrsm(1.0, self._root, columns / self._sizes, lower=True))


class Fit(NamedTuple):
    variances: Array  # of the parts, as they went into `cholesky`
    next_variances: Array  # after one more update
    cholesky: Cholesky


def updated(variances: Array, explained: Array, expected: Array) -> Array:
    """MacKay's (1992) fixed-point step towards the variances of the largest marginal likelihood.

    For a part K of a covariance C, with w = inv(C) y, `explained` is w'Kw and `expected` is
    trace(inv(C) K). The likelihood is stationary where the two are equal.
    """
    factors = np.maximum(explained, REVIVAL / variances) / np.where(expected > 0, expected, 1)
    factors = np.clip(factors, 1 / MOST_VARIANCE_CHANGE, MOST_VARIANCE_CHANGE)
    return np.asarray(variances * np.where(expected > 0, factors, 1))


def fit(
    matrices: Array,
    diagonals: Array,
    data: Array,
    variances: Array,
    *,
    rounds: int,
    constant: float = 0.0,
    rescale: bool = False,
    may_be_outlier: Array | float = 1.0,
    floors: Array | None = None,
    jitter: float = 1e-10,
) -> Fit:
    """The sizes of `matrices` [part, row, row] and then of `diagonals` [part, row].

    Every column of `data` [row, column] has the covariance that is their sum plus `constant`; with
    `rescale`, each times a factor of its own. No variance falls below `floors @ variances`. A row
    that the others predict very badly gets a variance of its own, so that it pulls little.
    """
    count, outlying = len(matrices), np.zeros(len(data))
    flat = matrices.reshape(count, -1)
    for _ in range(rounds):
        used = variances
        covariance = (used[:count] @ flat).reshape(matrices.shape[1:]) + constant
        covariance[np.diag_indices(len(data))] += used[count:] @ diagonals + outlying
        cholesky = Cholesky(covariance, jitter)
        precision = cholesky.precision
        weights, diagonal = cholesky.solved(data), np.diag(precision)
        if rescale:
            sizes = np.maximum((weights * data).sum(axis=0), TINY) / max(len(data) - 1, 1)
            # Columns count by their size, though less than in proportion.
            weights = weights / np.sqrt(np.sqrt(sizes) * np.sqrt(sizes).sum())
        pooled = weights @ weights.T
        surprises = np.diag(pooled) / diagonal  # squared leave-one-out errors, in deviations
        outlying = may_be_outlier * np.maximum(surprises - OUTLYING**2, 0) / diagonal
        explained = np.append(flat @ pooled.ravel(), diagonals @ np.diag(pooled))
        expected = np.append(flat @ precision.ravel(), diagonals @ diagonal)
        variances = updated(used, explained, expected)
        if floors is not None:
            variances = np.maximum(variances, floors @ variances)
    return Fit(used, variances, cholesky)
