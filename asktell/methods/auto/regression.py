"""Bayesian regression in which the data decide how large each part of the covariance is."""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array

_OUTLIER = 3.0  # standard deviations, each row against all the others
_PULL = 0.02  # of an observation; it lets a part that has died away come back


def inverse(covariance: Array, jitter: float = 1e-10) -> Array:
    """Rows can differ by many orders of magnitude, so they are brought to one size first."""
    from scipy.linalg import lapack

    sizes = np.sqrt(np.diag(covariance))
    scales = np.outer(sizes, sizes)
    scaled = covariance / scales
    if not np.isfinite(scaled).all():
        raise np.linalg.LinAlgError("the covariance is not finite")
    for lift in (jitter, 1e3 * jitter, 1e6 * jitter):
        np.fill_diagonal(scaled, 1 + lift)
        root, failed = lapack.dpotrf(scaled, lower=True)
        if not failed:
            half = lapack.dpotri(root, lower=True)[0]
            whole: Array = (half + np.tril(half, -1).T) / scales
            return whole
    raise np.linalg.LinAlgError("the covariance is not positive definite")


class Fit(NamedTuple):
    used: Array  # the parts' variances
    improved: Array  # the next guess at them
    covariance: Array
    precision: Array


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
        precision = inverse(covariance, jitter)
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
    return Fit(used, variances, covariance, precision)
