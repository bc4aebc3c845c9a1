"""What the confirmation's runs at one point measure: the objective, and each limit's slack."""

import math

import numpy as np

from asktell.checks import Array
from asktell.machine.estimates import Estimate, Strata, t_quantile
from asktell.machine.sample import REST, VALUE, Sample
from asktell.machine.scoring import Scoring
from asktell.methods.misfit import Misfit

_PRIOR_RUNS = 4


class Measures:
    """`results` are [run, the value and then each excess]. Their means are the point's own.

    So an expression of the outputs' means is linearised, and so is a fit's misfit.
    """

    def __init__(self, sample: Sample, x: Array, scoring: Scoring) -> None:
        settings, self._of_means = scoring.settings, scoring.of_means
        count, self._x, self._measured = len(settings.goal.on_outputs), x, sample.measured
        rows = sample.rows if len(sample.rows) else np.zeros((0, REST + 2 * count))
        self._chances = settings.task.chances
        self.strata = Strata(np.array(sample.scenarios, int), settings.space.scenarios.strata)
        if len(sample.scenarios) != len(rows):
            self.strata = Strata()
        self.results = rows[:, VALUE : REST + count].copy()
        self._jumps, residuals = np.hsplit(rows[:, REST + count :], [count])
        if residuals.size and not (residuals == residuals[0]).all():
            self.results[:, 0] = self._of_a_fit(residuals, settings.misfit)
        if self._of_means is None or self._measured.shape != (len(rows), self._of_means.width):
            self._of_means = None
        elif len(rows):
            numbers = self._of_means.numbers(self._measured)
            found = self._of_means.linearised(
                x, numbers, np.tile(self._mean(numbers), (len(rows), 1))
            )
            self.results[:, self._of_means.results] = found

    @property
    def values(self) -> Array:
        return self.results[:, 0]

    @property
    def is_undefined(self) -> bool:
        return bool(np.isnan(self.results).any())

    def excesses(self, i: int) -> Array:
        """How far each run is beyond the i-th limit. For a chance, that is by its output."""
        for column, chance in enumerate(self._chances if self._of_means else ()):
            if chance.limit == i:
                return -math.copysign(1, chance.factor) * self._measured[:, column]
        return self.results[:, 1 + i]

    def _mean(self, table: Array) -> Array:
        return np.asarray(table[0] + np.average(table - table[0], 0, self.strata.shares))

    def _of_a_fit(self, residuals: Array, misfit: Misfit) -> Array:
        """Their mean is the misfit of the mean residuals, without bias."""
        with np.errstate(all="ignore"):
            mean = np.average(residuals, 0, self.strata.shares)
            deviations, freedom = self.strata.deviations(residuals)
            variances = np.square(deviations).sum(axis=0) / freedom
            of_prior = max(self.values[0] - misfit.terms(residuals[0]).sum(), 0)
            bias = (misfit.curvatures(mean) * variances).sum() / self.strata.worth(len(residuals))
            level = of_prior + max(misfit.terms(mean).sum() - bias, 0)
            slopes = 2 * mean * misfit.weights(mean)
            return np.asarray(level + ((residuals - mean) * slopes).sum(axis=1))

    def extremes(self, result: int) -> Array:
        """An expression's values where the means are at the ends of their intervals.

        The delta method alone is too sure where the slope vanishes, or changes fast. The ends are
        taken along each principal axis of the means' covariance.
        """
        of_means, count = self._of_means, len(self.results)
        if not (
            of_means and result in of_means.results and of_means.needs_mean.any() and count > 1
        ):
            return np.zeros(0)
        numbers = of_means.numbers(self._measured)
        deviations, freedom = self.strata.deviations(numbers - numbers[0])
        sizes = np.abs(deviations).max(axis=0) + 1e-300
        _, lengths, axes = np.linalg.svd(deviations / sizes, full_matrices=False)
        reach = t_quantile(freedom) / math.sqrt(freedom * self.strata.worth(count))
        moves = reach * lengths[:, None] * axes * sizes
        found = of_means.values(self._x, self._mean(numbers) + np.vstack([moves, -moves]))
        return np.asarray(found[:, of_means.results.tolist().index(result)])

    def slack(self, i: int, expected_sd: float, exact: bool, flag_gap: float) -> Estimate:
        """Of the i-th constraint on outputs. A flag's two values are `flag_gap` apart."""
        slacks = 0.0 - self.results[:, 1 + i]
        if exact and len(slacks):
            return Estimate.exactly(float(slacks[0]))
        found = Estimate.of(slacks, strata=self.strata)
        if found.mean is None or found.stderr is None:
            return found
        count, freedom = self.strata.worth(len(slacks)), self.strata.deviations(slacks)[1]
        # What the search saw of the noise is worth a few runs more.
        extra = _PRIOR_RUNS * (expected_sd > 0)
        variance = (found.stderr**2 * freedom + extra * expected_sd**2 / count) / (freedom + extra)
        # Runs of a flag can all agree by luck. The rule of three bounds what they hide.
        jump = max(float(self._jumps[:, i].min()), flag_gap) / count
        reach = max(t_quantile(freedom + extra) * math.sqrt(variance) + jump / 2, 3 * jump)
        found = Estimate(found.mean, found.stderr, (found.mean - reach, found.mean + reach))
        return found.stretched(-self.extremes(1 + i))

    def share(self, column: int, exact: bool, of_search: float, search_runs: float) -> Estimate:
        """Of a chance limit. `search_runs` is infinite if no seed has ever changed its output."""
        if not (self._of_means and len(self.results)) or self.strata.is_partial:
            return Estimate()
        amounts = self._measured[:, column]
        share = float(np.average(amounts <= 0, weights=self.strata.shares))
        deviations, freedom = self.strata.deviations(amounts - amounts[0])
        if exact or (math.isinf(search_runs) and freedom and not deviations.any()):
            return Estimate.exactly(share)
        search_runs = 0 if math.isinf(search_runs) else search_runs
        return Estimate.of_a_share(share, self.strata.worth(len(amounts)), of_search, search_runs)
