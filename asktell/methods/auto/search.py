"""The default method: a descent by simultaneous perturbation, and two overseers.

The descent measures a block and takes a step, and sets its own widths and step lengths. The guard
undoes a step that ends clearly worse than the start. Now and then the survey fits a polynomial to
all the measurements, and corrects the descent where it is sure. Neither costs an evaluation.
Nothing is compared but with its own kind, so neither the scale of the objective nor the units of
the parameters matter.
"""

import statistics
from typing import Any

import attrs

from asktell.checks import Array
from asktell.errors import NewerFormatError
from asktell.methods.auto import stepping
from asktell.methods.auto.descent import LEAST_CAUTION, Descent
from asktell.methods.auto.guard import Guard, without_spikes
from asktell.methods.auto.shape import Box
from asktell.methods.auto.state import DescentState
from asktell.methods.auto.survey import Survey
from asktell.methods.blas import one_thread
from asktell.methods.contract import Allowance, Plan

# A change that alters a path needs a new revision, with the old ones kept runnable.
REVISION = 2
_DESCENT_ALONE = 1
_AFTER_UNDOING = 0.3  # of the width


@attrs.define(kw_only=True)
class AutoState(DescentState):
    survey: Survey
    guard: Guard = attrs.Factory(Guard)

    def latitude(self) -> float:
        return self.survey.latitude

    def check(self, box: Box) -> None:
        super().check(box)
        self.survey.check()
        self.guard.check(len(self.x))


class Auto(Descent):
    def start(self) -> DescentState:
        fields = attrs.asdict(super().start(), recurse=False)
        fields["revision"] = REVISION
        return AutoState(**fields, survey=Survey.empty(self._size))

    def restored(self, data: Any) -> DescentState:
        if data["revision"] > REVISION:
            raise NewerFormatError("it holds a newer revision of auto; upgrade asktell")
        fresh = super().start() if data["revision"] == _DESCENT_ALONE else self.start()
        return self._checked(data, fresh)

    def _restart_at(self, state: DescentState, x: Array) -> None:
        super()._restart_at(state, x)
        if isinstance(state, AutoState):
            state.survey, state.guard = Survey.empty(self._size), Guard()

    def _step(self, state: DescentState, plan: Plan, losses: Array) -> float:
        if not isinstance(state, AutoState):
            return super()._step(state, plan, losses)
        layout, shape, _, (spent, limit) = plan.memo
        box, guard = self._box, state.guard
        usual_slope = state.unit * statistics.median(state.slope_sizes or [0])
        losses = without_spikes(layout, losses, usual_slope)
        guard.note_noise(layout, losses, state.best_loss)
        went_wrong = guard.objects(state.x, shape.centre, layout, losses)

        slope_size = super()._step(state, plan, losses)

        if went_wrong:
            state.x = state.average = state.measurable = box.clip(guard.safe)
            state.haste, state.caution = 1.0, max(state.caution * _AFTER_UNDOING, LEAST_CAUTION)
        if slope_size:
            allowance = Allowance(spent + len(losses), limit)
            state.survey.record(box, plan, losses / state.unit, slope_size, allowance.spent)
            with one_thread():
                correction = state.survey.correction(box, state.average, shape, allowance)
            if correction is not None:
                state.x = box.clip(stepping.moved(state.x, correction, box, shape))
                # Near failures, only points that have given a value are safe to recommend.
                if not state.survey.failed_lately():
                    state.average = box.clip(state.average + correction)
        return slope_size
