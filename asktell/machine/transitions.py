"""The state machine. It owns every transition, and touches no file, clock or process.

Its rules:

1. One block of trials is open at a time. A trial in it is awaited until it is told or fails.
   A claim only marks an awaited trial.
2. Finished trials enter the tally in the order of their ids, and the method absorbs a block
   only once all of it has finished. So the order of tells cannot change the path.
3. The next block is planned at once. It is a step of the method if one fits the budget less the
   reserve for confirmation, else a block of confirmation runs, else there is none.
4. The run is done when no block is open, or while a run of failures has halted it. `extend`
   lifts both.
5. A call checks everything before it changes anything.
"""

import math
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import TrialError
from asktell.machine import confirmation
from asktell.machine.confirmation import Confirmation, Estimate
from asktell.machine.result import Result
from asktell.machine.tally import Tally
from asktell.machine.trial import Trial, read_value
from asktell.methods.contract import Allowance, Plan, Setup, block_limit
from asktell.methods.streams import TrialSeeds
from asktell.plain import from_plain, require, to_plain
from asktell.problem.settings import Settings

_LONGEST_REASON = 4000
_LARGEST_VALUE = 1e100  # methods square differences of values
CONFIRMATION = "confirmation"


@attrs.define
class Block:
    """The open block, and the allowance that it was planned under."""

    spent: int = 0
    budget: int = 0
    reserve: int = 0
    values: list[float | None] = attrs.Factory(list)  # None while awaited, NaN after a failure
    reasons: list[str] = attrs.Factory(list)
    claimed: list[bool] = attrs.Factory(list)


class StateMachine:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._space = settings.space
        self._sign = -1.0 if settings.maximize else 1.0
        self._budget = settings.first_budget
        self._reserve = self._reserve_from(self._budget)
        self._seeds = TrialSeeds(settings.seed)
        search = self._budget - self._reserve
        self._algorithm = settings.method._build(
            Setup(
                self._space.domain, settings.seed, settings.parallel, settings.common_seeds, search
            )
        )
        self._state = self._algorithm.start()
        self._tally = Tally()
        self._confirmation = Confirmation()
        self._open(Block(0, self._budget, self._reserve))

    @property
    def done(self) -> bool:
        """Whether there is nothing more to evaluate. `extend` undoes it."""
        return not self._trials or self._tally.halted is not None

    @property
    def x(self) -> Array:
        """The current iterate, whole in its integers. The answer is `result().x`."""
        return self._to_user(self._algorithm.iterate(self._state))

    def ask(self, limit: int | None = None) -> list[Trial]:
        """The awaited trials, claimed or not: the same ones until they are told."""
        if limit is not None:
            limit = checks.whole("limit", limit, 1)
        if self._tally.halted is not None:
            return []
        values = self._block.values
        return [trial for i, trial in enumerate(self._trials) if values[i] is None][:limit]

    def claim(self, n: int = 1) -> list[Trial]:
        """Up to n awaited trials that nobody holds, now marked as held."""
        trials = self._claimable(n)
        for trial in trials:
            self._mark(trial.id, True)
        return trials

    def release(self, trial: Trial | int) -> None:
        """Give a claimed trial back. Nothing happens if it is not claimed."""
        self._mark(self._id_of(trial), False)

    def tell(self, trial_or_id: Trial | int, value: object) -> None:
        """Take a trial's result, in any order. NaN, an infinity and None count as failures."""
        trial_id = self._id_of(trial_or_id)
        number, reason = outcome_of(value)
        if self._is_news(trial_id, number):
            self._finish(trial_id, number, reason)

    def fail(self, trial_or_id: Trial | int, reason: object) -> None:
        """Charge a trial that gave no result. The method goes on without it or measures again."""
        trial_id = self._id_of(trial_or_id)
        if self._is_news(trial_id, math.nan):
            self._finish(trial_id, math.nan, reason_text(reason))

    def extend(self, n: int) -> None:
        """Add n evaluations to the budget. Any n, 0 too, lets a run halted by failures go on."""
        n = self._extension(n)
        self._tally.go_on()
        self._budget += n
        if n:
            self._reserve = self._reserve_from(self._budget - self._block.spent - len(self._trials))
        if not self._trials:
            self._open(Block(self._tally.count, self._budget, self._reserve))

    def result(self) -> Result:
        """The answer so far."""
        algorithm, state, tally = self._algorithm, self._state, self._tally
        x = self._to_user(algorithm.recommendation(state))
        value = self._confirmation.value(algorithm.noise(state))
        gain = self._confirmation.improvement(self._sign)
        best = tally.best_value
        if best is not None and self._is_noise_free():
            # Without noise no sample is lucky, and the best one is the answer.
            x = tally.best_x.copy()
            x.flags.writeable = False
            if value.mean is not None and gain.mean is not None:
                total = gain.mean + self._sign * (value.mean - best)
                value, gain = (
                    Estimate(best, 0.0, (best, best)),
                    Estimate(total, 0.0, (total, total)),
                )
        waiting = self._block.values[tally.count - self._block.spent :]
        told = [v for v in waiting if v is not None]
        seen = [v for v in (best, *told) if v is not None and not math.isnan(v)]
        scale = np.ones(len(x))
        scale[self._space.free] = algorithm.scale(state)
        return Result(
            x=x,
            value=value.mean,
            stderr=value.stderr,
            interval=value.interval,
            improvement=gain.mean,
            improvement_stderr=gain.stderr,
            improvement_interval=gain.interval,
            best_seen=min(seen, key=lambda v: self._sign * v, default=None),
            evaluations=tally.count + len(told),
            failures=tally.failures + sum(map(math.isnan, told)),
            iterations=algorithm.iterations(state),
            budget=self._budget,
            stop_reason=self._stop_reason(),
            method=self._settings.method.name,
            seed=self._settings.seed,
            maximize=self._settings.maximize,
            gains=algorithm.gains(state),
            scale=scale,
            hessian=self._space.hessian_to_user(algorithm.hessian(state), self._sign),
            space=self._space,
        )

    def _stop_reason(self) -> str | None:
        tally = self._tally
        if tally.halted is not None:
            return (
                "halted by failure after failure; mend the cause, then run again or call "
                f"extend(0). The first was: {tally.halted}"
            )
        if self._trials:
            return None
        if tally.count and tally.best_value is None:
            return (
                f"budget spent, and every evaluation failed. The first was: {tally.streak_reason}"
            )
        if not tally.count:
            return "budget too small for one step; extend it to go on"
        return "budget spent; extend it to go on"

    def _is_noise_free(self) -> bool:
        noisy = (self._algorithm.saw_noise(self._state), self._confirmation.shows_noise())
        return False in noisy and True not in noisy

    def _to_user(self, point: Array) -> Array:
        return self._space.to_user(self._space.domain.nearest(point))

    def _reserve_from(self, left: int) -> int:
        settings = self._settings
        if settings.confirm is None and settings.method.name == "auto":
            return confirmation.default_count(self._budget, left, settings.parallel)
        return settings.confirm or 0

    # Checks, which a campaign also makes before it writes.

    def _extension(self, n: int) -> int:
        return checks.whole("the extension", n, high=checks.LARGEST_COUNT - self._budget)

    def _claimable(self, n: int) -> list[Trial]:
        n = checks.whole("n", n, 1)
        return [trial for trial in self.ask() if not self._is_claimed(trial.id)][:n]

    def _is_claimed(self, trial_id: int) -> bool:
        place = trial_id - self._block.spent
        return place >= 0 and self._block.claimed[place]

    def _id_of(self, trial: Trial | int) -> int:
        trial_id = trial.id if isinstance(trial, Trial) else trial
        if type(trial_id) is not int and not isinstance(trial_id, np.integer):
            raise TrialError(f"expected a Trial or its id, not {checks.shown(trial)}")
        place = int(trial_id) - self._block.spent
        if trial_id < 0 or place >= len(self._trials):
            raise TrialError(
                f"trial {checks.shown(trial_id)} has not been handed out; use an id from ask "
                "or claim"
            )
        if place >= 0 and isinstance(trial, Trial) and trial.seed != self._trials[place].seed:
            raise TrialError(f"trial {trial_id} is from another run; tell it to that one")
        return int(trial_id)

    def _is_news(self, trial_id: int, value: float) -> bool:
        """False for a repeat, or for a trial too old to compare. A contradiction raises."""
        place = trial_id - self._block.spent
        known = self._block.values[place] if place >= 0 else self._tally.recall(trial_id)
        if known is None:
            return place >= 0
        if known == value or (math.isnan(known) and math.isnan(value)):
            return False
        outcome = "failed" if math.isnan(known) else f"has the value {known!r}"
        raise TrialError(f"trial {trial_id} already {outcome}, and that stands; check the id")

    # Transitions.

    def _mark(self, trial_id: int, claimed: bool) -> None:
        if trial_id >= self._block.spent:
            self._block.claimed[trial_id - self._block.spent] = claimed

    def _finish(self, trial_id: int, value: float, reason: str) -> None:
        block, tally = self._block, self._tally
        place = trial_id - block.spent
        block.values[place], block.reasons[place], block.claimed[place] = value, reason, False
        for place in range(tally.count - block.spent, len(block.values)):
            finished, trial = block.values[place], self._trials[place]
            if finished is None:
                return
            if math.isnan(finished):
                tally.add_failure(block.reasons[place], trial.seed)
            else:
                tally.add_value(finished, trial.x, self._sign)
        self._absorb(block.values)
        self._open(Block(tally.count, self._budget, self._reserve))

    def _absorb(self, values: list[Any]) -> None:
        if self._plan is None:
            self._confirmation.values = np.concatenate([self._confirmation.values, values])
            return
        losses = np.array([self._sign * value for value in values])
        if not sum(map(abs, values)) <= _LARGEST_VALUE:
            losses = np.clip(losses, -_LARGEST_VALUE, _LARGEST_VALUE)
        with np.errstate(all="ignore"):  # methods drop a step that is not finite
            self._algorithm.absorb(self._state, self._plan, losses)

    def _open(self, block: Block, saved_points: Array | None = None) -> None:
        allowance = Allowance(block.spent, block.budget - block.reserve)
        self._plan = plan = self._algorithm.plan(self._state, allowance)
        if plan is None:
            plan = self._confirmation_plan(block)
        elif len(self._confirmation.values):
            self._confirmation = Confirmation()  # it measured a point that is about to move
        points = self._space.to_user(plan.points)
        size = len(points)
        if saved_points is None:
            block.values, block.reasons, block.claimed = [None] * size, [""] * size, [False] * size
        else:
            require(saved_points.shape == points.shape, "the number of awaited trials")
            points = saved_points
        ids = range(block.spent, block.spent + size)
        # Even seed numbers serve the search and odd ones the confirmation, so those are fresh.
        groups = plan.groups if self._settings.common_seeds else ids
        seeds = self._seeds.of(groups, self._plan is None)
        iteration = self._algorithm.iterations(self._state) + (self._plan is not None)
        self._block = block
        self._trials = [
            Trial(ids[i], points[i], seeds[i], iteration, plan.roles[i], self._space)
            for i in range(size)
        ]

    def _confirmation_plan(self, block: Block) -> Plan:
        measured, domain = len(self._confirmation.values), self._space.domain
        wanted = block.budget - block.spent
        if self._settings.confirm is not None or not block.reserve:
            wanted = min(wanted, max(block.reserve - measured, 0))
        most = block_limit(len(domain.start), 2 * self._settings.parallel, 2)
        sides = [(measured + i) % 2 for i in range(min(wanted, 2 * most))]
        ends = np.array([domain.nearest(self._algorithm.recommendation(self._state)), domain.start])
        roles = [(CONFIRMATION, f"{CONFIRMATION} of the start")[side] for side in sides]
        return Plan(ends[sides], roles, [block.spent + i - side for i, side in enumerate(sides)])

    # The whole state as plain data.

    def _to_plain(self) -> dict[str, Any]:
        points = np.array([trial.x for trial in self._trials]).reshape(-1, len(self._space.start))
        return {
            "settings": self._settings.to_plain(),
            "budget": self._budget,
            "reserve": self._reserve,
            "method": to_plain(self._state),
            "tally": to_plain(self._tally),
            "confirmation": to_plain(self._confirmation),
            "block": to_plain(self._block),
            "points": points,
            "seeds": [trial.seed for trial in self._trials],
        }

    @classmethod
    def _restored(cls, data: dict[str, Any]) -> Self:
        self = cls.__new__(cls)
        StateMachine.__init__(self, Settings.restored(data["settings"]))
        self._budget = checks.whole("budget", data["budget"], 1)
        self._reserve = checks.whole("reserve", data["reserve"], 0, self._budget)
        self._state = self._algorithm.restored(data["method"])
        self._tally = tally = from_plain(data["tally"], Tally())
        self._confirmation = from_plain(data["confirmation"], Confirmation())
        block, points = from_plain(data["block"], Block()), data["points"]
        size = len(block.values)
        require(size == len(block.reasons) == len(block.claimed) == len(points), "the open block")
        require(block.spent + size <= block.budget <= self._budget, "the budget")
        require(tally.count - block.spent == [*block.values, None].index(None), "the tally")
        require(tally.count < block.spent + size or not size, "the tally")
        require(tally.best_value is None or self._space.holds(tally.best_x), "the best point")
        require(self._space.holds(points), "an awaited point")
        points.flags.writeable = False
        self._open(block, points)
        require([trial.seed for trial in self._trials] == data["seeds"], "an awaited seed")
        return self


def outcome_of(value: object) -> tuple[float, str]:
    """A told value as (number, ""), or as (NaN, reason) if it is a failure."""
    number = read_value(value)
    if math.isfinite(number):
        return number, ""
    return math.nan, f"the result was {None if value is None else number}"


def reason_text(reason: object) -> str:
    text = (
        f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
    )
    if len(text) > _LONGEST_REASON:  # a traceback says most at its end
        text = f"{text[: _LONGEST_REASON // 4]} ... {text[-_LONGEST_REASON // 2 :]}"
    return text.encode(errors="backslashreplace").decode() or "no reason given"
