"""The default method."""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.blocks import Descent
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.blas import one_thread
from asktell.methods.contract import Advice, Allowance, Plan, Runs, Setup
from asktell.plain import from_plain


@attrs.define
class AutoState:
    archive: Archive
    descent: DescentState
    blocks: int = 0


class Auto:
    plans_by_count = False

    def __init__(self, setup: Setup) -> None:
        self._setup, self._domain, self._task = setup, setup.domain, setup.task
        self._descent = Descent(setup)

    def start(self) -> AutoState:
        domain = self._domain
        archive = Archive.empty(len(domain.start), len(self._task.equalities))
        return AutoState(archive, self._descent.start(domain.start, domain.scale))

    def restored(self, data: Any) -> AutoState:
        state = from_plain(data, self.start())
        state.archive.check(len(self._task.equalities), self._task.matches)
        self._descent.check(state.descent)
        return state

    def check(self, state: AutoState, memo: Any, allowance: Allowance, size: int) -> None:
        if memo is not None:
            self._descent.check_memo(memo, size)

    def plan(self, state: AutoState, allowance: Allowance) -> Plan | None:
        if not state.blocks and allowance.left > 0:
            count = min(-(-5 // self._setup.parallel) * self._setup.parallel, allowance.left)
            groups = range(allowance.first_id, allowance.first_id + count)
            return Plan(np.tile(self._domain.start, (count, 1)), ["start"] * count, groups)
        if allowance.left < 3:
            return None
        with np.errstate(all="ignore"), one_thread():
            return self._descent.plan(state.descent, allowance, None)

    def absorb(
        self, state: AutoState, runs: Runs, allowance: Allowance, memo: Any, cache: Any
    ) -> None:
        self.learn(state, runs)
        state.blocks += 1
        if memo is not None:
            with one_thread():
                self._descent.absorb(state.descent, state.archive, runs, allowance, memo, cache)

    def learn(self, state: AutoState, runs: Runs) -> None:
        state.archive.trim(0, self.iterate(state), state.descent.scale)
        state.archive.add(runs, self._domain.start, self._task.matches)

    def iterate(self, state: AutoState) -> Array:
        return self._descent.iterate(state.descent)

    def advice(self, state: AutoState, final: bool) -> Advice:
        return Advice(self._descent.recommendation(state.descent))

    def repeats_needed(self, state: AutoState) -> int | None:
        return None

    def iterations(self, state: AutoState) -> int:
        return state.blocks

    def gains(self, state: AutoState) -> dict[str, float]:
        return self._descent.gains(state.descent)

    def scale(self, state: AutoState) -> Array:
        return state.descent.scale

    def hessian(self, state: AutoState) -> Array | None:
        return self._descent.hessian(state.descent)
