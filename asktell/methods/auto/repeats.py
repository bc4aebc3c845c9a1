"""One run proves nothing: the runs that are made again, because much rests on them.

Each function here gives the row of a run to repeat, or None. But for a dispute, it gets a new seed.
`evidence/noise.py` and `evidence/hidden_constraints.py` draw the conclusions.
"""

from typing import Any

import numpy as np

from asktell.checks import Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import OTHER, REPEAT, RESTART, SEED_REPEAT, STEP
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.phase import Phase
from asktell.methods.auto.proposal import Repeat

# Each repeat costs a run, and each one that is spared risks building on a false result.
MOST_RUNS_OF_AN_INPUT = 2  # by a search without noise, and one more once a run has gone bad
STANDING_OUT = 3.0  # the best run's lead, over the spread of those behind it
RUNS_TO_CATCH_UP = 2  # that may fail to match the best run before it is repeated
BAD_RUNS_GROWTH = 3  # the factor of their number, from one repeat of a bad run to the next


def wanted(phase: Phase[Any]) -> list[Repeat]:
    """The runs to make again. They have first claim on the next block."""
    evidence = phase.evidence
    if not phase.allows_repeats or evidence.best is None:
        return []
    if any(
        run.role in (REPEAT, SEED_REPEAT) for run in phase.evidence.archive.expected
    ):  # it may settle any of them
        return []
    rows = [reason(phase) for reason in REASONS]
    allowed = [row for row in rows if row is not None and _may_repeat(evidence, row)]
    found: dict[bytes, Repeat] = {}
    for row in allowed:
        point = evidence.archive.points[row].copy()
        seed = int(evidence.archive.seeds[row]) if row == evidence.noise.disputed else None
        found.setdefault(evidence.paid.key(point), Repeat(point, seed))
    return list(found.values())


def _may_repeat(evidence: Evidence, row: int) -> bool:
    """Whether that very input could be run, and one more run of it could still tell something."""
    archive, found = evidence.archive, evidence.noise
    runs = archive.runs_at(row)
    is_in_doubt = not found.is_rounding or row == found.disputed
    most = MOST_RUNS_OF_AN_INPUT + evidence.hidden.bad.any()
    return bool(is_in_doubt or runs < most) and evidence.domain.admits(archive.points[row])


def in_dispute(phase: Phase[Any]) -> int | None:
    """Two runs at one point contradict each other, so one is run again on its own seed."""
    return phase.evidence.noise.disputed


def noise_unmeasured(phase: Phase[Any]) -> int | None:
    """There is no repeat yet; or just one, which differed, and so may have been a false report."""
    evidence, found = phase.evidence, phase.evidence.noise
    is_unsure = found.repeats == 0 or (found.repeats == 1 and not found.is_rounding)
    if not is_unsure or evidence.archive.has_role(REPEAT).sum() >= tuning.MOST_FIRST_REPEATS:
        return None
    return _first_unrepeated(evidence, evidence.ranking.tolist())


def noise_in_doubt(phase: Phase[Any]) -> int | None:
    """What repeats showed may not hold where the search is now."""
    return phase.run_to_measure_noise()


def better_run_elsewhere(phase: Phase[Any]) -> int | None:
    """The best run, if the phase did not lead to it, and it is clearly better than the phase's."""
    evidence, archive, best = phase.evidence, phase.evidence.archive, phase.evidence.best
    if best is None or np.array_equal(archive.points[best], phase.standing.centre):
        return None
    foreign = archive.from_the_user | archive.has_role(RESTART) | archive.has_role(OTHER)
    is_better = evidence.means[best, 0] < phase.loss_to_beat - tuning.CLEARLY * evidence.noise.level
    is_foreign = archive.design_points[best] in archive.design_points[foreign]
    return best if is_better and is_foreign else None


def too_good_to_be_true(phase: Phase[Any]) -> int | None:
    """The best run has been made once, and later runs have not matched it, or it is far away.

    After a true gain the next runs soon come close. Each repeat that agrees buys more patience.
    """
    evidence, best = phase.evidence, phase.evidence.best
    if best is None or _first_unrepeated(evidence, [best]) is None:
        return None
    runs_since = len(phase.evidence.archive) - 1 - best
    # It stands out if it leads the next best by far more than that leads the few behind it.
    leads = evidence.means[evidence.ranking[1 : 2 * evidence.size + 3], 0] - evidence.means[best, 0]
    spread = np.median(leads) - leads[0] + evidence.noise.level if len(leads) > 2 else None
    stands_out = spread is not None and leads[0] > STANDING_OUT * spread
    patience = RUNS_TO_CATCH_UP * (1 if stands_out else 1 + evidence.noise.repeats)
    is_due = runs_since >= patience and (stands_out or not evidence.noisy)
    return best if is_due or better_run_elsewhere(phase) is not None else None


def too_bad_to_be_true(phase: Phase[Any]) -> int | None:
    """Without noise, a step is far worse than any other run, even than those that lie farther out.

    If that is false, it hides the very place where the model expected a gain.
    """
    evidence, archive = phase.evidence, phase.evidence.archive
    if phase.model is None or evidence.noisy:
        return None
    rows = np.flatnonzero(archive.believed)
    rises = archive.losses[rows] - archive.losses[rows].min()
    worst = rises.argmax()
    stands_out = rises[worst] > STANDING_OUT * np.delete(rises, worst).max(initial=0)
    if not (stands_out and archive.has_role(STEP)[rows[worst]]):
        return None
    distances = phase.model.frame.distances(archive.points[rows])
    is_among_others = distances[worst] < distances.max()
    return _first_unrepeated(evidence, [int(rows[worst])]) if is_among_others else None


def bad_by_chance(phase: Phase[Any]) -> int | None:
    """A bad run may be a matter of chance. That is asked each time their number has tripled."""
    evidence, archive, hidden = phase.evidence, phase.evidence.archive, phase.evidence.hidden
    at_start = evidence.paid.rows_at(evidence.domain.start)
    if len(at_start) == 1 and archive.failed[at_start[0]]:
        return int(at_start[0])
    if phase.model is None or hidden.by_chance or not (archive.failed.any() or phase.model.wall):
        return None
    if hidden.bad.sum() < BAD_RUNS_GROWTH ** _repeats_among(evidence, hidden.bad):
        return None
    rows = np.flatnonzero(hidden.bad)
    nearest = np.argsort(phase.model.frame.distances(archive.points[rows]), kind="stable")
    return _first_unrepeated(evidence, rows[nearest].tolist())


def good_by_chance(phase: Phase[Any]) -> int | None:
    """Among bad runs, the best may have been spared by luck. It is asked ever more seldom too."""
    evidence, hidden = phase.evidence, phase.evidence.hidden
    if phase.model is None or hidden.by_chance or evidence.best is None:
        return None
    if hidden.all_bad_of_late:
        return evidence.best
    is_due = hidden.bad[evidence.best :].sum() >= _repeats_among(evidence, hidden.usable)
    return _first_unrepeated(evidence, [evidence.best]) if phase.model.wall and is_due else None


def flag_by_chance(phase: Phase[Any]) -> int | None:
    """An output with two values may look exact by luck. Its rarer value is repeated, then both."""
    evidence, rows = phase.evidence, np.flatnonzero(phase.evidence.archive.believed)
    for column in np.flatnonzero(evidence.two_valued & evidence.noise.is_rounding):
        values = phase.evidence.archive.results(rows)[:, column]
        rarer, usual = sorted([rows[values == values[0]], rows[values != values[0]]], key=len)
        matters = np.append(True, evidence.active_limits)[column]
        if (tries := _repeats_among(evidence, rarer)) < (tuning.ENOUGH_REPEATS if matters else 1):
            is_due = _repeats_among(evidence, usual) <= tries and tries > 0
            return _first_unrepeated(evidence, (usual if is_due else rarer)[::-1].tolist())
    return None


REASONS = (
    in_dispute,
    noise_unmeasured,
    noise_in_doubt,
    too_good_to_be_true,
    too_bad_to_be_true,
    bad_by_chance,
    good_by_chance,
    flag_by_chance,
)


def _first_unrepeated(evidence: Evidence, rows: list[int]) -> int | None:
    """Of these, the first that could be run, and is the only run at its point."""
    archive = evidence.archive
    alone = (row for row in rows if archive.runs_at(row) == 1)
    return next((row for row in alone if evidence.domain.admits(archive.points[row])), None)


def _repeats_among(evidence: Evidence, runs: Mask | Indices) -> int:
    design_points = evidence.archive.design_points[runs]
    return len(design_points) - len(np.unique(design_points))
