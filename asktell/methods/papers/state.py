"""All of a named method's progress, as plain data."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.contract import Allowance, Runs
from asktell.methods.papers.calibration import Calibration
from asktell.methods.papers.estimator import Sums
from asktell.methods.papers.recommendation import Kept
from asktell.plain import no_numbers


@attrs.define
class OpenStep:
    """The block that is out, if one is."""

    allowance: list[int] = attrs.Factory(list)
    losses: Array = attrs.Factory(no_numbers)  # by place; infinite until it is back

    @classmethod
    def of(cls, allowance: Sequence[int], size: int) -> "OpenStep":
        return cls(list(allowance), np.full(size, np.inf))

    def take(self, runs: Runs) -> bool:
        """Returns whether all are now back."""
        first = Allowance(*self.allowance).first_id
        for run_id, loss in zip(runs.ids, runs.losses.tolist(), strict=True):
            if 0 <= run_id - first < len(self.losses):
                self.losses[run_id - first] = loss
        return math.inf not in self.losses.tolist()


@attrs.define(eq=False)
class Direction:
    """One that is out, of an asynchronous method."""

    row: int = 0
    attempt: int = 0
    first_id: int = 0
    settled: int = 0  # directions, when it was planned
    weights: Array = attrs.Factory(no_numbers)  # times its slope, its share of the gradient
    losses: Array = attrs.Factory(no_numbers)  # infinite until they are back


@attrs.define
class NamedState:
    x: Array
    measurable: Array  # the last iterate around which values came back
    sums: Sums
    calibration: Calibration
    kept: Kept
    hessian: Array
    iterations: int = 0
    hessians: int = 0
    barren: int = 0
    usual_step: float = 0.25
    usual_surprise: float = 0.0
    step: OpenStep = attrs.Factory(OpenStep)
    directions: list[Direction] = attrs.Factory(list)
    again: list[list[int]] = attrs.Factory(list)  # the row and the attempt of each to measure again
    settled: int = 0  # directions that were applied or given up

    @property
    def out(self) -> list[int]:
        places = np.flatnonzero(np.isinf(self.step.losses)).tolist()
        ids = [Allowance(*self.step.allowance).first_id + place for place in places]
        for own in self.directions:
            ids += (own.first_id + np.flatnonzero(np.isinf(own.losses))).tolist()
        return sorted(ids)
