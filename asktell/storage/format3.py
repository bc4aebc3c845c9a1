"""The migration from format 3, which 0.4.0 wrote. It changes only the shape of plain data."""

from typing import Any

import numpy as np

from asktell.machine import saving
from asktell.machine.changes import Change
from asktell.machine.confirmation import Candidate
from asktell.machine.runs import CONFIRMATION, SEARCH
from asktell.machine.transitions import StateMachine
from asktell.plain import to_plain
from asktell.storage import records
from asktell.storage.records import Record

Plain = dict[str, Any]


def machine_from(old: Plain) -> StateMachine:
    is_auto = old["settings"]["method"]["name"] == "auto"
    candidate = _candidate(old["confirmation"]["candidate"])
    return saving.restored(
        old
        | {
            "method": _auto(old["method"]) if is_auto else old["method"],
            "confirmation": old["confirmation"] | {"candidate": candidate},
            "block": _block(old["block"], is_auto),
        }
    )


def change_of(record: Record, machine: StateMachine) -> Change:
    """What a record of the history does."""
    if record["type"] == "block":
        record = record | {"block": _block(record["block"], machine.settings.method.name == "auto")}
    return records.change_of(record, machine)


def _candidate(old: Plain) -> Plain:
    return to_plain(Candidate()) | old


def _block(old: Plain, is_auto: bool) -> Plain:
    if old["memo"] is None:
        return old
    if old["kind"] == CONFIRMATION:
        return old | {"memo": _candidate(old["memo"])}
    if not (is_auto and old["kind"] == SEARCH):
        return old
    roles = [role for role in old["roles"] if role != "repeat"] * ("plus" in old["roles"])
    runs = old["first"] + np.arange(len(roles), dtype=float)
    return old | {"memo": _course(old["memo"]) | {"step_roles": roles, "step_runs": runs}}


def _auto(old: Plain) -> Plain:
    steps = [
        step | {"runs": step["allowance"][2] + np.arange(len(step["roles"]), dtype=float)}
        for step in old["descent"]["steps"]
    ]
    course = _course(old["course"]) | {"step_roles": [], "step_runs": np.zeros(0)}
    return old | {"course": course, "descent": old["descent"] | {"steps": steps}}


def _course(old: Plain) -> Plain:
    region = dict(old["region"])
    widest = region.pop("widest_pairs")
    steps = [step | {"widest_pairs": widest} for step in region["steps"]]
    return old | {"region": region | {"steps": steps}}
