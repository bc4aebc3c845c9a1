"""Simultaneous perturbation that sets its own widths and steps.

Each block measures a centre and a few pairs around it, on one seed. Half a pair's difference is
a slope, and its sum less twice the centre is a bend. Slopes move the iterate. Bends teach the
critic the Hessian, which shapes the next probes and limits the next steps. The answer is a
running average of the iterates. Now and then a twin, a point right beside the centre, measures the
noise that a shared seed leaves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import scouting, stepping
from asktell.methods.auto.curvature import MOST_DIAGONAL, CurvatureModel
from asktell.methods.auto.frames import Frames
from asktell.methods.auto.layout import Layout, group_size
from asktell.methods.auto.shape import Box, Shape
from asktell.methods.auto.state import DescentState
from asktell.methods.blas import one_thread
from asktell.methods.contract import Allowance, Plan, Setup, block_limit, unscaled
from asktell.methods.placement import Rounder
from asktell.plain import from_plain

_SCOUTS = 8
_TWIN_EVERY = 16  # pairs
_TWINS_KEPT = 5
_LEAST_NOISE = 0.16  # of the size of a slope
_NOISE_OVER_BEND = 0.25  # at the start, for one parameter
_WIDENING, _NARROWING = 1.3, 0.3  # of the bend, in a block
_PRECISION = 1e-12  # a smaller bend, beside the loss itself, is mostly rounding
_OUTLIER = 3.0
LEAST_CAUTION = 0.05
_HUGE = 1e50  # squares of squares must stay finite


class _Probes(NamedTuple):
    layout: Layout
    shape: Shape
    directions: Array
    allowance: Allowance


class Descent:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._size = setup.domain, len(setup.domain.start)
        self._box = Box(setup.domain)
        self._frames = Frames(self._size, setup.seed)
        self._curvature = CurvatureModel(self._size)
        self._scout = scouting.Scout(self._box, setup.seed, setup.budget)
        self._rounder = Rounder(setup.domain, setup.seed)
        self._workers = setup.parallel
        self._most_points = 2 * block_limit(self._size, 2 * setup.parallel, 2) + 1

    def start(self) -> DescentState:
        origin = np.zeros(self._size)
        return DescentState(
            origin, origin, origin, origin, np.ones(self._size), self._curvature.start()
        )

    def _checked(self, data: Any, fresh: DescentState) -> DescentState:
        state = from_plain(data, fresh)
        state.check(self._box)
        self._curvature.check(state.memory)
        return state

    def plan(self, state: DescentState, allowance: Allowance) -> Plan | None:
        if allowance.left < 3:
            return None
        with np.errstate(all="ignore"), one_thread():
            if state.watch.phase in (scouting.SCOUTING, scouting.CHECKING):
                count = self._block_size(_SCOUTS, allowance)
                return self._scout.plan(state.watch, state.x, count, allowance.spent)
            return self._probes(state, allowance)

    def _block_size(self, wanted: int, allowance: Allowance) -> int:
        """Whole rounds of the workers, as far as memory and the budget go."""
        rounds = math.ceil(wanted / self._workers)
        return min(rounds * self._workers, self._most_points, allowance.left)

    def _probes(self, state: DescentState, allowance: Allowance) -> Plan:
        # The best point again, on a new seed, shows whether there is noise. It is ever rarer.
        repeats = int(state.best_loss is not None and state.blocks.bit_count() == 1)
        twins = self._scout.twins_wanted(state.watch)
        twins = twins or int(state.blocks < 2 or state.pairs - state.twinned_at >= _TWIN_EVERY)
        # Where a shared seed cancels little, one centre may as well serve more than a cycle.
        cycle = self._size
        if any(state.slope_sizes) and state.noise_over(max(state.slope_sizes)) > 0.2:
            cycle = max(cycle, allowance.limit // 100)
        count = self._block_size(group_size(cycle) + twins + repeats, allowance)
        layout = Layout.filling(count, cycle, twins, repeats)
        groups = layout.groups(allowance.spent)

        box, hessian = self._box, state.memory.hessian
        reach = box.reach(state.x) * state.caution
        shape = Shape(
            box, state.x, hessian, state.bend, reach, state.zoom, allowance.share, state.to_bound
        )
        directions = self._frames.rows(state.pairs, layout.pairs)
        points = box.outward(shape.centre + layout.moves(shape.offsets(directions)))
        self._rounder.round(points[:, None], groups)
        self._rounder.separate(layout.paired(points), directions)
        if layout.repeats:
            points[-1] = state.best
        return Plan(points, layout.roles, groups, _Probes(layout, shape, directions, allowance))

    def absorb(self, state: DescentState, plan: Plan, losses: Array) -> None:
        if plan.memo is None:
            found = self._scout.judge(state.watch, self._box.inward(plan.points), losses)
            if found is not None:
                self._restart_at(state, found)
        else:
            self._step(state, plan, losses)
        if not state.noisy and np.isfinite(losses).any():
            best = int(np.nanargmin(losses))
            if state.best_loss is None or losses[best] < state.best_loss:
                state.best, state.best_loss = plan.points[best].copy(), float(losses[best])

    def _step(self, state: DescentState, plan: Plan, losses: Array) -> float:
        """Absorb a block of probes. Returns the size of a slope, or 0 if there was no step."""
        self._take_note(state, plan.memo.layout, losses)
        if not (self._survives(state, plan, losses) and state.unit):
            return 0.0
        with one_thread():
            return self._descend(state, plan, losses)

    def _restart_at(self, state: DescentState, x: Array) -> None:
        state.x = state.average = self._box.clip(x)
        state.memory, state.slope_sizes = self._curvature.start(), []
        state.bend, state.averaged = 0.0, 0

    def _take_note(self, state: DescentState, layout: Layout, losses: Array) -> None:
        state.blocks += 1
        state.pairs += layout.pairs
        if layout.repeats and math.isfinite(losses[-1]):
            state.noisy = bool(losses[-1] != state.best_loss)
            if state.noisy:
                state.best, state.best_loss = np.zeros(0), None
        twins = layout.twinned(losses) - losses[0]
        if state.watch.phase == scouting.WATCHING:
            self._scout.observe(state.watch, twins, layout.rises(losses).ravel())
        if not state.unit and np.isfinite(losses).any():
            state.unit = float(np.nanmax(losses) - np.nanmin(losses))
        if layout.twins and state.unit:
            sizes = np.minimum(np.abs(twins[np.isfinite(twins)]) / 2 / state.unit, _HUGE)
            state.twin_sizes = (state.twin_sizes + sizes.tolist())[-_TWINS_KEPT:]
            state.twinned_at = state.pairs

    def _survives(self, state: DescentState, plan: Plan, losses: Array) -> bool:
        """Narrow the probes if they fail more than the centre, and leave a failing region."""
        layout: Layout = plan.memo.layout
        broken = float(np.isnan(layout.paired(losses)).any(axis=1).mean())
        centres_lost = float(np.isnan(losses[: layout.centres]).mean())
        state.has_failed |= broken > 0
        if np.isfinite(losses).any():
            change = (0.07 - 0.22 * broken + 0.2 * centres_lost) * min(layout.pairs, 8)
            state.caution = min(max(state.caution * math.exp(change), LEAST_CAUTION), 1.0)
        if centres_lost < 1:
            state.measurable = state.x
        elif broken >= 0.5:
            if len(state.measurable):
                state.x, state.haste = self._box.clip(state.measurable), 1.0
                state.caution = max(state.caution / 2, LEAST_CAUTION)
            elif np.isfinite(losses).any():
                self._restart_at(state, self._box.inward(plan.points[np.nanargmin(losses)]))
            return False
        return True

    def _descend(self, state: DescentState, plan: Plan, losses: Array) -> float:
        layout, shape, directions, allowance = plan.memo
        sides = layout.paired(losses)
        slopes = np.clip((sides[:, 0] - sides[:, 1]) / 2 / state.unit, -_HUGE, _HUGE)
        rises = np.clip(layout.rises(losses) / state.unit, -_HUGE, _HUGE)
        least_bend = _PRECISION * min(float(np.nanmin(np.abs(losses))) / state.unit, _HUGE)
        if np.mean(slopes == 0) >= 0.5:
            # Too narrow for the objective to notice, as with counts or few printed digits.
            state.bend = least_bend = min(2 * state.bend, _HUGE)

        # Rounding has moved the points, and it is where they ended up that counts.
        plus, minus = self._box.inward(layout.paired(plan.points)).swapaxes(0, 1)
        offsets = (plus - minus) / 2
        turned = shape.curvature.times(offsets)
        if len(state.memory.rows):  # with the curvature model's bend, one side of a pair is enough
            one_sided = (rises - (turned * offsets).sum(axis=1, keepdims=True) / 2) * [1, -1]
            slopes = np.where(np.isnan(slopes), np.fmax(*one_sided.T), slopes)
        measured = slopes
        slopes = slopes - (turned * (minus + offsets - state.x)).sum(axis=1)  # as if measured at x
        size = _slope_size(state, slopes, min(max(8, self._size), 16))
        if not size:
            return 0.0

        bends = rises.sum(axis=1)
        if (whole := np.isfinite(bends)).any():
            groups = (allowance.spent + layout.centre_of)[whole]
            self._curvature.learn(
                state.memory, bends[whole], groups, offsets[whole], shape.centre, size, shape.reach
            )
        slopes, measured = np.clip(np.nan_to_num([slopes, measured]) / size, -_OUTLIER, _OUTLIER)
        stepping.adapt_bound_widths(state, shape, measured, directions, allowance.share)
        stepping.adapt_step_size(state, slopes, directions)
        stepping.move(state, self._box, shape, allowance, slopes, offsets, size)

        # Bends are held to a multiple of the noise in a slope, and the multiple falls as averaging
        # beats that noise down. With little noise, probes narrow as the slopes themselves do,
        # though not for both reasons at once: most simulators are rough at a fine scale.
        averaging = (1 + state.pairs / self._size) ** (1 / 3)
        noise_share = min(max(1.4 * state.noise_over(size), _LEAST_NOISE, averaging / 12), 1)
        wanted = size * noise_share * math.sqrt(self._size) / (_NOISE_OVER_BEND * averaging)
        wanted = max(state.latitude() * wanted, least_bend, _NARROWING * state.bend)
        state.bend = min(wanted, _WIDENING * state.bend or math.inf)
        return size

    def iterate(self, state: DescentState) -> Array:
        return self._box.outward(state.x)

    def recommendation(self, state: DescentState) -> Array:
        return self._box.outward(state.average)

    def iterations(self, state: DescentState) -> int:
        return state.blocks

    def gains(self, state: DescentState) -> dict[str, float]:
        return {"width": state.width, "step": state.step} if state.averaged else {}

    def scale(self, state: DescentState) -> Array:
        return self._domain.scale

    def hessian(self, state: DescentState) -> Array | None:
        if self._size > MOST_DIAGONAL or not len(state.memory.rows):
            return None
        return unscaled(state.memory.hessian * state.unit, self._domain.scale)

    def saw_noise(self, state: DescentState) -> bool | None:
        return state.noisy


def _slope_size(state: DescentState, slopes: Array, window: int) -> float:
    """The root mean square of recent slopes, with the largest few cut down."""
    new = np.minimum(np.abs(slopes[np.isfinite(slopes)]), _HUGE).tolist()
    state.slope_sizes = (state.slope_sizes + new)[-max(window, len(new)) :]
    sizes = np.sort(state.slope_sizes)
    if not new or sizes[-1] < 1 / _HUGE:
        return 0.0
    usual = sizes[3 * (len(sizes) - 1) // 4]
    return math.sqrt(np.mean(np.minimum(sizes, 2 * usual if usual > 1 / _HUGE else np.inf) ** 2))
