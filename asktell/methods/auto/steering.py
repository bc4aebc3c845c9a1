"""What auto runs next, and when it changes course.

opening    The start, a few probes, and one of those again on another seed, which shows any noise.
screening  One parameter at a time, to mend scales that were guessed badly.
sparse     For a Match with more parameters than runs: all of them perturbed at once.
model      Trust-region steps. With one noisy output, only while they gain more than the noise.
descent    For noise that drowns a model's steps, for very many parameters, and for rough ground.

A search without noise that has converged starts again elsewhere, and the best run is kept.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from asktell.methods.auto import doubts, screening
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.blocks import Descent
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.model import hazards, inference, judging, sparse
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.stepping import Stepper
from asktell.methods.auto.opening import Opening
from asktell.methods.auto.proposal import PROBE, RESTART, Packer, Proposal
from asktell.methods.auto.restarts import Restarts
from asktell.methods.auto.state import DESCENT, MODEL, OPENING, SCREENING, SPARSE, AutoState, Course
from asktell.methods.contract import Allowance, Plan, Setup
from asktell.plain import to_plain

_WITHIN_TOLERANCE = "early: no more than the tolerance is left to gain"
_EXHAUSTED = "early: every point has been tried"
_STALLS = 4  # blocks, after which a noisy model hands over
_FAILURES = 6  # in a row, after which it leaves the place
_SLIGHT = 0.02  # noise, over the first probes' effects
_ROUGH = 0.4  # how unexplained a model without noise may be
_ROUGH_SHARE = 0.4  # of what is left, for the descent on rough ground
_RADIUS_AFTER_DESCENT = 0.3


class Review(NamedTuple):
    """The course after the latest runs, and the model at its centre, if it has one."""

    course: Course
    local: Local | None = None
    fit: sparse.SparseFit | None = None


class Steering:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._task = setup.domain, setup.task
        self._size, self._workers = len(setup.domain.start), setup.parallel
        self._packer, self._restarts = Packer(setup), Restarts(setup)
        self._opening, self._perturbations = (
            Opening(setup, self._packer),
            sparse.Perturbations(setup),
        )
        self.descent, self._stepper = Descent(setup), Stepper(setup)
        self.can_model, self._needs_model = self._opening.can_model, self._opening.needs_model
        self._last: tuple[Archive, Course, int, Review] | None = None

    # Looking back, which needs no budget, so that an answer can be had from it at any moment.

    def review(self, state: AutoState) -> Review:
        archive, last = state.archive, self._last
        if (
            last is None
            or last[0] is not archive
            or last[1] is not state.course
            or last[2] != archive.count
        ):
            course = state.course.copy()
            found = (
                self._sparse(archive, course)
                if course.phase == SPARSE
                else self._modelled(archive, course)
            )
            last = self._last = (archive, state.course, archive.count, found)
        return last[3]

    def _modelled(self, archive: Archive, course: Course) -> Review:
        if course.phase != MODEL or not archive.succeeded.any():
            return Review(course)
        if archive.noisy and not course.noisy:
            # The region has shrunk around a lucky run, and what seemed idle may not be.
            course.noisy, course.region = True, course.region.afresh()
            course.region.idle, course.kept_loss = [], None
        course.region.idle = screening.still_idle(archive, course.region)
        for region in (course.region, course.region.afresh()):
            with contextlib.suppress(np.linalg.LinAlgError):
                course.region, local = judging.review(archive, self._domain, self._task, region)
                course.note_curvature(archive, local)
                return Review(course, local)
        return Review(course)

    def _sparse(self, archive: Archive, course: Course) -> Review:
        region = course.region
        if archive.count < region.sparse_due or archive.succeeded.sum() < sparse.FEWEST_RUNS:
            return Review(course)
        found = sparse.fit(archive, region.centre, region.scale)
        if found.beats_dense:
            region.centre = sparse.step(found, self._domain, region.scale)
            return Review(course, fit=found)
        course.phase, course.noisy = MODEL, archive.noisy
        region.radius, region.seen = sparse.WIDTH * self._size**0.5 / 2, 0
        return self._modelled(archive, course)

    # Looking ahead.

    def plan(self, state: AutoState, allowance: Allowance) -> Plan | str | None:
        review, archive = self.review(state), state.archive
        course = review.course.copy()
        proposal = self._proposal(state, course, review, allowance)
        if proposal is None:
            return self._by_descent(state, course, allowance)
        if isinstance(proposal, str):
            return proposal
        if not proposal.roles:
            return _EXHAUSTED
        around, scale = course.place(self._domain.start, state.descent.scale)
        packed = self._packer.packed(
            proposal, archive, around, course.region.radius * scale, allowance
        )
        return Plan(*packed, {"course": to_plain(course), "descent": None})

    def _proposal(
        self, state: AutoState, course: Course, review: Review, allowance: Allowance
    ) -> Proposal | str | None:
        """Text says why the search is over, and None leaves the block to the descent."""
        archive, scale, local = state.archive, state.descent.scale, review.local
        if course.phase == OPENING and not state.blocks:
            return self._opening.first_block(archive, scale, allowance)
        if not archive.succeeded.any() and (self._needs_model or state.blocks < 2):
            count = self._packer.rounds(1, allowance)
            points = self._restarts.points(
                archive, scale, [], state.blocks, count, allowance.first_id
            )
            return Proposal.of(points, RESTART)
        if course.phase in (OPENING, SCREENING):
            if probes := self._opening.next_block(archive, scale, course, allowance):
                return probes
        elif course.phase == DESCENT:
            self._watch_descent(state, course, allowance)
        if course.phase == SPARSE:
            return self._perturbations.block(
                archive, course.region, allowance, review.fit is not None
            )
        if course.phase != MODEL:
            return None
        if review.course.phase != MODEL:
            local = self._modelled(archive, course).local
        return self._by_model(archive, course, local, allowance)

    def _by_model(
        self, archive: Archive, course: Course, local: Local | None, allowance: Allowance
    ) -> Proposal | str | None:
        region, tolerance = course.region, self._task.tolerance
        is_flat = not self._needs_model and np.nanmax(archive.losses) == np.nanmin(archive.losses)
        if local is None or is_flat:
            return self._restart(archive, course, allowance)
        if len(archive) > _FAILURES and not archive.succeeded[-_FAILURES:].any():
            return self._retreat(archive, course, allowance, archive.flaky and not local.hazard)
        if self._may_descend(archive, local) and local.is_lost(archive):
            return self._retreat(archive, course, allowance, True)
        if self._is_for_descent(archive, course, local, allowance):
            return None
        converged = region.has_converged(local.frame) and not archive.noisy
        if tolerance and doubts.is_within(tolerance, archive, local, region.caution):
            if archive.noisy:
                return _WITHIN_TOLERANCE
            converged = True
        if proposal := doubts.of_the_failures(archive, course, local) or doubts.of_idle_parameters(
            archive, course, self._domain, converged
        ):
            return proposal
        if archive.noisy:
            proposal = doubts.of_the_noise(archive, course, local)
        else:
            proposal = doubts.without_noise(
                archive, course, local, allowance, converged, self._workers
            )
        if proposal is None and not converged:
            proposal = self._stepper.propose(archive, region, local, allowance)
        if proposal is not None and proposal.roles:
            return proposal
        return _WITHIN_TOLERANCE if tolerance else self._restart(archive, course, allowance)

    def _is_for_descent(
        self, archive: Archive, course: Course, local: Local, allowance: Allowance
    ) -> bool:
        """If so, the course is changed."""
        region, size, left = course.region, self._size, allowance.left
        if not self._may_descend(archive, local):
            return False
        if not archive.noisy:
            is_rough = region.unexplained > _ROUGH and not course.descents and self._has_reals
            if is_rough and left > 12 * size:
                course.descend(archive, allowance, int(_ROUGH_SHARE * left))
            return course.phase == DESCENT
        # Where noise is slight beside the first probes' effects, only a long descent pays.
        first = np.nanquantile(
            np.append(archive.losses[: 3 * size + 3], np.nanmin(archive.losses)), 0.8
        )
        slight = local.noise()[0] < _SLIGHT * (first - np.nanmin(archive.losses))
        if region.stalls >= _STALLS and left > (25 if slight else 8) * (size + 2):
            nearest = np.argsort(
                np.linalg.norm(local.frame.offsets(archive.points), axis=1), kind="stable"
            )
            losses = archive.losses[nearest[archive.succeeded[nearest]][:5]]
            course.kept, course.kept_loss = local.safe_centre(), float(np.median(losses))
            course.descend(archive, allowance, 0)
        return course.phase == DESCENT

    def _may_descend(self, archive: Archive, local: Local) -> bool:
        return not (self._needs_model or local.hazard or (archive.noisy and archive.is_binary))

    @property
    def _has_reals(self) -> bool:
        """With integers alone, a descent would run points again."""
        return len(self._domain.whole) < self._size

    def _retreat(
        self, archive: Archive, course: Course, allowance: Allowance, by_luck: bool
    ) -> Proposal | None:
        """Go on from the best run that is well clear of the trouble."""
        ranked = np.argsort(archive.losses, kind="stable")[: archive.succeeded.sum()]
        row = hazards.safest(archive, ranked, course.region.scale)
        centre = self._domain.nearest(archive.points[row])
        course.region = course.region.afresh(centre, archive.count)
        if by_luck and not self._needs_model:
            course.kept_loss = None
            course.descend(archive, allowance, 0)
            return None
        widths = course.region.scale / 10
        return Proposal.of(
            self._packer.nearby(archive, [], 1, centre, widths, allowance.first_id) or [centre],
            PROBE,
        )

    def _restart(self, archive: Archive, course: Course, allowance: Allowance) -> Proposal | None:
        region, rows = course.region, archive.rows_at(course.region.centre)
        if not len(course.kept) and archive.succeeded[rows].any():
            course.kept, course.kept_loss = region.centre, float(np.nanmin(archive.losses[rows]))
        course.restarts += 1
        stint = max(10 * self._size + 20, allowance.left // 3)
        descends = self._has_reals and not self._needs_model and course.restarts % 3 == 1
        if descends and allowance.left > 1.5 * stint:
            region.centre = self._domain.nearest(archive.best_point)
            course.descend(archive, allowance, stint)
            return None
        count, first = self._packer.rounds(1, allowance), allowance.first_id
        points = self._restarts.points(
            archive, region.scale, region.idle, course.restarts, count, first
        )
        if points:
            course.region = region.afresh(points[0], archive.count)
            course.region.keeps_kind = True
        return Proposal.of(points, RESTART)

    # The descent.

    def descent_for(self, state: AutoState, course: Course) -> DescentState:
        if course.descents == state.course.descents:
            return state.descent
        return self.descent.start(course.region.centre, course.region.scale)

    def _watch_descent(self, state: AutoState, course: Course, allowance: Allowance) -> None:
        """Hand back to the model when that is due, or move to a better run from elsewhere."""
        archive, region, own = state.archive, course.region, state.descent
        point = self.descent.recommendation(own)
        region.centre, region.scale = course.place(self._domain.clip(point), own.scale)
        hazard = hazards.find(archive, self._domain.clip(point), own.scale)
        if hazard and self.can_model and not hazard.admits(self._domain.clip(point)):
            course.phase, course.region = MODEL, region.afresh(seen=archive.count)
            return
        if archive.noisy and archive.is_binary and self.can_model:
            # Differences of 0s and 1s are mostly 0, and only their means say anything.
            best = archive.points[archive.losses == np.nanmin(archive.losses)].mean(axis=0)
            course.phase, course.region = (
                MODEL,
                region.afresh(self._domain.nearest(best), archive.count),
            )
            return
        course.until *= not archive.noisy
        if course.until and min(allowance.left, course.until - allowance.spent) < max(
            3, self._workers
        ):
            point[region.idle] = self._domain.start[region.idle]
            course.phase, course.region = (
                MODEL,
                region.afresh(self._domain.nearest(point), archive.count),
            )
            course.region.radius = _RADIUS_AFTER_DESCENT
            return
        rows = archive.since(region.seen)
        rows = rows[archive.succeeded[rows]]
        if len(rows):
            best = rows[archive.losses[rows].argmin()]
            level = min(own.centres[-4:] or [archive.start_loss or np.inf])
            is_far = np.abs((archive.points[best] - point) / own.scale).max() > own.width
            if is_far and archive.losses[best] < level - 3 * max(own.noise(), archive.spread):
                region.centre = self._domain.nearest(archive.points[best])
                course.descend(archive, allowance, max(course.until - allowance.spent, 0))

    def _by_descent(
        self, state: AutoState, course: Course, allowance: Allowance
    ) -> Plan | str | None:
        archive, own = state.archive, self.descent_for(state, course)
        if allowance.left < 3:
            return None
        if self._task.tolerance and self._has_settled(archive, own, self._task.tolerance):
            return _WITHIN_TOLERANCE
        # The best point again, on a new seed, shows whether there is noise. It is ever rarer.
        unsure = not (archive.noisy or course.until) and archive.succeeded.any()
        is_due = unsure and own.blocks.bit_count() == 1
        repeat = self._domain.nearest(archive.best_point) if is_due else None
        plan = self.descent.plan(own, course.for_descent(allowance), repeat)
        return plan._replace(memo={"course": to_plain(course), "descent": plan.memo})

    def _has_settled(self, archive: Archive, own: DescentState, tolerance: float) -> bool:
        if own.pairs < 4 * self._size or len(own.centres) < 6:
            return False
        if not self.can_model or self._domain.polytope is not None:
            return float(np.ptp(own.centres)) < tolerance
        point = self.descent.recommendation(own)
        with contextlib.suppress(np.linalg.LinAlgError):
            local = inference.local_at(archive, self._domain, self._task, point, own.scale, [])
            return inference.expected_gain(local) < tolerance / 2
        return False
