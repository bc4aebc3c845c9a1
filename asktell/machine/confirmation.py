"""The closing measurements: a candidate for the answer against the start, on fresh seeds."""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.machine.runs import CONFIRMATION
from asktell.machine.sample import Sample
from asktell.machine.trial import Trial
from asktell.methods.contract import Advice
from asktell.plain import no_numbers, no_rows, require
from asktell.problem.outputs import Outputs
from asktell.problem.scorer import Score
from asktell.problem.settings import Settings

ROLES = (CONFIRMATION, f"{CONFIRMATION} of the start")


def usual_pairs(settings: Settings, budget: int) -> int:
    """Of the candidate and the start: about 2 % of the budget. Fewer give a useless interval.

    Each of a few scenarios gets two, or else one, as far as the budget allows.
    """
    strata = int(np.count_nonzero(settings.space.scenarios.strata))
    for_strata = min(2 * strata, max(budget // 14, min(strata + 1, budget // 6)))
    return max(round(0.01 * budget), 3 if budget >= 100 else 2, for_strata)


def default_count(
    settings: Settings, budget: int, left: int, parallel: int, has_limits: bool = False
) -> int:
    """The usual pairs, and no more than half of what is `left` to spend.

    A verdict on limits may need 7 % of the budget, and 12 % of a small one.
    """
    if budget < 20:
        return 0
    for_verdict = max(round(0.035 * budget), min(round(0.06 * budget), 10))
    pairs = max(usual_pairs(settings, budget), for_verdict * has_limits)
    count = 2 * min(pairs, max(2, left // 4), 500_000)
    # Rounded up so that the search is whole rounds of the workers, if that costs little.
    rounded = count + (left - count) % parallel
    return min(rounded if rounded <= left // 8 else count, budget)


@attrs.define
class Candidate:
    """A point, and what the search knew of it: see `Advice`."""

    x: Array = attrs.Factory(no_numbers)
    noise: list[float] = attrs.Factory(list)
    exact: list[float] = attrs.Factory(list)
    binding: list[bool] = attrs.Factory(list)
    replaces: list[str] = attrs.Factory(list)  # what was wrong with those before it
    start_noise: float = 0.0
    sizes: list[float] = attrs.Factory(list)
    prices: Array = attrs.Factory(no_rows)
    flag_gaps: list[float] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    excesses: Array = attrs.Factory(no_rows)
    shares: Array = attrs.Factory(no_rows)

    @classmethod
    def of(cls, advice: Advice, settings: Settings) -> "Candidate":
        transform = settings.transform
        # An exact answer is a run, and must be confirmed with that very input.
        point = advice.point.copy() if advice.exact else transform.domain.nearest(advice.point)
        exact = [*map(float, advice.exact)]
        for limit, share, factor in settings.task.chances if exact else ():
            # Without noise every run counts for a chance, or none does.
            exact[2 + limit] = factor * (((exact[2 + limit] <= 0) == (factor < 0)) - share)
        return cls(
            transform.to_user(point),
            noise=[*map(float, advice.noise)],
            exact=exact,
            binding=[*map(bool, advice.binding)],
            start_noise=advice.start_noise,
            sizes=[*map(float, advice.sizes)],
            prices=no_rows() if advice.prices is None else advice.prices,
            flag_gaps=[*map(float, advice.flag_gaps)],
            notes=list(advice.notes),
            excesses=no_rows() if advice.excesses is None else advice.excesses,
            shares=no_rows() if advice.shares is None else advice.shares,
        )

    def check(self, settings: Settings) -> None:
        count = len(settings.goal.on_outputs)
        require(settings.space.holds(self.x), "the answer")
        feasible = settings.transform.domain.feasible_set
        priced = count + (len(feasible.equal) if feasible else 0)
        require(self.prices.shape in ((0, 0), (priced, 2)), "the prices")
        require(len(self.sizes) in (0, count) and len(self.flag_gaps) in (0, count), "the answer")
        require(len(self.noise) in (0, count + 1) and len(self.binding) in (0, count), "the answer")
        require(self.excesses.shape in ((0, 0), (count, 2)), "the answer")
        require(self.shares.shape in ((0, 0), (len(settings.task.chances), 2)), "the answer")
        require((self.shares >= 0).all() and (self.shares[:, :1] <= 1).all(), "the answer")
        require(len(self.exact) in (0, count + 2), "the answer")


@attrs.define
class Confirmation:
    candidate: Candidate = attrs.Factory(Candidate)
    at_candidate: Sample = attrs.Factory(Sample)
    at_start: Sample = attrs.Factory(Sample)
    spent: int = 0
    stands: bool = False  # an earlier release gave this answer, so it is not judged again

    @property
    def begun(self) -> bool:
        return len(self.candidate.x) > 0

    def check(self, settings: Settings) -> None:
        if self.begun:
            self.candidate.check(settings)
        for sample in (self.at_candidate, self.at_start):
            sample.check(len(settings.goal.on_outputs), len(settings.space.scenarios))

    def propose(self, candidate: Candidate) -> None:
        if not np.array_equal(candidate.x, self.candidate.x):
            self.at_candidate = Sample()
        self.candidate, self.stands = candidate, False

    def add(self, trial: Trial, score: Score | None, outputs: Outputs) -> None:
        self.spent += 1
        if trial.role == CONFIRMATION and not np.array_equal(trial.x, self.candidate.x):
            self.propose(Candidate(trial.x))
        (self.at_candidate if trial.role == CONFIRMATION else self.at_start).add(
            trial, score, outputs
        )

    def add_late(self, trial: Trial, score: Score | None, outputs: Outputs) -> None:
        """Its candidate may have been given up while it was out."""
        if trial.role == CONFIRMATION and not np.array_equal(trial.x, self.candidate.x):
            self.spent += 1
        else:
            self.add(trial, score, outputs)
