"""The shortest vector that keeps linear constraints."""

import numpy as np

from asktell.checks import Array, Mask


def least_distance(matrix: Array, limits: Array) -> Array | None:
    """The shortest y with matrix @ y <= limits, by Lawson and Hanson's reduction to NNLS."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(matrix, axis=1)
    rows = (lengths > 1e-12 * lengths.max(initial=0)) & np.isfinite(limits)
    matrix, limits = matrix[rows] / lengths[rows, None], limits[rows] / lengths[rows]
    if (limits >= 0).all():
        return np.zeros(matrix.shape[1])
    size = -limits.min()
    near = limits < 1e7 * size
    system = -np.vstack([matrix[near].T, limits[near] / size])
    try:
        weights = nnls(system, np.eye(len(system))[-1], maxiter=30 * system.shape[1])[0]
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    misses = system @ weights - np.eye(len(system))[-1]
    return -size * misses[:-1] / misses[-1] if misses[-1] < -1e-13 else None


def constrained_move(matrix: Array, limits: Array, equal: Mask) -> Array | None:
    """The shortest y with matrix @ y <= limits, and == in the rows that are `equal`."""
    if not (np.isfinite(matrix).all() and np.isfinite(limits[equal]).all()):
        return None
    if not equal.any():
        return least_distance(matrix, limits)
    from scipy.linalg import null_space

    sizes = np.abs(matrix[equal]).max(axis=1) + 1e-300
    rows, others = matrix[equal] / sizes[:, None], matrix[~equal]
    shift, basis = np.linalg.lstsq(rows, limits[equal] / sizes, rcond=None)[0], null_space(rows)
    move = least_distance(others @ basis, limits[~equal] - others @ shift)
    return None if move is None else shift + basis @ move
