"""What the state machine holds, and what can be read off it without planning."""

import copy
import math
from typing import Any

import attrs

from asktell.checks import Array
from asktell.machine import confirmation
from asktell.machine.confirmation import Confirmation
from asktell.machine.corrections import Corrections
from asktell.machine.dealing import Dealer
from asktell.machine.runs import Block, Run
from asktell.machine.scoring import Scoring
from asktell.machine.tally import Tally
from asktell.methods.contract import Algorithm, KeepsRuns
from asktell.methods.method import algorithm_for
from asktell.methods.streams import TrialSeeds
from asktell.plain import require
from asktell.problem.settings import Settings


@attrs.define
class Opened:
    block: Block
    runs: list[Run]
    handed_out: bool = False
    cache: Any = None  # the plan's, in the process that made it


def _reserve(settings: Settings, confirm: int | None, budget: int, left: int, size: int) -> int:
    if confirm is not None or settings.method.name != "auto":
        return confirm or 0
    count = confirmation.default_count(settings, budget, left, size, bool(settings.goal.on_outputs))
    # Every plan of a list gets a run first, and a few get the repeat that shows any noise.
    plans = len(settings.space.plan_names)
    return min(count, max(budget - plans - 2, 0)) if plans else count


class MachineState:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.budget = settings.first_budget
        self.confirm = settings.confirm  # which may be raised
        self.reserve = self.reserve_for(self.budget, self.budget)
        self._set_up_method()
        self.method_state = self.algorithm.start()
        self.scoring = Scoring(settings)
        self.tally = Tally()
        self.confirmation = Confirmation()
        self.corrections = Corrections()
        self.ended: str | None = None  # why the search is over before its budget
        self.queue: list[Array] = []  # the user's own points, until they are handed out
        self.has_enqueued = False
        self.opened: Opened | None = None
        self.strays: dict[int, Run] = {}  # withdrawn below the open block, rescued beyond it
        self.out: dict[int, Run] = {}  # in the order of their ids
        self.latest_failure = ""  # for messages; not saved
        self.seeds = TrialSeeds(settings.seed, settings.max_seed)
        self.dealer = Dealer(settings.space.scenarios, settings.seed)

    def _set_up_method(self) -> None:
        """Its budget must not change if the run becomes asynchronous, so that counts in rounds."""
        settings, budget = self.settings, self.settings.first_budget
        reserve = _reserve(settings, settings.confirm, budget, budget, settings.parallel)
        self.algorithm: Algorithm[Any] = algorithm_for(
            settings.method, settings.setup(budget - reserve)
        )
        self.auto = self.algorithm if isinstance(self.algorithm, KeepsRuns) else None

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
    def awaited(self) -> list[Run]:
        """Of those that have been handed out."""
        return [*self.out.values(), *(run for run in self.handed_out if run.outcome is None)]

    @property
    def searching(self) -> list[Run]:
        """The runs that are out, but for the confirmation's."""
        return [run for run in self.out.values() if run.trial.role not in confirmation.ROLES]

    def run(self, trial_id: int) -> Run | None:
        """A run of the open block, one that is out, or a stray."""
        runs = self.handed_out
        place = trial_id - runs[0].trial.id if runs else -1
        if 0 <= place < len(runs):
            return runs[place]
        return self.out.get(trial_id) or self.strays.get(trial_id)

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
        return _reserve(self.settings, self.confirm, budget, left, self.settings.round_size)

    def settings_after(self, amendments: int) -> Settings:
        """Those that were in force after so many."""
        made = self.corrections.amendments
        require(type(amendments) is int and 0 <= amendments <= len(made), "a run's settings")
        return made[amendments].settings_before if amendments < len(made) else self.settings

    def _compare(self, tally: Tally, run: Run) -> None:
        if self.corrections and run.trial.id in self.corrections.discarded:
            return
        if run.outcome is not None and math.isfinite(run.outcome.value):
            breaks = self.scoring.breaks_a_limit(run)
            tally.compare(run.trial, run.outcome, self.settings.sign, breaks)
