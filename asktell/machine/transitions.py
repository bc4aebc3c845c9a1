"""The state machine. It owns every transition, and touches no file, clock or process.

Its rules:

1. One block of trials is open at a time. A trial in it is awaited until it is told or fails.
   A claim only marks an awaited trial.
2. Finished trials enter the tally in the order of their ids, and the method observes a block's
   runs only once all have finished. So the order of tells cannot change the path.
3. The next block is the user's enqueued points, else a step of the method if one fits the budget
   less the reserve, else a block of confirmation runs, else there is none. Until it is handed out
   it is only a plan, which an added run may change. After that it is never planned again.
4. The run is done when there is no next block, or while a run of failures has halted it.
5. `finish` withdraws the open block. A withdrawn trial is no longer asked for, and may be told.
6. Runs that were rescued from beyond a lost one wait ahead, until their block comes round.
7. `apply` is the only way to change the state. `calls.py` checks a call and says what to apply.
8. If the run is asynchronous, no block stays open. Its trials are *out* once it is handed out, each
   enters the tally and is observed as it is told, and the next block can be planned at any time.
9. A discarded run stays charged, and the method forgets it. A confirmation that rested on it ends.
"""

import attrs
import numpy as np

from asktell.machine import changes, confirmation, planning
from asktell.machine.changes import Change
from asktell.machine.confirmation import Candidate, Confirmation
from asktell.machine.corrections import DiscardedRun
from asktell.machine.runs import ADDED, CONFIRMATION, ENQUEUED, SEARCH, Block, Outcome, Run
from asktell.machine.state import MachineState, Opened
from asktell.machine.trial import Trial
from asktell.methods.contract import Awaited
from asktell.plain import from_plain, require
from asktell.problem.outputs import NO_OUTPUTS

ON_REQUEST = "on request; extend it to go on"


class StateMachine(MachineState):
    # What can be read only once the next block is planned.

    @property
    def current(self) -> Opened:
        """The open block, or else the plan for the next, which is empty at the end."""
        if self.opened is None:
            block, cache = planning.next_block(self)
            self.opened = Opened(block, block.runs(self.settings.space), cache=cache)
        return self.opened

    @property
    def block(self) -> Block:
        return self.current.block

    @property
    def done(self) -> bool:
        if self.out:  # failures may only have come back sooner than results
            return False
        return self.tally.halted is not None or not (self.current.runs or self.rescued)

    # Transitions.

    def check(self, block: Block) -> None:
        """Refuse a saved block that could not be next."""
        if not block.roles:  # it only says to wait, or that all is over
            return
        require(block.spent + len(block.roles) <= self.budget, "the budget")
        if block.kind == SEARCH:
            require(block.spent < block.limit <= self.budget, "the budget")
            self.algorithm.check(self.method_state, block.handout())
        elif block.kind == CONFIRMATION and block.memo is not None:
            from_plain(block.memo, Candidate()).check(self.settings)

    def apply(self, change: Change) -> None:
        match change:
            case changes.Tell(run):
                self._take(run)
            case changes.HandOut(block):
                self._hand_out(block)
            case changes.Claim(ids):
                for trial_id in ids:
                    self._mark(trial_id, True)
            case changes.Release(trial_id):
                self._mark(trial_id, False)
            case changes.Add(run):
                self._add(run)
            case changes.Enqueue(x):
                self.queue, self.has_enqueued = [*self.queue, x], True
                self._forget_plan()
            case changes.Extend(n, reserve):
                self.tally.go_on()
                self.budget, self.reserve = self.budget + n, reserve
                self.ended = None if n else self.ended
                self._forget_plan()
            case changes.Discard(trial_id, reason):
                self._discard(trial_id, reason)
            case changes.Confirm(runs):
                self.confirm, self.reserve = runs, min(runs, self.budget)
                self._forget_plan()
            case changes.Finish():
                self.ended = ON_REQUEST
                self.tally.go_on()
                self.algorithm.withdraw(self.method_state)
                self._withdraw([*self.searching, *self.handed_out, *self.rescued])
            case changes.Adopt():
                self._withdraw(self.rescued)
            case changes.StopWaiting():
                self._stop_waiting()

    def rescue(self, run: Run) -> None:
        """Keep a run from a history that cannot be replayed in order."""
        known = self.run(run.trial.id)
        if known is None and run.trial.id >= self.next_id:
            self.strays[run.trial.id] = run
            if run.outcome is not None:
                self.scoring.learn_layout(run.outcome)
        elif known is not None and known.outcome is None and run.outcome is not None:
            self._take(run)

    def _forget_plan(self) -> None:
        if not self.handed_out:
            self.opened = None

    def _mark(self, trial_id: int, claimed: bool) -> None:
        run = self.run(trial_id)
        if run is not None and run.outcome is None:
            run.claimed = claimed

    def _hand_out(self, block: Block) -> None:
        if self.opened is None or self.opened.block is not block:
            self.opened = Opened(block, block.runs(self.settings.space))
        self.opened.handed_out, self.ended = True, block.ended
        self.dealer.record((run.trial for run in self.opened.runs), block.kind != CONFIRMATION)
        if block.kind == SEARCH:
            self.algorithm.commit(self.method_state, block.handout(self.opened.cache))
        if block.kind == ENQUEUED:
            self.queue = self.queue[len(block.roles) :]
        elif block.kind != CONFIRMATION:
            self.confirmation = Confirmation() if self.confirmation.begun else self.confirmation
        elif block.memo is not None:
            self.confirmation.propose(from_plain(block.memo, Candidate()))
        if self.settings.asynchronous:
            self._let_go(self.opened)
        elif self.strays:
            self.opened.runs = [self.strays.pop(run.trial.id, run) for run in self.opened.runs]
            self._advance(self.opened)

    def _take(self, told: Run) -> None:
        run = self.run(told.trial.id)
        assert run is not None
        assert told.outcome is not None
        self.scoring.learn_layout(told.outcome)
        self.latest_failure = told.outcome.reason or self.latest_failure
        # The record has the point that was run.
        run.trial, run.outcome, run.claimed = told.trial, told.outcome, False
        if told.trial.id in self.out:
            self._arrive(self.out.pop(told.trial.id))
        elif told.trial.id not in self.strays:
            self._advance(self.current)
        elif told.trial.id < self.next_id:
            self._charge(told)
            self.learn([self.strays.pop(told.trial.id)])

    def _stop_waiting(self) -> None:
        self.settings = attrs.evolve(self.settings, asynchronous=True)
        self._set_up_method()
        if self.handed_out:
            self._let_go(self.current)
        self.opened = None

    def _let_go(self, opened: Opened) -> None:
        """From here on, each trial of the block is awaited on its own."""
        block, tallied = opened.block, self.tally.next_id
        if block.kind == SEARCH:
            points = self.settings.transform.to_domain(block.points)
            awaited = Awaited(block.handout().ids, block.roles, points)
            self.algorithm.expect(self.method_state, awaited)
        self.opened = None
        self.tally.skip_to(block.first + len(block.roles))
        for run in opened.runs:
            if run.outcome is None:
                self.out[run.trial.id] = run
            else:
                self._arrive(run, is_tallied=run.trial.id < tallied)

    def _arrive(self, run: Run, is_tallied: bool = False) -> None:
        if not is_tallied:
            self._charge(run)
        if not run.failed:
            self.tally.go_on()
        if run.trial.role in confirmation.ROLES and self.confirmation.begun:
            assert run.outcome is not None
            self.confirmation.add_late(run.trial, self.scoring.score(run), run.outcome.outputs)
        self.learn([run])

    def _advance(self, opened: Opened) -> None:
        block, runs, tally = opened.block, opened.runs, self.tally
        for place in range(tally.next_id - block.first, len(runs)):
            run = runs[place]
            if run.outcome is None:
                return
            self._charge(run)
        self.opened = None
        if block.kind != SEARCH:
            self._confirm(runs)
            self.learn(runs)
            return
        self._observe(runs)

    def _charge(self, run: Run) -> None:
        assert run.outcome is not None
        self.tally.charge(run.trial, run.outcome)
        self._compare(self.tally, run)

    def _observe(self, runs: list[Run]) -> None:
        with np.errstate(all="ignore"):  # methods drop a step that is not finite
            self.algorithm.observe(self.method_state, self.scoring.for_method(runs))
        if self.corrections and self.auto:
            for trial_id in sorted(self.corrections.discarded.keys() & {r.trial.id for r in runs}):
                self.auto.forget(self.method_state, trial_id)

    def _confirm(self, runs: list[Run]) -> None:
        for run in runs:
            if run.trial.role == ENQUEUED:
                continue
            if run.trial.role not in confirmation.ROLES:
                self.confirmation = Confirmation()
            elif run.outcome is not None and run.trial.id not in self.corrections.discarded:
                self.confirmation.add(run.trial, self.scoring.score(run), run.outcome.outputs)

    def learn(self, runs: list[Run]) -> None:
        """Show the method runs that are no whole block of its own."""
        if usable := [run for run in runs if self.settings.transform.covers(run.trial.x)]:
            self._observe(usable)
        self._forget_plan()

    def _add(self, run: Run) -> None:
        lost = -run.trial.id - 1 - len(self.tally.added)  # after a repair, ids may have gaps
        self.tally.added += [*[0] * lost, run.digest()]
        self.take_in(run)

    def take_in(self, run: Run) -> None:
        """A finished run that is not charged now."""
        assert run.outcome is not None
        self.scoring.learn_layout(run.outcome)
        self._compare(self.tally, run)
        self.dealer.record([run.trial] * bool(run.trial.seed), takes_a_turn=False)
        self.learn([run])

    def _discard(self, trial_id: int, reason: str) -> None:
        algorithm, state, so_far = self.algorithm, self.method_state, self.confirmation
        before = algorithm.advice(state, True).point if so_far.begun else None
        self.corrections.discards.append(DiscardedRun(float(trial_id), reason, self.evaluations))
        point = self.auto.forget(state, trial_id) if self.auto else None
        if before is not None:
            # Every run of the confirmation is at one of these two.
            ends = np.array([so_far.candidate.x, self.settings.space.start])
            ends = self.settings.transform.to_domain(ends)
            is_there = point is not None and np.isclose(ends, point, 1e-12, 0).all(axis=1).any()
            if is_there or not np.array_equal(before, algorithm.advice(state, True).point):
                self._end_confirmation()
        self._find_the_best()
        self._forget_plan()

    def _end_confirmation(self) -> None:
        if self.handed_out and self.block.kind == CONFIRMATION:
            self._withdraw(self.handed_out)
        self.confirmation = Confirmation()
        self.ended = self.ended if self.ended == ON_REQUEST else None

    def _find_the_best(self) -> None:
        """Among the runs that the method keeps, and those that it has not yet seen."""
        tally, settings = self.tally, self.settings
        before, tally.best_value = (tally.best_x, tally.best_value, tally.best_outputs), None
        tally.best_outputs = NO_OUTPUTS
        if self.auto and (best := self.auto.best_run(self.method_state)) is not None:
            x, value = settings.transform.to_user(best.point), settings.sign * best.loss
            is_same = value == before[1]
            trial = Trial(0, before[0] if is_same else x, 0, 0, ADDED, settings.space)
            outcome = Outcome(value, "", before[2] if is_same else NO_OUTPUTS)
            tally.compare(trial, outcome, settings.sign, best.breaks_a_limit)
        for run in self.handed_out:
            if run.trial.id < tally.next_id:
                self._compare(tally, run)

    def _withdraw(self, runs: list[Run]) -> None:
        """Close the open block, and take what has finished as runs that no plan accounts for."""
        self.opened, tally = None, self.tally
        finished = [run for run in runs if run.outcome is not None]
        for run in runs:
            self.strays.pop(run.trial.id, None)
            self.out.pop(run.trial.id, None)
            if run.outcome is None:
                self.strays[run.trial.id] = run
                tally.skip_to(run.trial.id + 1)
            elif run.trial.id >= tally.next_id:
                self._charge(run)
        if not tally.streak:
            tally.go_on()  # a halt in the midst of them was lifted, or they would not have run
        self._confirm(finished)
        self.learn(finished)
