"""Categories in the descent. It holds them fixed, and races them against their alternatives.

A *rival* is a step's centre in one other category, on the same seed. An alternative is run while it
may be better, and again each time the descent has doubled, since the other parameters have moved.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.archive import RIVAL
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.descent.state import Progress

RIVAL_MARGIN = 2.0  # standard errors within which another category may be better; more cost runs


class Alternative(NamedTuple):
    categories: Array
    tries: int  # in the latter half of the runs
    rise: float  # of the Lagrangian, on average
    error: float


def wanted(evidence: Evidence, progress: Progress, most: int) -> list[Array]:
    """The categories of the next step's rivals, the least tried first."""
    found = sorted(_alternatives(evidence, progress), key=lambda own: own.tries)
    doubtful = [own for own in found if not own.tries or own.rise < RIVAL_MARGIN * own.error]
    return [own.categories for own in doubtful[:most]]


def winner(evidence: Evidence, progress: Progress, share: float) -> Array:
    """The categories to go on in. Towards the end a smaller lead will do."""
    margin = RIVAL_MARGIN * (1 - share)
    leads = {
        own.rise + margin * own.error: own.categories
        for own in _alternatives(evidence, progress)
        if own.tries > 1
    }
    return leads[min(leads)] if min(leads, default=0) < 0 else progress.categories


def _alternatives(evidence: Evidence, progress: Progress) -> list[Alternative]:
    archive, columns = evidence.archive, evidence.domain.categories
    if not len(columns):
        return []
    rows = archive.since(archive.count // 2)
    rows = rows[archive.has_role(RIVAL)[rows]]
    centres = noise.centres_of(archive, rows)
    ours = (centres >= 0) & (archive.points[centres][:, columns] == progress.categories).all(axis=1)
    ours &= archive.believed[centres]
    rows, centres = rows[ours], centres[ours]
    rises = progress.multipliers.lagrangian(archive.results(rows) - archive.results(centres))
    unshared = progress.multipliers.unshared_noise(evidence.noise)
    usual = math.sqrt(2) * (
        progress.multipliers.noise(evidence.noise) if unshared is None else unshared
    )
    found = []
    for k, column in enumerate(columns):
        values = np.arange(min(evidence.domain.high[column] + 1, tuning.MOST_NEIGHBOURS))
        for value in values[values != progress.categories[k]]:
            own = rises[archive.points[rows, column] == value]
            categories = np.where(np.arange(len(columns)) == k, value, progress.categories)
            if not (len(own) and np.isfinite(own).all()):  # one that fails is as bad as can be
                found.append(Alternative(categories, len(own), math.inf, 0.0))
                continue
            error = max(float(own.std(ddof=len(own) > 1)), usual) / math.sqrt(len(own))
            found.append(Alternative(categories, len(own), float(own.mean()), error))
    return found
