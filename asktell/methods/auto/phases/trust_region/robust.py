"""The trust region under Huber's loss, for a fit that is stuck where some residuals jump.

The other residuals still show the way. `evidence/jumps.py` says when, and in which units.
"""

from typing import Any

import attrs

from asktell.checks import Array
from asktell.methods.auto.evidence import jumps
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.phase import Phase
from asktell.methods.auto.phases.trust_region.phase import RegionPhase, TrustRegion
from asktell.methods.auto.phases.trust_region.region import Region
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Setup
from asktell.methods.numerics.guards import HUGE
from asktell.plain import no_numbers, require


@attrs.frozen(eq=False)
class RobustRegion(Region):
    units: Array = attrs.Factory(no_numbers)  # of each residual; large for one that has jumped
    episodes: int = 0  # so far, with this one

    def check(self, setup: Setup, archive: Archive) -> None:
        super().check(setup, archive)
        count = max(map(len, archive.residuals), default=len(self.units))
        is_sized = ((self.units > 0) & (self.units < HUGE**2)).all()
        require(setup.task.matches and len(self.units) in (0, count) and is_sized, "the units")


class RobustLoss(RegionPhase[RobustRegion]):
    name, State = "robust loss", RobustRegion

    def __init__(self, evidence: Evidence, standing: Standing, state: RobustRegion) -> None:
        robust = jumps.under_huber(evidence, state.units) if len(state.units) else evidence
        super().__init__(robust, standing, state)
        self._users_evidence = evidence

    def under_users_loss(self) -> Phase[Any]:
        """As it would be if the episode ended now."""
        evidence, standing = self._users_evidence, self.standing
        standing = standing.moved(evidence.best_point, evidence.archive.count, standing.radius)
        return TrustRegion(evidence, standing, Region()).review()
