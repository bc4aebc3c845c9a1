"""Differences: a fit without noise runs central differences at its answer.

A model that was made for searching knows the Jacobian only roughly, and the fit's errors need it
well. `answer/derivatives.py` reads it off these runs.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import stopping, tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.archive import ADDED, DIFFERENCE, Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState
from asktell.methods.auto.proposal import NOTHING, Proposal, Room
from asktell.methods.contract import Setup
from asktell.methods.domain import Domain
from asktell.methods.numerics.bases import signed
from asktell.methods.numerics.guards import TINY
from asktell.plain import no_numbers, require

DIFFERENCES_SHARE = 0.4  # of the budget, at most, while the search could use the runs
NEARLY_THERE = 0.3  # the predicted fall in chi-squared below which a fit is all but over

# Long steps rise above the outputs' resolution, and meet their curvature.
DIFFERENCE_STEPS = (1e-5, 1.5)  # scales, at least and at most
OVER_RESOLUTION = (5.0, 20.0)  # a step's effect, at least and at most
STRAIGHT_WITHIN = 0.1  # scales; a longer step aims only at the lesser effect
ROOM_FOR_BOTH_SIDES = 0.2  # of a step; nearer to a constraint, differences are one-sided
SAME_SLOPES = 2e-3  # scales within which they hold, if the steps were shorter


@attrs.frozen(eq=False)
class Differenced(PhaseState):
    """The differences that were last asked for."""

    point: Array = attrs.Factory(no_numbers)  # around which they lie; empty before the first
    first_id: int = 0
    resolution: float = 0.0  # of the residuals there

    def check(self, setup: Setup, archive: Archive) -> None:
        is_a_point = self.point.shape in ((0,), setup.domain.start.shape)
        is_finite = np.isfinite([*self.point, self.resolution]).all()
        require(is_a_point and is_finite and self.resolution >= 0, "the differences")

    def rows(self, evidence: Evidence) -> Indices:
        """Of those that can be used."""
        archive = evidence.archive
        is_latest = archive.has_role(DIFFERENCE) & (archive.ids >= self.first_id)
        return np.flatnonzero(is_latest & evidence.hidden.usable)

    def hold_at(self, evidence: Evidence, point: Array) -> bool:
        """Whether this point, which must have been run, lies among them."""
        if not len(self.point) or evidence.noisy:
            return False
        if not all(len(evidence.paid.believed_at(own)) for own in (self.point, point)):
            return False
        moves = (evidence.archive.points[self.rows(evidence)] - self.point) / evidence.scale
        reach = np.linalg.norm(moves, axis=1).max(initial=SAME_SLOPES)
        return bool(np.linalg.norm((point - self.point) / evidence.scale) <= reach)


class Differences(Phase[Differenced]):
    name, State = "differences", Differenced

    def propose(self, room: Room) -> Decision:
        """Nothing if they have been asked for here, or if the budget has no room for one side."""
        evidence, point = self.evidence, self.evidence.archive.points[self.evidence.answer].copy()
        has_runs = room.allowance.left >= freedom(evidence.domain)
        if not (has_runs and apply_to(evidence)) or self.state.hold_at(evidence, point):
            return self.decision(NOTHING)
        if not (model := LocalModel.around(evidence, attrs.evolve(self.standing, idle=[]), point)):
            return self.decision(NOTHING)
        resolution, first_id = _resolution(model), room.allowance.first_id
        if not (points := points_around(model, resolution)):
            return self.decision(NOTHING)
        proposal = Proposal.of(points, DIFFERENCE)
        return self.decision(proposal, point=point, first_id=first_id, resolution=resolution)


def apply_to(evidence: Evidence) -> bool:
    return evidence.task.matches and evidence.size <= tuning.MOST_DIFFERENCED and not evidence.noisy


def is_last_chance(model: LocalModel, margin: float, room: Room) -> bool:
    """Whether the fit is all but over, and just the runs for them are left."""
    evidence, archive, left = model.evidence, model.evidence.archive, room.allowance.left
    wanted = 2 * freedom(evidence.domain)
    carried = (archive.has_role(ADDED) & (archive.ids >= 0)).sum()  # by an amendment
    is_cheap = wanted <= DIFFERENCES_SHARE * (room.allowance.limit - carried)
    if not wanted / 2 <= left <= (wanted if is_cheap else wanted / 2) + room.workers:
        return False
    level = float(evidence.means[evidence.ranking[0], 0])
    enough = NEARLY_THERE * evidence.residual_variance(model.outputs)
    return float(model.level) > level + enough or stopping.gain_of_a_step(model, margin) < enough


def freedom(domain: Domain) -> int:
    """The number of directions, each of which takes two runs."""
    equalities = 0 if domain.feasible_set is None else int(domain.feasible_set.equal.sum())
    return len(domain.start) - len(domain.categories) - equalities


def _resolution(model: LocalModel) -> float:
    """That of the residuals near the centre. Earlier differences are too close to show it."""
    evidence, archive = model.evidence, model.evidence.archive
    rows = np.flatnonzero(evidence.hidden.usable & ~archive.has_role(DIFFERENCE))
    rows = rows[np.unique(archive.design_points[rows], return_index=True)[1]]
    moves = (archive.points[rows] - model.frame.centre) / evidence.scale
    fitted = float(np.linalg.norm(model.process.noise))
    return noise.resolution(moves, evidence.loss.outputs(archive, rows), fitted)


def points_around(model: LocalModel, resolution: float) -> list[Array]:
    """Around the model's centre: one side of every direction, and then the other.

    The directions are the principal axes of the model's Jacobian. Each step is just long enough for
    its effect to stand far above the `resolution` of the outputs.
    """
    evidence, point = model.evidence, model.frame.centre
    domain, scale, residuals = evidence.domain, evidence.scale, model.outputs
    jacobian = model.process.jacobian(model.frame.origin, model.frame.category) @ model.to_offsets()
    faintest = math.sqrt(evidence.residual_variance(residuals)) / tuning.WHOLE_RANGE + TINY
    least = OVER_RESOLUTION[1] * np.max(domain.least_change(point) / scale)

    def lengths(directions: Array) -> Array:
        slopes = np.maximum(np.linalg.norm(directions @ jacobian.T, axis=1), faintest)
        fewest, most = np.multiply.outer(OVER_RESOLUTION, resolution / slopes)
        wanted = np.maximum(np.clip(STRAIGHT_WITHIN, fewest, most), least)
        return np.asarray(np.clip(wanted, *DIFFERENCE_STEPS))

    rows, room, is_equality = _constraints(domain, point, scale)
    is_active = is_equality | (room < ROOM_FOR_BOTH_SIDES * lengths(rows))
    # Along the constraints that are active, steps go both ways. Away from each, only one is open.
    away = -np.linalg.pinv(rows[is_active]).T[~is_equality[is_active]]
    along = _null_space(rows[is_active])
    along = signed(np.linalg.eigh(along @ jacobian.T @ jacobian @ along.T)[1].T @ along)
    moves = np.vstack([along, away / np.linalg.norm(away, axis=1, keepdims=True)])
    moves *= lengths(moves)[:, None]
    needed = np.abs(moves @ rows[~is_active].T) + TINY
    moves *= np.min(room[~is_active] / needed, axis=1, initial=1)[:, None]
    units = np.eye(evidence.size)[np.setdiff1d(domain.whole, domain.categories)]
    firsts = np.vstack([moves * scale, units])
    seconds = np.vstack([-moves[: len(along)] * scale, moves[len(along) :] * scale / 2, -units])
    points = domain.allowed(point + np.vstack([firsts, seconds]))
    return list(filter(evidence.is_new, evidence.paid.distinct(points)))


def _constraints(domain: Domain, point: Array, scale: Array) -> tuple[Array, Array, Mask]:
    """On moves in scales: rows of length 1, their room, and which allow no move either way."""
    units, reals = np.eye(len(point)), np.setdiff1d(range(len(point)), domain.whole)
    rows = [units[reals], -units[reals], units[domain.whole]]
    rooms = [((domain.high - point) / scale)[reals], ((point - domain.low) / scale)[reals]]
    rooms.append(np.zeros(len(domain.whole)))
    equal = [np.zeros(2 * len(reals), bool), np.ones(len(domain.whole), bool)]
    if domain.feasible_set is not None:
        rows.append(domain.feasible_set.gradients(point) * scale)
        rooms.append(np.maximum(-domain.feasible_set.excesses(point), 0))
        equal.append(domain.feasible_set.equal)
    sizes = np.linalg.norm(np.vstack(rows), axis=1) + TINY
    return np.vstack(rows) / sizes[:, None], np.concatenate(rooms) / sizes, np.concatenate(equal)


def _null_space(rows: Array) -> Array:
    """Orthonormal rows."""
    from scipy.linalg import null_space

    return np.asarray(null_space(rows).T) if len(rows) else np.eye(rows.shape[1])
