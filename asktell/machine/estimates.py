"""Means of a few runs at one point, with their intervals."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from asktell.checks import Array, Indices

_NORMAL, _CONTRADICTING = 1.96, 2.6  # standard errors: of a 95 % interval, and of one of 99 %


def t_quantile(freedom: int) -> float:
    """Student's, for a two-sided 95 % interval."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


class Strata(NamedTuple):
    """The scenario of each run, and the scenarios' `weights`; none for a simple random sample."""

    labels: Indices = np.zeros(0, int)
    weights: Array = np.zeros(0)

    def of(self, rows: Indices) -> "Strata":
        return self._replace(labels=self.labels[rows]) if len(self.weights) else self

    @property
    def is_partial(self) -> bool:
        """Whether a scenario has no run. It may differ from the others by any amount."""
        return not np.isin(np.flatnonzero(self.weights), self.labels).all()

    @property
    def shares(self) -> Array | None:
        """Of each run in a mean; None if they are equal."""
        if not (len(self.weights) and self.weights[self.labels].any()):
            return None
        own = self.weights[self.labels] / np.bincount(self.labels)[self.labels]
        return np.asarray(own / own.sum())

    def worth(self, count: int) -> float:
        """The number of runs with equal shares whose mean is as sure (Kish, 1965)."""
        return count if (shares := self.shares) is None else 1 / float(shares @ shares)

    def deviations(self, values: Array) -> tuple[Array, int]:
        """From each scenario's mean, and their degrees of freedom.

        Unless every scenario has been run, and one of them twice, they are from the common mean.
        """
        counts = np.bincount(self.labels, minlength=len(self.weights))
        if not len(self.weights) or self.is_partial or counts.max() < 2:
            return values - values.mean(axis=0), len(values) - 1
        same = self.labels[:, None] == self.labels
        firsts = values[same.argmax(axis=1)]  # so that equal values leave exactly 0
        means = same / same.sum(axis=1, keepdims=True) @ (values - firsts)
        return values - firsts - means, len(values) - int(np.count_nonzero(counts))


@attrs.frozen
class Estimate:
    mean: float | None = None
    stderr: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, 0.0, (value, value))

    @classmethod
    def of(cls, sample: Array, expected_sd: float = 0, strata: Strata | None = None) -> "Estimate":
        known = np.flatnonzero(np.isfinite(sample))
        sample, strata = sample[known], (strata or Strata()).of(known)
        if len(sample) < 2:
            return cls(float(sample[0])) if len(sample) else cls()
        size = float(np.abs(sample).max()) or 1.0  # squares of the raw values may overflow
        spread, worth = sample / size - sample[0] / size, strata.worth(len(sample))
        mean = float(sample[0]) + float(np.average(spread, weights=strata.shares)) * size
        if strata.is_partial:
            return cls(mean)
        deviations, freedom = strata.deviations(spread)
        stderr = math.sqrt(np.square(deviations).sum() / freedom) * size / math.sqrt(worth)
        reach = t_quantile(freedom) * stderr
        # A few draws of skewed noise tend to miss its tail, and so to agree too well.
        reach = max(reach, min(2 * expected_sd / math.sqrt(worth), 3 * reach))
        return cls(mean, stderr, (mean - reach, mean + reach))

    @classmethod
    def of_a_share(cls, share: float, runs: float, other: float, other_runs: float) -> "Estimate":
        """With Wilson's (1927) interval. The other share is pooled, unless the two contradict."""
        both = (share * runs + other * other_runs) / (runs + other_runs)
        variance = both * (1 - both) * (1 / runs + 1 / max(other_runs, 1e-9))
        if abs(share - other) - 0.5 / runs <= _CONTRADICTING * math.sqrt(variance):
            share, runs = both, runs + other_runs
        more, stderr = _NORMAL**2 / runs, math.sqrt(share * (1 - share) / runs)
        middle = (share + more / 2) / (1 + more)
        reach = math.hypot(_NORMAL * stderr, more / 2) / (1 + more)
        return cls(share, stderr, (max(middle - reach, 0.0), min(middle + reach, 1.0)))

    def scaled(self, factor: float, origin: float) -> "Estimate":
        """Of factor * (this - origin), for an estimate that has all its parts."""
        assert self.mean is not None
        assert self.stderr is not None
        low, high = sorted(factor * (end - origin) + 0.0 for end in self.interval or ())
        return Estimate(factor * (self.mean - origin) + 0.0, abs(factor) * self.stderr, (low, high))

    def stretched(self, values: Array) -> "Estimate":
        """With an interval that holds these values too. It is infinite if one is undefined."""
        if self.interval is None or not len(values):
            return self
        ends = (
            [-math.inf, math.inf] if np.isnan(values).any() else [*self.interval, *values.tolist()]
        )
        return attrs.evolve(self, interval=(min(ends), max(ends)))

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
