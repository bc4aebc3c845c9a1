"""A first-order method whose directions do not wait for one another.

Each direction is planned at the current iterate. When its measurements are in, it moves the iterate
by its share of an iteration's step, so the gains are those of the same method in blocks. This is
how chess engines are tuned by SPSA on many machines; see also Bertsekas and Tsitsiklis (1989).
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.contract import Allowance, Awaited, Handout, Plan, Runs, Setup, Stop, Wait
from asktell.methods.papers.design import Design
from asktell.methods.papers.estimator import ATTEMPTS, Sums
from asktell.methods.papers.named import RETREAT_AFTER, Named
from asktell.methods.papers.state import Direction, NamedState
from asktell.plain import require

STALEST = 6  # iterations between a direction's planning and its use; an older one is dropped
_PATIENCE = 3  # iterations, for a run of the calibration


class AsynchronousNamed(Named):
    """`state.step` is only ever a calibration here, and `state.sums` only counts the rows."""

    def __init__(self, name: str, design: Design, setup: Setup, options: Mapping[str, Any]) -> None:
        if design.curvature is not None or design.stores:
            reason = "needs the value that the step before has stored"
            reason = reason if design.stores else "needs the Hessian from all the steps before it"
            raise SettingsError(
                f"{name} cannot be asynchronous, since each step {reason}; use SPSA or auto"
            )
        super().__init__(name, design, setup, options)
        self._points = len(design.stencil.roles)

    def restored(self, data: Any) -> NamedState:
        state = super().restored(data)
        for own in state.directions:
            shapes = own.weights.shape, own.losses.shape
            require(shapes == (state.x.shape, (self._points,)), "a direction")
        require(all(len(own) == 2 and 0 < own[1] < ATTEMPTS for own in state.again), "a direction")
        require(not (state.step.allowance and state.calibration.done), "the open step")
        return state

    def _check_open_step(self, state: NamedState) -> None:
        room = Allowance(*state.step.allowance).left
        require(len(state.step.losses) == self._calibrator.cost <= room, "the awaited trials")

    def propose(self, state: NamedState, allowance: Allowance) -> Plan | Wait | Stop:
        return self._proposed(state, allowance)

    def _unconstrained(self, state: NamedState, allowance: Allowance) -> Plan | None:
        if not (state.calibration.done or state.step.allowance):
            return self._calibrator.plan(state.calibration, allowance.left)
        room = max(self._setup.parallel - len(state.out), 1)
        count = min(math.ceil(room / self._points), allowance.left // self._points)
        return self._directions(state, count) if count > 0 else None

    def _cursor(self, state: NamedState) -> Sums:
        """Where the next directions are: one that is to be measured again, or the next new ones."""
        if not state.again:
            return state.sums
        (row, attempt), rows = state.again[0], self._main.rows
        before, retry = row - row % rows, [row % rows]
        return attrs.evolve(state.sums, before=before, planned=rows, retry=retry, attempt=attempt)

    def _directions(self, state: NamedState, count: int) -> Plan:
        sums, gains = self._cursor(state), self._stage(state)[1]
        return self._main.rows_plan(sums, state.x, gains, sums.before // self._main.rows + 1, count)

    def commit(self, state: NamedState, handout: Handout) -> None:
        if not (state.calibration.done or state.step.allowance):
            super().commit(state, handout)

    def expect(self, state: NamedState, awaited: Awaited) -> None:
        """Split a block into its directions. It may be one that was handed out as a whole."""
        if state.step.allowance and awaited.ids[0] == Allowance(*state.step.allowance).first_id:
            if not state.calibration.done:
                return
            super().withdraw(state)
        cursor, sums = self._cursor(state), state.sums
        plan = self._directions(state, len(awaited.ids) // self._points)
        for i, (row, weights) in enumerate(self._main.weights(plan)):
            first_id, losses = awaited.ids[i * self._points], np.full(self._points, np.inf)
            own = Direction(cursor.before + row, cursor.attempt, first_id, state.settled)
            state.directions.append(attrs.evolve(own, weights=weights, losses=losses))
        if state.again:
            state.again = state.again[1:]
            return
        sums.planned += 0 if sums.retry else len(awaited.ids) // self._points
        sums.retry, sums.attempt, sums.measured = [], 0, 0
        if sums.planned == self._main.rows:
            sums.before, sums.planned = sums.before + sums.planned, 0

    def observe(self, state: NamedState, runs: Runs) -> None:
        for own in state.directions:
            for run_id, loss in zip(runs.ids, runs.losses.tolist(), strict=True):
                if 0 <= run_id - own.first_id < self._points:
                    own.losses[run_id - own.first_id] = loss
        finished = [own for own in state.directions if not np.isinf(own.losses).any()]
        if state.step.allowance:
            self._observe_calibration(state, runs, finished)
        for own in finished if state.calibration.done else ():
            state.directions.remove(own)
            self._settle(state, own)

    def _observe_calibration(self, state: NamedState, runs: Runs, held: list[Direction]) -> None:
        """A run that is still out when many later directions are back counts as failed."""
        allowance, losses = Allowance(*state.step.allowance), state.step.losses
        if sum(own.first_id > allowance.first_id for own in held) > _PATIENCE * self._main.rows:
            losses[np.isinf(losses)] = np.nan
        if state.step.take(runs):
            plan = self._calibrator.plan(state.calibration, allowance.left)
            assert plan is not None
            super().withdraw(state)
            self._calibrator.absorb(state.calibration, plan, losses)

    def _settle(self, state: NamedState, own: Direction) -> None:
        rows, (_, gains, k), before = self._main.rows, self._stage(state), state.x
        slope = self._slope(state, own.losses)
        # A caller may keep far more out than `parallel`. All are then late, and each must do less.
        width = max(rows, sum(other.first_id > own.first_id for other in state.directions) / 2)
        is_stale = state.settled - own.settled > STALEST * width
        state.barren = state.barren + 1 if math.isnan(slope) else 0
        if state.barren >= RETREAT_AFTER * rows:
            state.x = state.measurable
        elif not (math.isnan(slope) or is_stale):
            state.measurable = before
            self._move(
                state,
                slope * own.weights,
                gains.step(k) * (rows / width),
                "a" not in self._given,
                rows,
            )
        elif self._design.directions.period and own.attempt + 1 < ATTEMPTS:
            state.again = [*state.again, [own.row, own.attempt + 1]]  # or the set is unbalanced
            return
        state.settled += 1
        if not state.settled % rows:
            state.iterations += 1
            self._recommender.add(state.kept, before, state.x)

    def _slope(self, state: NamedState, losses: Array) -> float:
        if self._points == 1:
            return float((losses[0] - self._offset(state)) * self._design.stencil.weights[0])
        return float((losses - losses[0]) @ self._design.stencil.weights)

    def withdraw(self, state: NamedState) -> None:
        super().withdraw(state)
        state.directions = []
