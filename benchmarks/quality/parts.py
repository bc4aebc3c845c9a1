"""Pieces that synthetic problems are made of."""

import zlib

import numpy as np

from .problem import Problem

OPEN = (-np.inf, np.inf)


def synthetic(mean, start, box, noise, optimum=0.0, **more):
    """A problem from its true mean and `noise(x, rng)`."""
    start = np.array(start, float)
    low, high = (np.broadcast_to(end, start.shape).astype(float) for end in box)

    def simulate(x, seed):
        return float(mean(x) + noise(x, np.random.default_rng(seed)))

    return Problem(start, low, high, simulate, mean, optimum, **more)


def noise_free(function, start, box, optimum=0.0, **more):
    return synthetic(function, start, box, lambda x, rng: 0.0, optimum, noisy=False, **more)


def calibration(model, observed, start, box, optimum, budget, noise=None):
    """A problem from its outputs' true means, and `noise(means, rng)` if a run has any."""
    start = np.array(start, float)
    low, high = (np.broadcast_to(end, start.shape).astype(float) for end in box)

    def simulate(x, seed):
        means = model(x)
        return means + noise(means, np.random.default_rng(seed)) if noise else means

    def mean(x):
        return float(np.sum((model(x) - observed) ** 2))

    return Problem(
        start, low, high, simulate, mean, optimum, budget, noisy=bool(noise), observed=observed
    )


def normal(sd):
    return lambda x, rng: sd * rng.standard_normal()


def tilted(sd, reach):
    """Noise with a random slope, which a shared seed does not cancel."""
    return lambda x, rng: (
        sd
        * (rng.standard_normal() + rng.standard_normal(len(x)) @ np.sin(x / reach) / len(x) ** 0.5)
    )


def rough(sd):
    """Streams that fall out of step: a shared seed cancels only part of the noise."""

    def noise(x, rng):
        own = np.random.default_rng([rng.integers(2**31), zlib.crc32(x.tobytes())])
        return sd * (0.9 * rng.standard_normal() + 0.44 * own.standard_normal())

    return noise


def rotated(p, condition):
    axes = np.linalg.qr(np.random.default_rng(p).standard_normal((p, p)))[0]
    return axes @ np.diag(np.geomspace(1, condition, p)) @ axes.T


def bowl(matrix, centre):
    return lambda x: float((x - centre) @ matrix @ (x - centre))
