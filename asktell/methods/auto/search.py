"""The default method: a descent by simultaneous perturbation, and two overseers.

The descent measures a block and takes a step, and sets its own widths and step lengths. The guard
undoes a step that went clearly wrong. Now and then the survey fits a polynomial to all the
measurements, and corrects the descent where it is sure. Neither takes measurements of its own.
Nothing is compared but with its own kind, so neither the scale of the objective nor the units of
the parameters matter.
"""

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import NewerFormatError
from asktell.methods.auto import stepping
from asktell.methods.auto.correction import Correction
from asktell.methods.auto.descent import LEAST_CAUTION, Descent
from asktell.methods.auto.guard import Guard, without_spikes
from asktell.methods.auto.shape import Box
from asktell.methods.auto.state import DescentState
from asktell.methods.blas import one_thread
from asktell.methods.contract import Allowance, Plan
from asktell.plain import require

# A change that alters a path needs a new revision, with the old ones kept runnable.
REVISION = 2
_DESCENT_ALONE = 1
_CENTRES_KEPT = 12
_AFTER_UNDOING = 0.3  # of the width


@attrs.define(kw_only=True)
class AutoState(DescentState):
    survey: Correction
    guard: Guard = attrs.Factory(Guard)
    centres: list[float] = attrs.Factory(list)  # their latest losses

    # Even a range with two ends may blow up at one, as rates and sizes do.
    to_bound: ClassVar[float] = 0.7

    def latitude(self) -> float:
        return self.survey.latitude

    def check(self, box: Box) -> None:
        super().check(box)
        require(all(abs(loss) <= 1e100 for loss in self.centres), "the centres")
        self.survey.check()
        self.guard.check(len(self.x))


class Auto(Descent):
    def start(self) -> DescentState:
        fields = attrs.asdict(super().start(), recurse=False)
        fields["revision"] = REVISION
        return AutoState(**fields, survey=Correction.empty(self._size))

    def restored(self, data: Any) -> DescentState:
        if data["revision"] > REVISION:
            raise NewerFormatError("it holds a newer revision of auto; upgrade asktell")
        fresh = super().start() if data["revision"] == _DESCENT_ALONE else self.start()
        return self._checked(data, fresh)

    def noise(self, state: DescentState) -> float:
        if not isinstance(state, AutoState) or len(state.centres) < 3:
            return 0.0
        # Second differences leave out the descent's own progress.
        return math.sqrt(np.mean(np.diff(state.centres, 2) ** 2) / 6)

    def _restart_at(self, state: DescentState, x: Array) -> None:
        super()._restart_at(state, x)
        if isinstance(state, AutoState):
            state.survey, state.guard = Correction.empty(self._size), Guard()

    def _step(self, state: DescentState, plan: Plan, losses: Array) -> float:
        if not isinstance(state, AutoState):
            return super()._step(state, plan, losses)
        layout, shape, _, _ = plan.memo
        centres = filter(math.isfinite, losses[: layout.centres].tolist())
        state.centres = [*state.centres, *centres][-_CENTRES_KEPT:]
        usual_slope = float(np.median(state.slope_sizes or [0.0]))
        losses = without_spikes(layout, losses, usual_slope * state.unit)
        state.guard.note_noise(layout, losses, state.best_loss)
        went_wrong = state.guard.objects(state.x, shape, layout, losses)
        failed_again = np.isnan(losses[: layout.centres]).all() and np.array_equal(
            state.x, state.measurable
        )

        slope_size = super()._step(state, plan, losses)

        if failed_again and not slope_size and len(state.guard.safe):
            # What gave a value may have been only a centre that a bound had pushed off x.
            state.x = state.measurable = self._box.clip(state.guard.safe)
        if went_wrong:
            state.x = state.average = state.measurable = self._box.clip(state.guard.safe)
            state.haste, state.caution = 1.0, max(state.caution * _AFTER_UNDOING, LEAST_CAUTION)
        if slope_size or usual_slope:
            self._survey(state, plan, losses, slope_size or usual_slope)
        return slope_size

    def _survey(self, state: AutoState, plan: Plan, losses: Array, slope_size: float) -> None:
        _, shape, _, (spent, limit) = plan.memo
        box, survey, allowance = self._box, state.survey, Allowance(spent + len(losses), limit)
        survey.record(box, plan, losses / state.unit, slope_size, allowance.spent)
        if not survey.is_due(allowance):
            return
        with one_thread():
            noise = state.guard.noise / state.unit
            correction = survey.correction(box, state.average, shape, allowance, noise)
        if correction is not None:
            state.x = box.clip(stepping.moved(state.x, correction, box, shape))
            # Near failures, only points that have given a value are safe to recommend.
            if not survey.failed_lately():
                state.average = box.clip(state.average + correction)
