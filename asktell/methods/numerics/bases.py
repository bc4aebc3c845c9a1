"""Orthonormal bases whose signs do not depend on the LAPACK that found them."""

import numpy as np

from asktell.checks import Array


def orthonormal(rows: Array) -> Array:
    """The Gram-Schmidt orthonormalisation of [row, coordinate], by QR.

    Normal rows give a uniformly random rotation, since the signs are fixed (Mezzadri, 2007).
    """
    columns, triangle = np.linalg.qr(rows.T)
    return np.asarray((columns * np.sign(np.diag(triangle))).T)


def orthonormalising(gram: Array) -> Array:
    """The weights [vector, direction] that make an orthonormal basis of some vectors' span.

    It needs only their Gram matrix, so the vectors themselves may be very long.
    """
    lengths = np.sqrt(np.diag(gram))
    lengths = np.where(lengths > 0, lengths, np.inf)
    squares, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = squares > 1e-11 * squares[-1]
    return np.asarray(signed(axes.T).T[:, kept] / np.sqrt(squares[kept]) / lengths[:, None])


def signed(vectors: Array) -> Array:
    """The rows of [vector, coordinate], each turned to point the way of one fixed vector.

    That vector's entries are irrational, which makes a tie unlikely.
    """
    sides = vectors @ np.sqrt(np.arange(2, vectors.shape[1] + 2))
    return np.asarray(vectors * np.where(sides < 0, -1, 1)[:, None])
