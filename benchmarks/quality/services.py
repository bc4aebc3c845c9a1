"""The least cost that keeps a noisy service: a project, a clinic, and small queues."""

import functools
import heapq

import numpy as np
from scipy import optimize

from .problem import Problem

SCORING_SEED = 2**31 + 5  # beyond every seed that a solver can use


def simulated(draw, start, box, best_plan, replications, **more):
    """A problem from `draw(x, rng, count)`, which gives [run, the cost and then each excess]."""
    start = np.array(start, float)
    low, high = (np.broadcast_to(end, start.shape).astype(float) for end in box)

    @functools.cache
    def scored(x):
        runs = draw(np.array(x), np.random.default_rng(SCORING_SEED), replications)
        return runs.mean(axis=0), runs.std(axis=0)

    def mean(x):
        return float(scored(tuple(x))[0][0])

    def excesses(x):
        return tuple(figures[1:] for figures in scored(tuple(x)))

    if best_plan is None:
        best_plan = _least(mean, excesses, start, low, high)
    return Problem(
        start,
        low,
        high,
        lambda x, seed: draw(x, np.random.default_rng(seed), 1)[0],
        mean,
        mean(best_plan),
        excesses=excesses,
        **more,
    )


def _least(mean, excesses, start, low, high):
    """On the scoring seeds, which make the problem a smooth one."""
    return optimize.minimize(
        lambda x: mean(x) / abs(mean(start)),
        start,
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        constraints={"type": "ineq", "fun": lambda x: -excesses(x)[0]},
        options={"ftol": 1e-8, "maxiter": 300, "eps": 1e-5},
    ).x


def network():
    """Three stages of four tasks. The cost is the length plus the price of speed."""

    def draw(x, rng, count):
        stages = (x * rng.exponential(size=(count, 12))).reshape(count, 3, 4).max(axis=2)
        return np.column_stack([stages.sum(axis=1) + np.sum(1 / x), stages[:, 0] - 2])

    longest_of_four = 1 + 1 / 2 + 1 / 3 + 1 / 4
    best = np.repeat([2 / longest_of_four, *[(4 / longest_of_four) ** 0.5] * 2], 4)
    return simulated(draw, np.full(12, 8), (0.01, np.inf), best, 40_000)


def _served(arrivals, durations, servers, head_start=0.0):
    """When each patient leaves. A free server takes the least of arrival less head start."""
    order, ranks = np.argsort(arrivals).tolist()[::-1], (arrivals - head_start).tolist()
    arrivals, durations = arrivals.tolist(), durations.tolist()
    free, waiting, leaves = [0.0] * int(servers), [], np.zeros(len(order))
    while order or waiting:
        now = free[0] if waiting else max(free[0], arrivals[order[-1]])
        while order and arrivals[order[-1]] <= now:
            heapq.heappush(waiting, (ranks[order[-1]], order.pop()))
        patient = heapq.heappop(waiting)[1]
        leaves[patient] = end = max(now, arrivals[patient]) + durations[patient]
        heapq.heapreplace(free, end)
    return leaves


def _clinic_day(x, rng):
    clerks, nurses, doctors, slot, block, head_start = x
    booked = np.maximum(np.arange(80) // block * block * slot + rng.normal(0, 5, 80), 0)
    booked = booked[rng.random(80) > 0.1]
    arrivals = np.append(booked, rng.uniform(0, 450, rng.poisson(450 / 8)))
    count, is_booked = len(arrivals), np.arange(len(arrivals)) < len(booked)
    work = rng.exponential(3, count), rng.gamma(3, 3, count), rng.lognormal(2.6, 0.5, count)
    leaves = _served(_served(arrivals, work[0], clerks), work[1], nurses)
    leaves = _served(leaves, work[2], doctors, head_start * is_booked)
    waits, overtime = leaves - arrivals - sum(work), max(leaves.max() - 480, 0)
    cost = (160 * clerks + 320 * nurses + 900 * doctors) * (1 + overtime / 320)
    return cost, waits[is_booked].mean() - 10, 0.9 - np.mean(waits[~is_booked] <= 30)


def clinic():
    """Staff and appointments, for a mean wait of the booked and a service level of walk-ins.

    A run is three days. The best plan is the cheapest that a grid search found.
    """

    def draw(x, rng, count):
        days = np.array([_clinic_day(x, rng) for _ in range(3 * count)])
        return days.reshape(count, 3, 3).mean(axis=1)

    box = [1, 1, 2, 3, 1, 0], [5, 8, 10, 7, 6, 60]
    whole = np.array([True, True, True, False, True, False])
    start, best = [3, 6, 8, 5, 2, 10], [2, 3, 5, 5.45, 2, 8]
    return simulated(draw, start, box, best, 300, budget=150, whole=whole, workers=6)


def mean_waits(gaps, durations):
    """Of customers at one server, by Lindley's recursion along the last axis."""
    walk = np.cumsum(durations - gaps, axis=-1)
    return (walk - np.minimum.accumulate(np.minimum(walk, 0), axis=-1)).mean(axis=-1)


def one_desk():
    """The speed and the steadiness of a server, for a mean wait."""

    def draw(x, rng, count):
        speed, steadiness = x
        gaps, durations = rng.exponential(size=(2, count, 150))
        durations = (steadiness + (1 - steadiness) * durations) / speed
        cost = np.full(count, 10 * speed + 3 * steadiness**2)
        return np.column_stack([cost, mean_waits(gaps, durations) - 1.5])

    return simulated(draw, [2.5, 0.5], ([0.5, 0], [4, 1]), None, 3000, budget=150)


def three_desks():
    """The speed of three servers, each with a limit on its mean wait."""
    loads, prices, most = np.array([[1, 2, 0.5], [4, 3, 9], [2, 0.5, 1.5]])

    def draw(x, rng, count):
        gaps, durations = rng.exponential(size=(2, count, 3, 100))
        waits = mean_waits(gaps / loads[:, None], durations / x[:, None])
        return np.column_stack([np.full(count, prices @ x), waits - most])

    return simulated(draw, [3, 5, 2], (0.3, 8), None, 2000, budget=150)


def shared_wait():
    """Five servers with one limit on the wait over all of them, from a start that breaks it."""
    loads, prices = np.array([[1, 2, 0.5, 1.5, 3], [4, 3, 9, 2, 1]])

    def draw(x, rng, count):
        gaps, durations = rng.exponential(size=(2, count, 5, 100))
        waits = mean_waits(gaps / loads[:, None], durations / x[:, None])
        return np.column_stack([prices @ x + waits[:, 0], waits @ loads / loads.sum() - 0.8])

    return simulated(draw, 1.25 * loads, (0.3, 8), None, 2000, budget=150)
