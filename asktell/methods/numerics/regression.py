"""Plain least squares on runs, for the search and the report alike. Tables are [run, column]."""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices

_WILD = 6  # times the 0.9 quantile of the misses' sizes; normal noise never gets there


def within_groups(table: Array, groups: Indices) -> tuple[Array, int]:
    """The table less the mean of each run's group, and the degrees of freedom that are left."""
    groups = np.unique(groups, return_inverse=True)[1]
    sums = np.zeros((groups.max() + 1, table.shape[1]))
    np.add.at(sums, groups, table)
    return table - (sums / np.bincount(groups)[:, None])[groups], len(table) - len(sums)


def misses_of_plane(moves: Array, outputs: Array, count: int) -> Array:
    """What a plane through the `count` runs with the shortest `moves` leaves of their outputs."""
    near = np.argsort(np.linalg.norm(moves, axis=1), kind="stable")[:count]
    moves, outputs = moves[near], outputs[near]
    terms = np.column_stack([np.ones(len(near)), moves / (np.abs(moves).max() or 1.0)])
    return np.asarray(outputs - terms @ np.linalg.lstsq(terms, outputs, rcond=None)[0])


class Parabolas(NamedTuple):
    """One for each parameter, whose sum fits the values."""

    slopes: Array  # at 0
    curvatures: Array  # the coefficients of the squares
    chi_squares: Array  # of each, with two degrees of freedom if the parameter has no effect
    chi_square: float  # of all together


def parabolas(points: Array, values: Array, groups: Indices) -> Parabolas:
    """Fitted to the differences within each group, whose runs may share the luck of a seed.

    A wild value pulls only so far, as under Huber's loss.
    """
    size = points.shape[1]
    table, freedom = within_groups(np.column_stack([points, points**2, values]), groups)
    terms, rises = table[:, :-1], table[:, -1]
    fit, inverse = np.zeros(2 * size), np.linalg.pinv(terms.T @ terms, 1e-12, hermitian=True)
    for _ in range(3):
        misses = rises - terms @ fit
        limit = _WILD * float(np.quantile(np.abs(misses), 0.9)) or np.inf
        misses = np.clip(misses, -limit, limit)
        fit = fit + inverse @ (misses @ terms)
    variance = misses @ misses / max(freedom - 2 * size, 1) + 1e-20 * np.var(values) + 1e-300
    own = np.arange(2 * size).reshape(2, size).T
    precisions = np.linalg.pinv(inverse[own[:, :, None], own[:, None, :]])
    each = np.einsum("ij,ijk,ik->i", fit[own], precisions, fit[own])
    whole = float(np.square(terms @ fit).sum() / variance)
    return Parabolas(fit[:size], fit[size:], each / variance, whole)


def exact_planes(points: Array, values: Array, others: Array) -> Array:
    """At the `others`, each column of `values` that a plane gives exactly, as it does a wage bill.

    Points are [point, coordinate], and the rest [point, column]. It is NaN for any other column,
    without distinct points to spare, and outside the span of the `points`.
    """
    terms, wanted = (np.column_stack([np.ones(len(own)), own]) for own in (points, others))
    if len(np.unique(points, axis=0)) < (np.linalg.matrix_rank(terms) if len(terms) else 0) + 3:
        return np.full((len(others), values.shape[1]), np.nan)
    inverse = np.linalg.pinv(terms, 1e-10)
    planes, spreads = inverse @ values, np.ptp(values, axis=0)
    is_plane = np.abs(terms @ planes - values).max(axis=0) < 1e-9 * spreads
    is_spanned = np.isclose(wanted @ inverse @ terms, wanted, atol=1e-7).all(axis=1)
    units = 10.0 ** np.floor(np.log10(np.where(is_plane, np.abs(values).max(axis=0), 1)) - 10)
    found = np.rint(wanted @ planes / units) / (1 / units)  # without the dust of rounding
    return np.where(is_spanned[:, None] & is_plane, found, np.nan)
