"""Exploration: ever farther random points, to leave a plateau. A search explores only once."""

from typing import Any, Self

import attrs
import numpy as np

from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import RESTART
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import Proposal, Room
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance

EXPLORATION_SHARE = 0.3  # of the budget; it is wasted on heavy noise, and the only way off a flat
FAR_POINTS = 8  # in a block; more are planned quicker, and go on longer after one has found a slope
# The reach begins at so many scales, doubles with so many runs, and in the end begins again.
FIRST_REACH, RUNS_A_DOUBLING, MOST_DOUBLINGS = 4, 16, 10
FAR_SPREAD = 2.0  # times the near runs' spread; far runs that vary more show it was no plateau


@attrs.frozen(eq=False)
class Deadline(PhaseState):
    until: int = 0  # the count of finished runs at which it ends


class Exploration(Phase[Deadline]):
    name, State = "exploration", Deadline

    @classmethod
    def enter(
        cls, evidence: Evidence, standing: Standing, last: Deadline, allowance: Allowance, **_: Any
    ) -> Self:
        runs = max(int(EXPLORATION_SHARE * allowance.limit), 1)
        return cls(evidence, standing, Deadline(evidence.archive.count + runs))

    def propose(self, room: Room) -> Decision:
        standing = self.standing
        doublings = (self.evidence.archive.count - standing.seen) / RUNS_A_DOUBLING
        reach = FIRST_REACH * 2 ** (doublings % MOST_DOUBLINGS) * standing.scale
        count, first_id = room.count(FAR_POINTS), room.allowance.first_id
        points = sampling.uniform(self.evidence, standing.centre, reach, count, first_id)
        return self.decision(Proposal.of(points, RESTART))

    @property
    def loss_to_beat(self) -> float:
        """The plateau's level, since most runs are on it."""
        archive = self.evidence.archive
        return float(np.median(archive.losses[archive.believed]))

    @property
    def is_over(self) -> bool:
        """Whether far runs differ from near ones after all, or its time is up.

        On an exact flat no search could move, so there it ends only with a better run.
        """
        archive = self.evidence.archive
        is_far = np.isin(np.arange(len(archive)), archive.since(self.standing.seen))
        near, far = (archive.losses[archive.believed & rows] for rows in (~is_far, is_far))
        if not len(near) or (self.evidence.noise.is_rounding and not np.ptp(near)):
            return False
        if (is_late := archive.count >= self.state.until) or not len(far):
            return is_late
        spreads = [np.quantile(np.abs(losses - np.median(near)), 2 / 3) for losses in (near, far)]
        return bool(spreads[1] > FAR_SPREAD * spreads[0])
