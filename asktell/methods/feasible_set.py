"""The constraints on the parameters' values, and the nearest point that keeps them.

A curved constraint is replaced by its tangent, again and again, as in Newton's method. If that
finds no point, the point is drawn back towards the start, which keeps every constraint.
"""

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.coordinates import Coordinates
from asktell.methods.known import Functions
from asktell.methods.numerics import highs
from asktell.methods.numerics.blas import one_thread
from asktell.methods.numerics.least_distance import constrained_move

# As shares of a constraint's terms. A projection ends just inside, so that the user's own sum,
# taken in any order, agrees.
TOLERANCE = 1e-10
_CLEAR, INSIDE = 2e-15, 1e-13
MOST_TANGENTS, MOST_PROGRAMMES, HALVINGS = 20, 4, 30  # for curved constraints; more take longer


@attrs.frozen(eq=False)
class FeasibleSet:
    """Each of the `functions` of the values of the `columns` is at most 0, or 0 where `equal`."""

    coordinates: Coordinates
    columns: Indices
    functions: Functions
    equal: Mask
    start: Array  # these three are points, with every coordinate
    low: Array
    high: Array
    whole: Mask  # of the columns

    def excesses(self, point: Array) -> Array:
        return self.functions.values(self._values(point))

    @property
    def is_curved(self) -> bool:
        return bool(self.functions.is_curved.any())

    def gradients(self, point: Array) -> Array:
        gradients = np.zeros((len(self.equal), len(point)))
        gradients[:, self.columns] = (
            self._slopes(point) * self.coordinates.slopes(point)[self.columns]
        )
        return gradients

    def _values(self, point: Array) -> Array:
        return self.coordinates.values(point)[..., self.columns]

    def _slopes(self, point: Array) -> Array:
        return self.functions.slopes(self._values(point))

    def _sizes(self, point: Array) -> Array:
        return self.functions.sizes(self._values(point))

    def holds(self, point: Array, clearly: bool = False) -> bool:
        return bool(self.hold(point, clearly))

    def hold(self, points: Array, clearly: bool = False) -> Mask:
        """For each row. The sums of a table may round otherwise than those of one point."""
        values, functions = self._values(points), self.functions
        excesses = functions.values(values)
        movable = functions.involves[:, ~self.whole].any(axis=1) & ~self.equal
        room = np.where(movable & clearly, -_CLEAR, TOLERANCE) * functions.sizes(values)
        return np.asarray((np.where(self.equal, np.abs(excesses), excesses) <= room).all(axis=-1))

    def relaxed(self, point: Array, lengths: Array) -> Array:
        """The nearest point in units of `lengths`, which need not be whole."""
        with one_thread():
            found = self._projected(point, lengths, np.ones(len(self.columns), bool))
        return self._drawn_back(point, whole=False) if found is None else found

    def nearest(self, point: Array, lengths: Array) -> Array:
        """For a point within the bounds. The constraints' integers come out whole."""
        if np.array_equal(point[self.columns], self.start[self.columns]):
            return point
        with one_thread():
            found = self._projected(self._rounded(point), lengths, ~self.whole, any(self.whole))
            if found is None and self.whole.any():
                # Rounding the relaxed point is quick, and seldom fails without equalities.
                relaxed = self.relaxed(point, lengths)
                found = self._projected(self._rounded(relaxed), lengths, ~self.whole)
                for _ in range(MOST_PROGRAMMES if self.is_curved else 1):
                    if found is not None or (solved := self._branched(relaxed, lengths)) is None:
                        break
                    relaxed = self._rounded(solved)
                    found = self._projected(relaxed, lengths, ~self.whole)
        return self._drawn_back(point, whole=True) if found is None else found

    def _drawn_back(self, point: Array, whole: bool) -> Array:
        """The start's values; or if a constraint is curved, a point on the way, by bisection."""
        found, low, high = point.copy(), 0.0, 1.0
        found[self.columns] = self.start[self.columns]
        origin = found
        for _ in range(HALVINGS if self.is_curved else 0):
            between = origin + (share := (low + high) / 2) * (point - origin)
            between = self._rounded(between) if whole else between
            if self.holds(between, clearly=True):
                found, low = between, share
            else:
                high = share
        return found

    def _rounded(self, point: Array) -> Array:
        point, whole = point.copy(), self.columns[self.whole]
        point[whole] = np.rint(point[whole]) + 0.0
        return point

    def ends(self, point: Array) -> tuple[Array, Array]:
        # A value that is searched by its logarithm must not be sent to 0.
        floor = np.where(self.coordinates.log, np.minimum(point, self.start) - 3, -np.inf)
        with np.errstate(over="ignore"):
            return self._values(np.maximum(self.low, floor)), self._values(self.high)

    def _projected(
        self, point: Array, lengths: Array, moving: Mask, only_check: bool = False
    ) -> Array | None:
        if self.holds(point, clearly=True):
            return point
        if only_check and not self.equal.any():
            return None
        if moving.any():
            for margin in (INSIDE, 0.0):  # a set may have no inside
                found: Array | None = point
                # One solution is exact only beside the distance moved, so a second polishes it.
                for _ in range(MOST_TANGENTS if self.is_curved else 2):
                    if found is not None:
                        found = self._solved(found, lengths, moving, margin)
                    if found is not None and self.holds(found, clearly=bool(margin)):
                        return found
        return point if self.holds(point) else None

    def _solved(self, point: Array, lengths: Array, moving: Mask, margin: float) -> Array | None:
        values, (low, high) = self._values(point)[moving], self.ends(point)
        units = (self.coordinates.slopes(point) * lengths)[self.columns][moving]
        matrix, equal = self._slopes(point)[:, moving] * units, self.equal
        room = -self.excesses(point) - margin * self._sizes(point) * ~equal
        if np.isnan(room).any():
            return None
        sizes = np.abs(matrix).max(axis=1)  # so that no constraint's unit makes it look empty
        sizes[sizes == 0] = 1
        matrix, room, unit = matrix / sizes[:, None], room / sizes, np.eye(len(units))
        with np.errstate(over="ignore"):
            ends = [room, (high[moving] - values) / units, (values - low[moving]) / units]
        sides = np.vstack([matrix, unit, -unit])
        move = constrained_move(sides, np.concatenate(ends), np.pad(equal, (0, 2 * len(units))))
        if move is None:
            return None
        moved, columns = self.coordinates.values(point), self.columns[moving]
        values, dust = values + units * move, _CLEAR * (np.abs(values) + units)
        # A value that is to lie on its bound must not keep the dust of the subtraction.
        values = np.where(values < low[moving] + dust, low[moving], values)
        moved[columns] = np.where(values > high[moving] - dust, high[moving], values)
        found = point.copy()
        found[columns] = np.clip(self.coordinates.points(moved), self.low, self.high)[columns]
        return found

    def is_empty(self, lengths: Array) -> bool:
        """Whether it is proven that no point keeps all the constraints."""
        return (
            not self.is_curved and highs.solve(self._programme(self.start, lengths)).is_infeasible
        )

    def _branched(self, point: Array, lengths: Array) -> Array | None:
        if np.isnan(self.excesses(point)).any():
            return None
        if (unknowns := highs.solve(self._programme(point, lengths)).x) is None:
            return None
        unknowns, moved, found = (
            unknowns[: len(self.columns)],
            self.coordinates.values(point),
            point.copy(),
        )
        moved[self.columns] = unknowns
        reals = self.coordinates.points(moved)[self.columns]
        found[self.columns] = np.where(self.whole, unknowns, reals)
        return np.asarray(np.clip(found, self.low, self.high))

    def _programme(self, point: Array, lengths: Array) -> highs.Programme:
        """The least sum of distances, as a mixed-integer programme.

        Its unknowns are the columns, their distances from the point, and a 0 or 1 for each entry
        of a table. A column stands for its value, or for its coordinate if that is whole.
        """
        count, maps, whole = len(self.columns), self.coordinates, self.whole
        tables = {k: maps.tables[i] for k, i in enumerate(self.columns) if i in maps.tables}
        width = 2 * count + sum(map(len, tables.values()))
        slopes, values = maps.slopes(point)[self.columns], self._values(point)
        target = np.where(whole, point[self.columns], values)
        factors = np.where(whole, slopes, 1.0)
        factors[list(tables)] = 0
        offsets = np.where(factors != 0, values - factors * target, 0)

        tangents, limits = self._slopes(point), -self.functions.values(0 * values)
        if self.is_curved:
            limits = tangents @ values - self.excesses(point)
        own = np.zeros((len(self.equal), width))
        own[:, :count] = tangents * factors
        ties, place = np.zeros((2 * len(tables), width)), 2 * count
        for row, (k, table) in enumerate(tables.items()):
            entries = slice(place, place := place + len(table))
            own[:, entries] = np.outer(tangents[:, k], table)
            ties[2 * row, entries], ties[2 * row + 1, entries] = 1, np.arange(len(table))
            ties[2 * row + 1, k] = -1
        limits, ones = limits - tangents @ offsets, np.tile([1.0, 0.0], len(tables))
        at, apart = np.eye(count, width), np.eye(count, width, count)
        sides = (
            np.concatenate([np.where(self.equal, limits, -np.inf), target, -target, ones]),
            np.concatenate([limits, np.full(2 * count, np.inf), ones]),
        )
        low, high, costs, units = np.zeros(width), np.ones(width), np.zeros(width), np.ones(width)
        ends = self._values(self.low), self.ends(point)[1]
        low[:count] = np.where(whole, self.low[self.columns], ends[0])
        high[:count] = np.where(whole, self.high[self.columns], ends[1])
        high[count : 2 * count] = np.inf
        lengths = lengths[self.columns] * np.where(whole, 1, slopes)
        costs[count : 2 * count] = 1 / lengths
        units[: 2 * count] = np.tile(np.where(whole, 1, lengths), 2)
        is_whole = np.ones(width)
        is_whole[:count], is_whole[count : 2 * count] = whole, 0
        matrix = np.vstack([own, apart + at, apart - at, ties])
        return highs.Programme(costs, is_whole, (low, high), matrix, sides, units)
