"""The calls that an optimizer in memory and a campaign on disk have in common."""

import abc
import collections
import logging
from collections.abc import Iterable, Sequence
from typing import Any

from asktell import checks
from asktell.checks import Array
from asktell.errors import TrialError
from asktell.machine import calls
from asktell.machine.answer import result_of
from asktell.machine.changes import Change
from asktell.machine.result import Result
from asktell.machine.runs import reason_text
from asktell.machine.transitions import StateMachine
from asktell.machine.trial import Trial
from asktell.problem.match import Match
from asktell.problem.parameters import Parameter
from asktell.storage import carrying
from asktell.storage.carrying import PairedBy
from asktell.storage.records import RecordedRun

_log = logging.getLogger("asktell")


class Handle(abc.ABC):
    """Each call asks the machine what would change, and then commits that."""

    @abc.abstractmethod
    def _reading(self) -> StateMachine: ...

    @abc.abstractmethod
    def _writing(self) -> StateMachine: ...

    @abc.abstractmethod
    def _commit(self, changes: Sequence[Change], details: dict[str, Any]) -> None: ...

    def _change(self, changes: Sequence[Change], **details: Any) -> None:
        if changes:
            self._commit(changes, details)
            self._caught_up()

    def _caught_up(self) -> StateMachine:
        while (change := calls.catch_up(machine := self._writing())) is not None:
            self._commit([change], {})
        return machine

    @property
    def done(self) -> bool:
        """Whether there is nothing more to evaluate. `extend` undoes it."""
        return self._reading().done

    @property
    def x(self) -> Array:
        """The current iterate, whole in its integers. The answer is `result().x`."""
        machine = self._reading()
        transform = machine.settings.transform
        return transform.to_user(
            transform.domain.nearest(machine.algorithm.status(machine.method_state).iterate)
        )

    @property
    def evaluations(self) -> int:
        """As in the result, which takes longer to work out."""
        return self._reading().evaluations

    @property
    def failures(self) -> int:
        return self._reading().failures

    @property
    def latest_failure(self) -> str:
        """The reason of the last failure that this process has seen told, or else nothing."""
        return self._reading().latest_failure

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The space, by name, with its starts and bounds."""
        return self._reading().settings.space.parameters()

    @property
    def objective(self) -> str | Match | None:
        return self._reading().settings.objective

    @property
    def constraints(self) -> tuple[str, ...]:
        return self._reading().settings.constraints

    @property
    def trade_off(self) -> str | None:
        return self._reading().settings.trade_off

    @property
    def plans(self) -> dict[str, dict[str, Any]]:
        """Those of a `Plans`, by name; empty for any other space."""
        space = self._reading().settings.space
        return dict(zip(space.plan_names, map(space.params, space.plans), strict=True))

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """The settings of each, by name."""
        own = self._reading().settings.space.scenarios
        return dict(zip(own.names, map(dict, own.settings), strict=True))

    @property
    def scenario_weights(self) -> dict[str, float]:
        """By name. They sum to 1."""
        own = self._reading().settings.space.scenarios
        return dict(zip(own.names, own.weights.tolist(), strict=True))

    @property
    def parallel(self) -> int:
        return self._reading().settings.parallel

    @property
    def asynchronous(self) -> bool:
        return self._reading().settings.asynchronous

    @property
    def claimed(self) -> list[Trial]:
        """The trials that are asked for, claimed and not yet told."""
        return [run.trial for run in self._reading().awaited if run.claimed]

    @property
    def next_id(self) -> int:
        """No trial with this id or a higher one has been handed out."""
        machine = self._reading()
        return max([machine.next_id, *(run.trial.id + 1 for run in machine.rescued)])

    def needed_outputs(self, available: Iterable[str] = ()) -> tuple[str, ...]:
        """The outputs that the objective and the constraints name.

        `available` are those that the simulator has: `a-b` is one name only if it is among them.
        """
        return self._reading().settings.goal.needed_outputs(available)

    def trial(self, trial_id: int) -> Trial | None:
        """The trial with this id while it has no result, and None after."""
        _, run = calls.find(self._reading(), trial_id)
        return run.trial if run is not None and run.outcome is None else None

    def result(self) -> Result:
        """The answer so far."""
        return result_of(self._reading())

    def ask(self, limit: int | None = None) -> list[Trial]:
        """The awaited trials, claimed or not: the same ones until they are told.

        If the run is asynchronous, they are first topped up to `parallel`.
        """
        if limit is not None:
            limit = checks.whole("limit", limit, 1)
        while len((machine := self._caught_up()).out) < machine.settings.parallel:
            if not (changes := calls.hand_out(machine)):
                break
            self._change(changes)
        return [run.trial for run in calls.awaited(self._writing())][:limit]

    def claim(self, n: int = 1) -> list[Trial]:
        """Up to n awaited trials that nobody holds, now marked as held.

        If the run is asynchronous, it gives up to `parallel` whatever is still out.
        """
        n, claimed = checks.whole("n", n, 1), list[Trial]()
        n = min(n, self.parallel) if self.asynchronous else n
        while len(claimed) < n:
            changes, trials = calls.claim(self._caught_up(), n - len(claimed))
            if not trials:
                break
            self._change(changes)
            claimed += trials
        return claimed

    def release(self, trial: Trial | int) -> None:
        """Give a claimed trial back. Nothing happens if it is not claimed."""
        self._change(calls.release(self._writing(), trial, lost=False))

    def tell(
        self, trial_or_id: Trial | int, value: object, *, seconds: float | None = None
    ) -> None:
        """Take a trial's result, in any order: a number, an array, or a mapping of outputs.

        NaN, an infinity and None count as failures. A campaign's history keeps `seconds`.
        """
        self._change(calls.tell(self._caught_up(), trial_or_id, value), seconds=_seconds(seconds))

    def fail(
        self,
        trial_or_id: Trial | int,
        reason: object,
        *,
        seconds: float | None = None,
        traceback: str | None = None,
    ) -> None:
        """Charge a trial that gave no result. The method goes on without it or measures again."""
        self._change(
            calls.fail(self._caught_up(), trial_or_id, reason),
            seconds=_seconds(seconds),
            traceback=None if traceback is None else reason_text(traceback),
        )

    def add(self, params_or_x: Any, value: object, *, seed: int | None = None) -> int | None:
        """Take a run that was made elsewhere. It is not charged, and auto learns from it.

        Returns its id, which is below 0; or None if this very run was added before.
        """
        change = calls.add(self._writing(), params_or_x, value, seed)
        if change is None:
            return None
        self._change([change])
        return change.run.trial.id

    def add_all(
        self, runs: Iterable[Any], *, paired_by: PairedBy | None = None, quiet: bool = False
    ) -> None:
        """Add `(params, value)` pairs, or those of another campaign's `runs()` that apply here.

        Unless `quiet`, a warning says which were left out. `paired_by` is a `Program`'s
        `paired_again`, where the data to match are in its file.
        """
        used, reasons = 0, collections.Counter[str]()
        if isinstance(runs, str | Handle) or not isinstance(runs, Iterable):
            raise TrialError("earlier runs must be (params, value) pairs, or a campaign's runs()")
        for number, run in enumerate(runs, 1):
            if isinstance(run, RecordedRun):
                try:
                    found = carrying.carried(self._writing(), run, paired_by)
                except TrialError as error:
                    reasons[str(error)] += 1
                    continue
                change, used = calls.add_run(self._writing(), found), used + 1
                self._change([change] if change else [])
                continue
            try:
                if hasattr(run, "params") and hasattr(run, "outputs"):
                    if None not in run.params.values():
                        self.add(run.params, run.outputs or run.value, seed=run.seed)
                elif isinstance(run, list | tuple) and len(run) == 2:
                    self.add(*run)
                else:
                    raise TrialError(f"{checks.shown(run)} is not a (params, value) pair")
            except TrialError as error:
                raise TrialError(f"earlier run {number}: {error}") from None
        if reasons and not used:
            raise TrialError(f"no earlier run applies, since {reasons.most_common(1)[0][0]}")
        if reasons and not quiet:
            _log.warning("%s", carrying.account_of(used, reasons))

    def enqueue(self, params: Any) -> None:
        """Have a point of your own among the next trials. It is charged, and auto learns from it.

        Parameters that are left out are the answer's. If the budget is spent, it waits for more.
        """
        machine = self._caught_up()
        x = machine.settings.space.point_like(params, result_of(machine).x)
        self._change(calls.enqueue(machine, x))

    def discard(self, trial_or_id: Trial | int, reason: object) -> None:
        """Take back a told or added run that proves bad. It stays charged, and auto forgets it."""
        self._change(calls.discard(self._caught_up(), trial_or_id, reason))

    def extend(self, n: int) -> None:
        """Add n evaluations to the budget. Any n, 0 too, lets a run halted by failures go on."""
        self._change(calls.extend(self._caught_up(), n))

    def finish(self) -> None:
        """End the search now. Only the confirmation runs are still asked for."""
        self._change(calls.finish(self._caught_up()))


def _seconds(seconds: float | None) -> float | None:
    return None if seconds is None else checks.within("seconds", seconds, 0)
