"""Abdulla and Bhatnagar, Tables 1 to 5, with their "MSE" read as the root mean square of |x|."""

import numpy as np
from scipy.linalg import hadamard

from .. import losses
from ..tables import print_table
from .cells import scores_of

RUNS = 100
# Table, method; then twice: measurements, sigma, the loss's level, and the printed figure.
ROWS = [
    (1, "SPSA2-2R", (4000, 0.1, 0, 0.0135), (4000, 0.07, 0, 0.0130)),
    (1, "SPSA2-1UR", (5200, 0.1, 0, 0.0145), (3600, 0.07, 0, 0.0144)),
    (2, "SPSA2-2H", (4000, 0.1, 0, 0.0133), (4000, 0.07, 0, 0.0127)),
    (2, "SPSA2-1UH", (5200, 0.1, 0, 0.0109), (3600, 0.07, 0, 0.0109)),
    (3, "SPSA2-1R", (4000, 0.1, 0, 0.0443), (4000, 0.1, 0.1, 0.0492)),
    (3, "SPSA2-1UR", (6000, 0.1, 0, 0.0132), (4000, 0.1, 0.1, 0.0147)),
    (4, "2SPSA", (4000, 0.1, 0, 0.037), (4000, 0.07, 0, 0.039)),
    (4, "2SPSA-3UR", (3999, 0.1, 0, 0.078), (3999, 0.07, 0, 0.073)),
    (5, "2SA", (4000, 0.1, 0, 0.076), (4000, 0.07, 0, 0.077)),
    (5, "2SPSA-2UR", (4000, 0.1, 0, 0.072), (4000, 0.07, 0, 0.078)),
]


def squared_error(optimize, name, budget, sigma, level, run):
    rng = np.random.default_rng(run)
    options = {"a": 1, "alpha": 1, "c": 1, "gamma": 1 / 6}
    if name == "SPSA2-2H":  # this paper uses the one-sided columns for both Hadamard methods
        options["directions"] = hadamard(8)[:, 1:6]

    def loss(x):
        return level + losses.polynomial(x) + sigma * rng.standard_normal()

    x = optimize(loss, np.full(5, 0.1), losses.BOX, budget, name, run, **options)
    return x @ x


def print_tables(runs):
    runs, rows = runs or RUNS, []
    for table, name, *columns in ROWS:
        rows.append([table, name])
        for *setting, printed in columns:
            errors = scores_of(squared_error, (name, *setting), runs)
            rows[-1] += [printed, f"{np.sqrt(np.mean(errors)):.3g}"]
    header = [
        "Table",
        "Method",
        "Paper, first column",
        "Measured",
        "Paper, second column",
        "Measured",
    ]
    print_table(f"Measurement-reuse paper: {runs} runs", header, rows)
