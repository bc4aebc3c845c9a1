"""The default method, as the state machine sees it. Start reading here.

Every finished run goes into one archive. To propose the next runs:

1. `findings.py` reads the archive: how large the noise is beside what is at stake, which runs are
   bad, which limits are in the way, and which run is best.
2. `situation.py` reviews the runs since the last proposal. In the model's phase, that refits a
   Gaussian process, accepts or rejects the last step, and resizes the trust region.
3. `replication.py` names any run that must be made again, since too much rests on it alone.
4. `controller.py` looks up in one table whether the evidence leads to another phase.
5. That phase proposes points: see `turn.py`. `proposal.py` fills up the workers with probes, and
   says which points share a seed.

None of this changes the state. What was decided goes with the points as a `Course`, which `commit`
adopts once they are handed out. `observe` files each result, sets aside one that its repeats
contradict, and moves the descent when its step is complete. `answer.py` recommends a point.

If the run is asynchronous, all this happens whenever a worker is idle. The runs that are out are
then *pending*: none is proposed again, probes go where they will not, and a phase that needs one of
them gives the workers probes until it is back or overdue.

Nothing is compared but with its own kind, so neither the loss's scale nor the parameters' units
matter. Every constant that was chosen is in `tuning.py`.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.auto import answer, controller, noise, opening, tuning
from asktell.methods.auto.archive import Archive, Pending
from asktell.methods.auto.descent import spsa
from asktell.methods.auto.descent.state import check_step
from asktell.methods.auto.findings import Findings, is_plain_fit
from asktell.methods.auto.model.limits import kernel_groups
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.model.sample import points_wanted
from asktell.methods.auto.paid_inputs import PaidInputs
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.state import AutoState, Course, Phase
from asktell.methods.blas import one_thread
from asktell.methods.contract import (
    Advice,
    Allowance,
    Awaited,
    BestRun,
    Handout,
    Plan,
    Runs,
    Sensitivity,
    Setup,
    Stop,
    Wait,
    unscaled,
)
from asktell.plain import from_plain, require


@contextlib.contextmanager
def _arithmetic() -> Iterator[None]:
    with np.errstate(all="ignore"), one_thread():  # what is not finite is dropped where it arises
        yield


class Auto:
    plans_by_count = False

    def __init__(self, setup: Setup) -> None:
        self._setup, self._domain, self._limits = setup, setup.domain, len(setup.task.equalities)
        is_large = len(setup.domain.start) > tuning.MOST_MODELLED
        if is_large and (self._limits or len(setup.domain.categories)):
            raise SettingsError(
                "constraints on outputs, and categories, go with at most "
                f"{tuning.MOST_MODELLED:,} parameters"
            )
        # Caches of what follows from the state, which are dropped when that changes.
        self._findings: Findings | None = None
        self._situation: tuple[Course, Situation] | None = None

    def start(self) -> AutoState:
        domain = self._domain
        region = Region(domain.start, opening.first_scale(domain))
        archive = Archive.empty(len(domain.start), self._limits)
        return AutoState(archive, spsa.start(self._setup, region), Course(region=region))

    def restored(self, data: Any) -> AutoState:
        state = from_plain(data, self.start())
        state.archive.check(self._limits, self._setup.task.matches)
        state.descent.check(self._domain, self._limits)
        self._check_course(state.course, state.archive)
        return state

    def check(self, state: AutoState, handout: Handout) -> None:
        self._check_course(from_plain(handout.memo, Course()), state.archive)

    def _check_course(self, course: Course, archive: Archive) -> None:
        region = course.region
        if course.step_roles:
            check_step(course.step_roles, course.step_runs)
        may_span = is_plain_fit(self._setup) and not (len(region.shape) or region.idle)
        require(may_span or not region.is_spanned, "the trust region")
        base = course.differenced_at
        require(
            not len(base) or (base.shape == self._domain.start.shape and self._domain.holds(base)),
            "a point",
        )
        counts = 0, max(map(len, archive.residuals), default=0)
        is_sized = ((course.units > 0) & (course.units < tuning.HUGE**2)).all()
        require(len(course.units) in counts and is_sized, "the residuals' units")
        require(
            course.phase in list(Phase) and 0 <= course.width <= 1 and 0 <= course.grain < math.inf,
            "the phase",
        )
        course.region.check(self._domain, 1 + len(kernel_groups(self._limits)))

    def propose(self, state: AutoState, allowance: Allowance) -> Plan | Wait | Stop:
        if state.archive.out and not self._setup.asynchronous:
            return Wait()
        with _arithmetic():
            return controller.decide(self._now(state), allowance) if allowance.left > 0 else Stop()

    def commit(self, state: AutoState, handout: Handout) -> None:
        course, archive = from_plain(handout.memo, Course()), state.archive
        if course.descents != state.course.descents:
            state.descent = spsa.start(self._setup, course.region)
        state.course = course
        allowance = course.own(handout.allowance, archive)
        spsa.commit(state.descent, course.step_roles, course.step_runs, allowance)
        self._make_room(state)
        archive.out = [*archive.out, *handout.ids]

    def expect(self, state: AutoState, awaited: Awaited) -> None:
        archive = state.archive
        due = archive.count + len(archive.out) + int(tuning.OVERDUE_ROUNDS * self._setup.parallel)
        archive.pending = archive.pending + [
            Pending(*run, due) for run in zip(*awaited, strict=True)
        ]

    def observe(self, state: AutoState, runs: Runs) -> None:
        archive, was_waiting = state.archive, bool(state.archive.out)
        if not was_waiting:
            self._make_room(state)
        archive.add(runs, self._setup.task.matches)
        self._findings = self._situation = None
        with _arithmetic():
            if PaidInputs(self._domain, archive).number_sites(len(archive) - len(runs.ids)):
                noise.set_aside_outliers(archive)
            if self._setup.asynchronous:  # a round of the workers counts as a block
                state.blocks += was_waiting and not archive.count % self._setup.parallel
            elif was_waiting and not archive.out:
                state.blocks += 1
            if state.descent.steps and (self._setup.asynchronous or not archive.out):
                spsa.update(self._found(state), state.descent)

    def withdraw(self, state: AutoState) -> None:
        state.archive.out, state.archive.pending = [], []
        spsa.withdraw(state.descent, state.descent.steps)
        self._findings = self._situation = None

    def forget(self, state: AutoState, run_id: int) -> Array | None:
        """A search that stood on this run moves to the best of the others."""
        archive, course = state.archive, state.course
        spsa.withdraw(state.descent, [own for own in state.descent.steps if run_id in own.ids])
        rows = np.flatnonzero(archive.ids == run_id)
        if not len(rows):
            return None
        point: Array = archive.points[rows[0]].copy()
        with _arithmetic():
            findings = self._found(state)
            relied_on = [findings.best, *findings.paid.rows_at(course.region.centre)]
            archive.keep(np.flatnonzero(archive.ids != run_id))
            self._findings = self._situation = None
            if course.phase != Phase.DESCENT and any(row in relied_on for row in rows):
                region = attrs.evolve(course.region, centre=self._found(state).best_point)
                state.course = attrs.evolve(course, region=region, lost_its_centre=True)
        return point

    def best_run(self, state: AutoState) -> BestRun | None:
        archive, is_equality = state.archive, np.array(self._setup.task.equalities, bool)
        breaks = np.asarray((archive.excesses[:, ~is_equality] > 0).any(axis=1))
        for row in np.lexsort((archive.losses, breaks, archive.failed))[:1]:
            if not archive.failed[row]:
                return BestRun(archive.points[row], float(archive.losses[row]), bool(breaks[row]))
        return None

    def _make_room(self, state: AutoState) -> None:
        findings, count = self._found(state), len(state.archive)
        modelled = findings.size if findings.can_model else tuning.MOST_SPANNING
        is_modelled = findings.can_model or findings.task.matches
        needed = points_wanted(findings.loss, modelled) * is_modelled
        awaited = [run_id for step in state.descent.steps for run_id in step.ids]
        state.archive.trim(needed, self.iterate(state), self.scale(state), awaited)
        if len(state.archive) < count:
            self._findings = self._situation = None

    def _found(self, state: AutoState) -> Findings:
        found, scale = self._findings, state.course.region.scale
        if not (found and found.archive is state.archive and np.array_equal(found.scale, scale)):
            found = self._findings = Findings(self._setup, state.archive, scale)
        return found

    def _now(self, state: AutoState) -> Situation:
        findings, last = self._found(state), self._situation
        if last is None or last[0] is not state.course or last[1].untempered is not findings:
            last = self._situation = state.course, Situation(findings, state.course, state.descent)
        return last[1]

    def advice(self, state: AutoState, final: bool) -> Advice:
        with _arithmetic():
            return answer.advice(self._now(state).under_own_loss, final)

    def sensitivity(self, state: AutoState, point: Array, final: bool) -> Sensitivity | None:
        with _arithmetic():
            return answer.slopes(self._found(state), state.course, point, final)

    def repeats_needed(self, state: AutoState) -> int | None:
        with _arithmetic():
            return answer.repeats_needed(self._found(state))

    def has_limits_in_play(self, state: AutoState) -> bool:
        with _arithmetic():
            return bool(self._found(state).active_limits.any())

    def out(self, state: AutoState) -> list[int]:
        return state.archive.out

    def set_aside(self, state: AutoState) -> list[int]:
        return [int(run_id) for run_id in state.archive.ids[state.archive.set_aside > 0]]

    def iterate(self, state: AutoState) -> Array:
        if state.course.phase != Phase.DESCENT:
            return state.course.region.centre
        return spsa.outward(self._domain, state.descent, state.descent.x)

    def iterations(self, state: AutoState) -> int:
        return state.blocks

    def gains(self, state: AutoState) -> dict[str, float]:
        if state.course.phase == Phase.DESCENT:
            descent = state.descent
            return {"width": descent.width, "step": descent.step} if descent.averaged else {}
        return dict.fromkeys(["width", "step"], state.course.region.radius) if state.blocks else {}

    def scale(self, state: AutoState) -> Array:
        return state.course.region.scale

    def hessian(self, state: AutoState) -> Array | None:
        if state.course.phase == Phase.DESCENT and not state.course.until:
            curvature = state.descent.curvature
            is_known = len(curvature.rows) and len(curvature.hessian) == len(self._domain.start)
            hessian = unscaled(curvature.hessian * state.descent.unit, state.descent.scale)
            return hessian if is_known else None
        with _arithmetic():
            now = self._now(state).under_own_loss
            # In a span, the runs say nothing of the other directions.
            if (
                now.findings.size > tuning.MOST_SHAPED
                or now.course.region.is_spanned
                or now.course.phase == Phase.SPARSE
            ):
                return None
            if now.findings.noisy:
                model = now.model
            else:  # the region may have shrunk or moved on, and only high runs show a stiff axis
                around = now.findings, now.course.region, now.findings.best_point
                model = LocalModel.around(*around, tuning.HESSIAN_ROUNDS)
            return None if model is None else model.hessian_by_parameters()
