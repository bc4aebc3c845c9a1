"""The curve of cost against service on the models in whole numbers, beside the peers'.

At each of 20 levels, the figure is the true cost of the cheapest plan that a solver returns and
that truly keeps the level, as a share above the least. The start stands in where there is none.
"""

import functools
import json

import numpy as np

from ..tables import in_parallel, print_table
from . import keys, whole_numbers
from .ours import LAST_RELEASE, optimizer_for, release_in_use
from .problem import BudgetSpentError
from .runs import CACHE
from .whole_numbers import MODELS, scored

RANGES = {
    "helpline": (0.7, 0.93),
    "surgery": (-25, -4),
    "stockroom": (0.8, 0.97),
    "hospital": (0.85, 0.98),
    "line": (40, 47),
}
BUDGET, LEVELS, SEARCHES = 300, 20, 4
_FILE, _LEAST = CACHE / "curves.jsonl", "least"


def outputs(name, plan, seed):
    cost, excess = whole_numbers.simulated(name, plan, seed)[0]
    return {"cost": cost, "service": MODELS[name].level - excess}


def _searched(name, run, budget, **question):
    problem = whole_numbers.problem(name, budget)
    opt = optimizer_for(problem, run, objective="cost", **question)
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, outputs(name, trial.x, trial.seed))
    return opt.result()


def auto(name, run):
    """Its plans, each with the level that it is said to keep."""
    result = _searched(name, run, BUDGET, trade_off="service >= {} to {}".format(*RANGES[name]))
    return [([*entry["params"].values()], entry["level"]) for entry in result.curve]


def five_searches(name, run):
    levels = enumerate(np.linspace(*RANGES[name], 5))
    return [
        _searched(name, 5 * run + i, BUDGET // 5, constraints=[f"service >= {level}"]).x.tolist()
        for i, level in levels
    ]


def by_optuna(sampler, name, run):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, own = whole_numbers.problem(name), getattr(optuna.samplers, sampler)(seed=run)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=own)
    study.enqueue_trial({str(i): int(value) for i, value in enumerate(problem.start)})
    ranges = list(enumerate(zip(problem.low.astype(int), problem.high.astype(int), strict=True)))
    for k in range(BUDGET):
        trial = study.ask()
        plan = [trial.suggest_int(str(i), low, high) for i, (low, high) in ranges]
        study.tell(trial, [*outputs(name, plan, 1 + BUDGET * run + k).values()])
    return [[trial.params[str(i)] for i, _ in ranges] for trial in study.best_trials]


def by_pymoso(name, run):
    """R-PERLE. The budget cuts an iteration short, so it gets the efficient plans of its runs."""
    from pymoso.chnbase import Oracle
    from pymoso.chnutils import solve
    from pymoso.solvers.rperle import RPERLE

    problem, results = whole_numbers.problem(name), {}

    class Model(Oracle):
        num_obj, dim = 2, len(problem.start)

        def g(self, x, rng):
            if not np.array_equal(problem.boxed(x), x):
                return False, [None, None]
            if sum(map(len, results.values())) >= BUDGET:
                raise BudgetSpentError
            cost, service = outputs(name, x, int(rng.random() * 2**31)).values()
            results.setdefault(x, []).append((cost, -service))
            return True, (cost, -service)

    try:
        solve(
            Model,
            RPERLE,
            tuple(map(int, problem.start)),
            budget=BUDGET,
            seed=(run + 1,) * 6,
            crn=True,
        )
    except Exception:  # it wraps what an oracle raises
        if sum(map(len, results.values())) < BUDGET:
            raise
    means = np.array([np.mean(own, axis=0) for own in results.values()])
    return [
        list(x) for x, own in zip(results, means, strict=True) if not (means < own).all(1).any()
    ]


def least(name, run):
    """On the scoring seeds: marginal analysis down from the start, and from the best known plan."""
    model, units, found = MODELS[name], np.eye(len(MODELS[name].start), dtype=int), []
    for plan, side in ((model.start, -1), (model.best, -1), (model.best, 1)):
        while True:
            found.append(np.array(plan).tolist())
            service = model.level - scored(name, tuple(plan))[0][1]
            steps = [x for x in plan + side * units if np.all((x >= model.low) & (x <= model.high))]
            if not steps or side * (service - RANGES[name][side > 0]) > 0:
                break
            changes = np.array(
                [scored(name, tuple(x))[0] - scored(name, tuple(plan))[0] for x in steps]
            )
            plan = steps[np.argmin(changes[:, 1] / np.abs(changes[:, 0]))]
    return found


PEERS = {
    "Optuna's TPE": functools.partial(by_optuna, "TPESampler"),
    "Optuna's NSGA-II": functools.partial(by_optuna, "NSGAIISampler"),
    "PyMOSO's R-PERLE": by_pymoso,
}


def cached():
    """Plans by solver, model and run. What is missing is run now, if this release can."""
    known = {f"curves of {name}": keys.of_problem(whole_numbers.problem(name)) for name in RANGES}
    known["curves"] = keys.of_solver(LAST_RELEASE, five_searches, least, _searched)
    if keys.outdated(known):
        _FILE.unlink(missing_ok=True)
    lines = _FILE.read_text().splitlines() if _FILE.exists() else []
    found = {tuple(key): plans for *key, plans in map(json.loads, lines)}
    is_release = release_in_use() == LAST_RELEASE
    for solver, solve in (
        {LAST_RELEASE: five_searches} if is_release else PEERS | {_LEAST: least}
    ).items():
        runs = range(1 if solver == _LEAST else SEARCHES)
        jobs = [(name, run) for name in RANGES for run in runs if (solver, name, run) not in found]
        for job, plans in zip(jobs, in_parallel(solve, jobs), strict=True):
            found[solver, *job] = plans
            with _FILE.open("a") as file:
                file.write(json.dumps([solver, *job, plans], separators=(",", ":")) + "\n")
    return found


def _truths(name, plans):
    """Each plan's cost, and the highest level that it keeps within a twentieth of its noise."""
    means, deviations = np.transpose([scored(name, tuple(map(int, x))) for x in plans], (1, 0, 2))
    return means[:, 0], MODELS[name].level - means[:, 1] + deviations[:, 1] / 20


def _costs(name, plans):
    costs, kept = _truths(name, [MODELS[name].start, *plans])
    levels = np.linspace(*RANGES[name], LEVELS)[:, None]
    return np.where(kept >= levels, costs, costs[0]).min(axis=1)


def print_curves(names=RANGES):
    found, rows = cached(), []
    if release_in_use():
        return
    for name in names:
        ours = list(in_parallel(auto, [(name, run) for run in range(SEARCHES)]))
        curves = [[[plan for plan, _ in own] for own in ours]]
        curves += [
            [found[own, name, run] for run in range(SEARCHES)] for own in (LAST_RELEASE, *PEERS)
        ]
        costs = np.array([[_costs(name, plans) for plans in own] for own in curves])
        lowest = np.minimum(_costs(name, found[_LEAST, name, 0]), costs.min(axis=(0, 1)))
        plans, levels = zip(*(entry for own in ours for entry in own), strict=True)
        shares = np.median((costs / lowest - 1).mean(axis=2), axis=1)
        rows.append([name, *shares, np.mean(_truths(name, plans)[1] >= levels)])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    header = [
        "Model",
        "auto",
        f"Five searches by {LAST_RELEASE}",
        *PEERS,
        "auto's levels that hold",
    ]
    rows = [[name, *(f"{share:.1%}" for share in shares)] for name, *shares in rows]
    print_table(f"Cost above the least, along the curve, in {BUDGET} runs", header, rows)
