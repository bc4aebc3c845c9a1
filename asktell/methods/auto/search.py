"""The default method: simultaneous perturbation that sets its own widths and steps.

Each block measures a centre and a few pairs around it, on one seed. Half a pair's difference is
a slope, and its sum less twice the centre is a bend. Slopes move the iterate. Bends teach the
critic the Hessian, which shapes the next probes and limits the next steps. The answer is a
running average of the iterates. Nothing is compared but with its own kind, so neither the scale
of the objective nor the units of the parameters matter.

A change to anything here that alters a path needs a new REVISION, and the old one kept readable.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.errors import NewerFormatError
from asktell.methods.auto import scouting
from asktell.methods.auto.critic import MOST_DIAGONAL, Critic, Memory
from asktell.methods.auto.frames import Frames
from asktell.methods.auto.scouting import Scout, Watch
from asktell.methods.auto.shape import Box, Curvature, Shape
from asktell.methods.contract import Allowance, Plan, Setup, block_limit
from asktell.methods.placement import Rounder
from asktell.plain import from_plain, require

REVISION = 1

_PAIRS_A_SEED = 4
_SLOPE_OVER_BEND = 0.27  # at the start, for one parameter
_PACE = 2.5  # widths a cycle, times the square root of the number of cycles
_LONGEST_STEP = 2.0  # widths a cycle
_PACE_DECAY = 0.8
_MOST_HASTE = 3.0
_DRIFT_MEMORY = 1.5  # cycles
_AGREEMENT = 0.4  # standard errors, above which haste grows
_AVERAGING = 4  # iterate k has a weight of about k to this power
_WIDENING, _NARROWING = 1.3, 0.3  # of the bend, in a block
_PRECISION = 1e-12  # a smaller bend, beside the loss itself, is mostly rounding
_ZOOM = 0.7  # in a cycle, as a logarithm
_PRESSING = 0.5  # standard errors of slope against a bound, at which the zoom holds still
_OUTLIER = 3.0


@attrs.define
class AutoState:
    """Points are in scales from the start, and losses in multiples of `unit`."""

    x: Array
    average: Array
    drift: Array  # a running mean of slopes, which shows whether they agree
    zoom: Array  # below 1 where the optimum seems to hug a bound
    memory: Memory
    watch: Watch = attrs.Factory(Watch)
    measurable: Array = attrs.Factory(lambda: np.zeros(0))  # the last x that gave a value
    best: Array = attrs.Factory(lambda: np.zeros(0))  # kept, as measured, until noise shows
    best_loss: float | None = None
    noisy: bool | None = None
    slope_sizes: list[float] = attrs.Factory(list)
    unit: float = 0.0
    bend: float = 0.0  # how much a probe may bend
    haste: float = 1.0
    caution: float = 1.0  # below 1 while probes fail
    width: float = 0.0
    step: float = 0.0
    blocks: int = 0
    pairs: int = 0
    averaged: int = 0
    revision: int = REVISION


class _Memo(NamedTuple):
    """A block is its centres, then its pairs, then any twins, then any repeat of the best point."""

    shape: Shape
    directions: Array
    centre_of: Indices  # for each pair
    centres: int
    twins: int
    allowance: Allowance


class Auto:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._size = setup.domain, len(setup.domain.start)
        self._box = Box(setup.domain)
        self._frames = Frames(self._size, setup.seed)
        self._critic = Critic(self._size)
        self._scout = Scout(self._box, setup.seed, setup.budget)
        self._rounder = Rounder(setup.domain, setup.seed)
        self._pairs_a_seed = min(self._size, _PAIRS_A_SEED)
        self._workers = setup.parallel
        self._most_points = 2 * block_limit(self._size, 2 * setup.parallel, 2) + 1

    def start(self) -> AutoState:
        origin = np.zeros(self._size)
        return AutoState(origin, origin, origin, np.ones(self._size), self._critic.start())

    def restored(self, data: Any) -> AutoState:
        if data["revision"] > REVISION:
            raise NewerFormatError("it holds a newer revision of auto; upgrade asktell")
        state = from_plain(data, self.start())
        box, watch = self._box, state.watch
        self._critic.check(state.memory)
        optional = [state.measurable, watch.find]
        for x in [state.x, state.average, *(x for x in optional if len(x))]:
            require(x.shape == box.low.shape and (np.abs(x) <= 1e50).all(), "a point")
        require(((box.low <= state.x) & (state.x <= box.high)).all(), "the iterate")
        require(
            state.best_loss is None
            or (state.best.shape == box.low.shape and self._domain.holds(state.best)),
            "the best point",
        )
        require(
            watch.phase <= scouting.OVER and (watch.phase != scouting.CHECKING or len(watch.find)),
            "the scouting",
        )
        require(
            state.zoom.min() > 0 and state.zoom.max() <= 1 and np.isfinite(state.drift).all(),
            "a rate",
        )
        require(0 < state.caution <= 1 <= state.haste <= _MOST_HASTE, "a rate")
        require(
            all(0 <= size < math.inf for size in [state.unit, state.bend, *state.slope_sizes]),
            "a size",
        )
        return state

    def _block_size(self, wanted: int, left: int) -> int:
        """Whole rounds of the workers, as far as memory and the budget go."""
        return min(-(-wanted // self._workers) * self._workers, self._most_points, left)

    def plan(self, state: AutoState, allowance: Allowance) -> Plan | None:
        if allowance.left < 3:
            return None
        with np.errstate(all="ignore"):
            if state.watch.phase in (scouting.SCOUTING, scouting.CHECKING):
                return self._scouting_plan(state, allowance)
            return self._probing_plan(state, allowance)

    def _scouting_plan(self, state: AutoState, allowance: Allowance) -> Plan:
        count = self._block_size(8, allowance.left)
        points = self._box.outward(self._scout.points(state.watch, state.x, count))
        points[:, self._domain.whole] = np.rint(points[:, self._domain.whole]) + 0.0
        checking = state.watch.phase == scouting.CHECKING
        return Plan(
            points,
            ["scouting"] * count,
            [allowance.spent + checking * (i // 2) for i in range(count)],
        )

    def _probing_plan(self, state: AutoState, allowance: Allowance) -> Plan:
        # A repeat on a new seed shows whether there is noise. Doubt is renewed ever more rarely.
        repeats = int(
            not state.noisy and state.best_loss is not None and state.blocks.bit_count() == 1
        )
        twins = self._scout.twins_wanted(state.watch)
        group = 1 + 2 * self._pairs_a_seed
        count = self._block_size(group + twins + repeats, allowance.left)
        if count < 3 + twins + repeats:
            twins = repeats = 0
        centres = max(1, (count - twins - repeats) // group)
        centres += (count - twins - repeats - centres) % 2
        pairs = (count - twins - repeats - centres) // 2
        centre_of = np.arange(pairs) * centres // pairs

        reach = self._box.reach(state.x) * state.caution
        shape = Shape(
            self._box,
            state.x,
            state.memory.hessian,
            state.bend,
            reach,
            state.zoom,
            allowance.spent / allowance.limit,
        )
        directions = self._frames.rows(state.pairs, pairs)
        offsets = shape.offsets(directions)
        points = np.zeros((count, self._size))
        points[centres : centres + 2 * pairs : 2] = offsets
        points[centres + 1 : centres + 2 * pairs : 2] = -offsets
        points[centres + 2 * pairs :][:twins] = (
            scouting.TWIN_OFFSET * points[centres : centres + twins]
        )
        points = self._box.outward(points + shape.centre)
        groups = allowance.spent + np.array(
            [*range(centres), *np.repeat(centre_of, 2), *[0] * twins, *[centres] * repeats]
        )
        self._rounder.round(points[:, None], groups.tolist())
        points = self._domain.clip(points)
        self._rounder.separate(
            points[centres : centres + 2 * pairs].reshape(pairs, 2, -1), directions
        )
        if repeats:
            points[-1] = state.best
        roles = (
            ["centre"] * centres + ["plus", "minus"] * pairs + ["calibration"] * (twins + repeats)
        )
        return Plan(
            points,
            roles,
            groups.tolist(),
            _Memo(shape, directions, centre_of, centres, twins, allowance),
        )

    def absorb(self, state: AutoState, plan: Plan, losses: Array) -> None:
        memo: _Memo | None = plan.memo
        if memo is None:
            found = self._scout.judge(state.watch, self._box.inward(plan.points), losses)
            if found is not None:
                self._restart_at(state, found)
        else:
            self._absorb_probes(state, plan, memo, losses)
        if not state.noisy and np.isfinite(losses).any():
            best = int(np.nanargmin(losses))
            if state.best_loss is None or losses[best] < state.best_loss:
                state.best, state.best_loss = plan.points[best].copy(), float(losses[best])

    def _restart_at(self, state: AutoState, x: Array) -> None:
        state.x = state.average = np.clip(
            x, np.maximum(self._box.low, -1e50), np.minimum(self._box.high, 1e50)
        )
        state.memory, state.slope_sizes, state.bend, state.averaged = (
            self._critic.start(),
            [],
            0.0,
            0,
        )

    def _absorb_probes(self, state: AutoState, plan: Plan, memo: _Memo, losses: Array) -> None:
        pairs = slice(memo.centres, memo.centres + 2 * len(memo.centre_of))
        rises = losses[pairs].reshape(-1, 2) - losses[memo.centre_of, None]
        slopes, bends = (losses[pairs][::2] - losses[pairs][1::2]) / 2, rises.sum(axis=1)
        extra = losses[pairs.stop :]
        state.blocks += 1
        state.pairs += len(slopes)
        if len(extra) > memo.twins and math.isfinite(extra[-1]):
            state.noisy = bool(extra[-1] != state.best_loss)
            if state.noisy:
                state.best, state.best_loss = np.zeros(0), None
        if state.watch.phase == scouting.WATCHING:
            self._scout.observe(state.watch, extra[: memo.twins] - losses[0], rises.ravel())
        if not self._survives(
            state, plan, losses, np.isnan(slopes), np.isnan(losses[: memo.centres])
        ):
            return
        state.unit = state.unit or float(np.abs(np.nan_to_num([*slopes, *rises.ravel()])).max())
        if not state.unit:
            return

        # Rounding has moved the points, and it is where they ended up that counts.
        plus, minus = (self._box.inward(plan.points[pairs][side::2]) for side in (0, 1))
        offsets, curvature = (plus - minus) / 2, memo.shape.curvature
        turned = curvature.times(offsets)
        slopes, bends, rises = (
            np.clip(v / state.unit, -1e50, 1e50) for v in (slopes, bends, rises)
        )
        if len(state.memory.rows):  # with the critic's bend, one side of a pair is enough
            one_sided = (rises - (turned * offsets).sum(axis=1, keepdims=True) / 2) * [1, -1]
            slopes = np.where(np.isnan(slopes), np.fmax(*one_sided.T), slopes)
        unnoticed = np.mean(slopes == 0) >= 0.5
        slopes = slopes - (turned * ((plus + minus) / 2 - state.x)).sum(axis=1)
        size = self._slope_size(state, slopes)
        least_bend = _PRECISION * min(float(np.nanmin(np.abs(losses))) / state.unit, 1e50)
        if unnoticed:
            # Too narrow for the objective to notice, as with counts or few printed digits.
            state.bend = least_bend = min(2 * state.bend, 1e100)
        if not size:
            return
        whole = np.isfinite(bends)
        if whole.any():
            groups = memo.allowance.spent + memo.centre_of[whole]
            self._critic.learn(
                state.memory,
                bends[whole],
                groups.astype(float),
                offsets[whole],
                memo.shape.centre,
                size,
                memo.shape.reach,
            )
        self._move(
            state, memo, np.clip(np.nan_to_num(slopes / size), -_OUTLIER, _OUTLIER), offsets, size
        )

        # Bends are held to a multiple of the slopes. So probes narrow as the optimum nears, until
        # noise is all that the slopes show; and narrow further as averaging beats that noise down.
        ratio = _SLOPE_OVER_BEND * (1 + state.pairs / self._size) ** (1 / 3) / math.sqrt(self._size)
        wanted = max(size / ratio, least_bend, _NARROWING * state.bend)
        state.bend = min(wanted, _WIDENING * state.bend or math.inf)

    def _survives(
        self, state: AutoState, plan: Plan, losses: Array, broken: Any, lost_centres: Any
    ) -> bool:
        """Narrow the probes if they fail more than the centre, and leave a failing region."""
        if np.isfinite(losses).any():
            change = 0.07 - 0.22 * broken.mean() + 0.2 * lost_centres.mean()
            state.caution = min(
                max(state.caution * math.exp(change * min(len(broken), 8)), 0.1), 1.0
            )
        if not lost_centres.all():
            state.measurable = state.x
        elif broken.mean() >= 0.5:
            if len(state.measurable):
                state.x = np.clip(state.measurable, self._box.low, self._box.high)
            elif np.isfinite(losses).any():
                self._restart_at(state, self._box.inward(plan.points[np.nanargmin(losses)]))
            return False
        return True

    def _slope_size(self, state: AutoState, slopes: Array) -> float:
        """The root mean square of recent slopes, with the largest few cut down."""
        new = np.minimum(np.abs(slopes[np.isfinite(slopes)]), 1e50).tolist()
        state.slope_sizes = (state.slope_sizes + new)[-max(8, min(self._size, 16), len(new)) :]
        sizes = np.sort(state.slope_sizes)
        if not new or sizes[-1] < 1e-50:
            return 0.0
        usual = sizes[3 * (len(sizes) - 1) // 4]
        return float(
            np.sqrt(np.mean(np.minimum(sizes, 2 * usual if usual > 1e-50 else np.inf) ** 2))
        )

    def _move(
        self, state: AutoState, memo: _Memo, slopes: Array, offsets: Array, size: float
    ) -> None:
        """Step against the slopes, which are in multiples of `size`."""
        box, shape, dimension = self._box, memo.shape, self._size
        spent, cycles = memo.allowance.spent / memo.allowance.limit, len(slopes) / dimension
        gradient = slopes @ memo.directions / math.sqrt(len(slopes))
        rate = min(0.5, cycles / _DRIFT_MEMORY)
        agreement = float(np.clip(gradient @ state.drift / math.sqrt(dimension), -2, 2))
        state.drift = (1 - rate) * state.drift + math.sqrt(rate * (2 - rate)) * gradient
        state.haste = min(
            max(state.haste * math.exp(0.3 * (agreement - _AGREEMENT) * math.sqrt(rate)), 1.0),
            _MOST_HASTE,
        )

        # Stochastic descent wants steps of 1 / (noise * sqrt(cycles)), but none beyond Newton's.
        pace = (
            _PACE
            / math.sqrt(memo.allowance.limit / 2 / dimension)
            / max(state.memory.noise_share, 1e-3)
        )
        pace = min(pace, _LONGEST_STEP / max(1, cycles)) * state.haste * (1 - spent) ** _PACE_DECAY
        direction = slopes @ offsets
        stiffness = direction @ Curvature(state.memory.hessian, shape.widest).times(direction)
        step = float(np.fmin(pace / math.sqrt(dimension), size * (slopes @ slopes) / stiffness))

        # A bound is neared by stages, since the objective may blow up there.
        x, slack = state.x, shape.floor / 20
        low, high = (
            np.maximum(x - 0.6 * (x - box.low) - slack, box.low),
            np.minimum(x + 0.6 * (box.high - x) + slack, box.high),
        )
        x = np.clip(x - step * direction, low, high)
        if not np.abs(x).max() < 1e50:
            return
        hugging = box.room(x) < shape.floor * (0.3 + 0.7 * spent)
        pressing = hugging * state.drift * np.where(x - box.low < box.high - x, 1, -1)
        state.zoom = np.clip(
            state.zoom * np.exp(_ZOOM * (_PRESSING - pressing) * min(cycles, 1)), 1e-9, 1
        )

        state.averaged += 1
        lag = (state.average - x) * (1 - (1 + _AVERAGING) / (state.averaged + _AVERAGING))
        # An iterate that has left its average a width behind is travelling, not jittering.
        state.x, state.average = x, x + lag / max(1.0, shape.distance(lag))
        state.width, state.step = float(np.sqrt(np.mean(shape.widths**2))), step

    def iterate(self, state: AutoState) -> Array:
        return self._box.outward(state.x)

    def recommendation(self, state: AutoState) -> Array:
        return self._box.outward(state.average)

    def iterations(self, state: AutoState) -> int:
        return state.blocks

    def gains(self, state: AutoState) -> dict[str, float]:
        return {"width": state.width, "step": state.step} if state.averaged else {}

    def scale(self, state: AutoState) -> Array:
        return self._domain.scale

    def hessian(self, state: AutoState) -> Array | None:
        if self._size > MOST_DIAGONAL or not len(state.memory.rows):
            return None
        hessian, scale = state.memory.hessian, self._domain.scale
        with np.errstate(all="ignore"):
            return hessian * state.unit / scale / (scale[:, None] if hessian.ndim == 2 else scale)

    def saw_noise(self, state: AutoState) -> bool | None:
        return state.noisy
