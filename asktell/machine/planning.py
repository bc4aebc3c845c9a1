"""The next block: a step of the method if one fits, else confirmation runs. It changes nothing."""

import math
from typing import Any

import attrs
import numpy as np

from asktell.machine import confirmation, fallback
from asktell.machine.confirmation import Candidate
from asktell.machine.runs import CONFIRMATION, ENQUEUED, SEARCH, Block
from asktell.machine.state import MachineState
from asktell.machine.verdict import Verdict, sides_of_next_runs
from asktell.methods.contract import Allowance, Plan, Stop, Wait, block_limit
from asktell.plain import to_plain

SETTLED = "early: the confirmation has settled the verdict; extend it to go on"
_ENQUEUED_SEEDS = 2**29  # added to a trial's id, it is a group that no method uses
_MOST_STILL_OUT = 0.2  # of the search's runs, when its answer is fixed


def next_block(machine: MachineState) -> tuple[Block, object]:
    """With the method's cache. It is empty at the end, and while all must wait."""
    settings, first, state = machine.settings, machine.tally.next_id, machine.method_state
    withdrawn = sum(run.claimed for i, run in machine.strays.items() if i < first)
    spent, reserve = machine.tally.count + withdrawn + len(machine.out), _reserve_in_force(machine)
    allowance = Allowance(spent, max(machine.budget - reserve, 0), first)
    if machine.queue and spent < machine.budget:
        return _enqueued(machine, allowance), None
    plan = Stop(machine.ended) if machine.ended else machine.algorithm.propose(state, allowance)
    kind, ended = SEARCH, plan.reason if isinstance(plan, Stop) else None
    still_out = len(state.out) * (not machine.confirmation.begun)
    if isinstance(plan, Wait) or (isinstance(plan, Stop) and still_out > _MOST_STILL_OUT * spent):
        plan, ended = _nothing(machine), None
        points = plan.points
    elif isinstance(plan, Stop):
        wanted = machine.budget - spent
        if ended or machine.confirm is not None or not reserve:
            wanted = min(wanted, reserve - machine.confirmation.spent - len(_confirming(machine)))
        if wanted > 0 and _is_settled(machine):
            wanted, ended = 0, ended or SETTLED
        kind, plan = CONFIRMATION, _confirmation_plan(machine, first, wanted)
        points = plan.points
    else:
        points = settings.transform.to_user(plan.points)
    # Even seed numbers serve the search and odd ones the confirmation, so those are fresh.
    groups = plan.groups if settings.common_seeds else range(first, first + len(points))
    seeds = machine.seeds.of(groups, kind == CONFIRMATION)
    for place, seed in plan.seeds.items():
        seeds[place] = seed
    iteration = state.iterations + (kind == SEARCH)
    roles, limit = list(plan.roles), allowance.limit
    memo, phase = plan.memo, plan.phase or kind
    block = Block(kind, first, spent, limit, iteration, points, seeds, roles, ended, memo, phase)
    confirmed = _confirmed(machine, memo) if kind == CONFIRMATION else None
    return attrs.evolve(block, scenarios=machine.dealer.deal(seeds, confirmed)), plan.cache


def _confirmed(machine: MachineState, memo: dict[str, Any] | None) -> list[int]:
    """The scenarios of the runs so far at the candidate that this memo holds."""
    so_far = machine.confirmation
    if not (
        machine.settings.space.scenarios and memo and np.array_equal(memo["x"], so_far.candidate.x)
    ):
        return []
    out = (run.trial for run in machine.out.values() if run.trial.role == CONFIRMATION)
    done = [own.scenario for own in so_far.at_candidate.parts for _ in range(own.runs)]
    return [*done, *(trial.scenario_number for trial in out)]


def _enqueued(machine: MachineState, allowance: Allowance) -> Block:
    """The user's own points, each on a new seed."""
    (spent, limit, first), iteration = allowance, machine.method_state.iterations
    points = np.array(machine.queue[: machine.budget - spent])
    points.flags.writeable = False
    seeds = machine.seeds.of([_ENQUEUED_SEEDS + first + i for i in range(len(points))], odd=False)
    roles, ended = [ENQUEUED] * len(points), machine.ended
    block = Block(ENQUEUED, first, spent, limit, iteration, points, seeds, roles, ended)
    return attrs.evolve(block, phase=ENQUEUED, scenarios=machine.dealer.deal(seeds))


def _nothing(machine: MachineState) -> Plan:
    return Plan(np.zeros((0, len(machine.settings.space.start))), [], [])


def _confirming(machine: MachineState) -> list[str]:
    """The roles of the confirmation runs that are out."""
    return [run.trial.role for run in machine.out.values() if run.trial.role in confirmation.ROLES]


def _reserve_in_force(machine: MachineState) -> int:
    """The search gets what the confirmation will not need.

    While no noise has shown, a repeat or two is enough. Limits far away are soon settled.
    """
    settings, state, budget = machine.settings, machine.method_state, machine.budget
    if machine.confirm is not None or machine.auto is None:
        return machine.reserve
    if machine.scoring.scorer and machine.scoring.scorer.is_unranked:
        return 0
    if (repeats := machine.auto.repeats_needed(state)) is not None:
        return min(machine.reserve, repeats)
    is_open = settings.goal.on_outputs and not machine.confirmation.begun
    if is_open and not machine.auto.has_limits_in_play(state):
        return min(
            machine.reserve,
            confirmation.default_count(settings, budget, budget, settings.round_size),
        )
    return machine.reserve


def _is_settled(machine: MachineState) -> bool:
    """Whether the rest of a confirmation that nobody sized would be spent for nothing."""
    settings, so_far = machine.settings, machine.confirmation
    if machine.confirm is not None or not (settings.goal.on_outputs and so_far.begun):
        return False
    has_the_usual = so_far.at_candidate.size >= confirmation.usual_pairs(settings, machine.budget)
    return has_the_usual and Verdict(so_far, machine.scoring).is_settled()


def _confirmation_plan(machine: MachineState, first: int, wanted: int) -> Plan:
    """Its points are the user's already, so that each is the answer to its last digit."""
    settings, so_far = machine.settings, machine.confirmation
    if wanted <= 0:
        return _nothing(machine)
    if so_far.begun:
        candidate = fallback.next_candidate(machine, wanted)
    else:
        candidate = Candidate.of(machine.algorithm.advice(machine.method_state, True), settings)
    count = 2 * block_limit(len(settings.space.start), 2 * settings.parallel, 2)
    if settings.asynchronous:
        count = min(count, 2 * math.ceil(max(settings.parallel - len(machine.out), 1) / 2))
    elif machine.auto:
        # In stages, so that a candidate that is plainly bad leaves runs for a safer one.
        rounds = math.ceil(max(2, so_far.spent // 4 * 2) / settings.parallel)
        count = min(count, rounds * settings.parallel)
    most = machine.reserve // (2 if len(settings.space.scenarios.strata) else 4)
    pairs = min(confirmation.usual_pairs(settings, machine.budget), max(most, 1))
    pairs -= _confirming(machine).count(confirmation.ROLES[1])
    sides = sides_of_next_runs(so_far, candidate, machine.scoring, first, min(count, wanted), pairs)
    points = np.array([candidate.x, settings.space.start])[sides]
    points.flags.writeable = False
    roles = [confirmation.ROLES[side] for side in sides]
    groups = [first + i - side for i, side in enumerate(sides)]
    return Plan(points, roles, groups, to_plain(candidate))
