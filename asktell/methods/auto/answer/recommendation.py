"""The point that auto recommends, and what it knows of it.

It is the present phase's candidate, with a last step to the limits' full margin, unless `choice.py`
finds that the runs speak against it. Without noise, it is the best run that is believed.
"""

from typing import Any

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.answer import choice, drift, other_valleys, prices
from asktell.methods.auto.evidence import adjustment, noise
from asktell.methods.auto.evidence.emulator import Emulator, emulated
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.phase import EmulatorPhase, Guess, Phase
from asktell.methods.contract import Advice
from asktell.methods.extras import attempted

CONFIRMATIONS_AFTER_TROUBLE = 3  # of an exact answer, once a run has failed or proved false
REACHES_WITHOUT_MODEL = (0.07, 0.3, 1.0)  # radii of that last step; the shortest that will do


def advice(phase: Phase[Any], final: bool, rejected: Array | None = None) -> Advice:
    """`final` says that the search is over. `rejected` is a point that failed its confirmation."""
    evidence, notes = phase.evidence, list[str]()
    if evidence.best is None:
        return Advice(evidence.domain.start)
    found = attempted("search's last step", lambda: _of_the_search(phase, final), notes)
    found = found or (Advice(phase.point) if evidence.noisy else _of_best_run(evidence))
    if final and choice.applies_to(evidence):
        own = found
        found = (
            attempted("comparison of the runs", lambda: _chosen(evidence, own, rejected), notes)
            or own
        )
    if final:
        notes += attempted("other valleys", lambda: other_valleys.notes(evidence), notes) or []
    return _completed(found, phase, final, notes)


def better_than(phase: Phase[Any], point: Array) -> Advice | None:
    """A point that the runs show to be the better answer, now that this one has had runs too."""
    if not (emulator := choice.applies_to(phase.evidence) and emulated(phase.evidence, point)):
        return None
    if (other := choice.replacement(emulator, point, is_rejected=False)) is None:
        return None
    return _completed(_of_emulator(emulator, other)._replace(excesses=None), phase, True, [])


def _completed(found: Advice, phase: Phase[Any], final: bool, notes: list[str]) -> Advice:
    """With what the confirmation needs, and the prices."""
    evidence = phase.evidence
    found = found._replace(
        start_noise=evidence.noise.first_level,
        sizes=evidence.excess_scales.tolist(),
        flag_gaps=evidence.flag_gaps[1:].tolist(),
    )
    full = attempted("constraints' prices", lambda: _with_prices(found, phase, final), notes)
    if full is None:
        feasible = evidence.domain.feasible_set
        count = evidence.limit_count + (len(feasible.equal) if feasible else 0)
        full = found._replace(prices=np.full((count, 2), np.nan))
    if final and evidence.task.chances and evidence.archive.as_told:
        point = evidence.domain.allowed(full.point)
        full = full._replace(
            shares=attempted("chances", lambda: adjustment.shares(evidence, point), notes)
        )
        if full.prices is not None and full.shares is not None:  # without noise, a share only jumps
            rows = [chance.limit for chance in evidence.task.chances]
            full.prices[np.compress(np.isinf(full.shares[:, 1]), rows)] = np.nan
    return full._replace(notes=notes)


def repeats_needed(evidence: Evidence) -> int | None:
    """How many runs confirm the answer while every run has repeated; None for the usual number."""
    if not evidence.noise.is_exact or evidence.start_loss is None or evidence.hidden.safe_side:
        return None
    if evidence.task.has_scenarios:  # the repeats may only have missed those that differ
        return None
    has_seen_trouble = evidence.hidden.bad.any() or evidence.archive.set_aside.any()
    return CONFIRMATIONS_AFTER_TROUBLE if has_seen_trouble else 1


def _of_the_search(phase: Phase[Any], final: bool) -> Advice:
    evidence = phase.evidence
    is_last_guess = final and evidence.noisy and not evidence.active_limits.any()
    if is_last_guess and not isinstance(phase, EmulatorPhase) and drift.is_all_noise(evidence):
        found = Advice(evidence.domain.start, evidence.start_loss, evidence.noise.levels.tolist())
    elif not (guesses := phase.candidates(final)):
        found = _of_best_run(evidence)
    elif emulator := guesses[0].emulator:
        return _of_emulator(emulator, guesses[0].point)
    elif model := guesses[0].model:
        found = _of_model(phase, model, guesses[0].point, final)
    else:
        found = _of_guess(phase, guesses[0], final)
    if is_last_guess:
        found = found._replace(point=evidence.domain.clip(evidence.hidden.cleared(found.point)))
    return found


def _chosen(evidence: Evidence, own: Advice, rejected: Array | None) -> Advice:
    point = evidence.domain.allowed(own.point)
    is_rejected = rejected is not None and np.allclose(point, rejected, 1e-9, 0)
    # Where the emulator has named the candidate, it has compared it with every run already.
    if (own.excesses is not None and not is_rejected) or not (
        emulator := emulated(evidence, point)
    ):
        return own
    if (other := choice.replacement(emulator, point, is_rejected)) is None:
        return own
    found = _of_emulator(emulator, other)
    return found if own.excesses is not None else found._replace(excesses=None)


def _of_emulator(emulator: Emulator, point: Array) -> Advice:
    """Only a search that ran for the emulator's sake lends the verdict its `excesses`."""
    known, levels = emulator.unwarped(point), emulator.evidence.noise.levels.tolist()
    return Advice(point, float(known[0, 0]), levels, excesses=known[1:])


def _of_best_run(evidence: Evidence) -> Advice:
    archive, row, start_loss = evidence.archive, evidence.answer, evidence.start_loss or 0.0
    loss, *excesses = evidence.means[row].tolist()
    exact = [loss, start_loss, *excesses] if repeats_needed(evidence) else []
    return Advice(archive.points[row].copy(), loss, evidence.noise.levels.tolist(), exact)


def _of_model(phase: Phase[Any], model: LocalModel, point: Array, final: bool) -> Advice:
    if final and model.wall is None and model.limits:
        point = _to_the_full_margin(model, (1.0,))
    elif final and model.wall is None and phase.covers_every_direction:
        point = drift.undone(model)
    levels = [float(np.nan_to_num(model.noise)), *model.evidence.noise.levels[1:]]
    return Advice(point, float(model.losses_at(point)[0]), levels)


def _of_guess(phase: Phase[Any], guess: Guess, final: bool) -> Advice:
    """A search without a model knows a limit's level only from its latest seeds."""
    evidence, point = phase.evidence, guess.point
    if final and evidence.active_limits.any():
        model = LocalModel.around(evidence, phase.standing, point)
        point = _to_the_full_margin(model, REACHES_WITHOUT_MODEL) if model else point
    return Advice(point, guess.estimate, evidence.noise.levels.tolist())


def _to_the_full_margin(model: LocalModel, reaches: tuple[float, ...]) -> Array:
    """A last step from the model's centre, of the first of these radii that gets there."""
    points = [model.frame.centre]
    for reach in reaches:
        points.append(minimiser.best_point(model, reach, tuning.FINAL_MARGIN))
        merits = np.nan_to_num(model.merits(np.array(points), tuning.FINAL_MARGIN), nan=np.inf)
        if merits[-1] - model.losses_at(points[-1])[0] < tuning.ACTIVE_WITHIN * model.variation:
            break
    return points[int(merits.argmin())]


def _with_prices(found: Advice, phase: Phase[Any], final: bool) -> Advice:
    """With what takes a model around that very point: the limits' noise, which bind, and prices."""
    evidence = phase.evidence
    is_priced = final and (evidence.limit_count > 0 or evidence.domain.feasible_set is not None)
    is_needed = (evidence.limit_count > 0 or is_priced) and phase.covers_every_direction
    if not (model := is_needed and LocalModel.around(evidence, phase.standing, found.point)):
        return found
    if model.limits:
        found = found._replace(binding=model.limits.binding().tolist())
        if evidence.noisy and found.noise:
            is_exact = noise.steady(evidence.archive, evidence.archive.excesses)
            is_exact &= evidence.noise.levels[1:] == 0
            found = found._replace(noise=[found.noise[0], *(model.limits.noise * ~is_exact)])
    return found._replace(prices=prices.prices(model)) if is_priced else found
