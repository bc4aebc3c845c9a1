"""The descent's blocks: what to measure, and what to make of it.

Each block measures a centre and a few pairs around it, on one seed. Half a pair's difference is
a slope, and its sum less twice the centre is a bend. Slopes move the iterate. Bends give the
Hessian, which shapes the next probes and limits the next steps. The answer is a running average
of the iterates. A guard undoes a step that went clearly wrong, and now and then a surface through
the whole archive corrects the descent where it is sure.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from asktell.checks import Array, whole
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent import constraints, scouting, stepping
from asktell.methods.auto.descent.correction import MOST_PARAMETERS, Correction
from asktell.methods.auto.descent.curvature import MOST_DIAGONAL, CurvatureModel
from asktell.methods.auto.descent.frames import Frames
from asktell.methods.auto.descent.guard import Guard, without_spikes
from asktell.methods.auto.descent.layout import Layout, group_size
from asktell.methods.auto.descent.shape import Box, Shape
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.contract import Allowance, Plan, Runs, Setup, block_limit, unscaled
from asktell.methods.placement import Rounder
from asktell.plain import require

_SCOUTS = 8
_CHECK_EVERY = 16  # pairs
_CHECKS_KEPT = 5
_LEAST_NOISE = 0.16  # of the size of a slope
_NOISE_OVER_BEND = 0.25  # at the start, for one parameter
_WIDENING, _NARROWING = 1.3, 0.3  # of the bend, in a block
_PRECISION = 1e-12  # a smaller bend, beside the loss itself, is mostly rounding
_OUTLIER = 3.0
_LEAST_CAUTION = 0.05
_CENTRES_KEPT = 12
_AFTER_UNDOING = 0.3  # of the width
_HUGE = 1e50  # squares of squares must stay finite


class _Block(NamedTuple):
    layout: Layout
    shape: Shape
    directions: Array
    allowance: Allowance
    points: Array


class Descent:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._size = setup.domain, len(setup.domain.start)
        self._last_box: Box | None = None
        self._frames = Frames(self._size, setup.seed)
        self._curvature = CurvatureModel(self._size)
        self._scout = scouting.Scout(setup.seed, setup.budget)
        self._rounder = Rounder(setup.domain, setup.seed)
        self._workers = setup.parallel
        self._most_points = 2 * block_limit(self._size, 2 * setup.parallel, 2) + 1

    def box(self, scale: Array) -> Box:
        if self._last_box is None or self._last_box.scale is not scale:
            self._last_box = Box(self._domain, scale)
        return self._last_box

    def start(self, point: Array, scale: Array) -> DescentState:
        box, origin = self.box(scale), np.zeros(self._size)
        x = box.clip(box.inward(point))
        state = DescentState(
            scale, x, x, origin, origin, np.ones(self._size), self._curvature.start()
        )
        state.correction = Correction.first(self._size, 0)
        return state

    def check(self, state: DescentState) -> None:
        require(((state.scale > 0) & (state.scale < 1e300)).all(), "the scales")
        state.check(self.box(state.scale))
        self._curvature.check(state.memory)

    def check_memo(self, memo: dict[str, Any], size: int) -> None:
        if "scouting" in memo:
            require(
                memo["scouting"] in (scouting.SCOUTING, scouting.CHECKING) and size > 1, "a block"
            )
        else:
            layout = Layout(*(whole("a count", n, high=2**31) for n in memo["layout"]))
            count = layout.centres + 2 * layout.pairs + layout.checks + layout.repeats
            require(layout.centres and layout.pairs and count == size, "a block")

    def plan(self, state: DescentState, allowance: Allowance, repeat: Array | None) -> Plan:
        """`repeat` is a point to run again on a new seed, to see whether there is noise."""
        if state.watch.phase in (scouting.SCOUTING, scouting.CHECKING):
            count = self._block_size(_SCOUTS, allowance)
            return self._scout.plan(
                self.box(state.scale), state.watch, state.x, count, allowance.first_id
            )
        return self._probes(state, allowance, repeat)

    def _block_size(self, wanted: int, allowance: Allowance) -> int:
        """Whole rounds of the workers, as far as memory and the budget go."""
        rounds = math.ceil(wanted / self._workers)
        return min(rounds * self._workers, self._most_points, allowance.left)

    def _probes(self, state: DescentState, allowance: Allowance, repeat: Array | None) -> Plan:
        repeats = int(repeat is not None)
        checks = self._scout.checks_wanted(state.watch)
        checks = checks or int(
            state.blocks < 2 or state.pairs - state.noise_checked_at >= _CHECK_EVERY
        )
        # Where a shared seed cancels little, one centre may as well serve more than a cycle.
        cycle = self._size
        if any(state.slope_sizes) and state.noise_over(max(state.slope_sizes)) > 0.2:
            cycle = max(cycle, allowance.limit // 100)
        count = self._block_size(group_size(cycle) + checks + repeats, allowance)
        layout = Layout.filling(count, cycle, checks, repeats)
        groups, box = layout.groups(allowance.first_id), self.box(state.scale)
        shape, directions = self._frame(state, layout, allowance)
        offsets = shape.offsets(directions)
        if self._domain.polytope is not None:
            offsets = constraints.offsets_within(box, shape, offsets)
        points = box.outward(shape.centre + layout.moves(offsets))
        self._rounder.round(points[:, None], groups)
        self._rounder.separate(layout.paired(points), directions)
        points = self._domain.constrained(points, shape.widths * state.scale)
        if layout.repeats:
            points[-1] = repeat
        return Plan(points, layout.roles, groups, {"layout": list(layout)}, (shape, directions))

    def _frame(
        self, state: DescentState, layout: Layout, allowance: Allowance
    ) -> tuple[Shape, Array]:
        box, hessian = self.box(state.scale), state.memory.hessian
        reach = box.reach(state.x) * state.caution
        shape = Shape(box, state.x, hessian, state.bend, reach, state.bound_widths, allowance.share)
        directions = self._frames.rows(state.pairs, layout.pairs)
        if self._domain.polytope is not None:
            directions = constraints.make_room(box, shape, state.x, directions)
        return shape, directions

    def absorb(
        self,
        state: DescentState,
        archive: Archive,
        runs: Runs,
        allowance: Allowance,
        memo: dict[str, Any],
        cache: Any,
    ) -> None:
        """The runs are the archive's last."""
        box = self.box(state.scale)
        if "layout" in memo:
            layout = Layout(*memo["layout"])
            shape, directions = cache or self._frame(state, layout, allowance)
            block = _Block(layout, shape, directions, allowance, runs.points)
            self._step(state, archive, block, runs.losses)
        elif memo["scouting"] == state.watch.phase:
            found = self._scout.judge(box, state.watch, box.inward(runs.points), runs.losses)
            if found is not None:
                self._restart_at(state, archive, found)
            elif state.watch.phase != scouting.OVER:
                state.correction.since = archive.count

    def _step(self, state: DescentState, archive: Archive, block: _Block, raw: Array) -> None:
        layout, box, guard = block.layout, self.box(state.scale), state.guard
        centres = filter(math.isfinite, raw[: layout.centres].tolist())
        state.centres = [*state.centres, *centres][-_CENTRES_KEPT:]
        usual_slope = float(np.median(state.slope_sizes or [0.0]))
        losses = without_spikes(layout, raw, usual_slope * state.unit)
        archive.spikes[-len(raw) :] = np.isnan(losses) & ~np.isnan(raw)
        guard.note_noise(layout, losses, archive.spread)
        went_wrong = guard.objects(state.x, block.shape, layout, losses)
        centre_failed = np.isnan(losses[: layout.centres]).all()
        failed_again = centre_failed and np.array_equal(state.x, state.measurable)

        self._take_note(state, layout, losses)
        slope_size = 0.0
        if self._survives(state, archive, block, losses) and state.unit:
            slope_size = self._descend(state, block, losses)

        if failed_again and not slope_size and len(state.guard.safe):
            # What gave a value may have been only a centre that a bound had pushed off x.
            state.x = state.measurable = box.clip(state.guard.safe)
        if went_wrong and len(state.guard.safe):
            state.x = state.average = state.measurable = box.clip(state.guard.safe)
            state.step_factor = 1.0
            state.caution = max(state.caution * _AFTER_UNDOING, _LEAST_CAUTION)
        if (slope_size or usual_slope) and self._size <= MOST_PARAMETERS:
            archive.slopes[-len(raw) :] = (slope_size or usual_slope) * state.unit
            self._correct(state, archive, block)

    def _correct(self, state: DescentState, archive: Archive, block: _Block) -> None:
        box, correction = self.box(state.scale), state.correction
        allowance = block.allowance._replace(spent=block.allowance.spent + len(block.points))
        if not correction.is_due(allowance):
            return
        move = correction.move(
            archive, box, state.average, block.shape, allowance, state.guard.noise
        )
        if move is not None:
            state.x = box.clip(stepping.moved(state.x, move, box, block.shape))
            # Near failures, only points that have given a value are safe to recommend.
            if not correction.failed_lately(archive):
                state.average = box.clip(state.average + move)

    def _restart_at(self, state: DescentState, archive: Archive, x: Array) -> None:
        state.x = state.average = self.box(state.scale).clip(x)
        state.memory, state.slope_sizes = self._curvature.start(), []
        state.bend, state.averaged = 0.0, 0
        state.correction, state.guard = Correction.first(self._size, archive.count), Guard()

    def _take_note(self, state: DescentState, layout: Layout, losses: Array) -> None:
        state.blocks += 1
        state.pairs += layout.pairs
        checks = layout.noise_checks(losses) - losses[0]
        if state.watch.phase == scouting.WATCHING:
            self._scout.observe(state.watch, checks, layout.rises(losses).ravel())
        if not state.unit and np.isfinite(losses).any():
            state.unit = float(np.nanmax(losses) - np.nanmin(losses))
        if layout.checks and state.unit:
            sizes = np.minimum(np.abs(checks[np.isfinite(checks)]) / 2 / state.unit, _HUGE)
            state.noise_sizes = (state.noise_sizes + sizes.tolist())[-_CHECKS_KEPT:]
            state.noise_checked_at = state.pairs

    def _survives(
        self, state: DescentState, archive: Archive, block: _Block, losses: Array
    ) -> bool:
        """Narrow the probes if they fail more than the centre, and leave a failing region."""
        layout, box = block.layout, self.box(state.scale)
        broken = float(np.isnan(layout.paired(losses)).any(axis=1).mean())
        centres_lost = float(np.isnan(losses[: layout.centres]).mean())
        state.has_failed |= broken > 0
        if np.isfinite(losses).any():
            change = (0.07 - 0.22 * broken + 0.2 * centres_lost) * min(layout.pairs, 8)
            state.caution = min(max(state.caution * math.exp(change), _LEAST_CAUTION), 1.0)
        if centres_lost < 1:
            state.measurable = state.x
        elif broken >= 0.5:
            if len(state.measurable):
                state.x, state.step_factor = box.clip(state.measurable), 1.0
                state.caution = max(state.caution / 2, _LEAST_CAUTION)
            elif np.isfinite(losses).any():
                self._restart_at(state, archive, box.inward(block.points[np.nanargmin(losses)]))
            return False
        return True

    def _descend(self, state: DescentState, block: _Block, losses: Array) -> float:
        """Returns the size of a slope, or 0 if there was no step."""
        layout, shape, directions, allowance, points = block
        box = self.box(state.scale)
        sides = layout.paired(losses)
        slopes = np.clip((sides[:, 0] - sides[:, 1]) / 2 / state.unit, -_HUGE, _HUGE)
        rises = np.clip(layout.rises(losses) / state.unit, -_HUGE, _HUGE)
        least_bend = _PRECISION * min(float(np.nanmin(np.abs(losses))) / state.unit, _HUGE)
        if np.mean(slopes == 0) >= 0.5:
            # Too narrow for the objective to notice, as with counts or few printed digits.
            state.bend = least_bend = min(2 * state.bend, _HUGE)

        # Rounding has moved the points, and it is where they ended up that counts.
        plus, minus = box.inward(layout.paired(points)).swapaxes(0, 1)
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
        if (known := np.isfinite(bends)).any():
            groups = (allowance.first_id + layout.centre_of)[known]
            self._curvature.learn(
                state.memory, bends[known], groups, offsets[known], shape.centre, size, shape.reach
            )
        slopes, measured = np.clip(np.nan_to_num([slopes, measured]) / size, -_OUTLIER, _OUTLIER)
        stepping.adapt_bound_widths(state, shape, measured, directions, allowance.share)
        stepping.adapt_step_size(state, slopes, directions)
        stepping.move(state, box, shape, allowance, slopes, offsets, size)

        # Bends are held to a multiple of the noise in a slope, and the multiple falls as averaging
        # beats that noise down. With little noise, probes narrow as the slopes themselves do,
        # though not for both reasons at once: most simulators are rough at a fine scale.
        averaging = (1 + state.pairs / self._size) ** (1 / 3)
        noise_share = min(max(1.4 * state.noise_over(size), _LEAST_NOISE, averaging / 12), 1)
        wanted = size * noise_share * math.sqrt(self._size) / (_NOISE_OVER_BEND * averaging)
        wanted = max(state.correction.width_factor * wanted, least_bend, _NARROWING * state.bend)
        state.bend = min(wanted, _WIDENING * state.bend or math.inf)
        return size

    def iterate(self, state: DescentState) -> Array:
        return self.box(state.scale).outward(state.x)

    def recommendation(self, state: DescentState) -> Array:
        return self.box(state.scale).outward(state.average)

    def gains(self, state: DescentState) -> dict[str, float]:
        return {"width": state.width, "step": state.step} if state.averaged else {}

    def hessian(self, state: DescentState) -> Array | None:
        if self._size > MOST_DIAGONAL or not len(state.memory.rows):
            return None
        return unscaled(state.memory.hessian * state.unit, state.scale)


def _slope_size(state: DescentState, slopes: Array, window: int) -> float:
    """The root mean square of recent slopes, with the largest few cut down."""
    new = np.minimum(np.abs(slopes[np.isfinite(slopes)]), _HUGE).tolist()
    state.slope_sizes = (state.slope_sizes + new)[-max(window, len(new)) :]
    sizes = np.sort(state.slope_sizes)
    if not new or sizes[-1] < 1 / _HUGE:
        return 0.0
    usual = sizes[3 * (len(sizes) - 1) // 4]
    return math.sqrt(np.mean(np.minimum(sizes, 2 * usual if usual > 1 / _HUGE else np.inf) ** 2))
