"""The default method, as the state machine sees it. Start reading here.

Every finished run goes into one archive. To plan the next block:

1. `evidence/` reads the archive: how large the noise is beside the signal, which runs are bad,
   which limits are active, which run is best, and which inputs are paid for.
2. The present phase, one of `phases/`, reviews the runs that are new to it. The trust region, for
   example, refits its model, accepts or rejects its last step, and sets its radius.
3. `repeats.py` names any run that must be made again, since too much rests on it alone.
4. `planner.py` looks up in the table of `controller.py` whether another phase takes over.
5. That phase proposes points. `proposal.py` fills idle workers with probes, and says which points
   share a seed.

None of this changes the state. What was decided goes with the points as a `Memo`, which `commit`
adopts once they are handed out. `observe` files each result, and sets aside one that its repeats
contradict. `answer/` recommends a point.

If the run is asynchronous, all this happens whenever a worker is idle. The runs that are out are
then *pending*: none is proposed again, and a phase that needs one of them gives the workers probes
until it is back or overdue.

Losses are compared only with losses, and lengths are in each parameter's scale, so neither the
loss's unit nor the parameters' units matter.
"""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.auto import controller, planner, tuning
from asktell.methods.auto.answer import derivatives, recommendation
from asktell.methods.auto.answer.findings import EmulatedFindings
from asktell.methods.auto.evidence import adjustment, noise
from asktell.methods.auto.evidence.archive import Archive, Pending
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.sample import points_wanted
from asktell.methods.auto.evidence.paid_inputs import PaidInputs
from asktell.methods.auto.phases import opening
from asktell.methods.auto.phases.differences import Differenced, Differences
from asktell.methods.auto.phases.phase import Commit, Phase, PhaseState
from asktell.methods.auto.standing import Standing
from asktell.methods.auto.state import AutoState, Memo
from asktell.methods.contract import (
    Advice,
    Allowance,
    Awaited,
    BestRun,
    Findings,
    Handout,
    Plan,
    Runs,
    Sensitivity,
    Setup,
    Status,
    Stop,
    Wait,
)
from asktell.methods.numerics.blas import quietly
from asktell.plain import from_plain, require

# Rounds of the workers, after its own, for which a decision waits for a run. Waiting longer leaves
# more workers on mere probes, and waiting less runs more inputs twice.
OVERDUE_ROUNDS = 1.5


class Auto:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._domain, self._limits = setup, setup.domain, len(setup.task.equalities)
        is_large = len(setup.domain.start) > tuning.MOST_MODELLED
        if setup.task.sweep and len(setup.domain.start) > tuning.MOST_MODELLED_FOR_NUMBER:
            raise SettingsError(
                f"trade_off goes with at most {tuning.MOST_MODELLED_FOR_NUMBER} parameters"
            )
        if is_large and (self._limits or len(setup.domain.categories)):
            raise SettingsError(
                "constraints on outputs, and categories, go with at most "
                f"{tuning.MOST_MODELLED:,} parameters"
            )
        self._kinds = {kind.name: kind for row in controller.TRANSITIONS for kind in row.phases}
        # Caches of what follows from the state, which are dropped when that changes.
        self._evidence: Evidence | None = None
        self._review: tuple[Standing, Evidence, Phase[Any]] | None = None

    # Saved state.

    def start(self) -> AutoState:
        standing = Standing(self._domain.start, opening.first_scale(self._domain))
        archive, first = Archive.empty(len(standing.centre), self._limits), opening.Opening
        return AutoState(archive, standing, first.name, {first.name: PhaseState()})

    def restored(self, data: Any) -> AutoState:
        state = from_plain(data, self.start())
        state.archive.check(self._setup.task)
        state.standing.check(self._domain)
        require(state.phase in state.states, "the phase")
        state.states = {
            name: from_plain(own, self._blank(name, state.standing))
            for name, own in state.states.items()
        }
        for own in state.states.values():
            own.check(self._setup, state.archive)
        return state

    def check(self, state: AutoState, handout: Handout) -> None:
        memo = from_plain(handout.memo, Memo())
        memo.standing.check(self._domain)
        require(memo.phase in state.states.keys() | memo.states.keys(), "the phase")
        for own in self._adopted(state, memo, handout.allowance).values():
            own.check(self._setup, state.archive)

    def _blank(self, name: str, standing: Standing) -> PhaseState:
        require(name in self._kinds, "the name of a phase")
        return self._kinds[name].State.blank(self._setup, standing)

    def _adopted(self, state: AutoState, memo: Memo, allowance: Allowance) -> dict[str, PhaseState]:
        context = Commit(self._setup, memo.standing, allowance, state.archive.count)
        return {
            name: (state.states.get(name) or self._blank(name, memo.standing)).adopted(own, context)
            for name, own in memo.states.items()
        }

    # The search.

    def propose(self, state: AutoState, allowance: Allowance) -> Plan | Wait | Stop:
        if state.archive.out and not self._setup.asynchronous:
            return Wait()
        if allowance.left <= 0:
            return Stop()
        with quietly():
            evidence, phase = self._evidence_of(state), self._reviewed(state)
            return planner.plan(controller.TRANSITIONS, evidence, phase, state.states, allowance)

    def commit(self, state: AutoState, handout: Handout) -> None:
        memo = from_plain(handout.memo, Memo())
        state.states = state.states | self._adopted(state, memo, handout.allowance)
        state.phase, state.standing = memo.phase, attrs.evolve(memo.standing)
        self._trim_archive(state)
        state.archive.out = [*state.archive.out, *handout.ids]

    def expect(self, state: AutoState, awaited: Awaited) -> None:
        archive = state.archive
        due = archive.count + len(archive.out) + int(OVERDUE_ROUNDS * self._setup.parallel)
        archive.pending = archive.pending + [
            Pending(*run, due) for run in zip(*awaited, strict=True)
        ]
        self._evidence = None

    def observe(self, state: AutoState, runs: Runs) -> None:
        archive, was_waiting = state.archive, bool(state.archive.out)
        if not was_waiting:
            self._trim_archive(state)
        self._evidence = self._review = None  # first, so that their memory is free
        archive.add(runs, self._setup.task.matches)
        with quietly():
            first = len(archive) - len(runs.ids)
            has_repeats = PaidInputs(self._domain, archive).number_design_points(first)
            if archive.as_told:
                evidence = Evidence(self._setup, archive, state.standing.scale)
                adjustment.adjust(evidence, runs.of_means, state.standing.centre, first)
            if has_repeats:
                noise.set_aside_outliers(archive)
            if self._setup.asynchronous:
                state.iterations += was_waiting and not archive.count % self._setup.parallel
            elif was_waiting and not archive.out:
                state.iterations += 1
            if self._setup.asynchronous or not archive.out:
                for own in state.states.values():
                    own.observe(self._evidence_of(state))

    def withdraw(self, state: AutoState) -> None:
        state.archive.out, state.archive.pending = [], []
        for own in state.states.values():
            own.withdraw(None)
        self._evidence = None

    def forget(self, state: AutoState, run_id: int) -> Array | None:
        """A search that stood on this run moves to the best of the others."""
        archive = state.archive
        for own in state.states.values():
            own.withdraw(run_id)
        rows = np.flatnonzero(archive.ids == run_id)
        if not len(rows):
            return None
        point: Array = archive.points[rows[0]].copy()
        with quietly():
            before = self._evidence_of(state)
            relied_on = [before.best, *before.paid.rows_at(state.standing.centre)]
            archive.keep(np.flatnonzero(archive.ids != run_id))
            self._evidence = None
            if any(row in relied_on for row in rows):
                archive.retractions += 1
                centre = self._evidence_of(state).best_point
                state.standing = attrs.evolve(state.standing, centre=centre)
        return point

    def _trim_archive(self, state: AutoState) -> None:
        evidence, count = self._evidence_of(state), len(state.archive)
        modelled = evidence.size if evidence.can_model else tuning.MOST_SPANNING
        is_modelled = evidence.can_model or evidence.task.matches
        needed = points_wanted(evidence.loss, modelled) * is_modelled
        needed = count if evidence.is_a_list else needed  # a plan's few runs are all that it has
        awaited = [run_id for own in state.states.values() for run_id in own.awaited]
        state.archive.trim(needed, self._phase(state).iterate, state.standing.scale, awaited)
        if len(state.archive) < count:
            self._evidence = None

    def _evidence_of(self, state: AutoState) -> Evidence:
        found, scale = self._evidence, state.standing.scale
        if not (found and found.archive is state.archive and np.array_equal(found.scale, scale)):
            found = self._evidence = Evidence(self._setup, state.archive, scale)
        return found

    def _phase(self, state: AutoState) -> Phase[Any]:
        """The present phase as it was saved."""
        kind = self._kinds[state.phase]
        return kind(self._evidence_of(state), state.standing, state.states[state.phase])

    def _reviewed(self, state: AutoState) -> Phase[Any]:
        """The present phase once it has reviewed the new runs."""
        evidence, last = self._evidence_of(state), self._review
        if last is None or last[0] is not state.standing or last[1] is not evidence:
            last = self._review = state.standing, evidence, self._phase(state).review()
        return last[2]

    # What it reports.

    def advice(self, state: AutoState, final: bool) -> Advice:
        with quietly():
            return recommendation.advice(self._reviewed(state).under_users_loss(), final)

    def fallback(self, state: AutoState, rejected: Array) -> Advice:
        with quietly():
            return recommendation.advice(self._reviewed(state).under_users_loss(), True, rejected)

    def better_than(self, state: AutoState, point: Array) -> Advice | None:
        with quietly():
            return recommendation.better_than(self._reviewed(state).under_users_loss(), point)

    def findings(self, state: AutoState, answer: Array) -> Findings:
        return EmulatedFindings(self._setup, state.archive.snapshot(), state.standing.scale, answer)

    def status(self, state: AutoState) -> Status:
        phase = self._phase(state)
        return Status(phase.iterate, phase.gains if state.iterations else {}, state.standing.scale)

    def hessian(self, state: AutoState) -> Array | None:
        with quietly():
            return derivatives.hessian(self._reviewed(state).under_users_loss())

    def sensitivity(self, state: AutoState, point: Array, final: bool) -> Sensitivity | None:
        differenced = state.states.get(Differences.name, Differenced())
        with quietly():
            phase = self._phase(state).under_users_loss()
            return derivatives.sensitivity(phase, differenced, point, final)

    def best_run(self, state: AutoState) -> BestRun | None:
        archive, is_equality = state.archive, np.array(self._setup.task.equalities, bool)
        breaks = np.asarray((archive.excesses[:, ~is_equality] > 0).any(axis=1))
        for row in np.lexsort((archive.losses, breaks, archive.failed))[:1]:
            if not archive.failed[row]:
                return BestRun(archive.points[row], float(archive.losses[row]), bool(breaks[row]))
        return None

    def plans_without_result(self, state: AutoState) -> Array:
        worked = state.archive.points[state.archive.believed]
        return np.setdiff1d(np.arange(self._domain.high[0] + 1), worked)[:, None]

    def set_aside(self, state: AutoState) -> list[int]:
        return [int(run_id) for run_id in state.archive.ids[state.archive.set_aside > 0]]

    def repeats_needed(self, state: AutoState) -> int | None:
        with quietly():
            return recommendation.repeats_needed(self._evidence_of(state))

    def has_limits_in_play(self, state: AutoState) -> bool:
        with quietly():
            return bool(self._evidence_of(state).active_limits.any())
