"""Conditional parameters: each is *active* only under some values of other parameters."""

import numpy as np

from asktell.checks import Array, Mask

Table = dict[int, dict[int, list[float]]]  # by column: each that it depends on, with its values


def inactive(table: Table, points: Array) -> Mask:
    """In the shape of the points."""
    found = np.zeros(points.shape, bool)
    for column, parents in table.items():
        for parent, values in parents.items():
            found[..., column] |= ~np.isin(points[..., parent], values)
    return found
