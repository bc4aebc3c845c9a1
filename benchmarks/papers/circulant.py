"""Chandramouli et al., Tables I to IV."""

import numpy as np

from ..tables import print_table
from .cells import scores_of
from .common import squared_error_ratio

RUNS = 100
# Loss, measurements, A, c; then each method's printed scores at sigma = 0 and 0.01.
TABLES = {
    "I": (
        "quadratic",
        2000,
        1000,
        1.15,
        {
            "RDKW-2R": (5.755e-3, 5.762e-3),
            "RDKW-2H": (1.601e-5, 4.012e-5),
            "DSPKW-2C": (2.474e-8, 2.188e-5),
        },
    ),
    "II": (
        "fourth_order",
        10000,
        1000,
        1.15,
        {
            "RDKW-2R": (2.747e-2, 2.762e-2),
            "RDKW-2H": (3.901e-3, 3.958e-3),
            "DSPKW-2C": (3.535e-3, 3.598e-3),
        },
    ),
    "III": (
        "quadratic",
        20000,
        100000,
        1.15,
        {
            "RDKW-1R": (8.584e-2, 8.582e-2),
            "RDKW-1H": (2.770e-2, 2.774e-2),
            "DSPKW-1C": (8.225e-3, 8.225e-3),
        },
    ),
    "IV": (
        "fourth_order",
        20000,
        10000,
        0.115,
        {
            "RDKW-1R": (3.192e-1, 3.240e-1),
            "RDKW-1H": (8.173e-2, 8.916e-2),
            "DSPKW-1C": (4.403e-2, 4.972e-2),
        },
    ),
}


def print_tables(runs):
    runs, rows = runs or RUNS, []
    for table, (loss, budget, stability, width, methods) in TABLES.items():
        gains = {"a": 1, "A": stability, "c": width}
        for name, printed in methods.items():
            rows.append([table, name])
            for sigma, figure in zip((0, 0.01), printed, strict=True):
                count = runs if sigma or name.endswith("R") else 1
                setting = (loss, 10, sigma, budget, name, gains)
                scores = scores_of(squared_error_ratio, setting, count)
                error = f" ± {np.std(scores, ddof=1) / count**0.5:.0e}" if count > 1 else ""
                rows[-1] += [f"{figure:.3e}", f"{np.mean(scores):.{2 if error else 3}e}{error}"]
    header = ["Table", "Method", "Paper, no noise", "Measured", "Paper, sigma 0.01", "Measured"]
    print_table(f"Circulant paper: mean and standard error of {runs} runs", header, rows)
