"""Whether the search is on a plateau, where nearby runs differ by no more than the noise."""

import numpy as np

from asktell.checks import Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.archive import MINUS, NOISE_CHECK, PLUS, Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics.guards import TINY

# Exploring is wasted on heavy noise, and is the only way off a plateau.
BUDGET_TO_EXPLORE = 150  # under noise
PLATEAU_PROBES, PLATEAU_WITHIN = 8, 40  # runs: on an exact flat, and at most of the descent's
PLATEAU_SIGNAL, PLAIN_SIGNAL = 5.0, 28.0  # standard deviations; the second needs no more checks


def is_plateau(evidence: Evidence, standing: Standing, budget: int) -> bool:
    """Whether all runs are equal, or the descent's probes show little more than noise."""
    archive = evidence.archive
    if not np.ptp(archive.losses[archive.believed]):
        return len(archive) > min(evidence.size, PLATEAU_PROBES)
    is_known = archive.has_role(NOISE_CHECK).sum() >= tuning.LATEST_CHECKS
    is_due = bool(is_known) and budget >= BUDGET_TO_EXPLORE
    return is_due and _signal_to_noise(evidence, standing) <= PLATEAU_SIGNAL


def is_on_a_high_plateau(evidence: Evidence, standing: Standing) -> bool:
    """Whether the descent's latest probes show no slope, on a level above where it came from.

    Where all of them are equal there is no noise, whatever there was elsewhere.
    """
    archive, usable = evidence.archive, evidence.hidden.usable
    probes = archive.since(standing.seen)
    probes = probes[((archive.has_role(PLUS) | archive.has_role(MINUS)) & usable)[probes]]
    if len(latest := probes[-PLATEAU_PROBES:]) < PLATEAU_PROBES:
        return False
    losses, earlier = archive.losses[latest], archive.losses[: latest[0]][usable[: latest[0]]]
    margin = tuning.CLEARLY * evidence.noise.level * bool(np.ptp(losses))
    levels = [np.median(earlier)] * bool(len(earlier)) + [
        np.inf if evidence.start_loss is None else evidence.start_loss
    ]
    if not losses.min() > min(levels) + margin:
        return False
    return _rise(archive, latest) <= PLATEAU_SIGNAL * (evidence.noise.unshared or 0)


def noise_checks_wanted(evidence: Evidence, standing: Standing, budget: int) -> int:
    """In the descent's next block, to tell whether it is on a plateau."""
    checks = evidence.archive.has_role(NOISE_CHECK).sum()
    if checks >= tuning.LATEST_CHECKS or budget < BUDGET_TO_EXPLORE:
        return 0
    return 2 * (not checks or _signal_to_noise(evidence, standing) < PLAIN_SIGNAL)


def _signal_to_noise(evidence: Evidence, standing: Standing) -> float:
    """The rise that a third of this descent's probes pass, over what a shared seed leaves.

    It is that of its first probes, or of its latest if they show more.
    """
    archive, rows = evidence.archive, evidence.archive.since(standing.seen)
    count, is_probe = (
        PLATEAU_WITHIN + 3 * evidence.setup.parallel,
        archive.has_role(PLUS) | archive.has_role(MINUS),
    )
    rise = max(_rise(archive, own[is_probe[own]]) for own in (rows[:count], rows[-count:]))
    return rise / ((evidence.noise.unshared or 0) + TINY)


def _rise(archive: Archive, probes: Indices) -> float:
    """The rise from their centres that a third of these probes pass."""
    rises = np.abs(noise.rises_from_centre(archive, probes)[:, 0])
    return float(np.quantile(rises, 2 / 3)) if len(rises) else np.inf
