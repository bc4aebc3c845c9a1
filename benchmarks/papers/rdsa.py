"""Prashanth et al., whose figures give orders of magnitude."""

import itertools

import numpy as np

from ..tables import print_table
from .cells import scores_of
from .common import squared_error_ratio

RUNS = 50
SIZE, BUDGET = 5, 50_000
FIRST = {"a": 1, "A": 50, "alpha": 1, "c": 1.9}
SECOND = {"a": 1, "alpha": 0.6, "c": 3.8, "projection": "absolute", "warmup_gains": FIRST}
METHODS = [
    *("SPSA", "1RDSA-Unif", "1RDSA-AsymBer", "1RDSA-Lex-DP", "1RDSA-Perm-DP", "1RDSA-KW-DP"),
    *("2SPSA", "2RDSA-Unif", "2RDSA-AsymBer", "2RDSA-Lex-DP", "2RDSA-Perm-DP"),
]
LOSSES, SIGMAS = ("quadratic", "fourth_order", "rastrigin"), (0.001, 0.1)
CYCLES = {"2RDSA-Lex-DP": 3**SIZE, "2RDSA-Perm-DP": SIZE}


def setting(name):
    """The paper charges 3P for a cycle of 2P + 1, so the budget is cut to as many cycles."""
    if not name.startswith("2"):
        return BUDGET, name, FIRST
    warm, main = BUDGET // 5, BUDGET - BUDGET // 5
    if period := CYCLES.get(name):
        warm, main = warm - warm % (2 * period), main // (3 * period) * (2 * period + 1)
    return warm + main, name, SECOND | {"warmup": (warm + 0.5) / (warm + main)}


def _figure(scores):
    """The mean and its standard error, to one power of ten."""
    power = int(f"{np.mean(scores):.1e}".partition("e")[2])
    scaled = np.array(scores) / 10.0**power
    return f"({scaled.mean():.1f} ± {scaled.std(ddof=1) / len(scaled) ** 0.5:.1f})e{power}"


def print_tables(runs):
    runs, rows = runs or RUNS, []
    for name, sigma in itertools.product(METHODS, SIGMAS):
        cells = [(loss, SIZE, sigma, *setting(name)) for loss in LOSSES]
        figures = [_figure(scores_of(squared_error_ratio, cell, runs)) for cell in cells]
        rows.append([name, sigma, *figures])
    header = ["Method", "sigma", "Quadratic", "Fourth-order", "Rastrigin"]
    print_table(f"RDSA paper: mean and standard error of {runs} runs", header, rows)
