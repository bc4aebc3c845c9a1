"""Gains that the user left out, from a few measurements around the start."""

import math
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.contract import Plan, Setup, block_limit
from asktell.methods.papers.design import Design
from asktell.methods.papers.gains import Gains
from asktell.methods.placement import Placer
from asktell.methods.streams import Purpose, Stream

_WIDTH, _WIDEST = 0.2, 0.6  # in scales
_ROUNDS = 4
GROUPS = 2**20  # seed groups kept for calibration
_OFFSETS = np.array([1.0, -1.0, 0.0])[:, None]


@attrs.define
class Calibration:
    """The objective near the start, in the units of the gains."""

    done: bool = False
    rounds: int = 0
    slope: float = 0.0  # the length of the gradient
    bend: float = 0.0  # the trace of the Hessian
    level: float = 0.0
    noise: float = 0.0  # between seeds
    obeys_seeds: bool = False


class Calibrator:
    def __init__(self, setup: Setup, placer: Placer, unit: Array, width: float | None) -> None:
        self._setup, self._placer = setup, placer
        self._size = len(unit)
        self._stream = Stream(setup.seed, Purpose.CALIBRATION)
        self._scale = float((setup.domain.scale / unit).min())  # one scale, in units
        self._given_width = width
        wanted = max(min(setup.budget // 60, 8), 3, (setup.parallel - 1) // 3)
        most = max(3, block_limit(self._size, setup.parallel, 3))
        self._rows = max(1, min(wanted, most, setup.budget // 8))
        self.cost = 3 * self._rows + 1

    def plan(self, calibration: Calibration, left: int) -> Plan | None:
        """Centred pairs, and the last centre again to see whether the seed decides the noise."""
        if self.cost > left:
            return None
        first = calibration.rounds * self._rows
        along = self._stream.signs(first, self._rows, self._size)
        width = self._given_width or _WIDTH * self._scale
        placed = self._placer.place(self._setup.domain.start, width, 1.0, 1.0, 1.0)
        groups = [(first + row) % GROUPS for row in range(self._rows)]
        points = placed.centre + _OFFSETS * (along * placed.widths)[:, None]
        flat = self._placer.settle(points, placed, groups).reshape(-1, self._size)
        seeds = [group for group in groups for _ in range(3)] + groups[-1:]
        width = math.sqrt(np.mean(np.square(placed.divisors)))
        return Plan(
            np.concatenate([flat, flat[-1:]]), ["calibration"] * self.cost, seeds, cache=width
        )

    def absorb(self, calibration: Calibration, plan: Plan, losses: Array) -> None:
        calibration.rounds += 1
        values = losses[:-1].reshape(-1, 3)
        plus, minus, centre = values[np.isfinite(values).all(axis=1)].T
        # Medians, so that one wild value cannot set the gains. Too few rows are measured again.
        if not len(plus) or (2 * len(plus) <= self._rows and calibration.rounds < _ROUNDS):
            return
        width = plan.cache
        slopes = np.sort(np.abs(plus - minus)) / (2 * width)
        calibration.slope = 1.5 * float(np.median(slopes)) or float(slopes[-1])
        calibration.bend = (
            float(np.median(np.abs((plus - centre) + (minus - centre)))) / width / width
        )
        calibration.level = float(np.median(centre))
        calibration.noise = 1.5 * float(np.median(np.abs(centre - calibration.level)))
        calibration.obeys_seeds = bool(losses[-1] == losses[-2])
        calibration.done = True

    def width(self, calibration: Calibration, design: Design) -> float:
        """Wide enough for the curvature to stand clear of the noise that differences keep."""
        paired = len(design.stencil.roles) > 1
        noise = 0.0 if paired and calibration.obeys_seeds else calibration.noise
        wanted = math.sqrt(8 * noise / calibration.bend) / self._scale if calibration.bend else 0.0
        if not paired and not design.stores:
            wanted = _WIDEST  # the value itself is the noise
        width = min(max(wanted, _WIDTH), _WIDEST) * self._scale
        spread = 1.0 if design.sweeps else math.sqrt(design.directions.second_moment)
        return width / spread / math.sqrt(np.abs(design.stencil.offsets).max())

    def drop(self, calibration: Calibration) -> float:
        """A guess at how far below the start the minimum lies."""
        along_slope = calibration.slope * self._scale * math.sqrt(self._size)
        if not calibration.bend:
            return along_slope
        return min(
            along_slope, calibration.slope * calibration.slope * self._size / (2 * calibration.bend)
        )

    def gains(
        self,
        calibration: Calibration,
        design: Design,
        rows: int,
        steps: int,
        given: dict[str, Any],
    ) -> Gains:
        """The given gains, and the rest for a run of `steps` iterations of `rows` directions."""
        given = given if "c" in given else given | {"c": self.width(calibration, design)}
        if "a" in given:
            return Gains.of(given)
        gains = Gains.of({"a": 1.0, "A": steps / 10} | given)
        first = self._first_step(calibration, design, min(rows, self._size), gains.c, steps)
        return attrs.evolve(gains, a=first / gains.step(1))

    def _first_step(
        self, calibration: Calibration, design: Design, rows: int, c: float, steps: int
    ) -> float:
        if design.curvature is not None:
            return 0.7 * rows / self._size
        stencil = design.stencil
        # Stable on the measured curvature, and no longer than most of a scale.
        stiffness = max(
            calibration.bend / min(math.sqrt(rows), 1.8),
            calibration.slope * math.sqrt(self._size / rows) / (0.7 * self._scale),
        )
        if design.stores:
            stiffness = max(4 * stiffness, 4 * calibration.slope * math.sqrt(self._size) / c)
        elif len(stencil.roles) == 1:
            kick = (self.drop(calibration) + calibration.noise) / (c * c * math.sqrt(rows))
            stiffness = max(2 * stiffness, kick * math.sqrt(self._size) * steps**0.25)
        return 1 / stiffness if 1e-300 < stiffness < 1e300 else 1.0
