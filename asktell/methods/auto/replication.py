"""One run proves nothing: the runs that are made again, because much rests on them.

Each function here gives the row of a run to repeat on a new seed, or None. `noise.py` and
`hidden_constraints.py` draw the conclusions.
"""

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import REPEAT, STEP
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.state import Phase


def wanted(now: Situation) -> list[Array]:
    """The points to run again. They have first claim on the next block."""
    findings = now.findings
    if now.course.phase == Phase.OPENING or findings.best is None:
        return []
    if any(run.role == REPEAT for run in now.archive.expected):  # it may settle any of them
        return []
    rows = [reason(now) for reason in REASONS]
    rows = [row for row in rows if row is not None and _may_repeat(findings, row)]
    return findings.paid.distinct(findings.archive.points[row].copy() for row in rows)


def _may_repeat(findings: Findings, row: int) -> bool:
    """Whether that very input could be run, and one more run of it could still tell something."""
    archive, found = findings.archive, findings.noise
    runs = (archive.sites == archive.sites[row]).sum()
    is_in_doubt = not found.is_rounding or row == found.disputed
    most = tuning.MOST_RUNS_OF_AN_INPUT + findings.hidden.bad.any()
    return bool(is_in_doubt or runs < most) and findings.domain.admits(archive.points[row])


def in_dispute(now: Situation) -> int | None:
    """Two runs at one point contradict each other, and a third decides."""
    return now.findings.noise.disputed


def noise_unmeasured(now: Situation) -> int | None:
    """There is no repeat yet; or just one, which differed, and so may have been a false report."""
    findings, found = now.findings, now.findings.noise
    is_unsure = found.repeats == 0 or (found.repeats == 1 and not found.is_rounding)
    if not is_unsure or findings.archive.has_role(REPEAT).sum() >= tuning.MOST_FIRST_REPEATS:
        return None
    return _first_unrepeated(findings, findings.ranking.tolist())


def noise_in_doubt(now: Situation) -> int | None:
    """What repeats showed may not hold here."""
    findings, archive, region = now.findings, now.findings.archive, now.course.region
    repeats, recent = np.flatnonzero(archive.has_role(REPEAT)), findings.noise.recent_repeats
    since = len(archive) - 1 - repeats.max(initial=0)
    if now.course.phase == Phase.DESCENT:
        is_due = 2 * since > archive.count and not (findings.noise.is_rounding or recent)
        return findings.best if is_due else None
    # A model that stalls may take its misfit for noise; one that keeps failing, the reverse.
    patience = tuning.PATIENCE * recent**2
    is_due = region.stalls > patience or region.failed_steps >= tuning.PATIENCE + patience
    if (
        now.model
        and findings.noisy
        and not now.model.limits
        and since > findings.size + tuning.PATIENCE
    ):
        return int(now.model.sample.rows[0]) if is_due and recent < tuning.ENOUGH_REPEATS else None
    return None


def too_good_to_be_true(now: Situation) -> int | None:
    """The best run has been made once, and later runs have not matched it, or it is far away.

    After a true gain the next runs soon come close. Each repeat that agrees buys more patience.
    """
    findings, best = now.findings, now.findings.best
    if best is None or _first_unrepeated(findings, [best]) is None:
        return None
    runs_since = len(now.archive) - 1 - best
    # It stands out if it leads the next best by far more than that leads the few behind it.
    leads = findings.means[findings.ranking[1 : 2 * findings.size + 3], 0] - findings.means[best, 0]
    spread = np.median(leads) - leads[0] + findings.noise.level if len(leads) > 2 else None
    stands_out = spread is not None and leads[0] > tuning.STANDING_OUT * spread
    patience = tuning.RUNS_TO_CATCH_UP * (1 if stands_out else 1 + findings.noise.repeats)
    is_due = runs_since >= patience and (stands_out or not findings.noisy)
    return best if is_due or now.better_run_elsewhere is not None else None


def too_bad_to_be_true(now: Situation) -> int | None:
    """Without noise, a step is far worse than any other run, even than those that lie farther out.

    If that is false, it hides the very place where the model expected a gain.
    """
    findings, archive = now.findings, now.archive
    if now.model is None or findings.noisy:
        return None
    rows = np.flatnonzero(archive.believed)
    rises = archive.losses[rows] - archive.losses[rows].min()
    worst = rises.argmax()
    stands_out = rises[worst] > tuning.STANDING_OUT * np.delete(rises, worst).max(initial=0)
    if not (stands_out and archive.has_role(STEP)[rows[worst]]):
        return None
    distances = now.model.frame.distances(archive.points[rows])
    is_among_others = distances[worst] < distances.max()
    return _first_unrepeated(findings, [int(rows[worst])]) if is_among_others else None


def bad_by_chance(now: Situation) -> int | None:
    """A bad run may be a matter of chance. That is asked each time their number has tripled."""
    findings, archive, hidden = now.findings, now.findings.archive, now.findings.hidden
    at_start = findings.paid.rows_at(findings.domain.start)
    if len(at_start) == 1 and archive.failed[at_start[0]]:
        return int(at_start[0])
    if now.model is None or hidden.by_chance or not (archive.failed.any() or now.model.wall):
        return None
    if hidden.bad.sum() < tuning.BAD_RUNS_GROWTH ** _repeats_among(findings, hidden.bad):
        return None
    rows = np.flatnonzero(hidden.bad)
    nearest = np.argsort(now.model.frame.distances(archive.points[rows]), kind="stable")
    return _first_unrepeated(findings, rows[nearest].tolist())


def good_by_chance(now: Situation) -> int | None:
    """Among bad runs, the best may have been spared by luck. It is asked ever more seldom too."""
    findings, hidden = now.findings, now.findings.hidden
    if now.model is None or hidden.by_chance or findings.best is None:
        return None
    if hidden.all_bad_of_late:
        return findings.best
    is_due = hidden.bad[findings.best :].sum() >= _repeats_among(findings, hidden.usable)
    return _first_unrepeated(findings, [findings.best]) if now.model.wall and is_due else None


def flag_by_chance(now: Situation) -> int | None:
    """A flag can agree with itself by luck. Its rarer value is tried, then both."""
    findings, rows = now.findings, np.flatnonzero(now.archive.believed)
    for column in np.flatnonzero(findings.two_valued & findings.noise.is_rounding):
        values = now.archive.results(rows)[:, column]
        rarer, usual = sorted([rows[values == values[0]], rows[values != values[0]]], key=len)
        matters = np.append(True, findings.active_limits)[column]
        if (tries := _repeats_among(findings, rarer)) < (tuning.ENOUGH_REPEATS if matters else 1):
            is_due = _repeats_among(findings, usual) <= tries and tries > 0
            return _first_unrepeated(findings, (usual if is_due else rarer)[::-1].tolist())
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


def _first_unrepeated(findings: Findings, rows: list[int]) -> int | None:
    """Of these, the first that could be run, and is the only run at its point."""
    archive = findings.archive
    alone = (row for row in rows if (archive.sites == archive.sites[row]).sum() == 1)
    return next((row for row in alone if findings.domain.admits(archive.points[row])), None)


def _repeats_among(findings: Findings, runs: Mask | Indices) -> int:
    sites = findings.archive.sites[runs]
    return len(sites) - len(np.unique(sites))
