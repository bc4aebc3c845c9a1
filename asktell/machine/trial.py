"""One point to evaluate."""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.problem.scenarios import NO_SCENARIO
from asktell.problem.space import Space


@attrs.frozen(repr=False, unsafe_hash=False)
class Trial:
    """A point to evaluate with the given `seed`.

    `role` says why it is measured, and `phase` which part of the search planned it.
    """

    id: int
    x: Array = attrs.field(eq=attrs.cmp_using(eq=np.array_equal), hash=False)
    seed: int
    iteration: int
    role: str
    _space: Space = attrs.field(eq=False)
    phase: str = attrs.field(default="", eq=False)
    scenario_number: int = attrs.field(default=NO_SCENARIO, eq=False)

    @property
    def params(self) -> dict[str, Any]:
        """The point by name, and its scenario's settings. A vector's names are x0, x1, ..."""
        params = self._space.params(self.x)
        params.update(self._space.scenarios.settings_of(self.scenario_number))
        return params

    @property
    def scenario(self) -> str | None:
        """Its name, if there are scenarios."""
        return self._space.scenarios.name_of(self.scenario_number)

    @property
    def plan(self) -> str | None:
        """Its name, if the space is a `Plans`."""
        return self._space.plan_of(self.x)

    def __hash__(self) -> int:
        return hash((self.id, self.seed))

    def __repr__(self) -> str:
        point = f"params={self.params}" if self._space.given_names else f"x={self.x!r}"
        return (
            f"Trial(id={self.id}, {point}, seed={self.seed}, "
            f"iteration={self.iteration}, role={self.role!r})"
        )
