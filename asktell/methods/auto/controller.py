"""Which phase runs when. Read `TRANSITIONS`, at the end, first.

    opening       The start and a few probes, one of them twice.
    screening     One parameter at a time, to mend scales that were guessed badly.
    trust region  Steps on a local model of the outputs.
    robust loss   The same under Huber's loss, for a fit that is stuck at a jump.
    subspace      For a fit of a field: Gauss-Newton steps in the span of the runs.
    sparse        For a fit with too few runs to probe each parameter: all are perturbed at once.
    differences   For a fit without noise that has come to its end: the Jacobian, for its errors.
    descent       SPSA: for noise that drowns a model's steps, many parameters, or rough ground.
    lattice       For whole numbers or chances at noisy limits: Thompson sampling on the emulator.
    sweep         For a trade-off: the same, while the limit's level goes round.
    racing        For a list of plans, or a noisy choice among categories: they run on shared seeds.
    exploration   Ever farther random points, to leave a plateau.
    restart       Points where the emulator sees a chance of a better valley: see `valleys.py`.

Above the table stand its conditions, and then its moves. `suitability.py` says which search suits a
problem. A new phase is a file in `phases/`, a row that leads to it, and a row that leads away.
"""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Indices
from asktell.methods.auto import repeats, sampling, suitability, valleys
from asktell.methods.auto.evidence import jumps, plateaus
from asktell.methods.auto.evidence.archive import PROBE, REPEAT
from asktell.methods.auto.evidence.landscape import Landscape
from asktell.methods.auto.phases import differences, opening
from asktell.methods.auto.phases.descent import spsa
from asktell.methods.auto.phases.descent.phase import Descent
from asktell.methods.auto.phases.differences import Differences
from asktell.methods.auto.phases.exploration import Exploration
from asktell.methods.auto.phases.lattice import Lattice, Sweep
from asktell.methods.auto.phases.opening import Opening
from asktell.methods.auto.phases.phase import Phase
from asktell.methods.auto.phases.racing import Racing
from asktell.methods.auto.phases.restart import Restart
from asktell.methods.auto.phases.screening import Screening
from asktell.methods.auto.phases.sparse.jacobian import Dense
from asktell.methods.auto.phases.sparse.phase import Sparse
from asktell.methods.auto.phases.subspace import Subspace
from asktell.methods.auto.phases.trust_region.phase import TrustRegion
from asktell.methods.auto.phases.trust_region.region import Premises
from asktell.methods.auto.phases.trust_region.robust import RobustLoss
from asktell.methods.auto.planner import Planner, Transition
from asktell.methods.auto.standing import FIRST_RADIUS, Standing
from asktell.methods.contract import Stop

# The trust region is quicker while it can see its gains, and the descent averages noise better.
HANDOVER_STALLS = 4  # rounds of steps that were lost in the noise
SLIGHT_NOISE = 0.02  # of the first probes' effects; below it, only a long descent pays
CYCLES_FOR_DESCENT, CYCLES_FOR_SLIGHT_NOISE = 8, 25  # runs that must be left, for each parameter
RADIUS_AFTER_DESCENT = 0.3  # scales; its average is near the optimum, but not as near as a step

# An episode of descent passes over ripples, and is wasted on a smooth problem.
ROUGH = 0.65  # the trust region's roughness, from which it is tried
ROUGH_FROM, ROUGH_EPISODE = 0.25, 0.4  # shares: of the budget before it, and of the rest for it
RUNS_FOR_ROUGH_GROUND = 12  # that must be left, for each parameter

# An episode under a robust loss is wasted on a fit that is near its end.
LAST_ROBUST_FROM, ROBUST_UNTIL = 0.75, 0.88  # shares of the budget
ROBUST_RADIUS = 1.0  # scales; wide, to get past the jump

FIRST_DENSE_STEP = 0.1  # scales in each parameter; a shorter first step is lost in the noise
RADIUS_AFTER_ROBUST = 0.05  # scales; narrow, since the jumps are back in the loss

WITHIN_TOLERANCE = Stop("early: no more than the tolerance is left to gain")
CHOICE_IS_CLEAR = Stop("early: the choice is clear")


# The conditions.


def _has_opened(now: Planner) -> bool:
    return opening.is_over(now.evidence)


def _no_run_has_worked(now: Planner) -> bool:
    return now.evidence.best is None


def _nothing_to_run(now: Planner) -> bool:
    return now.has_nothing_to_run


def _needs_model(now: Planner) -> bool:
    is_modelling = isinstance(now.phase, TrustRegion)
    return suitability.needs_model(now.evidence, now.phase.point, now.allowance, is_modelling)


def _suits_racing(now: Planner) -> bool:
    return suitability.suits_racing(now.evidence, now.allowance)


def _suits_lattice(now: Planner) -> bool:
    return suitability.suits_lattice(now.evidence, now.allowance)


def _suits_sweep(now: Planner) -> bool:
    has_converged = bool(now.evidence.task.sweep) and now.has_nothing_to_run
    return has_converged or suitability.suits_sweep(now.evidence, now.allowance)


def _choice_is_clear(now: Planner) -> bool:
    return now.phase.is_within(0.0)


def _rounds_are_over(now: Planner) -> bool:
    """Too few runs are left for every plan to have one more."""
    return isinstance(now.phase, Racing) and now.phase.has_shown_noise and now.has_nothing_to_run


def _emulator_is_of_no_use(now: Planner) -> bool:
    """The noise has proved false, or the runs allow no emulator."""
    if now.evidence.is_a_list or isinstance(now.phase, Sweep):  # which need no noise
        return isinstance(now.phase, Sweep) and now.phase.emulator is None
    return now.evidence.noise.is_rounding or now.has_nothing_to_run


def _outputs_are_dense(now: Planner) -> bool:
    return isinstance(now.phase, Sparse) and now.phase.fit is Dense.VERDICT


def _better_run_elsewhere(now: Planner) -> bool:
    """A run that this phase did not lead to is clearly better, and a repeat has confirmed that."""
    row = repeats.better_run_elsewhere(now.phase)
    return row is not None and now.evidence.noise.disputed is None and now.archive.runs_at(row) > 1


def _on_a_plateau(now: Planner) -> bool:
    if now.has_run(Exploration) or _needs_model(now):
        return False
    return plateaus.is_plateau(now.evidence, now.standing, now.allowance.limit)


def _on_a_high_plateau(now: Planner) -> bool:
    has_limits = now.evidence.active_limits.any()  # then a higher loss may be the way to keep them
    return not has_limits and plateaus.is_on_a_high_plateau(now.evidence, now.standing)


def _episode_is_over(now: Planner) -> bool:
    until = now.state_of(Descent).episode.until
    left = min(now.allowance.left, until - now.archive.count)
    return bool(until) and left < max(spsa.FEWEST_RUNS, now.room.workers)


def _descent_is_exhausted(now: Planner) -> bool:
    return not now.evidence.noisy and now.evidence.can_model and now.has_nothing_to_run


def _restart_has_worked(now: Planner) -> bool:
    return len(_restart_runs(now)) > 0 and not _emulator_guides_restarts(now)


def _emulator_guides_restarts(now: Planner) -> bool:
    """Whether a trust region has searched, and the emulator can say where to go on."""
    return now.has_run(TrustRegion) and Landscape.suits(now.evidence)


def _valley_is_spent(now: Planner) -> bool:
    runs = now.allowance.spent - now.phase.state.began
    return valleys.is_worth_leaving(now.evidence, now.allowance, runs)


def _restart_is_over(now: Planner) -> bool:
    runs = len(_restart_runs(now))
    has_looked = runs and valleys.has_looked_enough(now.evidence, now.allowance, runs)
    return bool(has_looked or (runs and now.has_nothing_to_run)) and _emulator_guides_restarts(now)


def _best_valley_is_due(now: Planner) -> bool:
    """The last runs have begun while the search is away from its best run."""
    evidence, due = now.evidence, valleys.last_runs_from(now.evidence, now.allowance)
    if evidence.noisy or evidence.best is None or not now.has_run(Restart):
        return False
    is_away = isinstance(now.phase, Restart) or (now.standing.centre != evidence.best_point).any()
    is_due = now.state_of(TrustRegion).began < due <= now.allowance.spent
    return bool(is_away and is_due) and _emulator_guides_restarts(now)


def _restart_runs(now: Planner) -> Indices:
    """The rows of its usable runs, best first."""
    ranking = now.evidence.ranking
    rows = now.archive.since(now.standing.seen, now.state_of(Restart).first_id)
    return np.compress(np.isin(ranking, rows), ranking)


def _fit_is_stuck(now: Planner) -> bool:
    runs = now.allowance.spent - now.phase.state.began
    return jumps.is_stuck(now.phase.evidence, runs) or now.has_nothing_to_run


def _stuck_at_a_jump(now: Planner) -> bool:
    evidence = now.evidence
    is_due = evidence.task.matches and not evidence.noisy and now.allowance.share < LAST_ROBUST_FROM
    if not is_due:
        return False
    episodes = now.state_of(RobustLoss).episodes
    has_failed = now.phase.state.step_failed and now.allowance.spent > evidence.size + 2
    return (_fit_is_stuck(now) if episodes else has_failed) and jumps.matter(evidence, episodes)


def _robust_episode_is_over(now: Planner) -> bool:
    return now.allowance.share >= ROBUST_UNTIL or _fit_is_stuck(now) or _premises_changed(now)


def _premises_changed(now: Planner) -> bool:
    """Noise has shown for the first time, or a run has been set aside or discarded."""
    return bool(now.phase.state.premises != Premises.of(now.evidence))


def _jacobian_is_due(now: Planner) -> bool:
    phase = now.phase
    assert isinstance(phase, TrustRegion)
    if phase.model is None or not differences.apply_to(now.evidence):
        return False
    is_over = phase.has_converged or _within_tolerance(now)
    return is_over or differences.is_last_chance(phase.model, phase.state.margin, now.room)


def _within_tolerance(now: Planner) -> bool:
    is_before_sweep = now.evidence.task.sweep and not isinstance(now.phase, Racing)
    if not (tolerance := now.evidence.task.tolerance) or is_before_sweep:
        return False
    has_converged = now.phase.model is not None and now.has_nothing_to_run
    return has_converged or now.phase.is_within(tolerance)


def _budget_allows_a_model(now: Planner) -> bool:
    """It has been extended, and the whole space can now be searched."""
    evidence, allowance = now.evidence, now.allowance
    is_short = suitability.suits_sparse(evidence, allowance, evidence.noisy)
    return not (is_short or suitability.suits_subspace(evidence, allowance))


def _may_descend_for_a_while(now: Planner) -> bool:
    """With integers alone and no noise, the descent would find few inputs that are new."""
    return len(now.evidence.domain.whole) < now.evidence.size and not _needs_model(now)


def _ground_is_rough(now: Planner) -> bool:
    allowance, is_first = now.allowance, not (now.evidence.noisy or now.has_run(Descent))
    is_due = (
        allowance.share > ROUGH_FROM and allowance.left > RUNS_FOR_ROUGH_GROUND * now.evidence.size
    )
    is_rough = now.state_of(TrustRegion).roughness > ROUGH
    return is_first and is_due and is_rough and _may_descend_for_a_while(now)


def _descent_can_keep_the_limits(now: Planner) -> bool:
    """Under a limit the trust region never stalls, so only size and budget call for a descent."""
    return bool(now.evidence.active_limits.any()) and not _needs_model(now)


def _noise_drowns_the_steps(now: Planner) -> bool:
    evidence, model = now.evidence, now.phase.model
    rounds = now.state_of(TrustRegion).stalls * now.room.workers / evidence.setup.parallel
    if model is None or not (evidence.noisy and rounds >= HANDOVER_STALLS) or _needs_model(now):
        return False
    is_slight = model.noise < SLIGHT_NOISE * evidence.first_effects
    cycles = CYCLES_FOR_SLIGHT_NOISE if is_slight else CYCLES_FOR_DESCENT
    return now.allowance.left > cycles * (evidence.size + 2)


def _explored_enough(now: Planner) -> bool:
    return isinstance(now.phase, Exploration) and (now.phase.is_over or now.has_nothing_to_run)


# The moves.


def _first_search(now: Planner) -> Planner:
    """From the start, or from a better run elsewhere, with the scales that screening has found."""
    evidence, standing = now.evidence, now.standing
    effects = suitability.effects_at_start(evidence, standing.scale, now.allowance)
    if isinstance(now.phase, Screening) and effects:
        standing = attrs.evolve(standing, scale=effects.scale, idle=effects.idle)
    has_moved = evidence.start_loss is None or _better_run_elsewhere(now)
    standing = standing.moved(
        evidence.best_point if has_moved else standing.centre, now.archive.count
    )
    standing = attrs.evolve(standing, idle_probed_at=now.archive.count)
    if suitability.suits_subspace(evidence, now.allowance):
        return now.enter(Subspace, standing)
    if suitability.suits_sparse(evidence, now.allowance, evidence.noisy):
        return now.enter(Sparse, standing)
    if suitability.suits_model(evidence, now.phase.point, now.allowance, effects):
        return now.enter(TrustRegion, attrs.evolve(standing, seen=0))  # it reviews every run
    # One server too few can blow a queue up, so in whole numbers it probes as wide as the opening.
    radius = standing.radius / (spsa.FIRST_REACH if len(evidence.domain.whole) else 1)
    return _descend(now, attrs.evolve(standing, radius=radius))


def _descend(now: Planner, standing: Standing | None = None, runs: int = 0) -> Planner:
    """For so many runs, or for good."""
    until = runs and now.archive.count + runs
    return now.enter(Descent, standing, until=until, tests_for_plateau=not now.has_run(Exploration))


def _descend_from_best_run(now: Planner, radius: float = FIRST_RADIUS) -> Planner:
    runs = max(now.state_of(Descent).episode.until - now.archive.count, 0)
    return _descend(now, now.standing_at(now.evidence.best_point, radius), runs)


def _descend_narrower(now: Planner) -> Planner:
    radius = min(now.standing.radius, 1 / spsa.FIRST_REACH)
    return _descend_from_best_run(now, spsa.AFTER_UNDOING * radius)


def _descend_for_a_while(now: Planner) -> Planner:
    return _descend(now, runs=int(ROUGH_EPISODE * now.allowance.left))


def _descend_for_good(now: Planner) -> Planner:
    return _descend(now, now.standing_at(now.standing.centre, now.standing.radius))


def _model_after_descent(now: Planner) -> Planner:
    point, idle = now.phase.point.copy(), now.standing.idle
    point[idle] = now.standing.centre[idle]
    return now.enter(TrustRegion, now.standing_at(point, RADIUS_AFTER_DESCENT))


def _model_of_dense_fit(now: Planner) -> Planner:
    """Within the span of the runs, unless they are more than the parameters.

    A move of w scales in each of p parameters is w sqrt(p) long. The first step is half a probe.
    """
    evidence, archive, width = now.evidence, now.archive, now.state_of(Sparse).width
    # Do not centre on a probe, since its random perturbation would stay in the fitted field.
    is_probe = archive.has_role(PROBE) | archive.has_role(REPEAT)
    best = evidence.best_among(evidence.ranking[~is_probe[evidence.ranking]])
    centre = now.standing.centre if evidence.noisy or best is None else archive.points[best]
    radius, runs = max(width / 2, FIRST_DENSE_STEP), int(evidence.hidden.usable.sum())
    if runs > evidence.size and evidence.can_model and not sampling.follows_prior(evidence):
        return now.enter(TrustRegion, now.standing_at(centre, radius * evidence.size**0.5))
    standing = attrs.evolve(now.standing_at(centre, radius), idle=[])
    return now.enter(Subspace, standing, width=width)


def _model_under_robust_loss(now: Planner) -> Planner:
    units = jumps.units(now.evidence, now.standing.centre)
    standing = now.standing_at(jumps.under_huber(now.evidence, units).best_point, ROBUST_RADIUS)
    episodes = now.state_of(RobustLoss).episodes + 1
    return now.enter(RobustLoss, standing, units=units, episodes=episodes)


def _model_under_users_loss(now: Planner) -> Planner:
    return now.enter(TrustRegion, now.standing_at(now.evidence.best_point, RADIUS_AFTER_ROBUST))


def _model_rebuilt(now: Planner) -> Planner:
    """The region has shrunk around a run that has since proved lucky or false."""
    evidence, standing, region = now.evidence, now.standing, now.state_of(TrustRegion)
    if evidence.noisy and not region.premises.has_noise:
        return now.enter(TrustRegion, attrs.evolve(now.standing_at(standing.centre), idle=[]))
    moves = now.archive.points[evidence.ranking[: evidence.size + 1]] - evidence.best_point
    radius = max(float(np.median(np.linalg.norm(moves / standing.scale, axis=1))), standing.radius)
    return now.enter(TrustRegion, now.standing_at(evidence.best_point, radius), shape=region.shape)


def _race(now: Planner) -> Planner:
    return now.enter(Racing, first_id=now.allowance.first_id, handed_out=[])


def _onto_the_lattice(now: Planner) -> Planner:
    return now.enter(Lattice, now.standing_at(now.phase.point))


def _measure_jacobian(now: Planner) -> Planner | None:
    """The trust region stays as it is meanwhile."""
    following = now.resume(Differences)
    return None if following.has_nothing_to_run else following


def _back_from_exploration(now: Planner) -> Planner:
    """A descent that was under way goes on where it was."""
    if not now.state_of(Descent).progress.pairs:
        return _first_search(now)
    return now.enter(Descent, number=now.state_of(Descent).episode.number)


def _restart(now: Planner) -> Planner:
    return now.enter(Restart, first_id=now.allowance.first_id)


def _model_at_random_restart(now: Planner) -> Planner:
    """Without an emulator to tell valleys apart, it goes on from the restart's best run."""
    has_searched = now.has_run(TrustRegion) or any(
        own.name in now.states for own in (Sparse, Subspace, Descent)
    )
    if now.evidence.start_loss is None and not has_searched:
        return _first_search(now)
    standing = now.standing_at(now.archive.points[_restart_runs(now)[0]])
    first_id = now.state_of(Restart).first_id
    return now.enter(TrustRegion, standing, first_id=first_id, keeps_category=True)


def _model_in_new_valley(now: Planner) -> Planner | None:
    """With no new valley, the best is searched again, since it may have been left too soon."""
    if (row := valleys.unsearched(now.evidence)) is None:
        return None if now.has_nothing_to_run else _model_at(now, now.evidence.best)
    return _model_at(now, row)


def _model_in_best_valley(now: Planner) -> Planner | None:
    """A restart that has only just left that valley goes on, if nothing is left to run there."""
    following = _model_at(now, now.evidence.best)
    has_just_left = isinstance(now.phase, Restart) and not len(_restart_runs(now))
    return None if has_just_left and following.has_nothing_to_run else following


def _model_at(now: Planner, row: int | None) -> Planner:
    assert row is not None
    standing = now.standing_at(now.archive.points[row], valleys.radius_at(now.evidence, row))
    return now.enter(TrustRegion, standing, first_id=now.allowance.first_id, keeps_category=True)


_MODELS: set[type[Phase[Any]]] = {TrustRegion, RobustLoss, Subspace}
_SEARCHES: set[type[Phase[Any]]] = {
    *_MODELS,
    Screening,
    Sparse,
    Differences,
    Descent,
    Lattice,
    Sweep,
    Exploration,
}

# The first row that applies is followed, and then the table is read again from the new phase, until
# no row applies. So the order is the priority. A row is followed at most once for each block, and
# the search ends if it is then left in a phase that has nothing to run. A block records the names
# of the rows that led to it.
TRANSITIONS = [
    # The beginning. The first search is one of those in `_first_search`.
    Transition("a list of plans", {Opening}, lambda now: now.evidence.is_a_list, _race),
    Transition("opened", {Opening}, _has_opened, lambda now: now.enter(Screening)),
    Transition(
        "no run has worked",
        _SEARCHES,
        _no_run_has_worked,
        lambda now: now.enter(Restart, first_id=0),
    ),
    Transition("screened", {Screening}, _nothing_to_run, _first_search),
    Transition("dense outputs", {Sparse}, _outputs_are_dense, _model_of_dense_fit),
    # The emulator takes over.
    Transition("categories alone", {TrustRegion, Descent, Exploration}, _suits_racing, _race),
    Transition(
        "trade-off",
        {TrustRegion, Descent},
        _suits_sweep,
        lambda now: now.enter(Sweep, now.standing_at(now.phase.point)),
    ),
    Transition(
        "whole numbers at a limit", {TrustRegion, Descent}, _suits_lattice, _onto_the_lattice
    ),
    Transition(
        "no emulator",
        {Lattice, Sweep, Racing},
        _emulator_is_of_no_use,
        lambda now: now.enter(TrustRegion),
    ),
    # The descent begins again, or hands over to the trust region.
    Transition("better run elsewhere", {Descent}, _better_run_elsewhere, _descend_from_best_run),
    Transition("high plateau", {Descent}, _on_a_high_plateau, _descend_narrower),
    Transition("model needed", {Descent}, _needs_model, _model_after_descent),
    Transition("episode over", {Descent}, _episode_is_over, _model_after_descent),
    # Back to the trust region.
    Transition("restarted", {Restart}, _restart_has_worked, _model_at_random_restart),
    Transition("best valley", {Restart, TrustRegion}, _best_valley_is_due, _model_in_best_valley),
    Transition("new valley", {Restart}, _restart_is_over, _model_in_new_valley),
    Transition(
        "Jacobian measured", {Differences}, _nothing_to_run, lambda now: now.resume(TrustRegion)
    ),
    # A trust region changes its loss, or is built anew.
    Transition(
        "stuck at a jump", {TrustRegion, RobustLoss}, _stuck_at_a_jump, _model_under_robust_loss
    ),
    Transition(
        "robust episode over", {RobustLoss}, _robust_episode_is_over, _model_under_users_loss
    ),
    Transition("premises changed", {TrustRegion}, _premises_changed, _model_rebuilt),
    # A search gives way: to exploration, to differences, to the end, or to a model.
    Transition(
        "plateau", {TrustRegion, Descent}, _on_a_plateau, lambda now: now.enter(Exploration)
    ),
    Transition("Jacobian due", {TrustRegion}, _jacobian_is_due, _measure_jacobian),
    Transition(
        "within tolerance",
        {TrustRegion, Subspace, Descent, Lattice, Racing},
        _within_tolerance,
        lambda _: WITHIN_TOLERANCE,
    ),
    Transition("choice clear", {Racing}, _choice_is_clear, lambda _: CHOICE_IS_CLEAR),
    Transition("rounds over", {Racing}, _rounds_are_over, lambda _: Stop()),
    Transition(
        "budget for a model", {Subspace}, _budget_allows_a_model, lambda now: now.enter(TrustRegion)
    ),
    # From the trust region to the descent, and back.
    Transition("rough ground", {TrustRegion}, _ground_is_rough, _descend_for_a_while),
    Transition(
        "limits for descent", {TrustRegion}, _descent_can_keep_the_limits, _descend_for_good
    ),
    Transition("drowned in noise", {TrustRegion}, _noise_drowns_the_steps, _descend_for_good),
    Transition("descent exhausted", {Descent}, _descent_is_exhausted, _model_after_descent),
    # After exploration.
    Transition("plateau left", {Exploration}, _better_run_elsewhere, _first_search),
    Transition("explored", {Exploration}, _explored_enough, _back_from_exploration),
    # A trust region leaves its valley.
    Transition("little left here", {TrustRegion}, _valley_is_spent, _restart),
    Transition("converged", _MODELS, _nothing_to_run, _restart),
]
