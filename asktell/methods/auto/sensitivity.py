"""For a fit's errors: every output's slopes at the answer.

They come from the runs of `differences.py` if there are any, and else from a model.
"""

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import differences, tuning
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.sparse_jacobian import SparseFit
from asktell.methods.auto.state import Course
from asktell.methods.auto.tuning import TINY
from asktell.methods.contract import Sensitivity


def columns(archive: Archive, rows: Indices) -> Array:
    """As [run, column]: the residuals, the excesses, and the other outputs or else NaN."""
    others = np.full((len(rows), max(map(len, archive.others))), np.nan)
    for own, row in zip(others, rows, strict=True):
        own[: len(archive.others[row])] = archive.others[row]
    return np.hstack([[archive.residuals[row] for row in rows], archive.excesses[rows], others])


def of_model(findings: Findings, region: Region, point: Array) -> Sensitivity | None:
    if (model := LocalModel.around(findings, region, point)) is None:
        return None
    frame, is_noisy = model.frame, not findings.noise.is_rounding
    table = model.sample.means(columns(findings.archive, model.sample.rows))
    process, at = model.process.with_values(table), (frame.origin[None], frame.category[None])
    to_offsets = model.to_offsets()
    blur = process.gradient_covariance(frame.category) * np.square(model.process.amplitudes).sum()
    values, variances = process.mean(*at)[0], process.standard_errors(*at)[0] ** 2
    if is_noisy:  # the kernel is shared, so it would give a faint output too little noise
        scatter = np.square(table - process.mean(*model.sample.inputs[:2])).mean(axis=0)
        share = variances / (process.noise**2 + TINY)
        variances = np.maximum(variances, np.minimum(share, 1) * scatter)
    elif len(rows := findings.paid.believed_at(point)):
        values, variances = columns(findings.archive, rows[:1])[0], 0 * variances
    jacobian = process.jacobian(frame.origin, frame.category) @ to_offsets
    blur = to_offsets.T @ blur @ to_offsets
    return Sensitivity(values, variances, jacobian, blur, findings.scale, is_noisy)


def of_sparse_fit(findings: Findings, fit: SparseFit, point: Array) -> Sensitivity:
    """It knows only the residuals."""
    jacobian, terms = fit.jacobian.toarray(), np.diff(fit.jacobian.indptr)
    values = fit.outputs + jacobian @ ((point - fit.centre) / fit.scale)
    blur = np.diag(fit.slope_errors @ (jacobian != 0))
    variances = fit.mean_errors + fit.slope_errors * terms
    return Sensitivity(values, variances, jacobian, blur, fit.scale, True)


def of_differences(findings: Findings, course: Course, point: Array) -> Sensitivity | None:
    """None unless they were run around this point, in every direction, and met no jump."""
    archive, here = findings.archive, findings.paid.believed_at(point)[:1]
    if not differences.are_near(findings, course, point):
        return None
    base, rows = (
        findings.paid.believed_at(course.differenced_at)[:1],
        differences.latest(findings, course),
    )
    moves = (archive.points[rows] - course.differenced_at) / findings.scale
    lengths = np.linalg.norm(moves, axis=1, keepdims=True) + TINY
    freedom = differences.freedom(findings.domain)
    if not len(rows) or np.linalg.matrix_rank(moves / lengths, 1e-6) < freedom:
        return None
    inverse = np.linalg.pinv(moves / lengths, 1e-6) / lengths.T
    rises, count = columns(archive, rows) - columns(archive, base), len(archive.residuals[base[0]])
    jacobian = (inverse @ rises).T
    left = rises[:, :count] - moves @ jacobian[:count].T
    if np.linalg.norm(left) > tuning.KINKED * np.linalg.norm(rises[:, :count]):
        return None
    grain, values = course.grain, columns(archive, here)[0]
    if len(rows) >= 2 * freedom:  # what they leave unexplained is a bound on it
        grain = min(grain, 2 * float(np.median(np.linalg.norm(left, axis=1))))
    variances = np.where(np.arange(len(values)) < count, grain**2 / count, 0)
    blur = grain**2 * inverse @ inverse.T
    return Sensitivity(values, variances, jacobian, blur, findings.scale, False)
