"""The cheapest plan in whole numbers that keeps a service level. The models are in C, for speed."""

import ctypes
import dataclasses
import functools
import itertools
import pathlib
import subprocess
import tempfile
from typing import NamedTuple

import numpy as np

from .problem import Problem
from .services import SCORING_SEED

SCORING_SEEDS = 1000


class Model(NamedTuple):
    start: list
    low: int | list
    high: int | list
    level: float  # of service, at least
    best: list  # as `cheapest` finds it


MODELS = {
    "helpline": Model([20] * 8, 3, 30, 0.85, [6, 14, 20, 22, 16, 14, 18, 7]),
    "surgery": Model([4, 8, 9, 12, 9], [1, 3, 3, 5, 3], [6, 12, 14, 16, 14], -10, [4, 6, 6, 8, 5]),
    "stockroom": Model([15, 20, 18, 25, 14, 24], 1, 40, 0.93, [4, 11, 7, 15, 2, 11]),
    "hospital": Model([22, 24, 24, 14], 2, 40, 0.95, [13, 17, 15, 6]),
    "line": Model([12] * 7, 0, 25, 44, [3, 3, 5, 3, 3, 3, 1]),
    "couriers": Model([10] * 12, 1, 16, -6, [2, 7, 4, 4, 8, 5, 5, 2, 9, 5, 3, 8]),
}


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        source, built = pathlib.Path(__file__).with_suffix(".c"), f"{folder}/models.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", built, source, "-lm"], check=True)
        return ctypes.CDLL(built)


def simulated(name, plan, first_seed, count=1):
    """As [seed, the cost and the excess over the limit]."""
    plan, out, library = np.array(plan, np.intc), np.zeros((count, 2)), _library()
    seed = ctypes.c_uint64(int(first_seed))
    library.repeated(getattr(library, name), plan.ctypes, seed, count, out.ctypes)
    return out * [1, -1] + [0, MODELS[name].level]


@functools.cache
def scored(name, plan):
    runs = simulated(name, plan, SCORING_SEED, SCORING_SEEDS)
    return runs.mean(axis=0), runs.std(axis=0)


def problem(name, budget=200):
    model = MODELS[name]
    start = np.array(model.start, float)
    return Problem(
        start,
        *(np.broadcast_to(end, start.shape).astype(float) for end in (model.low, model.high)),
        lambda x, seed: simulated(name, x, seed)[0],
        lambda x: float(scored(name, tuple(x))[0][0]),
        float(scored(name, tuple(model.best))[0][0]),
        budget,
        whole=True,
        excesses=lambda x: tuple(own[1:] for own in scored(name, tuple(x))),
    )


def priced(name):
    """As one number in 100 runs: the cost less the service, at its price beside the best plan."""
    limited, best = problem(name, 100), np.array(MODELS[name].best)
    steps = [scored(name, tuple(x))[0] for x in best + np.eye(len(best), dtype=int)]
    costs, excesses = np.sum(steps - scored(name, tuple(best))[0], axis=0)
    weights = np.array([1, -costs / excesses])
    return dataclasses.replace(
        limited,
        simulate=lambda x, seed: float(limited.simulate(x, seed) @ weights),
        mean=lambda x: float(scored(name, tuple(x))[0] @ weights),
        optimum=None,
        excesses=None,
    )


def cheapest(name):
    """On the scoring seeds: marginal analysis down to the limit, and then moves of up to two."""
    model = MODELS[name]
    plan, units = np.array(model.start), np.eye(len(model.start), dtype=int)

    def means(x):
        is_inside = (x >= model.low).all() and (x <= model.high).all()
        return scored(name, tuple(x))[0] if is_inside else np.full(2, np.inf)

    def harm_for_saving(x):
        cost, excess = means(x) - means(plan)
        return excess / -cost

    while kept := [x for x in plan - units if means(x)[1] <= 0]:
        plan = min(kept, key=harm_for_saving)
    moves = [*-units, *(a - n * b for a, b in itertools.permutations(units, 2) for n in (1, 2))]
    while kept := [x for x in plan + moves if means(x)[1] <= 0 and means(x)[0] < means(plan)[0]]:
        plan = min(kept, key=lambda x: means(x)[0])
    return plan.tolist()
