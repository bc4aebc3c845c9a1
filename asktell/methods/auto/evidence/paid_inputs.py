"""What has been paid for, by the input that the simulator sees.

Two points are one input if they differ only by floating-point rounding, or if the number formats of
the simulator's input files write them alike. Every phase, and every repeat, asks here.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.evidence.archive import Archive, Pending
from asktell.methods.domain import Domain

_SAME = 1e-15  # relative; a logarithm loses so much on the way to the user and back
_PROJECTED = 1e-12  # scales; a projection onto constraints ends about so far from its aim
_FIRST_COORDINATES = 16
_MOST_LISTED = 20_000  # inputs that are tried in turn; more would take too long


class PaidInputs:
    """Valid until the archive changes."""

    def __init__(self, domain: Domain, archive: Archive) -> None:
        self._domain, self._archive = domain, archive
        self._projected = domain.feasible_set.columns if domain.feasible_set else np.zeros(0, int)
        self._slack = _SAME * domain.coordinates.log
        self._slack[self._projected] += _PROJECTED * domain.scale[self._projected]

    @functools.cached_property
    def _finished(self) -> Array:
        return self._domain.as_input(self._archive.points)

    @functools.cached_property
    def _pending(self) -> Array:
        points = [run.point for run in self._archive.pending]
        return self._domain.as_input(np.reshape(points, (-1, len(self._domain.start))))

    def _matches(self, inputs: Array, point: Array) -> Indices:
        """The rows of `inputs` that are this point's. The first coordinates rule out most."""
        own, rows = self._domain.as_input(point), np.arange(len(inputs))
        for part in (slice(_FIRST_COORDINATES), slice(_FIRST_COORDINATES, None)):
            room = _SAME * np.abs(own[part]) + self._slack[part]
            rows = rows[(np.abs(inputs[rows, part] - own[part]) <= room).all(axis=1)]
        return rows

    def rows_at(self, point: Array) -> Indices:
        """The archive's rows of the runs that had this input."""
        return self._matches(self._finished, point)

    def believed_at(self, point: Array) -> Indices:
        rows = self.rows_at(point)
        return np.compress(self._archive.believed[rows], rows)

    def pending_at(self, point: Array) -> list[Pending]:
        pending = self._archive.pending
        return [pending[i] for i in self._matches(self._pending, point)] if pending else []

    def is_pending(self, point: Array) -> bool:
        return bool(self.pending_at(point))

    def is_expected(self, point: Array) -> bool:
        """Whether it is pending, and not overdue."""
        return any(run.due >= self._archive.count for run in self.pending_at(point))

    def id_at(self, point: Array) -> int | None:
        """Of a run that has, or will have, this input's result. A believed one is preferred."""
        finished = [*self.believed_at(point), *self.rows_at(point)]
        ids = [*self._archive.ids[finished[:1]], *(run.id for run in self.pending_at(point))]
        return int(ids[0]) if ids else None

    def key(self, point: Array) -> bytes:
        """Equal for points of one proposal that are one input."""
        own, projected = self._domain.as_input(point) + 0.0, self._projected
        own[projected] = np.rint(own[projected] / self._slack[projected]) + 0.0
        return hashlib.sha256(own.tobytes()).digest()  # a copy of each point would be much memory

    def distinct(self, points: Iterable[Array]) -> list[Array]:
        """The first point of each input, in their order."""
        firsts: dict[bytes, Array] = {}
        for point in points:
            firsts.setdefault(self.key(point), point)
        return list(firsts.values())

    def number_design_points(self, first: int) -> bool:
        """Give each run from the row `first` on the number of the earliest run with its input.

        Returns whether any of those inputs had been run before.
        """
        design_points = self._archive.design_points
        own = design_points[first:].copy()
        for row in range(first, len(design_points)):
            design_points[row] = design_points[self.rows_at(self._archive.points[row])[0]]
        return bool((design_points[first:] != own).any())

    def listed_around(self, centre: Array) -> Iterator[Array]:
        """A point for each input, each parameter's nearest values first; none among reals."""
        if not self._domain.is_discrete:
            return
        axes = [self._values_around(i, middle) for i, middle in enumerate(centre)]
        points = map(np.array, itertools.islice(itertools.product(*axes), _MOST_LISTED))
        yield from filter(self._domain.admits, points)

    @property
    def are_all_paid(self) -> bool:
        """Whether the inputs are few enough to list, and every one of them has been run."""
        if not self._domain.is_discrete:
            return False
        start = self._domain.start
        counts = (len(self._values_around(i, own)) for i, own in enumerate(start))
        is_listed = math.prod(counts) <= _MOST_LISTED
        return is_listed and all(len(self.rows_at(point)) for point in self.listed_around(start))

    def _values_around(self, i: int, middle: float) -> Array:
        values = self._domain.distinct_values(i, middle, _MOST_LISTED)
        return values[np.argsort(np.abs(values - middle), kind="stable")] + 0.0
