"""The confirmation's runs at one point, as they are saved."""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.machine.trial import Trial
from asktell.plain import no_numbers, no_rows, require
from asktell.problem.outputs import NO_OUTPUTS, Outputs
from asktell.problem.scenarios import NO_SCENARIO
from asktell.problem.scorer import Score

ID, VALUE, REST = range(3)  # columns


@attrs.define
class Part:
    """The runs of one scenario."""

    scenario: int = 0
    runs: int = 0  # with failures
    means: Outputs = NO_OUTPUTS
    counts: Array = attrs.Factory(no_numbers)


@attrs.define
class Sample:
    """A row holds a run's id, value, excesses, jumps and residuals. What is undefined is 0."""

    rows: Array = attrs.Factory(no_rows)
    failures: int = 0
    means: Outputs = NO_OUTPUTS
    counts: Array = attrs.Factory(no_numbers)  # of the runs in each mean
    measured: Array = attrs.Factory(no_rows)  # by row, if an expression applies to means
    scenarios: list[int] = attrs.Factory(list)  # by row, if there are any
    parts: list[Part] = attrs.Factory(list)

    def check(self, constraints: int, scenarios: int) -> None:
        wholes: list[Sample | Part] = [self, *self.parts]
        for own in wholes:
            own.means.check()
            require(own.counts.shape == own.means.values.shape, "the means of the outputs")
        wide = not len(self.rows) or self.rows.shape[1] >= REST + 2 * constraints
        require(wide and np.isfinite(self.rows).all(), "the confirmation")
        require(len(self.measured) in (0, len(self.rows)), "the confirmation")
        require(np.isfinite(self.measured).all(), "the confirmation")
        numbers = [*self.scenarios, *(own.scenario for own in self.parts)]
        require(len(self.scenarios) == len(self.rows) * bool(scenarios), "the confirmation")
        require(max(numbers, default=-1) < scenarios, "the confirmation")
        require(sum(own.runs for own in self.parts) <= self.size, "the confirmation")

    def add(self, trial: Trial, score: Score | None, outputs: Outputs) -> None:
        parts = [own for own in self.parts if own.scenario == trial.scenario_number]
        if not parts and trial.scenario_number != NO_SCENARIO:
            self.parts += (parts := [Part(trial.scenario_number)])
        for part in parts:
            part.runs += 1
        if score is None or not (len(score.measured) or np.isfinite(score.value)):
            self.failures += 1
            return
        row: list[Any] = [[trial.id, score.value], score.excesses, score.jumps, score.residuals]
        self.rows = _with_row(self.rows, np.nan_to_num(np.concatenate(row)))
        if len(score.measured):
            self.measured = _with_row(self.measured, score.measured)
        self.scenarios = [*self.scenarios, *(own.scenario for own in parts)][-len(self.rows) :]
        self.means, self.counts = _with_run(self.means, self.counts, outputs)
        for own in parts:
            own.means, own.counts = _with_run(own.means, own.counts, outputs)

    @property
    def size(self) -> int:
        return len(self.rows) + self.failures

    @property
    def ids(self) -> Array:
        return self.rows[:, ID] if len(self.rows) else no_numbers()

    def weighted_means(self, weights: Array) -> Outputs:
        """Of the outputs, with these weights of the scenarios, if there are any."""
        parts = [own for own in self.parts if own.means.layout == self.means.layout]
        if not (len(weights) and self.means.layout):
            return self.means
        table = np.array([own.means.values for own in parts])
        shares = weights[[own.scenario for own in parts], None] * np.isfinite(table)
        with np.errstate(all="ignore"):
            means = np.nansum(shares * table, axis=0) / shares.sum(axis=0)
        return Outputs(
            self.means.layout, np.where((table == table[0]).all(axis=0), table[0], means)
        )


def _with_row(table: Array, row: Array) -> Array:
    return np.vstack([table, row]) if table.shape[1] == len(row) else row[None]


def _with_run(means: Outputs, counts: Array, outputs: Outputs) -> tuple[Outputs, Array]:
    if outputs.layout != means.layout:
        means, counts = outputs, np.zeros(len(outputs.values))
    known, old = np.isfinite(outputs.values), means.values
    with np.errstate(all="ignore"):
        new = np.where(counts > 0, old + (outputs.values - old) / (counts + 1), outputs.values)
    return Outputs(outputs.layout, np.where(known, new, old)), counts + known
