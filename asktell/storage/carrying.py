"""Recorded runs under other settings: which of them still apply, and with what result."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import AskTellError, TrialError
from asktell.machine.corrections import Amendment
from asktell.machine.runs import ADDED, Outcome, Run
from asktell.machine.tally import Tally
from asktell.machine.transitions import StateMachine
from asktell.machine.trial import Trial
from asktell.methods.resolution import written
from asktell.problem.match import Match
from asktell.problem.outputs import Labelled
from asktell.problem.scenarios import NO_SCENARIO
from asktell.problem.settings import Settings
from asktell.problem.space import Space
from asktell.storage.records import RecordedRun

# Gives a run's outputs in the rows of data that only it can pair, or None if there are no such.
PairedBy = Callable[[RecordedRun], Any]

_MOST_REASONS = 3


def point_in(space: Space, params: Mapping[str, Any], old: Space) -> Array:
    """A parameter that only one of the two spaces has is taken to be at its start in the other."""
    if None in params.values():
        raise TrialError("the point is not known")
    if not params.keys() & space.places.keys():
        raise TrialError(f"there is no parameter {checks.shown(old.names[0])}, nor any of the rest")
    starts = old.params(old.start) if params.keys() - space.places.keys() else {}
    for name in params:
        if name not in space.places and name not in starts:
            raise TrialError(f"{name} is no longer a setting of the scenarios")
        if name not in space.places and params[name] != starts[name]:
            raise TrialError(f"{name} is no longer a parameter, and was not at its start")
    x = space.point_of({n: params.get(n, own) for n, own in space.params(space.start).items()})
    x.flags.writeable = False
    return x


def carried(machine: StateMachine, run: RecordedRun, paired_by: PairedBy | None) -> Run:
    """As an added run, with its own id. If it does not apply, a `TrialError` says why."""
    space = machine.settings.space
    params, scenario = space.scenarios.split(run.params, run.scenario)
    x = point_in(space, params, run.settings.space)
    trial = Trial(run.id, x, run.seed or 0, 0, ADDED, space, scenario_number=scenario)
    if run.error is not None and not run.outputs:
        return Run(trial, machine.scoring.outcome(x, None))
    try:
        result = paired_by(run) if paired_by and run.outputs else None
    except AskTellError as error:
        raise TrialError(str(error)) from None
    outcome = machine.scoring.outcome(x, _result(run, machine) if result is None else result)
    if outcome.failed and run.error is None:
        raise TrialError(outcome.reason)
    _require_reach(machine, run, outcome)
    return Run(trial, outcome)


def _result(run: RecordedRun, machine: StateMachine) -> Any:
    """A series goes by its labels, or with the very data that it was paired with."""
    old, new = run.settings.objective, machine.settings.objective
    if not (run.outputs and isinstance(old, Match)):
        return run.outputs or run.value
    arrays = {name: np.asarray(own) for name, own in run.outputs.items()}
    labels = {name: list(own) for name, own in old.labels.items() if name in arrays}
    paired = {}
    for name, (own, values, rows) in run.series.items():
        is_positional = isinstance(new, Match) and name in new.observed and name not in new.labels
        if not is_positional or np.array_equal(rows, np.arange(len(own))):
            arrays[name], labels[name] = values, list(own)
        elif isinstance(new, Match) and run.has_data(name, new.observed[name]):
            paired[name] = run.series[name]
            labels.pop(name, None)
        else:
            raise TrialError(f"{name} was paired by labels with other data, and these have none")
    return Labelled(arrays, labels, paired, {n: c for n, c in old.columns.items() if n in arrays})


def _require_reach(machine: StateMachine, run: RecordedRun, outcome: Outcome) -> None:
    """Readings that the first run lacks are left out for good, so an old run must not set them."""
    for name, rows in machine.scoring.unpaired(outcome).items():
        if not (name in run.series and np.array_equal(rows, run.series[name].rows)):
            raise TrialError(f"{name} does not reach all the readings")


def account_of(used: int, reasons: Mapping[str, int]) -> str:
    total = used + sum(reasons.values())
    return " ".join(
        [
            f"Of {total:,} earlier runs, {used:,} appl{'ies' if used == 1 else 'y'}.",
            *(
                f"{count:,} {'does' if count == 1 else 'do'} not, since {reason.rstrip('.')}."
                for reason, count in collections.Counter(reasons).most_common(_MOST_REASONS)
            ),
        ]
    )


def amended(
    old: StateMachine,
    settings: Settings,
    changes: list[str],
    runs: Iterable[RecordedRun],
    paired_by: PairedBy | None,
) -> StateMachine:
    """A new search that knows the runs that apply. Ids, counts and the budget go on."""
    new = StateMachine(settings)
    new.budget = max(old.budget, settings.first_budget)
    new.reserve = new.reserve_for(new.budget, max(new.budget - old.evaluations, 0))
    next_id = max([old.next_id, *(trial_id + 1 for trial_id in old.strays)])
    new.tally = Tally(old.evaluations, old.failures, next_id, added=list(old.tally.added))
    used, reasons = 0, collections.Counter[str]()
    for recorded in runs:
        try:
            run = carried(new, _as_written(recorded, settings), paired_by)
            if 0 <= -1 - recorded.id < len(new.tally.added):  # so that it is known if added again
                new.tally.added[-1 - recorded.id] = run.digest()
            if not new.settings.transform.covers(run.trial.x):
                raise TrialError("a parameter had a value that it can no longer take")
            if recorded.discarded is None:
                new.take_in(run)
                used += 1
        except TrialError as error:
            reasons[str(error)] += recorded.discarded is None
    for run in (*old.awaited, *old.strays.values()):
        if run.outcome is None:
            new.strays[run.trial.id] = Run(_moved(run.trial, old, new), None, run.claimed)
    for x in old.queue:
        with contextlib.suppress(TrialError):  # the new settings may have no place for it
            x = point_in(settings.space, old.settings.space.params(x), old.settings.space)
            new.queue += [] if settings.fault_of(x) else [x]
    new.has_enqueued = bool(new.queue)
    account = f"{'; '.join(changes)}. {account_of(used, +reasons)}"
    made = Amendment(account, old.evaluations, next_id, old.settings.to_plain())
    new.corrections = attrs.evolve(old.corrections, amendments=[*old.corrections.amendments, made])
    return new


def _as_written(run: RecordedRun, settings: Settings) -> RecordedRun:
    """If a number format has changed since, the result belongs to the value that was written."""
    x, places = run.x.copy(), run.space.places
    for name, resolution in run.settings.resolution.items():
        if resolution != settings.resolution.get(name) and any(resolution):
            x[places[name]] = written(x[[places[name]]], *resolution)[0]
    return run._replace(x=x)


def _moved(trial: Trial, old: StateMachine, new: StateMachine) -> Trial:
    """One that is out. If it has no place in the new space, its point becomes unknown."""
    space = new.settings.space
    try:
        params, scenario = space.scenarios.split(trial.params, trial.scenario)
        x = point_in(space, params, old.settings.space)
    except TrialError:
        x, scenario = np.full(len(space.start), np.nan), NO_SCENARIO
    return Trial(trial.id, x, trial.seed, trial.iteration, trial.role, space, trial.phase, scenario)
