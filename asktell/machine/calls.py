"""What each call would change. A call is checked whole, and nothing is changed here."""

import math
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import TrialError
from asktell.machine import changes
from asktell.machine.changes import Change
from asktell.machine.runs import ADDED, CONFIRMATION, Outcome, Run, reason_text
from asktell.machine.tally import NO_RESULT
from asktell.machine.transitions import StateMachine
from asktell.machine.trial import Trial
from asktell.methods.papers.named import Named


def hand_out(machine: StateMachine) -> list[Change]:
    current = machine.current
    if current.handed_out or not current.runs or machine.tally.halted is not None:
        return []
    return [changes.HandOut(current.block)]


def catch_up(machine: StateMachine) -> Change | None:
    """One move towards the runs that wait ahead, while there are any and no block is open."""
    if not machine.strays or machine.handed_out or not machine.rescued:
        return None
    if machine.settings.asynchronous:  # what was planned then depended on what was lost
        return changes.Adopt()
    for planned in machine.current.runs:
        rescued = machine.strays.get(planned.trial.id, planned).trial
        fits = (rescued.seed, rescued.role) == (planned.trial.seed, planned.trial.role)
        by_count = machine.auto is None  # a named method knows a trial by its seed and its role
        if not (fits and (by_count or np.array_equal(rescued.x, planned.trial.x))):
            return changes.Adopt()
    return changes.HandOut(machine.block) if machine.current.runs else changes.Adopt()


def awaited(machine: StateMachine) -> list[Run]:
    """A halt stops new trials. Those that are out on their own may still lift it."""
    return list(machine.out.values()) if machine.tally.halted is not None else machine.awaited


def unclaimed(machine: StateMachine) -> list[Trial]:
    return [run.trial for run in awaited(machine) if not run.claimed]


def claim(machine: StateMachine, n: int) -> tuple[list[Change], list[Trial]]:
    """Up to n. If too few are unclaimed, it hands out the next block, where there can be one."""
    trials = unclaimed(machine)[:n]
    opening = hand_out(machine) if len(trials) < n else []
    trials += [run.trial for run in machine.current.runs[: n - len(trials)]] if opening else []
    return [*opening, changes.Claim([t.id for t in trials])] if trials else [], trials


def release(machine: StateMachine, trial: Trial | int, lost: bool) -> list[Change]:
    trial_id, run = find(machine, trial)
    return [changes.Release(trial_id, lost)] if run is not None and run.claimed else []


def find(machine: StateMachine, trial: Trial | int) -> tuple[int, Run | None]:
    """A trial's id, and its run unless that is tallied and gone."""
    given = trial.id if isinstance(trial, Trial) else trial
    if type(given) is not int and not isinstance(given, np.integer):
        raise TrialError(f"expected a Trial or its id, not {checks.shown(trial)}")
    trial_id = int(given)
    run = machine.run(trial_id)
    if run is None and not 0 <= trial_id < machine.next_id:
        place, planned = trial_id - machine.block.first, machine.current.runs
        # After a reload, an asynchronous plan may differ from the one that was run under this id.
        is_unsure = machine.settings.asynchronous and not isinstance(trial, Trial)
        if is_unsure or not 0 <= place < len(planned):
            raise TrialError(
                f"trial {checks.shown(trial_id)} has not been handed out; use an id from ask "
                "or claim, or add a run that was made elsewhere"
            )
        run = planned[place]
    if run is not None and isinstance(trial, Trial) and trial is not run.trial:
        own = run.trial
        if machine.corrections.predates_amendment(trial_id) and trial.seed == own.seed:
            return trial_id, run  # its point was in the space of that time
        if math.isnan(own.x[0]) and trial.x.shape == own.x.shape:
            return trial_id, attrs.evolve(run, trial=trial)
        alike = trial.x.shape == own.x.shape and np.allclose(trial.x, own.x, 1e-6, 1e-12)
        if trial.seed != own.seed or not alike:
            raise TrialError(f"trial {trial_id} is from another run; tell it to that one")
    return trial_id, run


def tell(machine: StateMachine, trial: Trial | int, value: object) -> list[Change]:
    trial_id, run = find(machine, trial)
    x = run.trial.x if run is not None else trial.x if isinstance(trial, Trial) else None
    settings = machine.settings
    if run is None and machine.corrections.predates_amendment(trial_id):
        return []  # its value was that of other settings
    if x is None and (isinstance(settings.objective, str) or settings.goal.prior):
        # Its value may depend on the lost point, but a failure can still be compared.
        is_failure = value is None or (isinstance(value, float) and not math.isfinite(value))
        return _finishing(machine, trial_id, run, Outcome(math.nan) if is_failure else None)
    outcome = machine.scoring.outcome(settings.space.start if x is None else x, value)
    return _finishing(machine, trial_id, run, outcome)


def fail(machine: StateMachine, trial: Trial | int, reason: object) -> list[Change]:
    return _finishing(machine, *find(machine, trial), Outcome(math.nan, reason_text(reason)))


def _finishing(
    machine: StateMachine, trial_id: int, run: Run | None, outcome: Outcome | None
) -> list[Change]:
    """Nothing for a repeat, or for a trial too old to compare. A contradiction raises."""
    if run is not None and run.outcome is None:
        opening = [] if machine.run(trial_id) else [changes.HandOut(machine.block)]
        return [*opening, changes.Tell(Run(run.trial, outcome))]
    known = run.outcome.value if run and run.outcome else machine.tally.recall(trial_id)
    if known == NO_RESULT:
        raise TrialError(f"the record of trial {trial_id} was lost; use add to keep its result")
    if (
        known is None
        or outcome is None
        or known == outcome.value
        or (math.isnan(known) and outcome.failed)
    ):
        return []
    said = "failed" if math.isnan(known) else f"has the value {known!r}"
    remedy = ", or discard the run if it was bad" * (machine.settings.method.name == "auto")
    raise TrialError(f"trial {trial_id} already {said}, and that stands; check the id{remedy}")


def add(
    machine: StateMachine, params_or_x: Any, value: object, seed: int | None
) -> changes.Add | None:
    space = machine.settings.space
    params_or_x, scenario = space.scenarios.split(params_or_x)
    x = space.point_of(params_or_x)
    x.flags.writeable = False
    known_seed = 0 if seed is None else checks.whole("seed", seed)
    trial = Trial(0, x, known_seed, 0, ADDED, space, scenario_number=scenario)
    return add_run(machine, Run(trial, machine.scoring.outcome(x, value)))


def add_run(machine: StateMachine, run: Run) -> changes.Add | None:
    """It gets the next id below 0, unless it has been added before."""
    run = Run(attrs.evolve(run.trial, id=-1 - len(machine.tally.added)), run.outcome)
    return None if run.digest() in machine.tally.added else changes.Add(run)


def enqueue(machine: StateMachine, x: Array) -> list[Change]:
    if fault := machine.settings.fault_of(x):
        raise TrialError(f"this point cannot be run, since {fault}")
    return [changes.Enqueue(x)]


def discard(machine: StateMachine, trial: Trial | int, reason: object) -> list[Change]:
    name, added = machine.settings.method.name, machine.tally.added
    if name != "auto":
        raise TrialError(
            f"{name} cannot take a step back, so no run can be discarded; begin a new campaign, "
            "which start_from can begin at this one's result"
        )
    if isinstance(trial, int | np.integer) and trial < 0:
        if (trial_id := int(trial)) < -len(added):
            raise TrialError(f"no run has been added with the id {checks.shown(trial_id)}")
    else:
        trial_id, run = find(machine, trial)
        if run is not None and run.outcome is None:
            raise TrialError(f"trial {trial_id} has no result to discard; tell or fail it first")
    is_new = trial_id not in machine.corrections.discarded
    return [changes.Discard(trial_id, reason_text(reason))] * is_new


def extend(machine: StateMachine, n: int) -> list[Change]:
    n = checks.whole("the extension", n, high=checks.LARGEST_COUNT - machine.budget)
    if not n:
        return [] if machine.tally.halted is None else [changes.Extend(0, machine.reserve)]
    if isinstance(machine.algorithm, Named):
        machine.algorithm.check_budget(machine.budget + n - machine.reserve)
    if machine.settings.asynchronous:
        budget, spent = machine.budget + n, machine.evaluations + len(machine.out)
        return [changes.Extend(n, machine.reserve_for(budget, budget - spent))]
    # The next block was due under the old budget, whether or not anyone had asked for it yet.
    block, budget = machine.block, machine.budget + n
    reserve = machine.reserve_for(budget, budget - block.spent - len(block.roles))
    return [*hand_out(machine), changes.Extend(n, reserve)]


def finish(machine: StateMachine) -> list[Change]:
    is_over = not (machine.rescued or machine.searching) and machine.block.kind == CONFIRMATION
    return [] if is_over else [changes.Finish()]
