"""The emulator: one model of each output's mean over all the runs, with a term for each seed.

On a shared seed, neighbouring points differ with far less noise than either has in its level. So a
few seeds teach an output's shape, and only many teach its level. The model weighs both.

A queue's wait blows up, which no stationary model can follow. So an output is fitted as arcsinh of
its distance from the value that matters: the limit, or for the loss that of the better runs. Means
and errors here are on that *warped* scale, and columns are the loss and then each limit's excess.
"""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.kriging import Kernel, Kriging, is_plane

MOST_EMULATED = 320  # runs, the nearest; the time grows with their cube
BETTER_RUNS = 0.25  # the quantile of the losses around which they are warped
# The warp is straight within so many median distances. A wider one keeps sums of effects additive,
# and a narrower one tames blow-ups.
LOSS_WARP, LIMIT_WARP = 4.0, 5.0
STRAIGHT = 1e5  # times an output's range: the width of a warp that changes nothing
MOST_AT_START = 20  # runs there that are kept, however far away it is
PLAUSIBLE = 1.645  # standard errors, within which a gain is still thought possible


class Warp(NamedTuple):
    """z = arcsinh((y - centre) / width) - shift, where z's mean is 0 if y's is `centre`.

    The mean of a warp is not the warp of the mean. Duan's (1983) smearing estimate makes that good
    from the residuals, so that rare bad runs count in full.
    """

    centre: float
    width: float
    shift: float = 0.0
    gain: float = 1.0  # on the way back
    inflation: float = 1.0  # of errors, since the warp hides some of the noise in a mean

    def smeared(self, residuals: Array, weights: Array) -> "Warp":
        residuals = residuals - np.average(residuals, weights=weights)
        up, down = (np.average(np.exp(side * residuals), weights=weights) for side in (1, -1))
        shift, gain = float(np.log(down / up) / 2), float(np.sqrt(up * down))
        raw, own = (
            np.average(np.square(values), weights=weights)
            for values in (np.sinh(shift + residuals) / gain, residuals)
        )
        inflation = max(float(np.sqrt(raw / (own + TINY))), 1.0)
        return Warp(self.centre, self.width, shift, gain, inflation)

    def back(self, means: Array) -> Array:
        return np.asarray(self.centre + self.width * self.gain * np.sinh(np.clip(means, -99, 99)))


class Forecast(NamedTuple):
    """Of the means at some points, as [point, column]."""

    means: Array
    errors: Array

    def keeps(self, margin: float) -> Mask:
        """For each point, whether it keeps every limit by so many standard errors."""
        return np.asarray(self.violations(margin) <= 0)

    def violations(self, margin: float) -> Array:
        return np.asarray(np.maximum(self.means + margin * self.errors, 0)[:, 1:].sum(axis=1))

    def order(self, margin: float) -> Indices:
        """The points, best first: by feasibility at this margin, and then by loss."""
        return np.lexsort((self.means[:, 0], self.violations(margin)))


class Emulator:
    """Of the runs nearest to `around`, and the start's. Raises `LinAlgError` if they allow none."""

    def __init__(self, evidence: Evidence, around: Array) -> None:
        archive, self.evidence = evidence.archive, evidence
        self._is_category = np.isin(np.arange(evidence.size), evidence.domain.categories)
        self._origin = np.where(self._is_category, 0, around)
        self._units = np.where(self._is_category, 1, evidence.scale)
        self.rows = self._nearest_rows(around)
        if len(self.rows) < 2:
            raise np.linalg.LinAlgError("there are too few runs to emulate")
        points = self._scaled(archive.points[self.rows])
        self._kernel = Kernel(points, self._is_category, archive.seeds[self.rows])
        fits = [self._fitted(*own) for own in enumerate(archive.results(self.rows).T)]
        self._models, self.warps = [model for model, _ in fits], [warp for _, warp in fits]
        self._shifts = np.array([warp.shift for warp in self.warps])
        self._inflations = np.array([warp.inflation for warp in self.warps])
        self.noise = np.array([model.noise for model in self._models])  # of one run

    def _scaled(self, points: Array) -> Array:
        return np.asarray(np.clip((points - self._origin) / self._units, -1e6, 1e6))

    def _nearest_rows(self, around: Array) -> Indices:
        evidence, rows = self.evidence, np.flatnonzero(self.evidence.hidden.usable)
        distances = np.linalg.norm((evidence.archive.points[rows] - around) / self._units, axis=1)
        distances[np.isin(rows, evidence.paid.rows_at(evidence.domain.start)[:MOST_AT_START])] = -1
        return np.sort(rows[np.argsort(distances, kind="stable")[:MOST_EMULATED]])

    def _fitted(self, column: int, values: Array) -> tuple[Kriging, Warp]:
        centre = 0.0 if column else float(np.quantile(values, BETTER_RUNS))
        distances = np.abs(values - centre)
        width = (LIMIT_WARP if column else LOSS_WARP) * float(np.median(distances))
        if not width or self.evidence.two_valued[column] or is_plane(self._kernel, values):
            width = STRAIGHT * (float(distances.max()) or 1.0)
        warped = np.arcsinh((values - centre) / width)
        model = Kriging(self._kernel, warped)
        fitted = model.means(self._kernel.of_means)
        # Noise varies with the level, so the runs count most whose means are near the centre.
        weights = np.exp(-np.square(fitted)) + 1e-9
        return model, Warp(centre, width).smeared(warped - fitted, weights)

    def at(self, points: Array) -> Forecast:
        points = self._scaled(points)
        with_runs, own = self._kernel.with_runs(points), self._kernel.at(points)
        means = np.column_stack([model.means(with_runs) for model in self._models])
        errors = np.column_stack([model.errors(with_runs, own) for model in self._models])
        return Forecast(means - self._shifts, errors * self._inflations)

    def jointly(self, points: Array) -> tuple[Array, Array]:
        """The means as [point, column], and their covariances as [column, point, point]."""
        points = self._scaled(points)
        with_runs, among = self._kernel.with_runs(points), self._kernel.among(points)
        means = np.column_stack([model.means(with_runs) for model in self._models])
        covariances = np.array([model.covariance(with_runs, among) for model in self._models])
        return means - self._shifts, covariances * self._inflations[:, None, None] ** 2

    def behind(self, points: Array, reference: Array) -> tuple[Array, Array]:
        """How far each point's loss is above the reference's, and the standard error of that."""
        means, covariances = self.jointly(np.vstack([reference, points]))
        own = covariances[0]
        variances = np.diag(own)[1:] + own[0, 0] - 2 * own[0, 1:]
        return means[1:, 0] - means[0, 0], np.sqrt(np.maximum(variances, 0))

    def unwarped(self, point: Array) -> Array:
        """In the outputs' own units, as [column, the mean and its standard error]."""
        (means,), (errors,) = self.at(point[None])
        ends = [
            w.back(m + e * np.array([0, -1, 1]))
            for w, m, e in zip(self.warps, means, errors, strict=True)
        ]
        return np.array([[mean, (high - low) / 2] for mean, low, high in ends])

    @property
    def points(self) -> Array:
        """The distinct points that were run, and could be the answer."""
        archive = self.evidence.archive
        rows = self.rows[np.unique(archive.design_points[self.rows], return_index=True)[1]]
        return archive.points[
            [row for row in rows if self.evidence.domain.admits(archive.points[row])]
        ]

    def may_gain(self, points: Array, leader: Array) -> float:
        """The most by which one of these points may keep the limits and beat the leader."""
        gaps, errors = self.behind(points, leader)
        level, possible = self.at(leader[None]).means[0, 0], self.at(points).keeps(-PLAUSIBLE)
        least = (gaps - PLAUSIBLE * errors)[possible].min(initial=0)
        return float(np.subtract(*self.warps[0].back(level + np.array([0, least]))))


def emulated(evidence: Evidence, around: Array) -> Emulator | None:
    try:
        return Emulator(evidence, around)
    except np.linalg.LinAlgError:
        return None
