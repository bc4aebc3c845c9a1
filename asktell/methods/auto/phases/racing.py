"""Racing: a choice among categories alone, under noise (Maron and Moore, 1997).

Each block runs the plans that are still in the race on one new seed. A plan is out while the
emulator has it plainly behind the leader, or plainly beyond a limit. The phase keeps no state, so
later runs can bring a plan back.
"""

import itertools

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.phases.phase import Decision, EmulatorPhase, Guess
from asktell.methods.auto.proposal import Proposal, Room, on_new_seeds
from asktell.methods.numerics.guards import TINY

PLAINLY = 2.5  # standard errors; fewer drop the best plan by bad luck, and more waste runs
FEWEST_RUNS = 2  # of a plan, before it can be dropped


class Racing(EmulatorPhase):
    name, covers_every_direction = "racing", False

    def propose(self, room: Room) -> Decision:
        plans = self._in_the_race()
        points = list(itertools.islice(itertools.cycle(plans), room.count(len(plans))))
        groups = on_new_seeds(points, room, max(len(plans), 1))
        standing = self.standing.moved(self._leader(), self.evidence.archive.count)
        return Decision(Proposal(points, [PROBE] * len(points), groups), self.state, standing)

    def candidates(self, final: bool) -> list[Guess]:
        return [Guess(self._leader(), emulator=self.emulator)] if self.emulator else []

    def is_within(self, tolerance: float) -> bool:
        if self.emulator is None or self._untried():
            return False
        leader = self._leader()
        is_safe = bool(self.emulator.at(leader[None]).keeps(tuning.PROVING_MARGIN)[0])
        return is_safe and self.emulator.may_gain(self.emulator.points, leader) < tolerance

    def _leader(self) -> Array:
        if self.emulator is None or not len(plans := self.emulator.points):
            return self.standing.centre
        return np.array(plans[self.emulator.at(plans).order(tuning.PROVING_MARGIN)[0]])

    def _untried(self) -> list[Array]:
        """The plans with too few runs, finished or out."""
        domain, paid = self.evidence.domain, self.evidence.paid
        plans = paid.listed_around(domain.start)
        return [x for x in plans if len(paid.rows_at(x)) + len(paid.pending_at(x)) < FEWEST_RUNS]

    def _in_the_race(self) -> list[Array]:
        """The leader first. It always has a rival, since the budget is there to be spent."""
        leader, untried = self._leader(), self._untried()
        if self.emulator is None or untried:
            return self.evidence.paid.distinct([leader, *untried])
        plans = self.emulator.points
        forecast, (gaps, errors) = self.emulator.at(plans), self.emulator.behind(plans, leader)
        # While the leader itself may break a limit, a dearer plan is not behind.
        is_safe = self.emulator.at(leader[None]).keeps(tuning.PROVING_MARGIN)[0]
        behind = gaps / (errors + TINY) if is_safe else np.zeros(len(plans))
        beyond = (forecast.means / (forecast.errors + TINY))[:, 1:].max(axis=1, initial=-np.inf)
        distances = np.maximum(behind, beyond)
        count = max(int((distances < PLAINLY).sum()), 2)
        rivals = plans[np.argsort(distances, kind="stable")[:count]]
        return self.evidence.paid.distinct([leader, *rivals])
