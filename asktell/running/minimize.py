"""`minimize`: a whole run in one call."""

import concurrent.futures as futures
import contextlib
import copy
import logging
import math
import signal
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import attrs
import numpy.typing as npt

from asktell import checks
from asktell.campaign import Campaign
from asktell.errors import SettingsError
from asktell.machine.result import Result
from asktell.methods.method import Method
from asktell.optimizer import Optimizer
from asktell.problem.match import Match
from asktell.problem.plans import Plans
from asktell.problem.scenarios import Scenarios
from asktell.problem.settings import MOST_PARALLEL
from asktell.problem.space import BoundsLike, SpaceLike
from asktell.running.driver import Driver
from asktell.running.evaluation import Caller
from asktell.running.idleness import Idleness
from asktell.running.progress import Display
from asktell.running.runners import Borrowed, InProcess, Runner
from asktell.running.signals import Signals
from asktell.storage.files import PathLike
from asktell.storage.handle import Handle

_LONGEST_WAIT = 1e8  # seconds; timers overflow not far beyond

_log = logging.getLogger("asktell")


def minimize(
    simulate: Callable[..., Any],
    space: SpaceLike,
    *,
    budget: int,
    method: Method | str = "auto",
    seed: int | None = None,
    bounds: BoundsLike | None = None,
    scale: npt.ArrayLike | None = None,
    maximize: bool = False,
    parallel: int | None = None,
    common_seeds: bool = True,
    confirm: int | None = None,
    start_from: Result | None = None,
    objective: str | Match | None = None,
    constraints: Sequence[str] | None = None,
    tolerance: float | None = None,
    max_seed: int | None = None,
    resolution: Mapping[str, tuple[float, float]] | None = None,
    asynchronous: bool = False,
    trade_off: str | None = None,
    scenarios: Any = None,
    scenario_weights: Any = None,
    earlier: Iterable[Any] | None = None,
    campaign: PathLike | None = None,
    amend: bool = False,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    timeout: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Optimize `simulate(x)`. Takes the arguments of `Optimizer`, and these:

    Args:
        simulate: Gets an array for a start vector and a dict for a named space, and `seed` and
            `trial_id` if it has such parameters. An exception is a failure, but a
            `SettingsError` stops the run uncharged.
        earlier: Runs made before, as `(params, value)` pairs or another campaign's `runs()`.
        campaign: A folder that keeps every result. The same call again resumes it.
        amend: Lets that call have other settings. The runs that still apply are used.
        workers: How many evaluations run at once, each in a process of its own if more than one.
            At creation it also sets `parallel`, unless that is given.
        executor: Runs the evaluations in place of those processes.
        timeout: Seconds after which an evaluation is killed and counted as failed.
        max_time: Seconds after which this call returns, finished or not.
        callback: Gets the `Result` so far after each evaluation. To stop, return True.
        progress: Show progress on stderr. By default only a terminal or notebook shows it.
    """
    deadline = time.monotonic() + (_seconds("max_time", max_time) or math.inf)
    timeout = _seconds("timeout", timeout)
    if workers is not None:
        workers = checks.whole("workers", workers, 1, MOST_PARALLEL)
    if executor is not None and not hasattr(executor, "submit"):
        raise SettingsError("executor must be a concurrent.futures.Executor")
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if callback is not None and not callable(callback):
        raise SettingsError("callback must be a function that takes the Result so far")
    caller = Caller(simulate, named=isinstance(space, Mapping))
    if scenarios is not None and not isinstance(space, Mapping):
        raise SettingsError("scenarios reach the simulator by name, so space must have names too")
    if resolution is None and hasattr(simulate, "resolution"):
        inputs: Any = space.parameters if isinstance(space, Plans) else space
        if scenarios is not None:
            inputs = {**inputs, **Scenarios.of(scenarios, scenario_weights, inputs).choices}
        resolution = simulate.resolution(inputs)
    optimizer, keep = Campaign.optimizer_for(
        campaign,
        space,
        workers=workers,
        budget=budget,
        method=method,
        seed=seed,
        bounds=bounds,
        scale=scale,
        maximize=maximize,
        parallel=parallel,
        common_seeds=common_seeds,
        confirm=confirm,
        start_from=start_from,
        objective=objective,
        constraints=constraints,
        tolerance=tolerance,
        max_seed=max_seed,
        resolution=resolution,
        asynchronous=asynchronous,
        trade_off=trade_off,
        scenarios=scenarios,
        scenario_weights=scenario_weights,
    )
    if hasattr(simulate, "expect"):
        simulate.expect(optimizer.needed_outputs, objective is not None or isinstance(space, Plans))
    paired_by = getattr(simulate, "paired_again", None)
    if earlier is not None:
        earlier = list(earlier) if isinstance(earlier, Iterable) else earlier
        # On a copy first, so that a bad one is refused before any is kept.
        copy.copy(optimizer).add_all(earlier, paired_by=paired_by, quiet=True)

    with contextlib.ExitStack() as stack:
        signals = stack.enter_context(Signals())
        runner = _runner(simulate, workers or 1, executor, timeout, signals)
        store: Handle = optimizer
        if campaign is not None:
            kept = Campaign.resume(campaign, optimizer, keep=keep, amend=amend, paired_by=paired_by)
            store = stack.enter_context(kept)
            store.extend(0)  # running again says that the cause of a halt is mended
            kept.take_over_claims()
        store.add_all(earlier or (), paired_by=paired_by)
        capacity = workers or (1 if executor is None else MOST_PARALLEL)
        capacity = min(capacity, workers or store.parallel) if store.asynchronous else capacity
        watched = min(capacity, store.parallel)
        could_gain = watched > 1 and not store.asynchronous and _method(method).can_be_asynchronous
        with Display(store, progress) as display:
            idleness = Idleness(watched * could_gain)
            driver = Driver(
                store, runner, caller, capacity, signals, display, callback, deadline, idleness
            )
            try:
                driver.run()
            except KeyboardInterrupt:
                signals.received = signals.received or signal.SIGINT
        if signals.received is not None:
            _leave(optimizer, None if campaign is None else kept, signals.received)
        return _conclusion(store.result(), driver)


def _method(method: Method | str) -> Method:
    return method if isinstance(method, Method) else Method(method)


def _seconds(name: str, value: float | None) -> float | None:
    if value is None or value == math.inf:
        return None
    return min(checks.positive(name, value), _LONGEST_WAIT)


def _runner(
    simulate: Callable[..., Any],
    workers: int,
    executor: futures.Executor | None,
    timeout: float | None,
    signals: Signals,
) -> Runner:
    if executor is not None:
        return Borrowed(simulate, executor, timeout)
    if workers == 1 and timeout is None:
        return InProcess(simulate, signals)
    from asktell.running.slots import Slots  # loky is slow to import

    return Slots(simulate, workers, timeout)


def _conclusion(result: Result, driver: Driver) -> Result:
    all_failed = result.failures == result.evaluations > 0
    if all_failed and driver.first_error is not None:
        driver.first_error.add_note(
            f"asktell stopped: all of the first {result.evaluations} evaluations failed."
        )
        raise driver.first_error
    if result.stop_reason is None:
        return attrs.evolve(result, stop_reason=driver.stopped)
    if all_failed or not result.evaluations or result.stop_reason.startswith("halted"):
        _log.warning("%s", result.stop_reason)
    return result


def _leave(optimizer: Optimizer, campaign: Campaign | None, number: int) -> NoReturn:
    count = (campaign or optimizer).evaluations
    if campaign is not None:
        remedy = f"are in {campaign.path}. Run the same again to resume."
    else:
        with Campaign.create(tempfile.mkdtemp(prefix="asktell-"), optimizer) as rescued:
            remedy = f"were saved. To resume, add campaign={str(rescued.path)!r} to the same call."
    _log.warning("Interrupted. The %d finished evaluations %s", count, remedy)
    if number == signal.SIGINT:
        raise KeyboardInterrupt from None
    raise SystemExit(128 + number)
