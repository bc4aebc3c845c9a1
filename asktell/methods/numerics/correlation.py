"""Square roots L of correlation matrices, C = L L'. Tables are [vector, entry]."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics.bases import orthonormal, signed

Kernel = Callable[[Array], Array]  # from distances to correlations

# Added to the diagonal of a matrix that is all but singular, as a Gaussian kernel's is.
NUGGET, VECCHIA_NUGGET = 1e-6, 1e-4
NEIGHBOURS = 30  # that each place is conditioned on; the time grows with their cube
_PLACES_AT_ONCE = 2000
_SPARE_MODES, _POWER_ITERATIONS = 10, 2


class Root(Protocol):
    def times(self, normals: Array) -> Array:
        """L z for each row z."""

    def solved(self, moves: Array) -> Array:
        """L⁻¹ x for each row x."""

    def solved_transposed(self, normals: Array) -> Array:
        """L'⁻¹ z for each row z."""

    def modes(self, count: int) -> tuple[Array, Array]:
        """The largest eigenvalues of C, and the rows z for which L z are their eigenvectors."""


class SymmetricRoot:
    """Exact, from the eigenvectors of a whole matrix."""

    def __init__(self, correlations: Array) -> None:
        values, axes = np.linalg.eigh(correlations)
        self.least = float(values[0])  # below 0 if the matrix is not positive
        self._values = np.maximum(values[::-1], NUGGET)
        self._axes = signed(axes.T[::-1])

    def _power(self, rows: Array, power: float) -> Array:
        return np.asarray(rows @ self._axes.T * self._values**power @ self._axes)

    def times(self, normals: Array) -> Array:
        return self._power(normals, 0.5)

    def solved(self, moves: Array) -> Array:
        return self._power(moves, -0.5)

    solved_transposed = solved

    def modes(self, count: int) -> tuple[Array, Array]:
        return self._values[:count], self._axes[:count]


class VecchiaRoot:
    """Vecchia's (1988) approximation, in time and memory that are linear in the places.

    The places come in a scattered order, and each is conditioned on its nearest earlier ones. The
    inverse of L is then sparse (Guinness, 2018).
    """

    def __init__(self, places: Array, kernel: Kernel) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size = len(places)
        self._order = np.argsort(_scattered(size, 1)[0], kind="stable")
        places, entries, columns = places[self._order], [], []
        for first in range(0, size, _PLACES_AT_ONCE):
            own = np.arange(first, min(first + _PLACES_AT_ONCE, size))
            columns.append(np.column_stack([_earlier_neighbours(places, own), own]))
            entries.append(_conditional_rows(places, columns[-1], kernel))
        rows = np.repeat(np.arange(size), NEIGHBOURS + 1)
        placed = np.ravel(np.vstack(entries)), (rows, np.maximum(np.vstack(columns), 0).ravel())
        self._inverse = sparse.csr_matrix(placed, (size, size))
        # It is triangular already, so its transpose is factored without any fill.
        self._solver = splu(self._inverse.T, permc_spec="NATURAL", diag_pivot_thresh=0)

    def _in_given_order(self, columns: Array) -> Array:
        rows = np.empty(columns.T.shape)
        rows[:, self._order] = columns.T
        return rows

    def times(self, normals: Array) -> Array:
        return self._in_given_order(self._solver.solve(normals.T, "T"))

    def solved(self, moves: Array) -> Array:
        return np.asarray((self._inverse @ moves.T[self._order]).T)

    def solved_transposed(self, normals: Array) -> Array:
        return self._in_given_order(self._inverse.T @ normals.T)

    def modes(self, count: int) -> tuple[Array, Array]:
        """By subspace iteration (Halko, Martinsson and Tropp, 2011)."""
        normals = _scattered(len(self._order), count + _SPARE_MODES) - 0.5
        for _ in range(_POWER_ITERATIONS):
            normals = orthonormal(self._solver.solve(self.times(normals).T[self._order]).T)
        moves = self.times(normals)
        values, axes = np.linalg.eigh(moves @ moves.T)
        return values[::-1][:count], signed(axes.T[::-1][:count]) @ normals


def _scattered(size: int, count: int) -> Array:
    """Uniform numbers that are the same in every release, since they define the prior."""
    return np.asarray((np.random.PCG64(0).random_raw((count, size)) >> np.uint64(11)) * 2.0**-53)


def _earlier_neighbours(places: Array, own: Indices) -> Indices:
    """As [place, neighbour], and -1 where there are too few."""
    from scipy.spatial import KDTree

    count = min(3 * NEIGHBOURS if own[0] else len(own), own[-1] + 1)
    near = KDTree(places[: own[-1] + 1]).query(places[own], count)[1].reshape(len(own), -1)
    near = np.pad(near, ((0, 0), (0, NEIGHBOURS)), constant_values=len(places))
    near = np.take_along_axis(near, np.argsort(near >= own[:, None], axis=1, kind="stable"), 1)
    return np.where(near < own[:, None], near, -1)[:, :NEIGHBOURS]


def _conditional_rows(places: Array, groups: Indices, kernel: Kernel) -> Array:
    """The weights that turn each group's last place into its standardised innovation."""
    own, is_there, size = places[groups], groups >= 0, groups.shape[1]
    distances = np.linalg.norm(own[:, :, None] - own[:, None], axis=-1)
    matrices = kernel(distances) * is_there[:, None] * is_there[..., None] * (1 - VECCHIA_NUGGET)
    matrices[:, range(size), range(size)] = 1
    last = np.linalg.solve(matrices, np.eye(size)[None, :, -1:])[..., 0]
    return np.asarray(last / np.sqrt(last[:, -1:]))


def _spherical(distances: Array) -> Array:
    near = np.minimum(distances, 1)
    return np.asarray(1 - 1.5 * near + 0.5 * near**3)


# Distances are in correlation lengths, as PEST's and pyEMU's variograms have them.
KERNELS: dict[str, Kernel] = {
    "exponential": lambda distances: np.exp(-distances),
    "gaussian": lambda distances: np.exp(-np.square(distances)),
    "spherical": _spherical,
}
