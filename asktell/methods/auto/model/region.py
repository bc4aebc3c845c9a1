"""The trust region's state, and the coordinates in which it is the unit ball."""

import functools

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.gaussian_process import PARTS, rescaled_variances
from asktell.methods.auto.model.subproblem import LinearConstraints
from asktell.methods.domain import Domain
from asktell.plain import no_numbers, no_rows, require


@attrs.frozen(eq=False)
class Step:
    """One that awaits its review."""

    point: Array = attrs.Factory(no_numbers)
    origin: Array = attrs.Factory(no_numbers)  # the centre and the radius when it was planned
    radius: float = 1.0
    promised: float = 1.0  # the gain that the model predicted for it
    run_id: int | None = None  # None if it is taken without a run
    widest_pairs: float = 0.0  # the most radius for the opposite pairs around it, if any


@attrs.frozen(eq=False)
class Region:
    centre: Array = attrs.Factory(no_numbers)
    scale: Array = attrs.Factory(no_numbers)  # each parameter's unit of length
    radius: float = tuning.FIRST_RADIUS  # in scales
    shape: Array = attrs.Factory(no_rows)  # stretches the ball along valleys; empty if it is round
    idle: list[int] = attrs.Factory(list)  # parameters that have had no effect, and stay put
    variances: list[Array] = attrs.Factory(list)  # of each kernel: the loss's, then the limits'
    seen: int = 0  # the archive's count at the last review
    first_id: int = 0  # runs that were planned before it belong to another valley
    steps: list[Step] = attrs.Factory(list)  # more than one only if they are asynchronous
    caution: float = 0.0  # standard errors by which the last step kept the limits
    step_failed: bool = False  # the last one that was reviewed
    failed_steps: int = 0  # under noise, since the last repeat
    stalls: int = 0  # steps in a row whose promise was lost in noise or rounding
    roughness: float = 0.0  # without noise: how much of late the model took for noise, up to 1
    keeps_category: bool = False  # a restart in other categories must first find their own best
    is_spanned: bool = False  # steps stay within the span of the runs so far
    least_radius: float = 0.0  # under noise; in a span, shrinking never sheds the far runs

    def afresh(self, centre: Array, seen: int, radius: float = tuning.FIRST_RADIUS) -> "Region":
        """A new one with the same scales. It will review the runs after the first `seen`."""
        return Region(centre, self.scale, radius, idle=self.idle, seen=seen)

    def news(self, archive: Archive) -> Indices:
        """The rows of the runs that it has still to review."""
        rows = archive.since(self.seen)
        return np.compress((archive.ids[rows] >= self.first_id) | (archive.ids[rows] < 0), rows)

    def resized(self, factor: float) -> "Region":
        factor = float(np.clip(max(factor, 1e-3), 1e-15 / self.radius, 1e40 / self.radius))
        variances = [rescaled_variances(own, factor) for own in self.variances]
        return attrs.evolve(self, radius=self.radius * factor, variances=variances)

    def check(self, domain: Domain, kernels: int) -> None:
        """Refuse a saved region that this code could not have written."""
        size, what = len(domain.start), "the trust region"
        require(self.centre.shape == self.scale.shape == (size,), what)
        require(domain.holds(self.centre), what)
        for step in self.steps:
            require(step.point.shape == step.origin.shape == (size,), what)
            require(np.isfinite([*step.point, *step.origin]).all(), what)
            require(0 < step.radius < 1e300 and 0 < step.promised < np.inf, what)
        require([v.shape for v in self.variances] in ([], [(PARTS,)] * kernels), what)
        sizes = np.concatenate([self.scale, [self.radius], *self.variances])
        require(((sizes > 0) & (sizes < 1e300)).all(), what)
        require(self.radius > 1 / tuning.HUGE, what)
        require(self.shape.shape in ((0, 0), (size, size)), what)
        require(np.isfinite([*self.shape.flat, self.caution, self.least_radius]).all(), what)
        require(all(i < size for i in self.idle), "the idle parameters")


class Frame:
    """*Offsets* are moves from the centre in trust radii, of the parameters that are `moving`.

    Categories and idle parameters are not among those. A move is `matrix @ offset`.
    """

    def __init__(self, domain: Domain, region: Region) -> None:
        self.domain, self.centre = domain, region.centre
        moving = np.ones(len(region.centre), bool)
        moving[[*domain.categories, *region.idle]] = False
        self.moving = np.flatnonzero(moving)
        self.size = len(self.moving)  # of an offset
        self.origin, self.category = np.zeros(self.size), self.centre[domain.categories]
        self.finest = np.maximum(
            tuning.FLOAT_RESOLUTION * np.abs(self.centre), 2 * domain.least_change(self.centre)
        )
        self.finest[domain.whole] = tuning.INTEGER_WIDTH
        self.widths = np.maximum(region.radius * region.scale, self.finest)
        self._shape = region.shape[np.ix_(self.moving, self.moving)] if len(region.shape) else None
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

    def allowed(self, points: Array) -> Array:
        """The nearest points that could be run."""
        return self.domain.allowed(np.clip(points, -1e150, 1e150), self.widths)

    def constraints(self) -> LinearConstraints:
        """The bounds and the constraints on parameters that a step could reach, on offsets."""
        domain, moving = self.domain, self.moving
        rooms = [(domain.high - self.centre)[moving], (self.centre - domain.low)[moving]]
        rows = [self.matrix, -self.matrix]
        equal: Mask = np.zeros(2 * len(moving), bool)
        if domain.polytope is not None:
            rows.append(domain.polytope.gradients(self.centre)[:, moving] @ self.matrix)
            rooms.append(-domain.polytope.excesses(self.centre))
            equal = np.concatenate([equal, domain.polytope.equal])
        matrix, room = np.vstack(rows), np.concatenate(rooms)
        lengths = np.linalg.norm(matrix, axis=1)
        near = (lengths > 0) & (equal | (room < max(tuning.STEP_REACHES) * lengths))
        lengths = lengths[near]
        return LinearConstraints(matrix[near] / lengths[:, None], room[near] / lengths, equal[near])
