"""The migration from format 1, which 0.1.0 and 0.2.0 wrote.

Format 1 saved the open block, but its history left later blocks to be planned again. A named
method still plans them as it did. An earlier `auto` cannot, so its later results are taken as
they were recorded, and today's `auto` goes on from them.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import NewerFormatError
from asktell.machine import calls, changes, saving
from asktell.machine.changes import Change
from asktell.machine.confirmation import ROLES, Candidate, Confirmation
from asktell.machine.estimates import Estimate
from asktell.machine.runs import CONFIRMATION, INHERITED, SEARCH, Block, Outcome, Run
from asktell.machine.sample import Sample
from asktell.machine.state import Opened
from asktell.machine.tally import Tally
from asktell.machine.transitions import StateMachine
from asktell.machine.trial import Trial
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import archive
from asktell.methods.contract import Allowance, Plan, Runs
from asktell.methods.papers.state import OpenStep
from asktell.plain import require, to_plain
from asktell.problem.settings import Settings
from asktell.storage import format2, records
from asktell.storage.records import Record

_LAST_REVISION = 2
_FEWEST_FOR_A_STEP = 3  # of the old auto
_BEYOND_PARALLEL = 12  # no block of the old auto was larger than `parallel` and this
_NEW_SETTINGS = dict.fromkeys(["objective", "constraints", "tolerance", "max_seed"])
_RENAMED = {"step_factor": "haste", "bound_widths": "zoom"}
_WATCHING, _SCOUTING, _CHECKING = range(3)  # phases of the old auto


def machine_from(old: dict[str, Any]) -> StateMachine:
    space = old["settings"]["space"] | {"steps": [], "choices": []}
    settings = format2.settings_from(
        old["settings"] | _NEW_SETTINGS | {"space": space, "resolution": []}
    )
    fresh = StateMachine(Settings.restored(settings))
    is_auto, block = format2.is_auto(fresh), old["block"]
    machine = saving.restored(
        {
            "settings": settings,
            **format2.new_keys(),
            "budget": old["budget"],
            "reserve": old["reserve"],
            "ended": None,
            "layout": "",
            "method": to_plain(fresh.method_state) if is_auto else _named_state(old["method"]),
            "tally": to_plain(Tally()) | old["tally"] | {"next_id": old["tally"]["count"]},
            "confirmation": to_plain(Confirmation()),
            "block": None,
            "strays": [],
            "claimed": [],
        }
    )
    if is_auto:
        _take_over(machine, old["method"])
    limit = max(block["budget"] - block["reserve"], 0)
    allowance = Allowance(block["spent"], limit, block["spent"])
    _open(machine, old, allowance)
    if machine.block.kind == CONFIRMATION:
        _restore_confirmation(machine, old["confirmation"]["values"], old["method"])
        if not machine.block.roles:
            _keep_answer(machine, old["method"]["noisy"] if is_auto else None)
    machine.confirmation.check(machine.settings)
    return machine


def _named_state(old: dict[str, Any]) -> dict[str, Any]:
    state = {"calibration" if key == "survey" else key: value for key, value in old.items()}
    return state | format2.NEW_OF_NAMED | {"step": to_plain(OpenStep())}


def _take_over(machine: StateMachine, old: dict[str, Any]) -> None:
    """The runs that a checkpoint kept, and the descent. A campaign's history has all the runs."""
    if old["revision"] > _LAST_REVISION:
        raise NewerFormatError("it holds a newer revision of auto; upgrade asktell")
    domain, state = machine.settings.transform.domain, machine.method_state
    table = old["survey"]["records"] if "survey" in old else np.zeros((0, 3 + len(domain.start)))
    points = domain.nearest(domain.start + domain.scale * table[:, 3:])
    losses, seeds = table[:, 0] * old["unit"], [2**31 + int(group) for group in table[:, 1]]
    if machine.tally.best_value is not None:
        best = machine.settings.transform.to_domain(machine.tally.best_x)
        # The table's copy has been through other units, and would pass for a repeat that differs.
        other = ~np.isclose(points, best, 1e-9, 0).all(axis=1)
        points = np.vstack([points[other], best])
        losses = np.append(losses[other], machine.settings.sign * machine.tally.best_value)
        seeds = [*np.array(seeds, int)[other].tolist(), 0]
    none, count = np.zeros((len(losses), 0)), len(losses)
    ids = np.maximum(machine.tally.count - np.arange(count, 0, -1), 0).tolist()
    machine.algorithm.observe(
        state, Runs(ids, [archive.OTHER] * count, points, seeds, losses, none, none)
    )
    state.iterations = old["blocks"]
    if (
        old["noisy"] or len(old["x"]) > tuning.MOST_MODELLED_FOR_NUMBER
    ):  # or else the model takes over
        state.standing = attrs.evolve(state.standing, scale=domain.scale)
        renamed = {new: old[key] for new, key in _RENAMED.items() if key in old}
        format2.take_descent(machine, old | renamed, old.get("survey", {}).get("latitude"))
    machine.algorithm.restored(to_plain(state))


def _open(machine: StateMachine, old: dict[str, Any], allowance: Allowance) -> None:
    saved, size, state = old["block"], len(old["seeds"]), machine.method_state
    if format2.is_auto(machine):
        fits = allowance.left >= _FEWEST_FOR_A_STEP
        kind, roles = (
            INHERITED,
            _auto_roles(machine, old["method"], allowance, size) if fits else [],
        )
    else:
        plan = machine.algorithm.propose(state, allowance)
        kind, roles = SEARCH, list(plan.roles) if isinstance(plan, Plan) else []
    if not roles:
        measured = len(old["confirmation"]["values"])
        kind, roles = CONFIRMATION, [ROLES[(measured + i) % 2] for i in range(size)]
    iteration = state.iterations + (kind != CONFIRMATION)
    first, limit = allowance.first_id, allowance.limit
    plain = to_plain(
        Block(kind, first, first, limit, iteration, old["points"], old["seeds"], roles)
    )
    block = Block.restored(plain, machine.settings.space)
    machine.check(block)
    runs = block.runs(machine.settings.space)
    columns = zip(runs, saved["values"], saved["reasons"], saved["claimed"], strict=True)
    for run, value, reason, claimed in columns:
        require(type(reason) is str and type(claimed) is bool, "the open block")
        require(value is None or (type(value) is float and not math.isinf(value)), "a result")
        run.outcome, run.claimed = None if value is None else Outcome(value, reason), claimed
    waiting = [run.outcome is None for run in runs]
    require(machine.tally.count - first == [*waiting, True].index(True), "the tally")
    require(any(waiting) or not runs, "the tally")
    machine.opened = Opened(block, runs, handed_out=bool(runs))
    if kind == SEARCH:
        machine.algorithm.commit(state, block.handout())


def _auto_roles(
    machine: StateMachine, old: dict[str, Any], allowance: Allowance, size: int
) -> list[str]:
    """Format 1 did not save them, but they follow from its counts."""
    phase = old["watch"]["phase"]
    if phase in (_SCOUTING, _CHECKING):
        return ["scouting"] * size
    first_budget = machine.settings.first_budget
    search = first_budget - machine.reserve_for(first_budget, first_budget)
    due = old["blocks"] < 2 or old["pairs"] - old["twinned_at"] >= 16
    extras = 2 if phase == _WATCHING and search >= 150 else int(due)
    extras += old["best_loss"] is not None and old["blocks"].bit_count() == 1
    extras *= size >= _FEWEST_FOR_A_STEP + extras
    cycle, slopes, twins = len(old["x"]), old["slope_sizes"], old["twin_sizes"]
    if any(slopes) and (not twins or math.sqrt(np.mean(np.square(twins))) > 0.2 * max(slopes)):
        cycle = max(cycle, allowance.limit // 100)
    centres = max(1, (size - extras) // (1 + 2 * min(cycle, 4)))
    centres += (size - extras - centres) % 2
    pairs = ["plus", "minus"] * ((size - extras - centres) // 2)
    return ["centre"] * centres + pairs + ["calibration"] * extras


def _restore_confirmation(machine: StateMachine, values: Array, method: dict[str, Any]) -> None:
    """`values` alternate between the answer and the start, up to the open block."""
    block, transform, state = machine.block, machine.settings.transform, machine.method_state
    if CONFIRMATION in block.roles:
        x = block.points[block.roles.index(CONFIRMATION)]
    elif format2.is_auto(machine):
        x = transform.to_user(
            transform.domain.nearest(
                transform.domain.start + transform.domain.scale * method["average"]
            )
        )
    else:
        x = Candidate.of(machine.algorithm.advice(state, True), machine.settings).x
    centres = method.get("centres", [])
    noise = [math.sqrt(np.mean(np.diff(centres, 2) ** 2) / 6)] if len(centres) > 2 else []
    table = np.column_stack([block.first - len(values) + np.arange(len(values)), values])
    samples = [
        Sample(rows[np.isfinite(rows[:, 1])], int(np.isnan(rows[:, 1]).sum()))
        for rows in (table[::2], table[1::2])
    ]
    machine.confirmation = Confirmation(Candidate(x, noise), samples[0], samples[1], len(values))


def _keep_answer(machine: StateMachine, saw_noise: bool | None) -> None:
    """A finished run's answer stands. Where no noise had shown, that was the best run."""
    confirmation, tally, sign = machine.confirmation, machine.tally, machine.settings.sign
    confirmation.stands = True
    samples = (confirmation.at_candidate, confirmation.at_start)
    errors = [Estimate.of(sample.rows[:, 1:2].ravel()).stderr for sample in samples]
    signs = (saw_noise, True if any(errors) else None if None in errors else False)
    if tally.best_value is not None and False in signs and True not in signs:
        confirmation.candidate = Candidate(tally.best_x)
        if all(len(sample.rows) for sample in samples):
            start = sign * float(confirmation.at_start.rows[:, 1][0])
            confirmation.candidate.exact = [sign * tally.best_value, start]
        confirmation.at_candidate.rows[:, 1:] = tally.best_value


def changes_of(record: Record, machine: StateMachine) -> Iterator[Change]:
    """What a record of the history does. Each change is applied before the next is asked for."""
    is_auto = format2.is_auto(machine)
    if record["type"] == "result":
        run = records.finished_run(record, machine)
        known = machine.run(run.trial.id)
        require(
            run.trial.id >= machine.next_id if known is None else known.outcome is None, "a result"
        )
        require(known is None or known.trial.seed in (0, run.trial.seed), "a result")
        machine.rescue(run)
        while not is_auto and (change := calls.catch_up(machine)) is not None:
            yield change
    elif record["type"] == "extend":
        n = checks.whole("n", record["n"], high=checks.LARGEST_COUNT - machine.budget)
        if is_auto:
            budget, spent = machine.budget + n, machine.evaluations
            yield changes.Extend(
                n, machine.reserve_for(budget, budget - spent) if n else machine.reserve
            )
        else:
            yield from calls.extend(machine, n)
    else:
        change = records.change_of(record, machine)
        if not is_auto:
            yield from calls.hand_out(machine)
        elif isinstance(change, changes.Claim):
            for trial_id in change.ids:
                machine.rescue(_unknown(machine, trial_id))
        yield change


def _unknown(machine: StateMachine, trial_id: int) -> Run:
    """A trial that may be out, and whose point only the old auto could work out."""
    space = machine.settings.space
    return Run(Trial(trial_id, np.full(len(space.start), np.nan), 0, 0, "unrecorded", space))


def settle(machine: StateMachine, history: Iterable[Run]) -> None:
    """After the last record of a campaign, whose finished runs are `history`."""
    if not format2.is_auto(machine):
        if (
            not machine.confirmation.stands
            and machine.confirmation.begun
            and not machine.current.runs
        ):
            _keep_answer(machine, None)
        return
    state, opened = machine.method_state, machine.opened
    first = opened.block.first if opened and opened.handed_out else machine.tally.next_id
    runs = sorted((run for run in history if run.trial.id < first), key=lambda run: run.trial.id)
    if len(runs) >= len(state.archive):
        state.archive = machine.algorithm.start().archive
        machine.learn(runs)
        machine.opened = opened
    if machine.handed_out or (opened and not opened.runs and not machine.rescued):
        return

    # The snapshot's block is done, and the old auto went on from there.
    later = [run for run in machine.rescued if run.outcome is not None]
    state.iterations = max([state.iterations + 1, *(run.trial.iteration for run in later)])
    machine.apply(changes.Adopt())
    left, confirmation = machine.budget - machine.tally.count, machine.confirmation
    wanted = machine.settings.confirm
    confirmed = confirmation.begun and (
        not left or (left < _FEWEST_FOR_A_STEP and confirmation.spent >= (wanted or math.inf))
    )
    if confirmed or (not machine.reserve and left < _FEWEST_FOR_A_STEP):
        confirmation.candidate = (
            confirmation.candidate
            if confirmation.begun
            else Candidate.of(machine.algorithm.advice(state, False), machine.settings)
        )
        _keep_answer(machine, format2.has_seen_noise(machine))
        machine.opened = Opened(Block(CONFIRMATION, machine.next_id), [])
        return
    # Its last block may be out in full. No id of it is used again, and each may still be told.
    first = machine.next_id
    for trial_id in range(first, first + min(left, machine.settings.parallel + _BEYOND_PARALLEL)):
        machine.rescue(_unknown(machine, trial_id))
    machine.apply(changes.Adopt())
    for run in machine.strays.values():
        run.claimed = False
