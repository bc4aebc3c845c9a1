"""The point that auto recommends, and what it knows of it."""

import contextlib
import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import hazards, inference, sparse, subproblem
from asktell.methods.auto.model.idle import without_idle_moves
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.stepping import FINAL_CAUTION
from asktell.methods.auto.state import DESCENT, MODEL, SPARSE, AutoState, Course
from asktell.methods.auto.steering import Steering
from asktell.methods.contract import Advice, Setup

_WORTH_MOVING = 1e-10  # of the gain, for a restart's end to replace the first


class Adviser:
    def __init__(self, setup: Setup, steering: Steering) -> None:
        self._domain, self._task, self._steering = setup.domain, setup.task, steering
        self._last: tuple[Archive, int, bytes, Local | None] | None = None

    def advice(self, state: AutoState, final: bool) -> Advice:
        archive = state.archive
        if not archive.succeeded.any():
            return Advice(self._domain.start)
        course, local, found = self._steering.review(state)
        if (
            not archive.noisy
            and (row := self._best_run(archive, course, state.descent.scale)) is not None
        ):
            advice = self._of_run(archive, course, row)
        elif course.phase == DESCENT:
            advice = self._of_descent(state, course)
        elif local is not None:
            advice = self._of_model(local, final)
        else:
            advice = Advice(
                course.region.centre if course.phase in (SPARSE, MODEL) else self._domain.start
            )
        if course.phase == SPARSE:
            return self._with_sparse_errors(archive, course, advice, found, final)
        if not (self._task.matches or self._task.equalities or (final and archive.noisy)):
            return advice
        if (local := self._local_at(state, course, self._domain.nearest(advice.point))) is None:
            return advice
        if final and archive.noisy:
            with contextlib.suppress(np.linalg.LinAlgError):
                advice = advice._replace(point=without_idle_moves(archive, local))
            if not self._task.equalities:
                advice = advice._replace(point=local.clear_of_walls(archive, advice.point))
        if self._task.matches:
            advice = advice._replace(
                stderr=inference.standard_errors(
                    local, course.place(advice.point, state.descent.scale)[1]
                )
            )
        return (
            advice._replace(binding=local.binding().tolist()) if self._task.equalities else advice
        )

    def _local_at(self, state: AutoState, course: Course, point: Array) -> Local | None:
        archive, last = state.archive, self._last
        if not self._steering.can_model or archive.succeeded.sum() < 3:
            return None
        if last is None or last[0] is not archive or last[1:3] != (archive.count, point.tobytes()):
            scale, idle = course.place(point, state.descent.scale)[1], course.region.idle
            try:
                local = inference.local_at(archive, self._domain, self._task, point, scale, idle)
            except np.linalg.LinAlgError:
                local = None
            last = self._last = (archive, archive.count, point.tobytes(), local)
        return last[3]

    def _best_run(self, archive: Archive, course: Course, scale: Array) -> int | None:
        """The least loss among the runs that keep the constraints, or else the nearest miss."""
        rows = np.flatnonzero(archive.succeeded)
        excesses = archive.excesses[rows]
        sizes = np.median(np.abs(excesses), axis=0) + np.ptp(excesses, axis=0) / 10 + 1e-300
        excesses = np.where(self._task.equalities, np.abs(excesses) - 5e-7, excesses)
        misses = np.maximum(excesses / sizes, 0).sum(axis=1)
        rows = rows[np.lexsort((archive.losses[rows], misses))]
        if len(course.kept) and not misses.any() and archive.start_loss is not None:
            # Of two ends that fit alike, the first is nearer to the start.
            least, kept = archive.losses[rows[0]], archive.rows_at(course.kept)
            ties = archive.losses[kept] <= least + _WORTH_MOVING * (archive.start_loss - least)
            rows = np.append(kept[ties & self._task.matches], rows)
        allowed = (int(row) for row in rows if self._domain.admits(archive.points[row]))
        best = next(allowed, None)
        if best is None or not archive.flaky:
            return best
        hazard = hazards.find(archive, archive.points[best], scale)
        return next((row for row in (best, *allowed) if not (hazard and hazard.barred[row])), best)

    def _of_run(self, archive: Archive, course: Course, row: int) -> Advice:
        point, loss, idle = (
            archive.points[row].copy(),
            float(archive.losses[row]),
            course.region.idle,
        )
        point[idle] = self._domain.start[idle]
        exact = []
        if archive.is_exact and not archive.flaky and archive.start_loss is not None:
            exact = [loss, archive.start_loss, *archive.excesses[row]]
        return Advice(point, loss, [0.0] * (1 + len(self._task.equalities)) if exact else (), exact)

    def _of_descent(self, state: AutoState, course: Course) -> Advice:
        own = state.descent
        recent, noise = own.centres[-3:], own.noise()
        estimate = float(np.median(recent)) if recent else state.archive.start_loss
        if course.kept_loss is not None and course.noisy:
            # The descent's wide probes may have lost what the model had won.
            level = float(np.median(own.centres[-5:] or [math.inf]))
            if level > course.kept_loss + 2 * min(noise, state.archive.most_noise()):
                return Advice(course.kept, course.kept_loss, [noise] if noise else ())
        return Advice(
            self._steering.descent.recommendation(own), estimate, [noise] if noise else ()
        )

    def _of_model(self, local: Local, final: bool) -> Advice:
        point = local.safe_centre()
        if final and local.wall is None:
            reach = 1.0 if self._task.equalities else 0.5
            step = subproblem.best_point(local, reach, FINAL_CAUTION, lambda _: True)
            points = np.array([point, step])
            point = points[np.nan_to_num(local.merit(points, FINAL_CAUTION), nan=np.inf).argmin()]
        estimate = local.loss(local.frame.offsets(point[None]), local.frame.kinds(point[None]))[0]
        return Advice(point, float(estimate), np.nan_to_num(local.noise()).tolist())

    def _with_sparse_errors(
        self,
        archive: Archive,
        course: Course,
        advice: Advice,
        found: sparse.SparseFit | None,
        final: bool,
    ) -> Advice:
        region = course.region
        if found is None and final and archive.succeeded.sum() >= sparse.FEWEST_RUNS:
            found = sparse.fit(archive, region.centre, region.scale)
            if archive.noisy:
                advice = Advice(sparse.step(found, self._domain, region.scale))
        if found is None:
            return advice
        found = found._replace(
            residuals=found.residuals
            + found.jacobian @ ((advice.point - found.centre) / region.scale)
        )
        errors = sparse.standard_errors(found, self._task.knows_sigma, len(archive), region.scale)
        return advice._replace(stderr=errors)
