"""A linear model of many outputs, of which each depends on few parameters, and its step."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods import regression
from asktell.methods.auto import matching_pursuit, tuning
from asktell.methods.auto.archive import STEP
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.tuning import TINY

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseFit(NamedTuple):
    centre: Array
    scale: Array
    outputs: Array  # at the centre
    jacobian: "csr_array"  # [output, parameter], by moves in scales
    mean_errors: Array  # the variance of each output
    slope_errors: Array  # roughly, the variance of an entry in each row of the Jacobian

    def step(self, findings: Findings) -> Array:
        """The point of least modelled loss within the bounds, damped as by Levenberg."""
        from scipy.optimize import Bounds, minimize

        domain, loss, jacobian = findings.domain, findings.loss, self.jacobian
        # An entry's error acts as a ridge, and so does a weak belief in the start.
        weights = loss.derivatives(self.outputs)[1] / 2
        ridge = (weights * self.slope_errors) @ np.diff(jacobian.indptr)
        ridge += tuning.SPARSE_RIDGE * (weights @ jacobian**2).sum()
        ridge /= findings.size
        pulled = tuning.SPARSE_PULL * (domain.start - self.centre) / self.scale
        unit = float(loss.value(self.outputs)) + TINY

        def cost(move: Array) -> tuple[float, Array]:
            outputs = self.outputs + jacobian @ move
            value = loss.value(outputs) + ridge * np.square(move - pulled).sum()
            slope = loss.derivatives(outputs)[0] @ jacobian + 2 * ridge * (move - pulled)
            if prior := loss.prior:
                away = prior.residuals(self.centre + self.scale * move)
                value, slope = value + away @ away, slope + 2 * away * prior.weights * self.scale
            return float(value) / unit, slope / unit

        ends = (np.array([domain.low, domain.high]) - self.centre) / self.scale
        box = Bounds(*np.clip(ends, -tuning.SPARSE_REACH, tuning.SPARSE_REACH))
        options = {"maxiter": 500, "ftol": 1e-12, "gtol": 0}
        move = minimize(
            cost, 0 * pulled, jac=True, method="L-BFGS-B", bounds=box, options=options
        ).x
        return domain.allowed(self.centre + self.scale * np.nan_to_num(move), self.scale)


class Dense:
    """The verdict that a dense fit predicts new runs better than a sparse one."""


def fit(findings: Findings, region: Region) -> SparseFit | Dense | None:
    """To all the usable runs, or None if they are too few."""
    archive, rows = findings.archive, np.flatnonzero(findings.hidden.usable)
    rows = rows[np.sort(np.unique(archive.sites[rows], return_index=True)[1])]
    if len(rows) < tuning.FEWEST_SPARSE_RUNS:
        return None
    stages, offsets = _stages(findings, rows), (archive.points[rows] - region.centre) / region.scale
    # A far run among near ones would outweigh them all, with its curvature.
    lengths = np.linalg.norm(_centred(findings, rows, offsets, stages)[0], axis=1)
    near = lengths <= tuning.FAR_PERTURBATION * np.quantile(lengths, 0.75)
    rows, stages, offsets = rows[near], stages[near], offsets[near]
    data = findings.loss.outputs(archive, rows)
    table, freedom = _centred(findings, rows, np.hstack([offsets, data]), stages)
    if freedom < tuning.FEWEST_SPARSE_RUNS // 2:
        return None
    columns, targets = table[:, : findings.size], table[:, findings.size :].T
    if not matching_pursuit.beats_dense(columns, targets, freedom):
        return Dense()
    jacobian, variances = matching_pursuit.fit(columns, targets, freedom)
    latest = stages == stages.max()
    return SparseFit(
        region.centre,
        region.scale,
        data[latest].mean(axis=0) - jacobian @ offsets[latest].mean(axis=0),
        jacobian,
        variances / latest.sum(),
        variances / max(float(np.square(columns).sum(axis=0).mean()), TINY),
    )


def _centred(findings: Findings, rows: Indices, table: Array, stages: Indices) -> tuple[Array, int]:
    """A table as [run, column], less its mean in each stage and seed; and the freedom left."""
    return regression.within_groups(table, findings.seed_groups(rows) + stages * (len(rows) + 1))


def _stages(findings: Findings, rows: Indices) -> Indices:
    """A number for each run, which rises with each step that was run.

    Narrow probes show a slope only among those around the same centre.
    """
    archive = findings.archive
    steps = np.sort(archive.ids[archive.has_role(STEP)])
    return np.searchsorted(steps, archive.ids[rows], side="right")
