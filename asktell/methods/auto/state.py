"""All of auto's progress."""

import copy

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.model.stepping import MOST_SHAPED
from asktell.methods.contract import Allowance
from asktell.plain import no_numbers, no_rows

OPENING, SCREENING, SPARSE, MODEL, DESCENT = PHASES = (
    "opening",
    "screening",
    "sparse",
    "model",
    "descent",
)


@attrs.define
class Course:
    """What has been decided. Each block records it, so a replay decides nothing anew."""

    phase: str = OPENING
    region: Region = attrs.Factory(Region)
    noisy: bool = False  # as it was known when the phase began
    descents: int = 0  # each begins afresh, at the region's centre
    begun: int = 0  # evaluations before this descent
    until: int = 0  # evaluations at which it hands back; 0 for never
    restarts: int = 0
    kept: Array = attrs.Factory(no_numbers)  # where the model ended, before a restart or descent
    kept_loss: float | None = None
    checks: int = 0  # for noise, after the first
    failures_checked: int = 0  # their number when it was last asked whether they come by luck
    woken_at: int = 0  # the count when idle parameters were last probed
    hessian: Array = attrs.Factory(no_rows)  # the model's, for the user

    def copy(self) -> "Course":
        return attrs.evolve(self, region=copy.copy(self.region))

    def place(self, centre: Array, scale: Array) -> tuple[Array, Array]:
        """The region's centre and scales, or these until there is one."""
        region = self.region
        return (region.centre, region.scale) if len(region.centre) else (centre, scale)

    def note_curvature(self, archive: Archive, local: Local) -> None:
        """Unless the region is so small that rounding bends it, or is no new best valley."""
        frame, size = local.frame, len(local.frame.centre)
        is_best = self.kept_loss is None or (
            (archive.losses[archive.rows_at(frame.centre)] < self.kept_loss).any()
            and (np.abs(frame.centre - self.kept) > 0.01 * self.region.scale).any()
        )
        if size <= MOST_SHAPED and self.region.radius > 1e-3 and is_best:
            inverse, hessian = np.linalg.inv(frame.matrix), np.zeros((size, size))
            hessian[np.ix_(frame.moving, frame.moving)] = inverse.T @ local.hessian @ inverse
            self.hessian = np.nan_to_num(hessian)

    def descend(self, archive: Archive, allowance: Allowance, runs: int) -> None:
        """Hand over to a new descent from the region's centre, for so many runs; 0 for good."""
        self.phase, self.descents, self.region.seen = DESCENT, self.descents + 1, archive.count
        self.begun, self.until = allowance.spent, runs and allowance.spent + runs

    def for_descent(self, allowance: Allowance) -> Allowance:
        """The descent paces itself by its own part of the budget."""
        spent, limit, first_id = allowance
        begun, limit = min(self.begun, spent), max(min(self.until or limit, limit), spent + 3)
        return Allowance(spent - begun, limit - begun, first_id)


@attrs.define
class AutoState:
    archive: Archive
    descent: DescentState
    course: Course = attrs.Factory(Course)
    blocks: int = 0
