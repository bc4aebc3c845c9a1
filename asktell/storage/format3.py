"""The migration from format 3, which 0.4.0 wrote. It changes only the shape of plain data.

There, one `course` held what each phase of `auto` now keeps for itself.
"""

import collections
from typing import Any

import numpy as np

from asktell.machine import saving
from asktell.machine.changes import Change
from asktell.machine.confirmation import Candidate
from asktell.machine.runs import CONFIRMATION, SEARCH
from asktell.machine.sample import Sample
from asktell.machine.transitions import StateMachine
from asktell.methods.auto.phases.descent.phase import Episode
from asktell.methods.auto.phases.differences import Differenced
from asktell.methods.auto.phases.subspace import Cycle
from asktell.methods.auto.phases.trust_region.region import Premises
from asktell.plain import to_plain
from asktell.storage import records
from asktell.storage.records import Record

Plain = dict[str, Any]

_NEW_NAMES = {
    "drift": "mean_gradient",
    "lean": "mean_centre_gradient",
    "curvature": "hessian_fit",
    "prices": "multipliers",
    "slope_sizes": "derivative_sizes",
    "bend": "most_curvature",
    "pressures": "mean_violations",
    "slopes": "derivatives",
    "sites": "design_points",
}
_KEPT_OF_REGION = (
    *("first_id", "keeps_category", "shape", "variances"),
    *("step_failed", "failed_steps", "stalls", "roughness"),
)


def machine_from(old: Plain) -> StateMachine:
    is_auto = old["settings"]["method"]["name"] == "auto"
    method = _auto(old["method"]) if is_auto else old["method"]
    retractions = method["archive"]["retractions"] if is_auto else None
    return saving.restored(
        old
        | {
            "method": method,
            "confirmation": confirmation_from(old["confirmation"]),
            "block": _block(old["block"], retractions),
        }
    )


def change_of(record: Record, machine: StateMachine) -> Change:
    """What a record of the history does."""
    if record["type"] == "block":
        retractions = machine.method_state.archive.retractions if machine.auto else None
        record = record | {"block": _block(record["block"], retractions)}
    return records.change_of(record, machine)


def renamed(old: Plain) -> Plain:
    return {_NEW_NAMES.get(key, key): value for key, value in old.items()}


def confirmation_from(old: Plain) -> Plain:
    samples = {key: to_plain(Sample()) | old[key] for key in ("at_candidate", "at_start")}
    return old | samples | {"candidate": _candidate(old["candidate"])}


def _candidate(old: Plain) -> Plain:
    return to_plain(Candidate()) | old


def _block(old: Plain, retractions: int | None) -> Plain:
    """`retractions` are those of auto's archive, and None for a named method."""
    block: Plain = old | {"phase": old["kind"], "scenarios": []}
    if old["memo"] is not None and old["kind"] == CONFIRMATION:
        return block | {"memo": _candidate(old["memo"])}
    if old["memo"] is None or retractions is None or old["kind"] != SEARCH:
        return block
    memo = _memo(old["memo"], retractions)
    if "plus" in old["roles"]:
        roles = [role for role in old["roles"] if role != "repeat"]
        runs = old["first"] + np.arange(len(roles), dtype=float)
        memo["states"]["descent"] |= {"step_roles": roles, "step_runs": runs}
    return block | {"memo": memo, "phase": memo["phase"]}


def _auto(old: Plain) -> Plain:
    memo, progress = _memo(old["course"], 0), renamed(old["descent"])
    steps = [
        step | {"runs": step["allowance"][2] + np.arange(len(step["roles"]), dtype=float)}
        for step in progress["steps"]
    ]
    progress |= {"steps": steps, "multipliers": renamed(progress["multipliers"])}
    if "descent" in (states := memo["states"]):
        states["descent"] = {"episode": states["descent"], "progress": progress}
    archive = renamed(old["archive"]) | {"retractions": int(old["course"]["lost_its_centre"])}
    archive |= {"as_told": [], "scenarios": np.zeros(0)}
    kept = {key: memo[key] for key in ("standing", "phase", "states")}
    return kept | {"archive": archive, "iterations": old["blocks"]}


def _memo(course: Plain, retractions: int) -> Plain:
    """With the state of the present phase, and of each other that the course shows to have run."""
    region, phase = course["region"], course["phase"]
    until = collections.defaultdict(int, {phase: course["until"]})
    standing = {key: region[key] for key in ("centre", "scale", "radius", "idle", "seen")}
    trust_region = {key: region[key] for key in _KEPT_OF_REGION} | {
        "began": course["began"],
        "premises": to_plain(Premises(course["had_noise"], course["set_aside"], retractions)),
        "margin": region["caution"],
        "steps": [step | {"widest_pairs": region["widest_pairs"]} for step in region["steps"]],
    }
    if phase == "model":
        phase = "subspace" if region["is_spanned"] else "trust region"
        phase = "robust loss" if len(course["units"]) else phase
    episode = Episode(
        course["descents"], course["began"], until["descent"], not course["has_explored"]
    )
    differenced = Differenced(course["differenced_at"], course["differenced_from"], course["grain"])
    robust = {"units": course["units"], "episodes": course["tempered_spells"]}
    has_run_and_state = {
        "opening": (False, {}),
        "screening": (False, {}),
        "trust region": (course["woken_at"], trust_region),
        "subspace": (False, to_plain(Cycle(direction=course["began"]))),
        "robust loss": (course["tempered_spells"], trust_region | robust),
        "sparse": (False, {"width": course["width"], "fit_due": until["sparse"]}),
        "differences": (len(differenced.point), to_plain(differenced)),
        "descent": (course["descents"], to_plain(episode)),
        "exploration": (course["has_explored"], {"until": until["exploration"]}),
        "restart": (
            course["restarts"],
            {"turns": course["restarts"], "first_id": region["first_id"]},
        ),
    }
    states = {
        name: own for name, (has_run, own) in has_run_and_state.items() if has_run or name == phase
    }
    if phase == "subspace":  # its radius is a root mean square now
        standing["radius"] /= max(len(standing["centre"]), 1) ** 0.5
    standing["idle_probed_at"] = course["woken_at"]
    return {"phase": phase, "standing": standing, "states": states, "transitions": []}
