"""Problems for validation only. One that guides a change to auto moves to `tuned_on`."""

import numpy as np
from scipy import optimize, special

from .parts import OPEN, normal, rough, synthetic


def prices():
    """Profit from five products under logit demand, with 2,000 random buyers."""
    worth, cost = np.array([20, 28, 35, 42, 60]), np.array([8, 15, 18, 30, 41])

    def shares(x):
        return special.softmax([*(worth - x) / 6, 0])

    def mean(x):
        return -2000 * float(shares(x)[:-1] @ (x - cost))

    def noise(x, rng):
        buyers = np.diff(np.searchsorted(np.sort(rng.random(2000)), np.cumsum([0, *shares(x)])))
        return -buyers[:-1] @ (x - cost) - mean(x)

    best = optimize.minimize(mean, worth, tol=1e-10).fun
    return synthetic(mean, 1.2 * cost, (0, 100), noise, best, budget=500)


def spares():
    """How many spares to hold of eight parts."""
    price, failing = np.geomspace(1, 9, 8), np.linspace(0.7, 0.2, 8)

    def costs(x):
        return price * x + 150 * failing**x

    best = costs(np.arange(16)[:, None]).min(axis=0).sum()
    return synthetic(
        lambda x: float(costs(x).sum()),
        np.full(8, 8),
        (0, 15),
        rough(4),
        best,
        whole=True,
        budget=400,
    )


def depots():
    """Three depots, and the mean distance to the nearest for 30 of 300 customers."""
    rng = np.random.default_rng(3)
    customers = np.repeat([[4, 5], [15, 6], [9, 16]], 100, axis=0) + rng.normal(0, 1.5, (300, 2))

    def mean(x, day=slice(None)):
        gaps = customers[day, None] - x.reshape(3, 2)
        return float(np.linalg.norm(gaps, axis=2).min(axis=1).mean())

    def noise(x, rng):
        return mean(x, rng.integers(300, size=30)) - mean(x)

    best = optimize.minimize(mean, np.array([4.0, 5, 15, 6, 9, 16])).fun
    return synthetic(mean, [9, 9, 11, 9, 10, 11], (0, 20), noise, best, budget=600)


def batch_sizes():
    """Set-up against holding cost for ten products that share a store."""
    setup = np.geomspace(50, 20000, 10)

    def mean(x):
        return float(np.sum(setup / x + 0.3 * x) + (x.sum() / 60) ** 2)

    best = optimize.minimize(lambda z: mean(np.exp(z)), np.full(10, 3.0)).fun
    return synthetic(
        mean,
        np.full(10, 20),
        (1, np.inf),
        lambda x, rng: mean(x) * rng.normal(0, 0.02),
        best,
        budget=600,
    )


def singular():
    """Powell's function, whose Hessian is singular at the optimum, under a square root."""

    def mean(x):
        a, b, c, d = x
        return float(
            np.sqrt(1 + (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)
        )

    return synthetic(mean, [3, -1, 0, 1], OPEN, normal(0.1), 1.0, budget=300)


def chain():
    """Twenty-four start times, each of which should follow the one before by its own gap."""
    gaps = 1 + np.arange(24) % 3

    def mean(x):
        slack = np.diff(x, prepend=0) - gaps
        return float(np.sum(np.logaddexp(-3 * slack, slack)))

    start = 2.2 * np.arange(1, 25)
    return synthetic(
        mean, start, (start - 8, start + 8), rough(0.5), optimize.minimize(mean, start).fun
    )
