"""Linear classifiers of points as [run, coordinate], of which some are `bad`."""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.numerics.least_distance import least_distance

WALL_MARGIN = 0.3  # of the way from halfway back to the good runs; more is safer and slower
RISK_STEEPNESS = 20.0  # the prior's standard deviation of a slope, in log odds


class HalfSpace(NamedTuple):
    """The points x with normal @ x <= limit."""

    normal: Array
    limit: float

    def holds(self, points: Array) -> Mask:
        return np.asarray(points @ self.normal <= self.limit + 1e-6)


def widest_divide(offsets: Array, bad: Mask) -> HalfSpace | None:
    """The plane of a hard-margin support vector machine, for points as [run, coordinate].

    It lies a little on the good side of halfway, and never cuts off the origin.
    """
    # The last unknown is the plane's offset, which a large column leaves all but free.
    large = 30.0
    sides = np.column_stack([offsets, np.full(len(bad), -large)])
    found = least_distance(np.where(bad[:, None], -sides, sides), -np.ones(len(bad)))
    if found is None or not (length := float(np.linalg.norm(found[:-1]))):
        return None
    limit = max(large * float(found[-1]) - WALL_MARGIN, 0)
    return HalfSpace(found[:-1] / length, limit / length)


def logistic_regression(offsets: Array, bad: Mask) -> tuple[Array, float]:
    """The likeliest log odds of a bad run under a normal prior, for points as [run, coordinate].

    Beside those odds, a share of all runs is taken to be lost for no reason. Returns the constant
    and the slopes, and their gain in log likelihood over a risk that is the same everywhere.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    terms, rate = np.column_stack([np.ones(len(bad)), offsets]), bad.mean()
    prior = np.append([0, 0], np.full(offsets.shape[1], RISK_STEEPNESS**-2))

    def cost(unknowns: Array) -> tuple[float, Array]:
        """The first unknown is the log odds of that share."""
        lost, risks = expit(unknowns[0]), expit(terms @ unknowns[1:])
        good = np.clip((1 - lost) * (1 - risks), 1e-12, 1 - 1e-12)
        value = -np.log(np.where(bad, 1 - good, good)).sum() + prior @ unknowns**2 / 2
        factors = np.where(bad, -good / (1 - good), 1)
        return value, np.append(lost * factors.sum(), factors * risks @ terms) + prior * unknowns

    first = np.append([math.log(rate / 2)] * 2, np.zeros(offsets.shape[1]))
    best = minimize(cost, first, jac=True, method="L-BFGS-B")
    return best.x[1:], float(-np.log(np.where(bad, rate, 1 - rate)).sum() - best.fun)
