"""The descent's progress. Points are in scales from the start, and losses in units of `unit`."""

import math
from typing import ClassVar

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import scouting
from asktell.methods.auto.curvature import Memory
from asktell.methods.auto.shape import FARTHEST, Box
from asktell.plain import require


def no_point() -> Array:
    return np.zeros(0)


@attrs.define
class DescentState:
    x: Array
    average: Array
    drift: Array  # a running mean of slopes, in standard errors
    lean: Array  # the same, for the slopes as measured at the centre
    zoom: Array  # below 1 where the optimum seems to hug a bound
    memory: Memory
    watch: scouting.Watch = attrs.Factory(scouting.Watch)
    measurable: Array = attrs.Factory(no_point)  # the last x whose centre gave a value
    best: Array = attrs.Factory(no_point)  # as it was measured; kept until noise shows
    best_loss: float | None = None
    noisy: bool | None = None
    has_failed: bool = False
    slope_sizes: list[float] = attrs.Factory(list)
    twin_sizes: list[float] = attrs.Factory(list)
    twinned_at: int = 0  # pairs
    unit: float = 0.0
    bend: float = 0.0  # how much a probe may bend; 0 for no limit
    haste: float = 1.0  # above 1 while slopes agree, and below while they alternate
    caution: float = 1.0  # below 1 while probes fail
    width: float = 0.0
    step: float = 0.0
    blocks: int = 0
    pairs: int = 0
    averaged: int = 0
    revision: int = 1

    to_bound: ClassVar[float] = 0.98  # of the way there, for a probe

    def latitude(self) -> float:
        """How much more than usual a probe may bend."""
        return 1.0

    def noise_over(self, slope_size: float) -> float:
        """The share of a slope that is noise which narrower probes would not lessen."""
        if not self.twin_sizes:
            return 1.0
        return min(math.sqrt(np.mean(np.square(self.twin_sizes))) / slope_size, 1.0)

    def check(self, box: Box) -> None:
        watch, shape = self.watch, box.low.shape
        for x in (self.x, self.average, self.measurable, watch.find):
            require(not len(x) or (x.shape == shape and (np.abs(x) <= FARTHEST).all()), "a point")
        require(((box.low <= self.x) & (self.x <= box.high)).all(), "the iterate")
        has_best = self.best.shape == shape and box.domain.holds(self.best)
        require(has_best or self.best_loss is None, "the best point")
        require(watch.phase <= scouting.OVER, "the scouting")
        require(watch.phase != scouting.CHECKING or len(watch.find), "the scouting")
        require(
            ((self.zoom > 0) & (self.zoom <= 1) & np.isfinite(self.drift + self.lean)).all(),
            "a rate",
        )
        require(0 < self.caution <= 1 and 0 < self.haste < math.inf, "a rate")
        sizes = (self.unit, self.bend, *self.slope_sizes, *self.twin_sizes)
        require(all(0 <= size < math.inf for size in sizes), "a size")
