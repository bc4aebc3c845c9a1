"""How much results vary at one point, and which results are not to be believed.

All of it comes from runs that were made again: at the same point on another seed, which is a
*repeat*, or right beside a point on the same seed, which is a *noise check*. A simulator that
repeats exactly can still have a *resolution*, from rounding or from a solver's tolerance.
"""

import math

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import (
    ADDED,
    CENTRE,
    NOISE_CHECK,
    REPEAT,
    SEED_REPEAT,
    Archive,
)
from asktell.methods.auto.evidence.loss import Loss
from asktell.methods.numerics import regression
from asktell.methods.streams import LARGEST_SEED

LATEST_REPEATS = 6  # that are pooled; more are surer, and sooner out of date
RECENT_HEIGHT = 20  # times its difference, by which a repeat may lie above the best run
STALE_NOISE = 0.07  # of a higher repeat's difference, which is taken to be left at the best
# Factors on the bound on the noise. Many outputs measure it well with a single repeat.
MANY_OUTPUTS, MARGIN_FOR_MANY, MARGIN_FOR_FEW = 4, 1.3, 2.0

# A result that is set aside wrongly hides noise, and one that is believed wrongly misleads.
OUTLIER_RATIO, OUTLIER_ODDS = 8.0, 3000.0  # over other repeats' differences; against chance
MOST_OUTLIERS = 0.02  # of the runs, and one more; beyond that they are noise
MOST_RUNS_OF_A_DISPUTE = 4
MOST_TIES = 0.3  # the share of the points that may have one value of an output that counts as exact
ROUNDED_BY_HAND = 0.01  # of the losses' range, in an added run


class Noise:
    """Standard deviations of one run, from the latest repeats. They are 0 until some differ."""

    levels: Array  # on a new seed: of the loss, and then of each limit's excess
    level: float  # the first of those
    first_level: float  # the same from the first repeats, which were near the start
    unshared_levels: Array | None  # what a shared seed leaves of those; None before a noise check
    unshared: float | None  # the first of those
    output_level: float  # the length of the outputs' noise
    output_bound: float  # a generous bound on that length, near the best run
    repeats: int
    recent_repeats: int  # those of the latest that were made near the best loss
    is_rounding: bool  # no more than the last digits have differed
    is_exact: bool  # and there has been a repeat to show that
    is_partly_exact: bool  # some repeats agree and others do not, as beside a penalty
    disputed: (
        int | None
    )  # the row of a run to repeat on its own seed; its repeat does not count yet

    def __init__(self, archive: Archive, loss: Loss) -> None:
        pairs = _repeats(archive)
        self.disputed = _disputed(archive, pairs)
        pairs = pairs[(pairs != self.disputed).all(axis=1)]
        differences = archive.results(pairs[:, 1]) - archive.results(pairs[:, 0])
        differs = _beyond_rounding(archive, pairs, differences) | _differs_as_told(archive, pairs)
        differing = np.flatnonzero(differs)
        self.repeats, self.is_rounding = len(pairs), not len(differing)
        self.first_level = _deviation(differences[: tuning.MOST_FIRST_REPEATS, 0]).item()
        self.is_exact = self.is_rounding and self.repeats > 0

        # An output that seldom differs must not pass for exact, so we reach back to where it did.
        first = max(min([len(pairs) - LATEST_REPEATS, *differing[-1:]]), 0)
        pairs, differences = pairs[first:], differences[first:]
        changes = np.atleast_2d(np.subtract(*(loss.outputs(archive, rows) for rows in pairs.T)))
        lengths = np.linalg.norm(changes, axis=1)[: len(pairs)]
        self.levels, self.output_level = _deviation(differences), _deviation(lengths).item()
        self.is_partly_exact = bool(len(differing) and lengths.any() and not lengths.all())

        recent = _near_the_best(archive, pairs, differences)
        self.recent_repeats = int(recent.sum())
        self.output_bound = _bound(lengths, recent, changes.shape[1])
        if recent.any():
            self.levels[0] = _deviation(differences[recent, 0])

        checks = rises_from_centre(archive, np.flatnonzero(archive.has_role(NOISE_CHECK)))
        self.unshared_levels = _deviation(checks[-tuning.LATEST_CHECKS :]) if len(checks) else None
        self.unshared = None if self.unshared_levels is None else float(self.unshared_levels[0])
        if self.unshared and not self.is_rounding:
            self.levels[0] = max(self.levels[0], self.unshared)
        self.level = float(self.levels[0])

    @property
    def in_second_difference(self) -> float:
        """The length of a `second_difference` that is noise alone, of runs on three seeds."""
        return math.sqrt(6) * self.output_level


def _beyond_rounding(archive: Archive, pairs: Indices, differences: Array) -> Mask:
    """For each repeat: whether a column differs by more than the last digits of its range.

    A loss that is near 0 is held to the digits of its own value.
    """
    results = archive.results(archive.believed)
    sizes = np.tile(np.ptp(results, axis=0) if len(pairs) else 0.0, (len(pairs), 1))
    sizes[:, 0] = np.minimum(sizes[:, 0], np.abs(archive.losses[pairs[:, 0]]))
    return np.asarray((np.abs(differences) > tuning.ROUNDING * sizes).any(axis=1))


def _differs_as_told(archive: Archive, pairs: Indices) -> Mask:
    """For each repeat: whether the outputs behind its chances and expressions have differed.

    Two runs may both count for a chance, and so have equal results, though the output is noisy.
    """
    first = 1 + archive.excesses.shape[1]
    width = max(map(len, archive.as_told), default=0)
    if width <= first or not len(pairs):
        return np.zeros(len(pairs), bool)
    table = np.array([own if len(own) else np.full(width, np.nan) for own in archive.as_told])
    table = table[:, first:]
    rounding = tuning.ROUNDING * (np.fmax.reduce(table) - np.fmin.reduce(table))
    return np.asarray((np.abs(table[pairs[:, 1]] - table[pairs[:, 0]]) > rounding).any(axis=1))


def _near_the_best(archive: Archive, pairs: Indices, differences: Array) -> Mask:
    """Noise often falls with the loss, so a repeat far above the best run says little of it.

    Its height is held against the largest difference of any repeat from it on.
    """
    heights = archive.losses[pairs[:, 1]] - archive.losses[archive.believed].min(initial=np.inf)
    largest_since = np.maximum.accumulate(np.abs(differences[::-1, 0]))[::-1]
    return np.asarray(heights <= RECENT_HEIGHT * largest_since)


def _bound(lengths: Array, recent: Mask, outputs: int) -> float:
    """On the outputs' noise near the best run, from the lengths of the repeats' differences."""
    if not lengths.any():
        return math.inf
    level = _deviation(lengths[recent]) if recent.any() else STALE_NOISE * lengths[-1]
    margin = 1 + MARGIN_FOR_FEW / max(recent.sum(), 1)
    return float(level * (MARGIN_FOR_MANY if outputs > MANY_OUTPUTS else margin))


def second_difference(archive: Archive, loss: Loss, at_points: list[Indices]) -> float | None:
    """Its length, from the runs at a line's start, end and middle; None if one has no run.

    On a short line it is noise or resolution, and on a long one curvature.
    """
    rows = [own[:1] for own in at_points]
    if not all(map(len, rows)):
        return None
    return float(np.linalg.norm([1, 1, -2] @ loss.outputs(archive, np.concatenate(rows))))


def resolution(moves: Array, outputs: Array, fitted: float) -> float:
    """The length of the rounding error in a run's outputs. Both tables have a row for each run.

    The nearest runs scatter about a plane by so much, and a model has `fitted` it as noise. Both
    also hold some curvature, so the lesser counts. Runs that all round alike hide it from both.
    """
    misses = regression.misses_of_plane(moves, outputs, moves.shape[1] + 3)
    scatter = min(float(np.linalg.norm(misses)) / math.sqrt(2), fitted)
    return max(scatter, quantum(outputs) * math.sqrt(outputs.shape[1] / 12))


def varying(archive: Archive, table: Array, in_a_scenario: bool = False) -> Mask:
    """For each column of a table as [run, column]: whether two runs at one point differ in it."""
    rows, keys = np.flatnonzero(archive.believed), [archive.design_points]
    labels = np.array([archive.scenarios] * bool(in_a_scenario and len(archive.scenarios)) + keys)
    rows = rows[np.lexsort(labels[:, rows])]
    values, is_repeat = table[rows], ~np.diff(labels[:, rows]).any(axis=0)
    rounding = tuning.ROUNDING * np.fmax.reduce(np.abs(values), initial=0)
    return np.asarray((np.abs(np.diff(values, axis=0))[is_repeat] > rounding).any(axis=0))


def steady(archive: Archive, table: Array) -> Mask:
    """For each column: whether no seed has ever changed it, and that cannot be luck.

    Repeats of a flag, or of a count that is mostly 0, agree by luck. Many points share its value.
    """
    rows = np.flatnonzero(archive.believed)
    firsts = table[rows[np.unique(archive.design_points[rows], return_index=True)[1]]]
    ties = np.array([np.unique(own, return_counts=True)[1].max(initial=0) for own in firsts.T])
    return np.asarray(~varying(archive, table, True) & (ties <= max(MOST_TIES * len(firsts), 1)))


def quantum(table: Array) -> float:
    """The usual step to which the columns of a table are rounded, or 0 if they are not."""
    gaps = np.diff(np.sort(table, axis=0), axis=0)
    least = np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)
    multiples = gaps / least
    multiples = multiples[(multiples > 0) & (multiples < 20) & (gaps != least)]
    is_whole = np.abs(multiples - np.rint(multiples)) < 0.02
    is_rounded = is_whole.sum() > max(0.8 * len(is_whole), 3)
    return float(np.median(least[least < np.inf])) if is_rounded and (least < np.inf).any() else 0.0


def centres_of(archive: Archive, rows: Indices) -> Indices:
    """Of the descent's runs: the row of the centre that each followed on its seed, or -1."""
    centres = np.flatnonzero(archive.has_role(CENTRE))
    centres = centres[np.argsort(archive.ids[centres])]
    found = np.append(-1, centres)[np.searchsorted(archive.ids[centres], archive.ids[rows])]
    out = [run.id for run in archive.pending if run.role == CENTRE]
    is_own = np.searchsorted(out, archive.ids[found]) == np.searchsorted(out, archive.ids[rows])
    return np.where(is_own, found, -1)


def rises_from_centre(archive: Archive, rows: Indices) -> Array:
    """As [run, column]: each one's results less those of its centre, where both are believed."""
    own, believed = centres_of(archive, rows), archive.believed
    rises = archive.results(rows) - archive.results(own)
    return np.compress((own >= 0) & believed[rows] & believed[own], rises, axis=0)


def _disputed(archive: Archive, pairs: Indices) -> int | None:
    """Of two runs at one point that contradict each other while other runs repeat: one to check.

    Either may be false, or be a true bad day. Only a run on its own seed can tell.
    """
    for pair in pairs[-2:]:
        if archive.losses[pair[0]] == archive.losses[pair[1]]:
            continue
        own = archive.design_points[pairs[:, 0]] == archive.design_points[pair[0]]
        is_open = archive.runs_at(pair[0]) < MOST_RUNS_OF_A_DISPUTE and not own.all()
        if is_open and _contradicts(archive, np.ptp(archive.losses[pair]), pairs[~own]):
            unchecked = (row for row in pair if len(_on_its_seed(archive, row)) == 1)
            return next(
                (int(row) for row in unchecked if 0 < archive.seeds[row] <= LARGEST_SEED), None
            )
    return None


def _on_its_seed(archive: Archive, row: int | np.intp) -> Indices:
    """The rows of the believed runs with this one's point and seed, itself among them."""
    is_here = archive.design_points == archive.design_points[row]
    return np.flatnonzero(is_here & (archive.seeds == archive.seeds[row]) & archive.believed)


def set_aside_outliers(archive: Archive) -> None:
    """After new runs: stop believing a result that its own seed contradicts, if others agree.

    If that happens often, it is the simulator's noise, and all such results count again.
    """
    pairs, added = _repeats(archive), archive.has_role(ADDED)
    pairs = pairs[~added[pairs[:, 0]]]
    if not len(pairs):
        return
    for check in np.flatnonzero(archive.has_role(SEED_REPEAT) & archive.believed)[-1:]:
        here, suspect = (
            archive.design_points == archive.design_points[check],
            _on_its_seed(archive, check)[0],
        )
        rows, others = np.flatnonzero(here & archive.believed & ~added), pairs[~here[pairs[:, 0]]]
        rest = rows[rows != suspect]
        agreeing = np.vstack([others, np.column_stack([rest[:-1], rest[1:]])])
        gap = abs(archive.losses[suspect] - archive.losses[check])
        if len(rest) > 1 and len(others) and _contradicts(archive, gap, agreeing):
            archive.set_aside[suspect] = 1
            if archive.set_aside[~added].sum() > 1 + MOST_OUTLIERS * archive.count:
                archive.set_aside[~added] = 0
    if added.any() and _disputed(archive, _repeats(archive)) is None:
        _set_aside_added(archive)


def _set_aside_added(archive: Archive) -> None:
    """Added runs that ours contradict were rounded; or, if by much, are all of another model."""
    added, pairs = archive.has_role(ADDED), _repeats(archive)
    ours, pairs = archive.believed & ~added, pairs[~added[pairs[:, 0]]]
    shared = np.isin(archive.design_points, archive.design_points[ours])
    for row in np.flatnonzero(added & archive.believed & shared):
        own = archive.losses[ours & (archive.design_points == archive.design_points[row])]
        gap = np.abs(own - archive.losses[row]).min()
        if _contradicts(archive, gap, pairs):
            is_rounded = gap <= ROUNDED_BY_HAND * np.ptp(archive.losses[ours])
            archive.set_aside[row if is_rounded else added] = 1


def _repeats(archive: Archive) -> Indices:
    """Rows of believed runs as [repeat, earlier and later], the latest last.

    An added run pairs only with another, since it may be rounded or of another model. A repeat on
    a run's own seed shows no noise, and counts only in place of that run, once that is set aside.
    Nor does one in the same scenario count, since the scenarios' differences are noise too.
    """
    rows = np.flatnonzero(archive.believed)
    checks = np.flatnonzero(archive.has_role(SEED_REPEAT))
    rows = np.setdiff1d(
        rows, [row for row in checks if len(_on_its_seed(archive, row)) > 1]
    ).astype(int)
    groups = 2 * archive.design_points + archive.has_role(ADDED)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    is_new_seed = (np.diff(archive.seeds[rows]) != 0) | archive.has_role(REPEAT)[rows[1:]]
    if len(archive.scenarios):
        is_new_seed &= np.diff(archive.scenarios[rows]) != 0
    pairs = np.column_stack([rows[:-1], rows[1:]])[(np.diff(groups[rows]) == 0) & is_new_seed]
    ordered: Indices = pairs[np.argsort(pairs[:, 1])]
    return ordered


def _contradicts(archive: Archive, gap: float, pairs: Indices) -> bool:
    """Whether a gap between two losses is beyond both rounding and what these repeats show.

    By chance, one normal difference is r times the largest of k others about once in r ** k.
    """
    usual = np.ptp(archive.losses[pairs], axis=1).max(initial=0)
    ratio = max(OUTLIER_RATIO, OUTLIER_ODDS ** (1 / max(len(pairs), 1)))
    if not gap > ratio * usual:
        return False
    return bool(gap > tuning.ROUNDING * np.abs(np.median(archive.losses[archive.believed])))


def _deviation(differences: Array) -> Array:
    """Of one run, from differences between two, along the first axis."""
    return np.asarray(np.sqrt(np.square(differences).sum(axis=0) / max(2 * len(differences), 1)))
