"""Every run that auto knows of, and what its repeats say about noise."""

import math

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.contract import Runs
from asktell.plain import no_numbers, require

_MOST_RUNS = 10_000
_USUAL_FLOATS, _MOST_FLOATS = 2**22, 2**26
_REPEATS_KEPT = 6
_LEVEL, _IN_LOSS, _IN_OUTPUTS = range(3)
_FRESH = 20  # times their difference
_COLUMNS = ("points", "excesses", "losses", "seeds", "added", "slopes", "spikes")
_ROUNDING = 0.01  # of the losses' range
_SAME = 1e-10  # relative; sums taken on many threads differ by rounding


@attrs.define
class Archive:
    """A row for each run, oldest first. When it is full, the runs farthest from the best go."""

    points: Array
    excesses: Array
    losses: Array = attrs.Factory(no_numbers)  # NaN for a failure
    seeds: Array = attrs.Factory(no_numbers)  # below 0, and each its own, where they are unknown
    added: Array = attrs.Factory(no_numbers)  # 1 for a run made elsewhere
    slopes: Array = attrs.Factory(no_numbers)  # the descent's size of a slope then, or 0
    spikes: Array = attrs.Factory(no_numbers)  # 1 where the descent took the loss for a penalty
    residuals: list[Array] = attrs.Factory(list)  # not one matrix, which each run would copy
    count: int = 0  # those that have gone too
    start_loss: float | None = None
    repeats: int = 0  # runs at a point that had given a value
    noisy: bool = False  # one of those differed
    spread: float = 0.0  # the most by which their losses did
    # Of the latest repeats: the loss, and the difference in it and in the outputs.
    differences: Array = attrs.Factory(lambda: np.zeros((0, 3)))
    flaky: bool = False  # a point has both failed and given a value
    dispute: float = 0.0  # the most by which a run of ours has differed from an added one

    @classmethod
    def empty(cls, size: int, constraints: int) -> "Archive":
        return cls(np.zeros((0, size)), np.zeros((0, constraints)))

    def check(self, constraints: int, matches: bool) -> None:
        columns = [getattr(self, name) for name in _COLUMNS] + [self.residuals] * matches
        require(all(len(column) == len(self) for column in columns), "the archive")
        require(self.excesses.shape[1] == constraints and len(self) <= self.count, "the archive")
        finite = (
            self.points,
            self.seeds,
            self.slopes,
            self.differences,
            self.excesses[self.succeeded],
            self.losses[~np.isnan(self.losses)],
        )
        require(all((np.abs(column) <= 1e300).all() for column in finite), "a run in the archive")
        if matches:
            rows = [self.residuals[i] for i in np.flatnonzero(self.succeeded)]
            alike = len({row.shape for row in rows}) <= 1
            require(
                alike and all(r.ndim == 1 and len(r) and np.isfinite(r).all() for r in rows),
                "the residuals",
            )
        require(self.spread >= 0 and abs(self.start_loss or 0) <= 1e100, "the archive")

    def __len__(self) -> int:
        return len(self.losses)

    @property
    def succeeded(self) -> Mask:
        return np.isfinite(self.losses)

    @property
    def best_point(self) -> Array:
        point: Array = self.points[np.nanargmin(self.losses)]
        return point

    def since(self, count: int) -> Indices:
        """The rows of the runs that came after so many."""
        return np.arange(len(self) - min(max(self.count - count, 0), len(self)), len(self))

    @property
    def is_exact(self) -> bool:
        """Whether a point has been run again, and none has given another result."""
        return self.repeats > 0 and not self.noisy

    @property
    def is_patchy(self) -> bool:
        """Whether noise shows in some places and not in others, as where a limit is missed."""
        return self.noisy and 0 in self.scatter

    @property
    def is_binary(self) -> bool:
        """Whether the objective has been 0 and 1, and nothing else."""
        sizes = np.abs(self.losses[self.succeeded])
        return bool(0 < (sizes == 1).sum() == np.count_nonzero(sizes) < len(sizes))

    @property
    def scatter(self) -> list[float]:
        """By how much the outputs of the latest repeats differed."""
        found: list[float] = self.differences[:, _IN_OUTPUTS].tolist()
        return found

    def fresh_scatter(self) -> list[float]:
        """Of the repeats that were not far above the best run. Noise often falls with the loss."""
        heights = self.differences[:, _LEVEL] - np.nanmin(self.losses, initial=np.inf)
        yardsticks = np.maximum.accumulate(self.differences[::-1, _IN_LOSS])[::-1]
        fresh: list[float] = self.differences[heights <= _FRESH * yardsticks, _IN_OUTPUTS].tolist()
        return fresh

    def most_noise(self) -> float:
        """A generous bound on one run's noise, from repeats alone. For a Match, its length."""
        if not any(self.scatter):
            return math.inf
        latest = self.fresh_scatter() or [0.1 * self.scatter[-1]]
        many = max(map(len, self.residuals[-5:]), default=0) > 4
        return math.sqrt(np.mean(np.square(latest)) / 2) * (1.3 if many else 1 + 2 / len(latest))

    def rows_at(self, point: Array) -> Indices:
        """Equal but for rounding, such as a logarithm's on the way to the user and back."""
        room = 1e-15 * np.abs(point) + 1e-300
        rows = np.flatnonzero(np.abs(self.points[:, 0] - point[0]) <= room[0])
        return np.compress((np.abs(self.points[rows] - point) <= room).all(axis=1), rows)

    def add(self, runs: Runs, start: Array, matches: bool) -> None:
        first, count = len(self), len(runs.losses)
        unknown = -1.0 - self.count - np.arange(count)
        self.points = np.concatenate([self.points, runs.points])
        self.excesses = np.concatenate([self.excesses, runs.excesses])
        self.losses = np.concatenate([self.losses, runs.losses])
        self.seeds = np.concatenate([self.seeds, np.where(runs.seeds, runs.seeds, unknown)])
        self.added = np.concatenate([self.added, np.full(count, float(runs.added))])
        self.slopes = np.concatenate([self.slopes, np.zeros(count)])
        self.spikes = np.concatenate([self.spikes, np.zeros(count)])
        if matches:
            rows = zip(runs.residuals, runs.losses, strict=True)
            self.residuals += [no_numbers() if math.isnan(loss) else r.copy() for r, loss in rows]
        self.count += count
        for row in range(first, len(self)):
            usable = self.start_loss is None and math.isfinite(self.losses[row])
            if usable and np.array_equal(self.points[row], start):
                self.start_loss = float(self.losses[row])
            if not self.noisy or len(self.points[0]) <= 1000:
                self._compare(row)
        if not self.noisy and self.succeeded.sum() > 5:
            # An output that is only ever 0 or 1 can agree with itself by luck, time after time.
            table = np.column_stack([self.losses, self.excesses])[self.succeeded]
            gaps = np.diff(np.sort(table, axis=0), axis=0)
            binary = ((gaps != 0).sum(axis=0) == 1) & np.isclose(gaps.max(axis=0), 1)
            self.noisy = bool(binary[1:].any() or self.is_binary)
        if self.dispute and self.is_exact:
            self._settle_dispute(start)

    def _settle_dispute(self, start: Array) -> None:
        """Ours repeat exactly, so the added runs are rounded, or are of another model."""
        own = self.added == 0
        kept, ours = own.copy(), self.losses[own & self.succeeded]
        if self.dispute <= _ROUNDING * np.ptp(ours if len(ours) else 0):
            for row in np.flatnonzero(~own):
                kept[row] = not own[self.rows_at(self.points[row])].any()
        self._keep(np.flatnonzero(kept))
        at_start = filter(math.isfinite, self.losses[self.rows_at(start)].tolist())
        self.dispute, self.start_loss = 0.0, next(at_start, None)

    def _compare(self, row: int) -> None:
        earlier = self.rows_at(self.points[row])
        earlier = earlier[earlier < row]
        worked = earlier[self.succeeded[earlier]]
        if math.isnan(self.losses[row]) or len(worked) < len(earlier):
            self.flaky |= bool(len(worked) or math.isfinite(self.losses[row]))
        if math.isfinite(self.losses[row]) and len(worked):
            other = [*worked, *worked[self.added[worked] == self.added[row]]][-1]
            now, before = (np.append(self.excesses[i], self.losses[i]) for i in (row, other))
            differs = (np.abs(now - before) > _SAME * np.abs(before)).any()
            if differs and self.added[row] != self.added[other] and not self.noisy:
                self.dispute = max(self.dispute, abs(float(now[-1] - before[-1])), 1e-300)
                return
            self.repeats += 1
            change = (
                self.residuals[row] - self.residuals[other]
                if self.residuals
                else now[-1] - before[-1]
            )
            if self.seeds[row] != self.seeds[other]:
                entry = [now[-1], abs(now[-1] - before[-1]), np.linalg.norm(change)]
                self.differences = np.vstack([self.differences, entry])[-_REPEATS_KEPT:]
            if differs:
                self.noisy, self.spread = True, max(self.spread, abs(float(now[-1] - before[-1])))

    def trim(self, needed: int, centre: Array, lengths: Array) -> None:
        """Keep time and memory bounded, though with room for the `needed` runs of a model."""
        width = self.points.shape[1] + max(map(len, self.residuals[-20:]), default=0)
        capacity = min(
            max(_USUAL_FLOATS // width, needed, 2), _MOST_FLOATS // width + 2, _MOST_RUNS
        )
        if len(self) <= capacity:
            return
        distances = np.array([np.abs((point - centre) / lengths).max() for point in self.points])
        if self.succeeded.any():
            distances[np.nanargmin(self.losses)] = -1
        # A tenth more than must go, so that this is seldom done.
        self._keep(np.sort(np.argsort(distances, kind="stable")[: capacity - capacity // 10]))

    def _keep(self, kept: Indices) -> None:
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[kept])
        self.residuals = [self.residuals[i] for i in kept] if self.residuals else []
