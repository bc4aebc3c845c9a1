"""What the runs show of valleys other than the answer's."""

import numpy as np

from asktell.methods.auto.evidence.archive import RESTART, START
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.landscape import Landscape

WORTH_A_NOTE = 0.02  # of what the search has gained, by which another valley seems better
AS_GOOD = 3.84  # the 95 % point of chi-squared with one degree of freedom

_BETTER = (
    "The runs point to a better valley than this answer's, and no runs were left to search it."
)
_UNSEARCHED = "The answer lies in a valley that was found too late to be searched to its bottom."
_EXTEND = " Extend the budget to go on."
_TWIN = (
    "Trial {} lies in another valley, and fits the data as well as the answer does. The intervals "
    "cover only the answer's valley. Bounds or a prior can rule one of the two out."
)


def searched(evidence: Evidence) -> list[int]:
    """The rows of the best runs in the other valleys that a trust region has gone down."""
    is_of_a_restart = evidence.archive.has_role(RESTART)
    if not (landscape := is_of_a_restart.any() and Landscape.of(evidence)):
        return []
    is_a_first_try = is_of_a_restart | evidence.archive.has_role(START)
    return [row for row in landscape.bottoms()[1:] if not is_a_first_try[row]]


def notes(evidence: Evidence) -> list[str]:
    """For a search that is over."""
    if evidence.start_loss is None or not (landscape := Landscape.of(evidence)):
        return []
    archive, row = evidence.archive, evidence.answer
    best, least = archive.points[row], archive.losses[row]
    worth, found = WORTH_A_NOTE * abs(evidence.start_loss - least), []
    if len(evidence.domain.whole) < evidence.size:
        prospect = landscape.prospects[0][:1]
        depth, ridge = -landscape.heights(prospect)[0], landscape.ridges(best, prospect)[0]
        is_settled = ~archive.has_role(RESTART)  # and not one of the last runs
        is_settled[-evidence.size - 1 :] = False
        others = archive.losses[evidence.ranking[is_settled[evidence.ranking]]]
        if len(others) and others[0] > least + worth:
            found.append(_UNSEARCHED + _EXTEND)
        elif landscape.has_prospects and min(depth, ridge) > worth:
            found.append(_BETTER + _EXTEND)
    if evidence.task.matches:
        room = AS_GOOD * evidence.residual_variance(archive.residuals[row])
        twins = [
            other
            for other in searched(evidence)
            if archive.losses[other] <= least + room and not evidence.violations[other]
            if landscape.ridges(archive.points[other], best[None])[0] > max(room, worth)
        ]
        found += [_TWIN.format(int(np.abs(archive.ids[other]))) for other in twins[:1]]
    return found
