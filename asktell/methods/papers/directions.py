"""Direction sets. Each computes its rows from their index, in O(p) memory a row."""

import math
from collections.abc import Sequence

import numpy as np

from asktell.checks import Array, Indices
from asktell.errors import SettingsError
from asktell.methods.streams import Stream


class Directions:
    size: int
    period: int | None = None  # None for random directions
    reach = 1.0  # the largest entry
    second_moment = 1.0  # the mean of d d' is this times I
    fourth_moment = 1.0

    def rows(self, first: int, count: int) -> Array:
        raise NotImplementedError


class Signs(Directions):
    def __init__(self, size: int, stream: Stream) -> None:
        self.size, self._stream = size, stream

    def rows(self, first: int, count: int) -> Array:
        return self._stream.signs(first, count, self.size)


class Sphere(Directions):
    def __init__(self, size: int, stream: Stream) -> None:
        self.size, self._stream = size, stream
        self.second_moment = 1 / size

    def rows(self, first: int, count: int) -> Array:
        normals = self._stream.normals(first, count, self.size)
        rows: Array = normals / np.sqrt((normals * normals).sum(axis=1, keepdims=True))
        return rows


class Uniform(Directions):
    def __init__(self, size: int, stream: Stream, eta: float) -> None:
        self.size, self._stream, self.reach = size, stream, eta
        self.second_moment, self.fourth_moment = eta**2 / 3, eta**4 / 5

    def rows(self, first: int, count: int) -> Array:
        return self.reach * (2 * self._stream.uniforms(first, count, self.size) - 1)


class AsymmetricBernoulli(Directions):
    def __init__(self, size: int, stream: Stream, epsilon: float) -> None:
        self.size, self._stream = size, stream
        self.reach = self.second_moment = high = 1 + epsilon
        self.fourth_moment = high * (1 + high**3) / (1 + high)

    def rows(self, first: int, count: int) -> Array:
        draws = self._stream.uniforms(first, count, self.size)
        return np.where(draws < 1 / (1 + self.reach), self.reach, -1.0)


class Discrete(Directions):
    """Independent entries, with the user's values and chances."""

    def __init__(self, size: int, stream: Stream, values: Array, chances: Array) -> None:
        self.size, self._stream = size, stream
        order = np.argsort(-values, kind="stable")
        self._values, self._ends = values[order], np.cumsum(chances[order])[:-1]
        self.reach = float(np.abs(values).max())
        self.second_moment, self.fourth_moment = (float(chances @ values**n) for n in (2, 4))

    def rows(self, first: int, count: int) -> Array:
        if len(self._values) == 2 and not self._values.sum():  # the very signs that SPSA draws
            return self.reach * self._stream.signs(first, count, self.size)
        draws = self._stream.uniforms(first, count, self.size)
        return self._values[np.searchsorted(self._ends, draws, side="right")]


class Cycle(Directions):
    period: int

    def _places(self, first: int, count: int) -> Indices:
        places: Indices = np.arange(first, first + count) % self.period
        return places


class Hadamard(Cycle):
    """Sylvester's matrix. One-sided methods skip its column of ones, to get rows of mean 0."""

    def __init__(self, size: int, one_sided: bool) -> None:
        self.size = size
        self.period = 1 << (size + one_sided - 1).bit_length()
        self._columns = np.arange(size) + one_sided
        self._parity = np.ones(1)  # (-1) to the number of set bits
        while len(self._parity) < self.period:
            self._parity = np.concatenate([self._parity, -self._parity])

    def rows(self, first: int, count: int) -> Array:
        return self._parity.take(self._places(first, count)[:, None] & self._columns)


class Circulant(Cycle):
    def __init__(self, size: int) -> None:
        self.size, self.period = size, size + 1
        self._peak = math.sqrt(size + 1)
        self._dip = (self._peak - 1) / size
        self.reach = max(1.0, self._peak - self._dip)

    def rows(self, first: int, count: int) -> Array:
        rows = np.full((count, self.size), -self._dip)
        for row, place in zip(rows, self._places(first, count), strict=True):
            if place < self.size:
                row[place] += self._peak
            else:
                row[:] = -1
        return rows


class Lexicographic(Cycle):
    """Every tuple over (-1, -1, 2), the last coordinate changing fastest."""

    LARGEST = 33  # 3^33 rows are already beyond the largest budget
    reach, second_moment, fourth_moment = 2.0, 2.0, 6.0

    def __init__(self, size: int) -> None:
        self.size, self.period = size, 3 ** min(size, self.LARGEST)

    def rows(self, first: int, count: int) -> Array:
        digits = self._places(first, count)[:, None] // 3 ** np.arange(self.size)[::-1] % 3
        return np.where(digits == 2, 2.0, -1.0)


class Axes(Cycle):
    """The unit vectors in this `order`, then, `with_pairs`, each sum of two of them once."""

    def __init__(
        self, size: int, with_pairs: bool = False, order: Sequence[int] | None = None
    ) -> None:
        self.size, self._order = size, None if order is None else np.array(order)
        if order is not None and len(order) != size:
            raise SettingsError(f"permutation has {len(order)} entries for {size} free parameters")
        self.period = size * (size + 1) // 2 if with_pairs else size
        self.second_moment = 1 / self.period

    def ends(self, first: int, count: int) -> tuple[Indices, Indices]:
        """The two coordinates that each row moves: the same one twice for a unit vector."""
        shift, axis = np.divmod(self._places(first, count), self.size)
        other = (axis + shift) % self.size
        return (axis, other) if self._order is None else (self._order[axis], self._order[other])

    def rows(self, first: int, count: int) -> Array:
        rows = np.zeros((count, self.size))
        for axis in self.ends(first, count):
            rows[np.arange(count), axis] = 1
        return rows


class Given(Cycle):
    """The user's own rows, held to conditions P1 and P2 of Chandramouli et al."""

    def __init__(self, size: int, matrix: Array, one_sided: bool) -> None:
        self.size, self.period, self._matrix = size, len(matrix), matrix
        self.reach = float(np.abs(matrix).max())
        if matrix.shape[1] != size:
            raise SettingsError(
                f"directions has {matrix.shape[1]} columns for {size} free parameters; "
                "give one direction in each row"
            )
        # Fewer rows than columns cannot meet P1, and would make the product needlessly large.
        if self.period < size or not np.allclose(
            matrix.T @ matrix / self.period, np.eye(size), rtol=0, atol=1e-6
        ):
            raise SettingsError(
                "directions breaks condition P1: the mean of d d' over the rows must be the "
                "identity; make the columns orthogonal, each with a mean square of 1"
            )
        if one_sided and np.abs(matrix.mean(axis=0)).max() > 1e-6:
            raise SettingsError(
                "directions breaks condition P2, which a one-measurement method needs: "
                "the rows must sum to zero; add the negative of every row"
            )

    def rows(self, first: int, count: int) -> Array:
        return self._matrix[self._places(first, count)]
