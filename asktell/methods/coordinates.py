"""The map between the coordinates that methods search and the values that the simulator gets."""

import attrs
import numpy as np

from asktell.checks import Array, Mask


@attrs.frozen(eq=False)
class Coordinates:
    """Each coordinate is its value, its logarithm, a count of steps, or a place in a table."""

    log: Mask
    steps: dict[int, tuple[float, float]] = attrs.Factory(dict)  # the value at 0, and the step
    tables: dict[int, Array] = attrs.Factory(dict)  # rising

    def values(self, points: Array) -> Array:
        values = np.where(self.log, np.exp(np.clip(points, -745, 709)), points)
        for i, (origin, step) in self.steps.items():
            values[..., i] = origin + step * points[..., i]
        for i, table in self.tables.items():
            values[..., i] = np.interp(points[..., i], np.arange(len(table)), table)
        return values

    def points(self, values: Array) -> Array:
        points = np.where(self.log, np.log(np.maximum(values, 1e-305)), values)
        for i, (origin, step) in self.steps.items():
            counts = (values[..., i] - origin) / step
            points[..., i] = np.where(abs(counts - np.rint(counts)) < 1e-3, np.rint(counts), counts)
        for i, table in self.tables.items():
            points[..., i] = np.interp(values[..., i], table, np.arange(len(table)))
        return points

    def slopes(self, point: Array) -> Array:
        """How fast each value changes with its coordinate."""
        slopes = np.where(self.log, np.exp(np.clip(point, -700, 700)), 1.0)
        for i, (_, step) in self.steps.items():
            slopes[..., i] = step
        for i, table in self.tables.items():
            slopes[..., i] = np.diff(table)[np.clip(point[..., i], 0, len(table) - 2).astype(int)]
        return slopes
