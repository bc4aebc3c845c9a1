"""A two-way layout of random effects: a run is its plan's mean, plus its seed's effect, plus noise.

Plans have no order, so all that one says of another is how lucky a seed was. Each plan has a noise
variance of its own, which is drawn towards a common one as in Smyth (2004). Variances are posterior
means, so that an error from few runs is about as wide as Student's t would make it.
"""

import numpy as np

from asktell.checks import Array, Indices

ROUNDS = 8  # updates of the variances; more fit better and take longer
# The degrees of freedom that the common variance is worth. Few let a plan's luck pass for its own
# quietness, and many hide that a poor plan is noisier.
PRIOR_FREEDOMS = (4.0, 40.0)
LEVEL_FREEDOM = 2.0  # the same, for the spread of a plan's own runs
LEAST_VARIANCE = 1e-10  # of the values' own, so that an exact output has a finite weight
LEAST_FREEDOM = 0.3  # of a plan's residuals, for their size to count


class TwoWay:
    """`plans` and `seeds` number the runs from 0. Raises `LinAlgError` if there is no fit.

    `means` [plan] and `covariance` [plan, plan] have one more plan, which stands for any that has
    not been run. The covariance serves differences, and `level_variances` [plan] a mean by itself.
    """

    def __init__(self, plans: Indices, seeds: Indices, values: Array) -> None:
        from scipy.sparse import csr_array

        level, unit = float(np.median(values)), float(np.std(values)) or 1.0
        data, runs = (values - level) / unit, np.bincount(plans)
        count, averages = len(runs), np.bincount(plans, data) / runs
        within = np.square(data - averages[plans]).sum() / (len(data) - count or np.nan)
        of_seeds = float(np.fmax(np.fmin(within, 1) / 2, LEAST_VARIANCE))
        of_runs, of_plans = np.full(count, of_seeds), 1.0
        for _ in range(ROUNDS):
            # The seeds' effects are eliminated first, since their own block is diagonal.
            weights = 1 / of_runs[plans]
            table = csr_array((weights, (plans, seeds)))
            by_seed = np.bincount(seeds, weights) + 1 / of_seeds
            shares = table.multiply(1 / by_seed).tocsr()
            precision = np.diag(runs / of_runs + 1 / of_plans) - (shares @ table.T).toarray()
            covariance = np.linalg.inv(precision - (1 - 1e-6) / of_plans / count)
            sums = np.bincount(seeds, weights * data)
            means = covariance @ (np.bincount(plans, weights * data) - shares @ sums)
            effects = sums / by_seed - shares.T @ means
            crossed = (shares.T @ covariance).T  # minus the covariances of plans and seeds
            doubts = 1 / by_seed + np.asarray(shares.multiply(crossed).sum(axis=0)).ravel()
            of_fits = np.diag(covariance)[plans] + doubts[seeds] - 2 * crossed[plans, seeds]

            squares = np.bincount(plans, np.square(data - means[plans] - effects[seeds]))
            freedoms = runs - np.bincount(plans, of_fits * weights)
            of_runs = _moderated(squares.astype(float), freedoms.astype(float), of_runs)
            of_seeds = _variance(effects @ effects, (1 - doubts / of_seeds).sum())
            spread = np.square(means - means.mean()).sum() + np.trace(covariance)
            spread -= covariance.sum() / count
            of_plans = max(_variance(spread, count - 1), averages.var() / 2)
        self.means: Array = level + unit * np.append(means, means.mean())
        self.covariance: Array = unit**2 * np.pad(covariance, (0, 1))
        self.covariance[-1, -1] = unit**2 * max(of_plans, 1)
        # A seed's luck may move one plan far more than another, which its own spread shows.
        own = np.bincount(plans, np.square(data - averages[plans])) / (of_seeds + of_runs)
        factors = np.append((own + LEVEL_FREEDOM) / (np.maximum(runs - 3, 0) + LEVEL_FREEDOM), 1)
        self.level_variances: Array = np.diag(self.covariance) * np.where(
            np.append(runs, 0) > 2, factors, 1
        )
        self.noise = unit * float(np.sqrt(of_seeds + np.median(of_runs)))


def _variance(squares: float, freedom: float) -> float:
    """The posterior mean, which is held finite where the degrees of freedom are few."""
    return float(max(squares / max(freedom - 2, freedom / 4, 1e-9), LEAST_VARIANCE))


def _moderated(squares: Array, freedoms: Array, before: Array) -> Array:
    """Each plan's variance, from its sum of squared residuals and their degrees of freedom."""
    from scipy.special import digamma, polygamma

    freedoms, total = np.maximum(freedoms, 0), max(float(freedoms.sum()), 0)
    if total < LEAST_FREEDOM:
        return before
    common, prior = _variance(float(squares.sum()), total), PRIOR_FREEDOMS[1]
    telling = (freedoms > LEAST_FREEDOM) & (squares > 10 * LEAST_VARIANCE * freedoms)
    if telling.sum() > 2:
        halves = freedoms[telling] / 2
        logs = np.log(squares[telling] / 2) - digamma(halves)
        weights = 1 / (polygamma(1, halves) + 1)
        middle = np.average(logs, weights=weights)
        excess = np.average(np.square(logs - middle) - polygamma(1, halves), weights=weights)
        prior = float(np.clip(1 + 2 / max(excess, 1e-9), *PRIOR_FREEDOMS))
        # A few very noisy plans would set the pooled variance for all.
        if prior == PRIOR_FREEDOMS[0]:
            common = min(common, 2 * float(np.exp(middle)))
    return np.maximum(((prior - 2) * common + squares) / (prior - 2 + freedoms), LEAST_VARIANCE)
