"""From the state to a `Result`: the point that the runs support, and what must be said of it."""

import math
from typing import Any

import attrs
import numpy as np

from asktell.calibration.assessment import ERRORS, Assessment, assessed
from asktell.checks import Array, listed
from asktell.machine import fallback
from asktell.machine.confirmation import Candidate, Confirmation
from asktell.machine.result import Result
from asktell.machine.runs import CONFIRMATION, ENQUEUED
from asktell.machine.scoring import Unreached
from asktell.machine.transitions import StateMachine
from asktell.machine.verdict import Verdict
from asktell.machine.what_if import WhatIf
from asktell.methods.contract import EXHAUSTED
from asktell.methods.extras import attempted
from asktell.methods.feasible_set import TOLERANCE
from asktell.methods.papers.named import Named
from asktell.problem.outputs import UNNAMED, Outputs
from asktell.problem.settings import Settings

_FEWEST_FAILURES = 5  # before their share means something
_NEAR = 1e-3  # of a scale, for a constraint on parameters to bind
_PRICE_ERRORS = 2.0
# Relative. A chance's price also rests on the density of a few runs in a tail.
_DENSITY_ERROR = 0.25
_TOO_FEW_RUNS = (
    "There are no standard errors or intervals, since the runs have not measured every parameter's "
    "effect. Many other sets of values may fit as well as this one. A prior on each parameter "
    "would give intervals."
)
_NOT_SEARCHED = (
    "No budget was left to search under the amended settings, so this answer rests on runs that "
    "were chosen under the old ones. Extend the budget."
)
_CAME_LATE = (
    "This run came back after the confirmation had begun, and is better than the point that was "
    "confirmed. It has been made only once, though every run that was repeated gave the same."
)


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
    constraints = _constraints(settings, verdict, x)
    verdicts = {entry["holds"] for entry in constraints.values()}
    outputs = verdict.sample.weighted_means(space.scenarios.strata)
    if not outputs.layout and np.array_equal(x, tally.best_x):
        outputs = tally.best_outputs
    faults = list(verdict.candidate.notes)
    fit = _of_the_fit(machine, x, outputs, constraints, searching)
    hessian = attempted("Hessian", lambda: algorithm.hessian(state), faults)
    status = algorithm.status(state)
    is_stale = machine.done and bool(machine.corrections.amendments) and not state.iterations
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
            *notes_on_the_method(machine),
            *[_NOT_SEARCHED] * is_stale,
            *_on_failures(evaluations, failures, tally.streak_reason),
            *_on_unfit_outputs(tally.unfit, tally.unfit_reason),
            *_on_unreached(machine.scoring.unreached),
            *_on_runs_set_aside(machine.auto.set_aside(state) if machine.auto else []),
            *_on_the_answer(verdict, objections, gain.mean, bool(settings.goal.on_outputs)),
            *[_CAME_LATE] * (late is not None),
            *_on_constraints(constraints, machine),
            *_on_plans(machine),
            *_on_scenarios(verdict, settings) * machine.done,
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


def notes_on_the_method(machine: StateMachine) -> list[str]:
    settings, algorithm = machine.settings, machine.algorithm
    given = settings.method.options.get("q")
    if not (given and isinstance(algorithm, Named) and algorithm.directions_a_step > given):
        return []
    return [
        f"parallel={settings.parallel} overrides q={given}: each step of {settings.method.name} "
        f"averages {algorithm.directions_a_step} directions. Use parallel=1 to keep q."
    ]


def _of_the_fit(
    machine: StateMachine,
    x: Array,
    outputs: Outputs,
    constraints: dict[str, dict[str, Any]],
    searching: bool,
) -> Assessment:
    """Its notes wait for the end of the search, since they would say little before."""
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
    notes = [*found.notes, *faults, *[_TOO_FEW_RUNS] * has_no_slopes]
    return attrs.evolve(found, notes=[] if searching else notes)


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


def _on_scenarios(verdict: Verdict, settings: Settings) -> list[str]:
    scenarios = settings.space.scenarios
    missing = [i for i in np.flatnonzero(scenarios.strata) if i not in verdict.sample.scenarios]
    if not (missing and verdict.sample.size):
        return []
    return [
        f"The confirmation has no result for {listed([scenarios.names[i] for i in missing])}, so "
        "its means are those of the other scenarios. Raise confirm to run them all."
    ]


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


def _constraints(settings: Settings, verdict: Verdict, x: Array) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {}
    priced = [constraint.text for constraint in settings.goal.on_outputs]
    if settings.goal.rules is not None:
        (functions, equal), transform = settings.goal.rules, settings.transform
        domain = transform.domain
        lengths = _NEAR * domain.scale
        lengths[domain.whole] = 1 - _NEAR
        steps = transform.spread(lengths * domain.coordinates.slopes(transform.to_domain(x)), 0.0)
        slacks, matrix, involves = -functions.values(x), functions.slopes(x), functions.involves
        slacks[abs(slacks) <= TOLERANCE * functions.sizes(x)] = 0
        for i, constraint in enumerate(settings.goal.on_parameters):
            moves, slack = (abs(matrix[i]) * steps)[matrix[i] * steps != 0], float(slacks[i])
            priced += [constraint.text] * bool(involves[i, settings.space.free].any())
            binds = bool(equal[i] or (len(moves) and slack <= moves.min()))
            entries[constraint.text] = {
                "slack": slack,
                "interval": (slack, slack),
                "binds": binds,
                "holds": slack >= 0,
            }
    binding = verdict.candidate.binding or [False] * len(settings.goal.on_outputs)
    for constraint, (found, holds), binds in zip(
        settings.goal.on_outputs, verdict.slacks(), binding, strict=True
    ):
        binds = binds or constraint.is_equality or (found.mean is not None and not holds)
        entries[constraint.text] = {
            "slack": found.mean,
            "interval": found.interval,
            "binds": binds,
            "holds": holds,
        }
    prices = dict(zip(priced, verdict.candidate.prices.tolist(), strict=False))
    for own in filter(None, (prices.get(priced[chance.limit]) for chance in settings.task.chances)):
        own[1] = math.hypot(own[1], _DENSITY_ERROR * own[0])
    equalities = {
        c.text for c in (*settings.goal.on_outputs, *settings.goal.on_parameters) if c.is_equality
    }
    return {
        text: entries[text] | _priced(entries[text], prices.get(text), text in equalities)
        for text in settings.all_constraints
    }


def _priced(entry: dict[str, Any], found: list[float] | None, is_equality: bool) -> dict[str, Any]:
    """`found` is the search's price with its standard error."""
    price, error = found or (0.0, 0.0)
    is_known = math.isfinite(price + error) and entry["holds"] is not False
    if not is_known or (entry["binds"] and not (price or error)):
        return {"price": None, "price_interval": None}
    low, high = price - _PRICE_ERRORS * error, price + _PRICE_ERRORS * error
    binds = entry["binds"] or low > 0
    return {
        "binds": binds,
        "price": price,
        "price_interval": (low if is_equality else max(low, 0.0), high),
    }


def mostly_failed(evaluations: int, failures: int) -> bool:
    return failures >= _FEWEST_FAILURES and 2 * failures > evaluations


def _on_failures(evaluations: int, failures: int, reason: str) -> list[str]:
    if not mostly_failed(evaluations, failures):
        return []
    example = f" One reason: {reason[:200]}" * bool(reason)
    return [
        f"Most evaluations failed ({failures} of {evaluations}), so the answer rests on few runs."
        + example
    ]


def _on_plans(machine: StateMachine) -> list[str]:
    """On points that are still to be run when the budget is spent."""
    settings, notes = machine.settings, []
    if not machine.done:
        return []
    if waiting := len(machine.queue):
        points = "An enqueued point waits" if waiting == 1 else f"{waiting} enqueued points wait"
        notes.append(f"{points} for the budget to be extended.")
    if settings.space.plan_names and machine.auto:
        unknown = machine.auto.plans_without_result(machine.method_state)
        names = [settings.space.plan_of(x) or "" for x in settings.transform.to_user(unknown)]
        notes += [f"These plans have no result, and may be better: {listed(names)}."] * bool(names)
    return notes


def _on_unfit_outputs(count: int, reason: str) -> list[str]:
    runs = "One run counts" if count == 1 else f"{count} runs count"
    return [f"{runs} as failed for a value that cannot be used. In the first, {reason}."] * bool(
        count
    )


def _on_unreached(unreached: Unreached) -> list[str]:
    counts = [f"{len(rows):,} of {name}" for name, rows in unreached]
    return [
        f"Readings before or after the simulated period are left out: {listed(counts)}."
    ] * bool(counts)


def _on_runs_set_aside(ids: list[int]) -> list[str]:
    notes = [
        f"Run {run_id} was set aside: its result did not come again on its own seed."
        for run_id in ids
        if run_id >= 0
    ]
    if added := [str(run_id) for run_id in ids if run_id < 0]:
        notes.append(
            "These added runs were set aside, since the simulator gives other results than they "
            f"hold: {listed(added)}."
        )
    return notes


def _on_the_answer(
    verdict: Verdict, objections: list[str], gain: float | None, constrained: bool
) -> list[str]:
    notes, sample = [], verdict.sample
    if objections:
        instead = "the start itself" if verdict.is_start else "a safer point"
        notes.append(f"The search's own answer {objections[0]}, so this is {instead}.")
    elif verdict.is_start and sample.size:
        notes.append("No point was found to be better than the start, so this is the start.")
    if gain is not None and gain < 0 and not constrained:
        notes.append("The confirmation runs show no gain over the start.")
    if verdict.candidate.exact and len(sample.rows) and not verdict.is_exact:
        notes.append(
            "The confirmation did not repeat what the search had measured at this point, so the "
            "search may have built on a false or a lucky run. Extend the budget to let it go on."
        )
    if verdict.may_hide_noise():
        notes.append(
            f"All {len(sample.rows)} confirmation runs gave one value, but the search met noise "
            "elsewhere. They cannot rule out a rare bad run here."
        )
    if verdict.is_undefined:
        notes.append("An expression is undefined for the mean outputs at this point.")
    if sample.failures:
        notes.append(f"{sample.failures} of {sample.size} confirmation runs failed at this point.")
    return notes


def _on_constraints(constraints: dict[str, dict[str, Any]], machine: StateMachine) -> list[str]:
    measured = {text: entry for text, entry in constraints.items() if entry["slack"] is not None}
    if broken := [text for text, entry in measured.items() if entry["holds"] is False]:
        return [
            f"No feasible point was found. This is the nearest miss, which breaks {listed(broken)}."
        ]
    if doubtful := [text for text, entry in measured.items() if entry["holds"] is None]:
        spent = machine.confirmation.spent
        confirm = max(2 * spent, (machine.confirm or 0) + spent)
        budget = max(machine.budget, machine.evaluations + confirm - spent)
        return [
            f"The confirmation runs are too few to settle {listed(doubtful)}. A campaign gets more "
            f"if it is resumed with confirm = {confirm} and budget = {budget}."
        ]
    return []
