"""All of auto's progress, as plain data."""

import enum

import attrs

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.model.region import Region
from asktell.methods.contract import Allowance
from asktell.plain import no_numbers


class Phase(enum.StrEnum):
    OPENING = "opening"
    SCREENING = "screening"
    SPARSE = "sparse"
    MODEL = "model"
    DIFFERENCES = "differences"
    DESCENT = "descent"
    EXPLORATION = "exploration"
    RESTART = "restart"


@attrs.frozen(eq=False)
class Course:
    """What has been decided. Each block records it, so a replay decides nothing anew."""

    phase: str = Phase.OPENING.value
    region: Region = attrs.Factory(Region)  # in other phases than the model's: where they began
    began: int = 0  # evaluations before this phase
    # The archive's count at which this phase is next looked at: a spell of descent or exploration
    # ends, or the sparse phase fits its runs. It is 0 if there is no such count.
    until: int = 0
    width: float = 0.0  # of the sparse phase's probes, in scales; 0 until it is measured
    units: Array = attrs.Factory(no_numbers)  # of each residual, during a tempered spell
    tempered_spells: int = 0
    descents: int = 0  # each begins afresh, at the region's centre
    restarts: int = 0
    differenced_at: Array = attrs.Factory(no_numbers)  # where a fit's slopes were last measured
    differenced_from: int = 0  # the id of the first of those runs
    grain: float = 0.0  # of the residuals there
    has_explored: bool = False
    woken_at: int = 0  # the archive's count when idle parameters were last probed
    had_noise: bool = False  # these two are what was believed when the phase began
    set_aside: int = 0
    lost_its_centre: bool = False  # since then, to a discard
    # The descent's step in this block. An input that was paid for has the id of that earlier run.
    step_roles: list[str] = attrs.Factory(list)
    step_runs: Array = attrs.Factory(no_numbers)

    @property
    def is_tempered(self) -> bool:
        return len(self.units) > 0

    def own(self, allowance: Allowance, archive: Archive) -> Allowance:
        """This phase's part of the budget, by which a descent paces itself."""
        spent, limit, first_id = allowance
        began, end = min(self.began, spent), spent + max(self.until - archive.count, 1)
        return Allowance(
            spent - began, (min(end, limit) if self.until else limit) - began, first_id
        )


@attrs.define
class AutoState:
    archive: Archive
    descent: DescentState
    course: Course
    blocks: int = 0
