"""What a residual adds to the misfit. Residuals are in units of sigma, and arrays of any shape.

Each loss is the square for small residuals. The robust ones grow more slowly beyond a *corner*,
which is set so that they keep 95 % of the precision of least squares if the errors are normal after
all (Holland and Welsch, 1977).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array

HUBER_CORNER, CAUCHY_CORNER = 1.345, 2.385


class Misfit(NamedTuple):
    terms: Callable[[Array], Array]
    weights: Callable[[Array], Array]  # a term's slope, over that of the square
    curvatures: Callable[[Array], Array]  # its second derivative, over that of the square


def _huber(residuals: Array) -> Array:
    inner = np.minimum(np.abs(residuals), HUBER_CORNER)
    return np.asarray(inner * (2 * np.abs(residuals) - inner))


def _huber_weights(residuals: Array) -> Array:
    return np.asarray(HUBER_CORNER / np.maximum(np.abs(residuals), HUBER_CORNER))


def _huber_curvatures(residuals: Array) -> Array:
    return np.asarray(np.abs(residuals) <= HUBER_CORNER, float)


def _cauchy(residuals: Array) -> Array:
    return np.asarray(CAUCHY_CORNER**2 * np.log1p(np.square(residuals / CAUCHY_CORNER)))


def _cauchy_weights(residuals: Array) -> Array:
    return np.asarray(1 / (1 + np.square(residuals / CAUCHY_CORNER)))


def _cauchy_curvatures(residuals: Array) -> Array:
    return _cauchy_weights(residuals) * (2 * _cauchy_weights(residuals) - 1)


SQUARES = Misfit(np.square, np.ones_like, np.ones_like)
HUBER = Misfit(_huber, _huber_weights, _huber_curvatures)
CAUCHY = Misfit(_cauchy, _cauchy_weights, _cauchy_curvatures)
MISFITS = {"squares": SQUARES, "huber": HUBER, "cauchy": CAUCHY}
