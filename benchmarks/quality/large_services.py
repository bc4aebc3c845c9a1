"""Noisy services with 10 to 30 parameters."""

import numpy as np

from .services import mean_waits, simulated


def warehouse():
    """Stock of ten items, for the share of demand that is met in each of two groups."""
    demand, holding = np.geomspace(5, 80, 10), 1 + np.cos(np.arange(10)) ** 2 * 3

    def draw(x, rng, count):
        wanted = demand * rng.gamma(4, 1 / 4, size=(count, 12, 10))
        short = np.maximum(wanted - x, 0).mean(axis=1)
        cost = np.maximum(x - wanted, 0).mean(axis=1) @ holding
        unmet = [short[:, k::2].sum(axis=1) / demand[k::2].sum() for k in (0, 1)]
        return np.column_stack([cost, unmet[0] - 0.05, unmet[1] - 0.1])

    return simulated(draw, 2.5 * demand, (0, 4 * demand), None, 1500, budget=400)


def assembly():
    """Twenty tasks on five lines that meet at the end, with a deadline for the last line."""
    effort = 1 + np.arange(20) % 7 / 2

    def draw(x, rng, count):
        lines = (x * rng.lognormal(-0.125, 0.5, (count, 20))).reshape(count, 5, 4).sum(axis=2)
        return np.column_stack([np.full(count, effort @ (1 / x)), lines.max(axis=1) - 12])

    return simulated(draw, np.full(20, 1), (0.2, 8), None, 4000, budget=600)


def switchboard():
    """The speed of thirty servers, for a mean wait over all and one in the first ten."""
    loads, prices = 1 + np.arange(30) % 4 / 2, 2 + np.sin(np.arange(30))

    def draw(x, rng, count):
        gaps, durations = rng.exponential(size=(2, count, 30, 40))
        waits = mean_waits(gaps / loads[:, None], durations / x[:, None])
        limits = waits.mean(axis=1) - 0.6, waits[:, :10].mean(axis=1) - 0.4
        return np.column_stack([np.full(count, prices @ x), *limits])

    return simulated(draw, 3 * loads, (0.5, 10), None, 150, budget=1000)


def wards():
    """Beds in twelve wards, for a share of patients who are turned away."""
    loads, prices = np.linspace(6, 28, 12), 3 + np.arange(12) % 3

    def draw(x, rng, count):
        away = np.maximum(rng.poisson(loads, (count, 30, 12)) - x, 0).mean(axis=1).sum(axis=1)
        return np.column_stack([np.full(count, prices @ x), away / loads.sum() - 0.03])

    # The loss in each ward is convex, so the bed that saves most for its price is added each time.
    need = np.random.default_rng(0).poisson(loads, (50_000, 12))
    best = np.floor(loads)
    while np.maximum(need - best, 0).mean(axis=0).sum() > 0.03 * loads.sum():
        best[np.argmax((need > best).mean(axis=0) / prices)] += 1
    return simulated(draw, np.ceil(1.8 * loads), (1, 60), best, 1500, budget=400, whole=True)
