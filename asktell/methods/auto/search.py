"""The default method, as the state machine sees it. Start reading here.

Every run goes into one archive. `steering.py` decides from it what to run next: steps in a trust
region on a model of the outputs, or a descent by simultaneous perturbation where noise or the
number of parameters defeats a model. `advice.py` picks the answer. Nothing is compared but with its
own kind, so neither the objective's scale nor the parameters' units matter.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import screening
from asktell.methods.auto.advice import Adviser
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.local import model_count, points_wanted
from asktell.methods.auto.state import DESCENT, OPENING, PHASES, AutoState, Course
from asktell.methods.auto.steering import Steering
from asktell.methods.blas import one_thread
from asktell.methods.contract import Advice, Allowance, Plan, Runs, Setup
from asktell.plain import from_plain, require

_REPEATS_IF_SMOOTH, _REPEATS_IF_ROUGH = 1, 3


@contextlib.contextmanager
def _arithmetic() -> Iterator[None]:
    with np.errstate(all="ignore"), one_thread():  # what is not finite is dropped where it arises
        yield


class Auto:
    plans_by_count = False

    def __init__(self, setup: Setup) -> None:
        self._domain, self._task = setup.domain, setup.task
        self._steering = Steering(setup)
        self._descent = self._steering.descent
        self._adviser = Adviser(setup, self._steering)

    def start(self) -> AutoState:
        domain = self._domain
        archive = Archive.empty(len(domain.start), len(self._task.equalities))
        return AutoState(archive, self._descent.start(domain.start, screening.first_scale(domain)))

    def restored(self, data: Any) -> AutoState:
        state = from_plain(data, self.start())
        state.archive.check(len(self._task.equalities), self._task.matches)
        self._descent.check(state.descent)
        self._check_course(state.course)
        return state

    def _check_course(self, course: Course) -> None:
        require(
            course.phase in PHASES and len(course.kept) in (0, len(self._domain.start)),
            "the course",
        )
        require(np.isfinite([*course.kept, course.kept_loss or 0]).all(), "the course")
        require(course.hessian.shape in ((0, 0), self._domain.start.shape * 2), "the Hessian")
        if len(course.region.centre) or course.descents or course.phase not in (OPENING, DESCENT):
            course.region.check(self._domain, model_count(self._task))

    def check(self, state: AutoState, memo: Any, allowance: Allowance, size: int) -> None:
        self._check_course(from_plain(memo["course"], Course()))
        if memo["descent"] is not None:
            self._descent.check_memo(memo["descent"], size)

    def plan(self, state: AutoState, allowance: Allowance) -> Plan | str | None:
        with _arithmetic():
            return self._steering.plan(state, allowance) if allowance.left > 0 else None

    def absorb(
        self, state: AutoState, runs: Runs, allowance: Allowance, memo: Any, cache: Any
    ) -> None:
        course = from_plain(memo["course"], Course())
        state.descent = self._steering.descent_for(state, course)
        state.course, state.blocks = course, state.blocks + 1
        self.learn(state, runs)
        if memo["descent"] is not None:
            with _arithmetic():
                own = course.for_descent(allowance)
                self._descent.absorb(
                    state.descent, state.archive, runs, own, memo["descent"], cache
                )
            course.region.seen = state.archive.count

    def learn(self, state: AutoState, runs: Runs) -> None:
        size = len(self._domain.start)
        needed = points_wanted(size, self._task, False) if self._steering.can_model else 0
        state.archive.trim(needed, self.iterate(state), self.scale(state))
        state.archive.add(runs, self._domain.start, self._task.matches)

    def iterate(self, state: AutoState) -> Array:
        if state.course.phase in (OPENING, DESCENT):
            return self._descent.iterate(state.descent)
        return state.course.region.centre

    def advice(self, state: AutoState, final: bool) -> Advice:
        with _arithmetic():
            return self._adviser.advice(state, final)

    def repeats_needed(self, state: AutoState) -> int | None:
        archive = state.archive
        if not archive.is_exact or archive.flaky or archive.start_loss is None:
            return None
        return _REPEATS_IF_ROUGH if state.course.region.is_rough else _REPEATS_IF_SMOOTH

    def iterations(self, state: AutoState) -> int:
        return state.blocks

    def gains(self, state: AutoState) -> dict[str, float]:
        if state.course.phase == DESCENT:
            return self._descent.gains(state.descent)
        radius = state.course.region.radius
        return {"width": radius, "step": radius} if state.blocks else {}

    def scale(self, state: AutoState) -> Array:
        return state.course.place(self._domain.start, state.descent.scale)[1]

    def hessian(self, state: AutoState) -> Array | None:
        course = state.course
        if course.phase == DESCENT and not course.until:
            return self._descent.hessian(state.descent)
        return course.hessian if len(course.hessian) else None
