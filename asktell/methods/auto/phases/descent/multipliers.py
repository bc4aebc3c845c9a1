"""Limits on outputs in the descent, which runs on the Lagrangian: loss + multiplier * violation.

At a limit that binds, the right multiplier makes the violation as steep as the loss. So each is the
ratio of their derivatives, times a factor that grows exponentially with the violation: at once with
the latest, which damps the iterate, and for good with their sum, which brings their mean to the
margin. This is the exponential method of multipliers (Tseng and Bertsekas, 1993). Far inside a
limit, its multiplier vanishes.

`results` are [run, the loss and then each violation], with NaN for a bad run. A violation's
*variation* is how much it differs between nearby runs.
"""

import math
from typing import Self

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.noise import Noise
from asktell.methods.numerics.guards import HUGE, TINY
from asktell.plain import require

PAIRS_FOR_MULTIPLIERS = 12  # over which derivatives and scatter are averaged
AVERAGED_SHARE = 0.3  # of the steps, which the answer in effect averages
DERIVATIVES_A_VARIATION = 2.0
VIOLATION_RANGE = (-12.0, 3.0)  # variations, to which a violation is clipped
VIOLATION_RATE = 0.5  # the weight of the latest step in their running mean

# Quick multipliers keep a limit sooner, and slow ones shake the iterate less.
MULTIPLIER_DAMPING = 0.75  # a violation of one variation raises the logarithm by this at once
MULTIPLIER_ADAPTATION = 0.04  # and by this for good
LOG_MULTIPLIER_FACTORS = (-3.0, 1.2)  # the range of that lasting part
LEAST_MULTIPLIER_FACTOR = 0.01  # below which a multiplier is 0
LEAST_STEEPNESS = 0.05  # of the violation


@attrs.define
class Multipliers:
    """Each array has an entry for each limit. `derivatives` begins with one for the loss."""

    values: Array
    log_factors: Array
    mean_violations: Array  # a running mean of the violation over its margin, in variations
    derivatives: Array  # a running root mean square
    levels: Array  # the violations at the last centre
    scatter: Array  # a running root mean square of one level's noise

    @classmethod
    def none(cls, limits: int) -> Self:
        zeros = np.zeros(limits)
        return cls(zeros, zeros, zeros, np.zeros(1 + limits), zeros + np.nan, zeros)

    def check(self, limits: int) -> None:
        own = [
            self.values,
            self.log_factors,
            self.mean_violations,
            self.scatter,
            self.derivatives[1:],
        ]
        require(all(array.shape == (limits,) for array in [*own, self.levels]), "the multipliers")
        require((np.abs(np.hstack([*own, self.derivatives])) <= 1e100).all(), "the multipliers")

    @property
    def binding(self) -> Array:
        """The multipliers of the limits that are within one variation, and 0 for the others."""
        return np.where(self.mean_violations > -1, self.values, 0.0)

    def lagrangian(self, results: Array) -> Array:
        return np.asarray(results[:, 0] + results[:, 1:] @ self.values)

    def penalised(self, results: Array) -> Array:
        """Unlike the Lagrangian, this can be compared with what it was under other multipliers."""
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

        A limit that is not `active` has no multiplier.
        """
        derivatives = (results[pairs[:, 0]] - results[pairs[:, 1]]) / 2
        derivatives, levels = derivatives[np.isfinite(derivatives[:, 0])], results[centres, 1:]
        levels = levels[np.isfinite(results[centres, 0])]
        if not (len(self.values) and len(derivatives) and len(levels)):
            return
        rate = min(len(derivatives) / PAIRS_FOR_MULTIPLIERS, 1.0)
        self.derivatives = _blended(self.derivatives, derivatives, rate)
        changes = np.diff(levels, axis=0, prepend=self.levels[None])
        if len(changes := changes[np.isfinite(changes[:, 0])]):
            self.scatter = _blended(self.scatter, changes / math.sqrt(2), rate)
        self.levels = levels[-1]

        averaged = max(AVERAGED_SHARE * steps * len(centres), 1)
        violations = levels.mean(axis=0) + tuning.FINAL_MARGIN * self.scatter / math.sqrt(averaged)
        variations = np.hypot(DERIVATIVES_A_VARIATION * self.derivatives[1:], self.scatter) + TINY
        scaled = np.clip(violations / variations, *VIOLATION_RANGE)
        self.mean_violations = self.mean_violations + VIOLATION_RATE * (
            scaled - self.mean_violations
        )
        factors = self.log_factors + MULTIPLIER_ADAPTATION * np.maximum(scaled, -tuning.CLEARLY)
        self.log_factors = np.clip(factors, *LOG_MULTIPLIER_FACTORS)
        # A violation that is flat here must not be weighted as if it had a derivative.
        steepness = np.maximum(self.derivatives[1:], LEAST_STEEPNESS * np.abs(violations)) + TINY
        factors = np.exp(self.log_factors + MULTIPLIER_DAMPING * self.mean_violations)
        factors *= active & (factors > LEAST_MULTIPLIER_FACTOR)
        self.values = np.minimum((self.derivatives[0] or 1.0) / steepness * factors, HUGE)


def _blended(running: Array, rows: Array, rate: float) -> Array:
    """A running root mean square, which one wild row can raise only so far."""
    new = np.sqrt(np.mean(np.square(np.clip(rows, -HUGE, HUGE)), axis=0))
    blend = np.sqrt((1 - rate) * running**2 + rate * np.minimum(new, tuning.CLEARLY * running) ** 2)
    return np.asarray(np.where(running > 0, blend, new))
