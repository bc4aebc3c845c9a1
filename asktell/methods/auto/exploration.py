"""Random points away from the search: to leave a plateau, or to begin again in another valley."""

import itertools

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import noise, tuning
from asktell.methods.auto.archive import MINUS, NOISE_CHECK, PLUS, RESTART, Archive
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import Proposal, Slots
from asktell.methods.streams import Purpose, Stream


def is_plateau(findings: Findings, region: Region, budget: int) -> bool:
    """Whether all runs are equal, or the descent's probes show little more than noise."""
    archive = findings.archive
    if not np.ptp(archive.losses[archive.believed]):
        return len(archive) > min(findings.size, tuning.PLATEAU_PROBES)
    is_known = archive.has_role(NOISE_CHECK).sum() >= tuning.LATEST_CHECKS
    is_due = bool(is_known) and budget >= tuning.BUDGET_TO_EXPLORE
    return is_due and _relief(findings, region) <= tuning.PLATEAU_RELIEF


def is_on_a_high_plateau(findings: Findings, region: Region) -> bool:
    """Whether the descent's latest probes show no slope, on a level above where it came from.

    Where all of them are equal there is no noise, whatever there was elsewhere.
    """
    archive, usable = findings.archive, findings.hidden.usable
    probes = archive.since(region.seen)
    probes = probes[((archive.has_role(PLUS) | archive.has_role(MINUS)) & usable)[probes]]
    if len(latest := probes[-tuning.PLATEAU_PROBES :]) < tuning.PLATEAU_PROBES:
        return False
    losses, earlier = archive.losses[latest], archive.losses[: latest[0]][usable[: latest[0]]]
    margin = tuning.CLEARLY * findings.noise.level * bool(np.ptp(losses))
    levels = [np.median(earlier)] * bool(len(earlier)) + [
        np.inf if findings.start_loss is None else findings.start_loss
    ]
    if not losses.min() > min(levels) + margin:
        return False
    return _rise(archive, latest) <= tuning.PLATEAU_RELIEF * (findings.noise.unshared or 0)


def noise_checks_wanted(findings: Findings, region: Region, budget: int) -> int:
    """In the descent's next block, to tell whether it is on a plateau."""
    checks = findings.archive.has_role(NOISE_CHECK).sum()
    if checks >= tuning.LATEST_CHECKS or budget < tuning.BUDGET_TO_EXPLORE:
        return 0
    return 2 * (not checks or _relief(findings, region) < tuning.PLAIN_RELIEF)


def _relief(findings: Findings, region: Region) -> float:
    """The rise that a third of this descent's probes pass, over what a shared seed leaves.

    It is that of its first probes, or of its latest if they show more.
    """
    archive, rows = findings.archive, findings.archive.since(region.seen)
    count, is_probe = (
        tuning.PLATEAU_WITHIN + 3 * findings.setup.parallel,
        archive.has_role(PLUS) | archive.has_role(MINUS),
    )
    rise = max(_rise(archive, own[is_probe[own]]) for own in (rows[:count], rows[-count:]))
    return rise / ((findings.noise.unshared or 0) + tuning.TINY)


def _rise(archive: Archive, probes: Indices) -> float:
    """The rise from their centres that a third of these probes pass."""
    rises = np.abs(noise.rises_from_centre(archive, probes)[:, 0])
    return float(np.quantile(rises, 2 / 3)) if len(rises) else np.inf


def is_over(findings: Findings, region: Region, is_late: bool) -> bool:
    """Whether far runs differ from near ones after all, or time is up.

    On an exact flat no search could move, so there it ends only with a better run.
    """
    archive = findings.archive
    is_far = np.isin(np.arange(len(archive)), archive.since(region.seen))
    near, far = (archive.losses[archive.believed & rows] for rows in (~is_far, is_far))
    if not len(near) or (findings.noise.is_rounding and not np.ptp(near)):
        return False
    if is_late or not len(far):
        return is_late
    near_spread, far_spread = (np.quantile(np.abs(y - np.median(near)), 2 / 3) for y in (near, far))
    return bool(far_spread > tuning.FAR_RELIEF * near_spread)


def far_points(findings: Findings, region: Region, slots: Slots) -> Proposal:
    """Their reach doubles with every so many runs, and in the end begins again."""
    doublings = (findings.archive.count - region.seen) / tuning.RUNS_A_DOUBLING
    reach = tuning.FIRST_FAR_REACH * 2 ** (doublings % tuning.MOST_DOUBLINGS) * region.scale
    return _drawn(findings, region.centre, reach, slots, tuning.FAR_POINTS)


def restart_points(findings: Findings, region: Region, slots: Slots, turn: int) -> Proposal:
    """Around the best run, near and far by turns."""
    reach = region.scale * tuning.RESTART_REACHES[turn % len(tuning.RESTART_REACHES)]
    reach[region.idle] = 0
    return _drawn(findings, findings.best_point, reach, slots, 1)


def _drawn(findings: Findings, around: Array, reach: Array, slots: Slots, wanted: int) -> Proposal:
    """Uniform within `reach`, and worth running; so none at all if every point has been run."""
    domain, count = findings.domain, slots.count(wanted)
    reach[domain.whole] = np.ceil(reach[domain.whole])
    reach[domain.categories] = np.inf
    low, high = np.maximum(domain.low, around - reach), np.minimum(domain.high, around + reach)
    high[domain.whole] += 1
    stream, first = Stream(findings.setup.seed, Purpose.RESTARTS), slots.allowance.first_id * 2**16
    spare = tuning.SPARE_DRAWS * bool(len(domain.whole) or domain.polytope or domain.is_discrete)
    drawn = low + stream.uniforms(first, count + spare, findings.size) * (high - low)
    drawn[:, domain.whole] = np.floor(drawn[:, domain.whole])
    for i in domain.categories:  # the least tried
        tried = findings.archive.points[:, i].astype(int)
        drawn[0, i] = np.bincount(tried, minlength=int(domain.high[i]) + 1).argmin()
    found: dict[bytes, Array] = {}
    for point in itertools.chain(domain.allowed(drawn), findings.paid.listed_around(around)):
        if findings.is_worth_running(point):
            found.setdefault(findings.paid.key(point), point)
        if len(found) == count:
            break
    return Proposal.of(found.values(), RESTART)
