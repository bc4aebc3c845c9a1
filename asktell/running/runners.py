"""The places where evaluations run: this process, worker processes, or the user's executor."""

import concurrent.futures as futures
import contextlib
import uuid
from collections.abc import Callable
from typing import Any, Protocol

from asktell.errors import AskTellError
from asktell.running import on_dask
from asktell.running.evaluation import Call, Evaluation, evaluate, evaluate_abroad
from asktell.running.signals import Signals


class Runner(Protocol):
    shared: bool  # whether one trial can take others down with its worker

    def warm_up(self, count: int) -> "list[futures.Future[None]]":
        """Get ready for `count` calls at once."""

    def submit(self, call: Call) -> "futures.Future[Evaluation]": ...

    def close(self) -> None:
        """Stop whatever is still running, as far as that can be done."""


class InProcess:
    shared = False

    def __init__(self, simulate: Callable[..., Any], signals: Signals) -> None:
        self._simulate, self._signals = simulate, signals

    def warm_up(self, count: int) -> "list[futures.Future[None]]":
        return []

    def submit(self, call: Call) -> "futures.Future[Evaluation]":
        future: futures.Future[Evaluation] = futures.Future()
        with self._signals.interruptible():
            outcome = evaluate(self._simulate, call)
        # A function that swallowed the interrupt may have returned half a simulation.
        if self._signals.received is None:
            future.set_result(outcome)
        return future

    def close(self) -> None:
        pass


class Borrowed:
    """The executor stays the user's: it is never shut down here."""

    shared = True

    def __init__(
        self, simulate: Callable[..., Any], executor: futures.Executor, timeout: float | None
    ) -> None:
        self._simulate, self._executor, self._timeout = simulate, executor, timeout
        self._submitted: list[futures.Future[Evaluation]] = []

    def warm_up(self, count: int) -> "list[futures.Future[None]]":
        return []

    def submit(self, call: Call) -> "futures.Future[Evaluation]":
        task = on_dask.evaluate_once if on_dask.is_dask(self._executor) else evaluate_abroad
        try:
            future: futures.Future[Evaluation] = self._executor.submit(
                task, self._simulate, call, self._timeout, uuid.uuid4().hex
            )
        except Exception as error:  # each kind of executor has errors of its own
            raise AskTellError(
                f"the executor takes no more work ({type(error).__name__}: {error}); check that it "
                "is still up and that simulate can be pickled. workers= replaces dead processes"
            ) from error
        self._submitted = [*(f for f in self._submitted if not f.done()), future]
        return future

    def close(self) -> None:
        for future in self._submitted:
            with contextlib.suppress(Exception):  # the executor may be gone
                future.cancel()
