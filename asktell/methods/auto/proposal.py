"""Points that auto wants to run, before they have seeds."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.contract import Allowance, Setup, block_limit
from asktell.methods.streams import Purpose, Stream

START, STEP, PROBE, REPEAT, RESTART = "start", "step", "probe", "repeat", "restart"
_SPARE_GROUPS = 2**28  # beyond any trial's id
_SEEDS = 12  # at least so many in a noisy search, for the luck of each to average out


class Proposal(NamedTuple):
    points: list[Array]
    roles: list[str]
    groups: list[int] | None = None  # counted from the block's first id, if they matter

    @classmethod
    def of(cls, points: Iterable[Array], role: str) -> "Proposal":
        points = list(points)
        return cls(points, [role] * len(points))


class Packer:
    """Makes a proposal whole rounds of the workers, and says which of its points share a seed."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._domain, self._size = setup, setup.domain, len(setup.domain.start)
        self._stream = Stream(setup.seed, Purpose.SECOND_DIRECTIONS)

    def rounds(self, wanted: int, allowance: Allowance) -> int:
        """At least `wanted`, as far as memory and the budget go."""
        workers = self._setup.parallel
        most = 2 * block_limit(self._size, 2 * workers, 2) + 1
        return min(math.ceil(wanted / workers) * workers, most, allowance.left)

    def nearby(
        self,
        archive: Archive,
        taken: list[Array],
        count: int,
        around: Array,
        widths: Array,
        first_id: int,
    ) -> list[Array]:
        """Up to `count` random points, which are new unless noise makes a repeat worth its cost."""
        found: list[Array] = []
        known, widths = {point.tobytes() for point in taken}, widths / math.sqrt(self._size)
        widths[self._domain.whole] = np.maximum(widths[self._domain.whole], 1)
        for k in range(8 * count):
            draws = 2 * self._stream.uniforms(first_id * 2**20 + k, 1, self._size)[0] - 1
            point = self._domain.nearest(around + (1 + k / count) * widths * draws, widths)
            is_new = point.tobytes() not in known and not len(archive.rows_at(point))
            if is_new or (archive.noisy and k >= 2 * count):
                found.append(point)
                known.add(point.tobytes())
            if len(found) == count:
                break
        return found

    def packed(
        self,
        proposal: Proposal,
        archive: Archive,
        around: Array,
        widths: Array,
        allowance: Allowance,
    ) -> tuple[Array, list[str], list[int]]:
        first, count = allowance.first_id, self.rounds(len(proposal.roles), allowance)
        points, roles = proposal.points[:count], proposal.roles[:count]
        more = self.nearby(archive, points, count - len(points), around, widths, first)
        points, roles = points + more, roles + [PROBE] * len(more)
        groups = self._groups(archive, points, allowance)
        if proposal.groups is not None:
            given = [first + group for group in proposal.groups[:count]]
            groups = (
                given + [_SPARE_GROUPS + i for i in range(first, first + len(points))][len(given) :]
            )
        return np.array(points), roles, groups

    def _groups(self, archive: Archive, points: list[Array], allowance: Allowance) -> list[int]:
        ids = range(allowance.first_id, allowance.first_id + len(points))
        if not archive.noisy or archive.is_patchy:
            return list(ids)  # so that noise has every chance to show
        # Runs near in time share a seed, so that they compare well. A limit needs many seeds.
        span = 2 if self._setup.task.equalities else max(self._size + 2, allowance.limit // _SEEDS)
        groups, known = [], set()
        for i, point in zip(ids, points, strict=True):
            again = point.tobytes() in known or len(archive.rows_at(point))
            groups.append(_SPARE_GROUPS + i if again else i - i % span)
            known.add(point.tobytes())
        return groups
