"""Where a run fails, or meets a penalty, by luck: a logistic regression finds the safe side.

A wall that is always in the same place may be approached as closely as the runs allow: see
`walls.py`. This one is kept at the distance where bad runs are rare, and cost little on average.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import walls

_MOST_RISK, _LEAST_RISK = 0.025, 2e-4
_WORTH_RISKING = 0.05  # of the gain
_STEEPNESS = 20.0  # the prior's standard deviation, in log odds a scale
_EVIDENCE = 3.0  # in the log likelihood, that bad runs depend on the place at all
_MOST_ROWS = 300
_NEIGHBOURS = 8


class Hazard(NamedTuple):
    """Points are safe where `normal @ point <= limit`."""

    normal: Array
    limit: float
    barred: Mask  # the archive's runs that were bad, or were good by luck

    def admits(self, point: Array) -> bool:
        return bool(self.normal @ point <= self.limit)


def far_worse(archive: Archive) -> Mask:
    """The runs that are above the start by more than any is below it, and beyond the noise."""
    if archive.start_loss is None:
        return np.zeros(len(archive), bool)
    noise = min(archive.differences[:, 1], default=0.0)
    margin = max(archive.start_loss - float(np.nanmin(archive.losses)), 6 * noise)
    found: Mask = archive.losses > archive.start_loss + margin
    return found


def find(archive: Archive, centre: Array, scale: Array) -> Hazard | None:
    is_patchy = archive.is_patchy and not (archive.residuals or archive.excesses.shape[1])
    if not (archive.flaky or is_patchy):
        return None
    bad = ~archive.succeeded | (far_worse(archive) & is_patchy)
    offsets, rows = _nearest(archive, centre, scale)
    if not 1 < bad[rows].sum() < len(rows):
        return None
    weights, evidence = _logistic(offsets[rows], bad[rows])
    odds = offsets @ weights[1:] + weights[0]
    if not evidence > _EVIDENCE + len(centre) / 2:
        return None
    # Where runs also fail for no reason, the safe side is as safe as runs get.
    edge = max(
        math.log(_risk_allowed(archive, bad)),
        float(np.quantile(odds[archive.succeeded & ~bad], 0.2)),
    )
    normal = weights[1:] / scale
    return Hazard(normal, float(edge - weights[0] + normal @ centre), bad | (odds > edge + 1e-6))


def suspects(archive: Archive, centre: Array, scale: Array) -> list[int]:
    """Unless a plane divides failures from the rest: the run of each kind most out of place."""
    (offsets, rows), failed = _nearest(archive, centre, scale), ~archive.succeeded
    if not 1 < failed[rows].sum() < len(rows) or walls.divide(offsets[rows], failed[rows]):
        return []
    ranked = rows[np.argsort(offsets[rows] @ _logistic(offsets[rows], failed[rows])[0][1:])]
    return [ranked[~failed[ranked]][-1], ranked[failed[ranked]][0]]


def _nearest(archive: Archive, centre: Array, scale: Array) -> tuple[Array, Indices]:
    offsets = (archive.points - centre) / scale
    return offsets, np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:_MOST_ROWS]


def _risk_allowed(archive: Archive, bad: Mask) -> float:
    penalties, least = archive.losses[bad & archive.succeeded], np.nanmin(archive.losses)
    if not len(penalties) or archive.start_loss is None:
        return _MOST_RISK
    risk = _WORTH_RISKING * (archive.start_loss - least) / (np.median(penalties) - least)
    return float(np.clip(risk, _LEAST_RISK, _MOST_RISK))


def _logistic(offsets: Array, bad: Mask) -> tuple[Array, float]:
    """The constant and the slopes, and what they gain in log likelihood over a constant."""
    from scipy.optimize import minimize
    from scipy.special import expit

    terms = np.column_stack([np.ones(len(bad)), offsets]) * np.where(bad, 1.0, -1.0)[:, None]
    prior = np.append(0, np.full(offsets.shape[1], _STEEPNESS**-2))

    def cost(weights: Array) -> tuple[float, Array]:
        margins = terms @ weights
        value = np.logaddexp(0, -margins).sum() + prior @ weights**2 / 2
        return value, prior * weights - expit(-margins) @ terms

    level = np.append(np.log(bad.mean() / (1 - bad.mean())), np.zeros(offsets.shape[1]))
    best = minimize(cost, level, jac=True, method="L-BFGS-B")
    return best.x, cost(level)[0] - best.fun


def safest(archive: Archive, ranked: Indices, scale: Array) -> int:
    """The first of these rows with no more than one bad run among its neighbours, or the last."""
    bad = ~archive.succeeded | (far_worse(archive) & archive.noisy)
    for row in ranked[:_MOST_ROWS]:
        if bad[_nearest(archive, archive.points[row], scale)[1][:_NEIGHBOURS]].sum() <= 1:
            return int(row)
    return int(ranked[~bad[ranked]][-1])
