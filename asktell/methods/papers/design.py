"""A named algorithm, as the pieces that it is made of."""

from typing import Literal

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.papers.curvature import Estimator
from asktell.methods.papers.directions import Directions
from asktell.methods.papers.gains import entry
from asktell.methods.papers.stencils import Stencil


@attrs.frozen
class Design:
    directions: Directions
    stencil: Stencil
    averaged: int = 1  # directions, or whole cycles, in an iteration
    sweeps: bool = False  # an iteration takes the whole cycle, not one row of it
    shrinks_in_cycle: bool = False
    stores: Literal["always", "on row 0"] | None = None  # when y+ becomes the stored value B
    curvature: Estimator | None = None
    full: bool = False  # the whole Hessian is kept, not just its diagonal
    diagonal_projection: bool = False
    b: float | Array = 1.0  # the Hessian's averaging gain is b / k^beta, or the list's entry
    beta: float = 1.0
    c_tilde: float | None = None
    clip: tuple[float, float] | None = None  # of the projected Hessian's eigenvalues

    def averaging_gain(self, k: int) -> float:
        gain = entry(self.b, k) if isinstance(self.b, np.ndarray) else self.b / k**self.beta
        return min(1.0, float(gain))
