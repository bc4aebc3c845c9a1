"""What auto promises beyond its score: honest intervals, and good use of `extend`."""

import dataclasses

import numpy as np

from ..tables import in_parallel, print_table
from . import calibration, corrections, questions
from .cheapest_plans import print_cheapest_plans
from .choosing import print_choosing
from .curves import print_curves
from .forecasts import print_forecasts
from .ours import auto, optimizer_for
from .predictions import print_predictions
from .prices import print_prices
from .problem import Meter
from .suites import problem_named

# The slope of the least cost by the first limit: from its formula, and by differences of 0.05.
PRICES = {"network": 4 * (25 / 12) / 2**2 - 1, "one-desk": 1.91, "clinic": None}


def covers(name, budget, run):
    problem = dataclasses.replace(problem_named(name), budget=budget)
    result = auto(Meter(problem, run % 2 == 0, run))
    value = problem.mean(result.x)
    truths = (
        (result.interval, value),
        (result.improvement_interval, problem.mean(problem.start) - value),
    )
    held = [ends[0] <= truth <= ends[1] if ends else np.nan for ends, truth in truths]
    return [*held, result.interval is None]


def print_coverage(runs=100):
    rows = []
    for name, budget in (
        ("quartic10", 100),
        ("lopsided", 500),
        ("heavy-tails", 200),
        ("multiplicative", 200),
    ):
        shares = np.nanmean(
            list(in_parallel(covers, [(name, budget, run) for run in range(runs)])), axis=0
        )
        rows.append([name, budget, *(f"{100 * share:.0f} %" for share in shares)])
    print_table(
        f"Coverage of the 95 % intervals in {runs} runs, half of them with seeds obeyed",
        ["Problem", "Budget", "Value", "Improvement", "No interval"],
        rows,
    )


def service_answer(name, run):
    """Its cost, whether it is feasible, the verdict, and whether the intervals hold the truth."""
    problem = problem_named(name)
    result = auto(Meter(problem, True, run))
    cost, (low, high) = problem.mean(result.x), result.improvement_interval or (-np.inf, np.inf)
    gain_held = low - 1e-9 <= problem.mean(problem.start) - cost <= high + 1e-9  # for rounding
    interval = next(iter(result.constraints.values()))["price_interval"]
    return cost, problem.is_feasible(result.x), result.feasible, gain_held, interval


def print_services(runs=40):
    rows = []
    for name, price in PRICES.items():
        answers = in_parallel(service_answer, [(name, run) for run in range(runs)])
        costs, feasible, verdicts, gain_held, prices = map(list, zip(*answers, strict=True))
        known = [ends[0] <= price <= ends[1] for ends in prices if ends and price]
        shares = [
            feasible,
            [verdict is True for verdict, own in zip(verdicts, feasible, strict=True) if own],
            [verdict is (not own) for verdict, own in zip(verdicts, feasible, strict=True)],
            gain_held,
        ]
        rows.append(
            [name, f"{problem_named(name).optimum:.4g}"]
            + [f"{cost:.4g}" for cost in np.quantile(costs, [0.5, 0.75, 0.9])]
            + [f"{100 * np.mean(share):.0f} %" for share in shares]
            + [f"{sum(known)} of {len(known)}" if price else ""]
        )
    print_table(
        f"The least cost that keeps a service, in {runs} runs",
        [
            *("Problem", "Least", "Median", "Three in four", "Nine in ten", "Truly feasible"),
            *("Of those, `True`", "Wrong verdicts", "Improvement held", "Price held"),
        ],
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


def print_extension(runs=7):
    plans = {"250": [250], "250 + 750": [250, 750], "4 x 250": [250] * 4, "1000": [1000]}
    rows = []
    for name in ("quadratic10", "units20", "valley"):
        jobs = [(name, plan, run) for plan in plans.values() for run in range(runs)]
        gaps = np.reshape(list(in_parallel(gap_after, jobs)), (len(plans), runs))
        rows.append([name, *(f"{gap:.2g}" for gap in np.median(gaps, axis=1))])
    print_table(
        f"Median gap of {runs} runs, with the budget given in parts", ["Problem", *plans], rows
    )


PARTS = {
    "intervals": print_coverage,
    "services": print_services,
    "plans": print_cheapest_plans,
    "choosing": print_choosing,
    "curves": print_curves,
    "predictions": print_predictions,
    "forecasts": print_forecasts,
    "curved": questions.print_curved,
    "chances": questions.print_chances,
    "scenarios": questions.print_scenarios,
    "conditions": questions.print_parameters,
    "prices": print_prices,
    "parameters": calibration.coverage,
    "errors": calibration.standard_errors,
    "sparse": calibration.sparse_coverage,
    "extension": print_extension,
    "corrections": corrections.print_corrections,
}
