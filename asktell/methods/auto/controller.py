"""Which phase runs next. `TRANSITIONS`, at the end, has every change; the rest are its entries.

opening      The start and a few probes, one of them twice.
screening    One parameter at a time, to mend scales that were guessed badly. Then one of the
             next three begins, by the table `FIRST_SEARCHES`.
model        Trust-region steps on a Gaussian process. A fit that is stuck at a jump has a spell
             under a robust loss, and one of more parameters than runs stays in their span.
sparse       For a `Match` with too few runs to probe each parameter: all are perturbed at once.
descent      SPSA: for noise that drowns a model's steps, very many parameters, or rough ground.
             Under noise it keeps limits by prices, and races categories.
differences  For a `Match` without noise that has come to its end: the slopes, for its errors.
exploration  Ever farther random points, to leave a plateau.
restart      Random points around the best run, from which the search begins again.

A new phase needs a name in `state.py`, a case in `Turn.proposed`, and rows to and from it. If it
learns from its runs, that goes in `Situation`. If it has a better guess than its region's centre,
`answer.py` needs a case too.
"""

from collections.abc import Callable

import attrs
import numpy as np

from asktell.methods.auto import (
    differences,
    exploration,
    jumps,
    opening,
    replication,
    stopping,
    tuning,
)
from asktell.methods.auto.archive import PROBE, REPEAT
from asktell.methods.auto.descent import spsa
from asktell.methods.auto.model import steps
from asktell.methods.auto.proposal import NOTHING, Slots, packed
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.sparse_jacobian import Dense
from asktell.methods.auto.state import Course, Phase
from asktell.methods.auto.turn import Turn
from asktell.methods.contract import ALL_TRIED, NONE_UNTRIED_FOUND, Allowance, Plan, Stop, Wait
from asktell.plain import no_numbers, to_plain

WITHIN_TOLERANCE = Stop("early: no more than the tolerance is left to gain")


def decide(now: Situation, allowance: Allowance) -> Plan | Wait | Stop:
    """Any repeats; and, if they leave room, what the phase that the table leads to would run."""
    findings, workers = now.findings, max(now.findings.setup.parallel - len(now.archive.out), 1)
    repeats = replication.wanted(now)[: min(workers, allowance.left)]
    slots = Slots(allowance, workers, findings.size, len(repeats))
    proposal, course = NOTHING, now.course
    if slots.has_room:
        turn, rows = Turn(now, slots), list(TRANSITIONS)
        while row := next((r for r in rows if turn.course.phase in r[0] and r[1](turn)), None):
            rows.remove(row)  # so that there is no loop
            if isinstance(following := row[2](turn), Stop):
                if not repeats:  # or else they come first, for they may change the evidence
                    return following
                break
            turn = Turn(turn.now.on_course(following), slots)
        else:
            proposal, course = turn.proposed
    if not (proposal.roles or proposal.waits or repeats):
        if findings.noisy and course.phase != Phase.RESTART:  # no step fits what is left
            return Stop()
        if now.archive.out:
            return Wait()
        is_sure = course.phase == Phase.RESTART and findings.paid.are_all_listed
        return Stop(ALL_TRIED if is_sure else NONE_UNTRIED_FOUND)
    if not proposal.roles:
        course = attrs.evolve(course, step_roles=[], step_runs=no_numbers())
    plan = packed(findings, course.region, proposal, repeats, slots)
    return plan._replace(memo=to_plain(course)) if plan.roles else Wait()


# The evidence.


def _has_opened(turn: Turn) -> bool:
    return opening.is_over(turn.findings)


def _has_a_new_run(turn: Turn) -> bool:
    return bool(turn.findings.hidden.usable[turn.region.news(turn.archive)].any())


def _dense_fits_better(turn: Turn) -> bool:
    return isinstance(turn.now.sparse_fit, Dense)


def _span_is_spent(turn: Turn) -> bool:
    """Its best point is found, or its probes are about to make way for later runs."""
    runs = turn.slots.allowance.spent - turn.course.began
    is_full = runs >= tuning.MOST_SPANNING - tuning.MOST_RUNS_TO_A_FIT
    return turn.region.is_spanned and (is_full or _nothing_to_run(turn))


def _is_stuck(turn: Turn) -> bool:
    runs = turn.slots.allowance.spent - turn.course.began
    return jumps.is_stuck(turn.findings, runs) or _nothing_to_run(turn)


def _stuck_at_a_jump(turn: Turn) -> bool:
    own = turn.now.untempered
    is_apt = own.task.matches and not (own.noisy or turn.region.is_spanned)
    is_due = turn.slots.allowance.share < tuning.LAST_SPELL_FROM
    has_jumped = turn.course.is_tempered or turn.region.roughness > tuning.JUMPY
    if not (is_apt and is_due and has_jumped and _is_stuck(turn)):
        return False
    return jumps.are_some_large(own) and jumps.matter(own, turn.course.tempered_spells)


def _tempered_enough(turn: Turn) -> bool:
    is_late = turn.slots.allowance.share >= tuning.TEMPERED_UNTIL
    return turn.course.is_tempered and (is_late or _is_stuck(turn) or _beliefs_changed(turn))


def _nothing_to_run(turn: Turn) -> bool:
    return not (turn.proposed[0].roles or turn.proposed[0].waits)


def _descent_is_exhausted(turn: Turn) -> bool:
    return not turn.findings.noisy and turn.findings.can_model and _nothing_to_run(turn)


def _better_run_elsewhere(turn: Turn) -> bool:
    """It counts once a repeat has borne it out."""
    row, archive = turn.now.better_run_elsewhere, turn.archive
    is_settled = row is not None and turn.findings.noise.disputed is None
    return is_settled and (archive.sites == archive.sites[row]).sum() > 1


def _beliefs_changed(turn: Turn) -> bool:
    """Noise has shown for the first time, or a run has been set aside or discarded."""
    has_noise, set_aside = not turn.now.untempered.noise.is_rounding, turn.archive.set_aside.sum()
    course = turn.course
    return course.lost_its_centre or (has_noise, set_aside) != (course.had_noise, course.set_aside)


def _within_tolerance(turn: Turn) -> bool:
    if not (tolerance := turn.findings.task.tolerance) or turn.course.is_tempered:
        return False
    # In a span, only that span has been searched.
    has_converged = bool(turn.now.model) and not turn.region.is_spanned and _nothing_to_run(turn)
    return has_converged or stopping.is_within(tolerance, turn.now)


def _slopes_are_due(turn: Turn) -> bool:
    model = turn.now.model
    if model is None or not differences.apply_to(turn.findings, turn.course):
        return False
    is_over = steps.has_converged(model, turn.region) or _within_tolerance(turn)
    is_due = is_over or differences.is_last_chance(model, turn.slots)
    return is_due and bool(differences.propose(turn.findings, turn.course, turn.slots)[0].roles)


def _spell_is_over(turn: Turn) -> bool:
    left = min(turn.left, turn.course.until - turn.archive.count)
    return bool(turn.course.until) and left < max(spsa.FEWEST_RUNS, turn.slots.workers)


def _on_a_plateau(turn: Turn) -> bool:
    if turn.course.has_explored or turn.needs_model:
        return False
    return exploration.is_plateau(turn.findings, turn.region, turn.slots.allowance.limit)


def _on_a_high_plateau(turn: Turn) -> bool:
    is_priced = turn.findings.active_limits.any()  # then a higher loss may be the way to keep them
    return not is_priced and exploration.is_on_a_high_plateau(turn.findings, turn.region)


def _explored_enough(turn: Turn) -> bool:
    is_late = turn.archive.count >= turn.course.until
    return exploration.is_over(turn.findings, turn.region, is_late) or _nothing_to_run(turn)


def _rough_ground(turn: Turn) -> bool:
    is_first = not (turn.findings.noisy or turn.course.descents)
    is_due = (
        turn.slots.allowance.share > tuning.ROUGH_FROM
        and turn.left > tuning.RUNS_FOR_ROUGH_GROUND * turn.size
    )
    return is_first and is_due and turn.region.roughness > tuning.ROUGH and turn.may_take_a_spell


def _limits_can_be_priced(turn: Turn) -> bool:
    """A model does not stall at a limit, so the problem's size and length decide alone."""
    return bool(turn.findings.active_limits.any()) and not turn.needs_model


def _noise_drowns_the_model(turn: Turn) -> bool:
    model = turn.now.model
    rounds = turn.region.stalls * turn.slots.workers / turn.findings.setup.parallel
    is_stalled = turn.findings.noisy and rounds >= tuning.HANDOVER_STALLS
    if model is None or not is_stalled or turn.needs_model:
        return False
    # Where noise is slight, only a long descent pays.
    is_slight = model.noise < tuning.SLIGHT_NOISE * turn.findings.first_effects
    cycles = tuning.CYCLES_FOR_SLIGHT_NOISE if is_slight else tuning.CYCLES_FOR_DESCENT
    return turn.left > cycles * (turn.size + 2)


# Where it leads.


def _first_search(turn: Turn) -> Course:
    """From the start, or from a better run elsewhere, with the scales that screening has found."""
    findings, region = turn.findings, turn.region
    if turn.course.phase == Phase.SCREENING and turn.screening:
        region = attrs.evolve(region, scale=turn.screening.scale, idle=turn.screening.idle)
    has_moved = findings.start_loss is None or _better_run_elsewhere(turn)
    centre = findings.best_point if has_moved else region.centre
    phase = next(phase for phase, suits in FIRST_SEARCHES if suits(turn))
    # The model reviews all the runs so far, and so moves to the best.
    region = region.afresh(centre, 0 if phase == Phase.MODEL else turn.archive.count)
    return turn.entering(phase, region, woken_at=turn.archive.count, width=0.0)


def _model_of_dense_fit(turn: Turn) -> Course:
    """Within the span of the runs, unless they are more than the parameters.

    A move of w scales in each of p parameters is w sqrt(p) long. The first step is half a probe.
    """
    radius = max(turn.course.width / 2, tuning.FIRST_SPANNED_WIDTH) * turn.size**0.5
    findings, archive = turn.findings, turn.archive
    # A lucky probe lies far from the others, and would give a field its own roughness.
    is_probe = archive.has_role(PROBE) | archive.has_role(REPEAT)
    best = findings.best_among(findings.ranking[~is_probe[findings.ranking]])
    centre = turn.region.centre if findings.noisy or best is None else archive.points[best]
    region = turn.region_at(centre, radius)
    is_spanned = turn.findings.spanning.sum() <= turn.size or not turn.findings.can_model
    if is_spanned:
        least = turn.course.width / 2 * turn.size**0.5
        region = attrs.evolve(region, is_spanned=True, idle=[], least_radius=least)
    return turn.entering(Phase.MODEL, region)


def _sparse_or_model_anew(turn: Turn) -> Course:
    """Or the whole space, if the budget has grown to allow that."""
    phase = Phase.SPARSE if turn.suits_sparse(turn.findings.noisy) else Phase.MODEL
    return turn.entering(phase, width=0.0)


def _model_tempered(turn: Turn) -> Course:
    own = turn.now.untempered
    units = jumps.units(own, turn.region.centre)
    region = turn.region_at(jumps.tempered(own, units).best_point, tuning.TEMPERED_RADIUS)
    return turn.entering(
        Phase.MODEL, region, units=units, tempered_spells=turn.course.tempered_spells + 1
    )


def _model_untempered(turn: Turn) -> Course:
    region = turn.region_at(turn.now.untempered.best_point, tuning.RADIUS_AFTER_TEMPERING)
    return turn.entering(Phase.MODEL, region)


def _model_rebuilt(turn: Turn) -> Course:
    """The region has shrunk around a run that has since proved lucky or false."""
    findings, region = turn.findings, turn.region
    if region.is_spanned:
        return _model_of_dense_fit(turn)
    if findings.noisy and not turn.course.had_noise:
        return turn.entering(Phase.MODEL, attrs.evolve(turn.region_at(region.centre), idle=[]))
    moves = turn.archive.points[findings.ranking[: turn.size + 1]] - findings.best_point
    radius = max(float(np.median(np.linalg.norm(moves / region.scale, axis=1))), region.radius)
    rebuilt = attrs.evolve(turn.region_at(findings.best_point, radius), shape=region.shape)
    return turn.entering(Phase.MODEL, rebuilt)


def _model_after_descent(turn: Turn) -> Course:
    point = turn.now.point.copy()
    point[turn.region.idle] = turn.region.centre[turn.region.idle]
    return turn.entering(Phase.MODEL, turn.region_at(point, tuning.RADIUS_AFTER_DESCENT))


def _model_after_restart(turn: Turn) -> Course:
    if turn.findings.start_loss is None and not turn.course.woken_at:  # no search has begun yet
        return _first_search(turn)
    ranking = turn.findings.ranking
    best = ranking[np.isin(ranking, turn.region.news(turn.archive))][0]
    region = turn.region_at(turn.archive.points[best])
    region = attrs.evolve(region, keeps_category=True, first_id=turn.region.first_id)
    return turn.entering(Phase.MODEL, region)


def _descent_for_a_spell(turn: Turn) -> Course:
    return turn.entering(Phase.DESCENT, spell=int(tuning.ROUGH_SPELL * turn.left))


def _descent_for_good(turn: Turn) -> Course:
    return turn.entering(Phase.DESCENT, turn.region_at(turn.region.centre, turn.region.radius))


def _descent_at_best_run(turn: Turn) -> Course:
    region, spell = turn.region_at(turn.findings.best_point), turn.course.until - turn.archive.count
    return turn.entering(Phase.DESCENT, region, max(spell, 0))


def _descent_narrower(turn: Turn) -> Course:
    course = _descent_at_best_run(turn)
    radius = tuning.AFTER_UNDOING * min(turn.region.radius, 1 / tuning.FIRST_REACH)
    return attrs.evolve(course, region=attrs.evolve(course.region, radius=radius))


def _exploration(turn: Turn) -> Course:
    spell = max(int(tuning.EXPLORATION_SHARE * turn.slots.allowance.limit), 1)
    return turn.entering(Phase.EXPLORATION, spell=spell, has_explored=True)


def _back_from_exploration(turn: Turn) -> Course:
    """A descent that was under way goes on where it was."""
    if not turn.now.descent.pairs:
        return _first_search(turn)
    return turn.entering(Phase.DESCENT, descents=turn.course.descents)


def _restart_or_descent(turn: Turn) -> Course:
    """A restart; or, every third time, a descent from the best run, which can pass over ripples."""
    restarts = turn.course.restarts
    spell = max(tuning.RESTART_CYCLES * (turn.size + 2), int(tuning.RESTART_SPELL * turn.left))
    if (
        restarts % len(tuning.RESTART_REACHES) == 0
        and turn.left > tuning.SPELLS_LEFT * spell
        and turn.may_take_a_spell
    ):
        region = turn.region_at(turn.findings.best_point)
        return turn.entering(Phase.DESCENT, region, spell, restarts=restarts + 1)
    region = turn.region_at(turn.region.centre)
    return turn.entering(
        Phase.RESTART, attrs.evolve(region, first_id=turn.slots.allowance.first_id)
    )


# The first of these that suits the problem begins the search.
FIRST_SEARCHES: list[tuple[Phase, Callable[[Turn], bool]]] = [
    (Phase.SPARSE, lambda turn: turn.suits_sparse(turn.findings.noisy)),
    (Phase.MODEL, lambda turn: turn.suits_model),
    (Phase.DESCENT, lambda _: True),
]
Row = tuple[set[Phase], Callable[[Turn], bool], Callable[[Turn], Course | Stop]]
_SEARCHES = {*Phase} - {Phase.OPENING, Phase.RESTART}
# In these phases, on this evidence, go there. The first row that applies is followed, and then the
# table is read again from the new phase, until no row applies. Each is followed at most once.
# The last entry's name begins with the phase that it leads to, where that is always the same.
TRANSITIONS: list[Row] = [
    ({Phase.OPENING}, _has_opened, lambda turn: turn.entering(Phase.SCREENING)),
    (_SEARCHES, lambda turn: turn.findings.best is None, lambda turn: turn.entering(Phase.RESTART)),
    ({Phase.SCREENING}, _nothing_to_run, _first_search),
    ({Phase.SPARSE}, _dense_fits_better, _model_of_dense_fit),
    ({Phase.DESCENT}, _better_run_elsewhere, _descent_at_best_run),
    ({Phase.DESCENT}, _on_a_high_plateau, _descent_narrower),
    ({Phase.DESCENT}, lambda turn: turn.needs_model or _spell_is_over(turn), _model_after_descent),
    ({Phase.RESTART}, _has_a_new_run, _model_after_restart),
    ({Phase.DIFFERENCES}, _nothing_to_run, lambda turn: turn.stepping_aside(Phase.MODEL)),
    ({Phase.MODEL}, _stuck_at_a_jump, _model_tempered),
    ({Phase.MODEL}, _tempered_enough, _model_untempered),
    ({Phase.MODEL}, _beliefs_changed, _model_rebuilt),
    ({Phase.MODEL, Phase.DESCENT}, _on_a_plateau, _exploration),
    ({Phase.MODEL}, _slopes_are_due, lambda turn: turn.stepping_aside(Phase.DIFFERENCES)),
    ({Phase.MODEL, Phase.DESCENT}, _within_tolerance, lambda _: WITHIN_TOLERANCE),
    ({Phase.MODEL}, _span_is_spent, _sparse_or_model_anew),
    ({Phase.MODEL}, _rough_ground, _descent_for_a_spell),
    ({Phase.MODEL}, _limits_can_be_priced, _descent_for_good),
    ({Phase.MODEL}, _noise_drowns_the_model, _descent_for_good),
    ({Phase.DESCENT}, _descent_is_exhausted, _model_after_descent),
    ({Phase.EXPLORATION}, _better_run_elsewhere, _first_search),
    ({Phase.EXPLORATION}, _explored_enough, _back_from_exploration),
    ({Phase.MODEL}, _nothing_to_run, _restart_or_descent),
]
