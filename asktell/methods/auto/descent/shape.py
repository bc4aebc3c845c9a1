"""How wide to probe in each direction, and around which centre. All lengths are in scales."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.screening import NO_LIMIT
from asktell.methods.domain import Domain

FARTHEST = 1e50

_TAPER = 0.5  # of the reach, over the budget
_OF_ROOM = 0.8
_FLOOR, _FLOOR_HALF_OPEN = 1.0, 0.4  # of the reach, on a bound
_TO_BOUND = 0.7  # even a range with two ends may blow up at one, as rates and sizes do
_TO_BOUND_HALF_OPEN = 0.6  # of the way there, for a probe
_GROWTH = 0.5  # of the distance travelled
_FOLLOWING = 0.5  # a half-open reach goes with this power of the distance to its bound
_FINEST = 1e-7
_RESOLUTION = 1e-13  # of a float, with a margin


class Box:
    """The domain with its start at 0 and its scale at 1."""

    def __init__(self, domain: Domain, scale: Array) -> None:
        self.domain, self.scale = domain, scale
        with np.errstate(over="ignore"):
            self.low, self.high = self.inward(domain.low), self.inward(domain.high)
        # Mostly rates, sizes and times, which tend to blow up at their one bound.
        self.half_open = (self.low > -NO_LIMIT) != (self.high < NO_LIMIT)
        first_room = self.room(np.zeros(len(self.low)))
        self._first_room = np.where(self.half_open & (first_room > 0), first_room, np.nan)

    def inward(self, points: Array) -> Array:
        return (points - self.domain.start) / self.scale

    def outward(self, points: Array) -> Array:
        return self.domain.clip(self.domain.start + self.scale * points)

    def clip(self, x: Array) -> Array:
        return np.clip(x, np.maximum(self.low, -FARTHEST), np.minimum(self.high, FARTHEST))

    def room(self, x: Array) -> Array:
        room: Array = np.minimum(x - self.low, self.high - x)
        return room

    def reach(self, x: Array) -> Array:
        """The scale in force. It grows with the distance travelled, in case it was too small."""
        travelled = np.maximum(np.abs(x), np.sqrt(np.mean(x * x)) / 2)
        reach = (
            np.maximum(1, _GROWTH * travelled)
            * np.fmax(np.fmin(self.room(x) / self._first_room, 1), 0.02) ** _FOLLOWING
        )
        capped: Array = np.minimum(reach, (self.high - self.low) / 2.5)
        return capped

    def finest(self, x: Array) -> Array:
        """The least width that still moves an integer, or a float."""
        finest = np.maximum(_FINEST, _RESOLUTION * np.abs(self.domain.start / self.scale + x))
        if self.domain.resolution is not None:
            finest = np.maximum(finest, self.domain.least_change(self.outward(x)) / self.scale)
        finest[self.domain.whole] = 0.6 / self.scale[self.domain.whole]
        return finest


class Curvature:
    """The Hessian with its eigenvalues made positive, in units of `lengths`."""

    def __init__(self, hessian: Array, lengths: Array) -> None:
        self._lengths, self.axes = lengths, None
        if hessian.ndim == 2:
            values, self.axes = np.linalg.eigh(hessian * np.outer(lengths, lengths))
        else:
            values = hessian * lengths**2
        self.values = np.abs(values)

    def stretched(self, rows: Array, factors: Array) -> Array:
        """Rows with their part along each eigenvector multiplied by its factor."""
        return rows * factors if self.axes is None else (rows @ self.axes * factors) @ self.axes.T

    def times(self, rows: Array) -> Array:
        return self.stretched(rows / self._lengths, self.values) / self._lengths


class Shape:
    """An ellipsoid as wide as the reach and the bounds allow, and narrower where the objective
    curves so much that a probe would bend by more than `bend`."""

    def __init__(
        self,
        box: Box,
        x: Array,
        hessian: Array,
        bend: float,
        reach: Array,
        bound_widths: Array,
        spent: float,
    ) -> None:
        self._box, self.reach = box, reach
        self.floor = (
            np.where(box.half_open, _FLOOR_HALF_OPEN, _FLOOR)
            * reach
            * bound_widths
            * (1 - 0.75 * spent)
        )
        finest = box.finest(x)
        widest = np.minimum(
            reach * (1 - _TAPER * spent), np.maximum(_OF_ROOM * box.room(x), self.floor)
        )
        self.widest = np.maximum(widest, finest)
        self.curvature = curvature = Curvature(hessian, self.widest)
        stiffness = (
            np.minimum(len(x) * curvature.values / bend, 1e24) if bend else 0 * curvature.values
        )
        self._shares = 1 / np.sqrt(1 + stiffness)
        shares = (
            self._shares if curvature.axes is None else np.sqrt(curvature.axes**2 @ self._shares**2)
        )
        self._lengths = np.maximum(self.widest, finest / shares)
        self.widths = self._lengths * shares

        # On a bound the centre moves inward, and the curvature model carries the slope back to x.
        low, high = x - _TO_BOUND * (x - box.low), x + _TO_BOUND * (box.high - x)
        margin = np.minimum(
            np.maximum(1.3 * np.minimum(self.widths, self.floor), finest), (high - low) / 2
        )
        self.centre = centre = np.minimum(np.maximum(x, low + margin), high - margin)
        longest = np.minimum(centre - low, high - centre)
        wary = np.maximum(_TO_BOUND_HALF_OPEN * box.room(centre), finest)
        self._longest = np.where(box.half_open, np.minimum(longest, wary), longest)

    def offsets(self, directions: Array) -> Array:
        offsets = self.from_widths(directions)
        np.clip(offsets, -self._longest, self._longest, out=offsets)
        return offsets

    def recentre(self, centre: Array) -> None:
        self.centre = centre
        self._longest = np.maximum(_TO_BOUND * self._box.room(centre), self._box.finest(centre))

    def across(self, gradients: Array) -> Array:
        """Rows of gradients, by moves that are measured in widths."""
        return self.curvature.stretched(gradients * self._lengths, self._shares)

    def to_widths(self, move: Array) -> Array:
        return self.curvature.stretched(move / self._lengths, 1 / self._shares)

    def from_widths(self, rows: Array) -> Array:
        moves: Array = self.curvature.stretched(rows, self._shares) * self._lengths
        return moves

    def distance(self, move: Array) -> float:
        """In widths."""
        return float(np.sqrt(np.mean(self.to_widths(move) ** 2)))
