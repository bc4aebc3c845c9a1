"""Bayesian regression in which the data decide how large each part of the covariance is."""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array

_OUTLIER = 3.0  # standard deviations, each row against all the others
_PULL = 0.02  # of an observation; it lets a part that has died away come back


class Factor:
    """Of a covariance. Rows can differ by many orders of magnitude, so they are scaled first."""

    def __init__(self, covariance: Array, jitter: float = 1e-10) -> None:
        from scipy.linalg import lapack

        self._sizes = np.sqrt(np.diag(covariance))[:, None]
        scaled = covariance / (self._sizes * self._sizes.T)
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
        self.precision: Array = (half + np.tril(half, -1).T) / (self._sizes * self._sizes.T)
        self.half_log_determinant = float(np.log(np.diag(self._root) * self._sizes[:, 0]).sum())

    def whitened(self, columns: Array) -> Array:
        """Their inner products are those under the precision, with twice as many digits right."""
        from scipy.linalg import blas

        return np.asarray(blas.dtrsm(1.0, self._root, columns / self._sizes, lower=True))


class Fit(NamedTuple):
    used: Array  # the parts' variances
    improved: Array  # the next guess at them
    covariance: Array
    factor: Factor


def fit(
    shared: Array,
    own: Array,
    data: Array,
    variances: Array,
    *,
    rounds: int,
    fixed: Array | float = 0.0,
    rescale: bool = False,
    may_be_wild: Array | float = 1.0,
    least: Array | None = None,
    jitter: float = 1e-10,
) -> Fit:
    """MacKay's updates for a covariance of `fixed`, matrices `shared` and diagonals `own`.

    All columns of `data` have that covariance; with `rescale`, each times a factor of its own.
    No variance falls below `least @ variances`.
    """
    count, wild = len(shared), np.zeros(len(data))
    flat = shared.reshape(count, -1)
    for _ in range(rounds):
        used = variances
        covariance = (used[:count] @ flat).reshape(shared.shape[1:]) + fixed
        covariance[np.diag_indices(len(data))] += used[count:] @ own + wild
        factor = Factor(covariance, jitter)
        precision = factor.precision
        weights, diagonal = precision @ data, np.diag(precision)
        if rescale:
            sizes = np.maximum((weights * data).sum(axis=0), 1e-300) / max(len(data) - 1, 1)
            # Columns count by their size, though less than in proportion.
            weights = weights / np.sqrt(np.sqrt(sizes) * np.sqrt(sizes).sum())
        pooled = weights @ weights.T
        surprises = np.diag(pooled) / diagonal
        wild = may_be_wild * np.maximum(surprises - _OUTLIER**2, 0) / diagonal
        explained = np.append(flat @ pooled.ravel(), own @ np.diag(pooled))
        expected = np.append(flat @ precision.ravel(), own @ diagonal)
        factors = np.clip(np.maximum(explained, _PULL / used) / expected, 0.1, 10)
        variances = used * np.where(expected > 0, factors, 1)
        if least is not None:
            variances = np.maximum(variances, least @ variances)
    return Fit(used, variances, covariance, factor)
