"""From the state to a `Result`: the point that the runs support, and all that is known of it."""

from typing import Any

import attrs
import numpy as np

from asktell.calibration.assessment import ERRORS, Assessment, assessed
from asktell.checks import Array
from asktell.machine import fallback, notes
from asktell.machine.confirmation import Candidate, Confirmation
from asktell.machine.result import Result
from asktell.machine.runs import CONFIRMATION, ENQUEUED
from asktell.machine.slacks import constraint_entries
from asktell.machine.transitions import StateMachine
from asktell.machine.verdict import Verdict
from asktell.machine.what_if import WhatIf
from asktell.methods.contract import EXHAUSTED
from asktell.methods.extras import attempted
from asktell.problem.outputs import UNNAMED, Outputs
from asktell.problem.settings import Settings


def result_of(machine: StateMachine) -> Result:
    settings, tally, algorithm = machine.settings, machine.tally, machine.algorithm
    state, space = machine.method_state, settings.space
    block, confirmation, estimate = machine.block, machine.confirmation, None
    is_waiting = (machine.out or block.kind == ENQUEUED) and not confirmation.begun
    searching = bool(is_waiting or (block.kind not in (CONFIRMATION, ENQUEUED) and block.roles))
    if searching or not confirmation.begun:
        advice = algorithm.advice(state, final=not searching)
        confirmation = Confirmation(Candidate.of(advice, settings))
        estimate = None if advice.estimate is None else settings.sign * advice.estimate
    verdict = Verdict(confirmation, machine.scoring)
    late = None
    if (settings.asynchronous or machine.has_enqueued) and verdict.is_exact and verdict.sample.size:
        late = verdict.of_a_later_run(Candidate.of(algorithm.advice(state, True), settings))
        verdict = late or verdict
    objections = verdict.candidate.replaces
    if other := fallback.from_the_runs(machine, verdict):
        verdict, objections = Verdict(Confirmation(other), machine.scoring), other.replaces
    elif objection := verdict.objection():
        verdict, objections = verdict.of_the_start(), [*objections, objection]
    x = verdict.candidate.x.copy()
    x.flags.writeable = False
    value, gain = verdict.value(), verdict.improvement()

    evaluations, failures = machine.evaluations, machine.failures
    constraints = constraint_entries(settings, verdict, x)
    verdicts = {entry["holds"] for entry in constraints.values()}
    outputs = verdict.sample.weighted_means(space.scenarios.strata)
    if not outputs.layout and np.array_equal(x, tally.best_x):
        outputs = tally.best_outputs
    faults = list(verdict.candidate.notes)
    fit = _of_the_fit(machine, x, outputs, constraints, searching)
    hessian = attempted("Hessian", lambda: algorithm.hessian(state), faults)
    status = algorithm.status(state)
    is_stale = machine.done and bool(machine.corrections.amendments) and not state.iterations
    is_stale &= machine.block.ended not in EXHAUSTED
    feasible = False if False in verdicts else None if None in verdicts else True
    point = settings.transform.to_domain(x)
    findings = machine.auto.findings(state, point) if machine.auto else None
    what_if = WhatIf(settings, machine.scoring.scorer, findings, x, outputs, feasible)
    on_the_curve = None if searching else attempted("curve", what_if.notes_on_the_curve, faults)
    best_seen, estimate = (None, None) if what_if.is_unranked else (machine.best_seen, estimate)
    return Result(
        x=x,
        value=value.mean,
        stderr=value.stderr,
        interval=value.interval,
        improvement=gain.mean,
        improvement_stderr=gain.stderr,
        improvement_interval=gain.interval,
        estimate=estimate if value.mean is None else value.mean,
        best_seen=best_seen,
        feasible=feasible,
        constraints=constraints,
        params_stderr=fit.params_stderr,
        params_correlation=fit.params_correlation,
        params_interval=fit.params_interval,
        fit_interval=fit.outputs_interval,
        fit=fit.fit,
        forecasts=fit.forecasts,
        by_scenario=_by_scenario(verdict, settings),
        converged=None if is_stale else fit.converged,
        notes=[
            *machine.corrections.notes(),
            *notes.on_the_method(machine),
            *[notes.NOT_SEARCHED] * is_stale,
            *notes.on_failures(evaluations, failures, tally.streak_reason),
            *notes.on_unfit_outputs(tally.unfit, tally.unfit_reason),
            *notes.on_unreached(machine.scoring.unreached),
            *notes.on_runs_set_aside(machine.auto.set_aside(state) if machine.auto else []),
            *notes.on_the_answer(verdict, objections, gain.mean, bool(settings.goal.on_outputs)),
            *[notes.CAME_LATE] * (late is not None),
            *notes.on_constraints(constraints, machine),
            *notes.on_plans(machine),
            *notes.on_scenarios(verdict, settings) * machine.done,
            *(on_the_curve or ()),
            *fit.notes,
            *faults,
        ],
        evaluations=evaluations,
        failures=failures,
        added=len(tally.added) - tally.added.count(0),
        iterations=state.iterations,
        budget=machine.budget,
        stop_reason=_stop_reason(machine),
        method=settings.method.name,
        seed=settings.seed,
        maximize=settings.maximize,
        gains=status.gains,
        scale=settings.transform.spread(status.scale, 1.0),
        hessian=settings.transform.hessian_to_user(hessian, settings.sign),
        outputs=outputs,
        space=space,
        what_if=what_if,
        analysis=fit.analysis,
        is_fit=settings.task.matches,
    )


def _of_the_fit(
    machine: StateMachine,
    x: Array,
    outputs: Outputs,
    constraints: dict[str, dict[str, Any]],
    searching: bool,
) -> Assessment:
    """Its notes wait until the fit has converged or the search is over."""
    settings, scorer = machine.settings, machine.scoring.scorer
    if not settings.task.matches or scorer is None:
        return Assessment()
    point, state, faults = settings.transform.to_domain(x), machine.method_state, list[str]()
    slopes = attempted(
        ERRORS,
        lambda: machine.auto.sensitivity(state, point, not searching) if machine.auto else None,
        faults,
    )
    binding = {text for text, entry in constraints.items() if entry["binds"]}
    can_go_on = not machine.done or machine.block.ended not in EXHAUSTED
    found = assessed(settings, scorer, x, outputs.arrays(), slopes, binding, can_go_on)
    has_no_slopes = settings.method.name == "auto" and slopes is None and not faults
    all_notes = [*found.notes, *faults, *[notes.TOO_FEW_RUNS] * has_no_slopes]
    return attrs.evolve(found, notes=[] if searching and not found.converged else all_notes)


def _by_scenario(verdict: Verdict, settings: Settings) -> dict[str, dict[str, Any]] | None:
    """Of those that the confirmation has run."""
    if not (scenarios := settings.space.scenarios):
        return None
    found, values = {}, verdict.values
    for part in sorted(verdict.sample.parts, key=lambda own: own.scenario):
        if len(own := values[np.equal(verdict.sample.scenarios, part.scenario)]):
            found[scenarios.names[part.scenario]] = part.means.by_name() or {
                UNNAMED: float(own.mean())
            }
    return found


def _stop_reason(machine: StateMachine) -> str | None:
    tally = machine.tally
    if not machine.done:
        return None
    if tally.halted is not None:
        return (
            "halted by failure after failure; mend the cause, then run again or call "
            f"extend(0). The first was: {tally.halted}"
        )
    if tally.count and tally.failures == tally.count:
        return f"budget spent, and every evaluation failed. The first was: {tally.streak_reason}"
    if machine.block.ended is not None:
        return f"finished {machine.block.ended}"
    if not tally.count:
        return "budget too small for one step; extend it to go on"
    return "budget spent; extend it to go on"
