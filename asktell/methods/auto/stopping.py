"""Whether more than the user's tolerance is left to gain."""

import numpy as np

from asktell.methods.auto import tuning
from asktell.methods.auto.model import minimiser
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.tuning import TINY


def is_within(tolerance: float, now: Situation) -> bool:
    """Never in a span, whose model knows nothing of the other directions."""
    findings, archive, model = now.findings, now.archive, now.model
    if now.course.region.is_spanned:
        return False
    if model is None:  # in the descent
        if (
            now.descent.pairs < tuning.CYCLES_BEFORE_STOPPING * findings.size
            or len(now.centre_losses) < tuning.LATEST_CENTRES
        ):
            return False
        if not findings.can_model:
            return float(np.ptp(now.centre_losses)) < tolerance
        model = LocalModel.around(findings, now.course.region, now.point)
    if model is None or len(model.sample.points) < 2 * model.frame.size + 2:
        return False
    if archive.count < 3 * findings.size + 4 or expected_gain(model) > tolerance / 2:
        return False
    # A curved valley hides its gains from a model, so the last runs must have gained little too.
    losses = np.where(findings.hidden.usable, archive.losses, np.inf)
    has_settled = losses[: -(findings.size + 2)].min() - losses.min() < tolerance
    return findings.noisy or model.limits is not None or bool(has_settled)


def gain_of_a_step(model: LocalModel) -> float:
    """Of a long one, by the model."""
    step = minimiser.best_point(model, tuning.LEAP, 0.0)
    level = model.merits(model.frame.centre[None], model.region.caution)
    return float(level[0] - model.merits(step[None])[0])


def expected_gain(model: LocalModel) -> float:
    """The Newton decrement within the bounds, averaged over the error of the model's gradient.

    Among other constraints it is the gain of a long step.
    """
    frame, process, domain = model.frame, model.process, model.frame.domain
    if model.findings.active_limits.any() or domain.polytope is not None:
        return gain_of_a_step(model)
    centre, low, high = (a[frame.moving] for a in (frame.centre, domain.low, domain.high))
    slopes = np.linalg.solve(frame.matrix.T, model.gradient)
    free = ~(((centre <= low) & (slopes > 0)) | ((centre >= high) & (slopes < 0)))
    basis = np.linalg.qr(np.linalg.inv(frame.matrix)[:, free])[0]
    values, axes = np.linalg.eigh(basis.T @ model.hessian @ basis)
    axes, covariance = basis @ axes, process.gradient_covariance(frame.category)
    errors = model.amplitude**2 * np.maximum((covariance @ axes * axes).sum(axis=0), 0)
    squares = (model.gradient @ axes) ** 2 + errors
    gains = squares / (2 * np.maximum(values, TINY))
    return float(np.minimum(gains, tuning.FLAT_RADII * np.sqrt(squares)).sum())
