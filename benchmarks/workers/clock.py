"""Workers on a virtual clock, whose runs take log-normal times with a mean of 1."""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

SIGMA = 0.6


class Shift(NamedTuple):
    elapsed: float
    used: float  # the share of the workers' time


def work(solver, workers, seed, horizon=math.inf):
    """Until `solver` has no more to do, or until the horizon.

    `solver.claim(n)` gives up to n jobs, and `solver.finish(job)` runs one and takes its result.
    """
    rng, numbers = np.random.default_rng([seed, 2]), itertools.count()
    running, now, busy = [], 0.0, 0.0
    while True:
        for job in solver.claim(workers - len(running)):
            end = now + rng.lognormal(-(SIGMA**2) / 2, SIGMA)
            busy += min(end, horizon) - now
            heapq.heappush(running, (end, next(numbers), job))
        if not running or running[0][0] > horizon:
            now = horizon if running else now
            return Shift(now, busy / workers / now)
        now, _, job = heapq.heappop(running)
        solver.finish(job)
