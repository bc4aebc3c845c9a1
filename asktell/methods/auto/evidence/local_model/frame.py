"""The coordinates in which the trust region is the unit ball."""

import functools

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.standing import Standing
from asktell.methods.domain import Domain
from asktell.methods.numerics.guards import FLOAT_RESOLUTION
from asktell.methods.numerics.subproblem import LinearConstraints

INTEGER_WIDTH = 1.5  # the least width in a whole number, so that two can move at once
STEP_REACHES = (2.2, 0.4, 5.0)  # radii, of the further steps that more workers run


class Frame:
    """*Offsets* are moves from the centre in trust radii, of the parameters that are `moving`.

    Categories are not among those, nor idle or inactive parameters. A move is `matrix @ offset`.
    """

    def __init__(self, domain: Domain, standing: Standing, shape: Array | None = None) -> None:
        self.domain, self.centre, self.scale = domain, standing.centre, standing.scale
        self.radius, self.lattice = standing.radius, domain.whole  # which a step moves by units
        self.inactive = domain.inactive(standing.centre)
        moving = ~self.inactive
        moving[[*domain.categories, *standing.idle]] = False
        self.moving = np.flatnonzero(moving)
        self.size = len(self.moving)  # of an offset
        self.origin, self.category = np.zeros(self.size), self.centre[domain.categories]
        self.finest = np.maximum(
            FLOAT_RESOLUTION * np.abs(self.centre), 2 * domain.least_change(self.centre)
        )
        self.finest[domain.whole] = INTEGER_WIDTH
        self.widths = np.maximum(standing.radius * standing.scale, self.finest)
        self._shape = None if shape is None or not len(shape) else shape[np.ix_(moving, moving)]
        self._inverse = None if self._shape is None else np.linalg.inv(self.matrix)

    @functools.cached_property
    def matrix(self) -> Array:
        stretch = np.diag(self.widths[self.moving])
        return stretch if self._shape is None else stretch @ self._shape

    def offsets(self, points: Array) -> Array:
        moves = (points - self.centre)[..., self.moving]
        if self._inverse is None:
            return np.asarray(np.clip(moves / self.widths[self.moving], -1e12, 1e12))
        return np.asarray(np.clip(moves @ self._inverse.T, -1e12, 1e12))

    def inputs(self, points: Array) -> tuple[Array, Array]:
        """Points as the Gaussian process takes them: offsets and categories."""
        return self.offsets(points), points[..., self.domain.categories]

    def distances(self, points: Array) -> Array:
        """From the centre. Each category that differs counts as one radius."""
        offsets, categories = self.inputs(points)
        return np.asarray(
            np.linalg.norm(offsets, axis=1) + (categories != self.category).sum(axis=1)
        )

    def points(self, offsets: Array, around: Array | None = None) -> Array:
        """Not yet within the bounds, nor whole."""
        points = np.tile(self.centre if around is None else around, (*offsets.shape[:-1], 1))
        points[..., self.moving] += offsets @ self.matrix.T
        return points

    def point(self, offset: Array, category: Array) -> Array:
        """As `points`, in these categories."""
        points = self.points(offset)
        points[..., self.domain.categories] = category
        return points

    def allowed(self, points: Array) -> Array:
        """The nearest points that could be run."""
        return self.domain.allowed(np.clip(points, -1e150, 1e150), self.widths)

    def constraints(self) -> LinearConstraints:
        """The bounds and the linear constraints that a step could reach, on offsets."""
        domain, moving = self.domain, self.moving
        rooms = [(domain.high - self.centre)[moving], (self.centre - domain.low)[moving]]
        rows = [self.matrix, -self.matrix]
        equal: Mask = np.zeros(2 * len(moving), bool)
        if (feasible := domain.feasible_set) is not None:
            is_linear = ~feasible.functions.is_curved
            rows.append(feasible.gradients(self.centre)[is_linear][:, moving] @ self.matrix)
            rooms.append(-feasible.excesses(self.centre)[is_linear])
            equal = np.concatenate([equal, feasible.equal[is_linear]])
        matrix, room = np.vstack(rows), np.concatenate(rooms)
        lengths = np.linalg.norm(matrix, axis=1)
        near = (lengths > 0) & (equal | (room < max(STEP_REACHES) * lengths))
        lengths = lengths[near]
        return LinearConstraints(matrix[near] / lengths[:, None], room[near] / lengths, equal[near])
