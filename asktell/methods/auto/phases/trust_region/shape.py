"""The trust region's shape, which follows the model's Hessian slowly, as in CMA-ES."""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.guards import TINY

SHAPING, MOST_SHAPING = 0.1, 0.25  # its rate for a run and for a block; faster follows noise
MOST_STRETCH = 1e4  # the longest axis over the shortest, which keeps the shape invertible
SLOPE_AS_CURVATURE = 0.3  # of the gradient's length, so that a steep flat is not stretched
MOST_LOG_CURVATURE = 4  # so that one wild eigenvalue cannot turn it


def stretched(model: LocalModel, shape: Array, runs: int) -> Array:
    """The shape [parameter, parameter], a little longer where the loss curves least."""
    frame, evidence = model.frame, model.evidence
    real = ~np.isin(frame.moving, frame.domain.whole)
    if real.sum() < 2 or evidence.size > tuning.MOST_SHAPED:
        return shape
    values, axes = np.linalg.eigh(model.hessian[np.ix_(real, real)])
    logs = np.log(np.abs(values) + SLOPE_AS_CURVATURE * np.linalg.norm(model.gradient) + TINY)
    logs = np.clip(logs - logs.mean(), -MOST_LOG_CURVATURE, MOST_LOG_CURVATURE)
    rate = SHAPING * runs / math.sqrt(3 + real.sum()) / (1 + evidence.noisy)
    factors = np.exp(-min(rate, MOST_SHAPING) * logs)
    shape = shape.copy() if len(shape) else np.eye(evidence.size)
    block = np.ix_(frame.moving[real], frame.moving[real])
    left, stretches, _ = np.linalg.svd(shape[block] @ (axes * factors))
    stretches = np.maximum(stretches, stretches[0] / MOST_STRETCH)
    shape[block] = left * (stretches / np.exp(np.log(stretches).mean())) @ left.T
    return shape
