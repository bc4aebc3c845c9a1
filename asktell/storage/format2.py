"""The migration from format 2, which 0.3.0 wrote.

Only the methods' states differ. A named method learns which of its trials are out. Today's `auto`
takes over the earlier one's runs and its place; a block that the earlier one planned is inherited,
which means that its runs are taken as they come.
"""

from typing import Any

import attrs
import numpy as np

from asktell.machine import changes, saving
from asktell.machine.changes import Change
from asktell.machine.confirmation import Candidate
from asktell.machine.corrections import Corrections
from asktell.machine.runs import CONFIRMATION, INHERITED, SEARCH, Outcome, Run
from asktell.machine.scoring import Scoring
from asktell.machine.tally import Tally
from asktell.machine.transitions import StateMachine
from asktell.machine.trial import Trial
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import archive
from asktell.methods.auto.phases.descent import spsa
from asktell.methods.auto.phases.descent.phase import Descent, DescentState, Episode
from asktell.methods.auto.phases.descent.probes import Box
from asktell.methods.auto.phases.exploration import Deadline, Exploration
from asktell.methods.auto.phases.restart import Restart, Restarts
from asktell.methods.auto.phases.sparse.phase import Probing, Sparse
from asktell.methods.auto.phases.trust_region.phase import TrustRegion
from asktell.methods.auto.phases.trust_region.region import Premises, Region
from asktell.methods.auto.standing import FIRST_RADIUS, Standing
from asktell.methods.auto.state import AutoState
from asktell.methods.contract import Runs
from asktell.methods.papers.state import OpenStep
from asktell.plain import from_plain, no_numbers, require, to_plain
from asktell.problem.settings import Settings
from asktell.storage import format3, records
from asktell.storage.records import Record

_UNDER_WAY = 3  # the phase in which the earlier descent knew that it was on no plateau
NEW_OF_NAMED: dict[str, Any] = {"directions": [], "again": [], "settled": 0}
_KEPT_OF_DESCENT = (
    *("x", "average", "drift", "lean", "bound_widths", "slope_sizes", "unit", "bend"),
    *("step_factor", "width", "step", "pairs", "averaged"),
)


def settings_from(old: dict[str, Any]) -> dict[str, Any]:
    space = old["space"] | {"priors": no_numbers(), "prior_centres": no_numbers()}
    objective = old["objective"]
    if isinstance(objective, dict):
        objective = objective | {"loss": "squares", "transform": [], "periods": b"", "source": None}
        objective |= {"on": None, "interpolate": False, "columns": [], "guides": []}
    return old | {"space": space, "objective": objective, "asynchronous": False}


def new_keys() -> dict[str, Any]:
    return {"out": [], "unreached": [], "confirm": None, "corrections": to_plain(Corrections())}


def machine_from(old: dict[str, Any]) -> StateMachine:
    old = old | new_keys() | {"settings": settings_from(old["settings"])}
    fresh, block = StateMachine(Settings.restored(old["settings"])), _with_new_keys(old["block"])
    candidate = _candidate(old["confirmation"]["candidate"])
    old = old | {
        "block": block,
        "tally": to_plain(Tally()) | old["tally"] | {"best_breaks": _best_breaks(fresh, old)},
        "confirmation": format3.confirmation_from(old["confirmation"] | {"candidate": candidate}),
    }
    is_out = old["handed_out"] is True and block["kind"] == SEARCH
    if not is_auto(fresh):
        step = OpenStep()
        if is_out:
            step = OpenStep.of(
                [block[key] for key in ("spent", "limit", "first")], len(block["roles"])
            )
        return saving.restored(
            old | {"method": old["method"] | NEW_OF_NAMED | {"step": to_plain(step)}}
        )
    method, state = old["method"], fresh.method_state
    _take_runs(fresh, method["archive"], block["first"])
    _take_course(fresh, method["course"], method["descent"])
    if block["kind"] == SEARCH and old["handed_out"]:
        _follow(fresh, block)
    state.iterations = max(state.iterations, method["blocks"])
    return saving.restored(old | {"method": to_plain(state), "block": _inherited(block)})


def change_of(record: Record, machine: StateMachine) -> Change:
    """What a record of the history does."""
    if record["type"] == "block":
        record = record | {"block": _with_new_keys(record["block"])}
    if record["type"] != "block" or not is_auto(machine):
        return records.change_of(record, machine)
    change = records.change_of(record | {"block": _inherited(record["block"])}, machine)
    if isinstance(change, changes.HandOut) and record["block"]["kind"] == SEARCH:
        _follow(machine, record["block"])
        machine.algorithm.restored(to_plain(machine.method_state))
    return change


def is_auto(machine: StateMachine) -> bool:
    return machine.settings.method.name == "auto"


def has_seen_noise(machine: StateMachine) -> bool:
    return machine.auto is None or machine.auto.repeats_needed(machine.method_state) is None


def take_descent(machine: StateMachine, old: dict[str, Any], width_factor: float | None) -> None:
    """Go on with an earlier descent, whose scales are already the standing's."""
    state: AutoState = machine.method_state
    fresh = spsa.start(machine.settings.setup(machine.budget), state.standing)
    kept = {key: old[key] for key in _KEPT_OF_DESCENT if key in old}
    kept |= {"reach_factor": old["caution"]} if "caution" in old else {}
    kept |= {"curvature": old["memory"], "width_factor": width_factor or fresh.width_factor}
    progress = from_plain(to_plain(fresh) | format3.renamed(kept), fresh)
    progress.planned = progress.pairs
    episode = state.states[Descent.name].episode if Descent.name in state.states else Episode()
    state.phase, state.states[Descent.name] = Descent.name, DescentState(episode, progress)
    _set_explored(state, old["watch"]["phase"] == _UNDER_WAY)


def _set_explored(state: AutoState, has_explored: bool) -> None:
    """A search explores only once, so one that has a state of exploration will not do so again."""
    state.states.pop(Exploration.name, None)
    state.states |= {Exploration.name: Deadline()} if has_explored else {}
    if own := state.states.get(Descent.name):
        episode = attrs.evolve(own.episode, tests_for_plateau=not has_explored)
        state.states[Descent.name] = attrs.evolve(own, episode=episode)


def _best_breaks(fresh: StateMachine, old: dict[str, Any]) -> bool:
    tally = from_plain(to_plain(Tally()) | old["tally"], Tally())
    if tally.best_value is None or not fresh.settings.goal.on_outputs:
        return False
    best = Trial(0, tally.best_x, 0, 0, "", fresh.settings.space)
    outcome = Outcome(tally.best_value, "", tally.best_outputs)
    return Scoring(fresh.settings, old["layout"]).breaks_a_limit(Run(best, outcome))


def _with_new_keys(block: dict[str, Any]) -> dict[str, Any]:
    block = block | {"phase": block["kind"], "scenarios": []}
    if block["kind"] != CONFIRMATION or block["memo"] is None:
        return block
    return block | {"memo": _candidate(block["memo"])}


def _candidate(old: dict[str, Any]) -> dict[str, Any]:
    """Standard errors are now worked out from the runs."""
    return to_plain(Candidate()) | {key: own for key, own in old.items() if key != "stderr"}


def _inherited(block: dict[str, Any]) -> dict[str, Any]:
    return block | {"kind": INHERITED, "memo": None} if block["kind"] == SEARCH else block


def _take_runs(machine: StateMachine, old: dict[str, Any], next_id: int) -> None:
    """Format 2 kept no ids there, but the runs are in their order."""
    added, losses = old["added"] > 0, old["losses"]
    if not len(losses):
        return
    ids = np.where(added, -np.cumsum(added), np.maximum(next_id - np.cumsum(~added[::-1])[::-1], 0))
    residuals = np.full((len(losses), max(map(len, old["residuals"]), default=0)), np.nan)
    for row, own in zip(residuals, old["residuals"], strict=False):
        row[: len(own)] = own
    roles = [archive.ADDED if is_added else archive.OTHER for is_added in added]
    seeds = np.maximum(old["seeds"], 0).astype(int).tolist()
    runs = Runs(ids.tolist(), roles, old["points"], seeds, losses, old["excesses"], residuals)
    machine.algorithm.observe(machine.method_state, runs)


def _take_course(
    machine: StateMachine, old: dict[str, Any], descent: dict[str, Any] | None
) -> None:
    """The search goes on in its phase and place. Before those, the runs say what is still to do."""
    state: AutoState = machine.method_state
    domain, region, phase = machine.settings.transform.domain, old["region"], old["phase"]
    if phase not in ("sparse", "model", "descent"):
        return
    centre, scale = region["centre"], region["scale"]
    if not len(centre):  # a descent that came from format 1
        centre, scale = domain.start, domain.scale
    # The earlier auto took any difference for noise, and may have descended for no better reason.
    is_noisy = has_seen_noise(machine)
    if (
        phase == "descent"
        and old["noisy"]
        and not is_noisy
        and len(centre) <= tuning.MOST_MODELLED_FOR_NUMBER
    ):
        phase = "model"
    is_same_model = phase == "model" and old["noisy"] == is_noisy
    is_sound, count = is_same_model and old["kept_loss"] is None, state.archive.count
    seen = count if phase == "descent" else min(region["seen"], count) * is_same_model
    radius = region["radius"] if is_sound else FIRST_RADIUS
    state.standing = Standing(centre, scale, radius, region["idle"], old["woken_at"], seen)
    state.phase, states = TrustRegion.name if phase == "model" else phase, state.states
    if phase == "model":
        kept = {key: region[key] for key in ("shape", "variances")} if is_sound else {}
        states[TrustRegion.name] = Region(old["begun"], premises=Premises(is_noisy), **kept)
    elif phase == "sparse":
        states[Sparse.name] = Probing(fit_due=region["sparse_due"])
    states[Restart.name] = Restarts(old["restarts"])
    _set_explored(state, True)
    if phase == "descent" or old["descents"]:
        episode, last = (
            Episode(old["descents"], old["begun"], old["until"]),
            states.get(Descent.name),
        )
        is_same = last is not None and last.episode.number == episode.number
        setup = machine.settings.setup(machine.budget)
        progress = last.progress if last and is_same else spsa.start(setup, state.standing)
        states[Descent.name] = DescentState(episode, progress)
    if phase == "descent" and descent is not None:
        take_descent(machine, descent, descent["correction"]["width_factor"])


def _follow(machine: StateMachine, block: dict[str, Any]) -> None:
    """Keep up with an earlier block: its memo has the course, and its centre is the iterate."""
    state: AutoState = machine.method_state
    _take_course(machine, block["memo"]["course"], None)
    state.iterations = block["iteration"]
    if state.phase != Descent.name:
        return
    descent, transform = state.states[Descent.name].progress, machine.settings.transform
    # It watched for a plateau in its first steps, with two checks of the noise in each.
    is_unsure = "scouting" in block["roles"] or block["roles"].count("calibration") > 1
    _set_explored(state, not is_unsure)
    if block["roles"][0] == archive.CENTRE:
        require(block["points"].shape[1:] == machine.settings.space.start.shape, "an awaited point")
        box = Box(transform.domain, descent.scale, descent.categories)
        descent.x = box.clip(box.inward(transform.to_domain(block["points"][0])))
        descent.averaged = descent.averaged + 1
        weight = (1 + spsa.AVERAGING) / (descent.averaged + spsa.AVERAGING)
        descent.average = descent.average + weight * (descent.x - descent.average)
