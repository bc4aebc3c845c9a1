"""The trust region: where it is, how large, and what the last step promised."""

import attrs
import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.model.surrogate import PARTS, rescaled
from asktell.methods.domain import Domain
from asktell.plain import no_numbers, no_rows, require

FIRST_RADIUS, LEAST_RADIUS, _MOST_RADIUS = 0.5, 1e-9, 1e40  # scales
_INTEGER_WIDTH = 1.5  # so that a step in two integers at once fits
_RESOLUTION = 1e-13  # of a float, with a margin


@attrs.define
class Region:
    centre: Array = attrs.Factory(no_numbers)
    scale: Array = attrs.Factory(no_numbers)
    radius: float = FIRST_RADIUS
    shape: Array = attrs.Factory(no_rows)  # stretches the ball along valleys; empty if it is round
    idle: list[int] = attrs.Factory(list)  # coordinates that have had no effect at all
    variances: list[Array] = attrs.Factory(list)  # for the objective's model and the constraints'
    seen: int = 0  # the archive's count when it was last looked at
    step: Array = attrs.Factory(no_numbers)  # where the last block stepped to, if it did
    promised: float = 0.0
    doubted: bool = False  # that step failed, so the model may need mending
    stalls: int = 0  # blocks in a row that promised next to nothing
    setbacks: int = 0  # failed steps since noise was last measured
    unexplained: float = 0.0  # without noise: the share of late that the model took for noise
    misses: int = 0  # steps that failed, or that were far off in a small or grainy region
    caution: float = 0.0  # standard errors by which the last step kept its constraints
    keeps_kind: bool = False  # a restart in other categories must first find their own best
    share: float = 0.0  # of the budget, if the last block was a long one of pairs
    sparse_due: int = 0  # while the Jacobian is taken to be sparse: the count for the next step

    @property
    def is_rough(self) -> bool:
        """Whether steps have failed in ways that noise near a limit would explain."""
        return self.misses >= 2

    def afresh(self, centre: Array | None = None, seen: int | None = None) -> "Region":
        """Of the first radius and round, here or at another centre."""
        centre, seen = (
            self.centre if centre is None else centre,
            self.seen if seen is None else seen,
        )
        return Region(centre, self.scale, idle=self.idle, seen=seen, misses=self.misses)

    def resize(self, factor: float) -> None:
        factor = max(min(factor, _MOST_RADIUS / self.radius), 1e-3, 1e-15 / self.radius)
        self.radius *= factor
        self.variances = [rescaled(own, factor) for own in self.variances]

    def has_converged(self, frame: "Frame") -> bool:
        narrow = self.radius <= np.maximum(frame.finest / 8 / self.scale, LEAST_RADIUS)
        return bool(self.stalls >= 3 or narrow[frame.moving].all())

    def check(self, domain: Domain, models: int) -> None:
        size = len(domain.start)
        require(self.centre.shape == self.scale.shape == (size,), "the trust region")
        require(domain.holds(self.centre) and len(self.step) in (0, size), "the trust region")
        sizes = np.concatenate([self.scale, [self.radius], *self.variances])
        require(((sizes > 0) & (sizes < 1e300)).all(), "the trust region")
        require(self.shape.shape in ((0, 0), (size, size)), "the trust region")
        require(
            np.isfinite([*self.shape.flat, *self.step, self.promised]).all(), "the trust region"
        )
        require(all(i < size for i in self.idle), "the idle parameters")
        require([v.shape for v in self.variances] in ([], [(PARTS,)] * models), "the variances")


class Frame:
    """Offsets from the centre, in trust radii, of the coordinates that are free to move."""

    def __init__(self, domain: Domain, region: Region) -> None:
        self.domain, self.centre = domain, region.centre
        moving = np.ones(len(region.centre), bool)
        moving[[*domain.categories, *region.idle]] = False
        self.moving = np.flatnonzero(moving)
        self.finest = np.maximum(
            _RESOLUTION * np.abs(self.centre), 2 * domain.least_change(self.centre)
        )
        self.finest[domain.whole] = _INTEGER_WIDTH
        self.widths = np.maximum(region.radius * region.scale, self.finest)
        self.kind, self.keeps_kind = self.centre[domain.categories], region.keeps_kind
        self.matrix, self._inverse = np.diag(self.widths[self.moving]), None
        if len(region.shape):
            self.matrix = self.matrix @ region.shape[np.ix_(self.moving, self.moving)]
            self._inverse = np.linalg.inv(self.matrix)

    def offsets(self, points: Array) -> Array:
        moves = (points - self.centre)[..., self.moving]
        found: Array = (
            moves / self.widths[self.moving] if self._inverse is None else moves @ self._inverse.T
        )
        return found

    def kinds(self, points: Array) -> Array:
        return points[..., self.domain.categories]

    def points(self, offsets: Array, around: Array | None = None) -> Array:
        """Not yet within the bounds, nor whole."""
        points = np.tile(self.centre if around is None else around, (*offsets.shape[:-1], 1))
        points[..., self.moving] += offsets @ self.matrix.T
        return points

    def allowed(self, points: Array) -> Array:
        return self.domain.nearest(np.clip(points, -1e150, 1e150), self.widths)

    def sides(self) -> tuple[Array, Array, Mask]:
        """Bounds and constraints on parameters as rows @ offset <= room, and which are equal."""
        domain, moving = self.domain, self.moving
        with np.errstate(over="ignore"):
            rooms = [(domain.high - self.centre)[moving], (self.centre - domain.low)[moving]]
        rows, equal = [self.matrix, -self.matrix], np.zeros(2 * len(moving), bool)
        if domain.polytope is not None:
            rows.append(domain.polytope.gradients(self.centre)[:, moving] @ self.matrix)
            rooms.append(-domain.polytope.excesses(self.centre))
            equal = np.concatenate([equal, domain.polytope.equal])
        matrix, room = np.vstack(rows), np.concatenate(rooms)
        lengths = np.linalg.norm(matrix, axis=1)
        near = (lengths > 0) & (equal | (room < 4 * lengths))
        return matrix[near] / lengths[near, None], room[near] / lengths[near], equal[near]
