"""The state machine. It owns every transition, and touches no file, clock or process.

Its rules:

1. One block of trials is open at a time. A trial in it is awaited until it is told or fails.
   A claim only marks an awaited trial.
2. Finished trials enter the tally in the order of their ids, and the method observes a block's
   runs only once all have finished. So the order of tells cannot change the path.
3. The next block is a step of the method if one fits the budget less the reserve, else a block of
   confirmation runs, else there is none. Until it is handed out it is only a plan, which an added
   run may change. After that it is a fact, and is never planned again.
4. The run is done when there is no next block, or while a run of failures has halted it.
5. `finish` withdraws the open block. A withdrawn trial is no longer asked for, and may be told.
6. Runs that were rescued from beyond a lost one wait ahead, until their block comes round.
7. `apply` is the only way to change the state. `calls.py` checks a call and says what to apply.
"""

import copy
import math
from typing import Any

import attrs
import numpy as np

from asktell.machine import changes, confirmation
from asktell.machine.changes import Change
from asktell.machine.confirmation import Candidate, Confirmation, Evidence
from asktell.machine.runs import CONFIRMATION, SEARCH, Block, Run
from asktell.machine.scoring import Scoring
from asktell.machine.tally import Tally
from asktell.methods.contract import Allowance, Plan, Stop, Wait, block_limit
from asktell.methods.method import algorithm_for
from asktell.methods.streams import TrialSeeds
from asktell.plain import from_plain, require, to_plain
from asktell.problem.settings import Settings

ON_REQUEST = "on request; extend it to go on"
SETTLED = "early: the confirmation has settled the verdict; extend it to go on"


@attrs.define
class Opened:
    block: Block
    runs: list[Run]
    handed_out: bool = False
    cache: Any = None  # the plan's, in the process that made it


class StateMachine:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.budget = settings.first_budget
        self.reserve = self.reserve_for(self.budget, self.budget)
        self.algorithm = algorithm_for(settings.method, settings.setup(self.budget - self.reserve))
        self.method_state = self.algorithm.start()
        self.scoring = Scoring(settings)
        self.tally = Tally()
        self.confirmation = Confirmation()
        self.ended: str | None = None  # why the search is over before its budget
        self.opened: Opened | None = None
        self.strays: dict[int, Run] = {}  # withdrawn below the open block, rescued beyond it
        self._seeds = TrialSeeds(settings.seed, settings.max_seed)

    # What can be read.

    @property
    def current(self) -> Opened:
        """The open block, or else the plan for the next, which is empty at the end."""
        if self.opened is None:
            self.opened = self._planned()
        return self.opened

    @property
    def block(self) -> Block:
        return self.current.block

    @property
    def handed_out(self) -> list[Run]:
        return self.opened.runs if self.opened and self.opened.handed_out else []

    @property
    def next_id(self) -> int:
        """The first id after the last block that was handed out."""
        runs = self.handed_out
        return runs[-1].trial.id + 1 if runs else self.tally.next_id

    @property
    def rescued(self) -> list[Run]:
        first = self.next_id
        return [self.strays[i] for i in sorted(self.strays) if i >= first]

    @property
    def done(self) -> bool:
        return self.tally.halted is not None or not (self.current.runs or self.rescued)

    def run(self, trial_id: int) -> Run | None:
        """A run of the open block, or a stray."""
        runs = self.handed_out
        place = trial_id - runs[0].trial.id if runs else -1
        return runs[place] if 0 <= place < len(runs) else self.strays.get(trial_id)

    def untallied(self) -> list[Run]:
        """The finished runs that wait for earlier ones."""
        runs = [run for run in self.handed_out if run.trial.id >= self.tally.next_id]
        return [run for run in (*runs, *self.strays.values()) if run.outcome is not None]

    @property
    def best_seen(self) -> float | None:
        tally = copy.copy(self.tally)
        for run in self.untallied():
            self._compare(tally, run)
        return tally.best_value

    @property
    def evaluations(self) -> int:
        return self.tally.count + len(self.untallied())

    @property
    def failures(self) -> int:
        return self.tally.failures + sum(run.failed for run in self.untallied())

    def reserve_for(self, budget: int, left: int) -> int:
        if self.settings.confirm is None and self.settings.method.name == "auto":
            has_limits = bool(self.settings.goal.on_outputs)
            return confirmation.default_count(budget, left, self.settings.parallel, has_limits)
        return self.settings.confirm or 0

    # Planning, which changes nothing.

    def _planned(self) -> Opened:
        first, state = self.tally.next_id, self.method_state
        out = sum(run.claimed for i, run in self.strays.items() if i < first)
        spent, reserve = self.tally.count + out, self._reserve_in_force()
        allowance = Allowance(spent, max(self.budget - reserve, 0), first)
        plan = Stop(self.ended) if self.ended else self.algorithm.propose(state, allowance)
        assert not isinstance(plan, Wait)  # no block is open, so nothing is out
        kind, ended = SEARCH, plan.reason if isinstance(plan, Stop) else None
        if isinstance(plan, Stop):
            wanted = self.budget - spent
            if ended or self.settings.confirm is not None or not reserve:
                wanted = min(wanted, reserve - self.confirmation.spent)
            if wanted > 0 and self._is_settled():
                wanted, ended = 0, ended or SETTLED
            kind, plan = CONFIRMATION, self._confirmation_plan(first, wanted)
            points = plan.points
        else:
            points = self.settings.chart.to_user(plan.points)
        # Even seed numbers serve the search and odd ones the confirmation, so those are fresh.
        groups = plan.groups if self.settings.common_seeds else range(first, first + len(points))
        block = Block(
            kind,
            first,
            spent,
            allowance.limit,
            self.algorithm.iterations(state) + (kind == SEARCH),
            points,
            self._seeds.of(groups, kind == CONFIRMATION),
            list(plan.roles),
            ended,
            plan.memo,
        )
        return Opened(block, block.runs(self.settings.space), cache=plan.cache)

    def _reserve_in_force(self) -> int:
        """The search gets what the confirmation will not need.

        While no noise has shown, a repeat or two is enough. Limits far away are soon settled.
        """
        settings, state, budget = self.settings, self.method_state, self.budget
        if settings.confirm is not None:
            return self.reserve
        if (repeats := self.algorithm.repeats_needed(state)) is not None:
            return min(self.reserve, repeats + (budget - repeats) % settings.parallel)
        is_open = settings.goal.on_outputs and not self.confirmation.begun
        if is_open and not self.algorithm.has_limits_in_play(state):
            return min(self.reserve, confirmation.default_count(budget, budget, settings.parallel))
        return self.reserve

    def _is_settled(self) -> bool:
        """Whether the rest of a confirmation that nobody sized would be spent for nothing."""
        settings, so_far = self.settings, self.confirmation
        if settings.confirm is not None or not (settings.goal.on_outputs and so_far.begun):
            return False
        has_the_usual = so_far.at_candidate.size >= confirmation.usual_pairs(self.budget)
        return has_the_usual and Evidence(so_far, settings).is_settled()

    def _confirmation_plan(self, first: int, wanted: int) -> Plan:
        """Its points are the user's already, so that each is the answer to its last digit."""
        settings, so_far = self.settings, self.confirmation
        if wanted <= 0:
            return Plan(np.zeros((0, len(settings.space.start))), [], [])
        if so_far.begun:
            candidate = Evidence(so_far, settings).next_candidate(wanted)
        else:
            candidate = Candidate.of(self.algorithm.advice(self.method_state, True), settings)
        count = 2 * block_limit(len(settings.space.start), 2 * settings.parallel, 2)
        if not self.algorithm.plans_by_count:
            # In stages, so that a candidate that is plainly bad leaves runs for a safer one.
            rounds = math.ceil(max(2, so_far.spent // 4 * 2) / settings.parallel)
            count = min(count, rounds * settings.parallel)
        pairs = min(confirmation.usual_pairs(self.budget), max(self.reserve // 4, 1))
        sides = confirmation.sides(so_far, candidate, settings, first, min(count, wanted), pairs)
        points = np.array([candidate.x, settings.space.start])[sides]
        points.flags.writeable = False
        roles = [confirmation.ROLES[side] for side in sides]
        groups = [first + i - side for i, side in enumerate(sides)]
        return Plan(points, roles, groups, to_plain(candidate))

    # Transitions.

    def check(self, block: Block) -> None:
        """Refuse a saved block that could not be next."""
        require(block.spent + len(block.roles) <= self.budget or not block.roles, "the budget")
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
            case changes.Extend(n, reserve):
                self.tally.go_on()
                self.budget, self.reserve = self.budget + n, reserve
                self.ended = None if n else self.ended
                self._forget_plan()
            case changes.Finish():
                self.ended = ON_REQUEST
                self.tally.go_on()
                self._withdraw([*self.handed_out, *self.rescued])
            case changes.Adopt():
                self._withdraw(self.rescued)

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
        if block.kind == SEARCH:
            self.algorithm.commit(self.method_state, block.handout(self.opened.cache))
        if block.kind != CONFIRMATION:
            self.confirmation = Confirmation() if self.confirmation.begun else self.confirmation
        elif block.memo is not None:
            self.confirmation.propose(from_plain(block.memo, Candidate()))
        if self.strays:
            self.opened.runs = [self.strays.pop(run.trial.id, run) for run in self.opened.runs]
            self._advance(self.opened)

    def _take(self, told: Run) -> None:
        run = self.run(told.trial.id)
        assert run is not None
        assert told.outcome is not None
        self.scoring.learn_layout(told.outcome)
        # The record has the point that was run.
        run.trial, run.outcome, run.claimed = told.trial, told.outcome, False
        if told.trial.id not in self.strays:
            self._advance(self.current)
        elif told.trial.id < self.next_id:
            self._charge(told)
            self.learn([self.strays.pop(told.trial.id)])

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

    def _compare(self, tally: Tally, run: Run) -> None:
        if run.outcome is not None and not run.outcome.failed:
            breaks = self.scoring.breaks_a_limit(run)
            tally.compare(run.trial, run.outcome, self.settings.sign, breaks)

    def _observe(self, runs: list[Run]) -> None:
        with np.errstate(all="ignore"):  # methods drop a step that is not finite
            self.algorithm.observe(self.method_state, self.scoring.for_method(runs))

    def _confirm(self, runs: list[Run]) -> None:
        for run in runs:
            if run.trial.role not in confirmation.ROLES:
                self.confirmation = Confirmation()
            elif run.outcome is not None:
                self.confirmation.add(run.trial, self.scoring.score(run), run.outcome.outputs)

    def learn(self, runs: list[Run]) -> None:
        """Show the method runs that are no whole block of its own."""
        if usable := [run for run in runs if self.settings.chart.covers(run.trial.x)]:
            self._observe(usable)
        self._forget_plan()

    def _add(self, run: Run) -> None:
        assert run.outcome is not None
        self.scoring.learn_layout(run.outcome)
        lost = -run.trial.id - 1 - len(self.tally.added)  # after a repair, ids may have gaps
        self.tally.added += [*[0] * lost, run.digest()]
        self._compare(self.tally, run)
        self.learn([run])

    def _withdraw(self, runs: list[Run]) -> None:
        """Close the open block, and take what has finished as runs that no plan accounts for."""
        self.opened, tally = None, self.tally
        self.algorithm.withdraw(self.method_state)
        finished = [run for run in runs if run.outcome is not None]
        for run in runs:
            self.strays.pop(run.trial.id, None)
            if run.outcome is None:
                self.strays[run.trial.id] = run
                tally.skip_to(run.trial.id + 1)
            elif run.trial.id >= tally.next_id:
                self._charge(run)
        if not tally.streak:
            tally.go_on()  # a halt in the midst of them was lifted, or they would not have run
        self._confirm(finished)
        self.learn(finished)
