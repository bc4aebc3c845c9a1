"""What the state machine asks of a method, and what it gives one.

A method works run by run. It *proposes* trials, given those that are out; *commits* to a proposal
once that has been handed out; and *observes* each result, in any order. Usually the machine waits
for a whole block, and then has it observed in the order of its ids. If the setup is asynchronous,
each result is observed as it comes, and a method must propose more whatever is still out.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.domain import Domain
from asktell.methods.misfit import SQUARES, Misfit

LARGEST_MATRIX = 2000
MOST_PLANS = 2000  # in a list; the time to compare them grows with their cube
LARGEST_MEASURED = 1e100  # which also stands for a comparison that is undefined in a run
_BLOCK_ROWS = 32
_BLOCK_FLOATS = 2**22
_WIDE_BLOCK_FLOATS = 2**25


class MethodState(Protocol):
    """All of a method's progress: an attrs class of plain data, which has at least these."""

    @property
    def iterations(self) -> int: ...

    @property
    def out(self) -> list[int]:
        """The ids of the trials that it waits for, in order."""


State = TypeVar("State", bound=MethodState)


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


class ChanceLimit(NamedTuple):
    """A constraint on outputs whose excess is `factor` times (a share of the runs - `share`)."""

    limit: int  # its place among those constraints
    share: float
    factor: float


class OfMeans(Protocol):
    """Results that are functions of the means of what runs have `measured`, as [run, column].

    The first columns are those of the task's `chances`. A run counts for a chance if it has 0 or
    less there.
    """

    @property
    def results(self) -> Indices:
        """Which they are. The loss is 0, and the limits follow."""

    @property
    def needs_mean(self) -> Mask:
        """The columns in which they are not linear."""

    def numbers(self, measured: Array) -> Array:
        """What means are taken of."""

    def linearised(self, points: Array, numbers: Array, means: Array) -> Array:
        """As [run, result]: by the tangent at each run's `means`; NaN where it is undefined."""


@attrs.frozen
class Task:
    """What a run's outputs are for."""

    matches: bool = False  # the loss is a sum over residuals
    knows_sigma: bool = False  # and those are in standard deviations
    equalities: tuple[bool, ...] = ()  # for each constraint on outputs
    tolerance: float | None = None
    misfit: Misfit = SQUARES  # what each residual adds
    sweep: float = 0.0  # by how much the last limit is tightened, at the far end of a trade-off
    chances: tuple[ChanceLimit, ...] = ()
    has_scenarios: bool = False
    strata: tuple[float, ...] = ()  # the scenarios' weights, if they are so few that each is run


@attrs.frozen
class Setup:
    domain: Domain
    seed: int
    parallel: int
    common_seeds: bool
    budget: int  # for the search, as first set
    task: Task = Task()
    asynchronous: bool = False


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
    cache: Any = None  # whatever would otherwise be computed again; never saved
    phase: str = ""  # of the search, if the method has several
    seeds: Mapping[int, int] = {}  # by place: the seed of an earlier run, to be used again


@attrs.frozen
class Wait:
    """There is nothing to run until a trial that is out comes back."""


@attrs.frozen
class Stop:
    """The search is over: for this reason, or because no more fits the budget."""

    reason: str | None = None


ALL_TRIED = "early: every point has been tried"
NONE_UNTRIED_FOUND = "early: no point could be found that has not been tried"
EXHAUSTED = (ALL_TRIED, NONE_UNTRIED_FOUND)  # the reasons after which more budget is of no use


class Handout(NamedTuple):
    """A plan as it was handed out. `cache` is None after a reload."""

    allowance: Allowance
    roles: list[str]
    memo: dict[str, Any] | None
    cache: Any = None

    @property
    def ids(self) -> range:
        return range(self.allowance.first_id, self.allowance.first_id + len(self.roles))


class Awaited(NamedTuple):
    """The trials of a block."""

    ids: Sequence[int]
    roles: Sequence[str]
    points: Array


class Runs(NamedTuple):
    """Finished runs, a row each. Lower losses are better, and NaN marks a failure."""

    ids: Sequence[int]  # below 0 for a run that was made elsewhere
    roles: Sequence[str]
    points: Array
    seeds: Sequence[int]  # 0 where it is unknown
    losses: Array
    excesses: Array  # over each constraint on outputs, so above 0 breaks it
    residuals: Array
    others: Sequence[Array] = ()  # beside those: each run's outputs that are kept and not fitted
    scenarios: Sequence[int] = ()  # the number of each run's, if there are any
    measured: Sequence[Array] = ()  # of each run, for `of_means`; empty for a failure
    of_means: OfMeans | None = None


class BestRun(NamedTuple):
    point: Array
    loss: float
    breaks_a_limit: bool


class Advice(NamedTuple):
    """A method's answer, and what it knows that helps to confirm it."""

    point: Array
    estimate: float | None = None  # of the loss there
    noise: Sequence[float] = ()  # standard deviations there: of the loss, then of each excess
    exact: Sequence[float] = ()  # if no noise has shown: its loss, the start's, and its excesses
    binding: Sequence[bool] = ()
    start_noise: float = 0.0  # the loss's standard deviation near the start
    sizes: Sequence[float] = ()  # of each excess in the first runs, by which an equality is judged
    # [constraint, the price and its standard error]: those on outputs, and then those on parameters
    prices: Array | None = None
    flag_gaps: Sequence[float] = ()  # of each excess that has had just two values, and else 0
    notes: Sequence[str] = ()  # on what could not be computed
    # [constraint on outputs, its mean excess and the standard error], by all the runs so far
    excesses: Array | None = None
    # [chance limit, its share by the runs so far, and the number of runs that this is worth]; the
    # number is infinite if a repeat in the same scenario has never differed
    shares: Array | None = None


class Span(NamedTuple):
    """The directions that the runs have moved along, which are orthonormal once whitened.

    The last `blends` of them were drawn at random, and so are a sample of those never run.
    """

    basis: Array  # [coordinate, direction], in scales
    blends: int
    unrun: float  # the variance of the directions that were never run, over that of the blends
    prior_rows: Array  # [row, direction]: the slopes of the prior's residuals
    prior_residuals: Array


class Sensitivity(NamedTuple):
    """A fit's columns at one point: the residuals, the excesses, and then any other outputs."""

    values: Array
    variances: Array  # of those: from noise, or from the resolution of the outputs
    jacobian: Array  # [column, coordinate], by moves in `scale`
    jacobian_error: Array  # [coordinate, coordinate]: what the Jacobian's errors add to J'J
    scale: Array
    is_noisy: bool
    span: Span | None = None  # if there is one, its directions stand for the coordinates above
    at_prior: Array | None = None  # the columns at the prior's centre, if that has been run


class Status(NamedTuple):
    """Where a search is, for display."""

    iterate: Array
    gains: dict[str, float]
    scale: Array  # the length, in each coordinate, that the gains call 1


class Comparison(NamedTuple):
    """Of some points with the answer. A 3 is a mean and the ends of its 95 % interval."""

    runs: Sequence[int]
    behind: Array  # [point, 3]: by how much its loss is higher
    excesses: Array  # [point, constraint on outputs, 3]
    chances: Sequence[float]  # that it is the best of these points that keeps the limits


class Findings(Protocol):
    """What the runs say of any point, as they stood at one moment.

    An *output* here is a residual or one of the other outputs; or the loss, if there are neither.
    The last axis has a mean and the ends of its 95 % interval, which may be infinite.
    """

    def outputs(self, points: Array) -> Array:
        """As [point, output, 3]."""

    def changes(self, points: Array, reference: Array) -> Array:
        """From the reference to each point, as [point, output, 3]."""

    def compared(self, points: Array) -> Comparison: ...

    def runners_up(self, most: int) -> Array:
        """Good points that were run, apart from the answer, the start and each other.

        The bottoms of other valleys come first.
        """

    def curve(self) -> tuple[Array, Array]:
        """A trade-off's efficient points, and by how much each lets the last limit be tightened."""

    def most_tightening(self) -> float:
        """Of the last limit, that some point is known to keep; minus infinity if none is."""


class Algorithm(Protocol[State]):
    """Every method. It holds only frozen settings, and all its progress is in the state."""

    # The search.

    def propose(self, state: State, allowance: Allowance) -> Plan | Wait | Stop:
        """Changes nothing."""

    def commit(self, state: State, handout: Handout) -> None:
        """Adopt what the plan decided. Its trials are now out."""

    def observe(self, state: State, runs: Runs) -> None:
        """Take in results: of trials that are out, or of any other runs."""

    def advice(self, state: State, final: bool) -> Advice:
        """Its answer. `final` says that the search is over."""

    # When a block is no longer awaited as a whole.

    def expect(self, state: State, awaited: Awaited) -> None:
        """From now on, each trial of the block that was last committed to is awaited alone."""

    def withdraw(self, state: State) -> None:
        """Stop waiting for the trials that are out. They may still be observed, as other runs."""

    # Its state.

    def start(self) -> State: ...

    def restored(self, data: Any) -> State:
        """The state from its saved form, checked."""

    def check(self, state: State, handout: Handout) -> None:
        """Refuse a saved block that this state could not commit to."""

    # What it reports.

    def status(self, state: State) -> Status: ...

    def hessian(self, state: State) -> Array | None:
        """A matrix, a diagonal, or None if the method has neither."""


@runtime_checkable
class KeepsRuns(Protocol):
    """What a method can offer if it keeps all its runs, as only `auto` does."""

    def forget(self, state: Any, run_id: int) -> Array | None:
        """Go on as if this run had not been made. Gives its point, if it was still kept."""

    def fallback(self, state: Any, rejected: Array) -> Advice:
        """The answer in place of a point that a confirmation has rejected; or else that point."""

    def better_than(self, state: Any, point: Array) -> Advice | None:
        """A point that all the runs, those of its confirmation too, show to beat this one."""

    def findings(self, state: Any, answer: Array) -> Findings:
        """Each is worked out only when it is asked for."""

    def best_run(self, state: Any) -> BestRun | None:
        """One that keeps the limits is better than any that does not."""

    def plans_without_result(self, state: Any) -> Array:
        """For a domain of one category: the points of the values that no run has worked for."""

    def set_aside(self, state: Any) -> list[int]:
        """The ids of the runs whose results it does not believe."""

    def sensitivity(self, state: Any, point: Array, final: bool) -> Sensitivity | None:
        """For a fit to data; None if the runs cannot tell."""

    def repeats_needed(self, state: Any) -> int | None:
        """How many runs confirm an answer while no noise has shown; None for the usual number."""

    def has_limits_in_play(self, state: Any) -> bool:
        """Whether a constraint on outputs is near enough for its verdict to need many runs."""
