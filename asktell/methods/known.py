"""Functions of the parameters that are known exactly, and so need no run."""

from typing import Protocol

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.coordinates import Coordinates


class Functions(Protocol):
    """Of values as [..., column]. Where one is undefined, it is NaN."""

    @property
    def is_curved(self) -> Mask:
        """For each function, whether it is more than linear."""

    @property
    def involves(self) -> Mask:
        """As [function, column]."""

    def values(self, values: Array) -> Array:
        """As [..., function]."""

    def slopes(self, values: Array) -> Array:
        """As [..., function, column]; without the first axes if all are linear."""

    def sizes(self, values: Array) -> Array:
        """The sum of the sizes of each function's terms, by which rounding is judged."""


@attrs.frozen(eq=False)
class KnownLoss:
    """A loss that depends on the values of these `columns` alone. It is infinite if undefined."""

    coordinates: Coordinates
    columns: Indices
    function: Functions

    def values(self, points: Array) -> Array:
        found = self.function.values(self.coordinates.values(points)[..., self.columns])[..., 0]
        return np.where(np.isnan(found), np.inf, found)

    def gradients(self, points: Array) -> Array:
        slopes = self.function.slopes(self.coordinates.values(points)[..., self.columns])
        gradients = np.zeros(points.shape)
        gradients[..., self.columns] = slopes[..., 0, :]
        return gradients * self.coordinates.slopes(points)
