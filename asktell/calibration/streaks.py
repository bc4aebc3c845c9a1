"""The errors of the readings, as the residuals of a fit show them: their size, and their streaks.

Within a series they are taken to be a first-order autoregression, and between series independent.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices

FEWEST_READINGS = 10  # of a series, for it to have errors of its own
_CLEAR_STREAKS = 2.0  # standard errors of a correlation
_MOST_CORRELATION = 0.98
_BY_CHANCE = 0.005  # that a right sigma is called too small


class Errors(NamedTuple):
    """Of the residuals in `rows`, which are in their order."""

    rows: Indices
    variance: float
    correlation: float  # of one with the next
    freedom: float  # of the variance: the number of independent readings that they are worth

    def times(self, table: Array) -> Array:
        """Their covariance matrix, times a table as [residual, column]."""
        return self.variance * correlated(table, self.correlation)

    def contradicts_sigma(self, series: int) -> bool:
        """Whether the variance is clearly above 1, though so many series have had the chance."""
        from scipy.special import chdtrc

        return bool(chdtrc(self.freedom, self.freedom * self.variance) < _BY_CHANCE / series)


def lag_correlation(values: Array) -> float | None:
    """Of each value with the next, about their mean."""
    values = values - values.mean()
    total = float(values @ values)
    return float(values[1:] @ values[:-1]) / total if len(values) > 2 and total else None


def correlated(table: Array, correlation: float) -> Array:
    """The matrix with the entries correlation ** |i - j|, times the table, in linear time."""
    if not correlation:
        return table
    from scipy.linalg import solveh_banded

    bands = np.array([[1 + correlation**2], [-correlation]]).repeat(len(table), axis=1)
    bands[0, [0, -1]] = 1  # of its inverse
    return np.asarray(solveh_banded(bands, (1 - correlation**2) * table, lower=True))


def estimated(residuals: Array, fitted: Array, rows: Indices, is_series: bool) -> Errors:
    """`fitted` has orthonormal columns, which span what the parameters could change.

    A fit takes up some of the errors, and most of all their slow part. So the correlation and the
    variance are those that would, after the fit, leave the residuals that it did.
    """
    own, basis = residuals[rows], fitted[rows]
    count, total = len(own), float(own @ own)
    correlation = 0.0
    # A fit of many parameters can leave too little of the errors to show any streak.
    spare, by_chance = _left_by_fit(basis, 0.0)
    if is_series and total and spare > min(count / 2, FEWEST_READINGS):
        seen = float(own[1:] @ own[:-1]) / total
        if (seen - by_chance) * math.sqrt(spare) > _CLEAR_STREAKS:
            correlation = _correlation_behind(seen, basis)
    left = _left_by_fit(basis, correlation)[0]
    freedom = left * (1 - correlation) / (1 + correlation)
    return Errors(rows, total / max(left, 1), correlation, max(freedom, min(left, 2.0), 1e-9))


def _correlation_behind(seen: float, basis: Array) -> float:
    low, high = 0.0, _MOST_CORRELATION
    for _ in range(12):
        middle = (low + high) / 2
        # A ratio of two sums falls short of the ratio of their means (Marriott and Pope, 1954).
        expected = _left_by_fit(basis, middle)[1] - 2 * middle / len(basis)
        low, high = (middle, high) if expected < seen else (low, middle)
    return (low + high) / 2


def _left_by_fit(basis: Array, correlation: float) -> tuple[float, float]:
    """For errors of variance 1: the residuals' expected sum of squares, and their correlation."""
    spread = correlated(basis, correlation)
    inner = basis.T @ spread
    # The covariance of the residuals is C + basis @ change.T + change @ basis.T, nearly.
    change = basis @ inner / 2 - spread
    if not correlation:
        change = -basis / 2  # which is exact, also where other series share in the fit
    squares = len(basis) + 2 * float((basis * change).sum())
    products = (len(basis) - 1) * correlation
    products += float((basis[1:] * change[:-1] + change[1:] * basis[:-1]).sum())
    return squares, products / max(squares, 1e-9)
