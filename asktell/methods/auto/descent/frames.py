"""Directions in orthogonal cycles, each cycle turned at random. Entries have a mean square of 1."""

import math

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.papers.directions import Hadamard
from asktell.methods.streams import Purpose, Stream

MOST_ROTATED = 32

# Entries of one size could not tell the diagonal of the Hessian from its trace.
_UNEVEN = 0.45


class Frames:
    """Random rotations for a few parameters; for many, shuffled Hadamard rows, at O(p) each."""

    def __init__(self, size: int, seed: int) -> None:
        self._size = size
        self._entries = Stream(seed, Purpose.DIRECTIONS)
        self._order = Stream(seed, Purpose.ORDER)
        self._hadamard = None
        if size > MOST_ROTATED:
            self._hadamard = Hadamard(1 << (size - 1).bit_length(), one_sided=False)
        self._period = self._hadamard.period if self._hadamard else size
        self._cycle = -1
        self._frame: Array = np.zeros(0)
        self._shuffles: list[Indices] = []

    def rows(self, first: int, count: int) -> Array:
        rows = np.empty((count, self._size))
        for i in range(count):
            cycle, place = divmod(first + i, self._period)
            if cycle != self._cycle:
                self._turn(cycle)
            if self._hadamard is None:
                rows[i] = self._frame[place]
            else:
                order, columns = self._shuffles
                rows[i] = self._hadamard.rows(int(order[place]), 1)[0, columns] * self._frame
        return rows

    def _turn(self, cycle: int) -> None:
        size = self._size
        if self._hadamard is None:
            rotation, triangle = np.linalg.qr(self._entries.normals(cycle * size, size, size))
            # Fixing the signs makes it uniform, and the same under any LAPACK.
            self._frame = (rotation * np.sign(np.diag(triangle))).T * math.sqrt(size)
        else:
            signs, sizes = self._entries.signs(2 * cycle, 2, size)
            self._frame = signs * (1 + _UNEVEN * sizes) / math.hypot(1, _UNEVEN)
            order, columns = (self._order.permutation(2 * cycle + i, self._period) for i in (0, 1))
            self._shuffles = [order, columns[:size]]
        self._cycle = cycle
