"""Whether more than the user's tolerance is left to gain."""

import numpy as np

from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.guards import TINY

LONG_STEP = 4.0  # radii; a shorter one overlooks gains, and a longer one invents them
FLAT_RADII = 10  # how far a slope is trusted where there is no curvature


def is_within(tolerance: float, model: LocalModel | None, margin: float) -> bool:
    """By this model, with the limits kept by `margin` standard errors."""
    if model is None or len(model.sample.points) < 2 * model.frame.size + 2:
        return False
    evidence, archive = model.evidence, model.evidence.archive
    if archive.count < 3 * evidence.size + 4 or expected_gain(model, margin) > tolerance / 2:
        return False
    # A curved valley hides its gains from a model, so the last runs must have gained little too.
    losses = np.where(evidence.hidden.usable, archive.losses, np.inf)
    has_settled = losses[: -(evidence.size + 2)].min() - losses.min() < tolerance
    return evidence.noisy or model.limits is not None or bool(has_settled)


def gain_of_a_step(model: LocalModel, margin: float) -> float:
    """Of a long one, by the model."""
    step = minimiser.best_point(model, LONG_STEP, 0.0)
    level = model.merits(model.frame.centre[None], margin)
    return float(level[0] - model.merits(step[None])[0])


def expected_gain(model: LocalModel, margin: float) -> float:
    """The Newton decrement within the bounds, averaged over the error of the model's gradient.

    Among other constraints it is the gain of a long step.
    """
    frame, process, domain = model.frame, model.process, model.frame.domain
    if model.evidence.active_limits.any() or domain.feasible_set is not None:
        return gain_of_a_step(model, margin)
    centre, low, high = (a[frame.moving] for a in (frame.centre, domain.low, domain.high))
    slopes = np.linalg.solve(frame.matrix.T, model.gradient)
    free = ~(((centre <= low) & (slopes > 0)) | ((centre >= high) & (slopes < 0)))
    basis = np.linalg.qr(np.linalg.inv(frame.matrix)[:, free])[0]
    values, axes = np.linalg.eigh(basis.T @ model.hessian @ basis)
    axes, covariance = basis @ axes, process.gradient_covariance(frame.category)
    errors = model.amplitude**2 * np.maximum((covariance @ axes * axes).sum(axis=0), 0)
    squares = (model.gradient @ axes) ** 2 + errors
    gains = squares / (2 * np.maximum(values, TINY))
    return float(np.minimum(gains, FLAT_RADII * np.sqrt(squares)).sum())
