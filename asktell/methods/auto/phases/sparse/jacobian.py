"""A linear model of many outputs, of which each depends on few parameters, and its step."""

import enum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.evidence.archive import STEP
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Sensitivity
from asktell.methods.numerics import matching_pursuit, regression
from asktell.methods.numerics.guards import TINY

FEWEST_SPARSE_RUNS = 8  # for a fit
FAR_PERTURBATION = 2.0  # times the usual length, beyond which a run is left out

# A bold step gains more where the fit is right, and wrecks the field where it is not.
SPARSE_REACH = 2.0  # scales in each parameter
SPARSE_RIDGE = 1e-4  # of the mean curvature
SPARSE_PULL = 0.3  # of the way back to the start, to which the ridge pulls

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseFit(NamedTuple):
    centre: Array
    scale: Array
    outputs: Array  # at the centre
    jacobian: "csr_array"  # [output, parameter], by moves in scales
    mean_errors: Array  # the variance of each output
    slope_errors: Array  # roughly, the variance of an entry in each row of the Jacobian

    def sensitivity(self, point: Array) -> Sensitivity:
        """It knows only the residuals."""
        jacobian, terms = self.jacobian.toarray(), np.diff(self.jacobian.indptr)
        values = self.outputs + jacobian @ ((point - self.centre) / self.scale)
        error = np.diag(self.slope_errors @ (jacobian != 0))
        variances = self.mean_errors + self.slope_errors * terms
        return Sensitivity(values, variances, jacobian, error, self.scale, True)

    def step(self, evidence: Evidence) -> Array:
        """The point of least modelled loss within the bounds, damped as by Levenberg."""
        from scipy.optimize import Bounds, minimize

        domain, loss, jacobian = evidence.domain, evidence.loss, self.jacobian
        # An entry's error acts as a ridge, and so does a weak belief in the start.
        weights = loss.derivatives(self.outputs)[1] / 2
        ridge = (weights * self.slope_errors) @ np.diff(jacobian.indptr)
        ridge += SPARSE_RIDGE * (weights @ jacobian**2).sum()
        ridge /= evidence.size
        pulled = SPARSE_PULL * (domain.start - self.centre) / self.scale
        unit = float(loss.value(self.outputs)) + TINY

        def cost(move: Array) -> tuple[float, Array]:
            outputs = self.outputs + jacobian @ move
            value = loss.value(outputs) + ridge * np.square(move - pulled).sum()
            slope = loss.derivatives(outputs)[0] @ jacobian + 2 * ridge * (move - pulled)
            if prior := loss.prior:
                point = self.centre + self.scale * move
                value, slope = (
                    value + prior.value(point),
                    slope + prior.gradient(point) * self.scale,
                )
            return float(value) / unit, slope / unit

        ends = (np.array([domain.low, domain.high]) - self.centre) / self.scale
        box = Bounds(*np.clip(ends, -SPARSE_REACH, SPARSE_REACH))
        options = {"maxiter": 500, "ftol": 1e-12, "gtol": 0}
        move = minimize(
            cost, 0 * pulled, jac=True, method="L-BFGS-B", bounds=box, options=options
        ).x
        return domain.allowed(self.centre + self.scale * np.nan_to_num(move), self.scale)


class Dense(enum.Enum):
    """A dense fit predicts new runs better than a sparse one."""

    VERDICT = enum.auto()


def fit(evidence: Evidence, standing: Standing) -> SparseFit | Dense | None:
    """To all the usable runs, or None if they are too few."""
    archive, rows = evidence.archive, np.flatnonzero(evidence.hidden.usable)
    rows = rows[np.sort(np.unique(archive.design_points[rows], return_index=True)[1])]
    if len(rows) < FEWEST_SPARSE_RUNS:
        return None
    stages, offsets = (
        _stages(evidence, rows),
        (archive.points[rows] - standing.centre) / standing.scale,
    )
    # A far run among near ones would outweigh them all, with its curvature.
    lengths = np.linalg.norm(_centred(evidence, rows, offsets, stages)[0], axis=1)
    near = lengths <= FAR_PERTURBATION * np.quantile(lengths, 0.75)
    rows, stages, offsets = rows[near], stages[near], offsets[near]
    data = evidence.loss.outputs(archive, rows)
    table, freedom = _centred(evidence, rows, np.hstack([offsets, data]), stages)
    if freedom < FEWEST_SPARSE_RUNS // 2:
        return None
    columns, targets = table[:, : evidence.size], table[:, evidence.size :].T
    if not matching_pursuit.beats_dense(columns, targets, freedom):
        return Dense.VERDICT
    jacobian, variances = matching_pursuit.fit(columns, targets, freedom)
    latest = stages == stages.max()
    return SparseFit(
        standing.centre,
        standing.scale,
        data[latest].mean(axis=0) - jacobian @ offsets[latest].mean(axis=0),
        jacobian,
        variances / latest.sum(),
        variances / max(float(np.square(columns).sum(axis=0).mean()), TINY),
    )


def _centred(evidence: Evidence, rows: Indices, table: Array, stages: Indices) -> tuple[Array, int]:
    """A table as [run, column], less its mean in each stage and seed; and the freedom left."""
    return regression.within_groups(table, evidence.seed_groups(rows) + stages * (len(rows) + 1))


def _stages(evidence: Evidence, rows: Indices) -> Indices:
    """A number for each run, which rises with each step that was run.

    Narrow probes show a slope only among those around the same centre.
    """
    archive = evidence.archive
    steps = np.sort(archive.ids[archive.has_role(STEP)])
    return np.searchsorted(steps, archive.ids[rows], side="right")
