"""Two promises of auto beyond its score: honest intervals, and good use of `extend`."""

import dataclasses

import numpy as np

from ..tables import in_parallel, print_table
from .ours import auto, optimizer_for
from .problem import Meter
from .suites import problem_named


def covers(name, budget, run):
    problem = dataclasses.replace(problem_named(name), budget=budget)
    result = auto(Meter(problem, run % 2 == 0, run))
    value = problem.mean(result.x)
    truths = (
        (result.interval, value),
        (result.improvement_interval, problem.mean(problem.start) - value),
    )
    return [low <= truth <= high for (low, high), truth in truths]


def print_coverage(runs=200):
    rows = []
    for name, budget in (
        ("quartic10", 100),
        ("lopsided", 500),
        ("heavy-tails", 200),
        ("multiplicative", 200),
    ):
        shares = np.mean(
            list(in_parallel(covers, [(name, budget, run) for run in range(runs)])), axis=0
        )
        rows.append([name, budget, *(f"{100 * share:.0f} %" for share in shares)])
    print_table(
        f"Coverage of the 95 % intervals in {runs} runs, half of them with seeds obeyed",
        ["Problem", "Budget", "Value", "Improvement"],
        rows,
    )


def gap_after(name, budgets, run):
    problem = problem_named(name)
    meter = Meter(problem, False, run)
    opt = optimizer_for(dataclasses.replace(problem, budget=budgets[0]), run)
    for extension in (0, *budgets[1:]):
        opt.extend(extension)
        while not opt.done:
            for trial in opt.ask():
                opt.tell(trial, meter.measure(trial.x, trial.seed))
    return (problem.mean(opt.result().x) - problem.optimum) / (
        problem.mean(problem.start) - problem.optimum
    )


def print_extension(runs=11):
    plans = {"250": [250], "250 + 750": [250, 750], "4 x 250": [250] * 4, "1000": [1000]}
    rows = []
    for name in ("quadratic10", "units20", "valley"):
        jobs = [(name, plan, run) for plan in plans.values() for run in range(runs)]
        gaps = np.reshape(list(in_parallel(gap_after, jobs)), (len(plans), runs))
        rows.append([name, *(f"{gap:.2g}" for gap in np.median(gaps, axis=1))])
    print_table(
        f"Median gap of {runs} runs, with the budget given in parts", ["Problem", *plans], rows
    )
