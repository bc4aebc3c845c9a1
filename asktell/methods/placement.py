"""Placing a stencil inside the bounds and on whole numbers without biasing its differences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.contract import largest
from asktell.methods.domain import Domain
from asktell.methods.streams import Purpose, Stream

_RESOLUTION = 1e-14  # of a float, with a margin


class Placed(NamedTuple):
    centre: Array
    widths: Array
    divisors: Array | float  # the widths that differences are divided by, in units
    narrowed: bool


class Placer:
    """Near a bound a stencil narrows on both sides; only on the bound does its centre move in."""

    def __init__(self, domain: Domain, seed: int, unit: Array, probe_outside: bool) -> None:
        self._domain, self._unit = domain, unit
        self._smallest_unit = float(unit.min())
        finite = np.isfinite(domain.low).any() or np.isfinite(domain.high).any()
        self._confined = bool(finite) and not probe_outside
        self._rounder = Rounder(domain, seed, self._confined)

    def place(self, x: Array, width: float, reach: float, gap: float, decay: float) -> Placed:
        """Fit `width` units, for points up to `reach` widths from x and `gap` widths apart."""
        domain, whole = self._domain, self._domain.whole
        wanted = width * self._unit
        plain = not len(whole)
        if width * self._smallest_unit < _RESOLUTION * largest(x):
            wanted, plain = np.maximum(wanted, _RESOLUTION * np.abs(x)), False
        if domain.resolution is not None:
            wanted, plain = np.maximum(wanted, domain.least_change(x)), False
        if len(whole):
            wanted[whole] = np.maximum(wanted[whole], 1 / gap)
        if self._confined:
            room = np.minimum(x - domain.low, domain.high - x)
            room /= reach * (1 + 1e-12)
            if (room < wanted).any():
                return self._narrowed(x, wanted, room, reach, gap, decay)
        return Placed(x, wanted, width if plain else wanted / self._unit, False)

    def _narrowed(
        self, x: Array, wanted: Array, room: Array, reach: float, gap: float, decay: float
    ) -> Placed:
        domain, whole = self._domain, self._domain.whole
        widest = (domain.high / 2 - domain.low / 2) / reach
        least = np.maximum(np.minimum(wanted / 4, widest * decay / 25), _RESOLUTION * np.abs(x))
        least = np.maximum(least, domain.least_change(x))
        least[whole] = 1 / gap
        widths = np.minimum(np.minimum(wanted, np.maximum(room, least)), widest)
        centre = np.minimum(
            np.maximum(x, domain.low + reach * widths), domain.high - reach * widths
        )
        # Dividing by a very narrow width would magnify what the wide ones add to a difference.
        # A larger divisor only slows that coordinate, and moves no optimum.
        share = widths / wanted
        return Placed(
            centre, widths, np.maximum(share, share.max() / 4) * wanted / self._unit, True
        )

    def settle(self, points: Array, placed: Placed, groups: Sequence[int]) -> Array:
        """Make points[row, place] whole and in bounds."""
        if placed.narrowed:
            points = self._domain.clip(points)
        if len(self._domain.whole):
            towards_first = points[:, 0] - points[:, 1] if points.shape[1] > 1 else None
            self._rounder.round(points, groups)
            if towards_first is not None:
                self._rounder.separate(points, towards_first)
        return points


class Rounder:
    """Works in place on points[row, place]."""

    def __init__(self, domain: Domain, seed: int, confined: bool = True) -> None:
        self._confined = confined
        self._domain, self._dither = domain, Stream(seed, Purpose.DITHER)

    def round(self, points: Array, groups: Sequence[int]) -> None:
        """Round at random, which is unbiased, and alike within a group, which keeps differences."""
        whole = self._domain.whole
        if len(whole):
            dither = np.array([self._dither.uniforms(group, 1, len(whole)) for group in groups])
            rounded = np.floor(points[..., whole] + dither)
            if self._confined:  # a float's own rounding can carry a point on a bound across it
                rounded = np.clip(rounded, self._domain.low[whole], self._domain.high[whole])
            points[..., whole] = rounded

    def separate(self, points: Array, towards_first: Array) -> None:
        """Part the first two points of each row where rounding has made them one."""
        domain = self._domain
        if not len(domain.whole):
            return
        for row in np.flatnonzero((points[:, 0] == points[:, 1]).all(axis=1)):
            axis = domain.whole[np.abs(towards_first[row, domain.whole]).argmax()]
            step = 1.0 if towards_first[row, axis] > 0 else -1.0
            if domain.low[axis] <= points[row, 0, axis] + step <= domain.high[axis]:
                points[row, 0, axis] += step
            else:
                points[row, 1, axis] -= step
