"""Noisy services with 10 to 30 parameters, for validation only."""

import numpy as np
from scipy import stats

from .services import simulated


def pipeline():
    """The speed of ten machines in a row, for the mean time that a job takes through them all."""
    work, prices = 0.5 + np.arange(10) % 3 / 4, 1 + np.arange(10) % 4

    def draw(x, rng, count):
        arrivals = leaves = np.cumsum(rng.exponential(size=(count, 60)), axis=1)
        for mean in work / x:
            done = np.cumsum(durations := mean * rng.gamma(2, 0.5, (count, 60)), axis=1)
            leaves = done + np.maximum.accumulate(leaves - done + durations, axis=1)
        return np.column_stack([np.full(count, prices @ x), (leaves - arrivals).mean(axis=1) - 9])

    return simulated(draw, np.full(10, 2.5), (0.4, 5), None, 1000, budget=250)


def reservoirs():
    """Sixteen tanks, for the share of storm water that spills in the north and in all."""
    areas, prices = np.geomspace(2, 12, 16), 1 + np.cos(3 * np.arange(16)) ** 2

    def draw(x, rng, count):
        rain = rng.weibull(1.3, (count, 20, 1)) * rng.lognormal(0, 0.2, (count, 20, 16))
        spilt = np.maximum(rain * areas - x, 0).mean(axis=1)
        shares = spilt[:, ::2].sum(axis=1) / areas[::2].sum(), spilt.sum(axis=1) / areas.sum()
        return np.column_stack(
            [prices @ x**0.8 + spilt.sum(axis=1), shares[0] - 0.06, shares[1] - 0.12]
        )

    return simulated(draw, 4 * areas, (0.2 * areas, 6 * areas), None, 600, budget=600)


def spare_parts():
    """Whole spares of fourteen kinds, for the mean number of machines that wait for one."""
    needs, prices = np.linspace(1, 7, 14), 2 + np.arange(14) * 5 % 9

    def draw(x, rng, count):
        waiting = np.maximum(rng.poisson(needs, (count, 25, 14)) - x, 0).sum(axis=2).mean(axis=1)
        return np.column_stack([np.full(count, prices @ x), waiting - 2])

    best, more = np.zeros(14), np.arange(60)[:, None]
    while stats.poisson.sf(best + more, needs).sum() > 2:  # each time the spare that saves most
        best[np.argmax(stats.poisson.sf(best, needs) / prices)] += 1
    return simulated(draw, np.ceil(2.5 * needs + 2), (0, 25), best, 1500, budget=500, whole=True)


def power_mix():
    """Thirty plants whose output varies with the weather, for the demand that goes unmet."""
    prices = 1 + np.arange(30) % 5 / 5
    weathers = np.cos(np.outer(np.arange(1, 4), np.arange(30))) * (2.2 - prices) / 4

    def draw(x, rng, count):
        yields = (
            1 + rng.normal(size=(count, 24, 3)) @ weathers + rng.normal(0, 0.2, (count, 24, 30))
        )
        unmet = np.maximum(rng.normal(60, 6, (count, 24)) - yields @ x, 0).mean(axis=1)
        return np.column_stack([np.full(count, prices @ (x + 0.08 * x**2)), unmet - 0.8])

    return simulated(draw, np.full(30, 4), (0, 8), None, 400, budget=1000)
