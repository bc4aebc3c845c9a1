"""Now and then, a look at all measurements together, which corrects the descent at no cost.

The descent sees each slope once, and through wide probes. So it settles beside the optimum of a
lopsided objective, and crawls along a valley. A fitted surface does neither, but can be wrong, so
only a move that it is sure of is made.
"""

import math
from typing import TypeVar

import attrs
import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent import constraints, surface
from asktell.methods.auto.descent.frames import MOST_ROTATED
from asktell.methods.auto.descent.shape import Box, Shape
from asktell.methods.contract import Allowance, largest
from asktell.plain import require

MOST_PARAMETERS = 128  # beyond, the descent goes on alone, at O(p)
_POINTS_A_PARAMETER = 5
_GROWTH, _GROWTH_WHILE_MOVING = 1.3, 1.04  # of the evaluations, from one fit to the next
_LONG_MOVE = 1.5  # widths
_RECENT = 36  # points
_FARTHEST = 1e4  # widths; a point beyond would have no weight
_TO_BOUND = 0.7  # of the way there
_DOUBT = (4.2, 0.6)  # standard errors by the root of p that a gain must pass, first and last
_LEAST_WIDTH_FACTOR, _MOST_WIDTH_FACTOR = 0.03, 40.0
_SETTLING = 0.3  # of the budget

Rows = TypeVar("Rows", Array, Mask)


@attrs.define
class Correction:
    width_factor: float = 1.0  # how much more than usual a probe may bend
    due: int = 0  # evaluations at the next fit
    since: int = 0  # runs before this count are of another place

    @classmethod
    def first(cls, size: int, since: int) -> "Correction":
        return cls(_usual_width_factor(size) if size <= MOST_PARAMETERS else 1.0, since=since)

    def check(self) -> None:
        require(0 < self.width_factor <= _MOST_WIDTH_FACTOR, "the width of probes")

    def is_due(self, allowance: Allowance) -> bool:
        return allowance.left < 3 or allowance.spent >= self.due

    def move(
        self, archive: Archive, box: Box, x: Array, shape: Shape, allowance: Allowance, noise: float
    ) -> Array | None:
        """The move from x that the runs vouch for. Also sets the width factor and the next look."""
        rows = archive.since(self.since)
        points = (box.inward(archive.points[rows]) - x) / shape.widths
        near = np.abs(points).max(axis=1) < _FARTHEST
        points, walls = points[near], (~archive.succeeded | (archive.spikes > 0))[rows][near]
        losses, seeds, sizes = (
            a[rows][near][~walls] for a in (archive.losses, archive.seeds, archive.slopes)
        )
        if len(losses) < _POINTS_A_PARAMETER * len(x) + 2 or not sizes.any():
            return None
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0][0])
        self.due = int(_GROWTH * allowance.spent)
        level, unit = np.median(losses[-_RECENT:]), np.median(sizes[-_RECENT:])
        longest = np.maximum(2 * shape.widths, shape.reach / 2)
        ends = [np.clip(_TO_BOUND * (end - x), -longest, longest) for end in (box.low, box.high)]
        data = points[~walls], (losses - level) / unit, seeds, sizes / unit
        try:
            fitted = surface.fit(*data)
            moves = _newton_moves(fitted, *(end / shape.widths for end in ends))
            if box.domain.polytope is not None:
                moves = constraints.newton_moves(box, x, shape.widths, fitted, ends)
            move = _surest(fitted, moves, allowance.share)
            if len(x) > surface.MOST_COUPLED and move.any():
                # Couplings that the surface lacks may make this one line far stiffer than it seems.
                fitted = surface.fit(*data, line=move / np.linalg.norm(move))
                move = _surest(fitted, np.outer(0.7 ** np.arange(16), move), allowance.share)
        except np.linalg.LinAlgError:
            return None
        self._set_width_factor(fitted, points[-_RECENT:], noise / unit, allowance.share)
        walls[~walls] = fitted.spikes
        if _lie_ahead(_later(points), _later(walls), move):
            return None
        if largest(move) > _LONG_MOVE:
            self.due = int(_GROWTH_WHILE_MOVING * allowance.spent)
        correction: Array = shape.widths * move
        return correction

    def failed_lately(self, archive: Archive) -> bool:
        return bool(
            _later((~archive.succeeded | (archive.spikes > 0))[archive.since(self.since)]).any()
        )

    def _set_width_factor(
        self, fitted: surface.Surface, probes: Array, noise: float, spent: float
    ) -> None:
        aim = _usual_width_factor(fitted.size)
        if fitted.size > MOST_ROTATED and fitted.is_quadratic(probes):
            # Among many, only wide probes show which parameters are soft.
            aim = _MOST_WIDTH_FACTOR
        elif spent > _SETTLING and fitted.scatter > (2 * noise) ** 2:
            # Scatter that is not noise is detail, and it is time to see it.
            aim = _LEAST_WIDTH_FACTOR
        self.width_factor = min(max(aim, self.width_factor / 3), 3 * self.width_factor)


def _usual_width_factor(size: int) -> float:
    """Wide probes are biased, and only a surface with every coupling can make that good."""
    return 1.3 if size <= surface.MOST_COUPLED else 0.7


def _later(rows: Rows) -> Rows:
    return rows[len(rows) // 2 :]


def _newton_moves(fitted: surface.Surface, low: Array, high: Array) -> Array:
    """Newton steps, from hardly damped to very short, damped most where the gradient is vague."""
    gradient, covariance = fitted.gradient()
    free = np.where(gradient > 0, -low, high) > 0.05
    dampings = np.abs(gradient).max() / np.diag(covariance).mean() * 2.0 ** np.arange(-12, 7)
    systems = (fitted.hessian() + dampings[:, None, None] * covariance)[:, free][:, :, free]
    moves = np.tile(-np.sign(gradient), (len(dampings), 1))
    moves[:, free] = -np.linalg.solve(systems, gradient[None, free, None])[..., 0]
    np.clip(moves, low, high, out=moves)
    return moves


def _lie_ahead(points: Array, walls: Mask, move: Array) -> bool:
    """Whether failures and spikes, which the surface ignores, are on the side of the move."""
    ahead = (points - points.mean(axis=0)) @ move
    return bool(ahead[walls].sum() > math.sqrt(walls.sum()) * ahead.std() / 2)


def _surest(fitted: surface.Surface, moves: Array, spent: float) -> Array:
    """The move with the most gain after its uncertainty, or none. An early one must be surer,
    since the descent is still to come and a wrong move can send it to the wrong valley."""
    moves = np.vstack([np.zeros(fitted.size), moves])
    rises, variances = fitted.rise(moves)
    # Without a floor, no move short of a significant one would be made at all.
    doubts = np.sqrt(variances + 0.04 * np.trace(fitted.gradient()[1]))
    scores = rises + np.interp(spent, (0, 1), _DOUBT) * math.sqrt(fitted.size) * doubts
    move: Array = moves[np.argmin(np.nan_to_num(scores, nan=np.inf))]
    return move
