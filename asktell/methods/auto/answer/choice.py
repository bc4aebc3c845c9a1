"""Phases propose the answer, and all the runs together choose it.

The emulator compares the search's own candidate with every point that was run. A long descent's
average may be better than any model can show, so the candidate stands unless the runs speak against
it. Significance allows for the number of points compared, by Bonferroni's bound.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.emulator import Emulator, can_krige
from asktell.methods.auto.evidence.evidence import Evidence

ALPHA = 0.025  # the chance that any one comparison of a set speaks wrongly
# Of one run's noise. On a shared seed the emulator's own misfit can make a smaller gain look sure.
INDIFFERENCE = 0.25
UNSURE = 2.0  # standard errors that count against a point which is little known


def applies_to(evidence: Evidence) -> bool:
    """A fit's own model knows every residual, and no mean can be shown to keep an equality."""
    has_more = evidence.task.matches or evidence.is_equality.any()
    return not evidence.noise.is_rounding and can_krige(evidence) and not has_more


def replacement(emulator: Emulator, candidate: Array, is_rejected: bool) -> Array | None:
    """The point that was run and is the better answer; None if the candidate stands.

    One that a confirmation has rejected gives way to the best of all the others.
    """
    from scipy.special import ndtri

    points, evidence = emulator.points, emulator.evidence
    points = points[[evidence.paid.key(x) != evidence.paid.key(candidate) for x in points]]
    if not len(points):
        return None
    forecast, (gaps, errors) = emulator.at(points), emulator.behind(points, candidate)
    significant, noise = -float(ndtri(ALPHA / len(points))), emulator.noise[0]
    is_better = gaps + significant * errors < -max(
        INDIFFERENCE * noise, tuning.ROUNDING * np.ptp(gaps)
    )
    # A candidate far from all the runs may be far worse than the start, though nothing shows that.
    is_start = (points == evidence.domain.start).all(axis=1)
    is_better |= is_start & (UNSURE * errors - gaps > tuning.CLEARLY * noise)
    is_broken = not emulator.at(candidate[None]).keeps(float(ndtri(ALPHA)))[0]
    shown = forecast.keeps(significant) & (is_better | is_broken)
    if not (is_rejected or shown.any()):
        return None
    allowed = np.flatnonzero(is_better | is_broken | is_rejected)
    forecast.means[:, 0] = gaps + UNSURE * errors
    order = forecast.order(tuning.PROVING_MARGIN)
    return np.array(points[order[np.isin(order, allowed)][0]])
