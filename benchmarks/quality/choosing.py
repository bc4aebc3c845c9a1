"""Choosing among a list of plans: the regret beside the peers', and how true `chance_best` is."""

import contextlib
import functools

import numpy as np

from ..tables import in_parallel, print_table
from . import whole_numbers
from .problem import BudgetSpentError

SEARCHES = 100
# Normal plans have a mean with a deviation of 1, and noise that is shared and noise of their own.
CASES = {
    "normal, 10 plans": (10, 60, 3.0, 1.5),
    "normal, 16 plans": (16, 160, 3.0, 2.0),
    "normal, 50 plans": (50, 250, 1.0, 1.5),
    "normal, nothing shared": (20, 400, 0.0, 3.0),
    "helpline": (10, 60),
    "surgery": (30, 300),
    "stockroom": (20, 200),
    "hospital": (15, 150),
    "line": (50, 250),
    "couriers": (10, 200),
}


class Contest:
    """A model's plans lie within two of its best in each parameter, and have its priced cost."""

    def __init__(self, case, run):
        self.count, self.budget, *self._noises = CASES[case]
        self.run, rng = run, np.random.default_rng([run, 1])
        if self._noises:
            self.means = 100 + rng.normal(size=self.count)
        else:
            self._problem, plans = _pool(case)
            self._plans = plans[rng.permutation(len(plans))[: self.count]]
            self.means = np.array([self._problem.mean(plan) for plan in self._plans])

    def simulate(self, plan, seed):
        if not self._noises:
            return self._problem.simulate(self._plans[plan], seed)
        draws = [np.random.default_rng(key).normal() for key in ([seed], [seed, plan + 1])]
        return self.means[plan] + np.dot(self._noises, draws)


@functools.cache
def _pool(name):
    problem, best = whole_numbers.priced(name), whole_numbers.MODELS[name].best
    moves = np.random.default_rng(0).choice([-2, -1, 0, 0, 0, 1, 1, 2], (100, len(best)))
    return problem, np.unique(problem.boxed(best + moves), axis=0)


class ForSimTools:
    """A plan's k-th run has the k-th seed, and the budget ends any procedure."""

    def __init__(self, contest):
        self._contest, self.results = contest, [[] for _ in range(contest.count)]

    def register_observer(self, observer):
        self._observer = observer

    def simulate(self, plan):
        if sum(map(len, self.results)) >= self._contest.budget:
            raise BudgetSpentError
        seed = 1 + 10_000 * self._contest.run + len(self.results[plan])
        self.results[plan].append(value := self._contest.simulate(int(plan), seed))
        self._observer.feedback(self, plan, value)


def equal(contest):
    """The loop that a user would write."""
    seeds = 1 + 10_000 * contest.run + np.arange(contest.budget // contest.count)
    return np.argmin([sum(contest.simulate(i, s) for s in seeds) for i in range(contest.count)])


def kn(contest):
    """It is told a fair indifference zone. If the budget ends it, its best contender stands."""
    from sim_tools.ovs.indifference_zone import KN

    model, zone = ForSimTools(contest), np.diff(np.sort(contest.means)[:5]).sum() / 2
    first = min(5, contest.budget // contest.count - 2)
    with contextlib.suppress(BudgetSpentError):
        KN(model, contest.count, zone, alpha=0.2, n_0=first, obj="min").solve()
    rounds = sorted(map(len, model.results))[-2]
    return np.argmin(
        [np.mean(own[:rounds]) if own[rounds - 1 :] else np.inf for own in model.results]
    )


def ocba(contest):
    from sim_tools.ovs.fixed_budget import OCBA

    model = ForSimTools(contest)
    with contextlib.suppress(BudgetSpentError), np.errstate(all="ignore"):
        OCBA(model, contest.count, contest.budget, delta=5).solve()
    return np.argmin([*map(np.mean, model.results)])


PEERS = {"Equal allocation": equal, "KN": kn, "OCBA": ocba}


def judged(case, run):
    """The regrets, ours first; and for each plan its `chance_best` and whether it is the best."""
    import asktell

    contest = Contest(case, run)
    result = asktell.minimize(
        lambda params, seed: contest.simulate(params["number"], seed),
        asktell.Plans([{"number": i} for i in range(contest.count)]),
        budget=contest.budget,
        seed=run,
    )
    regrets = contest.means - contest.means.min()
    chosen = [result.params["number"], *(peer(contest) for peer in PEERS.values())]
    chances = [
        (own["chance_best"], not regrets[own["params"]["number"]]) for own in result.alternatives
    ]
    return regrets[chosen], chances


def print_choosing(cases=CASES, searches=SEARCHES):
    rows, ratios, chances = [], [], []
    for case in cases:
        found = list(in_parallel(judged, [(case, run) for run in range(searches)]))
        regrets = np.mean([own for own, _ in found], axis=0)
        chances += [pair for _, own in found for pair in own]
        ratios.append(regrets[0] / np.append(regrets[1:], regrets[1:].min()))
        rows.append(
            [case, *CASES[case][:2], *(f"{own:.2g}" for own in regrets), f"{ratios[-1][-1]:.2f}"]
        )
    means = [f"{own:.2f}" for own in np.exp(np.log(ratios).mean(axis=0))]
    rows.append(["auto over it, as a geometric mean", "", "", "", *means])
    header = ["Case", "Plans", "Runs", "auto", *PEERS, "auto over the best peer"]
    print_table(f"Mean regret of {searches} searches", header, rows)
    said, is_best = np.transpose(chances)
    bins = np.digitize(said, [0.02, 0.2, 0.4, 0.6, 0.8, 0.95])
    rows = [
        [(bins == k).sum(), f"{said[bins == k].mean():.1%}", f"{is_best[bins == k].mean():.1%}"]
        for k in np.unique(bins)
    ]
    print_table("The chance of being the best", ["Plans", "Said", "Were the best"], rows)
