"""Means of a few runs at one point, with their intervals."""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.misfit import Misfit
from asktell.plain import no_numbers, no_rows, require
from asktell.problem.goal import Score
from asktell.problem.outputs import NO_OUTPUTS, Outputs

_PRIOR_RUNS = 4
_NORMAL, _CONTRADICTING = 1.96, 2.6  # standard errors: of a 95 % interval, and of one of 99 %
_ID, _VALUE, _REST = range(3)


def t_quantile(freedom: int) -> float:
    """Student's, for a two-sided 95 % interval."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


@attrs.frozen
class Estimate:
    mean: float | None = None
    stderr: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, 0.0, (value, value))

    @classmethod
    def of(cls, sample: Array, expected_sd: float = 0) -> "Estimate":
        sample = sample[np.isfinite(sample)]
        if len(sample) < 2:
            return cls(float(sample[0])) if len(sample) else cls()
        size = float(np.abs(sample).max()) or 1.0  # squares of the raw values may overflow
        spread = sample / size - sample[0] / size
        mean = float(sample[0]) + float(spread.mean()) * size
        stderr = float(spread.std(ddof=1)) * size / math.sqrt(len(sample))
        reach = t_quantile(len(sample) - 1) * stderr
        # A few draws of skewed noise tend to miss its tail, and so to agree too well.
        reach = max(reach, min(2 * expected_sd / math.sqrt(len(sample)), 3 * reach))
        return cls(mean, stderr, (mean - reach, mean + reach))

    def pooled(self, mean: float, error: float) -> "Estimate":
        """With an independent normal estimate of the same mean, each weighted by its precision.

        If the two contradict each other, this one stands alone.
        """
        if self.mean is None or self.interval is None or not 0 < error < math.inf:
            return self
        own = (self.interval[1] - self.mean) / _NORMAL
        if not own or not abs(mean - self.mean) <= _CONTRADICTING * math.hypot(own, error):
            return self
        weight = own**2 / (own**2 + error**2)
        mean, error = weight * mean + (1 - weight) * self.mean, math.sqrt(weight) * error
        return Estimate(mean, error, (mean - _NORMAL * error, mean + _NORMAL * error))


@attrs.define
class Sample:
    """A row holds a run's id, value, excesses, jumps and residuals."""

    rows: Array = attrs.Factory(no_rows)
    failures: int = 0
    means: Outputs = NO_OUTPUTS
    counts: Array = attrs.Factory(no_numbers)  # of the runs in each mean

    def check(self, constraints: int) -> None:
        self.means.check()
        require(self.counts.shape == self.means.values.shape, "the means of the outputs")
        wide = not len(self.rows) or self.rows.shape[1] >= _REST + 2 * constraints
        require(wide and np.isfinite(self.rows).all(), "the confirmation")

    def add(self, trial_id: int, score: Score | None, outputs: Outputs) -> None:
        if score is None:
            self.failures += 1
            return
        row = np.concatenate(
            [[trial_id, score.value], score.excesses, score.jumps, score.residuals]
        )
        alike = self.rows.shape[1] == len(row)
        self.rows = np.vstack([self.rows, row]) if alike else row[None]
        if outputs.layout != self.means.layout:
            self.means, self.counts = outputs, np.zeros(len(outputs.values))
        known, old = np.isfinite(outputs.values), self.means.values
        with np.errstate(all="ignore"):
            new = np.where(
                self.counts > 0, old + (outputs.values - old) / (self.counts + 1), outputs.values
            )
        self.means, self.counts = (
            Outputs(outputs.layout, np.where(known, new, old)),
            self.counts + known,
        )

    @property
    def size(self) -> int:
        return len(self.rows) + self.failures

    @property
    def ids(self) -> Array:
        return self.rows[:, _ID] if len(self.rows) else no_numbers()

    def values(self, constraints: int, misfit: Misfit) -> Array:
        """For a Match, stand-ins whose mean is the misfit of the mean residuals, without bias."""
        if not len(self.rows):
            return no_numbers()
        values, residuals = self.rows[:, _VALUE], self.rows[:, _REST + 2 * constraints :]
        if not residuals.size or (residuals == residuals[0]).all():
            return values
        mean = residuals.mean(axis=0)
        with np.errstate(all="ignore"):
            of_prior = max(values[0] - misfit.terms(residuals[0]).sum(), 0)
            bias = (misfit.curvatures(mean) * residuals.var(axis=0, ddof=1)).sum() / len(values)
            level = of_prior + max(misfit.terms(mean).sum() - bias, 0)
            slopes = 2 * mean * misfit.weights(mean)
            stand_ins: Array = level + ((residuals - mean) * slopes).sum(axis=1)
        return stand_ins

    def excesses(self, constraints: int) -> Array:
        """As [run, constraint on outputs]."""
        return self.rows[:, _REST : _REST + constraints].reshape(len(self.rows), constraints)

    def slack(
        self, i: int, constraints: int, expected_sd: float, exact: bool, flag_gap: float
    ) -> Estimate:
        """Of the i-th constraint on outputs. A flag's two values are `flag_gap` apart."""
        if not len(self.rows):
            return Estimate()
        slacks, count = 0.0 - self.rows[:, _REST + i], len(self.rows)
        if exact:
            return Estimate.exactly(float(slacks[0]))
        found = Estimate.of(slacks)
        if found.mean is None or found.stderr is None:
            return found
        # What the search saw of the noise is worth a few runs more.
        extra = _PRIOR_RUNS * (expected_sd > 0)
        variance = (found.stderr**2 * (count - 1) + extra * expected_sd**2 / count) / (
            count - 1 + extra
        )
        # Runs of a flag can all agree by luck. The rule of three bounds what they hide.
        jump = max(float(self.rows[:, _REST + constraints + i].min()), flag_gap) / count
        reach = max(t_quantile(count - 1 + extra) * math.sqrt(variance) + jump / 2, 3 * jump)
        return Estimate(found.mean, found.stderr, (found.mean - reach, found.mean + reach))
