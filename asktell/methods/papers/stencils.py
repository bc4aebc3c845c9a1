"""Stencils: where to measure along a direction, and how to weigh the values into a slope."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from asktell.checks import Array


def _array(values: Sequence[float]) -> Array:
    return np.array(values, float)


@attrs.frozen(eq=False)
class Stencil:
    """Point i is x + c (offsets[i] d + aside[i] d~), and the slope is weights . y / c."""

    roles: tuple[str, ...]
    offsets: Array = attrs.field(converter=_array)
    weights: Array = attrs.field(converter=_array)
    aside: Array | None = attrs.field(default=None, converter=attrs.converters.optional(_array))
    slope_is_aside: bool = False  # the slope is along d~, not d

    @property
    def gap(self) -> float:
        """How far apart, in widths, the closest values that get differenced are."""
        if self.aside is not None:
            return 1.0
        offsets = np.sort(self.offsets[self.weights != 0])
        return float(np.diff(offsets).min() if len(offsets) > 1 else abs(offsets[0]))


CENTRAL = Stencil(("plus", "minus"), [1, -1], [0.5, -0.5])
FORWARD = Stencil(("plus",), [1], [1])
WITH_CENTRE = Stencil(("plus", "minus", "centre"), [1, -1, 0], [0.5, -0.5, 0])
FOUR_POINT = Stencil(
    ("plus", "minus", "plus aside", "minus aside"), [1, -1, 1, -1], [0.5, -0.5, 0, 0], [0, 0, 1, 1]
)
THREE_POINT = Stencil(("plus", "minus", "plus aside"), [1, -1, 1], [0.5, -0.5, 0], [0, 0, 1])
TWO_POINT = Stencil(("plus", "plus aside"), [1, 1], [-1, 1], [0, 1], slope_is_aside=True)


def _role(offset: float) -> str:
    side = "plus" if offset > 0 else "minus"
    return "centre" if offset == 0 else side if abs(offset) == 1 else f"{side} {abs(offset):g}"


def given(offsets: Sequence[float], weights: Sequence[float]) -> Stencil:
    return Stencil(tuple(map(_role, offsets)), offsets, weights)


def generalized(order: int, as_printed: bool = False) -> Stencil:
    """The series of log(1 + D), for the forward difference D, cut after `order` terms.

    The paper divides term j by j! where the logarithm has j, which caps the order of the bias at 2.
    """
    weights = [0.0] * (order + 1)
    for term in range(1, order + 1):
        divisor = math.factorial(term) if as_printed else term
        for offset in range(term + 1):
            weights[offset] -= (-1) ** offset * math.comb(term, offset) / divisor
    return given(range(order + 1), weights)


def balanced(pairs: int) -> Stencil:
    """Central differences at odd offsets, weighted to cancel the bias up to order 2 * pairs."""
    odd = range(1, 2 * pairs, 2)
    offsets = [side * n for n in odd for side in (1, -1)]
    weights = [
        math.prod(j * j / (j * j - n * n) for j in odd if j != abs(n)) / (2 * n) for n in offsets
    ]
    return given(offsets, weights)
