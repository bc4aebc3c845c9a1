"""The derivatives that auto reports: the loss's Hessian, and a fit's Jacobian at the answer."""

from typing import Any

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import suitability, tuning
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.evidence.span import SpanModel, leading_count
from asktell.methods.auto.phases import differences
from asktell.methods.auto.phases.differences import Differenced
from asktell.methods.auto.phases.phase import Phase
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Sensitivity, Span
from asktell.methods.numerics.bases import orthonormal
from asktell.methods.numerics.guards import TINY
from asktell.methods.streams import Purpose, Stream

HESSIAN_ROUNDS = 20  # updates of the variances; a soft direction's curvature is the last to settle
KINKED = 0.4  # the share of the differences that a plane may leave, if they met no jump
IN_THE_SPAN = 0.95  # of a direction's squared length, for it to count as run
MOST_PATTERNS = 8  # of gaps among the outputs that are not fitted; each takes a fit of its own
FEWEST_BLENDS = 4  # with fewer, all the directions that were run stand for the others
MOST_BEFORE_THE_END = 10**6  # numbers in the runs' points, beyond which a span takes seconds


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
    evidence, prior, found = phase.evidence, phase.evidence.domain.prior, None
    if evidence.best is None:
        return None
    has_span = suitability.has_a_whole_prior(evidence)
    if not phase.covers_every_direction:
        found = phase.own_sensitivity(point, final)
    elif evidence.can_model and not (has_span and evidence.size > tuning.MOST_DIFFERENCED):
        found = of_differences(evidence, differenced, point)
        found = found or of_model(evidence, phase.standing, point)
    if has_span and not found and (final or evidence.archive.points.size <= MOST_BEFORE_THE_END):
        found = of_span(evidence, point)
    if found and prior and len(rows := evidence.paid.believed_at(prior.centre)):
        found = found._replace(at_prior=columns(evidence.archive, rows).mean(axis=0))
    return found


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


def of_span(evidence: Evidence, point: Array) -> Sensitivity | None:
    """For a fit with a prior. None until each parameter that lacks one has been probed."""
    if len(np.unique(evidence.archive.design_points[evidence.hidden.usable])) < 2:
        return None
    model = SpanModel(evidence, point)
    if (layout := _layout(model)) is None:
        return None
    rotation, blends, unrun = layout
    table, count = columns(evidence.archive, model.rows), model.outputs.shape[1]
    values, variances = np.full((2, table.shape[1]), np.nan)
    jacobian = np.full((table.shape[1], model.size), np.nan)
    patterns, own = np.unique(np.isfinite(table), axis=1, return_inverse=True)
    for number in np.argsort(-patterns.sum(axis=0))[:MOST_PATTERNS]:
        if (kept := patterns[:, number]).sum() > len(kept) / 2:
            chosen, fit = own.ravel() == number, model.fit_to(kept)
            known = table[kept][:, chosen]
            values[chosen], jacobian[chosen] = fit.level(known), fit.slopes(known)
            variances[chosen] = fit.level_variance * fit.amplitudes(known)
    is_noisy = not evidence.noise.is_rounding
    if not is_noisy and len(rows := evidence.paid.believed_at(point)):
        values, variances = columns(evidence.archive, rows[:1])[0], 0 * variances
    error = model.fit.slope_covariance * model.fit.amplitudes(table[:, :count]).sum()
    sizes, axes = np.linalg.eigh(rotation @ model.prior_matrix @ rotation.T)
    roots, axes = np.sqrt(sizes[sizes > 1e-9]), axes.T[sizes > 1e-9]
    residuals = axes @ rotation @ model.prior_gradient / roots
    span = Span(model.moves(rotation).T, blends, unrun, roots[:, None] * axes, residuals)
    jacobian, error = jacobian @ rotation.T, rotation @ error @ rotation.T
    return Sensitivity(values, variances, jacobian, error, evidence.scale, is_noisy, span)


def _layout(model: SpanModel) -> tuple[Array, int, float] | None:
    """A rotation [direction, offset] that puts the blends last; their number; and `Span.unrun`."""
    evidence, prior = model.evidence, model.evidence.domain.prior
    assert prior is not None
    is_run = np.square(model.leading).sum(axis=1) > IN_THE_SPAN
    if model.size == evidence.size:
        return np.eye(model.size), 0, 0.0
    if not is_run[: (~prior.covers).sum()].all():
        return None
    stream, blends = Stream(evidence.setup.seed, Purpose.BLENDS), model.size - int(is_run.sum())
    rotation = orthonormal(
        np.vstack([model.leading[is_run], stream.normals(0, blends, model.size)])
    )
    variances = (rotation @ model.mean_squares * rotation).sum(axis=1)
    missed = (
        prior.coloured(prior.leading(leading_count(evidence)).normals[~is_run]) / evidence.scale
    )
    if blends < FEWEST_BLENDS:
        unrun = np.mean(np.square(prior.deviations / evidence.scale)) - variances.sum()
        return rotation, model.size, max(float(unrun), 0) / variances.sum()
    # Blends are alike in their variance, but a leading direction has more.
    unrun = np.square(missed).sum() / evidence.size / variances[-blends:].sum()
    return rotation, blends, unrun + max(evidence.size - model.size - len(missed), 0) / blends
