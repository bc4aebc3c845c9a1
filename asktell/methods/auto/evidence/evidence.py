"""What the archive shows, without a model. Every other part asks here, so each has one answer."""

import functools
import math

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.archive import CENTRE, RESTART, Archive
from asktell.methods.auto.evidence.hidden_constraints import HiddenConstraints
from asktell.methods.auto.evidence.loss import loss_for
from asktell.methods.auto.evidence.paid_inputs import PaidInputs
from asktell.methods.contract import MOST_PLANS, Setup
from asktell.methods.numerics import regression
from asktell.methods.numerics.guards import TINY

# A search that heeds noise too soon is slow, and one that heeds it too late follows luck.
NOTICEABLE_NOISE = 1e-3  # of the signal
MOST_LATEST_RUNS = 40  # that show the signal; more are steadier, and sooner out of date
FIRST_EFFECTS = 0.8  # the quantile of the first runs that stands for their size
EQUAL_WITHIN = 5e-7  # of its first excesses, within which an equality on outputs holds
AT_A_LIMIT = 0.3  # the share of the latest runs that break a limit, if the search is at it
SWEEP_LEVELS = 39  # of a trade-off; more give a finer curve, which takes longer to find
SAME_END = 1e-10  # of the gain, within which two searches have ended at the same loss


def is_plain_fit(setup: Setup) -> bool:
    """Whether it is a `Match` with no limits on outputs and no categories."""
    return setup.task.matches and not (setup.task.equalities or len(setup.domain.categories))


class Evidence:
    """Valid until the archive changes. Each is worked out when it is first asked for."""

    def __init__(self, setup: Setup, archive: Archive, scale: Array) -> None:
        self.setup, self.domain, self.task = setup, setup.domain, setup.task
        self.archive, self.loss, self.scale = archive, loss_for(setup), scale
        self.size, self.paid = len(setup.domain.start), PaidInputs(setup.domain, archive)
        needs_more = (
            self.loss.has_gauss_newton or setup.task.equalities or len(setup.domain.categories)
        )
        self.can_model = self.size <= (
            tuning.MOST_MODELLED if needs_more else tuning.MOST_MODELLED_FOR_NUMBER
        )
        self.is_equality = np.array(setup.task.equalities, bool)  # for each limit on outputs
        self.limit_count = len(self.is_equality)
        self.needs_many_seeds = bool(setup.task.chances)  # a quantile takes twice those of a mean
        # One category, whose values are plans that have nothing to do with each other.
        self.is_a_list = (
            self.size == len(self.domain.categories) == 1
            and self.domain.high[0] < MOST_PLANS
            and not (self.task.matches or self.is_equality.any() or self.domain.feasible_set)
        )

    @functools.cached_property
    def noise(self) -> noise.Noise:
        return noise.Noise(self.archive, self.loss)

    @functools.cached_property
    def hidden(self) -> HiddenConstraints:
        is_plain = not (self.task.matches or self.limit_count or self.two_valued[0])
        is_partly_exact = self.noise.is_partly_exact and is_plain
        return HiddenConstraints(self.archive, is_partly_exact, self.start_loss, self.scale)

    @functools.cached_property
    def means(self) -> Array:
        """As [run, column]: the mean loss and excesses at each run's point; NaN if not believed."""
        archive, believed = self.archive, self.archive.believed
        own = np.unique(archive.design_points[believed], return_inverse=True)[1]
        means = np.full((len(archive), 1 + self.limit_count), np.nan)
        for column, values in enumerate(archive.results(believed).T):
            means[believed, column] = (np.bincount(own, values) / np.bincount(own))[own]
        return means

    @functools.cached_property
    def start_loss(self) -> float | None:
        rows = self.paid.believed_at(self.domain.start)
        return float(self.means[rows[0], 0]) if len(rows) else None

    @property
    def excess_scales(self) -> Array:
        """The size of each limit's excess in the first runs."""
        first = self.archive.excesses[self.archive.believed][: 2 * self.size + 3]
        return (
            np.quantile(np.abs(first), FIRST_EFFECTS, axis=0)
            if first.size
            else np.zeros(self.limit_count)
        )

    @functools.cached_property
    def violations(self) -> Array:
        """For each run, how far its point is from keeping the limits, each in a size of its own."""
        excesses = self.means[:, 1:]
        sizes = np.nansum(np.abs(excesses), axis=0) + TINY
        room = EQUAL_WITHIN * self.excess_scales
        excesses = np.where(self.is_equality, np.abs(excesses) - room, excesses)
        return np.asarray(np.maximum(excesses / sizes, 0).sum(axis=1))

    @functools.cached_property
    def ranking(self) -> Indices:
        """The rows of the usable runs, best first: by feasibility, and then by loss."""
        rows = np.flatnonzero(self.hidden.usable)
        return np.asarray(rows[np.lexsort((self.means[rows, 0], self.violations[rows]))])

    @functools.cached_property
    def best(self) -> int | None:
        """The row of the best run that could be the answer. An added one may be out of bounds."""
        return self.best_among(self.ranking)

    @property
    def answer(self) -> int:
        """The best run; or, if they agree to ten digits, the best before any restart or descent."""
        assert self.best is not None
        restarted = np.flatnonzero(self.later_searches).min(initial=len(self.archive))
        first = self.best_among(self.ranking[self.ranking < restarted])
        if first is None or self.violations[first]:
            return self.best
        loss, least = self.means[[first, self.best], 0]
        is_as_good = loss <= least + SAME_END * ((self.start_loss or 0.0) - least)
        return first if is_as_good else self.best

    @property
    def later_searches(self) -> Mask:
        """The runs with which a restart or a descent has left the first search's valley."""
        return self.archive.has_role(RESTART) | self.archive.has_role(CENTRE)

    def best_among(self, rows: Indices) -> int | None:
        return next((int(i) for i in rows if self.domain.admits(self.archive.points[i])), None)

    @property
    def best_point(self) -> Array:
        return self.domain.start if self.best is None else self.archive.points[self.best].copy()

    @functools.cached_property
    def active_limits(self) -> Mask:
        """The limits that have stood in the way: a run that is among the best may break them.

        The others are not modelled, and so cost nothing.
        """
        means, margins = self.means[self.ranking], tuning.CLEARLY * self.noise.levels
        doubtful = (means[:, 1:] > -margins[1:]) | self.is_equality
        bar = means[~doubtful.any(axis=1), 0].min(initial=np.inf) + margins[0]
        return np.asarray(doubtful[means[:, 0] <= bar].any(axis=0) | self.is_equality)

    @property
    def is_at_a_limit(self) -> bool:
        """Whether many of the latest runs have broken one."""
        return bool(((self._latest[:, 1:] > 0).sum(axis=0) > AT_A_LIMIT * len(self._latest)).any())

    @functools.cached_property
    def _latest(self) -> Array:
        """The results of the latest usable runs."""
        count = min(2 * self.size + 2, MOST_LATEST_RUNS)
        return self.archive.results(np.flatnonzero(self.hidden.usable)[-count:])

    @functools.cached_property
    def signals(self) -> Array:
        """How much the latest runs have differed: in the loss, and then in each excess."""
        if not len(latest := self._latest):
            return np.zeros(latest.shape[1])
        return np.asarray(np.median(latest - latest.min(axis=0), axis=0))

    @property
    def first_effects(self) -> float:
        """How far the first probes lie above the least loss."""
        losses, least = self.archive.losses, np.nanmin(self.archive.losses)
        firsts = np.append(losses[: 3 * self.size + 3], least)
        return float(np.nanquantile(firsts, FIRST_EFFECTS) - least)

    @functools.cached_property
    def noisy(self) -> bool:
        """Whether noise matters beside the latest runs' signal. This can change either way."""
        matters = self.noise.levels > NOTICEABLE_NOISE * self.signals
        return not self.noise.is_rounding and bool(
            matters[np.append(True, self.active_limits)].any()
        )

    @functools.cached_property
    def flag_gaps(self) -> Array:
        """For the loss and each excess: the gap between its two values if it is a flag, else 0.

        A smooth output also has just two values while few parameters have moved, but then a plane
        through the runs explains them.
        """
        believed = self.archive.believed
        results = self.archive.results(believed)
        low, high = results.min(axis=0, initial=math.inf), results.max(axis=0, initial=-math.inf)
        is_flag = ((results == low) | (results == high)).all(axis=0) & (low < high)
        if is_flag.any():
            moves = (self.archive.points[believed] - self.domain.start) / self.scale
            misses = regression.misses_of_plane(moves, 1.0 * (results == high), len(moves))
            is_flag &= np.abs(misses).max(axis=0) > tuning.ROUNDING
        return np.where(is_flag, high - low, 0.0)

    @property
    def two_valued(self) -> Mask:
        return self.flag_gaps > 0

    @property
    def is_binary(self) -> bool:
        """Whether the loss is a random flag, so that only means of many runs say anything."""
        return self.noisy and bool(self.two_valued[0])

    @functools.cached_property
    def others(self) -> Array:
        """As [run, column]: the outputs that are not fitted, and NaN where a run has none."""
        others = self.archive.others
        table = np.full((len(self.archive), max(map(len, others), default=0)), np.nan)
        for row, own in zip(table, others, strict=False):
            row[: len(own)] = own
        return table

    @property
    def tightenings(self) -> Array:
        """Of the last limit: at each level of a trade-off from the first on, or else just 0."""
        return np.linspace(0, self.task.sweep, SWEEP_LEVELS if self.task.sweep else 1)

    def residual_variance(self, residuals: Array) -> float:
        """Of one of a fit's residuals: 1 if sigma says so, unless they scatter more."""
        found = float(self.loss.value(residuals)) / max(len(residuals) - self.size, 1)
        return max(found, float(self.task.knows_sigma))

    def seed_groups(self, rows: Indices) -> Indices:
        """A number for each run, since a seed may shift all its runs; 0 if it shares none."""
        seeds = self.archive.seeds[rows]
        _, groups, counts = np.unique(seeds, return_inverse=True, return_counts=True)
        return np.where((counts[groups] > 1) & self.noisy, 1 + groups, 0)

    def is_unknown(self, point: Array) -> bool:
        """Whether it has not been run, or its one run was lost by chance."""
        rows = self.paid.rows_at(point)
        if len(rows) == 1 and self.archive.failed[rows[0]]:
            return self.hidden.by_chance
        return not len(rows)

    def is_new(self, point: Array) -> bool:
        return self.is_unknown(point) and not self.paid.is_pending(point)

    def is_worth_running(self, point: Array) -> bool:
        return self.noisy or self.is_new(point)
