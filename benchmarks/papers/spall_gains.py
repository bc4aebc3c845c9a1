"""Spall 1992, section V-C: each method under its own best gain, and RDSA with averaging.

The paper found its gains numerically, and does not print them. Here each method takes the best `a`
of a grid on a few data sets, and is then judged on others.
"""

import functools

import numpy as np

from ..tables import print_table
from .cells import scores_of
from .spall import BOX, START, likelihood

RUNS, TUNING_RUNS, FIRST_TUNING_RUN = 20, 5, 1000
BUDGET, WIDTH, VARIANCES = 1200, 100, (400, 1600)
GRID = [300 * 2.0**power for power in range(-3, 4)]
# A direction on the unit sphere is √p times shorter than one of signs, unless c makes up for that.
METHODS = {
    "SPSA-4": ("SPSA", {"q": 4}, 0),
    "FDSA": ("FDSA", {}, 0),
    "RDSA-1": ("RDSA", {"q": 1}, 0),
    "RDSA-2": ("RDSA", {"q": 2}, 0),
    "RDSA-4": ("RDSA", {"q": 4}, 0),
    "RDSA-4, with c times √p": ("RDSA", {"q": 4}, 0.5),
}
PRINTED = {
    (20, "FDSA"): "0.07 to 0.25",
    (20, "RDSA-4"): "0.07 to 0.33",
    (5, "RDSA-4"): "no clear advantage",
}


def _errors(optimize, size, variance, label, a, run):
    """The distance ratio before each pair of measurements, and at the end."""
    (loss, best), rng = likelihood(run, size), np.random.default_rng([run, 1])
    (name, options, power), points = METHODS[label], []

    def measured(x):
        points.append(x.copy())
        return loss(x) + rng.normal(0, variance**0.5)

    gains = {"a": a, "alpha": 0.7501, "c": WIDTH * size**power, "gamma": 0.25}
    last = optimize(measured, np.full(size, START), BOX, BUDGET, name, run, **gains, **options)
    iterates = np.vstack([np.reshape(points, (-1, 2, size)).mean(axis=1), last])
    return np.linalg.norm(iterates - best, axis=1) / np.linalg.norm(START - best)


def tuning_error(optimize, size, variance, label, a, run):
    return _errors(optimize, size, variance, label, a, FIRST_TUNING_RUN + run)[-1]


def final_error(optimize, size, variance, label, a, run):
    return _errors(optimize, size, variance, label, a, run)[-1]


def share_needed(optimize, size, variance, a, targets, run):
    """Of the budget, until SPSA-4 first reaches the rival's last error; 2 if it never does."""
    is_there = _errors(optimize, size, variance, "SPSA-4", a, run) <= targets[run]
    return 2 * is_there.argmax() / BUDGET if is_there.any() else 2


@functools.cache
def best_gain(size, variance, label):
    return min(
        GRID, key=lambda a: sum(scores_of(tuning_error, (size, variance, label, a), TUNING_RUNS))
    )


def print_tables(runs):
    runs, rows = runs or RUNS, []
    for size, label in ((size, label) for size in (20, 5) for label in METHODS):
        row, shares = [size, label], []
        for variance in VARIANCES:
            a, own = (best_gain(size, variance, name) for name in (label, "SPSA-4"))
            errors = scores_of(final_error, (size, variance, label, a), runs)
            row.append(f"{np.mean(errors):.2f} ± {np.std(errors, ddof=1) / runs**0.5:.2f} ({a:g})")
            if label != "SPSA-4":
                targets = [round(float(error), 4) for error in errors]
                shares += scores_of(share_needed, (size, variance, own, targets), runs)
        low, median, high = (
            "over 1" if share > 1 else f"{share:.2f}"
            for share in np.quantile(shares or [0], [0.1, 0.5, 0.9], method="nearest")
        )
        measured = f"{median} ({low} to {high})" * bool(shares)
        rows.append([*row, PRINTED.get((size, label), ""), measured])
    header = ["p", "Method", *(f"Noise variance {variance}" for variance in VARIANCES)]
    header += ["SPSA-4's share, printed", "Measured"]
    print_table(f"Spall's optimal gains: the error (and a) on {runs} data sets", header, rows)
