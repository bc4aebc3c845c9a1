"""Several minima in the unit box, at random places. Each maker gives a function and its best place.

The start is a random point too, so it is seldom in the best valley.
"""

import numpy as np
from scipy import optimize

from .parts import noise_free


def hollows(n, rng):
    """Gaussian hollows of unequal depth and shape, as in Hartmann's functions."""
    centres, depths = rng.uniform(0.1, 0.9, (5, n)), rng.uniform(1, 3.2, 5)
    steepness = 10 ** rng.uniform(0.7, 2, (5, n)) / n
    return lambda x: -depths @ np.exp(-np.sum(steepness * (x - centres) ** 2, axis=1)), centres


def bowls(n, rng):
    """The least of six bowls, as where a simulator takes the cheapest of several modes."""
    centres, floors = rng.uniform(0.1, 0.9, (6, n)), rng.uniform(0, 1, 6)
    shapes = (np.eye(n) + rng.normal(0, 0.5, (6, n, n)) / n**0.5) * 4 / n**0.5
    return (
        lambda x: np.min(floors + np.square(shapes @ (x - centres)[..., None]).sum(axis=(1, 2))),
        centres,
    )


def waves(n, rng):
    """A bowl under waves of a few periods, as in Rastrigin's function."""
    centre, periods = rng.uniform(0.2, 0.8, n), rng.uniform(3, 7, n)
    return (
        lambda x: np.sum(8 * (x - centre) ** 2 + np.sin(np.pi * periods * (x - centre)) ** 2),
        [centre],
    )


def double_wells(n, rng):
    """Each parameter has two good values, as in Styblinski and Tang's function."""
    best = np.where(rng.uniform(size=n) < 0.5, 0.22, 0.78) + rng.uniform(-0.08, 0.08, n)
    other, tilts = 1 - best + rng.uniform(-0.08, 0.08, n), rng.uniform(0.005, 0.02, n)
    return lambda x: 100 * np.sum((x - best) ** 2 * ((x - other) ** 2 + tilts)), [best]


def pits(n, rng):
    """Narrow pits with long tails, as in Shekel's function."""
    centres, widths = rng.uniform(0.1, 0.9, (7, n)), rng.uniform(0.002, 0.008, 7) * n
    return lambda x: -np.sum(1 / (widths + np.square(x - centres).sum(axis=1))), centres


def funnel(n, rng):
    """A funnel with a pitted wall, as in Ackley's function."""
    centre, periods = rng.uniform(0.2, 0.8, n), rng.uniform(8, 14)

    def function(x):
        offsets = periods * (x - centre)
        wall = 20 * np.exp(-0.2 * np.sqrt(np.mean(offsets**2)))
        return -wall - np.exp(np.mean(np.cos(2 * np.pi * offsets)))

    return function, [centre]


def hills(n, rng):
    """A draw from a smooth random field, over a shallow bowl."""
    vectors, phases = rng.normal(0, 9 / n**0.5, (40, n)), rng.uniform(0, 2 * np.pi, 40)
    return (
        lambda x: np.cos(vectors @ x + phases).sum() / 4 + 12 * np.mean((x - 0.5) ** 2),
        rng.uniform(size=(60, n)),
    )


def swells(n, rng):
    """Waves that grow with the distance from the best point, as in Levy's function."""
    centre, turn = rng.uniform(0.2, 0.8, n), np.linalg.qr(rng.normal(size=(n, n)))[0]

    def function(x):
        offsets = 5 * turn @ (x - centre)
        return np.sum(offsets**2 * (1 + 6 * np.sin(np.pi * offsets + 1) ** 2))

    return function, [centre]


TUNED_ON, HELD_OUT = (hollows, bowls, waves, double_wells), (pits, funnel, hills, swells)
SIZES = (3, 4, 5, 6, 8)


def problem(make, n):
    rng = np.random.default_rng([n, len(make.__name__)])
    function, places = make(n, rng)
    least = min(optimize.minimize(function, x, bounds=[(0, 1)] * n).fun for x in places)
    least, start = min(least, *map(function, places)), rng.uniform(0.1, 0.9, n)
    return noise_free(lambda x: float(function(x)), start, (0, 1), least, budget=30 * (n + 1))
