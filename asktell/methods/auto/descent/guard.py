"""Checks that keep the descent from being thrown off by steep walls and penalties."""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.descent.layout import Layout
from asktell.methods.auto.descent.shape import Shape
from asktell.plain import no_numbers, require

_CLEARLY = 10  # times the largest noise seen, which may be a single draw
_SPIKE = 300  # times the usual rise


@attrs.define
class Guard:
    """Objects to a step that clearly gives back over half of all that was gained."""

    top: float = 0.0  # the loss at the start, with a margin
    ceiling: float | None = None
    noise: float = 0.0  # the largest difference between two measurements of one place
    safe: Array = attrs.Factory(no_numbers)  # the last centre that was under the ceiling

    def check(self, size: int) -> None:
        is_point = len(self.safe) == size and np.isfinite(self.safe).all()
        require(self.ceiling is None or is_point, "the guard")

    def note_noise(self, layout: Layout, losses: Array, between_seeds: float) -> None:
        differences = [*(layout.noise_checks(losses) - losses[0]).tolist(), between_seeds]
        self.noise = max([self.noise, *map(abs, filter(math.isfinite, differences))])

    def objects(self, x: Array, shape: Shape, layout: Layout, losses: Array) -> bool:
        level = float(np.fmin.reduce(losses[: layout.centres]))
        if math.isnan(level):
            return False
        # Where some probes fall, the ground may be rough enough for a good step to rise.
        margin = 2 * (level - float(np.nanmin(losses)))
        if self.ceiling is not None and level <= self.ceiling + _CLEARLY * self.noise:
            self.ceiling = min(self.ceiling, (self.top + level) / 2 + margin)
        elif self.ceiling is None or np.array_equal(x, self.safe):
            # With no step to blame, this is the start. A bound may have pushed the centre off it.
            margin += 2 * (float(np.nanmax(losses)) - level) * shape.distance(shape.centre - x)
            self.top = self.ceiling = level + margin
        else:
            return True
        self.safe = shape.centre
        return False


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
