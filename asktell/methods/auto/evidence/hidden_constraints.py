"""Where runs fail or meet a penalty, which no smooth model should try to follow.

Such runs are *bad*. If they are always bad in the same places, the widest plane between them and
the others is a wall that steps stay behind. If a point has been both bad and good, they are a
matter of chance: a logistic regression then finds the side where the risk is small, if the risk
depends on the place at all. The name is from Choi and Kelley (2000).
"""

import functools
import math

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.numerics.classifiers import HalfSpace, logistic_regression, widest_divide
from asktell.methods.numerics.guards import TINY

# A penalty lies so many times above all the other rises, and its own values spread so little.
PENALTY_JUMP, PENALTY_FLATNESS = 60, 0.2
MOST_FAILING = 0.6  # the share of the latest probes that may be bad before they narrow
BAD_IN_A_ROW = 6  # runs, after which the search goes back to the best one

# A wall that is too far wastes runs on failures, and one that is too near loses the optimum.
WALL_WITHIN = 6.0  # radii, within which two bad runs call for a wall
WALL_DESIGNS = (12, 5, 2)  # runs that it divides, in multiples of a linear model's
MOST_CLASSIFIED = 300  # runs in the logistic regression
RISK_EVIDENCE = 1.5  # the log likelihood for each unknown, to show that risk depends on the place
RISKS, WORTH_RISKING = (2e-4, 0.025), 0.05  # of a bad run; its mean cost as a share of the gain
SAFEST_SHARE = 0.2  # of the good runs, which are on the safe side whatever the risk


class HiddenConstraints:
    """`is_partly_exact` says that the loss is exact in some places and noisy in others."""

    def __init__(
        self, archive: Archive, is_partly_exact: bool, start_loss: float | None, scale: Array
    ) -> None:
        self._archive, self._scale = archive, scale
        self._losses = losses = np.where(archive.believed, archive.losses, np.nan)
        self._least = float(np.nanmin(losses, initial=np.inf))
        self._gain = math.inf if start_loss is None else start_loss - self._least
        self.bad: Mask = archive.failed | self._penalties()
        # A penalty that grows with a random shortfall has no level of its own to be known by.
        if is_partly_exact:
            self.bad |= losses > self._least + 2 * self._gain
        good = archive.design_points[archive.believed & ~self.bad]
        self.by_chance = is_partly_exact or bool(
            np.isin(archive.design_points[self.bad], good).any()
        )

    def mostly_bad(self, latest: int) -> bool:
        """Of so many of the latest runs. Probes must then narrow, as no step will see to that."""
        return bool(self.bad[-latest:].mean() > MOST_FAILING)

    @property
    def all_bad_of_late(self) -> bool:
        return bool(self.bad[-BAD_IN_A_ROW:].sum() == BAD_IN_A_ROW)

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
        jumps = (rises[1:] > PENALTY_JUMP * rises[:-1]) & (rises[:-1] > 0)
        for place in np.flatnonzero(jumps) + 1:
            below = len(np.unique(self._archive.design_points[rows[:place]]))
            if below > 2 and rises[-1] < (1 + PENALTY_FLATNESS) * rises[place]:
                points, best = self._archive.points, self._archive.points[rows[0]]
                # Row by row, since with many parameters a copy of the table is large.
                distances = np.array(
                    [np.linalg.norm((points[i] - best) / self._scale) for i in rows]
                )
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
        rows = rows[is_first | np.isin(seeds, seeds[~self.bad[rows]])][:MOST_CLASSIFIED]
        if not 1 < self.bad[rows].sum() < len(rows):
            return None
        weights, gain = logistic_regression(self._offsets[rows], self.bad[rows])
        if not gain > RISK_EVIDENCE * (2 + len(self._scale)):
            return None
        normal = weights[1:] / self._scale
        best = self._archive.points[np.nanargmin(self._losses)]
        limit = math.log(self._risk_allowed()) - weights[0] + normal @ best
        safest = np.quantile(self._archive.points[~self.bad] @ normal, SAFEST_SHARE)
        return HalfSpace(normal, max(limit, float(safest)))

    def _risk_allowed(self) -> float:
        """The larger a penalty is beside the gain, the rarer it must be."""
        penalties = self._losses[self.bad & self._archive.believed] - self._least
        risk = WORTH_RISKING * self._gain / np.median(penalties) if len(penalties) else 1
        return float(np.clip(risk, *RISKS))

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
        if (self.bad & (distances < WALL_WITHIN)).sum() < 2:
            return None
        order = np.argsort(distances, kind="stable")
        for designs in WALL_DESIGNS:  # fewer and fewer runs, until a plane divides them
            rows = order[: designs * (offsets.shape[1] + 1)]
            if self.bad[rows].sum() > 1 and (wall := widest_divide(offsets[rows], self.bad[rows])):
                return wall
        return None
