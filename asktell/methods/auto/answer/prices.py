"""What each constraint costs: its Lagrange multiplier, by the local model.

Where the model's loss is least within the constraints, its gradient is minus the sum of theirs,
each times its price (Karush, Kuhn and Tucker). Whole numbers are held as they are, so only the real
parameters that are off their bounds take part.
"""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.guards import TINY

PRICING_REACH = 1.0  # radii from the answer to the limits themselves
PRICE_ERROR_FACTOR = 2.2  # on the delta method's error, which leaves out where a noisy limit lies
DENSITY_ERROR = 0.25  # relative; a chance's price also rests on the density of a few runs in a tail
FLAT_WITHIN = 1e-6  # of their spread, within which runs lie in a plane and show no slope across it
DEPENDENT_WITHIN = 0.03  # the singular value, of gradients of length 1, that is taken for 0


class _Constraints(NamedTuple):
    """The limits on outputs, and then the constraints on parameters. Gradients are by offsets."""

    gradients: Array  # [constraint, coordinate]
    covariances: Array  # [constraint, coordinate, coordinate]
    active: Mask
    equal: Mask


def prices(model: LocalModel) -> Array:
    """As [constraint, the price and its standard error]; NaN where the runs cannot tell.

    A constraint that is not active has 0 for both. Under noise the model's own optimum is in
    doubt, and a price changes along a curved limit, so the price at the answer adds to the error.
    """
    centre = model.frame.centre
    found = _prices_at(model, minimiser.with_best_reals(model, centre, PRICING_REACH, 0.0))
    if not model.evidence.noisy:
        return found
    (own, errors), (other, _) = found.T, _prices_at(model, centre).T
    change = np.where((errors > 0) & (other > 0), other - own, 0)
    errors = np.hypot(PRICE_ERROR_FACTOR * errors, change)
    chances = [chance.limit for chance in model.evidence.task.chances]
    errors[chances] = np.hypot(errors[chances], DENSITY_ERROR * own[chances])
    return np.column_stack([own, errors])


def _prices_at(model: LocalModel, point: Array) -> Array:
    frame, domain = model.frame, model.frame.domain
    constraints = _constraints(model, point)
    room = np.minimum(point - domain.low, domain.high - point)
    free = (room > tuning.ACTIVE_WITHIN * frame.widths)[frame.moving]
    free &= ~np.isin(frame.moving, domain.whole)
    basis = np.linalg.qr(np.linalg.inv(frame.matrix)[:, free])[0]
    gradients = constraints.gradients @ basis
    covariances = basis.T @ constraints.covariances @ basis
    errors_of_gradients = np.trace(covariances, axis1=1, axis2=2)
    errors_of_gradients += tuning.RANK_TOLERANCE * np.square(constraints.gradients).sum(axis=1)
    known = constraints.active & (np.square(gradients).sum(axis=1) > errors_of_gradients)
    found = np.where(constraints.active, np.nan, 0.0)[:, None] * np.ones(2)
    if known.any():
        slope = model.gradient_at(frame.offsets(point), frame.category) @ basis
        errors = basis.T @ _slope_covariance(model) @ basis
        found[known] = multipliers(slope, errors, gradients[known], covariances[known])
    found[~constraints.equal, 0] = np.maximum(found[~constraints.equal, 0], 0)
    return found


def _slope_covariance(model: LocalModel) -> Array:
    """Of the loss's gradient at the centre, as [coordinate, coordinate].

    The many runs along a constraint fit so well that the model is too sure of the slope across it,
    which may rest on one far run. So the jackknife's covariance is added to the model's own.
    """
    process, category = model.process, model.frame.category
    if model.known_loss:
        return np.zeros((model.frame.size,) * 2)
    covariance = model.amplitude**2 * process.gradient_covariance(category)
    changes = process.gradient_changes(category, model.loss.derivatives(model.outputs)[0])
    if not model.evidence.noisy:
        changes = np.vstack([changes, _slope_of_misses(model)])
    return np.asarray(covariance + changes.T @ changes)


def _slope_of_misses(model: LocalModel) -> Array:
    """The slope of a plane fitted to the model's residuals.

    It is near 0, unless the model has taken exact runs for outliers and so has the wrong gradient.
    """
    archive, rows = model.evidence.archive, model.sample.rows
    misses = archive.losses[rows] - model.losses_at(archive.points[rows])
    terms = np.column_stack([np.ones(len(rows)), model.frame.offsets(archive.points[rows])])
    return np.asarray(np.linalg.lstsq(terms, misses, rcond=FLAT_WITHIN)[0][1:])


def multipliers(slope: Array, covariance: Array, gradients: Array, covariances: Array) -> Array:
    """The least-squares m in slope + m @ gradients = 0, as [constraint, m and its standard error].

    The errors come from the covariances of both by the delta method, and from what is left of the
    slope. Constraints whose gradients depend on one another have NaN.
    """
    lengths = np.linalg.norm(gradients, axis=1)
    inverse = np.linalg.pinv(gradients / lengths[:, None], DEPENDENT_WITHIN) / lengths
    found = -slope @ inverse
    covariance = covariance + np.tensordot(found**2, covariances, 1)
    left = np.square(slope + found @ gradients).sum() / max(len(slope) - len(found), 1)
    variances = (covariance @ inverse * inverse).sum(axis=0) + left * np.square(inverse).sum(axis=0)
    is_own = np.isclose(np.diag(gradients @ inverse), 1, atol=DEPENDENT_WITHIN)
    return np.where(is_own[:, None], np.column_stack([found, np.sqrt(np.abs(variances))]), np.nan)


def _constraints(model: LocalModel, point: Array) -> _Constraints:
    frame, limits, feasible = model.frame, model.limits, model.frame.domain.feasible_set
    size, offset = len(frame.moving), frame.offsets(point)
    gradients, covariances, excesses, equal = [], [], [], []
    if limits:
        gradients += list(limits.jacobian(offset, frame.category))
        covariances += limits.gradient_covariances()
        excesses += list(limits.excesses(offset[None], frame.category[None])[0])
        equal += list(limits.equal)
    if feasible:
        gradients += list(feasible.gradients(point)[:, frame.moving] @ frame.matrix)
        covariances += [np.zeros((size, size))] * len(feasible.equal)
        excesses += list(feasible.excesses(point))
        equal += list(feasible.equal)
    rows = np.reshape(gradients, (len(equal), size))
    near = np.array(excesses) / (np.linalg.norm(rows, axis=1) + TINY) > -tuning.ACTIVE_WITHIN
    if limits and model.evidence.noisy:
        near[: len(limits.equal)] |= limits.within(limits.noise)
    errors = np.reshape(covariances, (len(equal), size, size))
    return _Constraints(rows, errors, near | equal, np.array(equal))
