"""The loop that claims trials, has them run, and records what comes back."""

import collections
import concurrent.futures as futures
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from asktell.errors import AskTellError, SettingsError, TrialError
from asktell.machine.notes import mostly_failed
from asktell.machine.result import Result
from asktell.machine.trial import Trial
from asktell.running.evaluation import Caller, Evaluation
from asktell.running.idleness import Idleness
from asktell.running.progress import Display
from asktell.running.runners import Runner
from asktell.running.setbacks import Setbacks
from asktell.running.signals import Signals
from asktell.storage.handle import Handle

_POLL = 0.1  # seconds between looks at signals and the clock
_LOUD_FAILURES = 3

_log = logging.getLogger("asktell")


@attrs.define
class Driver:
    store: Handle
    runner: Runner
    caller: Caller
    capacity: int
    signals: Signals
    display: Display
    callback: Callable[[Result], object] | None
    deadline: float
    idleness: Idleness

    stopped: str | None = None  # why no more trials are started
    first_error: BaseException | None = None
    _running: "dict[futures.Future[Evaluation], Trial]" = attrs.Factory(dict)
    _starting: "list[futures.Future[None]]" = attrs.Factory(list)  # workers
    _up: int = 0
    _held: set[int] = attrs.Factory(set)
    _alone: "futures.Future[Evaluation] | None" = None
    _setbacks: Setbacks = attrs.Factory(lambda self: Setbacks(self.runner.shared), takes_self=True)
    _durations: collections.deque[float] = attrs.Factory(lambda: collections.deque(maxlen=20))
    _failures: int = 0
    _warned: bool = False

    def run(self) -> None:
        try:
            self._starting = self.runner.warm_up(min(self.capacity, len(self.store.ask())))
            while not self._must_stop():
                self._take_on_workers()
                self._start_trials()
                if self._available and not (self._running or self._setbacks.doubted):
                    break
                self._collect()
        finally:
            self._wind_up()

    def _collect(self) -> None:
        pause = min(_POLL, self._setbacks.seconds_to_next())
        awaited: list[futures.Future[Any]] = [*self._running, *self._starting]
        if not awaited:
            time.sleep(pause)
        finished = futures.wait(awaited, pause, futures.FIRST_COMPLETED).done & self._running.keys()
        if self.signals.received is not None:
            return
        self.idleness.passed(len(self._running), self._available)
        self.idleness.finished(len(finished))
        for future in sorted(finished, key=lambda f: self._running[f].id):
            trial, outcome = self._running.pop(future), _outcome_of(future)
            if outcome.value is None:
                self._setbacks.add(trial, outcome)
            else:
                self._record(trial, outcome)
        for trial, outcome in self._setbacks.failures():
            self._record(trial, outcome)

    def _must_stop(self) -> bool:
        if time.monotonic() >= self.deadline and not self.store.done:
            self.stopped = "max_time reached; run again to go on"
            return True
        return self.signals.received is not None

    def _take_on_workers(self) -> None:
        """Those that have come up since the last look."""
        for future in [future for future in self._starting if future.done()]:
            self._starting.remove(future)
            self._up += 1
            if (error := future.exception()) and not self._must_stop():
                raise SettingsError(
                    f"a worker process could not load simulate ({type(error).__name__}: {error}); "
                    "make sure that all it uses can be imported in a new process"
                ) from error

    @property
    def _available(self) -> int:
        return self._up if self._starting else self.capacity

    def _start_trials(self) -> None:
        setbacks = self._setbacks
        room = self._available - len(self._running) - len(setbacks.doubted)
        if self.stopped or room <= 0 or self._alone in self._running or self.store.done:
            return
        if self.deadline < math.inf and self._durations:
            usual = sum(self._durations) / len(self._durations)
            if time.monotonic() + usual > self.deadline:
                self.stopped = "max_time leaves no room for another evaluation; run again to go on"
                return
        if setbacks.alone:
            if not self._running:
                self._alone = self._start(setbacks.alone.pop(0))
            return
        trials, setbacks.again = setbacks.again[:room], setbacks.again[room:]
        if len(trials) < room:
            trials += self.store.claim(room - len(trials))
        self._held.update(trial.id for trial in trials)
        for trial in trials:
            self._start(trial)

    def _start(self, trial: Trial) -> "futures.Future[Evaluation]":
        future = self.runner.submit(self.caller.call_for(trial))
        self._running[future] = trial
        return future

    def _record(self, trial: Trial, outcome: Evaluation) -> None:
        error = outcome.error()
        if isinstance(error, SettingsError):  # the simulator never ran, so nothing is charged
            raise error
        outcome = self._write(trial, outcome)
        if outcome.value is None:
            self.first_error = self.first_error or error
            self._report_failure(trial, outcome)
        elif outcome.seconds is not None:
            self._durations.append(outcome.seconds)
        if self.callback is not None and not self.stopped:
            self._call_back(self.callback)

    def _write(self, trial: Trial, outcome: Evaluation) -> Evaluation:
        """Returns the outcome as it was recorded."""
        store, failures = self.store, self.store.failures
        if outcome.value is not None:
            try:
                store.tell(trial, outcome.value, seconds=outcome.seconds)
            except TrialError as error:
                outcome = Evaluation(reason=str(error), seconds=outcome.seconds, misshapen=True)
        if outcome.misshapen and store.evaluations == failures:
            # With no good run yet, this is a mistake in the code, and each call costs minutes.
            raise TrialError(
                f"simulate gave what cannot be used, so the run stops: {outcome.reason}"
            )
        if outcome.value is None:
            store.fail(trial, outcome.reason, seconds=outcome.seconds, traceback=outcome.traceback)
        elif store.failures > failures:
            outcome = Evaluation(reason=store.latest_failure)
        self._held.discard(trial.id)
        self.display.update()
        return outcome

    def _report_failure(self, trial: Trial, outcome: Evaluation) -> None:
        self._failures += 1
        level = logging.WARNING if self._failures <= _LOUD_FAILURES else logging.INFO
        details = f"\n{outcome.traceback}" if outcome.traceback and self._failures == 1 else ""
        _log.log(level, "trial %d failed: %s%s", trial.id, outcome.reason, details)
        failures, evaluations = self.store.failures, self.store.evaluations
        if not self._warned and mostly_failed(evaluations, failures) and failures < evaluations:
            self._warned = True
            _log.warning(
                "most evaluations fail (%d of %d so far). The latest: %s",
                *(failures, evaluations, outcome.reason),
            )

    def _call_back(self, callback: Callable[[Result], object]) -> None:
        result = self.store.result()
        try:
            with self.signals.interruptible():
                reply = callback(result)
            stop = isinstance(reply, bool | np.bool_) and bool(reply)
        except StopIteration:
            stop = True
        if stop:
            self.stopped = "stopped by the callback"

    def _wind_up(self) -> None:
        # A failure at this moment may be the signal's doing, so only values are kept.
        finished = [(trial, future) for future, trial in self._running.items() if future.done()]
        try:
            for trial, future in finished:
                if (
                    not future.cancelled()
                    and not future.exception()
                    and future.result().value is not None
                ):
                    with contextlib.suppress(TrialError):
                        self._write(trial, future.result())
            for trial_id in sorted(self._held):
                self.store.release(trial_id)
        finally:
            self.runner.close()


def _outcome_of(future: "futures.Future[Evaluation]") -> Evaluation:
    error = futures.CancelledError() if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    # Dask's KilledWorker is a plain Exception, and Dask is not ours to import.
    if isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return Evaluation(reason=f"the worker died ({type(error).__name__})", lost=True)
    raise AskTellError(
        f"the executor could not run simulate ({type(error).__name__}: {error}); check that it "
        "is still up, and that simulate can be pickled and imported there"
    ) from error
