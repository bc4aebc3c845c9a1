"""For a fit to data: which combinations of parameters the data determine, and how well.

It is the singular value decomposition of the residuals' Jacobian, by moves in scales. See Aster,
Borchers and Thurber (2018), chapters 3 and 9.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.subproblem import LinearConstraints
from asktell.methods.auto.tuning import TINY


class _Decomposition:
    """Of moves within the span of `basis`, which is orthonormal and [coordinate, direction]."""

    def __init__(self, model: LocalModel, basis: Array) -> None:
        frame, process, self._model = model.frame, model.process, model
        self.from_offsets = frame.matrix / model.region.scale[frame.moving, None]
        to_offsets = np.linalg.inv(self.from_offsets) @ basis
        jacobian = process.jacobian(frame.origin, frame.category) @ to_offsets
        squares, axes = np.linalg.eigh(jacobian.T @ jacobian)
        self.values, self.axes = np.sqrt(np.maximum(squares, 0)), basis @ axes
        self.least = tuning.RANK_TOLERANCE * self.values.max(initial=0)
        # The residuals' part along each left singular vector.
        self.parts = model.outputs @ jacobian @ axes / np.maximum(self.values, self.least + TINY)
        # What the model's own error adds to each singular value.
        covariance, turned = process.gradient_covariance(frame.category), to_offsets @ axes
        variances = np.maximum((covariance @ turned * turned).sum(axis=0), 0)
        self.blur = np.sqrt(variances * np.square(process.amplitudes).sum())

    def scatter(self, fitted: Array) -> float | None:
        """The standard deviation of one residual, once the `fitted` parts are taken out."""
        residuals = self._model.outputs
        if self._model.findings.task.knows_sigma:
            return 1.0
        left, freedom = residuals @ residuals - fitted @ fitted, len(residuals) - len(fitted)
        return math.sqrt(max(float(left), 0) / freedom) if freedom > 0 else None


def towards_start(model: LocalModel) -> LinearConstraints | None:
    """Equalities that lead a step back to the start along what the data do not determine."""
    frame, domain, findings = model.frame, model.frame.domain, model.findings
    if not len(frame.moving) or len(domain.whole) or domain.polytope or model.limits:
        return None
    found = _Decomposition(model, np.eye(len(frame.moving)))
    values, scatter, least = found.values, found.scatter(found.parts) or 0.0, found.least
    has_ranges = (~domain.guessed | np.isfinite(domain.high - domain.low)).all()
    if findings.task.knows_sigma or has_ranges:
        least = max(least, scatter / tuning.WHOLE_RANGE)
    # Only where moving is also of no use that the data could show.
    useless = np.abs(found.parts) < max(2 * scatter, tuning.FAINT_PART * math.hypot(*found.parts))
    unseen = findings.noisy & (values < np.minimum(found.blur, tuning.FAINT_VALUE * values[-1]))
    loose = ((values < least) & useless) | unseen
    if not loose.any() or loose.all():
        return None
    rows = found.axes[:, loose].T @ found.from_offsets
    back = ((domain.start - frame.centre) / model.region.scale)[frame.moving] @ found.axes[:, loose]
    back *= (values < least)[loose]  # what noise hides only stays put
    lengths = np.linalg.norm(rows, axis=1)
    rows, back = rows / lengths[:, None], back / lengths
    back *= min(1.0, tuning.WAY_BACK / (np.linalg.norm(np.linalg.pinv(rows) @ back) + TINY))
    return LinearConstraints(rows, back, np.ones(len(rows), bool))


def standard_errors(model: LocalModel) -> Array:
    """Of each parameter at the model's centre. Infinite where the data do not determine it."""
    from scipy.linalg import null_space

    frame, domain, scale = model.frame, model.frame.domain, model.region.scale
    errors, basis = np.full(len(scale), np.inf), np.eye(len(frame.moving))
    errors[domain.categories] = 0
    if not len(frame.moving):
        return errors
    if (polytope := domain.polytope) is not None and polytope.equal.any():
        rows = (polytope.gradients(frame.centre) * scale)[polytope.equal][:, frame.moving]
        basis = null_space(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY))
    found = _Decomposition(model, basis)
    known = found.values > np.maximum(found.least, tuning.ABOVE_BLUR * found.blur)
    if (scatter := found.scatter(found.parts[known])) is None:
        return errors
    if not model.findings.task.knows_sigma:
        scatter *= math.sqrt(1 + tuning.STUDENT_WIDENING / (len(model.outputs) - known.sum()))
    # To the data's own error come the simulator's noise, and the way that is still to go.
    unsure = np.square(
        model.process.standard_errors(frame.origin[None], frame.category[None])
    ).mean()
    inverse = found.axes[:, known] / found.values[known]
    is_inside = ((frame.centre > domain.low) & (frame.centre < domain.high))[frame.moving].all()
    to_go = inverse @ found.parts[known] * is_inside
    variances = (scatter**2 + unsure) * np.square(inverse).sum(axis=1) + to_go**2
    own = np.sqrt(variances) * scale[frame.moving]
    loose = np.linalg.norm(found.axes[:, ~known], axis=1) > tuning.LOOSE_SHARE
    errors[frame.moving] = np.where(
        loose | (own > (domain.high - domain.low)[frame.moving]), np.inf, own
    )
    return errors
