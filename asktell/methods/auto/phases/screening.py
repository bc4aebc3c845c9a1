"""Screening: one parameter at a time from the start, until `Effects` has judged every scale.

It keeps no state, since the archive says which probes have been run.
"""

import math

import numpy as np

from asktell.methods.auto import suitability
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.evidence.effects import along
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import FIRST_SEED, NOTHING, Proposal, Room

# Shares of the budget. Each probe costs a run, and a scale that is wrong by decades costs many.
SCREENING_FOR_MODEL, SCREENING_FOR_DESCENT = 0.6, 0.1
MOST_CATEGORIES = 20  # values of one parameter that are tried in turn


class Screening(Phase[PhaseState]):
    name = "screening"

    def propose(self, room: Room) -> Decision:
        """A model needs a probe of every parameter, and the descent only those of tiny scales.

        Under noise the probes are on the start's seed, so that they show effects and not luck.
        """
        evidence, domain, allowance = self.evidence, self.evidence.domain, room.allowance
        if not (effects := suitability.effects_at_start(evidence, self.standing.scale, allowance)):
            return self.decision(NOTHING)
        for_model = suitability.suits_model(evidence, self.point, allowance, effects)
        points = [
            along(domain, domain.start, i, length)
            for i, length in effects.next_lengths.items()
            if for_model or effects.is_tiny[i]
        ]
        for i in domain.categories:
            for value in np.arange(min(domain.high[i] + 1, MOST_CATEGORIES)):
                points.append(np.where(np.arange(evidence.size) == i, value, domain.start))
        share = SCREENING_FOR_MODEL if for_model else SCREENING_FOR_DESCENT
        most = max(math.ceil(share * allowance.limit) - allowance.spent, 0)
        points = [point for point in points if not len(evidence.paid.rows_at(point))][:most]
        waits = any(map(evidence.paid.is_expected, points))
        points = [point for point in points if not evidence.paid.is_pending(point)]
        groups = [FIRST_SEED] * len(points) if evidence.noisy else None
        return self.decision(Proposal(points, [PROBE] * len(points), groups, waits))
