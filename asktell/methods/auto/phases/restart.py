"""Restart: the points where the emulator sees the best chance of a better valley.

Where there is no emulator, as before any run has worked, they are random.
"""

import attrs

from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import RESTART
from asktell.methods.auto.evidence.landscape import REACHES, Landscape
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import Proposal, Room

RUNS_A_BLOCK = 2  # more are planned quicker, and learn later


@attrs.frozen(eq=False)
class Restarts(PhaseState):
    turns: int = 0  # blocks so far, which take the reaches by turns
    first_id: int = 0  # runs that were planned before it belong to the valley that is being left


class Restart(Phase[Restarts]):
    name, State = "restart", Restarts

    def propose(self, room: Room) -> Decision:
        evidence, turns = self.evidence, self.state.turns + 1
        reach, first_id = REACHES[turns % len(REACHES)], room.allowance.first_id
        landscape = Landscape.of(evidence, reach)
        if landscape and reach < REACHES[0] and not landscape.has_prospects:
            landscape = Landscape.of(evidence)
        points = landscape.best_prospects(room.count(RUNS_A_BLOCK)) if landscape else []
        points = points or sampling.uniform(
            evidence, evidence.best_point, reach * self.standing.scale, room.count(1), first_id
        )
        return self.decision(Proposal.of(points, RESTART), turns=turns)
