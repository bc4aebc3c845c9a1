"""The kinds of parameter that a named space is made of."""

import math

import attrs

from asktell import checks
from asktell.errors import SettingsError


def _check_order(start: float, low: float | None, high: float | None) -> None:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if low > high:
        raise SettingsError(f"low ({low}) is above high ({high}); swap them")
    if not low <= start <= high:
        raise SettingsError(
            f"start ({start}) is outside the bounds [{low}, {high}]; move it or widen them"
        )


@attrs.frozen
class Real:
    """A continuous parameter. `low == high` fixes it.

    `scale` is the size of a meaningful change, and is inferred if left out. With `log=True` the
    search runs on the natural logarithm, and `scale` and any given gains apply to that.
    """

    start: float
    low: float | None = None
    high: float | None = None
    scale: float | None = attrs.field(default=None, kw_only=True)
    log: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        checks.within("start", self.start)
        for name, end in (("low", self.low), ("high", self.high)):
            if end is not None:
                checks.real(name, end)
        if self.scale is not None:
            checks.positive("scale", self.scale)
        _check_order(self.start, self.low, self.high)
        lowest = self.start if self.low is None else self.low
        if checks.flag("log", self.log) and lowest <= 0:
            raise SettingsError(f"log=True needs start and low above 0, not {lowest}")


@attrs.frozen
class Integer:
    """A whole-number parameter whose order means something, such as a count of servers."""

    start: int
    low: int | None = None
    high: int | None = None
    scale: float | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        largest = 2**50  # a float must still resolve fractions of 1
        checks.whole("start", self.start, -largest, largest)
        for name, end in (("low", self.low), ("high", self.high)):
            if end is not None and math.isfinite(checks.real(name, end)):
                checks.whole(name, end, -largest, largest)
        if self.scale is not None:
            checks.positive("scale", self.scale)
        _check_order(self.start, self.low, self.high)
