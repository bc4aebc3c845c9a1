"""Spall 1992, Table I. Its data are unpublished, so each run draws a data set of its own."""

import functools

import numpy as np
from scipy.optimize import minimize

from ..tables import print_table
from .cells import scores_of

RUNS = 100
SIZE, TERMS, START, BOX = 20, 60, 400.0, (100, 1000)
METHODS = [("SPSA", {"q": 1}), ("SPSA", {"q": 2}), ("SPSA", {"q": 4}), ("FDSA", {})]
# By alpha, noise variance and measurements.
PRINTED = {
    (0.7501, 400, 80): (0.61, 0.65, 0.73, 0.86),
    (0.7501, 400, 3000): (0.19, 0.15, 0.14, 0.49),
    (0.7501, 1600, 80): (0.96, 0.80, 0.79, 0.90),
    (0.7501, 1600, 3000): (0.41, 0.32, 0.27, 0.70),
    (1, 400, 80): (0.73, 0.77, 0.81, 0.87),
    (1, 400, 3000): (0.40, 0.42, 0.46, 0.59),
    (1, 1600, 80): (0.91, 0.85, 0.85, 0.88),
    (1, 1600, 3000): (0.57, 0.51, 0.50, 0.73),
}


@functools.cache
def likelihood(run, size=SIZE):
    """The loss of one data set, and its minimiser."""
    rng = np.random.default_rng(run)
    factors = rng.uniform(-1, 1, (TERMS, size, 30))
    known = factors @ factors.transpose(0, 2, 1)
    data = np.linalg.cholesky(225 * np.eye(size) + known) @ rng.standard_normal((TERMS, size, 1))
    # With z as a border, one Cholesky factor gives both the determinant and z' inverse z.
    bordered = np.block([[known, data], [data.transpose(0, 2, 1), np.full((TERMS, 1, 1), 1e6)]])

    def loss(x):
        roots = np.linalg.cholesky(bordered + np.diag([*np.maximum(x, 1e-9), 0]))
        return 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)[:, :-1]).sum() + np.sum(
            roots[:, -1, :-1] ** 2
        )

    found = minimize(
        lambda z: loss(100 * z), np.full(size, 2.25), bounds=[(1, 10)] * size, tol=1e-12
    )
    return loss, 100 * found.x


def error_ratio(optimize, alpha, variance, budget, name, options, run):
    (loss, best), rng = likelihood(run), np.random.default_rng([run, 1])
    x = optimize(
        lambda x: loss(x) + rng.normal(0, variance**0.5),
        np.full(SIZE, START),
        BOX,
        budget,
        name,
        run,
        **{"a": 300, "alpha": alpha, "c": 100, "gamma": 0.25, **options},
    )
    return np.linalg.norm(x - best) / np.linalg.norm(START - best)


def print_tables(runs):
    runs, rows = runs or RUNS, []
    for run in range(runs):
        likelihood(run)  # once, for the workers of every cell to inherit
    for setting, printed in PRINTED.items():
        rows.append(list(setting))
        for method, figure in zip(METHODS, printed, strict=True):
            ratios = scores_of(error_ratio, (*setting, *method), runs)
            mean, spread = np.mean(ratios), np.std(ratios, ddof=1)
            rows[-1].append(f"{figure:.2f}: {mean:.2f} ± {spread / runs**0.5:.2f} ({spread:.2f})")
    header = ["alpha", "Noise variance", "Measurements", "SPSA, q = 1", "q = 2", "q = 4", "FDSA"]
    print_table(f"Spall's paper: mean ± error (deviation) of {runs} data sets", header, rows)
