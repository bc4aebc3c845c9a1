"""Limits on outputs in the descent, which runs on the Lagrangian: loss + price * excess.

At a limit that binds, the right price makes the excess as steep as the loss. So each price is the
ratio of their slopes, times a factor that grows exponentially with the excess: at once with the
latest, which damps the iterate, and for good with their sum, which brings their mean to the margin.
This is the exponential method of multipliers (Tseng and Bertsekas, 1993). Far inside a limit its
price vanishes. `results` are always [run, the loss and then each excess], with NaN for a bad run.
"""

import math
from typing import Self

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.noise import Noise
from asktell.methods.auto.tuning import HUGE, TINY
from asktell.plain import require


@attrs.define
class Prices:
    """Each array has an entry for each limit, and `slopes` has one for the loss before those."""

    values: Array
    log_factors: Array
    pressures: Array  # a running mean of the excess over its margin, in spans
    slopes: Array  # a running root mean square
    levels: Array  # the excesses at the last centre
    scatter: Array  # a running root mean square of one level's noise

    @classmethod
    def none(cls, limits: int) -> Self:
        zeros = np.zeros(limits)
        return cls(zeros, zeros, zeros, np.zeros(1 + limits), zeros + np.nan, zeros)

    def check(self, limits: int) -> None:
        own = [self.values, self.log_factors, self.pressures, self.scatter, self.slopes[1:]]
        require(all(array.shape == (limits,) for array in [*own, self.levels]), "the prices")
        require((np.abs(np.hstack([*own, self.slopes])) <= 1e100).all(), "the prices")

    @property
    def binding(self) -> Array:
        """The prices of the limits that are within a span, and 0 for the others."""
        return np.where(self.pressures > -1, self.values, 0.0)

    def lagrangian(self, results: Array) -> Array:
        return np.asarray(results[:, 0] + results[:, 1:] @ self.values)

    def penalised(self, results: Array) -> Array:
        """Unlike the Lagrangian, this can be compared with what it was under other prices."""
        return np.asarray(results[:, 0] + np.maximum(results[:, 1:], 0) @ self.values)

    def noise(self, noise: Noise) -> float:
        """The Lagrangian's, on a new seed."""
        return math.hypot(noise.level, *self.values * self.scatter)

    def unshared_noise(self, noise: Noise) -> float | None:
        """What a shared seed leaves of that, once it is known."""
        levels = noise.unshared_levels
        return None if levels is None else math.hypot(levels[0], *self.values * levels[1:])

    def learn(
        self, results: Array, pairs: Indices, centres: Indices, steps: float, active: Mask
    ) -> None:
        """From one step of `steps` in all. `pairs` are rows as [pair, side].

        A limit that is not `active` has no price.
        """
        slopes = (results[pairs[:, 0]] - results[pairs[:, 1]]) / 2
        slopes, levels = slopes[np.isfinite(slopes[:, 0])], results[centres, 1:]
        levels = levels[np.isfinite(results[centres, 0])]
        if not (len(self.values) and len(slopes) and len(levels)):
            return
        rate = min(len(slopes) / tuning.PAIRS_FOR_PRICES, 1.0)
        self.slopes = _blended(self.slopes, slopes, rate)
        changes = np.diff(levels, axis=0, prepend=self.levels[None])
        if len(changes := changes[np.isfinite(changes[:, 0])]):
            self.scatter = _blended(self.scatter, changes / math.sqrt(2), rate)
        self.levels = levels[-1]

        averaged = max(tuning.AVERAGED_SHARE * steps * len(centres), 1)
        excesses = levels.mean(axis=0) + tuning.FINAL_CAUTION * self.scatter / math.sqrt(averaged)
        spans = np.hypot(tuning.SLOPES_A_SPAN * self.slopes[1:], self.scatter) + TINY
        pressures = np.clip(excesses / spans, *tuning.PRESSURE_RANGE)
        self.pressures = self.pressures + tuning.PRESSURE_RATE * (pressures - self.pressures)
        factors = self.log_factors + tuning.PRICE_ADAPTATION * np.maximum(
            pressures, -tuning.CLEARLY
        )
        self.log_factors = np.clip(factors, *tuning.LOG_PRICE_FACTORS)
        # An excess that is flat here must not be priced as if it had a slope.
        steepness = np.maximum(self.slopes[1:], tuning.LEAST_STEEPNESS * np.abs(excesses)) + TINY
        factors = np.exp(self.log_factors + tuning.PRICE_DAMPING * self.pressures)
        factors *= active & (factors > tuning.LEAST_PRICE_FACTOR)
        self.values = np.minimum((self.slopes[0] or 1.0) / steepness * factors, HUGE)


def _blended(running: Array, rows: Array, rate: float) -> Array:
    """A running root mean square, which one wild row can raise only so far."""
    new = np.sqrt(np.mean(np.square(np.clip(rows, -HUGE, HUGE)), axis=0))
    blend = np.sqrt((1 - rate) * running**2 + rate * np.minimum(new, tuning.CLEARLY * running) ** 2)
    return np.asarray(np.where(running > 0, blend, new))
