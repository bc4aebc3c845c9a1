"""Orthonormal bases whose signs do not depend on the LAPACK that found them."""

import numpy as np

from asktell.checks import Array


def orthonormal(rows: Array) -> Array:
    """The Gram-Schmidt orthonormalisation of [row, coordinate], by QR.

    Normal rows give a uniformly random rotation, since the signs are fixed (Mezzadri, 2007).
    """
    columns, triangle = np.linalg.qr(rows.T)
    return np.asarray((columns * np.sign(np.diag(triangle))).T)


def basis_of(moves: Array) -> Array:
    """An orthonormal basis [coordinate, direction] of the span of `moves` [move, coordinate].

    It goes by way of their Gram matrix, so the time grows only in proportion to the coordinates.
    """
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    moves = moves / np.where(lengths > 0, lengths, 1)
    squares, axes = np.linalg.eigh(moves @ moves.T)
    kept = squares > 1e-10 * squares[-1]
    return np.asarray(moves.T @ (signed(axes.T).T[:, kept] / np.sqrt(squares[kept])))


def signed(vectors: Array) -> Array:
    """The rows of [vector, coordinate], each turned to point the way of one fixed vector.

    That vector's entries are irrational, which makes a tie unlikely.
    """
    sides = vectors @ np.sqrt(np.arange(2, vectors.shape[1] + 2))
    return np.asarray(vectors * np.where(sides < 0, -1, 1)[:, None])
