"""One point to evaluate, and the reading of what is told about it."""

import decimal
import math
import numbers
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array, shown
from asktell.errors import TrialError
from asktell.problem.space import Space


@attrs.frozen(repr=False, unsafe_hash=False)
class Trial:
    """A point to evaluate with the given `seed`. `role` says why it is measured."""

    id: int
    x: Array = attrs.field(eq=attrs.cmp_using(eq=np.array_equal), hash=False)
    seed: int
    iteration: int
    role: str
    _space: Space = attrs.field(eq=False)

    @property
    def params(self) -> dict[str, Any]:
        """The point by name. A start vector's entries are named x0, x1, ..."""
        return self._space.params(self.x)

    def __hash__(self) -> int:
        return hash((self.id, self.seed))

    def __repr__(self) -> str:
        point = f"params={self.params}" if self._space.given_names else f"x={self.x!r}"
        return (
            f"Trial(id={self.id}, {point}, seed={self.seed}, "
            f"iteration={self.iteration}, role={self.role!r})"
        )


def read_value(value: object) -> float:
    """A told value as a float. None becomes NaN; what is not one real number is refused."""
    if isinstance(value, float):
        return float(value)
    if value is None or value is np.ma.masked:
        return math.nan
    number = value
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        number = array.reshape(-1)[0] if array.size == 1 else value
    if isinstance(number, numbers.Real | decimal.Decimal | np.bool_):
        try:
            return float(number)
        except (OverflowError, ValueError):
            return math.inf
    raise TrialError(
        f"a result must be one real number, not {shown(value)}; "
        "reduce it to the single figure that you want to optimize"
    )
