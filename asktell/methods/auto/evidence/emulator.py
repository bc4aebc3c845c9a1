"""The emulator: one model of each output's mean over all the runs, with a term for each seed.

On a shared seed, neighbouring points differ with far less noise than either has in its level. So a
few seeds teach an output's shape, and only many teach its level. The model weighs both. It is
kriging; or, where one point says nothing of the next, a mean for each point that was run.

A queue's wait blows up, which no stationary model can follow. So kriging fits arcsinh of an
output's distance from the value that matters: the limit, or for the loss that of the better runs.
Means and errors here are on that *warped* scale. Columns are the loss and then each limit's excess,
unless other outputs are given.
"""

import abc
import copy
from typing import NamedTuple, Self

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.kriging import Kernel, Kriging, is_plane
from asktell.methods.numerics.two_way import TwoWay

MOST_EMULATED = 320  # runs for kriging, the nearest; the time grows with their cube
BETTER_RUNS = 0.25  # the quantile of the losses around which they are warped
# The warp is straight within so many median distances. A wider one keeps sums of effects additive,
# and a narrower one tames blow-ups.
LOSS_WARP, LIMIT_WARP, END_WARP = 4.0, 5.0, 0.2
FLOOR = 0.15  # the share of runs at an end from which a warp around it would only flatter those
STRAIGHT = 1e5  # times an output's range: the width of a warp that changes nothing
MOST_AT_START = 20  # runs there that are kept, however far away it is
PLAUSIBLE = 1.645  # standard errors, within which a gain is still thought possible
EXTRAPOLATION = 0.5  # of the range that the runs cover in a parameter; beyond it nothing is known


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

    def forward(self, mean: float) -> float:
        return float(np.arcsinh((mean - self.centre) / self.width / self.gain))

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


class Emulator(abc.ABC):
    """Its `rows` are those of the archive that it rests on. `noise` is one run's, by column."""

    rows: Indices
    warps: list[Warp]
    noise: Array

    def __init__(self, evidence: Evidence, rows: Indices, is_of_results: bool) -> None:
        if len(rows) < 2:
            raise np.linalg.LinAlgError("there are too few runs to emulate")
        self.evidence, self.rows = evidence, rows
        self._has_limits = is_of_results and evidence.limit_count > 0
        self._known_loss = evidence.domain.known_loss if is_of_results else None
        self._tightening = 0.0

    @abc.abstractmethod
    def _moments(self, points: Array, jointly: bool) -> tuple[Array, Array]:
        """The means as [point, column]; and the variances alike, or else the covariances."""

    @abc.abstractmethod
    def reaches(self, points: Array) -> Mask:
        """For each point, whether the runs are near enough to say anything of it."""

    def tightened(self, amount: float) -> Self:
        """With the last limit so much stricter."""
        other = copy.copy(self)
        other._tightening = amount
        return other

    @property
    def _zeros(self) -> Array:
        """The means at which a limit is just kept, and 0 for any other column."""
        zeros = np.zeros(len(self.warps))
        if self._has_limits:
            zeros[-1] = self.warps[-1].forward(-self._tightening)
        return zeros

    def _warped_loss(self, points: Array) -> Array:
        assert self._known_loss
        warp, losses = self.warps[0], np.minimum(self._known_loss.values(points), 1e100)
        return np.asarray(np.arcsinh((losses - warp.centre) / warp.width / warp.gain))

    def at(self, points: Array) -> Forecast:
        means, variances = self._moments(points, jointly=False)
        if self._known_loss:
            means[:, 0], variances[:, 0] = self._warped_loss(points), 0
        return Forecast(means - self._zeros, np.sqrt(np.maximum(variances, 0)))

    def jointly(self, points: Array) -> tuple[Array, Array]:
        """The means as [point, column], and their covariances as [column, point, point]."""
        means, covariances = self._moments(points, jointly=True)
        if self._known_loss:
            means[:, 0], covariances[0] = self._warped_loss(points), 0
        return means - self._zeros, covariances

    def behind(self, points: Array, reference: Array) -> tuple[Array, Array]:
        """How far each point's loss is above the reference's, and the standard error of that."""
        means, covariances = self.jointly(np.vstack([reference, points]))
        own = covariances[0]
        variances = np.diag(own)[1:] + own[0, 0] - 2 * own[0, 1:]
        return means[1:, 0] - means[0, 0], np.sqrt(np.maximum(variances, 0))

    def back(self, means: Array) -> Array:
        """From means as this gives them, with the column last, to the outputs' own units."""
        columns = np.moveaxis(means + self._zeros, -1, 0)
        return np.stack([w.back(own) for w, own in zip(self.warps, columns, strict=True)], -1)

    def unwarped(self, point: Array) -> Array:
        """In the outputs' own units, as [column, the mean and its standard error]."""
        means, errors = self.at(point[None])
        mean, low, high = self.back(means + errors * np.array([[0], [-1], [1]]))
        return np.column_stack([mean, (high - low) / 2])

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


class ByKriging(Emulator):
    def __init__(self, evidence: Evidence, around: Array, outputs: Array | None = None) -> None:
        archive = evidence.archive
        table = archive.results(np.arange(len(archive))) if outputs is None else outputs
        nearest = _nearest(
            evidence, around, evidence.hidden.usable & np.isfinite(table).all(axis=1)
        )
        super().__init__(evidence, np.sort(nearest), outputs is None)
        self._around, self._kernel = around, kernel_of(evidence, around, self.rows)
        if outputs is None:
            fits = [self._of_result(*own) for own in enumerate(table[self.rows].T)]
        else:
            levels = np.median(table[nearest[: len(nearest) // 2 + 1]], axis=0)
            fits = [self._of_output(*own) for own in zip(table[self.rows].T, levels, strict=True)]
        self._models, self.warps = [model for model, _ in fits], [warp for _, warp in fits]
        self.noise = np.array([model.noise for model in self._models])

    def _of_result(self, column: int, values: Array) -> tuple[Kriging, Warp]:
        if not column:
            centre = float(np.quantile(values, BETTER_RUNS))
            return self._fitted(values, self._warp(values, centre, LOSS_WARP), centre)
        if (sweep := self.evidence.task.sweep) and column == self.evidence.limit_count:
            return self._of_output(values, -sweep / 2)  # its errors matter over the whole range
        return self._fitted(values, self._warp(values, 0.0, LIMIT_WARP), 0.0)

    def _of_output(self, values: Array, level: float) -> tuple[Kriging, Warp]:
        """Noise often shrinks towards an end of the range, as a wait's does towards 0.

        A warp around that end then evens it out. The likeliest warp is taken, as by Box and Cox.
        """
        warps = [self._warp(values, level, LIMIT_WARP)]
        if not self.evidence.noise.is_rounding and warps[0].width < STRAIGHT * np.ptp(values) / 2:
            ends = (own for own in (values.min(), values.max()) if np.mean(values == own) < FLOOR)
            warps += [self._warp(values, end, END_WARP) for end in ends]

        def likelihood(fit: tuple[Kriging, Warp]) -> float:
            stretch = np.log(np.hypot(fit[1].width, values - fit[1].centre)).sum()
            return fit[0].log_likelihood - float(stretch)

        return max((self._fitted(values, warp, level) for warp in warps), key=likelihood)

    def _warp(self, values: Array, centre: float, factor: float) -> Warp:
        distances = np.abs(values - centre)
        # Without noise, most runs are in a cluster around the best.
        usual = distances.mean() if self.evidence.noise.is_rounding else np.median(distances)
        if not usual or len(np.unique(values)) < 3 or is_plane(self._kernel, values):
            return Warp(float(centre), STRAIGHT * (float(distances.max()) or 1.0))
        return Warp(float(centre), factor * float(usual))

    def _fitted(self, values: Array, warp: Warp, level: float) -> tuple[Kriging, Warp]:
        warped = np.arcsinh((values - warp.centre) / warp.width)
        model = Kriging(self._kernel, warped)
        fitted = model.means(self._kernel.of_means)
        # Noise varies with the level, so the runs count most whose means are near that one.
        weights = np.exp(-np.square(fitted - warp.forward(level))) + 1e-9
        return model, warp.smeared(warped - fitted, weights)

    def _moments(self, points: Array, jointly: bool) -> tuple[Array, Array]:
        points, models = _scaled(self.evidence, self._around, points), self._models
        shifts, inflations = np.array([(own.shift, own.inflation**2) for own in self.warps]).T
        with_runs = self._kernel.with_runs(points)
        means = np.column_stack([model.means(with_runs) for model in models]) - shifts
        if jointly:
            among = self._kernel.among(points)
            covariances = np.array([model.covariance(with_runs, among) for model in models])
            return means, covariances * inflations[:, None, None]
        own = self._kernel.at(points)
        return means, np.column_stack([m.errors(with_runs, own) ** 2 for m in models]) * inflations

    def reaches(self, points: Array) -> Mask:
        runs = self.evidence.archive.points[self.rows]
        room = EXTRAPOLATION * np.ptp(runs, axis=0)
        is_near = (points >= runs.min(axis=0) - room) & (points <= runs.max(axis=0) + room)
        for i in self.evidence.domain.categories:
            is_near[:, i] = np.isin(points[:, i], runs[:, i])
        return np.asarray(is_near.all(axis=1))


class ByPoint(Emulator):
    """For a list of plans, and for more parameters than kriging can take."""

    def __init__(self, evidence: Evidence, around: Array, outputs: Array | None = None) -> None:
        archive = evidence.archive
        table = archive.results(np.arange(len(archive))) if outputs is None else outputs
        known = archive.believed & np.isfinite(table).all(axis=1)
        rows = np.flatnonzero(known) if evidence.is_a_list else _nearest(evidence, around, known)
        super().__init__(evidence, rows, outputs is None)
        _, firsts, plans = np.unique(archive.design_points[rows], True, True)
        keys = map(evidence.paid.key, archive.points[rows[firsts]])
        self._numbers = {key: number for number, key in enumerate(keys)}
        seeds = np.unique(archive.seeds[rows], return_inverse=True)[1]
        self._models = [TwoWay(plans, seeds, values) for values in table[rows].T]
        self.warps = [Warp(0.0, STRAIGHT * (np.abs(own).max() or 1.0)) for own in table[rows].T]
        self._widths = np.array([warp.width for warp in self.warps])
        self.noise = np.array([model.noise for model in self._models]) / self._widths

    def _numbered(self, points: Array) -> Indices:
        """A point that has not been run is the model's last."""
        return np.array([self._numbers.get(self.evidence.paid.key(x), -1) for x in points], int)

    def _moments(self, points: Array, jointly: bool) -> tuple[Array, Array]:
        own, models, widths = self._numbered(points), self._models, self._widths
        means = np.arcsinh(np.column_stack([model.means[own] for model in models]) / widths)
        if jointly:
            covariances = np.array([model.covariance[np.ix_(own, own)] for model in models])
            return means, covariances / widths[:, None, None] ** 2
        return means, np.column_stack([model.level_variances[own] for model in models]) / widths**2

    def reaches(self, points: Array) -> Mask:
        return self._numbered(points) >= 0


def _scaled(evidence: Evidence, around: Array, points: Array) -> Array:
    """As the kernel takes them: in scales from a point, and with the categories as they are."""
    found = np.clip((points - around) / evidence.scale, -1e6, 1e6)
    found[:, evidence.domain.categories] = points[:, evidence.domain.categories]
    return np.asarray(found)


def kernel_of(evidence: Evidence, around: Array, rows: Indices) -> Kernel:
    archive, is_category = (
        evidence.archive,
        np.isin(np.arange(evidence.size), evidence.domain.categories),
    )
    return Kernel(_scaled(evidence, around, archive.points[rows]), is_category, archive.seeds[rows])


def _nearest(evidence: Evidence, around: Array, allowed: Mask) -> Indices:
    """The rows of the runs to emulate: the start's, and then the others by their distance.

    A sweep needs runs all along its curve, and so takes the latest.
    """
    rows, units = np.flatnonzero(allowed), evidence.scale.copy()
    units[evidence.domain.categories] = 1
    distances = np.linalg.norm((evidence.archive.points[rows] - around) / units, axis=1)
    ranks = np.arange(len(rows), 0.0, -1) if evidence.task.sweep else distances.copy()
    ranks[np.isin(rows, evidence.paid.rows_at(evidence.domain.start)[:MOST_AT_START])] = -1
    kept = np.argsort(ranks, kind="stable")[:MOST_EMULATED]
    return np.asarray(rows[kept[np.argsort(distances[kept], kind="stable")]])


def can_krige(evidence: Evidence) -> bool:
    return evidence.size <= tuning.MOST_MODELLED_FOR_NUMBER


def emulated(evidence: Evidence, around: Array, outputs: Array | None = None) -> Emulator | None:
    """Of the `outputs` as [run, column], if any are given. None if the runs allow no model."""
    kind = ByKriging if can_krige(evidence) and not evidence.is_a_list else ByPoint
    try:
        return kind(evidence, around, outputs)
    except np.linalg.LinAlgError:
        return None
