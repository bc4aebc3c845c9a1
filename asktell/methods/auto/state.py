"""All of auto's progress."""

import attrs

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.model.region import Region
from asktell.plain import no_numbers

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
    woken_at: int = 0  # the count when idle parameters were last probed


@attrs.define
class AutoState:
    archive: Archive
    descent: DescentState
    course: Course = attrs.Factory(Course)
    blocks: int = 0
