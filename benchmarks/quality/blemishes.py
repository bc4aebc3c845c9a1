"""Every third of Moré and Wild's problems, spoilt in one small way as real simulators are.

A blemish takes what a run gave, one number or residuals, and gives what the solver is told.
"""

import dataclasses
import functools
import itertools

import numpy as np

from .least_squares import more_wild

FLAG_DROPS_AT = 1.2  # times the start's loss


def jitter(result, is_odd_run, rng):
    return result * (1 + 1e-9 * rng.standard_normal(np.shape(result)))


def six_digits(result, is_odd_run, rng):
    return np.vectorize(lambda number: float(f"{number:.6g}"))(result)[()]


def lost_runs(result, is_odd_run, rng):
    return result * (np.nan if rng.random() < 0.05 else 1)


def false_zero(result, is_odd_run, rng):
    return np.zeros_like(result)[()] if is_odd_run else result


def false_peak(result, is_odd_run, rng):
    """A thousand times the loss."""
    return result * (1000 ** (0.5 if np.ndim(result) else 1) if is_odd_run else 1)


def _spoilt(make, kind):
    problem = make()
    if kind == "flag":
        return dataclasses.replace(problem, flag_level=FLAG_DROPS_AT * problem.mean(problem.start))
    return dataclasses.replace(problem, blemish=BLEMISHES[kind])


BLEMISHES = {
    "clean": None,
    "jitter": jitter,
    "six-digits": six_digits,
    "lost-runs": lost_runs,
    "false-zero": false_zero,
    "false-peak": false_peak,
    "flag": None,
}


def problems(kind):
    chosen = itertools.islice(more_wild(False).items(), 0, None, 3)
    return {f"{name}+{kind}": functools.partial(_spoilt, make, kind) for name, make in chosen}
