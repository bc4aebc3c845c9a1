"""A normal prior on the coordinates, as further residuals. Tables are [point, coordinate]."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics.bases import orthonormal
from asktell.methods.numerics.correlation import Root
from asktell.methods.streams import Purpose, Stream

MOST_ORTHOGONAL = 2000  # coordinates; among more, random directions are all but orthogonal anyway


class Group(NamedTuple):
    """Coordinates that are correlated, and the root of their correlation matrix."""

    columns: Indices
    root: Root


class Leading(NamedTuple):
    normals: Array  # [direction, coordinate]: whitened, and orthonormal
    shares: Array  # of its group's variance, that each carries; 1 for a single coordinate


class NormalPrior:
    """`deviations` are 0 where there is no prior.

    A move is *whitened* by the prior's inverse root, so that the prior is then a standard normal.
    A coordinate without a prior is divided by its `scale`.
    """

    def __init__(
        self, centre: Array, deviations: Array, scale: Array, groups: Sequence[Group] = ()
    ) -> None:
        self.centre, self.deviations, self.groups = centre, deviations, groups
        self.covers = deviations > 0
        self._units = np.where(self.covers, deviations, scale)
        self._leading: dict[int, Leading] = {}
        self._rotations: dict[tuple[int, int], Array] = {}

    def _by_groups(self, rows: Array, operation: str) -> Array:
        """Changes `rows` in place."""
        table = np.atleast_2d(rows)
        for columns, root in self.groups:
            for first in range(0, len(table), 32):  # a few rows at a time, to spare memory
                part = table[first : first + 32]
                part[:, columns] = getattr(root, operation)(part[:, columns])
        return rows

    def whitened(self, moves: Array) -> Array:
        return self._by_groups(moves / self._units, "solved")

    def coloured(self, normals: Array) -> Array:
        """The moves whose whitened forms these are."""
        return self._by_groups(normals.copy(), "times") * self._units

    def residuals(self, points: Array) -> Array:
        return self.whitened(points - self.centre) * self.covers

    def value(self, points: Array) -> Array:
        return np.asarray(np.square(self.residuals(points)).sum(axis=-1))

    def gradient(self, point: Array) -> Array:
        return 2 * self._by_groups(self.residuals(point), "solved_transposed") / self._units

    @functools.cached_property
    def _singles(self) -> Indices:
        """The coordinates that are in no group, and first those without a prior."""
        grouped = np.concatenate([[], *(group.columns for group in self.groups)])
        singles = np.setdiff1d(np.arange(len(self.centre)), grouped)
        return singles[np.argsort(self.covers[singles], kind="stable")]

    def leading(self, count: int) -> Leading:
        """Up to so many directions that matter most.

        First come single coordinates, if they are few. Then come the groups' eigenvectors, by the
        share of its group's variance that each carries.
        """
        if count not in self._leading:
            singles = self._singles
            singles = singles if 2 * len(singles) <= count else singles[~self.covers[singles]]
            singles = singles[: len(singles) * (len(singles) <= count)]
            modes = [(1.0, singles[[i]], np.ones(1)) for i in range(len(singles))]
            for columns, root in self.groups:
                found = zip(*root.modes(count), strict=True)
                modes += [(value / len(columns), columns, mode) for value, mode in found]
            modes = sorted(modes, key=lambda own: -own[0])[:count]
            rows = np.zeros((len(modes), len(self.centre)))
            for row, (_, columns, mode) in zip(rows, modes, strict=True):
                row[columns] = mode
            self._leading[count] = Leading(rows, np.array([own[0] for own in modes]))
        return self._leading[count]

    def direction(self, number: int, leading: int, seed: int) -> Array:
        """Of an endless list: the leading directions, and then random blends of the rest."""
        first, size, stream = (
            self.leading(leading).normals,
            len(self.centre),
            Stream(seed, Purpose.BLENDS),
        )
        if size > MOST_ORTHOGONAL:
            normal = first[number] if number < len(first) else stream.signs(number, 1, size)[0]
            return self.coloured(normal - (number >= len(first)) * (first @ normal) @ first)
        if (leading, seed) not in self._rotations:
            blends = stream.normals(0, size - len(first), size)
            self._rotations[leading, seed] = orthonormal(np.vstack([first, blends]))
        return self.coloured(self._rotations[leading, seed][number % size])
