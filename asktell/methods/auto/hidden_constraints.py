"""Where runs fail or meet a penalty, which no smooth model should try to follow.

Such runs are *bad*. If they are always bad in the same places, the widest plane between them and
the others is a wall that steps stay behind. If a point has been both bad and good, they are a
matter of chance: a logistic regression then finds the side where the risk is small, if the risk
depends on the place at all. The name is from Choi and Kelley (2000).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.region import Frame
from asktell.methods.auto.tuning import TINY
from asktell.methods.polytope import least_distance


class HalfSpace(NamedTuple):
    """The points x with normal @ x <= limit."""

    normal: Array
    limit: float

    def holds(self, points: Array) -> Mask:
        return np.asarray(points @ self.normal <= self.limit + 1e-6)


class HiddenConstraints:
    """`is_patchy` says that the loss is exact in some places and noisy in others."""

    def __init__(
        self, archive: Archive, is_patchy: bool, start_loss: float | None, scale: Array
    ) -> None:
        self._archive, self._scale = archive, scale
        self._losses = losses = np.where(archive.believed, archive.losses, np.nan)
        self._least = float(np.nanmin(losses, initial=np.inf))
        self._gain = math.inf if start_loss is None else start_loss - self._least
        self.bad: Mask = archive.failed | self._penalties()
        # A penalty that grows with a random shortfall has no level of its own to be known by.
        if is_patchy:
            self.bad |= losses > self._least + 2 * self._gain
        good_sites = archive.sites[archive.believed & ~self.bad]
        self.by_chance = is_patchy or any(site in good_sites for site in archive.sites[self.bad])

    def mostly_bad(self, latest: int) -> bool:
        """Of so many of the latest runs. Probes must then narrow, as no step will see to that."""
        return bool(self.bad[-latest:].mean() > tuning.MOST_FAILING)

    @property
    def all_bad_of_late(self) -> bool:
        return bool(self.bad[-tuning.BAD_IN_A_ROW :].sum() == tuning.BAD_IN_A_ROW)

    @functools.cached_property
    def _offsets(self) -> Array:
        """Of every run from the best, in scales."""
        points = self._archive.points
        return np.asarray((points - points[np.nanargmin(self._losses)]) / self._scale)

    def _penalties(self) -> Mask:
        """Runs on one level far above all the others, though no farther away than they are."""
        marked = np.zeros(len(self._losses), bool)
        rows = np.argsort(self._losses, kind="stable")[: self._archive.believed.sum()]
        rises = self._losses[rows] - self._least
        jumps = (rises[1:] > tuning.PENALTY_JUMP * rises[:-1]) & (rises[:-1] > 0)
        for place in np.flatnonzero(jumps) + 1:
            below = len(np.unique(self._archive.sites[rows[:place]]))
            if below > 2 and rises[-1] < (1 + tuning.PENALTY_FLATNESS) * rises[place]:
                distances = np.linalg.norm(self._offsets[rows], axis=1)
                marked[rows[place:]] = distances[place:].min() <= distances[:place].max()
        return marked

    @functools.cached_property
    def safe_side(self) -> HalfSpace | None:
        """If bad runs are a matter of chance that depends on the place: where they are rare."""
        if not self.by_chance:
            return None
        distances = np.linalg.norm(self._offsets, axis=1)
        rows = np.argsort(distances, kind="stable")
        # If all the runs on a seed are bad, that seed may be the cause, so they count as one.
        seeds = self._archive.seeds[rows]
        is_first = np.isin(np.arange(len(rows)), np.unique(seeds, return_index=True)[1])
        rows = rows[is_first | np.isin(seeds, seeds[~self.bad[rows]])][: tuning.MOST_CLASSIFIED]
        if not 1 < self.bad[rows].sum() < len(rows):
            return None
        weights, evidence = logistic_regression(self._offsets[rows], self.bad[rows])
        if not evidence > tuning.RISK_EVIDENCE * (2 + len(self._scale)):
            return None
        normal = weights[1:] / self._scale
        best = self._archive.points[np.nanargmin(self._losses)]
        limit = math.log(self._risk_allowed()) - weights[0] + normal @ best
        safest = np.quantile(self._archive.points[~self.bad] @ normal, tuning.SAFEST_SHARE)
        return HalfSpace(normal, max(limit, float(safest)))

    def _risk_allowed(self) -> float:
        """The larger a penalty is beside the gain, the rarer it must be."""
        penalties = self._losses[self.bad & self._archive.believed] - self._least
        risk = tuning.WORTH_RISKING * self._gain / np.median(penalties) if len(penalties) else 1
        return float(np.clip(risk, *tuning.RISKS))

    @functools.cached_property
    def usable(self) -> Mask:
        """The believed runs that are neither bad nor good only by luck."""
        usable = self._archive.believed & ~self.bad
        return usable & self.safe_side.holds(self._archive.points) if self.safe_side else usable

    def cleared(self, point: Array) -> Array:
        """The point; or, if bad runs lie right beside it, the nearest run on the safe side."""
        points = self._archive.points
        order = np.argsort(np.linalg.norm((points - point) / self._scale, axis=1), kind="stable")
        if self.safe_side:
            is_clear = bool(self.safe_side.holds(point))
        else:
            is_clear = self.by_chance or self.bad[order[: tuning.SPARE_NEIGHBOURS]].sum() < 2
        return point if is_clear else points[order[self.usable[order]][0]]

    def wall(self, frame: Frame) -> HalfSpace | None:
        """The offsets that a step may have, with a normal of length 1."""
        if self.safe_side:
            normal = self.safe_side.normal[frame.moving] @ frame.matrix
            room = max(self.safe_side.limit - float(self.safe_side.normal @ frame.centre), 0)
            length = float(np.linalg.norm(normal)) + TINY
            return HalfSpace(normal / length, room / length)
        if self.by_chance or self.bad.sum() < 2:
            return None
        offsets = frame.offsets(self._archive.points)
        distances = np.linalg.norm(offsets, axis=1)
        if (self.bad & (distances < tuning.WALL_WITHIN)).sum() < 2:
            return None
        order = np.argsort(distances, kind="stable")
        for designs in tuning.WALL_DESIGNS:  # fewer and fewer runs, until a plane divides them
            rows = order[: designs * (offsets.shape[1] + 1)]
            if self.bad[rows].sum() > 1 and (wall := widest_divide(offsets[rows], self.bad[rows])):
                return wall
        return None


def widest_divide(offsets: Array, bad: Mask) -> HalfSpace | None:
    """The plane of a hard-margin support vector machine, for points as [run, coordinate].

    It lies a little on the good side of halfway, and never cuts off the origin.
    """
    # The last unknown is the plane's offset, which a large column leaves all but free.
    large = 30.0
    sides = np.column_stack([offsets, np.full(len(bad), -large)])
    found = least_distance(np.where(bad[:, None], -sides, sides), -np.ones(len(bad)))
    if found is None or not (length := float(np.linalg.norm(found[:-1]))):
        return None
    limit = max(large * float(found[-1]) - tuning.WALL_MARGIN, 0)
    return HalfSpace(found[:-1] / length, limit / length)


def logistic_regression(offsets: Array, bad: Mask) -> tuple[Array, float]:
    """The likeliest log odds of a bad run under a normal prior, for points as [run, coordinate].

    Beside those odds, a share of all runs is taken to be lost for no reason. Returns the constant
    and the slopes, and their gain in log likelihood over a risk that is the same everywhere.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    terms, rate = np.column_stack([np.ones(len(bad)), offsets]), bad.mean()
    prior = np.append([0, 0], np.full(offsets.shape[1], tuning.RISK_STEEPNESS**-2))

    def cost(unknowns: Array) -> tuple[float, Array]:
        """The first unknown is the log odds of that share."""
        lost, risks = expit(unknowns[0]), expit(terms @ unknowns[1:])
        good = np.clip((1 - lost) * (1 - risks), 1e-12, 1 - 1e-12)
        value = -np.log(np.where(bad, 1 - good, good)).sum() + prior @ unknowns**2 / 2
        factors = np.where(bad, -good / (1 - good), 1)
        return value, np.append(lost * factors.sum(), factors * risks @ terms) + prior * unknowns

    first = np.append([math.log(rate / 2)] * 2, np.zeros(offsets.shape[1]))
    best = minimize(cost, first, jac=True, method="L-BFGS-B")
    return best.x[1:], float(-np.log(np.where(bad, rate, 1 - rate)).sum() - best.fun)
