"""Where something switches, some residuals jump, and least squares stops at the edge of a jump.

The other residuals still show the way. So a fit whose step fails goes on for an episode under
Huber's loss, with each residual in a unit that grows with how much it has jumped.
"""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.misfit import HUBER
from asktell.methods.numerics import regression

# An episode under a robust loss is wasted on a fit that is only slow.
JUMPS_MATTER = 0.003  # their squares, as a share of the misfit
GROWTH_AN_EPISODE = 3.0  # of that share
SMALL_RESIDUALS = 0.1  # the quantile of the residuals' sizes that stands for the small ones
RESIDUALS_A_PARAMETER = 4  # at least, or too few are left once those that jump are set aside
STUCK, STUCK_DESIGNS = 0.9, 1.5  # the misfit's share left, after so many linear models' runs
DESIGNS_FOR_UNITS = 10  # linear models' runs that measure the scatter; more reach farther
UNIT_OVER_SCATTER = 2.0


def under_huber(evidence: Evidence, units: Array) -> Evidence:
    """The same runs under Huber's loss in these units, and without any prior."""
    archive, setup = evidence.archive, evidence.setup
    residuals = [own / units if len(own) else own for own in archive.residuals]
    losses = np.where(archive.failed, np.nan, [HUBER.terms(own).sum() for own in residuals])
    task = attrs.evolve(setup.task, misfit=HUBER, knows_sigma=False)
    setup = attrs.evolve(setup, task=task, domain=attrs.evolve(setup.domain, prior=None))
    seen = attrs.evolve(archive, residuals=residuals, losses=losses)
    return Evidence(setup, seen, evidence.scale)


def units(evidence: Evidence, centre: Array) -> Array:
    """For each residual: its scatter over many runs, but never near 0."""
    scatter = _scatter(evidence, centre, DESIGNS_FOR_UNITS)
    return np.asarray(UNIT_OVER_SCATTER * np.hypot(scatter, _small(_sizes(evidence))))


def matter(evidence: Evidence, episodes: int) -> bool:
    """Whether the jumps beside the best run are large beside its misfit. Each episode asks more."""
    if len(sizes := _sizes(evidence)) < RESIDUALS_A_PARAMETER * evidence.size:
        return False
    scatter = _scatter(evidence, evidence.best_point, 2)
    return bool(
        scatter @ scatter > JUMPS_MATTER * GROWTH_AN_EPISODE ** min(episodes, 50) * (sizes @ sizes)
    )


def _scatter(evidence: Evidence, centre: Array, designs: int) -> Array:
    """Of each residual about a plane through the nearest runs, enough for so many planes."""
    archive, rows = evidence.archive, np.flatnonzero(evidence.hidden.usable)
    moves = (archive.points[rows] - centre) / evidence.scale
    outputs = evidence.loss.outputs(archive, rows)
    left = regression.misses_of_plane(moves, outputs, designs * (evidence.size + 1))
    return np.asarray(np.sqrt(np.square(left).mean(axis=0)))


def is_stuck(evidence: Evidence, runs: int) -> bool:
    """Whether the latest runs have gained little. Only the last so many can tell."""
    latest = int(STUCK_DESIGNS * (evidence.size + 1))
    losses = np.where(evidence.hidden.usable, evidence.archive.losses, np.inf)
    before = losses[:-latest].min(initial=np.inf)
    return runs >= latest and bool(losses.min() > STUCK * before)


def _sizes(evidence: Evidence) -> Array:
    """Of the best run's residuals."""
    return np.abs(evidence.archive.residuals[int(evidence.ranking[0])])


def _small(sizes: Array) -> float:
    return float(np.quantile(sizes[sizes > 0], SMALL_RESIDUALS)) if sizes.any() else 1.0
