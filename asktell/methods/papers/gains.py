"""The step and width schedules."""

import attrs


@attrs.frozen
class Gains:
    a: float
    c: float
    A: float = 0.0
    alpha: float = 0.602
    gamma: float = 0.101

    def step(self, k: int) -> float:
        return float(self.a / (k + self.A) ** self.alpha)

    def width(self, k: int) -> float:
        return float(self.c / k**self.gamma)
