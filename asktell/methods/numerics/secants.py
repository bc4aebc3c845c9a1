"""The slopes at a centre, by kriging on runs that may be far fewer than the coordinates.

It sees the runs only through the Gram matrix of their moves from the centre. The variogram is
Hardy's multiquadric, which is that of a plane nearby and grows only linearly far off. So where two
runs have probed one direction, the nearer counts most, as in Broyden's update. All columns share
the curvature and the noise, which are chosen by restricted maximum likelihood.
"""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.numerics.guards import TINY

CURVATURES = (0.01, 0.3, 3.0, 30.0)  # over the squared length at which slopes are new
NOISES = np.logspace(-13, 0, 27)  # variances, over that of a move of length 1
SHARED = (0.0, 0.9, 0.999)  # of the noise's variance, among the runs on a seed


class Kernel(NamedTuple):
    curvature: float
    noise: float
    shared: float


def _covariances(gram: Array, curvature: float) -> Array:
    """Of the runs' rises from the centre."""
    squares = np.diag(gram)
    apart = np.maximum(squares[:, None] + squares - 2 * gram, 0)
    near, far = (own / (1 + np.sqrt(1 + curvature * own)) for own in (squares, apart))
    return np.asarray(near[:, None] + near - far)


def _noise(seeds: Indices, shared: float) -> Array:
    return np.asarray(shared * (seeds[:, None] == seeds) + (1 - shared) * np.eye(len(seeds)))


def likeliest(gram: Array, values: Array, seeds: Indices | None) -> Kernel:
    """For `values` as [run, column]. `seeds` is None if runs have no noise to share."""
    from scipy.linalg import eigh

    if len(gram) < 3:
        return Kernel(CURVATURES[0], NOISES[0], 0.0)
    contrasts = np.linalg.qr(np.ones((len(gram), 1)), mode="complete")[0][:, 1:]
    rises = contrasts.T @ values
    rises = np.asarray(np.linalg.qr(rises.T, mode="r")).T  # the same products, in fewer columns
    found = []
    for shared in (0.0,) if seeds is None else SHARED:
        noise = (
            contrasts.T
            @ _noise(np.arange(len(gram)) if seeds is None else seeds, shared)
            @ contrasts
        )
        for curvature in CURVATURES:
            sizes, axes = eigh(contrasts.T @ _covariances(gram, curvature) @ contrasts, noise)
            totals = np.maximum(sizes, 0) + NOISES[:, None]
            squares = (np.square(axes.T @ rises).sum(axis=1) / totals).sum(axis=1)
            costs = len(sizes) * np.log(squares + TINY) + np.log(totals).sum(axis=1)
            cost = costs.min() + np.linalg.slogdet(noise)[1]
            found.append((cost, Kernel(curvature, NOISES[costs.argmin()], shared)))
    return min(found)[1]


class Secants:
    """A *direction* is a combination of the runs' moves, given by weights as [run, direction]."""

    def __init__(
        self,
        gram: Array,
        seeds: Indices,
        kernel: Kernel,
        directions: Array,
        kept: Mask | None = None,
    ) -> None:
        """With `kept`, it is fitted to only those runs, and its tables have only them."""
        rows = np.arange(len(gram)) if kept is None else np.flatnonzero(kept)
        own, along = gram[np.ix_(rows, rows)], directions.T @ gram
        self._noise = kernel.noise * _noise(seeds[rows], kernel.shared)
        sizes, axes = np.linalg.eigh(_covariances(own, kernel.curvature) + self._noise)
        inverse = axes / np.maximum(sizes, 1e-13 * sizes[-1]) @ axes.T
        self.level_variance = 1 / inverse.sum()  # over a column's amplitude
        self._to_level = inverse.sum(axis=0) * self.level_variance
        self._to_weights = inverse - np.outer(inverse.sum(axis=0), self._to_level)
        with_runs = along[:, rows] / np.sqrt(1 + kernel.curvature * np.diag(own))
        self._to_slopes = with_runs @ self._to_weights
        self.slope_covariance = along @ directions - self._to_slopes @ with_runs.T

    def level(self, values: Array) -> Array:
        """Each column's mean at the centre. Tables are [run, column]."""
        return np.asarray(values[0] + self._to_level @ (values - values[0]))

    def slopes(self, values: Array) -> Array:
        """As [column, direction]."""
        return np.asarray((self._to_slopes @ (values - values[0])).T)

    def smoothed(self, values: Array) -> Array:
        """Each run without its noise."""
        return np.asarray(values - self._noise @ self._to_weights @ (values - values[0]))

    def amplitudes(self, values: Array) -> Array:
        """Each column's factor on the variances here."""
        rises = values - values[0]
        return np.asarray(
            (rises * (self._to_weights @ rises)).sum(axis=0) / max(len(values) - 1, 1)
        )
