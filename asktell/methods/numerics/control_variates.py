"""What each run owes to its scenario, as a control variate.

The output is a function that all scenarios share, plus one for each scenario, plus noise. Both are
Gaussian processes. A run's own result is left out of its control variate, so the mean of a result
less that is the scenarios' weighted mean, however poor the model is (the doubly robust estimator of
Robins, Rotnitzky and Zhao, 1994).
"""

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics import variance_components
from asktell.methods.numerics.kriging import VAGUE, Kernel

FIRST_VARIANCE, FIRST_NOISE, ROUNDS = 0.1, 0.01, 12


def scenario_effects(kernel: Kernel, scenarios: Indices, weights: Array, values: Array) -> Array:
    """For each run: how far its scenario's mean lies above the weighted mean, at its point."""
    same, unit = 1.0 * (scenarios[:, None] == scenarios), float(np.std(values)) or 1.0
    # A scenario has a level, a plane, a quadratic and a smooth function of its own.
    plane, smooth = kernel.of_means[0], kernel.of_means[-2]
    own = np.array([np.ones_like(same), plane, plane**2, smooth])
    parts = np.array([*(own * same), plane**2, *kernel.of_runs])
    data = (values - np.median(values))[:, None] / unit
    variances = np.append(np.full(len(parts), FIRST_VARIANCE), FIRST_NOISE)
    fit = variance_components.fit(
        parts,
        np.ones((1, len(data))),
        data,
        variances,
        rounds=ROUNDS,
        constant=VAGUE,
        may_be_outlier=0.0,
    )
    contrasts = np.tensordot(fit.variances[: len(own)], own, 1) * (same - weights[scenarios])
    solved, precision = fit.cholesky.solved(data)[:, 0], fit.cholesky.precision
    of_itself = np.diag(fit.cholesky.solved(contrasts.T)) * solved / np.diag(precision)
    return np.asarray(unit * (contrasts @ solved - of_itself))
