"""Where a method may search."""

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods import conditions, projection
from asktell.methods.conditions import Table
from asktell.methods.coordinates import Coordinates
from asktell.methods.feasible_set import FeasibleSet
from asktell.methods.known import KnownLoss
from asktell.methods.numerics.blas import one_thread
from asktell.methods.prior import NormalPrior
from asktell.methods.resolution import written, written_around


@attrs.frozen(eq=False)
class Domain:
    start: Array
    low: Array
    high: Array
    scale: Array  # given, or else inferred
    given_scale: Array  # given, or else 1
    guessed: Mask  # where the scale is inferred
    whole: Indices  # the integer coordinates
    categories: Indices  # those of them that have no order
    coordinates: Coordinates
    feasible_set: FeasibleSet | None = None
    resolution: Array | None = None  # absolute and relative, as two rows, in the values' units
    prior: NormalPrior | None = None
    known_loss: KnownLoss | None = None
    conditions: Table = attrs.Factory(dict)
    log_integers: Indices = attrs.Factory(lambda: np.zeros(0, int))  # not among `whole`

    def inactive(self, points: Array) -> Mask:
        return conditions.inactive(self.conditions, points)

    def canonical(self, points: Array) -> Array:
        """With each inactive parameter at its start, and the `log_integers` at whole values."""
        if len(own := self.log_integers):
            points = points.copy()
            values = np.rint(self.coordinates.values(points)[..., own])
            points[..., own] = np.log(np.maximum(values, 1))
        return np.where(self.inactive(points), self.start, points) if self.conditions else points

    def clip(self, points: Array) -> Array:
        clipped: Array = np.minimum(np.maximum(points, self.low), self.high)
        return clipped

    def relaxed(self, point: Array, lengths: Array) -> Array:
        """A copy within the bounds and constraints. Distance is in units of `lengths`."""
        point = self.clip(point)
        return point if self.feasible_set is None else self.feasible_set.relaxed(point, lengths)

    def constrained(self, points: Array, lengths: Array) -> Array:
        """Rows that are whole in their integers, moved to keep the constraints."""
        if self.feasible_set is None:
            return points
        kept = points.copy()
        for row, point in zip(kept, points, strict=True):
            columns = self.feasible_set.columns
            row[columns] = self.feasible_set.nearest(self.clip(point), lengths)[columns]
        return kept

    def nearest(self, point: Array, lengths: Array | None = None) -> Array:
        """A copy that is within the bounds and constraints, and whole in its integers."""
        point = self.clip(point)
        if self.feasible_set is not None:
            units = self.scale if lengths is None else lengths
            point = self.constrained(np.atleast_2d(point), units).reshape(point.shape)
        point[..., self.whole] = np.rint(point[..., self.whole]) + 0.0  # which turns -0.0 into 0.0
        return self.canonical(point)

    def allowed(self, points: Array, lengths: Array | None = None, whole: bool = True) -> Array:
        """As `nearest`, or unless `whole` as `relaxed`; far quicker, and not always the nearest."""
        points, feasible = self.clip(points), self.feasible_set
        if feasible is not None:
            rows, lengths = np.atleast_2d(points), self.scale if lengths is None else lengths
            quick = projection.projected if whole else projection.relaxed
            exact = feasible.nearest if whole else feasible.relaxed
            with one_thread():
                found, holds = quick(feasible, rows, lengths)
            for i in np.flatnonzero(~holds):
                found[i] = exact(rows[i], lengths)
            points = found.reshape(points.shape)
        if not whole:
            return points
        points[..., self.whole] = np.rint(points[..., self.whole]) + 0.0
        return self.canonical(points)

    def some_allowed(self, points: Array, lengths: Array | None = None) -> Array:
        """As `allowed`, less the rows that would each need a programme solved: for random ones."""
        points, lengths = self.clip(points), self.scale if lengths is None else lengths
        if self.feasible_set is not None:
            with one_thread():
                points, holds = projection.projected(self.feasible_set, points, lengths)
            points = points[holds]
        points[:, self.whole] = np.rint(points[:, self.whole]) + 0.0
        return self.canonical(points)

    def with_reals_projected(self, points: Array, lengths: Array) -> Array:
        """Those of the rows that keep the constraints once their reals have been moved."""
        if self.feasible_set is None:
            return self.canonical(points)
        points, holds = projection.with_reals_projected(self.feasible_set, points, lengths)
        return self.canonical(points[holds])

    def holds(self, point: Array) -> bool:
        return bool((np.isfinite(point) & (self.low <= point) & (point <= self.high)).all())

    def admits(self, point: Array) -> bool:
        """Whether a trial could be at this point."""
        whole = point[self.whole]
        inside = self.holds(point) and bool((whole == np.rint(whole)).all())
        return inside and (self.feasible_set is None or self.feasible_set.holds(point))

    def least_change(self, point: Array) -> Array | float:
        """The smallest move in each coordinate that the simulator can see."""
        if self.resolution is None:
            return 0.0
        absolute, relative = self.resolution
        seen = np.maximum(absolute, relative * np.abs(self.coordinates.values(point)))
        change: Array = np.minimum(
            seen / self.coordinates.slopes(point), self.high / 4 - self.low / 4
        )
        return change

    def as_input(self, points: Array) -> Array:
        """Points, with each entry that has a resolution replaced by the value that is written."""
        points = self.canonical(points)
        if self.resolution is None:
            return points
        columns, inputs = self.resolution.any(axis=0), points.copy()
        values = self.coordinates.values(points)[..., columns]
        inputs[..., columns] = written(values, *self.resolution[:, columns])
        return inputs

    @property
    def is_discrete(self) -> bool:
        """Whether every parameter is whole, or is written with a limited number of digits."""
        is_discrete = np.zeros(len(self.start), bool)
        is_discrete[self.whole] = True
        if self.resolution is not None:
            is_discrete |= self.resolution.any(axis=0)
        return bool(is_discrete.all())

    def distinct_values(self, i: int, middle: float, most: int) -> Array:
        """A coordinate for each input of a discrete parameter, up to `most` on either side."""
        low, high = self.low[i], self.high[i]
        if i in self.whole or self.resolution is None:
            return np.arange(max(low, round(middle) - most), min(high, round(middle) + most) + 1.0)
        is_log = self.coordinates.log[i]
        ends = np.exp([low, middle, high]) if is_log else np.array([low, middle, high])
        values = written_around(ends, self.resolution[:, i], most)
        return np.asarray(np.clip(np.log(values) if is_log else values, low, high))
