"""SimOpt's models as benchmark problems, with their default starts and bounds."""

import functools
import os

import numpy as np

from .problem import Problem, Total

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

SCORING_REPLICATIONS = {
    "SAN-1": 2000,
    "SSCONT-1": 1000,
    "MM1-1": 80,
    "IRONORECONT-1": 400,
    "CNTNEWS-1": 8000,
    "DUALSOURCING-1": 100,
}
WITH_LIMITS = {  # the budget, the replications that score an answer, and the limit on the total
    "CONTAM-2": (2000, 6000, None),
    "FACSIZE-1": (2000, 6000, None),
    "FACSIZE-2": (1000, 6000, Total(500)),
    "NETWORK-1": (500, 150, Total(1, exactly=True)),
}
SCORING_STREAM = 2**31 + 5  # beyond every seed that a solver can use


def simopt_problem(name):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    model = problem_directory[name]()
    whole = name == "DUALSOURCING-1"
    budget, replications, total = WITH_LIMITS.get(name) or (1000, SCORING_REPLICATIONS[name], None)
    limited = model.n_stochastic_constraints > 0

    def replicate(x, stream, count):
        solution = Solution(tuple(int(v) if whole else float(v) for v in x), model)
        streams = [MRG32k3a(s_ss_sss_index=[stream, i, 0]) for i in range(model.model.n_rngs)]
        solution.attach_rngs(streams, copy=False)
        model.simulate(solution, count)
        objective = -model.minmax[0] * float(solution.objectives.mean())
        return objective, solution.stoch_constraints if limited else None

    def simulate(x, seed):
        try:
            objective, excesses = replicate(x, seed, 1)
        except ZeroDivisionError:
            return np.nan
        return np.append(objective, excesses) if limited else objective

    @functools.cache
    def scored(x):
        return replicate(x, SCORING_STREAM, replications)

    def excesses(x):
        runs = scored(tuple(x))[1]
        return runs.mean(axis=0), runs.std(axis=0)

    return Problem(
        start=np.array(model.factors["initial_solution"], float),
        low=np.array(model.lower_bounds, float),
        high=np.array(model.upper_bounds, float),
        simulate=simulate,
        mean=lambda x: scored(tuple(x))[0],
        optimum=None,
        budget=budget,
        whole=whole,
        excesses=excesses if limited else None,
        total=total,
    )
