"""The whole state as plain data, and back. These keys are the checkpoint's format."""

from typing import Any

import numpy as np

from asktell import checks
from asktell.machine.confirmation import Confirmation
from asktell.machine.corrections import Corrections
from asktell.machine.runs import SEARCH, Block, Run, outcome_from_plain, outcome_to_plain
from asktell.machine.scoring import Scoring
from asktell.machine.state import Opened
from asktell.machine.tally import Tally
from asktell.machine.transitions import StateMachine
from asktell.plain import from_plain, require, to_plain
from asktell.problem.outputs import shapes_of
from asktell.problem.settings import Settings


def saved(machine: StateMachine) -> dict[str, Any]:
    # The next block is saved too, since a loop may save, ask, and be killed while trials run.
    current = machine.current
    points = np.array([run.trial.x for run in current.runs])
    block = to_plain(current.block) | ({"points": points} if current.runs else {})
    return {
        "settings": machine.settings.to_plain(),
        "budget": machine.budget,
        "reserve": machine.reserve,
        "confirm": machine.confirm,
        "corrections": to_plain(machine.corrections),
        "ended": machine.ended,
        "queue": machine.queue,
        "has_enqueued": machine.has_enqueued,
        "dealt": machine.dealer.to_plain(),
        "layout": machine.scoring.layout,
        "unreached": list(machine.scoring.unreached),
        "method": to_plain(machine.method_state),
        "tally": to_plain(machine.tally),
        "confirmation": to_plain(machine.confirmation),
        "block": block,
        "handed_out": current.handed_out,
        "outcomes": [outcome_to_plain(run.outcome) for run in current.runs],
        "strays": [machine.strays[i].to_plain() for i in sorted(machine.strays)],
        "out": [run.to_plain() for run in machine.out.values()],
        "claimed": sorted(
            run.trial.id for run in (*machine.awaited, *machine.strays.values()) if run.claimed
        ),
    }


def restored(data: dict[str, Any]) -> StateMachine:
    settings = Settings.restored(data["settings"])
    machine, space = StateMachine(settings), settings.space
    machine.budget = checks.whole("budget", data["budget"], 1)
    machine.reserve = checks.whole("reserve", data["reserve"], 0, machine.budget)
    if data["confirm"] is not None:
        machine.confirm = checks.whole("confirm", data["confirm"], high=1_000_000)
    machine.corrections = from_plain(data["corrections"], Corrections())
    machine.corrections.check()
    require(type(data["ended"]) in (str, type(None)) and type(data["layout"]) is str, "a text")
    unreached = [(name, rows) for name, rows in data["unreached"]]
    for name, rows in unreached:
        count = shapes_of(data["layout"])[name][0]
        require(rows.ndim == 1 and ((rows >= 0) & (rows < count)).all(), "a row of the data")
    machine.ended, machine.scoring = data["ended"], Scoring(settings, data["layout"], unreached)
    machine.queue = [*data.get("queue", [])]  # formats 1 to 3 have neither
    machine.has_enqueued = bool(data.get("has_enqueued"))
    require(all(x.ndim == 1 and not settings.fault_of(x) for x in machine.queue), "the queue")
    if space.scenarios:
        machine.dealer.restore(data["dealt"])
    machine.method_state = machine.algorithm.restored(data["method"])
    machine.tally = tally = from_plain(data["tally"], Tally())
    tally.best_outputs.check()
    require(tally.best_value is None or tally.best_x.shape == space.start.shape, "the best point")
    require(tally.failures <= tally.count <= tally.next_id >= len(tally.recent), "the tally")
    machine.confirmation = from_plain(data["confirmation"], Confirmation())
    machine.confirmation.check(settings)
    strays = [Run.restored(entry, space) for entry in data["strays"]]
    machine.strays = {run.trial.id: run for run in strays}
    require(all(i >= 0 for i in machine.strays), "an id")
    machine.out = {run.trial.id: run for run in (Run.restored(own, space) for own in data["out"])}
    for trial_id, run in machine.out.items():
        is_awaited = run.outcome is None and trial_id not in machine.strays
        require(settings.asynchronous and is_awaited and 0 <= trial_id < tally.next_id, "a trial")
    if data["block"] is not None:
        machine.opened = _opened(data, machine)
        machine.check(machine.opened.block)
    out = [run.trial.id for run in machine.handed_out if machine.block.kind == SEARCH]
    own = machine.method_state.out
    is_right = set(own) <= machine.out.keys() and not out if settings.asynchronous else own == out
    require(is_right, "the list of trials that are out")
    for run in (*machine.handed_out, *strays):
        machine.scoring.check(run)
    for trial_id in data["claimed"]:
        claimed = machine.run(checks.whole("a claimed id", trial_id))
        require(claimed is not None and claimed.outcome is None, "a claim")
        assert claimed is not None
        claimed.claimed = True
    return machine


def _opened(data: dict[str, Any], machine: StateMachine) -> Opened:
    block = Block.restored(data["block"], machine.settings.space)
    runs, handed_out = block.runs(machine.settings.space), data["handed_out"]
    for run, outcome in zip(runs, data["outcomes"], strict=True):
        run.outcome = outcome_from_plain(outcome)
    waiting = [run.outcome is None for run in runs]
    require(
        type(handed_out) is bool and (any(waiting) if handed_out else all(waiting)), "the block"
    )
    require(machine.tally.next_id - block.first == [*waiting, True].index(True), "the tally")
    return Opened(block, runs, handed_out)
