"""Every run that auto knows of."""

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.contract import Runs, Task, largest
from asktell.plain import no_numbers, require

# The archive's size, which trades the quality of a model for time and memory.
MOST_RUNS = 10_000
USUAL_FLOATS, MOST_FLOATS = 2**22, 2**26  # the second holds even if a model wants more runs

# Why a run was made. The archive saves a role's place here, so a new one goes at the end.
# `PROBE` has no further meaning. The search reads the others: a `RESTART` (of exploration too) or a
# `CENTRE` marks a later search, and no phase has led to an `ADDED`, `ENQUEUED` or `OTHER` run.
ROLES = (
    "other",
    "added",
    "start",
    "probe",
    "step",
    "repeat",
    "restart",
    "centre",
    "plus",
    "minus",
    "noise check",
    "rival",
    "difference",
    "repeat on its seed",
    "enqueued",
)
OTHER, ADDED, START, PROBE, STEP, REPEAT, RESTART = ROLES[:7]
CENTRE, PLUS, MINUS, NOISE_CHECK, RIVAL, DIFFERENCE, SEED_REPEAT, ENQUEUED = ROLES[7:]
_COLUMNS = ("points", "excesses", "losses", "ids", "seeds", "roles", "design_points", "set_aside")


@attrs.frozen(eq=False)
class Pending:
    """A run that is out while others are planned."""

    id: int = 0
    role: str = OTHER
    point: Array = attrs.Factory(no_numbers)
    due: int = 0  # the archive's count after which no decision waits for it


@attrs.define
class Archive:
    """A row for each finished run, in the order observed, and the ids of those that are out."""

    points: Array  # [run, parameter]
    excesses: Array  # [run, limit]; above 0 breaks the limit
    losses: Array = attrs.Factory(no_numbers)  # NaN for a failure
    ids: Array = attrs.Factory(no_numbers)
    seeds: Array = attrs.Factory(no_numbers)  # below 0, and each its own, where they are unknown
    roles: Array = attrs.Factory(no_numbers)
    design_points: Array = attrs.Factory(no_numbers)  # runs at one point have the same number
    set_aside: Array = attrs.Factory(no_numbers)  # 1 for a result that is not believed
    residuals: list[Array] = attrs.Factory(list)  # not one matrix, which each run would copy
    others: list[Array] = attrs.Factory(list)  # the outputs that are not fitted, if there are any
    # Only if results are adjusted: each run's own loss and excesses, and then what it measured.
    as_told: list[Array] = attrs.Factory(list)
    scenarios: Array = attrs.Factory(no_numbers)  # the number of each run's, if there are any
    out: list[int] = attrs.Factory(list)
    pending: list[Pending] = attrs.Factory(list)  # those that are out, if asynchronous
    count: int = 0  # of finished runs, those that were dropped for room too
    retractions: int = 0  # how often the user has discarded the best run, or the centre's

    @classmethod
    def empty(cls, size: int, limits: int) -> "Archive":
        return cls(np.zeros((0, size)), np.zeros((0, limits)))

    def __len__(self) -> int:
        return len(self.losses)

    @property
    def failed(self) -> Mask:
        return np.isnan(self.losses)

    @property
    def believed(self) -> Mask:
        found: Mask = ~self.failed & (self.set_aside == 0)
        return found

    def results(self, rows: Indices | Mask) -> Array:
        """As [run, column]: the loss, and then each limit's excess."""
        return np.column_stack([self.losses[rows], self.excesses[rows]])

    def has_role(self, role: str) -> Mask:
        found: Mask = self.roles == ROLES.index(role)
        return found

    @property
    def from_the_user(self) -> Mask:
        return self.has_role(ADDED) | self.has_role(ENQUEUED)

    def snapshot(self) -> "Archive":
        """A copy that later runs leave as it is. It shares what is never changed in place."""
        return attrs.evolve(
            self,
            set_aside=self.set_aside.copy(),
            residuals=[*self.residuals],
            others=[*self.others],
            as_told=[*self.as_told],
        )

    def since(self, count: int, first_id: int = 0) -> Indices:
        """The rows of the runs after the first `count`, less any planned before `first_id`."""
        rows = np.arange(len(self) - min(max(self.count - count, 0), len(self)), len(self))
        return np.compress((self.ids[rows] >= first_id) | (self.ids[rows] < 0), rows)

    def runs_at(self, row: int) -> int:
        """How many runs have had the input of this one."""
        return int((self.design_points == self.design_points[row]).sum())

    @property
    def runs_since_repeat(self) -> int:
        return len(self) - 1 - int(np.flatnonzero(self.has_role(REPEAT)).max(initial=0))

    @property
    def expected(self) -> list[Pending]:
        """The pending runs that are not overdue."""
        return [run for run in self.pending if run.due >= self.count]

    def add(self, runs: Runs, keeps_residuals: bool) -> None:
        """Each is a new design point, until `PaidInputs.number_design_points` has seen it."""
        numbers = self.count + np.arange(len(runs.ids), dtype=float)
        columns = {
            "excesses": runs.excesses,
            "losses": runs.losses,
            "ids": runs.ids,
            "seeds": np.where(runs.seeds, runs.seeds, -1 - numbers),
            "roles": [ROLES.index(role if role in ROLES else OTHER) for role in runs.roles],
            "design_points": numbers,
            "set_aside": 0 * numbers,
        }
        self.points = _appended(self.points, runs.points)
        for name, column in columns.items():
            setattr(self, name, np.concatenate([getattr(self, name), column]))
        if keeps_residuals:
            rows = zip(runs.residuals, np.isnan(runs.losses), strict=True)
            self.residuals += [no_numbers() if failed else row.copy() for row, failed in rows]
        if keeps_residuals or runs.others or self.others:
            self.others += [no_numbers()] * (len(self) - len(numbers) - len(self.others))
            self.others += list(runs.others) or [no_numbers()] * len(numbers)
        self.scenarios = np.append(self.scenarios, runs.scenarios)
        if len(runs.measured) or len(runs.scenarios) or self.as_told:
            self.as_told += [no_numbers()] * (len(self) - len(numbers) - len(self.as_told))
            for i, own in enumerate(runs.measured or [no_numbers()] * len(numbers)):
                has_worked = len(own) or not np.isnan(runs.losses[i])
                row = np.concatenate([runs.losses[i : i + 1], runs.excesses[i], own])
                self.as_told.append(row if has_worked else no_numbers())
        self.count += len(numbers)
        self.out = sorted(set(self.out).difference(runs.ids))
        self.pending = [run for run in self.pending if run.id not in runs.ids]

    def trim(self, needed: int, centre: Array, scale: Array, awaited: list[int]) -> None:
        """Bound time and memory, with room for `needed` runs. Those farthest from `centre` go.

        The runs with the ids that are `awaited` stay, since a step still needs them.
        """
        width = self.points.shape[1] + sum(
            max(map(len, own[-20:]), default=0) for own in (self.residuals, self.others)
        )
        capacity = max(USUAL_FLOATS // width, needed, 2)
        capacity = min(capacity, MOST_FLOATS // width + 2, max(MOST_RUNS, needed))
        if len(self) <= capacity:
            return
        distances = np.array([largest((point - centre) / scale) for point in self.points])
        distances[np.where(self.believed, self.losses, np.inf).argmin()] = -2
        distances[self.has_role(START) | (self.set_aside > 0)] = -1
        # A tenth more than must go, so that this is seldom done.
        kept = np.argsort(distances, kind="stable")[: capacity - capacity // 10]
        self.keep(np.union1d(kept, np.flatnonzero(np.isin(self.ids, awaited))))

    def keep(self, kept: Indices) -> None:
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[kept])
        self.residuals = [self.residuals[row] for row in kept] if self.residuals else []
        self.others = [self.others[row] for row in kept] if self.others else []
        self.as_told = [self.as_told[row] for row in kept] if self.as_told else []
        self.scenarios = self.scenarios[kept] if len(self.scenarios) else self.scenarios

    def check(self, task: Task) -> None:
        """Refuse a saved archive that this code could not have written."""
        limits, keeps_residuals = len(task.equalities), task.matches
        columns = [getattr(self, name) for name in _COLUMNS]
        columns += [self.scenarios] * (task.has_scenarios or bool(len(self.scenarios)))
        columns += [self.as_told] * bool(self.as_told)
        widths = {row.shape for row in self.as_told} - {(0,)}
        least = 1 + limits + len(task.chances)
        require(len(widths) <= 1 and all(len(w) == 1 and w[0] >= least for w in widths), "a result")
        most = len(task.strata) or np.inf
        require(((self.scenarios >= 0) & (self.scenarios < most)).all(), "a run's scenario")
        columns += [self.residuals] * keeps_residuals
        columns += [self.others] * (keeps_residuals or bool(self.others))
        require(all(len(column) == len(self) for column in columns), "the archive")
        require(self.excesses.shape[1] == limits and len(self) <= self.count, "the archive")
        require((np.abs(self.points) <= 1e300).all(), "a point in the archive")
        require(np.isin(self.set_aside, (0, 1)).all(), "the archive")
        for run in self.pending:
            is_a_point = run.point.shape == self.points.shape[1:] and np.isfinite(run.point).all()
            require(is_a_point and run.id in self.out, "a pending run")
        numbers = (self.ids, self.seeds, self.design_points, self.results(~self.failed))
        require(all((np.abs(column) <= 1e100).all() for column in numbers), "the archive")
        shapes = {row.shape for row in self.others} - {(0,)}
        require(len(shapes) <= 1 and all(len(own) == 1 for own in shapes), "the outputs")
        if keeps_residuals:
            rows = [self.residuals[row] for row in np.flatnonzero(~self.failed)]
            require(len({row.shape for row in rows}) <= 1, "the residuals")
            require(
                all(r.ndim == 1 and len(r) and np.isfinite(r).all() for r in rows), "a residual"
            )


def _appended(table: Array, rows: Array) -> Array:
    """The table is the top of a larger one where it can be, so that it is seldom copied."""
    count, whole = len(table) + len(rows), table.base
    if whole is None or whole.shape[1:] != table.shape[1:] or len(whole) < count:
        whole = np.empty((count + count // 4, table.shape[1]))
        whole[: len(table)] = table
    whole[len(table) : count] = rows
    return np.asarray(whole[:count])
