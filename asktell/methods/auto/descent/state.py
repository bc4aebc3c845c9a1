"""The descent's progress. Points are in scales from the start, and losses in units of `unit`."""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.descent import scouting
from asktell.methods.auto.descent.correction import Correction
from asktell.methods.auto.descent.curvature import Memory
from asktell.methods.auto.descent.guard import Guard
from asktell.methods.auto.descent.shape import FARTHEST, Box
from asktell.plain import no_numbers, require


@attrs.define
class DescentState:
    scale: Array
    x: Array
    average: Array
    drift: Array  # a running mean of slopes, in standard errors
    lean: Array  # the same, for the slopes as measured at the centre
    bound_widths: Array  # below 1 where the optimum seems to hug a bound
    memory: Memory
    watch: scouting.Watch = attrs.Factory(scouting.Watch)
    measurable: Array = attrs.Factory(no_numbers)  # the last x whose centre gave a value
    has_failed: bool = False
    slope_sizes: list[float] = attrs.Factory(list)
    noise_sizes: list[float] = attrs.Factory(list)
    noise_checked_at: int = 0  # pairs
    unit: float = 0.0
    bend: float = 0.0  # how much a probe may bend; 0 for no limit
    step_factor: float = 1.0  # above 1 while slopes agree, and below while they alternate
    caution: float = 1.0  # below 1 while probes fail
    width: float = 0.0
    step: float = 0.0
    blocks: int = 0
    pairs: int = 0
    averaged: int = 0
    centres: list[float] = attrs.Factory(list)  # their latest losses
    guard: Guard = attrs.Factory(Guard)
    correction: Correction = attrs.Factory(Correction)

    def noise_over(self, slope_size: float) -> float:
        """The share of a slope that is noise which narrower probes would not lessen."""
        if not self.noise_sizes:
            return 1.0
        return min(math.sqrt(np.mean(np.square(self.noise_sizes))) / slope_size, 1.0)

    def check(self, box: Box) -> None:
        watch, shape = self.watch, box.low.shape
        for x in (self.x, self.average, self.measurable, watch.find):
            require(not len(x) or (x.shape == shape and (np.abs(x) <= FARTHEST).all()), "a point")
        require(((box.low <= self.x) & (self.x <= box.high)).all(), "the iterate")
        require(watch.phase <= scouting.OVER, "the scouting")
        require(watch.phase != scouting.CHECKING or len(watch.find), "the scouting")
        require(
            (
                (self.bound_widths > 0)
                & (self.bound_widths <= 1)
                & np.isfinite(self.drift + self.lean)
            ).all(),
            "a rate",
        )
        require(0 < self.caution <= 1 and 0 < self.step_factor < math.inf, "a rate")
        sizes = (self.unit, self.bend, *self.slope_sizes, *self.noise_sizes)
        require(all(0 <= size < math.inf for size in sizes), "a size")
        require(all(abs(loss) <= 1e100 for loss in self.centres), "the centres")
        self.correction.check()
        self.guard.check(len(self.x))

    def noise(self) -> float:
        """The standard deviation of a loss near the iterate, or 0 if that is not known yet."""
        if len(self.centres) < 3:
            return 0.0
        # Second differences leave out the descent's own progress, and the cap a penalty.
        bends = np.abs(np.diff(self.centres, 2))
        return math.sqrt(np.mean(np.minimum(bends, 5 * np.median(bends)) ** 2) / 6)
