"""Where something switches, some residuals jump, and least squares stops at the edge of a jump.

The other residuals still know the way. So a fit that is stuck goes on for a spell under a
*tempered* loss: Huber's, with each residual in a unit that grows with how much it has jumped.
"""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods import regression
from asktell.methods.auto import tuning
from asktell.methods.auto.findings import Findings
from asktell.methods.misfit import HUBER


def tempered(findings: Findings, units: Array) -> Findings:
    """The same runs, as if the loss were the tempered one. A prior has no place on its scale."""
    archive, setup = findings.archive, findings.setup
    residuals = [own / units if len(own) else own for own in archive.residuals]
    losses = np.where(archive.failed, np.nan, [HUBER.terms(own).sum() for own in residuals])
    task = attrs.evolve(setup.task, misfit=HUBER, knows_sigma=False)
    setup = attrs.evolve(setup, task=task, domain=attrs.evolve(setup.domain, prior=None))
    seen = attrs.evolve(archive, residuals=residuals, losses=losses)
    return Findings(setup, seen, findings.scale)


def units(findings: Findings, centre: Array) -> Array:
    """For each residual: its scatter over many runs, but never near 0."""
    scatter = _scatter(findings, centre, tuning.DESIGNS_FOR_UNITS)
    return np.asarray(tuning.TEMPERED_UNIT * np.hypot(scatter, _small(_sizes(findings))))


def matter(findings: Findings, spells: int) -> bool:
    """Whether the jumps beside the best run are large beside its misfit. Each spell asks more."""
    scatter, sizes = _scatter(findings, findings.best_point, 2), _sizes(findings)
    return bool(
        scatter @ scatter
        > tuning.JUMPS_MATTER * tuning.WARINESS ** min(spells, 50) * (sizes @ sizes)
    )


def _scatter(findings: Findings, centre: Array, designs: int) -> Array:
    """Of each residual about a plane through the nearest runs, enough for so many planes."""
    archive, rows = findings.archive, np.flatnonzero(findings.hidden.usable)
    moves = (archive.points[rows] - centre) / findings.scale
    outputs = findings.loss.outputs(archive, rows)
    left = regression.misses_of_plane(moves, outputs, designs * (findings.size + 1))
    return np.asarray(np.sqrt(np.square(left).mean(axis=0)))


def are_some_large(findings: Findings) -> bool:
    """Whether the best run's misfit is far more than its small residuals would account for."""
    sizes = _sizes(findings)
    return bool(np.sqrt(np.square(sizes).mean()) > tuning.LARGE_OVER_SMALL * _small(sizes))


def is_stuck(findings: Findings, runs: int) -> bool:
    """Whether the latest runs have gained little. Only the last so many can tell."""
    latest = int(tuning.STUCK_DESIGNS * (findings.size + 1))
    losses = np.where(findings.hidden.usable, findings.archive.losses, np.inf)
    before = losses[:-latest].min(initial=np.inf)
    return runs >= latest and bool(losses.min() > tuning.STUCK * before)


def _sizes(findings: Findings) -> Array:
    """Of the best run's residuals."""
    return np.abs(findings.archive.residuals[int(findings.ranking[0])])


def _small(sizes: Array) -> float:
    return float(np.quantile(sizes[sizes > 0], tuning.SMALL_RESIDUALS)) if sizes.any() else 1.0
