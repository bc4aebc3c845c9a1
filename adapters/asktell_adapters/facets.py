"""Linear constraints, found out from a test that only says whether a point is allowed."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy import linalg

Array = npt.NDArray[Any]

_RAYS_PER_PARAMETER = 40
_FARTHEST = 1e3  # times the spread of the examples, along a ray that meets no bound
_TILT = 1e-4  # between the rays that find one facet's slope
_DUST = 1e-7


class Facet(NamedTuple):
    weights: Array
    relation: str
    limit: float


def linear_text(weights: Array, relation: str, limit: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(float(weight))!r} * {name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ')} {relation} {float(limit)!r}"


class AllowedSet:
    """The points that `allows` accepts within the bounds, of which `examples` are some.

    Equalities are what all the examples have in common. Inequalities are the flat walls that rays
    from their centre meet. A curved wall is not found, so `allows` keeps the last word.
    """

    def __init__(
        self, allows: Callable[[Array], bool], examples: Array, low: Array, high: Array
    ) -> None:
        self._allows, self._examples, self._low, self._high = allows, examples, low, high
        self.centre: Array = examples.mean(axis=0)
        spread = np.ptp(examples, axis=0)
        self._spread = np.where(spread > 0, spread, np.maximum(np.abs(self.centre), 1))
        self.facets = list(self._equalities())
        across = [facet.weights * self._spread for facet in self.facets]
        across += list(np.eye(len(low))[low == high])
        free = linalg.null_space(across) if across else np.eye(len(low))
        self._axes = free.T * self._spread
        if len(self._axes) and allows(self.centre):
            self._find_walls()

    def _equalities(self) -> Iterator[Facet]:
        if len(self._examples) <= len(self.centre):
            return
        common = linalg.null_space((self._examples - self.centre) / self._spread, rcond=1e-10)
        if not common.size:
            return
        # Solved for one parameter each, they come out as a person would write them.
        pivots = linalg.qr(common.T, pivoting=True)[2][: common.shape[1]]
        for row, pivot in zip(linalg.solve(common.T[:, pivots], common.T), pivots, strict=True):
            weights = _tidy(row / self._spread)
            nudge = _TILT * self._spread * (np.arange(len(row)) == pivot)
            if not (self._allows(self.centre + nudge) or self._allows(self.centre - nudge)):
                yield Facet(weights, "==", float(f"{weights @ self._examples[0]:.13g}"))

    def _find_walls(self) -> None:
        rng = np.random.default_rng(0)
        for _ in range(_RAYS_PER_PARAMETER * len(self._axes)):
            heading = rng.standard_normal(len(self._axes))
            reach = self._reach(heading @ self._axes) * (1 - _DUST)
            if reach <= 0 or self._allows(self.centre + reach * heading @ self._axes):
                continue
            # On a flat wall, one over the distance is linear in the heading.
            tilts = _TILT * np.vstack([np.eye(len(heading)), -np.eye(len(heading))])
            headings = heading + tilts
            nearness = np.array([1 / self._distance(h @ self._axes, 2 * reach) for h in headings])
            slope = linalg.lstsq(np.vstack([headings, heading]), [*nearness, nearness.mean()])[0]
            own = 1 / self._distance(heading @ self._axes, 2 * reach)
            if np.abs([*(headings @ slope - nearness), heading @ slope - own]).max() < 1e-12 * own:
                self._add_wall(linalg.lstsq(self._axes, slope)[0])

    def _add_wall(self, normal: Array) -> None:
        weights = _tidy(normal)
        size = np.abs(weights) @ self._spread
        # Rounded, or dust could shut out the whole numbers that lie on the wall.
        digits = 8 - math.ceil(math.log10(size))
        limit = round(float(weights @ self.centre + 1 / np.abs(normal).max()), digits) + 0.0
        reached = float((self._examples @ weights).max())
        if reached <= limit + _DUST * size:  # else it is not convex
            self.facets.append(Facet(weights, "<=", max(limit, reached)))

    def _reach(self, direction: Array) -> float:
        """How far the bounds and the walls found so far let a ray go."""
        walls = [facet for facet in self.facets if facet.relation == "<="]
        rates = np.array([*direction, *-direction, *(wall.weights @ direction for wall in walls)])
        room = np.array(
            [
                *(self._high - self.centre),
                *(self.centre - self._low),
                *(wall.limit - wall.weights @ self.centre for wall in walls),
            ]
        )
        closing = rates > _DUST * np.abs(direction).max()
        return float(np.min(room[closing] / rates[closing], initial=_FARTHEST))

    def _distance(self, direction: Array, beyond: float) -> float:
        within = 0.0
        for _ in range(64):
            middle = (within + beyond) / 2
            if self._allows(self.centre + middle * direction):
                within = middle
            else:
                beyond = middle
        return beyond


def _tidy(weights: Array) -> Array:
    tidy: Array = np.round(weights / np.abs(weights).max(), 9) + 0.0
    return tidy
