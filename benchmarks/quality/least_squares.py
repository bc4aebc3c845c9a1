"""Sums of squares that need no simulator: Moré and Wild's problems, and traffic counts."""

import functools

import numpy as np
from scipy import sparse

from .parts import OPEN, calibration


def more_wild(noisy):
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {
        name + "~" * noisy: functools.partial(_more_wild, entry, noisy)
        for name, entry in MORE_WILD_PROBLEMS.items()
        if len(entry["start_x"]) <= 12
    }


def _more_wild(entry, noisy):
    def residuals(x):
        with np.errstate(all="ignore"):
            return np.asarray(entry["fun"](x), float)

    def noise(means, rng):
        return 0.01 * means * rng.standard_normal(len(means))

    start = np.array(entry["start_x"], float)
    zeros, budget = np.zeros_like(residuals(start)), 25 * (len(start) + 1)
    optimum = entry["solution_criterion"]
    return calibration(residuals, zeros, start, OPEN, optimum, budget, noise if noisy else None)


def counts(n, noisy=True, decimals=12):
    """Demands between places, from the counts on links that each carry a few of them."""
    rng = np.random.default_rng(n)
    truth = rng.uniform(20, 300, n)
    carries = sparse.csr_array(rng.random((3 * n // 2, n)) < 6 / n).astype(float)
    start = truth * rng.uniform(0.4, 1.8, n)

    def mean_counts(x):
        volume = carries @ x
        return np.round(volume / np.sqrt(1 + (volume / 2500) ** 2), decimals)

    def noise(means, rng):
        return np.sqrt(means) * rng.standard_normal(len(means))

    box, observed = (0, np.inf), mean_counts(truth)
    return calibration(mean_counts, observed, start, box, 0.0, 150, noise if noisy else None)
