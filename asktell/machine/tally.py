"""What has been told so far: counts, the best value, recent results and runs of failures."""

import math

import attrs
import numpy as np

from asktell.checks import Array

REMEMBERED = 1024

# Trials that share a seed may all fail for that one reason, so they count for less.
_NEW_SEED, _SAME_SEED = 4, 1
_LIMIT_AT_START, _LIMIT = 14, 48


@attrs.define
class Tally:
    """Takes finished trials in the order of their ids, so the order of tells cannot matter."""

    count: int = 0
    failures: int = 0
    recent: list[float] = attrs.Factory(list)  # ends at id `count - 1`; NaN marks a failure
    best_value: float | None = None
    best_x: Array = attrs.Factory(lambda: np.zeros(0))
    streak: int = 0
    streak_seed: int = 0
    streak_reason: str = ""  # the first failure since the last success
    halted: str | None = None

    def add_value(self, value: float, x: Array, sign: float) -> None:
        self._remember(value)
        self.streak = 0
        if self.best_value is None or sign * value < sign * self.best_value:
            self.best_value, self.best_x = value, x

    def add_failure(self, reason: str, seed: int) -> None:
        self._remember(math.nan)
        self.failures += 1
        if not self.streak:
            self.streak_reason, self.streak_seed = reason, 0
        self.streak += _SAME_SEED if seed == self.streak_seed else _NEW_SEED
        self.streak_seed = seed
        limit = _LIMIT_AT_START if self.best_value is None else _LIMIT
        if self.streak >= limit and self.halted is None:
            self.halted = self.streak_reason

    def _remember(self, value: float) -> None:
        self.count += 1
        self.recent.append(value)
        if len(self.recent) >= 2 * REMEMBERED:
            del self.recent[:REMEMBERED]

    def recall(self, trial_id: int) -> float | None:
        age = self.count - trial_id
        return self.recent[-age] if age <= len(self.recent) else None

    def go_on(self) -> None:
        self.halted, self.streak = None, 0
