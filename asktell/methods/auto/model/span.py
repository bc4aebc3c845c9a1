"""With more parameters than runs, the model lives in the span of the moves that were run.

The runs say nothing of any other direction, so no knowledge is lost, and time and memory grow only
in proportion to the parameters. An ensemble smoother searches the same space (Evensen, 2009).
"""

import functools

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.model.region import Frame, Region
from asktell.methods.auto.model.subproblem import LinearConstraints
from asktell.methods.blas import signed
from asktell.methods.domain import Domain


def basis_of(moves: Array) -> Array:
    """Orthonormal columns that span the rows of `moves`, by way of their Gram matrix."""
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    moves = moves / np.where(lengths > 0, lengths, 1)
    squares, axes = np.linalg.eigh(moves @ moves.T)
    kept = squares > 1e-10 * squares[-1]
    return np.asarray(moves.T @ (signed(axes.T).T[:, kept] / np.sqrt(squares[kept])))


class SpanFrame(Frame):
    """Offsets are along the columns of `basis`, which is [parameter, direction] and in scales."""

    def __init__(self, domain: Domain, region: Region, basis: Array) -> None:
        super().__init__(domain, region)
        self._basis, self.widths = basis, region.radius * region.scale
        self.origin, self.size = np.zeros(basis.shape[1]), basis.shape[1]

    @functools.cached_property
    def matrix(self) -> Array:
        return self.widths[:, None] * self._basis

    def offsets(self, points: Array) -> Array:
        return np.asarray(np.clip((points - self.centre) / self.widths @ self._basis, -1e12, 1e12))

    def points(self, offsets: Array, around: Array | None = None) -> Array:
        return (self.centre if around is None else around) + offsets @ self._basis.T * self.widths

    def constraints(self) -> LinearConstraints:
        """None, since they are too many: a step is moved back within them, and so adds a move."""
        return LinearConstraints(np.zeros((0, self.size)), np.zeros(0), np.zeros(0, bool))
