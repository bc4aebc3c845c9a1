"""The warnings in `Result.notes`. Each function gives the sentences that apply, or none."""

from typing import Any

import numpy as np

from asktell.checks import listed
from asktell.machine.scoring import Unreached
from asktell.machine.transitions import StateMachine
from asktell.machine.verdict import Verdict
from asktell.methods.papers.named import Named
from asktell.problem.settings import Settings

_FEWEST_FAILURES = 5  # before their share means something
TOO_FEW_RUNS = (
    "There are no standard errors or intervals, since the runs have not measured every parameter's "
    "effect. Many other sets of values may fit as well as this one. A prior on each parameter "
    "would give intervals."
)
NOT_SEARCHED = (
    "No budget was left to search under the amended settings, so this answer rests on runs that "
    "were chosen under the old ones. Extend the budget."
)
CAME_LATE = (
    "This run came back after the confirmation had begun, and is better than the point that was "
    "confirmed. It has been made only once, though every run that was repeated gave the same."
)


def on_the_method(machine: StateMachine) -> list[str]:
    settings, algorithm = machine.settings, machine.algorithm
    given = settings.method.options.get("q")
    if not (given and isinstance(algorithm, Named) and algorithm.directions_a_step > given):
        return []
    return [
        f"parallel={settings.parallel} overrides q={given}: each step of {settings.method.name} "
        f"averages {algorithm.directions_a_step} directions. Use parallel=1 to keep q."
    ]


def mostly_failed(evaluations: int, failures: int) -> bool:
    return failures >= _FEWEST_FAILURES and 2 * failures > evaluations


def on_failures(evaluations: int, failures: int, reason: str) -> list[str]:
    if not mostly_failed(evaluations, failures):
        return []
    example = f" One reason: {reason[:200]}" * bool(reason)
    return [
        f"Most evaluations failed ({failures} of {evaluations}), so the answer rests on few runs."
        + example
    ]


def on_unfit_outputs(count: int, reason: str) -> list[str]:
    runs = "One run counts" if count == 1 else f"{count} runs count"
    return [f"{runs} as failed for a value that cannot be used. In the first, {reason}."] * bool(
        count
    )


def on_unreached(unreached: Unreached) -> list[str]:
    counts = [f"{len(rows):,} of {name}" for name, rows in unreached]
    return [
        f"Readings before or after the simulated period are left out: {listed(counts)}."
    ] * bool(counts)


def on_runs_set_aside(ids: list[int]) -> list[str]:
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


def on_the_answer(
    verdict: Verdict, objections: list[str], gain: float | None, constrained: bool
) -> list[str]:
    notes, sample = [], verdict.sample
    if objections:
        instead = "the start itself" if verdict.is_start else "a safer point"
        notes.append(f"The search's own answer {objections[0]}, so this is {instead}.")
        notes[-1] += " No run was left to confirm it." * (not sample.size)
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


def on_constraints(constraints: dict[str, dict[str, Any]], machine: StateMachine) -> list[str]:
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


def on_plans(machine: StateMachine) -> list[str]:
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


def on_scenarios(verdict: Verdict, settings: Settings) -> list[str]:
    scenarios = settings.space.scenarios
    missing = [i for i in np.flatnonzero(scenarios.strata) if i not in verdict.sample.scenarios]
    if not (missing and verdict.sample.size):
        return []
    return [
        f"The confirmation has no result for {listed([scenarios.names[i] for i in missing])}, so "
        "its means are those of the other scenarios. Raise confirm to run them all."
    ]
