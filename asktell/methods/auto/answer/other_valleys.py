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
_EQUAL_FIT = (
    "Trial {} lies in another valley, and fits the data as well as the answer does. The intervals "
    "cover only the answer's valley. Bounds or a prior can rule one of the two out."
)


def _landscape(evidence: Evidence) -> Landscape | None:
    """None unless a restart has looked beyond the first valley."""
    return Landscape.of(evidence) if evidence.archive.has_role(RESTART).any() else None


def searched(evidence: Evidence) -> list[int]:
    """The rows of the best runs in the other valleys that a trust region has gone down."""
    landscape = _landscape(evidence)
    return _searched(evidence, landscape) if landscape else []


def _searched(evidence: Evidence, landscape: Landscape) -> list[int]:
    is_a_first_try = evidence.archive.has_role(RESTART) | evidence.archive.has_role(START)
    return [row for row in landscape.bottoms()[1:] if not is_a_first_try[row]]


def notes(evidence: Evidence) -> list[str]:
    """For a search that is over."""
    if not (landscape := _landscape(evidence)) or evidence.start_loss is None:
        return []
    worth = WORTH_A_NOTE * abs(evidence.start_loss - evidence.archive.losses[evidence.answer])
    return _on_more_to_gain(evidence, landscape, worth) + _on_equal_fits(evidence, landscape, worth)


def _on_more_to_gain(evidence: Evidence, landscape: Landscape, worth: float) -> list[str]:
    if len(evidence.domain.whole) == evidence.size:
        return []
    archive, row = evidence.archive, evidence.answer
    # A gain by a restart's run, or by one of the last runs, has not been followed up.
    is_followed_up = ~archive.has_role(RESTART)
    is_followed_up[-evidence.size - 1 :] = False
    others = archive.losses[evidence.ranking[is_followed_up[evidence.ranking]]]
    if len(others) and others[0] > archive.losses[row] + worth:
        return [_UNSEARCHED + _EXTEND]
    if not landscape.has_prospects:
        return []
    prospect = landscape.prospects[0][:1]
    depth = -landscape.heights(prospect)[0]
    ridge = landscape.ridges(archive.points[row], prospect)[0]
    return [_BETTER + _EXTEND] if min(depth, ridge) > worth else []


def _on_equal_fits(evidence: Evidence, landscape: Landscape, worth: float) -> list[str]:
    if not evidence.task.matches:
        return []
    archive, row = evidence.archive, evidence.answer
    room = AS_GOOD * evidence.residual_variance(archive.residuals[row])
    for other in _searched(evidence, landscape):
        is_as_good = archive.losses[other] <= archive.losses[row] + room
        ridge = landscape.ridges(archive.points[other], archive.points[[row]])[0]
        if is_as_good and not evidence.violations[other] and ridge > max(room, worth):
            return [_EQUAL_FIT.format(int(np.abs(archive.ids[other])))]
    return []
