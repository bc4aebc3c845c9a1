"""Which point of the path to recommend. No rule depends on the budget, so `extend` is exact."""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.streams import Purpose, Stream


@attrs.define
class Kept:
    """Two running means of iterates, over the last epoch and this one; or one drawn iterate."""

    points: Array
    earlier: int = 0
    current: int = 0
    seen: int = 0


class Recommender:
    def __init__(self, rule: str, seed: int) -> None:
        self._rule = rule
        self._stream = Stream(seed, Purpose.RECOMMENDATION)

    def start(self, size: int) -> Kept:
        return Kept(np.zeros((1, 1) if self._rule == "last" else (2, size)))

    def add(self, kept: Kept, before: Array, after: Array) -> None:
        kept.seen += 1
        if self._rule == "tail":
            if 4 * kept.current >= kept.seen:  # so the two epochs are the last 25 to 44 %
                kept.points[0], kept.earlier, kept.current = kept.points[1], kept.current, 0
            kept.current += 1
            kept.points[1] *= 1 - 1 / kept.current
            kept.points[1] += after / kept.current
        elif self._rule == "random" and self._stream.uniforms(kept.seen, 1, 1) * kept.seen < 1:
            kept.points[1] = before  # Theorem 3 draws from the points where gradients were taken

    def point(self, kept: Kept, last: Array) -> Array:
        if self._rule == "last" or not kept.seen:
            return last
        share = kept.earlier / max(kept.earlier + kept.current, 1)
        point: Array = share * kept.points[0] + (1 - share) * kept.points[1]
        return point
