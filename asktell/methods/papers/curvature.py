"""Hessian estimators and the projections that make a Newton step safe.

Estimators work in coordinates where the width is 1, and return a sum over the rows of a block:
a matrix, or a vector if only the diagonal is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.papers.directions import Directions


class Measurements(NamedTuple):
    """The rows of a block that gave values."""

    values: Array  # one column for each point of the stencil
    along: Array  # d
    aside: Array  # d~ over c~/c
    stored: float | None  # B
    directions: Directions
    full: bool


Estimator = Callable[[Measurements], Array]
PRINTED_LIMITS = (0.1, 10.0)  # of the diagonal, in the measurement-reuse paper


def _outer(weights: Array, left: Array, right: Array, full: bool) -> Array:
    """The sum over rows of weight * sym(left right')."""
    if not full:
        diagonal: Array = weights @ (left * right)
        return diagonal
    product = (left.T * weights) @ right
    return (product + product.T) / 2


def four_point(sample: Measurements) -> Array:
    """2SPSA."""
    plus, minus, plus_aside, minus_aside = sample.values.T
    change = ((plus_aside - plus) - (minus_aside - minus)) / 2
    return _outer(change, sample.aside, sample.along, sample.full)


def two_point(sample: Measurements) -> Array:
    """2SA."""
    plus, plus_aside = sample.values[:, 0], sample.values[:, -1]
    return _outer(plus_aside - plus, sample.aside, sample.along, sample.full)


def three_point(sample: Measurements) -> Array:
    """2SPSA-3UR: 2SA, less the two-sided gradient."""
    slope = (sample.values[:, 0] - sample.values[:, 1]) / 2
    return two_point(sample) - _outer(slope, sample.along, sample.along, sample.full)


def two_point_reused(sample: Measurements) -> Array:
    """2SPSA-2UR. The printed estimator has mean diag(H), so off the diagonal this is a repair."""
    plain = two_point(sample)
    if not sample.full or sample.stored is None:
        return plain
    rise = sample.values[:, 0] - sample.stored
    repaired = (plain + _outer(rise, sample.along, sample.along, True)) / 2
    np.fill_diagonal(repaired, np.diag(plain))
    return repaired


def _bend(sample: Measurements) -> Array:
    plus, minus, centre = sample.values.T
    bend: Array = (plus - centre) + (minus - centre)
    return bend


def by_moments(sample: Measurements) -> Array:
    """2RDSA, for directions with independent entries."""
    bend, along = _bend(sample), sample.along
    second, fourth = sample.directions.second_moment, sample.directions.fourth_moment
    diagonal: Array = bend @ (along * along - second) / (fourth - second**2)
    if not sample.full:
        return diagonal
    matrix = _outer(bend, along, along, True) / (2 * second**2)
    np.fill_diagonal(matrix, diagonal)
    return matrix


def by_axes(sample: Measurements) -> Array:
    """2RDSA-Perm-DP: H_ii = s_i, and H_ij = (s_ij - s_i - s_j) / 2."""
    bend, along = _bend(sample) / sample.directions.second_moment, sample.along
    single = along.sum(axis=1) == 1
    diagonal: Array = bend[single] @ along[single]
    if not sample.full:
        return diagonal
    matrix = _outer(bend[~single], along[~single], along[~single], True)
    matrix = (matrix - diagonal[:, None] - diagonal) / 2
    np.fill_diagonal(matrix, diagonal)
    return matrix


def newton_direction(
    hessian: Array, gradient: Array, diagonal_only: bool, lift: Callable[[Array], Array]
) -> Array:
    """The gradient through the inverse of the Hessian, its eigenvalues lifted above 0."""
    if diagonal_only or hessian.ndim == 1:
        return gradient / lift(hessian if hessian.ndim == 1 else np.diag(hessian))
    eigenvalues, axes = np.linalg.eigh(hessian)
    direction: Array = axes @ (gradient @ axes / lift(eigenvalues))
    return direction


def clipped(
    limits: tuple[float, float], first: Callable[[Array], Array] = np.asarray
) -> Callable[[Array], Array]:
    """The measurement-reuse paper's projection, after any other."""
    return lambda eigenvalues: np.clip(first(eigenvalues), *limits)


def softened(floor: float) -> Callable[[Array], Array]:
    return lambda eigenvalues: np.hypot(eigenvalues, floor)


def absolute(iteration: int) -> Callable[[Array], Array]:
    """The RDSA paper's projection."""
    return softened(math.sqrt(1e-6 / iteration))
