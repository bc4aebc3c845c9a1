"""The papers' algorithms as one recursion: x <- clip(x - a_k g), with or without a Hessian.

A run passes through calibration, if a gain was left out; a first-order warm-up, if one was asked
for; and the method itself. With `a` given the update is exactly the paper's. With `a` calibrated,
a step or a Hessian estimate far larger than the recent ones is cut down, since nobody has checked
that the gains are safe.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.contract import (
    LARGEST_MATRIX,
    Advice,
    Allowance,
    Awaited,
    Handout,
    Plan,
    Runs,
    Setup,
    Status,
    Stop,
    Wait,
    largest,
    unscaled,
)
from asktell.methods.numerics.blas import one_thread
from asktell.methods.papers import curvature
from asktell.methods.papers.calibration import GROUPS, Calibration, Calibrator
from asktell.methods.papers.design import Design
from asktell.methods.papers.estimator import Estimator, Sums
from asktell.methods.papers.gains import GAIN_NAMES, Gains
from asktell.methods.papers.recommendation import Recommender
from asktell.methods.papers.state import NamedState, OpenStep
from asktell.methods.papers.stencils import CENTRAL
from asktell.methods.placement import Placer
from asktell.plain import from_plain, require

_OUTLIER = 4.0  # times the recent size
RETREAT_AFTER = 3  # iterations in a row without a value


class Named:
    def __init__(self, name: str, design: Design, setup: Setup, options: Mapping[str, Any]) -> None:
        self._name, self._design, self._setup, self._domain = name, design, setup, setup.domain
        self._given = {key: options[key] for key in GAIN_NAMES if key in options}
        self._warm_given = self._given | options.get("warmup_gains", {})
        in_user_units = {"a", "c"} & self._warm_given.keys()
        self._unit = setup.domain.given_scale if in_user_units else setup.domain.scale
        self._unit_is_one = bool((self._unit == 1).all())
        self._bounded = bool(np.isfinite([setup.domain.low, setup.domain.high]).any())
        self._calibrates = not {"a", "c"} <= self._given.keys()
        placer = Placer(setup.domain, setup.seed, self._unit, options.get("probe_outside", False))
        self._first_gains = {key: float(np.ravel(own)[0]) for key, own in self._given.items()}
        self._calibrator = Calibrator(setup, placer, self._unit, self._first_gains.get("c"))
        self._recommender = Recommender(options.get("recommend", "last"), setup.seed)
        self._main = Estimator(design, setup, placer, GROUPS)
        first_order = attrs.evolve(design, stencil=CENTRAL, curvature=None, stores=None)
        self._warm = Estimator(first_order, setup, placer, GROUPS)
        self._warm_steps = int(options.get("warmup", 0) * setup.budget // self._warm.cost)
        self._refuse_what_cannot_fit()
        self.check_budget(setup.budget)
        self._cached: dict[tuple[bool, bool], Gains] = {}
        self._open_plan: Plan | None = None  # only a cache

    def _refuse_what_cannot_fit(self) -> None:
        design, setup, size = self._design, self._setup, len(self._unit)
        for stated, what in (
            (setup.task.equalities, "constraints on outputs"),
            ((setup.domain.high[setup.domain.categories] > 1).any(), "three or more categories"),
            (setup.task.tolerance, "a tolerance"),
        ):
            if stated:
                raise SettingsError(f"{self._name} cannot take {what}; use the method auto")
        if design.stores and setup.parallel > 1:
            raise SettingsError(
                f"{self._name} is sequential: each step needs the value stored by the one before, "
                f"so parallel={setup.parallel} cannot be used; use parallel=1, SPSA or auto"
            )
        if design.full and size > LARGEST_MATRIX:
            raise SettingsError(
                f"{self._name} would keep a {size} x {size} Hessian ({8e-9 * size**2:.2g} GB, and "
                f"several copies), past the limit of {LARGEST_MATRIX} parameters; use "
                "hessian='diagonal', SPSA or auto"
            )
        if (before := self._preparation) + self._main.cost > setup.budget:
            cost = f"{self._main.cost:,}" if self._main.cost < 1e16 else "over 1e16"
            extra = f" after {before:,} to prepare" if before else ""
            other = "SPSA (2 a step) or auto" if self._main.cost > 2 else "auto"
            narrower = ", lower parallel," if setup.parallel > 1 else ""
            raise SettingsError(
                f"one step of {self._name} on {size} parameters costs {cost} evaluations{extra}, "
                f"and the budget leaves {setup.budget:,}; raise the budget{narrower} or use {other}"
            )

    @property
    def _preparation(self) -> int:
        """The evaluations before the method's own first step."""
        return self._calibrates * self._calibrator.cost + self._warm_steps * self._warm.cost

    def check_budget(self, budget: int) -> None:
        """Refuse one that has more iterations than a list of gains has entries."""
        steps = (budget - self._preparation) // self._main.cost
        stages = (self._given | {"b": self._design.b}, steps), (self._warm_given, self._warm_steps)
        for gains, count in stages:
            for name, own in gains.items():
                if isinstance(own, np.ndarray) and len(own) < count:
                    raise SettingsError(
                        f"the list {name} is too short for the budget: it has {len(own):,} "
                        f"entries, and each of {count:,} iterations needs one"
                    )

    @property
    def directions_a_step(self) -> int:
        return self._main.rows

    def start(self) -> NamedState:
        size, x = len(self._unit), self._domain.start
        shape = (size,) * (1 + self._design.full) if self._design.curvature else (1,)
        sums = Sums(np.zeros(size), np.zeros(shape))
        calibration = Calibration(done=not self._calibrates)
        return NamedState(x, x, sums, calibration, self._recommender.start(size), np.zeros(shape))

    def restored(self, data: Any) -> NamedState:
        state = from_plain(data, self.start())
        calibration = state.calibration
        require(self._domain.holds(state.x) and self._domain.holds(state.measurable), "the iterate")
        require(np.isfinite(state.hessian).all(), "the Hessian")
        require(np.isfinite(state.kept.points).all(), "the recommendation")
        sizes = (
            calibration.slope,
            calibration.bend,
            calibration.noise,
            state.usual_step,
            state.usual_surprise,
        )
        require(
            all(size >= 0 for size in sizes) and (calibration.done or self._calibrates),
            "the calibration",
        )
        self._stage(state)[0].check(state.sums)
        require(len(state.step.allowance) == 3 * bool(len(state.step.losses)), "the open step")
        if state.step.allowance:
            self._check_open_step(state)
        return state

    def _check_open_step(self, state: NamedState) -> None:
        self._check_size(state, Allowance(*state.step.allowance), len(state.step.losses))

    def _stage(self, state: NamedState) -> tuple[Estimator, Gains, int]:
        """The estimator and gains in force, and k, which starts again after a warm-up."""
        warm = state.iterations < self._warm_steps
        estimator = self._warm if warm else self._main
        gains = self._cached.get((warm, state.calibration.done))
        if gains is None:
            steps = self._warm_steps if warm else self._setup.budget // estimator.cost
            given = self._warm_given if warm else self._given
            gains = self._calibrator.gains(
                state.calibration, estimator.design, estimator.rows, steps, given
            )
            self._cached[warm, state.calibration.done] = (
                gains  # a finished calibration never changes
            )
        return estimator, gains, state.iterations + 1 - (0 if warm else self._warm_steps)

    def check(self, state: NamedState, handout: Handout) -> None:
        self._check_size(state, handout.allowance, len(handout.roles))

    def _check_size(self, state: NamedState, allowance: Allowance, size: int) -> None:
        plan = self._unconstrained(state, allowance)
        require(plan is not None and len(plan.roles) == size, "the number of awaited trials")

    def propose(self, state: NamedState, allowance: Allowance) -> Plan | Wait | Stop:
        return Wait() if state.step.allowance else self._proposed(state, allowance)

    def _proposed(self, state: NamedState, allowance: Allowance) -> Plan | Stop:
        plan = self._unconstrained(state, allowance)
        if plan is None:
            return Stop()
        points = self._domain.constrained(plan.points, self._unit)
        return Plan(points, plan.roles, plan.groups, cache=plan)

    def _unconstrained(self, state: NamedState, allowance: Allowance) -> Plan | None:
        if not state.calibration.done:
            return self._calibrator.plan(state.calibration, allowance.left)
        estimator, gains, k = self._stage(state)
        return estimator.plan(state.sums, state.x, gains, k, allowance.left)

    def commit(self, state: NamedState, handout: Handout) -> None:
        state.step = OpenStep.of(handout.allowance, len(handout.roles))
        self._open_plan = handout.cache

    def expect(self, state: NamedState, awaited: Awaited) -> None:
        """In blocks there is nothing to do; see `asynchronous.py`."""

    def observe(self, state: NamedState, runs: Runs) -> None:
        """The papers' recursions have no use for other runs than those of their own step."""
        if not (state.step.allowance and state.step.take(runs)):
            return
        allowance, losses = Allowance(*state.step.allowance), state.step.losses
        # Directions and widths follow from counts alone, so they are the same on any platform.
        plan = self._open_plan or self._unconstrained(state, allowance)
        assert plan is not None
        self.withdraw(state)
        if not state.calibration.done:
            self._calibrator.absorb(state.calibration, plan, losses)
        elif self._design.curvature is None:
            self._descend(state, plan, losses)
        else:
            with one_thread():
                self._descend(state, plan, losses)

    def _descend(self, state: NamedState, plan: Plan, losses: Array) -> None:
        estimator, gains, k = self._stage(state)
        found = estimator.absorb(state.sums, plan, losses, self._offset(state))
        if found is None:
            return
        guarded = "a" not in (self._given if estimator is self._main else self._warm_given)
        before = state.x
        if found.hessian is not None:
            self._average_hessian(state, found.hessian, guarded)
        state.barren = state.barren + 1 if found.all_failed else 0
        if state.barren >= RETREAT_AFTER:
            state.x = state.measurable
        elif found.gradient is not None:
            state.measurable = before
            direction = found.gradient
            if estimator.design.curvature is not None:
                direction = self._newton(state, direction, k, guarded)
            self._move(state, direction, gains.step(k), guarded)
        state.iterations += 1
        self._recommender.add(state.kept, before, state.x)

    def _offset(self, state: NamedState) -> float:
        """What a one-measurement method takes off its values, when its gains are calibrated."""
        if "a" in self._given or len(self._design.stencil.roles) > 1 or self._design.stores:
            return 0.0
        return state.calibration.level - self._calibrator.drop(state.calibration) / 2

    def _average_hessian(self, state: NamedState, estimate: Array, guarded: bool) -> None:
        surprise, usual = estimate - state.hessian, state.usual_surprise
        if guarded:
            size = float(np.sqrt(np.sum(surprise * surprise)))
            limit = _OUTLIER * max(usual, state.calibration.bend) or size
            if size > limit:
                surprise *= limit / size
            usual += (min(size, limit) - usual) / min(state.hessians + 1, 20)
        gain = self._design.averaging_gain(state.hessians + 1)
        hessian = state.hessian + gain * surprise
        if np.isfinite(hessian).all() and math.isfinite(usual):
            state.hessian, state.usual_surprise = hessian, usual
            state.hessians += 1

    def _newton(self, state: NamedState, gradient: Array, k: int, guarded: bool) -> Array:
        design, size = self._design, len(gradient)
        if guarded:
            # Curvature smaller than its own error is not to be divided by.
            gain = design.averaging_gain(max(state.hessians, 1))
            error = state.usual_surprise * math.sqrt(gain / size)
            prior = state.calibration.bend / size * (0.01 if state.hessians else size)
            lift = curvature.softened(max(error, prior, 1e-300))
        elif not state.hessians:
            return gradient * 0
        elif design.diagonal_projection:
            lift = curvature.clipped(design.clip or curvature.PRINTED_LIMITS)
        else:
            lift = curvature.absolute(k)
        lift = curvature.clipped(design.clip, lift) if design.clip else lift
        return curvature.newton_direction(state.hessian, gradient, design.diagonal_projection, lift)

    def _move(
        self, state: NamedState, direction: Array, gain: float, guarded: bool, parts: int = 1
    ) -> None:
        """By an iteration's step, or by one of so many `parts` of it."""
        step = direction * gain
        if not self._unit_is_one:
            step *= self._unit
        if guarded:
            length = largest(step / self._domain.scale) * math.sqrt(parts)
            limit = min(1.0, _OUTLIER * state.usual_step)
            if not math.isfinite(length):
                return
            if length > limit:
                step *= limit / length
            state.usual_step = max(0.9 * state.usual_step + 0.1 * min(length, limit), 1e-12)
        x = np.subtract(state.x, step, out=step)
        if self._bounded:
            x = self._domain.clip(x)
        if largest(x) < 1e300:
            state.x = (
                x if self._domain.feasible_set is None else self._domain.relaxed(x, self._unit)
            )

    def withdraw(self, state: NamedState) -> None:
        state.step, self._open_plan = OpenStep(), None

    def advice(self, state: NamedState, final: bool) -> Advice:
        return Advice(self._recommender.point(state.kept, state.x))

    def status(self, state: NamedState) -> Status:
        return Status(state.x, self._reported_gains(state), self._unit)

    def _reported_gains(self, state: NamedState) -> dict[str, float]:
        if not state.calibration.done:
            return dict(self._first_gains)
        offset, (_, gains, k) = self._offset(state), self._stage(state)
        return gains.reported(k) | ({"offset": offset} if offset else {})

    def hessian(self, state: NamedState) -> Array | None:
        return unscaled(state.hessian, self._unit) if state.hessians else None
