"""What the state machine asks of a method, and what it gives one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.domain import Domain

LARGEST_MATRIX = 2000
_BLOCK_ROWS = 32
_BLOCK_FLOATS = 2**22
_WIDE_BLOCK_FLOATS = 2**25

State = TypeVar("State")


def block_limit(size: int, parallel: int, points_per_row: int) -> int:
    """How many directions one block may hold, so that memory stays bounded."""
    floats = size * points_per_row
    for_workers = min(parallel // points_per_row, _WIDE_BLOCK_FLOATS // floats)
    if for_workers > 1:  # a whole number of rounds keeps every worker busy
        rounds = min(_BLOCK_ROWS, _BLOCK_FLOATS // floats) // for_workers
        return for_workers * max(1, rounds)
    return max(1, min(_BLOCK_ROWS, _BLOCK_FLOATS // floats))


def largest(values: Array) -> float:
    """The largest magnitude, or NaN if there is one. `max` itself is slow for a hot path."""
    sizes = np.abs(values)
    return float(sizes[sizes.argmax()])


def unscaled(hessian: Array, scale: Array) -> Array:
    """A Hessian, or its diagonal, from units of `scale` to the domain's own."""
    with np.errstate(all="ignore"):
        return hessian / scale / (scale[:, None] if hessian.ndim == 2 else scale)


@attrs.frozen
class Task:
    """What a run's outputs are for."""

    matches: bool = False  # the loss is a sum of squared residuals
    knows_sigma: bool = False  # and those are in standard deviations
    equalities: tuple[bool, ...] = ()  # for each constraint on outputs
    tolerance: float | None = None


@attrs.frozen
class Setup:
    domain: Domain
    seed: int
    parallel: int
    common_seeds: bool
    budget: int  # for the search, as first set
    task: Task = Task()


class Allowance(NamedTuple):
    spent: int
    limit: int
    first_id: int  # of the block; no two blocks have the same

    @property
    def left(self) -> int:
        return self.limit - self.spent

    @property
    def share(self) -> float:
        return self.spent / self.limit


class Plan(NamedTuple):
    """Points to measure. Those with the same number in `groups` share a seed."""

    points: Array
    roles: Sequence[str]
    groups: Sequence[int]
    memo: dict[str, Any] | None = None  # plain data, recorded with the block
    cache: Any = None  # whatever `absorb` would otherwise compute again; never saved


class Runs(NamedTuple):
    """Finished runs, a row each. Lower losses are better, and NaN marks a failure."""

    points: Array
    seeds: Sequence[int]  # 0 where it is unknown
    losses: Array
    excesses: Array  # over each constraint on outputs, so above 0 breaks it
    residuals: Array
    added: bool = False  # made elsewhere, so perhaps rounded, or by another version of the model


class Advice(NamedTuple):
    """A method's answer, and what it knows that helps to confirm it."""

    point: Array
    estimate: float | None = None  # of the loss there
    noise: Sequence[float] = ()  # standard deviations there: of the loss, then of each excess
    exact: Sequence[float] = ()  # if no noise has shown: its loss, the start's, and its excesses
    binding: Sequence[bool] = ()
    stderr: Array | None = None  # of each coordinate


class Algorithm(Protocol[State]):
    """Frozen settings. All progress is in the state, an attrs class of plain data."""

    plans_by_count: bool  # a block's seeds and roles, and not its points, say what it is for

    def start(self) -> State: ...

    def restored(self, data: Any) -> State:
        """The state from its saved form, checked."""

    def check(self, state: State, memo: Any, allowance: Allowance, size: int) -> None:
        """Refuse a saved block of `size` trials that `absorb` could not take."""

    def plan(self, state: State, allowance: Allowance) -> Plan | str | None:
        """The next block; or why none is worth running; or None if none fits. Changes nothing."""

    def absorb(self, state: State, runs: Runs, allowance: Allowance, memo: Any, cache: Any) -> None:
        """Move the state on by a planned block. `cache` is None after a reload."""

    def learn(self, state: State, runs: Runs) -> None:
        """Take in runs that are no whole block of this method's."""

    def iterate(self, state: State) -> Array: ...

    def advice(self, state: State, final: bool) -> Advice:
        """`final` says that the search is over."""

    def repeats_needed(self, state: State) -> int | None:
        """How many runs confirm an answer while no noise has shown; None for the usual number."""

    def iterations(self, state: State) -> int: ...

    def gains(self, state: State) -> dict[str, float]: ...

    def scale(self, state: State) -> Array:
        """The length, in each coordinate, that the gains call 1."""

    def hessian(self, state: State) -> Array | None:
        """A matrix, a diagonal, or None if the method keeps neither."""
