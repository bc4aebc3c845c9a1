"""The step and width schedules."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from asktell.checks import Array

GAIN_NAMES = ("a", "A", "alpha", "c", "gamma")
DECAYS = {"a": ("A", "alpha"), "c": ("gamma",), "b": ("beta",)}  # what a list stands in for


def entry(gains: Array, k: int) -> float:
    """For iteration k. Past the end is only ever a part of an iteration, or a look ahead."""
    return float(gains[min(k, len(gains)) - 1])


@attrs.frozen
class Gains:
    """The power laws of the papers; or lists, of which `a` and `c` are then the first entries."""

    a: float
    c: float
    A: float = 0.0
    alpha: float = 0.602
    gamma: float = 0.101
    steps: Array | None = None
    widths: Array | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        own = dict(given)
        if np.ndim(steps := own["a"]):
            own |= {"a": float(steps[0]), "steps": steps}
        if np.ndim(widths := own["c"]):
            own |= {"c": float(widths[0]), "widths": widths, "gamma": 0.0}
        return cls(**own)

    def step(self, k: int) -> float:
        if self.steps is not None:
            return entry(self.steps, k)
        return float(self.a / (k + self.A) ** self.alpha)

    def width(self, k: int, row: int | None = None) -> float:
        """In iteration k. Some methods count the power law by their `row` instead."""
        if self.widths is not None:
            return entry(self.widths, k)
        return float(self.c / (row or k) ** self.gamma)

    def reported(self, k: int) -> dict[str, float]:
        """Of a list, the entry for iteration k."""
        found = {name: getattr(self, name) for name in GAIN_NAMES}
        for name, listed in (("a", self.steps), ("c", self.widths)):
            if listed is not None:
                found = {key: own for key, own in found.items() if key not in DECAYS[name]}
                found[name] = entry(listed, k)
        return found
