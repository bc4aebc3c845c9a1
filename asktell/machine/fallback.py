"""What takes the place of a candidate that its confirmation does not bear out."""

import attrs
import numpy as np

from asktell.machine.confirmation import Candidate, Verdict
from asktell.machine.state import MachineState

_FEWEST_FOR_A_CHANGE = 6  # runs, for a new candidate whose forerunner was only in doubt


def next_candidate(machine: MachineState, runs_left: int) -> Candidate:
    """For the next confirmation runs. It is mostly the same as before."""
    verdict = Verdict(machine.confirmation, machine.settings)
    if verdict.objection():
        return from_the_runs(machine, verdict) or verdict.retreat(runs_left)
    candidate = verdict.candidate
    is_in_doubt = len(candidate.excesses) and not all(own.holds for own in verdict.slacks())
    if not (is_in_doubt and verdict.sample.size and runs_left >= _FEWEST_FOR_A_CHANGE):
        return candidate
    # The method has seen the confirmation runs too, and may now prefer another plan.
    other = Candidate.of(machine.algorithm.advice(machine.method_state, True), machine.settings)
    is_new = not np.array_equal(other.x, candidate.x) and not candidate.replaces
    return other if is_new else candidate


def from_the_runs(machine: MachineState, verdict: Verdict) -> Candidate | None:
    """After an objection: the best of the other points that were run, unless that is the start.

    Where runs fail, those beside the candidate are likely to fail too, and so there is none.
    """
    settings, rejected, objection = machine.settings, verdict.candidate, verdict.objection()
    if machine.auto is None or objection is None or verdict.sample.failures or rejected.replaces:
        return None
    advice = machine.auto.fallback(machine.method_state, settings.transform.to_domain(rejected.x))
    found = Candidate.of(advice, settings)
    if any(np.array_equal(found.x, x) for x in (rejected.x, settings.space.start)):
        return None
    return attrs.evolve(found, replaces=[objection])
