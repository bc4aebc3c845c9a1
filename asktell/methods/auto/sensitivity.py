"""For a fit's errors: every output's slopes at the answer.

A model that was made for searching knows them only roughly. So a fit without noise that has come to
its end spends a few runs on central differences. Otherwise they are the model's.
"""

import math

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import DIFFERENCE, Archive
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.sparse_jacobian import SparseFit
from asktell.methods.auto.state import Course
from asktell.methods.auto.tuning import TINY
from asktell.methods.contract import Sensitivity
from asktell.methods.domain import Domain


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
    to_offsets = _to_offsets(model)
    blur = process.gradient_covariance(frame.category) * np.square(model.process.amplitudes).sum()
    values, variances = process.mean(*at)[0], process.standard_errors(*at)[0] ** 2
    if is_noisy:  # the kernel is shared, so it would give a faint output too little noise
        scatter = np.square(table - process.mean(*model.sample.inputs[:2])).mean(axis=0)
        share = variances / (process.noise**2 + TINY)
        variances = np.maximum(variances, np.minimum(share, 1) * scatter)
    elif len(rows := findings.archive.believed_at(point)):
        values, variances = columns(findings.archive, rows[:1])[0], 0 * variances
    jacobian = process.jacobian(frame.origin, frame.category) @ to_offsets
    blur = to_offsets.T @ blur @ to_offsets
    return Sensitivity(values, variances, jacobian, blur, findings.scale, is_noisy)


def _to_offsets(model: LocalModel) -> Array:
    """From a move in scales, as [coordinate of an offset, parameter]."""
    frame, scale = model.frame, model.findings.scale
    matrix = np.zeros((frame.size, len(scale)))
    matrix[:, frame.moving] = np.linalg.inv(frame.matrix) * scale[frame.moving]
    return matrix


def of_sparse_fit(findings: Findings, fit: SparseFit, point: Array) -> Sensitivity:
    """It knows only the residuals."""
    jacobian, terms = fit.jacobian.toarray(), np.diff(fit.jacobian.indptr)
    values = fit.outputs + jacobian @ ((point - fit.centre) / fit.scale)
    blur = np.diag(fit.slope_errors @ (jacobian != 0))
    variances = fit.mean_errors + fit.slope_errors * terms
    return Sensitivity(values, variances, jacobian, blur, fit.scale, True)


def of_differences(findings: Findings, course: Course, point: Array) -> Sensitivity | None:
    """None unless they were run around this point, in every direction, and met no jump."""
    archive, here = findings.archive, findings.archive.believed_at(point)[:1]
    if not are_near(findings, course, point):
        return None
    base, rows = archive.believed_at(course.differenced_at)[:1], _runs(findings, course)
    moves = (archive.points[rows] - course.differenced_at) / findings.scale
    lengths = np.linalg.norm(moves, axis=1, keepdims=True) + TINY
    if not len(rows) or np.linalg.matrix_rank(moves / lengths, 1e-6) < _freedom(findings.domain):
        return None
    inverse = np.linalg.pinv(moves / lengths, 1e-6) / lengths.T
    rises, count = columns(archive, rows) - columns(archive, base), len(archive.residuals[base[0]])
    jacobian = (inverse @ rises).T
    left = rises[:, :count] - moves @ jacobian[:count].T
    if np.linalg.norm(left) > tuning.KINKED * np.linalg.norm(rises[:, :count]):
        return None
    grain, values = course.grain, columns(archive, here)[0]
    if len(rows) >= runs_wanted(findings.domain):  # what they leave unexplained is a bound on it
        grain = min(grain, 2 * float(np.median(np.linalg.norm(left, axis=1))))
    variances = np.where(np.arange(len(values)) < count, grain**2 / count, 0)
    blur = grain**2 * inverse @ inverse.T
    return Sensitivity(values, variances, jacobian, blur, findings.scale, False)


def are_near(findings: Findings, course: Course, point: Array) -> bool:
    """Whether differences have been asked for at a point that is as good as this one."""
    archive, base = findings.archive, course.differenced_at
    if not len(base) or findings.noisy:
        return False
    rows = [*archive.believed_at(base)[:1], *archive.believed_at(point)[:1]]
    if len(rows) < 2:
        return False
    moves = (archive.points[_runs(findings, course)] - base) / findings.scale
    reach = np.linalg.norm(moves, axis=1).max(initial=tuning.SAME_SLOPES)
    return bool(np.linalg.norm((point - base) / findings.scale) <= reach)


def _runs(findings: Findings, course: Course) -> Indices:
    archive = findings.archive
    is_latest = archive.has_role(DIFFERENCE) & (archive.ids >= course.differenced_from)
    return np.flatnonzero(is_latest & findings.hidden.usable)


def _freedom(domain: Domain) -> int:
    equalities = 0 if domain.polytope is None else int(domain.polytope.equal.sum())
    return len(domain.start) - len(domain.categories) - equalities


def runs_wanted(domain: Domain) -> int:
    return 2 * _freedom(domain)


def variance(findings: Findings, residuals: Array) -> float:
    """Of one residual: 1 if sigma says so, unless they scatter more."""
    found = float(findings.loss.value(residuals)) / max(len(residuals) - findings.size, 1)
    return max(found, float(findings.task.knows_sigma))


def difference_points(model: LocalModel, grain: float) -> list[Array]:
    """Around the model's centre: one side of every direction, and then the other.

    The directions are the principal axes of the model's Jacobian. Each step is just long enough for
    its effect to stand far above the `grain` of the outputs.
    """
    findings, point = model.findings, model.frame.centre
    domain, scale, residuals = findings.domain, findings.scale, model.outputs
    jacobian = model.process.jacobian(model.frame.origin, model.frame.category) @ _to_offsets(model)
    faintest = math.sqrt(variance(findings, residuals)) / tuning.WHOLE_RANGE + TINY
    least = tuning.OVER_GRAIN[1] * np.max(domain.least_change(point) / scale)

    def lengths(directions: Array) -> Array:
        slopes = np.maximum(np.linalg.norm(directions @ jacobian.T, axis=1), faintest)
        fewest, most = np.multiply.outer(tuning.OVER_GRAIN, grain / slopes)
        wanted = np.maximum(np.clip(tuning.STRAIGHT_WITHIN, fewest, most), least)
        return np.asarray(np.clip(wanted, *tuning.DIFFERENCE_STEPS))

    rows, room, is_equality = _constraints(domain, point, scale)
    is_active = is_equality | (room < tuning.ROOM_FOR_BOTH_SIDES * lengths(rows))
    # Along the constraints that are active, steps go both ways. Away from each, only one is open.
    away = -np.linalg.pinv(rows[is_active]).T[~is_equality[is_active]]
    along = _null_space(rows[is_active])
    along = np.linalg.eigh(along @ jacobian.T @ jacobian @ along.T)[1].T @ along
    along *= np.where(along @ np.sqrt(np.arange(2, findings.size + 2)) < 0, -1, 1)[:, None]
    moves = np.vstack([along, away / np.linalg.norm(away, axis=1, keepdims=True)])
    moves *= lengths(moves)[:, None]
    needed = np.abs(moves @ rows[~is_active].T) + TINY
    moves *= np.min(room[~is_active] / needed, axis=1, initial=1)[:, None]
    units = np.eye(findings.size)[np.setdiff1d(domain.whole, domain.categories)]
    firsts = np.vstack([moves * scale, units])
    seconds = np.vstack([-moves[: len(along)] * scale, moves[len(along) :] * scale / 2, -units])
    points = domain.nearest(point + np.vstack([firsts, seconds]))
    return list(filter(findings.is_new, {own.tobytes(): own for own in points}.values()))


def _constraints(domain: Domain, point: Array, scale: Array) -> tuple[Array, Array, Mask]:
    """On moves in scales: rows of length 1, their room, and which allow no move either way."""
    units, reals = np.eye(len(point)), np.setdiff1d(range(len(point)), domain.whole)
    rows = [units[reals], -units[reals], units[domain.whole]]
    rooms = [((domain.high - point) / scale)[reals], ((point - domain.low) / scale)[reals]]
    rooms.append(np.zeros(len(domain.whole)))
    equal = [np.zeros(2 * len(reals), bool), np.ones(len(domain.whole), bool)]
    if domain.polytope is not None:
        rows.append(domain.polytope.gradients(point) * scale)
        rooms.append(np.maximum(-domain.polytope.excesses(point), 0))
        equal.append(domain.polytope.equal)
    sizes = np.linalg.norm(np.vstack(rows), axis=1) + TINY
    return np.vstack(rows) / sizes[:, None], np.concatenate(rooms) / sizes, np.concatenate(equal)


def _null_space(rows: Array) -> Array:
    """Orthonormal rows."""
    from scipy.linalg import null_space

    return np.asarray(null_space(rows).T) if len(rows) else np.eye(rows.shape[1])


def grain_of(model: LocalModel) -> float:
    """The length of what rounding, or a solver's tolerance, adds to a run's residuals.

    The nearest runs scatter about a plane by so much, and the model takes it for noise. Both also
    hold some curvature, so the lesser counts. Runs that all round alike hide it from the plane.
    """
    findings, archive = model.findings, model.findings.archive
    rows = np.flatnonzero(findings.hidden.usable & ~archive.has_role(DIFFERENCE))
    rows = rows[np.unique(archive.sites[rows], return_index=True)[1]]
    moves = (archive.points[rows] - model.frame.centre) / findings.scale
    near = np.argsort(np.linalg.norm(moves, axis=1), kind="stable")[: findings.size + 3]
    outputs, moves = findings.loss.outputs(archive, rows), moves[near]
    terms = np.column_stack([np.ones(len(near)), moves / (np.abs(moves).max() + TINY)])
    left = outputs[near] - terms @ np.linalg.lstsq(terms, outputs[near], rcond=None)[0]
    scatter = min(np.linalg.norm(left) / math.sqrt(2), np.linalg.norm(model.process.noise))
    return float(max(scatter, quantum(outputs) * math.sqrt(outputs.shape[1] / 12)))


def quantum(table: Array) -> float:
    """The usual step to which the columns of a table are rounded, or 0 if they are not."""
    gaps = np.diff(np.sort(table, axis=0), axis=0)
    least = np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)
    multiples = gaps / least
    multiples = multiples[(multiples > 0) & (multiples < 20) & (gaps != least)]
    is_whole = np.abs(multiples - np.rint(multiples)) < 0.02
    is_rounded = is_whole.sum() > max(0.8 * len(is_whole), 3)
    return float(np.median(least[least < np.inf])) if is_rounded and (least < np.inf).any() else 0.0
