"""What a benchmark problem is, and the meter through which every solver measures one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

CHECKPOINTS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


@dataclass(frozen=True)
class Problem:
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    simulate: Callable  # (x, seed) -> value, NaN for a crash
    mean: Callable  # x -> the true mean, or the mean over seeds that no solver sees
    optimum: float | None  # None: the best that any run found
    budget: int = 1000
    whole: bool = False

    @property
    def scale(self):
        """Coordinates for the peers: a quarter of the range, else half the start, else 0.5."""
        span = self.high - self.low
        unbounded = np.where(self.start == 0, 0.5, np.abs(self.start) / 2)
        return np.where(np.isfinite(span), span / 4, unbounded)

    def feasible(self, x):
        x = np.fmin(np.fmax(np.asarray(x, float), self.low), self.high)
        return np.rint(x) if self.whole else x


class BudgetSpentError(Exception):
    pass


class Meter:
    """Counts evaluations, applies the seed regime, and records what a solver recommends when."""

    def __init__(self, problem, obeys_seed, run):
        self.problem = problem
        self.obeys_seed = obeys_seed
        self.run = run
        self.used = 0
        self.worst = None
        self.recommended = dict.fromkeys(CHECKPOINTS, problem.start)
        self._own_seeds = np.random.default_rng([run, 1])

    def measure(self, x, seed):
        if self.used >= self.problem.budget:
            raise BudgetSpentError
        self.used += 1
        if not self.obeys_seed:
            seed = int(self._own_seeds.integers(1, 2**31 - 1))
        return self.problem.simulate(self.problem.feasible(x), seed)

    def measure_for_peer(self, x, group):
        """One seed a group. Peers take no failures, so a crash reads as the worst value yet."""
        value = self.measure(x, 1 + self.run * 1_000_003 + group)
        if np.isnan(value):
            return self.problem.mean(self.problem.start) if self.worst is None else self.worst
        self.worst = value if self.worst is None else max(self.worst, value)
        return value

    def recommend(self, x, used=None):
        used = self.used if used is None else used
        x = self.problem.feasible(x)
        for share in CHECKPOINTS:
            if used <= share * self.problem.budget:
                self.recommended[share] = x
