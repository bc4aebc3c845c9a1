"""On the models in whole numbers: what the answer costs, and whether its verdict is right."""

import time

import numpy as np

from ..tables import in_parallel, print_table
from . import whole_numbers
from .ours import auto
from .problem import Meter

SEARCHES = 20


def judged(name, run):
    """An answer that breaks the limit costs as much as the start."""
    problem, began = whole_numbers.problem(name), time.process_time()
    result = auto(Meter(problem, True, run))
    seconds = (time.process_time() - began) / result.evaluations
    keeps, excess = problem.is_feasible(result.x), problem.excesses(result.x)[0][0]
    cost = problem.mean(result.x if keeps else problem.start) / problem.optimum - 1
    [(low, high)] = (own["interval"] or (0, 0) for own in result.constraints.values())
    is_sure = result.feasible is True
    return cost, keeps, is_sure, is_sure and excess > 0, low <= -excess <= high, seconds


def print_cheapest_plans():
    rows = []
    for name in whole_numbers.MODELS:
        found = np.array([*in_parallel(judged, [(name, run) for run in range(SEARCHES)])])
        *shares, seconds = found[:, 1:].mean(axis=0)
        cost = f"{np.median(found[:, 0]):.1%}"
        rows.append([name, cost, *(f"{share:.0%}" for share in shares), f"{seconds:.3f}"])
    columns = ["Above the least", "Keeps it", "Called feasible", "Wrongly", "Interval holds"]
    print_table("The cheapest plan", ["Model", *columns, "Seconds a run"], rows)
