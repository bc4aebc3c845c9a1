"""Problems without noise that no smooth model fits: kinks, terraces and ripples."""

import numpy as np

from .parts import noise_free, rotated


def _around_a_centre(function, n):
    centre = np.linspace(-1.3, 1.9, n)
    start = centre + 1.2 * np.cos(2.1 * np.arange(n) + 0.3)
    return noise_free(lambda x: float(function(x - centre)), start, (-6, 6), budget=25 * (n + 1))


def absolute(n):
    """Least absolute deviations."""
    rows = np.random.default_rng(n).normal(size=(2 * n, n))
    return _around_a_centre(lambda d: np.abs(rows @ d).sum(), n)


def terraced(n):
    """A bowl whose terms are counted in whole units."""
    matrix = rotated(n, 3)
    return _around_a_centre(lambda d: np.sum(np.floor(7 * np.abs(matrix @ d)) ** 2), n)


def egg_crate(n):
    """A bowl with a wave along each axis."""
    weights = np.geomspace(1, 6, n)
    return _around_a_centre(lambda d: weights @ d**2 + 0.4 * np.sum(np.sin(8 * d) ** 2), n)
