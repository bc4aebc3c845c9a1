"""What the state machine asks of a method, and what it gives one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from asktell.checks import Array, Indices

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


@attrs.frozen(eq=False)
class Domain:
    """The coordinates that a method searches."""

    start: Array
    low: Array
    high: Array
    scale: Array  # given, or else inferred
    given_scale: Array  # given, or else 1
    whole: Indices  # the integer coordinates

    def clip(self, points: Array) -> Array:
        clipped: Array = np.minimum(np.maximum(points, self.low), self.high)
        return clipped

    def nearest(self, point: Array) -> Array:
        """A copy that is within the bounds and whole in its integers."""
        point = self.clip(point)
        point[..., self.whole] = np.rint(point[..., self.whole]) + 0.0  # which turns -0.0 into 0.0
        return point

    def holds(self, point: Array) -> bool:
        return bool((np.isfinite(point) & (self.low <= point) & (point <= self.high)).all())


@attrs.frozen
class Setup:
    domain: Domain
    seed: int
    parallel: int
    common_seeds: bool
    budget: int  # for the search, as first set


class Allowance(NamedTuple):
    spent: int
    limit: int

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
    memo: Any = None  # whatever `absorb` would otherwise compute again; never saved


class Algorithm(Protocol[State]):
    """Frozen settings. All progress is in the state, an attrs class of plain data."""

    def start(self) -> State: ...

    def restored(self, data: Any) -> State:
        """The state from its saved form, checked."""

    def plan(self, state: State, allowance: Allowance) -> Plan | None:
        """The next block, or None if it does not fit. Pure: a reload plans it again."""

    def absorb(self, state: State, plan: Plan, losses: Array) -> None:
        """Move the state on. Lower losses are better, and NaN marks a failure."""

    def iterate(self, state: State) -> Array: ...

    def recommendation(self, state: State) -> Array: ...

    def iterations(self, state: State) -> int: ...

    def gains(self, state: State) -> dict[str, float]: ...

    def scale(self, state: State) -> Array:
        """The length, in each coordinate, that the gains call 1."""

    def hessian(self, state: State) -> Array | None:
        """A matrix, a diagonal, or None if the method keeps neither."""

    def noise(self, state: State) -> float:
        """The standard deviation of a value near the iterate; 0 if the method cannot say."""

    def saw_noise(self, state: State) -> bool | None:
        """Whether repeats of a point differed; None if the method cannot say."""
