"""Problems without noise that are not sums of squares."""

import numpy as np
from scipy import special

from .parts import noise_free, rotated


def _around_a_centre(function, n):
    centre = 1.5 * np.sin(1 + 2.3 * np.arange(n))
    start = centre + np.cos(0.7 + 1.9 * np.arange(n)) + 0.5
    return noise_free(lambda x: float(function(x - centre)), start, (-5, 5), budget=25 * (n + 1))


def ill_conditioned(n):
    """Curvatures over four decades, each with one steep side."""
    stiffness, axes = np.linalg.eigh(rotated(n, 1e4))

    def function(offset):
        along = axes.T @ offset / 2
        return stiffness @ (np.expm1(along) - along)

    return _around_a_centre(function, n)


def kinked(n):
    """The largest of several planes, over a shallow bowl."""
    planes = rotated(n, 4)
    return _around_a_centre(lambda d: np.abs(planes @ d).max() + 0.1 * d @ d, n)


def stepped(n):
    """A smooth hollow, seen through inputs that are rounded to tenths."""
    mixing = rotated(n, 5)

    def function(offset):
        along = mixing @ np.round(offset, 1)
        return special.logsumexp([along, -along]) - np.log(2 * n)

    return _around_a_centre(function, n)


def rippled(n):
    """A bowl with ripples such as an adaptive mesh leaves."""
    matrix, waves = rotated(n, 10), 9 * rotated(n, 3)
    return _around_a_centre(lambda d: d @ matrix @ d + 0.15 * np.sum(1 - np.cos(waves @ d)), n)
