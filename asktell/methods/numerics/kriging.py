"""Stochastic kriging with common random numbers (Chen, Ankenman and Nelson, 2012).

An output is modelled as its mean, plus what its seed adds, plus noise of its own. The kernel is a
sum of parts whose variances maximise the marginal likelihood.

    of the mean    a plane; a sum of one function for each coordinate; a function of them all;
                   and a nugget, for roughness that the runs at one point share
    of a seed      a constant, and two such functions, so that near points on a seed are alike
    of a run       white noise

Points are [point, coordinate]. Two values of a *category* are either equal or one unit apart.
"""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.numerics import variance_components

# Length scales of the Matérn kernels. Each has its own variance, so the data choose among them.
ADDITIVE_LENGTHS, JOINT_LENGTHS = (0.7, 2.5), (1.5, 5.0, 1e-3)  # the last is the nugget
# In the order of the table above.
FIRST_VARIANCES = (0.3, 0.1, 0.3, 0.03, 0.3, 0.003, 0.05, 0.02, 0.02, 0.01)
LEAST_FIRST_NOISE = 1e-8  # times those, for an output whose repeats agree
ROUNDS = 7  # updates of the variances; more fit better and take longer
VAGUE = 10.0  # the variance of the constant
EXACT_WITHIN = 1e-9  # of an output's range, by which a plane may miss an output that is known


def _matern(distances: Array) -> Array:
    """With a smoothness of 5 / 2."""
    scaled = 5**0.5 * distances
    return np.asarray((1 + scaled + scaled * scaled / 3) * np.exp(-scaled))


class Kernel:
    """The parts for the runs at these `points`, which all outputs share."""

    def __init__(self, points: Array, is_category: Mask, seeds: Array) -> None:
        from scipy.sparse import csr_array

        self.points, self._is_category = points, is_category
        # A whole number has few values, so its part is computed for those and then looked up.
        found = [np.unique(column, return_inverse=True) for column in points.T]
        counts = [len(values) for values, _ in found]
        self._values = np.concatenate([values for values, _ in found])
        self._owners = np.repeat(np.arange(len(found)), counts)
        places = np.column_stack([own for _, own in found]) + np.cumsum([0, *counts[:-1]])
        ends = np.arange(len(points) + 1) * len(found)
        self._lookup = csr_array((np.ones(places.size), places.ravel(), ends))
        self.of_means, shared = self.with_runs(points), 1.0 * (seeds[:, None] == seeds)
        self.of_runs = np.array(
            [*self.of_means, shared, shared * self.of_means[1], shared * self.of_means[-3]]
        )
        is_own = is_category[self._owners]
        labels = points[:, self._owners[is_own]] == self._values[is_own]
        self.plane_terms = np.column_stack([np.ones(len(points)), points[:, ~is_category], labels])

    def _gaps(self, gaps: Array, is_category: Mask) -> Array:
        return np.where(is_category, gaps != 0, np.abs(gaps))

    def with_runs(self, points: Array) -> Array:
        """The parts of the mean, as [part, point, run]."""
        gaps = self._gaps(points[:, self._owners] - self._values, self._is_category[self._owners])
        sums = [(self._lookup @ _matern(gaps / length).T).T for length in ADDITIVE_LENGTHS]
        return self._parts(points, self.points, sums)

    def among(self, points: Array) -> Array:
        """The parts of the mean, as [part, point, point]."""
        sums = np.zeros((len(ADDITIVE_LENGTHS), len(points), len(points)))
        for column, is_category in zip(points.T, self._is_category, strict=True):
            values, own = np.unique(column, return_inverse=True)
            gaps = self._gaps(values[:, None] - values, is_category)
            sums += _matern(gaps / np.reshape(ADDITIVE_LENGTHS, (-1, 1, 1)))[:, own][:, :, own]
        return self._parts(points, points, list(sums))

    def at(self, points: Array) -> Array:
        """The diagonals of `among`, as [part, point]."""
        plane = np.square(points[:, ~self._is_category]).sum(axis=1) + self._is_category.sum()
        others = len(ADDITIVE_LENGTHS) + len(JOINT_LENGTHS)
        return np.vstack([plane, np.ones((others, len(points)))])

    def _parts(self, first: Array, second: Array, sums: list[Array]) -> Array:
        u, v = first[:, ~self._is_category], second[:, ~self._is_category]
        inner, categories = u @ v.T, np.flatnonzero(self._is_category)
        alike = sum(first[:, [i]] == second[:, i] for i in categories)
        squares = np.square(u).sum(axis=1)[:, None] + np.square(v).sum(axis=1) - 2 * inner
        distances = np.sqrt(np.maximum(squares, 0) + len(categories) - alike)
        joint = [_matern(distances / length) for length in JOINT_LENGTHS]
        return np.array([inner + alike, *(own / first.shape[1] for own in sums), *joint])


class Kriging:
    """One output, from its `values` in the kernel's runs. Raises `LinAlgError` if there is no fit.

    Its methods take what the kernel gives for the points in question.
    """

    def __init__(self, kernel: Kernel, values: Array) -> None:
        self._level, self._unit = float(np.median(values)), float(np.std(values)) or 1.0
        data, variances = (values - self._level) / self._unit, np.array(FIRST_VARIANCES)
        # Only repeats tell noise from roughness, and the updates are slow to learn that from few.
        noises = variances[len(kernel.of_means) :]
        noises *= np.clip(_pure_error(kernel, data) / noises.sum(), LEAST_FIRST_NOISE, 1)
        if is_known := is_plane(kernel, values):
            variances = np.where(np.arange(len(variances)) == 0, 1.0, 1e-14)
        fit = variance_components.fit(
            kernel.of_runs,
            np.ones((1, len(data))),
            data[:, None],
            variances,
            rounds=1 if is_known else ROUNDS,
            constant=VAGUE,
            may_be_outlier=0.0,  # a rare bad run is part of the mean
        )
        self._variances, self._cholesky = fit.variances[: len(kernel.of_means)], fit.cholesky
        self._weights = fit.cholesky.solved(data[:, None])[:, 0]
        spread = fit.cholesky.log_determinant / 2 + len(data) * np.log(self._unit)
        self.log_likelihood = float(-data @ self._weights / 2 - spread)  # but for a constant
        self.noise = self._unit * float(np.sqrt(fit.variances[len(kernel.of_means) :].sum()))

    def _prior(self, parts: Array) -> Array:
        return np.asarray(np.tensordot(self._variances, parts, 1) + VAGUE)

    def means(self, with_runs: Array) -> Array:
        return np.asarray(self._level + self._unit * (self._prior(with_runs) @ self._weights))

    def errors(self, with_runs: Array, at: Array) -> Array:
        """The standard error of each mean."""
        known = np.square(self._cholesky.whitened(self._prior(with_runs).T)).sum(axis=0)
        return np.asarray(self._unit * np.sqrt(np.maximum(self._prior(at) - known, 0)))

    def covariance(self, with_runs: Array, among: Array) -> Array:
        """Of the means, as [point, point]."""
        known = self._cholesky.whitened(self._prior(with_runs).T)
        return np.asarray(self._unit**2 * (self._prior(among) - known.T @ known))


def _pure_error(kernel: Kernel, values: Array) -> float:
    """The pooled variance of the runs at each point; infinite if there are no repeats."""
    same = 1.0 * (kernel.of_means[-1] > 0.5)
    counts = same.sum(axis=1)
    freedom = len(values) - (1 / counts).sum()
    return (
        float(np.square(values - same @ values / counts).sum() / freedom) if freedom > 1 else np.inf
    )


def is_plane(kernel: Kernel, values: Array) -> bool:
    """Whether a plane gives these values exactly, with runs to spare, as it does a wage bill."""
    found, _, rank, _ = np.linalg.lstsq(kernel.plane_terms, values, rcond=None)
    misses = np.abs(kernel.plane_terms @ found - values)
    return bool(len(values) > rank + 1 and misses.max() <= EXACT_WITHIN * np.ptp(values))
