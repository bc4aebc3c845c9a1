"""Leaving a plateau: if probes differ by no more than noise, look far and wide for a better place.

The noise is that between the centre and a check: a point beside it, on the same seed.
"""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.descent.shape import Box
from asktell.methods.contract import Plan
from asktell.methods.streams import Purpose, Stream

WATCHING, SCOUTING, CHECKING, OVER = range(4)
CHECK_OFFSET = 1e-4  # of a width
_CHECKS = 6
_LEAST_BUDGET = 150  # below this only an exactly flat start is worth the evaluations
_MOST_SHARE = 0.3
_KEPT = 200


@attrs.define
class Watch:
    """Differences from the centre: of checks, and of probes or far points."""

    phase: int = WATCHING
    checks: list[float] = attrs.Factory(list)
    others: list[float] = attrs.Factory(list)
    looked: int = 0
    find: Array = attrs.Factory(lambda: np.zeros(0))

    def add(self, checks: Array, others: Array) -> None:
        self.checks = [*self.checks, *checks[np.isfinite(checks)].tolist()][-_KEPT:]
        self.others = [*self.others, *others[np.isfinite(others)].tolist()][-_KEPT:]

    @property
    def noise(self) -> float:
        sizes = np.sort(np.abs(self.checks or [0.0]))
        return float(np.sqrt(np.mean(np.minimum(sizes, 4 * sizes[(len(sizes) - 1) // 2]) ** 2)))

    def stands_out(self, times: float) -> bool:
        """Whether a third or more of the others differ by so many times the noise."""
        return (
            bool(self.others)
            and float(np.quantile(np.abs(self.others), 2 / 3)) > times * self.noise
        )


class Scout:
    def __init__(self, seed: int, budget: int) -> None:
        self._budget = budget
        self._stream = Stream(seed, Purpose.CALIBRATION)

    def checks_wanted(self, watch: Watch) -> int:
        return 2 if watch.phase == WATCHING and self._budget >= _LEAST_BUDGET else 0

    def observe(self, watch: Watch, checks: Array, probes: Array) -> None:
        watch.add(checks[: self.checks_wanted(watch)], probes)
        if watch.stands_out(20 if 0 < len(watch.checks) < _CHECKS else 3.5):
            watch.phase = OVER
        elif len(watch.others) >= 8 and len(watch.checks) >= _CHECKS * bool(
            self.checks_wanted(watch)
        ):
            watch.phase, watch.others = SCOUTING, []

    def plan(self, box: Box, watch: Watch, x: Array, count: int, first_group: int) -> Plan:
        points = box.domain.nearest(box.outward(self._points(box, watch, x, count)))
        groups = [first_group + (watch.phase == CHECKING) * (i // 2) for i in range(count)]
        return Plan(points, ["scouting"] * count, groups, {"scouting": watch.phase})

    def _points(self, box: Box, watch: Watch, x: Array, count: int) -> Array:
        """x, then a check and far points; or, while checking, the find and x by turns."""
        if watch.phase == CHECKING:
            return np.array([x, watch.find])[np.arange(count) % 2]
        shares = self._stream.uniforms(watch.looked, count, len(x))
        radii = 4 * 2 ** ((watch.looked + np.arange(count)[:, None]) / 16 % 10)
        low, high = np.maximum(box.low, x - radii), np.minimum(box.high, x + radii)
        points: Array = low + shares * (high - low)
        points[0] = x
        points[1] = x + CHECK_OFFSET * (points[1] - x)
        return points

    def judge(self, box: Box, watch: Watch, points: Array, losses: Array) -> Array | None:
        """A better place to go on from, once one is confirmed."""
        watch.looked += len(points)
        if watch.phase == CHECKING:
            gains = losses[0:-1:2] - losses[1::2]
            watch.phase = SCOUTING
            if 2 * np.sum(gains > watch.noise) > len(gains):
                watch.phase = OVER
                return watch.find
            return None
        near = losses[:2][np.isfinite(losses[:2])]
        if not len(near):
            return None
        far = losses[2:] - near.mean()
        watch.add(losses[1:2] - losses[0], far[~(far < -3 * watch.noise)])
        if (far < -3 * watch.noise).any():
            watch.phase, watch.find = CHECKING, box.clip(points[2 + np.nanargmin(far)])
        elif watch.stands_out(2) and watch.noise:
            watch.phase = OVER  # no plateau after all, only much noise
        elif watch.looked > _MOST_SHARE * self._budget and any(watch.checks + watch.others):
            watch.phase = OVER  # on an exact flat, though, there is nothing better to do
        return None
