"""What has been told so far: counts, the best value, recent results and runs of failures."""

import math

import attrs

from asktell.checks import Array
from asktell.machine.runs import Outcome
from asktell.machine.trial import Trial
from asktell.plain import no_numbers
from asktell.problem.outputs import NO_OUTPUTS, Outputs

REMEMBERED = 1024
NO_RESULT = math.inf

# Trials that share a seed may all fail for that one reason, so they count for less.
_NEW_SEED, _SAME_SEED = 4, 1
_LIMIT_AT_START, _LIMIT = 14, 48


@attrs.define
class Tally:
    """Takes a block's trials in the order of their ids, so the order of tells cannot matter."""

    count: int = 0
    failures: int = 0
    next_id: int = 0
    recent: list[float] = attrs.Factory(list)  # by id, up to `next_id`; NaN marks a failure
    added: list[int] = attrs.Factory(list)  # a digest of each run that was made elsewhere
    best_value: float | None = None
    best_x: Array = attrs.Factory(no_numbers)
    best_outputs: Outputs = NO_OUTPUTS
    best_breaks: bool = False  # a limit on its outputs
    streak: int = 0
    streak_seed: int = 0
    streak_reason: str = ""  # the first failure since the last success
    halted: str | None = None
    unfit: int = 0  # failures that gave outputs, which were of no use
    unfit_reason: str = ""  # of the first

    def charge(self, trial: Trial, outcome: Outcome) -> None:
        self.count += 1
        self.skip_to(trial.id + 1)
        if self.next_id - trial.id <= len(self.recent):
            self.recent[trial.id - self.next_id] = outcome.value
        if not outcome.failed:
            self.streak = 0
            return
        self.failures += 1
        if outcome.outputs.layout:
            self.unfit, self.unfit_reason = self.unfit + 1, self.unfit_reason or outcome.reason
        if not self.streak:
            self.streak_reason, self.streak_seed = outcome.reason, 0
        self.streak += _SAME_SEED if trial.seed == self.streak_seed else _NEW_SEED
        self.streak_seed = trial.seed
        limit = _LIMIT_AT_START if self.failures == self.count else _LIMIT
        if self.streak >= limit and self.halted is None:
            self.halted = self.streak_reason

    def compare(self, trial: Trial, outcome: Outcome, sign: float, breaks: bool) -> None:
        """A run that keeps the limits is better than any that does not."""
        rank = breaks, sign * outcome.value
        if self.best_value is None or rank < (self.best_breaks, sign * self.best_value):
            self.best_value, self.best_breaks = outcome.value, breaks
            self.best_x, self.best_outputs = trial.x, outcome.outputs

    def skip_to(self, next_id: int) -> None:
        if next_id > self.next_id:
            self.recent += [NO_RESULT] * min(next_id - self.next_id, 2 * REMEMBERED)
            self.next_id = next_id
            if len(self.recent) >= 2 * REMEMBERED:
                del self.recent[:-REMEMBERED]

    def recall(self, trial_id: int) -> float | None:
        age = self.next_id - trial_id
        return self.recent[-age] if age <= len(self.recent) else None

    def go_on(self) -> None:
        self.halted, self.streak = None, 0
