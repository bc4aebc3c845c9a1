"""Two checks on probes that are far too wide, or that meet a penalty."""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.layout import Layout
from asktell.methods.auto.state import no_point
from asktell.plain import require

_CLEARLY = 10  # times the largest noise seen, which may be a single draw
_SPIKE = 300  # times the usual rise


@attrs.define
class Guard:
    """Objects to a step that ends clearly worse than the start."""

    ceiling: float | None = None
    noise: float = 0.0  # the largest difference between two measurements of one place
    safe: Array = attrs.Factory(no_point)  # the last x that was under the ceiling
    push: Array = attrs.Factory(no_point)  # from x to the centre, when the ceiling was set

    def check(self, size: int) -> None:
        wanted = 0 if self.ceiling is None else size
        require(len(self.safe) == len(self.push) == wanted, "the guard")
        require(np.isfinite(self.safe + self.push).all() and self.noise >= 0, "the guard")

    def note_noise(self, layout: Layout, losses: Array, repeated: float | None) -> None:
        """`repeated` is the earlier loss of the point that the block may repeat."""
        differences = (layout.twinned(losses) - losses[0]).tolist()
        if layout.repeats and repeated is not None:
            differences.append(float(losses[-1]) - repeated)
        self.noise = max([self.noise, *map(abs, filter(math.isfinite, differences))])

    def objects(self, x: Array, centre: Array, layout: Layout, losses: Array) -> bool:
        level = float(np.fmin.reduce(losses[: layout.centres]))
        if math.isnan(level):
            return False
        if self.ceiling is None or level > self.ceiling + _CLEARLY * self.noise:
            # A bound pushes the centre off x. If that has changed much, the step is not to blame.
            push = centre - x
            if self.ceiling is not None and _length(x - self.safe) > 3 * _length(push - self.push):
                return True
            # Where some probes fall, the ground may be rough enough for a good step to rise.
            self.ceiling, self.push = level + 2 * (level - float(np.nanmin(losses))), push
        self.safe = x
        return False


def _length(move: Array) -> float:
    return float(np.linalg.norm(move))


def without_spikes(layout: Layout, losses: Array, usual_slope: float) -> Array:
    """A side of a pair that dwarfs the other, and all else, is no slope: it counts as a failure."""
    rises = layout.rises(losses)
    calm = np.abs(rises).min(axis=1, keepdims=True)
    if np.isnan(calm).all():
        return losses
    usual = np.maximum(calm, max(float(np.nanmedian(calm)), usual_slope))
    losses = losses.copy()
    layout.paired(losses)[(rises > _SPIKE * usual) & (usual > 0)] = np.nan
    return losses
