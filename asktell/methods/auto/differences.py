"""The phase in which a fit without noise runs central differences at its answer.

A model that was made for searching knows the slopes only roughly, and the fit's errors need them
well. `sensitivity.py` reads them off these runs.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import noise, stopping, tuning
from asktell.methods.auto.archive import ADDED, DIFFERENCE
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.proposal import NOTHING, Proposal, Slots
from asktell.methods.auto.state import Course
from asktell.methods.auto.tuning import TINY
from asktell.methods.blas import signed
from asktell.methods.domain import Domain


def apply_to(findings: Findings, course: Course) -> bool:
    is_apt = findings.task.matches and findings.size <= tuning.MOST_DIFFERENCED
    return is_apt and not (findings.noisy or course.is_tempered or course.region.is_spanned)


def is_last_chance(model: LocalModel, slots: Slots) -> bool:
    """Whether the fit is all but over, and just the runs for them are left."""
    findings, archive, left = model.findings, model.findings.archive, slots.allowance.left
    wanted = 2 * freedom(findings.domain)
    carried = (archive.has_role(ADDED) & (archive.ids >= 0)).sum()  # by an amendment
    is_cheap = wanted <= tuning.DIFFERENCES_SHARE * (slots.allowance.limit - carried)
    if not wanted / 2 <= left <= (wanted if is_cheap else wanted / 2) + slots.workers:
        return False
    level = float(findings.means[findings.ranking[0], 0])
    enough = tuning.NEARLY_THERE * _variance(findings, model.outputs)
    return float(model.level) > level + enough or stopping.gain_of_a_step(model) < enough


def propose(findings: Findings, course: Course, slots: Slots) -> tuple[Proposal, Course]:
    """Nothing if they have been asked for here, or if the budget has no room for one side."""
    point = findings.archive.points[findings.answer].copy()
    has_room = slots.allowance.left >= freedom(findings.domain)
    if not (has_room and apply_to(findings, course)) or are_near(findings, course, point):
        return NOTHING, course
    if not (model := LocalModel.around(findings, attrs.evolve(course.region, idle=[]), point)):
        return NOTHING, course
    grain, first_id = _grain(model), slots.allowance.first_id
    if not (points := points_around(model, grain)):
        return NOTHING, course
    course = attrs.evolve(course, differenced_at=point, differenced_from=first_id, grain=grain)
    return Proposal.of(points, DIFFERENCE), course


def are_near(findings: Findings, course: Course, point: Array) -> bool:
    """Whether differences have been asked for at a point that is as good as this one."""
    archive, base = findings.archive, course.differenced_at
    if not len(base) or findings.noisy:
        return False
    rows = [*findings.paid.believed_at(base)[:1], *findings.paid.believed_at(point)[:1]]
    if len(rows) < 2:
        return False
    moves = (archive.points[latest(findings, course)] - base) / findings.scale
    reach = np.linalg.norm(moves, axis=1).max(initial=tuning.SAME_SLOPES)
    return bool(np.linalg.norm((point - base) / findings.scale) <= reach)


def latest(findings: Findings, course: Course) -> Indices:
    """The rows of those that were last asked for."""
    archive = findings.archive
    is_latest = archive.has_role(DIFFERENCE) & (archive.ids >= course.differenced_from)
    return np.flatnonzero(is_latest & findings.hidden.usable)


def freedom(domain: Domain) -> int:
    """The number of directions, each of which takes two runs."""
    equalities = 0 if domain.polytope is None else int(domain.polytope.equal.sum())
    return len(domain.start) - len(domain.categories) - equalities


def _variance(findings: Findings, residuals: Array) -> float:
    """Of one residual: 1 if sigma says so, unless they scatter more."""
    found = float(findings.loss.value(residuals)) / max(len(residuals) - findings.size, 1)
    return max(found, float(findings.task.knows_sigma))


def _grain(model: LocalModel) -> float:
    """That of the residuals near the centre. Earlier differences are too close to show it."""
    findings, archive = model.findings, model.findings.archive
    rows = np.flatnonzero(findings.hidden.usable & ~archive.has_role(DIFFERENCE))
    rows = rows[np.unique(archive.sites[rows], return_index=True)[1]]
    moves = (archive.points[rows] - model.frame.centre) / findings.scale
    fitted = float(np.linalg.norm(model.process.noise))
    return noise.grain(moves, findings.loss.outputs(archive, rows), fitted)


def points_around(model: LocalModel, grain: float) -> list[Array]:
    """Around the model's centre: one side of every direction, and then the other.

    The directions are the principal axes of the model's Jacobian. Each step is just long enough for
    its effect to stand far above the `grain` of the outputs.
    """
    findings, point = model.findings, model.frame.centre
    domain, scale, residuals = findings.domain, findings.scale, model.outputs
    jacobian = model.process.jacobian(model.frame.origin, model.frame.category) @ model.to_offsets()
    faintest = math.sqrt(_variance(findings, residuals)) / tuning.WHOLE_RANGE + TINY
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
    along = signed(np.linalg.eigh(along @ jacobian.T @ jacobian @ along.T)[1].T @ along)
    moves = np.vstack([along, away / np.linalg.norm(away, axis=1, keepdims=True)])
    moves *= lengths(moves)[:, None]
    needed = np.abs(moves @ rows[~is_active].T) + TINY
    moves *= np.min(room[~is_active] / needed, axis=1, initial=1)[:, None]
    units = np.eye(findings.size)[np.setdiff1d(domain.whole, domain.categories)]
    firsts = np.vstack([moves * scale, units])
    seconds = np.vstack([-moves[: len(along)] * scale, moves[len(along) :] * scale / 2, -units])
    points = domain.allowed(point + np.vstack([firsts, seconds]))
    return list(filter(findings.is_new, findings.paid.distinct(points)))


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
