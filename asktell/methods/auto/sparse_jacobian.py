"""More parameters than runs: perturb them all at once, and recover a sparse Jacobian.

Each output is taken to depend on few parameters. A few times in the budget, all runs are fitted,
and the centre takes a damped Gauss-Newton step.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import matching_pursuit, tuning
from asktell.methods.auto.archive import PROBE, STEP
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import Proposal, Slots
from asktell.methods.auto.tuning import TINY
from asktell.methods.domain import Domain
from asktell.methods.streams import Purpose, Stream


def perturbed(findings: Findings, region: Region, first_id: int, count: int) -> Array:
    """Points with every parameter moved up or down. Beside a bound, both sides move in."""
    domain, stream = findings.domain, Stream(findings.setup.seed, Purpose.PERTURBATIONS)
    widths = np.minimum(tuning.SPARSE_WIDTH * region.scale, domain.high / 2 - domain.low / 2)
    widths[domain.whole] = np.maximum(widths[domain.whole], 0.51)  # so that rounding keeps a move
    middle = np.clip(region.centre, domain.low + widths / 2, domain.high - widths / 2)
    return domain.nearest(
        middle + widths * stream.signs(first_id, count, len(widths)), region.scale
    )


def propose(findings: Findings, region: Region, slots: Slots, until: int) -> tuple[Proposal, int]:
    """Perturbations, and the archive's count at which the next step is due; that was `until`."""
    (spent, budget, first_id), count = slots.allowance, findings.archive.count
    if has_stepped := count >= until:
        last = budget - findings.setup.parallel * (
            not findings.noisy
        )  # so that the last step is run
        due = next(
            (n for share in tuning.SPARSE_STEPS_AT if (n := round(share * last)) > spent), budget
        )
        until = count + min(
            math.ceil((due - spent) / slots.workers) * slots.workers, budget - spent
        )
    wanted = slots.count(1 if findings.setup.asynchronous else until - count)
    block = Proposal.of(perturbed(findings, region, first_id, wanted), PROBE)
    if has_stepped and not findings.noisy and findings.is_new(region.centre):
        block.points[0], block.roles[0] = region.centre, STEP
    return block, until


class SparseFit(NamedTuple):
    """A linear model of the residuals."""

    centre: Array
    scale: Array
    residuals: Array  # at the centre
    jacobian: Array  # [output, parameter], by moves in scales
    mean_errors: Array  # the variance of each residual
    slope_errors: Array  # roughly, the variance of an entry in each row of the Jacobian
    beats_dense: bool  # whether it predicts new runs better than a dense fit does

    def step(self, domain: Domain) -> Array:
        """The point after a Levenberg-Marquardt step within the bounds."""
        from scipy.optimize import lsq_linear

        # An entry's error acts as a ridge, and so does a weak belief in the start.
        ridge = (self.slope_errors @ (self.jacobian != 0)).mean() + TINY
        ridge += tuning.SPARSE_RIDGE * np.square(self.jacobian).sum(axis=0).mean()
        root = np.linalg.cholesky(
            self.jacobian.T @ self.jacobian + ridge * np.eye(len(self.scale))
        ).T
        slope = self.residuals @ self.jacobian
        slope += tuning.SPARSE_PULL * ridge * (self.centre - domain.start) / self.scale
        ends = (np.array([domain.low, domain.high]) - self.centre) / self.scale
        ends = np.clip(ends, -tuning.SPARSE_REACH, tuning.SPARSE_REACH)
        move = lsq_linear(root, -np.linalg.solve(root.T, slope), tuple(ends), max_iter=30).x
        return domain.nearest(self.centre + self.scale * move, self.scale)

    def standard_errors(self, point: Array, knows_sigma: bool) -> Array:
        """Of each parameter at `point`. Infinite where the data do not determine it."""
        residuals = self.residuals + self.jacobian @ ((point - self.centre) / self.scale)
        squares, axes = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        known = squares > 1e-10 * squares[-1]
        if (freedom := len(residuals) - known.sum()) <= 0 and not knows_sigma:
            return np.full(len(point), np.inf)
        # What the fit leaves unexplained is counted too, since few runs leave much unexplained.
        variance = max(residuals @ residuals / max(freedom, 1), float(knows_sigma))
        variance += np.mean(self.mean_errors + self.slope_errors * (self.jacobian != 0).sum(axis=1))
        errors = np.sqrt(variance * (axes[:, known] ** 2 / squares[known]).sum(axis=1)) * self.scale
        return np.where(
            np.linalg.norm(axes[:, ~known], axis=1) > tuning.LOOSE_SHARE, np.inf, errors
        )


def fit(findings: Findings, region: Region) -> SparseFit | None:
    """To all the usable runs, or None if they are too few."""
    archive, rows = findings.archive, np.flatnonzero(findings.hidden.usable)
    rows = rows[np.sort(np.unique(archive.sites[rows], return_index=True)[1])]
    if len(rows) < tuning.FEWEST_SPARSE_RUNS:
        return None
    offsets = (archive.points[rows] - region.centre) / region.scale
    data = findings.loss.outputs(archive, rows)
    table, freedom = findings.within_seeds(rows, np.hstack([offsets, data]))
    columns, targets = table[:, : findings.size], table[:, findings.size :].T
    jacobian, variances = matching_pursuit.fit(columns, targets, freedom)
    on_a_new_run = variances @ (freedom / np.maximum(freedom - (jacobian != 0).sum(axis=1), 1))
    return SparseFit(
        region.centre,
        region.scale,
        data.mean(axis=0) - jacobian @ offsets.mean(axis=0),
        jacobian,
        variances / len(rows),
        variances / max(float(np.square(columns).sum(axis=0).mean()), TINY),
        bool(on_a_new_run < matching_pursuit.ridge_error(columns, targets, freedom)),
    )
