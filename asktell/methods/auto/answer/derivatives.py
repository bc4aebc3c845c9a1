"""The derivatives that auto reports: the loss's Hessian, and a fit's Jacobian at the answer."""

from typing import Any

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases import differences
from asktell.methods.auto.phases.differences import Differenced
from asktell.methods.auto.phases.phase import Phase
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Sensitivity
from asktell.methods.numerics.guards import TINY

HESSIAN_ROUNDS = 20  # updates of the variances; a soft direction's curvature is the last to settle
KINKED = 0.4  # the share of the differences that a plane may leave, if they met no jump


def hessian(phase: Phase[Any]) -> Array | None:
    """By the parameters: the phase's own, or else that of a model around the best run."""
    evidence = phase.evidence
    if (own := phase.own_hessian()) is not None:
        return own
    if evidence.size > tuning.MOST_SHAPED or not phase.covers_every_direction:
        return None
    model = phase.model
    if not evidence.noisy and evidence.best is not None:
        model = LocalModel.around(evidence, phase.standing, evidence.best_point, HESSIAN_ROUNDS)
    return model.hessian_by_parameters() if model else None


def sensitivity(
    phase: Phase[Any], differenced: Differenced, point: Array, final: bool
) -> Sensitivity | None:
    """From differences if there are any around this point, and else from a model."""
    evidence = phase.evidence
    if evidence.best is None or not evidence.can_model:
        return None
    if not phase.covers_every_direction:
        return phase.own_sensitivity(point, final)
    return of_differences(evidence, differenced, point) or of_model(evidence, phase.standing, point)


def columns(archive: Archive, rows: Indices) -> Array:
    """As [run, column]: the residuals, the excesses, and the other outputs or else NaN."""
    others = np.full((len(rows), max(map(len, archive.others))), np.nan)
    for own, row in zip(others, rows, strict=True):
        own[: len(archive.others[row])] = archive.others[row]
    return np.hstack([[archive.residuals[row] for row in rows], archive.excesses[rows], others])


def of_model(evidence: Evidence, standing: Standing, point: Array) -> Sensitivity | None:
    if (model := LocalModel.around(evidence, standing, point)) is None:
        return None
    frame, is_noisy = model.frame, not evidence.noise.is_rounding
    table = model.sample.means(columns(evidence.archive, model.sample.rows))
    process, at = model.process.with_values(table), (frame.origin[None], frame.category[None])
    to_offsets = model.to_offsets()
    jacobian_error = (
        process.gradient_covariance(frame.category) * np.square(model.process.amplitudes).sum()
    )
    values, variances = process.mean(*at)[0], process.standard_errors(*at)[0] ** 2
    if is_noisy:  # the kernel is shared, so it would give a faint output too little noise
        scatter = np.square(table - process.mean(*model.sample.inputs[:2])).mean(axis=0)
        share = variances / (process.noise**2 + TINY)
        variances = np.maximum(variances, np.minimum(share, 1) * scatter)
    elif len(rows := evidence.paid.believed_at(point)):
        values, variances = columns(evidence.archive, rows[:1])[0], 0 * variances
    jacobian = process.jacobian(frame.origin, frame.category) @ to_offsets
    jacobian_error = to_offsets.T @ jacobian_error @ to_offsets
    return Sensitivity(values, variances, jacobian, jacobian_error, evidence.scale, is_noisy)


def of_differences(
    evidence: Evidence, differenced: Differenced, point: Array
) -> Sensitivity | None:
    """None unless they were run around this point, in every direction, and met no jump."""
    archive, here = evidence.archive, evidence.paid.believed_at(point)[:1]
    if not differenced.hold_at(evidence, point):
        return None
    base, rows = (
        evidence.paid.believed_at(differenced.point)[:1],
        differenced.rows(evidence),
    )
    moves = (archive.points[rows] - differenced.point) / evidence.scale
    lengths = np.linalg.norm(moves, axis=1, keepdims=True) + TINY
    freedom = differences.freedom(evidence.domain)
    if not len(rows) or np.linalg.matrix_rank(moves / lengths, 1e-6) < freedom:
        return None
    inverse = np.linalg.pinv(moves / lengths, 1e-6) / lengths.T
    rises, count = columns(archive, rows) - columns(archive, base), len(archive.residuals[base[0]])
    jacobian = (inverse @ rises).T
    left = rises[:, :count] - moves @ jacobian[:count].T
    if np.linalg.norm(left) > KINKED * np.linalg.norm(rises[:, :count]):
        return None
    resolution, values = differenced.resolution, columns(archive, here)[0]
    if len(rows) >= 2 * freedom:  # what they leave unexplained is a bound on it
        resolution = min(resolution, 2 * float(np.median(np.linalg.norm(left, axis=1))))
    variances = np.where(np.arange(len(values)) < count, resolution**2 / count, 0)
    jacobian_error = resolution**2 * inverse @ inverse.T
    return Sensitivity(values, variances, jacobian, jacobian_error, evidence.scale, False)
