"""SimOpt's models as benchmark problems, with their default starts and bounds."""

import functools
import os

import numpy as np

from .problem import Problem

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

SCORING_REPLICATIONS = {
    "SAN-1": 2000,
    "SSCONT-1": 1000,
    "MM1-1": 80,
    "IRONORECONT-1": 400,
    "CNTNEWS-1": 8000,
    "DUALSOURCING-1": 100,
}
SCORING_STREAM = 2**31 + 5  # beyond every seed that a solver can use


def simopt_problem(name):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    model = problem_directory[name]()
    whole = name == "DUALSOURCING-1"

    def replicate(x, stream, count):
        solution = Solution(tuple(int(v) if whole else float(v) for v in x), model)
        streams = [MRG32k3a(s_ss_sss_index=[stream, i, 0]) for i in range(model.model.n_rngs)]
        solution.attach_rngs(streams, copy=False)
        model.simulate(solution, count)
        return -model.minmax[0] * float(solution.objectives.mean())

    def simulate(x, seed):
        try:
            return replicate(x, seed, 1)
        except ZeroDivisionError:
            return np.nan

    @functools.cache
    def mean(x):
        return replicate(x, SCORING_STREAM, SCORING_REPLICATIONS[name])

    return Problem(
        start=np.array(model.factors["initial_solution"], float),
        low=np.array(model.lower_bounds, float),
        high=np.array(model.upper_bounds, float),
        simulate=simulate,
        mean=lambda x: mean(tuple(x)),
        optimum=None,
        whole=whole,
    )
