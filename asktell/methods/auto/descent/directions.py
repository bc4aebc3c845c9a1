"""Perturbations in orthogonal cycles, each cycle turned at random."""

import functools
import math

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.model.design import orthonormal
from asktell.methods.papers.directions import Hadamard
from asktell.methods.streams import Purpose, Stream


def rows(seed: int, size: int, first: int, count: int) -> Array:
    """So many rows of an endless table, as [direction, parameter], with a mean square of 1.

    For a few parameters, a cycle is a random rotation. For many, it is a Hadamard matrix with its
    rows and columns shuffled and scaled at random, of which a row costs O(p).
    """
    is_rotated = size <= tuning.MOST_ROTATED
    period = size if is_rotated else 1 << (size - 1).bit_length()
    cycles, places = np.divmod(np.arange(first, first + count), period)
    entries, parts = Stream(seed, Purpose.DIRECTIONS), []
    for cycle in np.unique(cycles).tolist():
        own = places[cycles == cycle]
        if is_rotated:
            parts.append(
                orthonormal(entries.normals(cycle * size, size, size))[own] * math.sqrt(size)
            )
        else:
            parts.append(_hadamard_rows(seed, size, period, cycle, own.tolist()))
    return np.vstack(parts)


def _hadamard_rows(seed: int, size: int, period: int, cycle: int, places: list[int]) -> Array:
    order, columns, factors = _shuffles(seed, size, period, cycle)
    matrix = Hadamard(period, one_sided=False)
    return np.array([matrix.rows(int(order[place]), 1)[0, columns] * factors for place in places])


@functools.lru_cache(maxsize=1)
def _shuffles(seed: int, size: int, period: int, cycle: int) -> tuple[Indices, Indices, Array]:
    order, columns = (
        Stream(seed, Purpose.ORDER).permutation(2 * cycle + i, period) for i in (0, 1)
    )
    # Entries of one size could not tell the diagonal of the Hessian from its trace.
    signs, sizes = Stream(seed, Purpose.DIRECTIONS).signs(2 * cycle, 2, size)
    factors = signs * (1 + tuning.UNEVEN_ENTRIES * sizes) / math.hypot(1, tuning.UNEVEN_ENTRIES)
    return order, columns[:size], factors
