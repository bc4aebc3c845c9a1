"""Phases propose the answer, and all the runs together choose it.

The emulator compares the search's own candidate with every point that was run. A long descent's
average may be better than any model can show, so the candidate stands unless the runs speak against
it. Significance allows for the number of points compared, by Bonferroni's bound.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.emulator import Emulator
from asktell.methods.auto.evidence.evidence import Evidence

ALPHA = 0.025  # the chance that any one comparison of a set speaks wrongly
UNSURE = 2.0  # standard errors that count against a point which is little known


def applies_to(evidence: Evidence) -> bool:
    """A fit's own model knows every residual, and no mean can be shown to keep an equality."""
    has_more = evidence.task.matches or evidence.is_equality.any()
    return evidence.noisy and evidence.can_model and not has_more


def stands(emulator: Emulator, candidate: Array) -> bool:
    """Whether no point that is shown to keep the limits is shown to be the better answer."""
    from scipy.special import ndtri

    points, start = emulator.points, emulator.evidence.domain.start
    forecast, (gaps, errors) = emulator.at(points), emulator.behind(points, candidate)
    significant = -float(ndtri(ALPHA / max(len(points), 1)))
    shown_to_keep, own = forecast.keeps(significant), emulator.at(candidate[None])
    if not own.keeps(float(ndtri(ALPHA)))[0]:
        return not shown_to_keep.any()
    # A point far from all the runs may be far worse than the start, though nothing shows that.
    is_start = (points == start).all(axis=1)
    risks = UNSURE * errors - gaps - tuning.CLEARLY * emulator.noise[0]
    is_better = (gaps + significant * errors < -tuning.ROUNDING * np.ptp(forecast.means[:, 0])) | (
        is_start & (risks > 0)
    )
    return not (shown_to_keep & is_better).any()


def best_run(emulator: Emulator, rejected: list[Array]) -> Array:
    """Of the points that were run: by feasibility, and then by the upper bound of the loss."""
    paid, start = emulator.evidence.paid, emulator.evidence.domain.start
    keys = set(map(paid.key, rejected))
    points = np.array([start, *(point for point in emulator.points if paid.key(point) not in keys)])
    forecast = emulator.at(points)
    forecast.means[:, 0] += UNSURE * forecast.errors[:, 0]
    return np.array(points[forecast.order(tuning.PROVING_MARGIN)[0]])
