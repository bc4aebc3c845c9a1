"""What a benchmark problem is, and the meter through which every solver measures one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

CHECKPOINTS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
ROUNDING = 1e-6  # by which a limit without noise may be passed


@dataclass(frozen=True)
class Total:
    """A limit on the sum of the parameters."""

    most: float
    exactly: bool = False

    def excess(self, x):
        over = np.sum(x) / self.most - 1
        return abs(over) if self.exactly else over


@dataclass(frozen=True)
class Problem:
    """`simulate(x, seed)` gives one number, NaN for a crash.

    With `observed` it gives the outputs to be matched. With `excesses` it gives the objective and
    then, for each limit, a number whose mean must not be above 0.
    """

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    simulate: Callable
    mean: Callable  # x -> the true objective, or its mean over seeds that no solver sees
    optimum: float | None  # None: the best that any run found
    budget: int = 1000
    whole: bool | np.ndarray = False  # for all parameters, or for each
    has_category: bool = False  # as its last parameter
    workers: int = 1
    noisy: bool = True
    observed: np.ndarray | None = None
    excesses: Callable | None = None  # x -> their true means, and one run's standard deviations
    total: Total | None = None
    blemish: Callable | None = None  # see blemishes.py
    flag_level: float | None = None  # a flag that must stay 1 drops to 0 at this loss

    @property
    def scale(self):
        """Coordinates for the peers: a quarter of the range, else half the start, else 0.5."""
        span = self.high - self.low
        unbounded = np.where(self.start == 0, 0.5, np.abs(self.start) / 2)
        return np.where(np.isfinite(span), span / 4, unbounded)

    @property
    def has_limits(self):
        return bool(self.excesses or self.total)

    def boxed(self, x):
        x = np.fmin(np.fmax(np.asarray(x, float), self.low), self.high)
        return np.where(self.whole, np.rint(x), x)

    def within_total(self, x):
        """The nearest point that keeps the total."""
        if not self.total or self.total.excess(self.boxed(x)) <= 0:
            return x
        reach = np.abs(x).max() + self.total.most
        shift = optimize.brentq(lambda s: self.boxed(x - s).sum() - self.total.most, -reach, reach)
        return self.boxed(x - shift)

    def is_feasible(self, x):
        if self.total and self.total.excess(x) > ROUNDING:
            return False
        means, deviations = self.excesses(x) if self.excesses else (0, 0)
        return bool(np.all(means <= np.maximum(deviations / 20, ROUNDING)))

    def one_number(self, outputs):
        if self.observed is None:
            return outputs
        with np.errstate(over="ignore"):
            return float(np.sum((outputs - self.observed) ** 2))

    def summed(self):
        """As a solver sees it that takes one number a run."""
        return replace(
            self, simulate=lambda x, seed: self.one_number(self.simulate(x, seed)), observed=None
        )


class BudgetSpentError(Exception):
    pass


class Meter:
    """Counts evaluations, applies the seed regime, and records what a solver recommends when."""

    def __init__(self, problem, obeys_seed, run, checkpoints=CHECKPOINTS[-1:]):
        self.problem = problem
        self.obeys_seed = obeys_seed
        self.run = run
        self.used = 0
        self.worst = None
        self.recommended = dict.fromkeys(checkpoints, problem.start)
        self.verdict = None  # whether the solver calls its answer feasible
        self._own_seeds = np.random.default_rng([run, 1])

    def outputs_at_once(self, runs):
        """The outputs of runs, each a point and a seed, that are charged as one."""
        if self.used >= self.problem.budget:
            raise BudgetSpentError
        self.used += 1
        return [self._simulate(x, seed) for x, seed in runs]

    def _simulate(self, x, seed):
        if not self.obeys_seed:
            seed = int(self._own_seeds.integers(1, 2**31 - 1))
        problem = self.problem
        result = problem.simulate(problem.boxed(x), seed)
        if problem.blemish is None:
            return result
        return problem.blemish(result, self.used == 2 * len(x) + 5, self._own_seeds)

    def measure(self, x, seed):
        return self.outputs_at_once([(x, seed)])[0]

    def outputs_for_peer(self, x, group):
        """One seed a group."""
        return self.outputs_at_once([(x, 1 + self.run * 1_000_003 + group)])[0]

    def measure_for_peer(self, x, group):
        """Peers take no failures, so a crash reads as the worst value yet."""
        value = self.outputs_for_peer(x, group)
        if not np.isfinite(value):
            return self.problem.mean(self.problem.start) if self.worst is None else self.worst
        self.worst = value if self.worst is None else max(self.worst, value)
        return value

    def passes_checkpoint(self, runs):
        budget = self.problem.budget
        return any(self.used <= share * budget < self.used + runs for share in self.recommended)

    def recommend(self, x, used=None):
        used = self.used if used is None else used
        x = self.problem.boxed(x)
        for share in self.recommended:
            if used <= share * self.problem.budget:
                self.recommended[share] = x
