"""From what a user tells to an outcome, and from outcomes to what a method sees."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np

from asktell.checks import Array, Indices
from asktell.errors import TrialError
from asktell.machine.runs import UNDEFINED, Outcome, Run
from asktell.methods.contract import Runs
from asktell.problem.of_means import FormulasOfMeans, InTheDomain
from asktell.problem.outputs import NO_OUTPUTS, UNNAMED, Outputs, read_result, shapes_of
from asktell.problem.scorer import Score, Scorer
from asktell.problem.series import Series, packed
from asktell.problem.settings import Settings

_LARGEST_VALUE = 1e100  # methods square differences of values
_ONE_NUMBER = Outputs.of({UNNAMED: np.zeros(())}).layout
_NONE = np.zeros(0)

Unreached = Sequence[tuple[str, Array]]  # the numbers of rows, by output


def _unpaired(scorer: Scorer, whole: dict[str, Series]) -> Iterator[tuple[str, Indices]]:
    """The fitted rows that a run has no value for, of each output that has any."""
    for name, target in scorer.targets.items():
        if name in whole and target.observed.shape[:1] == (len(whole[name].rows),):
            is_fitted = target.fitted.reshape(len(target.observed), -1).any(axis=1)
            if len(rows := np.flatnonzero(is_fitted & (whole[name].rows < 0))):
                yield name, rows


def _cut_short(scorer: Scorer, whole: dict[str, Series]) -> str | None:
    for name, rows in _unpaired(scorer, whole):
        ends = " to ".join(whole[name].labels[i][:80] for i in (0, -1))
        return (
            f"{name} runs only from {ends}, and so lacks {len(rows)} readings that the first run "
            "reached"
        )
    return None


class Scoring:
    """`layout` is that of the first run's outputs, or empty until there has been one.

    That run also shows which readings are `unreached`. They are left out for every run, so that one
    that ends early cannot gain by it.
    """

    def __init__(self, settings: Settings, layout: str = "", unreached: Unreached = ()) -> None:
        self.settings, self._goal = settings, settings.goal
        self._is_plain = self._goal.objective is None and not self._goal.on_outputs
        self._is_for_auto = settings.method.name == "auto"
        self.layout, self.unreached = layout, unreached
        self.scorer = Scorer(self._goal, shapes_of(layout), dict(unreached)) if layout else None

    def outcome(self, x: Array, told: object) -> Outcome:
        """A result that is not finite is a failure. One of the wrong form raises."""
        result = read_result(told)
        if isinstance(result, float):
            if not math.isfinite(result):
                return Outcome(math.nan, f"the result was {None if told is None else result}")
            if self._is_plain:
                return Outcome(result)
            arrays, outputs, whole = {UNNAMED: np.array(result)}, NO_OUTPUTS, dict[str, Series]()
        else:
            arrays, whole = self._goal.paired(result)
            outputs = Outputs.of(arrays)
        try:
            scorer = self.scorer or self._first_scorer(outputs.layout or _ONE_NUMBER, whole)[0]
            score = scorer.score(x, arrays)
        except TrialError:
            if np.isnan(outputs.values).all() and len(outputs.values):
                return Outcome(math.nan, "every output was NaN", outputs)
            raise
        if fault := scorer.unfit_value(arrays):
            return Outcome(math.nan, fault, outputs)
        if not scorer.is_usable(score, x, arrays):
            return Outcome(math.nan, _cut_short(scorer, whole) or scorer.fault(arrays), outputs)
        # Under an objective, even one number is an output to keep.
        outputs = outputs if outputs.layout else Outputs.of(arrays)
        value = score.value if math.isfinite(score.value) else UNDEFINED
        return Outcome(value, "", outputs, packed(whole))

    def learn_layout(self, outcome: Outcome) -> None:
        if self.scorer is None and outcome.outputs.layout and not outcome.failed:
            arrays = outcome.outputs.arrays()
            whole = {own.name: own.unpacked(arrays[own.name]) for own in outcome.series}
            self.scorer, self.unreached = self._first_scorer(outcome.outputs.layout, whole)
            self.layout = outcome.outputs.layout

    def unpaired(self, outcome: Outcome) -> dict[str, Indices]:
        """The `rows` of each series with which this run, as the first, would leave readings out."""
        if self.scorer is not None or not outcome.series:
            return {}
        arrays = outcome.outputs.arrays()
        whole = {own.name: own.unpacked(arrays[own.name]) for own in outcome.series}
        lacking = self._first_scorer(outcome.outputs.layout, whole)[1]
        return {name: whole[name].rows for name, _ in lacking}

    def _first_scorer(self, layout: str, whole: dict[str, Series]) -> tuple[Scorer, Unreached]:
        scorer = Scorer(self._goal, shapes_of(layout), {})
        unreached = [(name, rows.astype(float)) for name, rows in _unpaired(scorer, whole)]
        return Scorer(
            self._goal, shapes_of(layout), dict(unreached)
        ) if unreached else scorer, unreached

    def check(self, run: Run) -> None:
        """Refuse a saved run whose outputs do not fit."""
        rehearsal = copy.copy(self)
        if run.outcome is not None:
            rehearsal.learn_layout(run.outcome)
            rehearsal.score(run)

    def score(self, run: Run) -> Score | None:
        outcome = run.outcome
        if outcome is None or outcome.failed:
            return None
        if self.scorer is None or not outcome.outputs.layout:
            return Score(outcome.value, _NONE, _NONE, _NONE)
        found = self.scorer.score(run.trial.x, outcome.outputs.arrays())
        return found._replace(value=math.nan if outcome.value == UNDEFINED else outcome.value)

    def breaks_a_limit(self, run: Run) -> bool:
        """No single run can be expected to meet an equality, so those do not count."""
        if not self._goal.on_outputs or (score := self.score(run)) is None:
            return False
        pairs = zip(score.excesses, self._goal.on_outputs, strict=True)
        return any(not (excess <= 0 or limit.is_equality) for excess, limit in pairs)

    @property
    def of_means(self) -> FormulasOfMeans | None:
        return self.scorer.of_means if self.scorer else None

    def for_method(self, runs: Sequence[Run]) -> Runs:
        settings = self.settings
        values = [math.nan if run.outcome is None else run.outcome.value for run in runs]
        losses = settings.sign * np.array(values)
        if not sum(map(abs, values)) <= _LARGEST_VALUE:
            losses = np.clip(
                np.where(np.isinf(losses), np.nan, losses), -_LARGEST_VALUE, _LARGEST_VALUE
            )
        excesses = np.full((len(runs), len(self._goal.on_outputs)), np.nan)
        residuals, measured = np.zeros((len(runs), 0)), [_NONE] * len(runs)
        for i, run in enumerate(() if self._is_plain else runs):
            if (score := self.score(run)) is not None:
                if residuals.shape[1] != len(score.residuals):
                    residuals = np.full((len(runs), len(score.residuals)), np.nan)
                excesses[i] = np.clip(score.excesses, -_LARGEST_VALUE, _LARGEST_VALUE)
                residuals[i], measured[i] = np.clip(score.residuals, -1e50, 1e50), score.measured
        trials = [run.trial for run in runs]
        points = settings.transform.to_domain(np.array([trial.x for trial in trials]))
        ids, roles, seeds = zip(*((t.id, t.role, t.seed) for t in trials), strict=True)
        keeps_outputs = settings.task.matches or (self.scorer and self._is_for_auto)
        others = [self._others(run) for run in runs if keeps_outputs]
        found = Runs(ids, roles, points, seeds, losses, excesses, residuals, others)
        if settings.task.has_scenarios:
            found = found._replace(scenarios=[trial.scenario_number for trial in trials])
        if self.of_means is None:
            return found
        of_means = InTheDomain(self.of_means, settings.transform.to_user, settings.sign)
        return found._replace(measured=measured, of_means=of_means)

    def _others(self, run: Run) -> Array:
        if (
            self.scorer is None
            or run.outcome is None
            or run.failed
            or not run.outcome.outputs.layout
        ):
            return _NONE
        return self.scorer.others(run.outcome.outputs.arrays())
