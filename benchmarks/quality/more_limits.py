"""Problems with limits, for validation only."""

import numpy as np
from scipy import optimize, stats

from .problem import Problem


def _answered_in_time(agents, load):
    """Erlang's share of calls that wait under a tenth of a call's length."""
    blocked = stats.poisson.pmf(agents, load) / stats.poisson.cdf(agents, load)
    spare = np.maximum(agents - load, 0)
    waits = agents * blocked / np.maximum(spare + load * blocked, 1e-300)
    return np.where(spare > 0, 1 - waits * np.exp(-spare / 10), 0)


def staffing(start):
    """Agents on four shifts, for a service level in each of three periods of a day."""
    wage = np.array([8, 8.5, 11, 5])
    on_duty = np.array([[1, 0, 1, 0], [1, 1, 1, 1], [0, 1, 1, 0]])
    level, calls, most = np.array([0.8, 0.9, 0.7]), 200, 25
    loads = np.outer(1 + 0.1 * stats.norm.ppf((np.arange(20) + 0.5) / 20), [14, 24, 11])
    by_day = _answered_in_time(np.arange(4 * most + 1)[:, None, None], loads).clip(0, 1)
    periods = np.arange(3)

    def simulate(x, seed):
        rng = np.random.default_rng(seed)
        chances = by_day[on_duty @ x.astype(int), rng.integers(len(loads)), periods]
        return np.append(wage @ x, level - (rng.random((calls, 3)) < chances).mean(axis=0))

    def excesses(x):
        chances = by_day[on_duty @ x.astype(int), :, periods]
        variance = chances.var(axis=1) + (chances * (1 - chances)).mean(axis=1) / calls
        return level - chances.mean(axis=1), np.sqrt(variance)

    needed = (by_day.mean(axis=1) >= level).argmax(axis=0)
    cover = optimize.LinearConstraint(on_duty, needed)
    best = optimize.milp(wage, constraints=cover, integrality=1, bounds=(0, most)).fun
    box = np.zeros(4), np.full(4, float(most))
    return Problem(
        np.array(start, float),
        *box,
        simulate,
        lambda x: float(wage @ x),
        best,
        budget=400,
        whole=True,
        excesses=excesses,
    )


def _design(cost, excesses, start, low, high):
    start, low, high = np.array([start, low, high], float)
    best = optimize.minimize(
        cost,
        start,
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        constraints={"type": "ineq", "fun": lambda x: -excesses(x)},
        options={"ftol": 1e-10, "maxiter": 500},
    )
    return Problem(
        start,
        low,
        high,
        lambda x, seed: np.append(cost(x), excesses(x)),
        cost,
        best.fun,
        budget=100,
        noisy=False,
        excesses=lambda x: (excesses(x), 0),
    )


def cantilever():
    """The lightest beam of five square sections whose tip sags no more than allowed."""
    weights = np.array([61, 37, 19, 7, 1])
    return _design(
        lambda x: float(x.sum()),
        lambda x: np.array([weights @ x**-3.0 - 1]),
        *np.outer([8, 1, 12], np.ones(5)),
    )


def tube_column():
    """A tube and its bracket: yield, two kinds of buckling, and the bracket's sag."""

    def mass(x):
        radius, wall, depth, width = x
        return float(2 * np.pi * radius * wall * 3000 + 800 * depth * width) * 7.85e-6

    def excesses(x):
        radius, wall, depth, width = x
        load, stiffness = 1e5, 2.1e5
        stress = load / (2 * np.pi * radius * wall) + 4e6 / (np.pi * radius**2 * wall)
        euler = np.pi**3 * stiffness * radius**3 * wall / 6000**2
        sag = 4 * 5e3 * 800**3 / (stiffness * width * depth**3)
        ratios = [stress / 235, 2 * load / euler, radius / wall / 25, sag / 2, depth / width / 8]
        return np.array(ratios) - 1

    return _design(mass, excesses, [90, 7, 150, 30], [20, 1, 40, 5], [150, 10, 250, 50])
