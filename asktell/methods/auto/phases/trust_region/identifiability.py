"""For a fit to data: which combinations of parameters the data determine.

It is the singular value decomposition of the residuals' Jacobian, by moves in scales. See Aster,
Borchers and Thurber (2018), chapters 3 and 9.
"""

import math

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.subproblem import LinearConstraints

FAINT_VALUE = (
    1e-2  # of the largest singular value; under noise, a smaller one may be the model's error
)
FAINT_PART = 1e-4  # of the residuals' length, which is not worth a move along a loose direction
WAY_BACK = 0.6  # radii that a step may spend on the way back; more leaves less for the descent


class _Decomposition:
    """Over the parameters that are `free`, of those that move."""

    def __init__(self, model: LocalModel, free: Mask) -> None:
        frame, process, self._model = model.frame, model.process, model
        self.from_offsets = frame.matrix / frame.scale[frame.moving, None]
        to_offsets, self.from_offsets = (
            np.linalg.inv(self.from_offsets)[:, free],
            self.from_offsets[free],
        )
        jacobian = process.jacobian(frame.origin, frame.category) @ to_offsets
        squares, axes = np.linalg.eigh(jacobian.T @ jacobian)
        self.values, self.axes = np.sqrt(np.maximum(squares, 0)), axes
        self.least = tuning.RANK_TOLERANCE * self.values.max(initial=0)
        # The residuals' part along each left singular vector.
        self.parts = model.outputs @ jacobian @ axes / np.maximum(self.values, self.least + TINY)
        # What the model's own error adds to each singular value.
        covariance, turned = process.gradient_covariance(frame.category), to_offsets @ axes
        variances = np.maximum((covariance @ turned * turned).sum(axis=0), 0)
        self.jacobian_error = np.sqrt(variances * np.square(process.amplitudes).sum())

    def scatter(self, fitted: Array) -> float | None:
        """The standard deviation of one residual, once the `fitted` parts are taken out."""
        residuals = self._model.outputs
        if self._model.evidence.task.knows_sigma:
            return 1.0
        left, freedom = residuals @ residuals - fitted @ fitted, len(residuals) - len(fitted)
        return math.sqrt(max(float(left), 0) / freedom) if freedom > 0 else None


def towards_start(model: LocalModel) -> LinearConstraints | None:
    """Equalities that lead a step back to the start along what the data do not determine."""
    frame, domain, evidence = model.frame, model.frame.domain, model.evidence
    if not len(frame.moving) or len(domain.whole) or domain.feasible_set or model.limits:
        return None
    if model.loss.prior:
        return None
    # A bound holds a parameter already. To hold a combination with it would hold the others too.
    room = np.minimum(frame.centre - domain.low, domain.high - frame.centre)
    if not (free := (room > tuning.ACTIVE_WITHIN * frame.widths)[frame.moving]).any():
        return None
    found = _Decomposition(model, free)
    values, scatter, least = found.values, found.scatter(found.parts) or 0.0, found.least
    has_ranges = (~domain.guessed | np.isfinite(domain.high - domain.low)).all()
    if evidence.task.knows_sigma or has_ranges:
        least = max(least, scatter / tuning.WHOLE_RANGE)
    # Only where moving is also of no use that the data could show.
    useless = np.abs(found.parts) < max(2 * scatter, FAINT_PART * math.hypot(*found.parts))
    unseen = evidence.noisy & (values < np.minimum(found.jacobian_error, FAINT_VALUE * values[-1]))
    loose = ((values < least) & useless) | unseen
    if not loose.any() or loose.all():
        return None
    rows = found.axes[:, loose].T @ found.from_offsets
    back = ((domain.start - frame.centre) / frame.scale)[frame.moving[free]] @ found.axes[:, loose]
    back *= (values < least)[loose]  # what noise hides only stays put
    lengths = np.linalg.norm(rows, axis=1)
    rows, back = rows / lengths[:, None], back / lengths
    back *= min(1.0, WAY_BACK / (np.linalg.norm(np.linalg.pinv(rows) @ back) + TINY))
    return LinearConstraints(rows, back, np.ones(len(rows), bool))
