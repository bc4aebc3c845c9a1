"""Places to go on from, after a search has converged or before any run has worked."""

import itertools
from collections.abc import Iterator

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.contract import Setup
from asktell.methods.streams import Purpose, Stream

_REACHES = (0.5, 1.0, 2.5)  # scales from the best run, by turns
_SPARE_DRAWS = 20
_MOST_LISTED = 20_000  # points of a space that is all whole


class Restarts:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._stream = setup.domain, Stream(setup.seed, Purpose.RESTARTS)

    def points(
        self, archive: Archive, scale: Array, idle: list[int], turn: int, count: int, first_id: int
    ) -> list[Array]:
        """None that has been run without noise; so none at all if every point has been."""
        domain = self._domain
        around = domain.clip(archive.best_point) if archive.succeeded.any() else domain.start
        reach = scale * _REACHES[turn % len(_REACHES)]
        reach[domain.whole] = np.maximum(np.rint(reach[domain.whole]), 1)
        reach[domain.categories], reach[idle] = np.inf, 0
        low, high = np.maximum(domain.low, around - reach), np.minimum(domain.high, around + reach)
        high[domain.whole] += 1
        shares = self._stream.uniforms(first_id * 2**16, count + _SPARE_DRAWS, len(scale))
        drawn = low + shares * (high - low)
        drawn[:, domain.whole] = np.floor(drawn[:, domain.whole])
        for i in domain.categories:  # the least tried
            tried = np.bincount(archive.points[:, i].astype(int), minlength=int(domain.high[i]) + 1)
            drawn[0, i] = tried.argmin()
        found: dict[bytes, Array] = {}
        for point in itertools.chain(map(domain.nearest, drawn), self._lattice(around)):
            if archive.noisy or not len(archive.rows_at(point)):
                found[point.tobytes()] = point
            if len(found) == count:
                break
        return list(found.values())

    def _lattice(self, around: Array) -> Iterator[Array]:
        """The points of a space that is all whole, the nearest values of each parameter first."""
        domain = self._domain
        if len(domain.whole) < len(around):
            return
        axes = []
        for middle, low, high in zip(np.rint(around), domain.low, domain.high, strict=True):
            values = np.arange(
                max(low, middle - _MOST_LISTED), min(high, middle + _MOST_LISTED) + 1
            )
            axes.append(values[np.argsort(np.abs(values - middle), kind="stable")] + 0.0)
        for entries in itertools.islice(itertools.product(*axes), _MOST_LISTED):
            if domain.admits(point := np.array(entries)):
                yield point
