"""What takes the place of a candidate that its confirmation does not bear out."""

import attrs
import numpy as np

from asktell.machine.confirmation import Candidate
from asktell.machine.state import MachineState
from asktell.machine.verdict import Verdict

_FEWEST_FOR_A_CHANGE = 6  # runs, for a new candidate whose forerunner was only in doubt
_OUTDONE = "proved clearly worse than other runs"


def next_candidate(machine: MachineState, runs_left: int) -> Candidate:
    """For the next confirmation runs. It is mostly the same as before."""
    verdict = Verdict(machine.confirmation, machine.scoring)
    if other := from_the_runs(machine, verdict):
        return other
    if verdict.objection():
        return verdict.retreat(runs_left)
    candidate = verdict.candidate
    is_in_doubt = len(candidate.excesses) and not all(own.holds for own in verdict.slacks())
    if not (is_in_doubt and verdict.sample.size and runs_left >= _FEWEST_FOR_A_CHANGE):
        return candidate
    # The method has seen the confirmation runs too, and may now prefer another plan.
    other = Candidate.of(machine.algorithm.advice(machine.method_state, True), machine.settings)
    is_new = not np.array_equal(other.x, candidate.x) and not candidate.replaces
    return other if is_new else candidate


def from_the_runs(machine: MachineState, verdict: Verdict) -> Candidate | None:
    """Another point that was run, if the candidate has met an objection or is clearly outdone.

    Where runs fail, those beside the candidate are likely to fail too, and so there is none. Nor is
    the start named here, since the verdict compares the candidate with that.
    """
    settings, auto, own = machine.settings, machine.auto, verdict.candidate
    if auto is None or not verdict.is_open or verdict.sample.failures or own.replaces:
        return None
    point, objection = settings.transform.to_domain(own.x), verdict.objection()
    advice = (auto.fallback if objection else auto.better_than)(machine.method_state, point)
    if advice is None:
        return None
    found = Candidate.of(advice, settings)
    if any(np.array_equal(found.x, x) for x in (own.x, settings.space.start)):
        return None
    return attrs.evolve(found, replaces=[objection or _OUTDONE])
