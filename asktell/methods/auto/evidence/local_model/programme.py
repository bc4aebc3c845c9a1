"""The step under modelled limits or curved constraints, by SLSQP in elastic mode.

The unknowns z are the offset and then a slack for each such constraint, which the penalty prices.
So there is always a solution.
"""

import warnings
from typing import Any

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.local_model.limits import LIMIT_PENALTY
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.subproblem import LinearConstraints

UNDEFINED = 10.0  # radii, by which a constraint counts as broken where it has no value


class Programme:
    """Its nonlinear constraints are the model's limits, and then the curved ones on parameters."""

    def __init__(
        self, model: LocalModel, category: Array, reach: float, constraints: LinearConstraints
    ) -> None:
        self._model, self._category, self._reach = model, category, reach
        self._constraints, self._limits = constraints, model.limits
        feasible, origin = model.frame.domain.feasible_set, model.frame.origin
        self._feasible = feasible if feasible and feasible.is_curved else None
        equal = [self._limits.equal] if self._limits else []
        units = [self._limits.variations] if self._limits else []
        if self._feasible:
            self._is_curved = self._feasible.functions.is_curved
            # How much each changes over a radius, where it may be flat at the centre itself.
            around = [origin, *(side * np.ones_like(origin) / len(origin) for side in (1, -1))]
            lengths = np.linalg.norm([*map(self._curved_slopes, around)], axis=2).max(axis=0)
            equal.append(self._feasible.equal[self._is_curved])
            units.append(np.where(lengths > 0, lengths, np.inf))
        is_equal = np.concatenate(equal)
        self._count = len(is_equal)
        # An equality is two inequalities that share a slack.
        self._which = np.append(np.arange(self._count), np.flatnonzero(is_equal))
        signs = np.where(np.arange(len(self._which)) < self._count, 1.0, -1.0)
        self._factors = signs / np.concatenate(units)[self._which]

    def _curved_slopes(self, offset: Array) -> Array:
        assert self._feasible
        frame = self._model.frame
        gradients = self._feasible.gradients(frame.point(offset, self._category))
        return gradients[self._is_curved][:, frame.moving] @ frame.matrix

    def _excesses(self, offset: Array, margins: Array) -> Array:
        parts = []
        if self._limits:
            parts.append(self._limits.excesses(offset[None], self._category[None])[0] + margins)
        if self._feasible:
            point = self._model.frame.point(offset, self._category)
            parts.append(self._feasible.excesses(point)[self._is_curved])
        excesses: Array = np.concatenate(parts)[self._which] * self._factors
        return np.nan_to_num(excesses, nan=UNDEFINED)

    def _slopes(self, offset: Array) -> Array:
        parts = [self._limits.jacobian(offset, self._category)] if self._limits else []
        parts += [self._curved_slopes(offset)] if self._feasible else []
        return np.asarray(np.vstack(parts)[self._which] * self._factors[:, None])

    def solved(self, margin: float) -> Array:
        """The offset of least merit, with the limits kept by `margin` standard errors."""
        from scipy.linalg import orth
        from scipy.optimize import minimize

        model, category, reach, which = self._model, self._category, self._reach, self._which
        (rows, room, equal), size, count = self._constraints, model.frame.size, self._count
        to_offset, to_slacks = np.vsplit(np.eye(size + count), [size])
        prices = LIMIT_PENALTY * to_slacks.sum(axis=0)
        linear = np.vstack([to_slacks, -rows[~equal] @ to_offset])
        ends = np.append(np.zeros(count), room[~equal])

        def cost(z: Array) -> tuple[float, Array]:
            loss = (model.losses(z[None, :size], category[None])[0] - model.level) / model.variation
            gradient = model.gradient_at(z[:size], category) / model.variation
            return loss + prices @ z, gradient @ to_offset + prices

        def rooms(z: Array, margins: Array) -> Array:
            own = z[size + which] - self._excesses(z[:size], margins)
            return np.hstack(
                [own, linear @ z + ends, (reach**2 - z[:size] @ z[:size]) / (2 * reach)]
            )

        def room_slopes(z: Array, _: Array) -> Array:
            own = to_slacks[which] - self._slopes(z[:size]) @ to_offset
            return np.vstack([own, linear, -z[:size] / reach @ to_offset])

        offset, planes, margins = model.frame.origin, [], np.zeros(0)
        if equal.any():  # SLSQP needs independent rows
            plane = orth(rows[equal].T).T
            height = plane @ np.linalg.lstsq(rows[equal], room[equal], rcond=None)[0]
            across = plane @ to_offset
            planes = [{"type": "eq", "fun": lambda z: across @ z - height, "jac": lambda z: across}]
        options = {"maxiter": 25, "ftol": 1e-5 if model.evidence.noisy else 1e-10}
        for _ in range(2 if self._limits else 1):  # the margins depend on where the step ends
            if self._limits:
                margins = self._limits.margins(offset[None], category[None], margin)[0]
            z = np.append(offset, np.zeros(count))
            np.maximum.at(z, size + which, self._excesses(offset, margins))
            sides: dict[str, Any] = {"type": "ineq", "fun": rooms, "jac": room_slopes}
            constraints = [sides | {"args": (margins,)}, *planes]
            with warnings.catch_warnings(action="ignore"):
                z = minimize(
                    cost, z, jac=True, method="SLSQP", constraints=constraints, options=options
                ).x
            if np.isfinite(z).all():
                offset = z[:size] * min(1, reach / (np.linalg.norm(z[:size]) + TINY))
        return offset
