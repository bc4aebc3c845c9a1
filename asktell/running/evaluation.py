"""One call of the user's function, wherever it runs, and what comes back from it."""

import contextlib
import contextvars
import inspect
import math
import pickle
import signal
import subprocess
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import attrs
import cloudpickle

from asktell.errors import AskTellError, SettingsError, TrialError
from asktell.machine.runs import reason_text
from asktell.machine.trial import Trial
from asktell.problem.outputs import Labelled, read_result

_TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)  # the second as a shell or srun passes it on


@attrs.frozen
class Evaluation:
    value: float | Labelled | None = None
    reason: str = ""
    seconds: float | None = None
    traceback: str | None = None
    pickled_error: bytes | None = None
    lost: bool = False  # nothing is known of the trial, so it runs again
    interrupted: bool = False  # a signal from outside ended the simulation, so it runs again
    misshapen: bool = False  # the function returned what is no result

    def error(self) -> BaseException | None:
        """What the function raised, if anything; a stand-in if that could not travel."""
        if self.pickled_error is None:
            return None
        try:
            error: BaseException = pickle.loads(self.pickled_error)
        except Exception:
            error = AskTellError(self.reason)
        if self.traceback:
            error.add_note(f"In the simulation:\n{self.traceback}")
        return error


def timed_out(timeout: float | None) -> Evaluation:
    return Evaluation(reason=f"timed out after {timeout:g} s", seconds=timeout)


@attrs.frozen
class Call:
    x: Any
    keywords: dict[str, int]


class Caller:
    """Turns trials into the arguments that the user's function takes."""

    def __init__(self, simulate: Callable[..., Any], named: bool) -> None:
        if not callable(simulate):
            raise SettingsError(f"simulate must be a function, not a {type(simulate).__name__}")
        self._named = named
        self._keywords: list[str] = []
        try:
            signature = inspect.signature(simulate)
        except ValueError:  # some compiled functions have none
            return
        self._keywords = [k for k in ("seed", "trial_id") if k in signature.parameters]
        try:
            signature.bind(None, **dict.fromkeys(self._keywords))
        except TypeError as error:
            raise SettingsError(
                f"simulate must take one {'dict' if named else 'array'} of parameters, and "
                "may take "
                f"`seed` ({error}); wrap it, as in `lambda x, seed: "
                f"model({'**' if named else '*'}x, seed=seed)`"
            ) from None

    def call_for(self, trial: Trial) -> Call:
        offered = {"seed": trial.seed, "trial_id": trial.id}
        x = trial.params if self._named else trial.x.copy()
        return Call(x, {key: offered[key] for key in self._keywords})


def evaluate(simulate: Callable[..., Any], call: Call) -> Evaluation:
    """Never raises the function's errors: what a pool raises is then the pool's own trouble."""
    started = time.monotonic()
    try:
        returned = simulate(call.x, **call.keywords)
    except (Exception, SystemExit) as error:
        ours, pickled = isinstance(error, AskTellError), b""
        with contextlib.suppress(Exception):
            if isinstance(error, Exception):
                pickled = cloudpickle.dumps(error)
        return Evaluation(
            reason=reason_text(str(error) if ours else error),
            seconds=time.monotonic() - started,
            traceback=None if ours else traceback.format_exc(),
            pickled_error=pickled,
            interrupted=_was_interrupted(error),
        )
    seconds = time.monotonic() - started
    try:
        value = read_result(returned)
    except TrialError as error:
        return Evaluation(reason=str(error), seconds=seconds, misshapen=True)
    if isinstance(value, float) and not math.isfinite(value):
        return Evaluation(
            reason=f"the result was {None if returned is None else value}", seconds=seconds
        )
    return Evaluation(value, seconds=seconds)


def _was_interrupted(error: BaseException) -> bool:
    chain: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and not any(cause is link for link in chain):
        chain.append(cause)
        cause = cause.__cause__ or cause.__context__
    return any(
        getattr(link, "interrupted", False) is True
        or (isinstance(link, subprocess.CalledProcessError) and link.returncode in _TERMINATED)
        for link in chain
    )


def evaluate_abroad(
    simulate: Callable[..., Any],
    call: Call,
    timeout: float | None,
    _unique: str,
    new_thread: Callable[..., threading.Thread] = threading.Thread,
) -> Evaluation:
    """For the user's executor. The clock starts here, so time spent in a queue is not counted.

    `_unique` keeps Dask from merging equal calls. With a time limit the call runs on a thread of
    its own, which is left behind, and not killed, if it is overdue.
    """
    if timeout is None:
        return evaluate(simulate, call)
    outcomes: list[Evaluation] = []
    context = contextvars.copy_context()  # in which Dask's get_worker finds its worker
    thread = new_thread(
        target=lambda: outcomes.append(context.run(evaluate, simulate, call)), daemon=True
    )
    thread.start()
    thread.join(timeout)
    return outcomes[0] if outcomes else timed_out(timeout)
