"""Restart: a random point around the best run, from which the trust region begins again."""

import attrs

from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import RESTART
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import Proposal, Room

REACHES = (0.5, 1.0, 2.5)  # scales, by turns; near ones find the next valley, and far ones others


@attrs.frozen(eq=False)
class Restarts(PhaseState):
    turns: int = 0  # that have been taken so far
    first_id: int = 0  # runs that were planned before it belong to the valley that is being left


class Restart(Phase[Restarts]):
    name, State = "restart", Restarts

    def propose(self, room: Room) -> Decision:
        evidence, turns = self.evidence, self.state.turns + 1
        reach = self.standing.scale * REACHES[turns % len(REACHES)]
        reach[self.standing.idle] = 0
        count, first_id = room.count(1), room.allowance.first_id
        points = sampling.uniform(evidence, evidence.best_point, reach, count, first_id)
        return self.decision(Proposal.of(points, RESTART), turns=turns)
