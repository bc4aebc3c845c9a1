"""A gest-api generator, for libEnsemble, Xopt and optimas."""

import math
import numbers
from typing import Any

import asktell
from asktell import SettingsError
from asktell_adapters._extras import needs_extra

with needs_extra("gest", "asktell_adapters.gest"):
    from gest_api import generator, vocs

__all__ = ["Generator"]


class Generator(generator.Generator):  # type: ignore[misc]
    """`Generator(vocs, budget=..., parallel=batch_size)`, and any other argument of `Optimizer`.

    A variable starts at its `default_value`, or else in the middle. A discrete one must have
    numbers for values, and is searched in their order. With `seed_name`, each point carries its
    seed under that key. `optimizer` is the state, to save or to put a loaded one in its place.
    """

    returns_id = True

    def __init__(self, vocs: Any, *, seed_name: str | None = None, **settings: Any) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        self._seed_name = seed_name
        [(self._objective, goal)] = vocs.objectives.items()
        self._levels = {
            name: sorted(v.values) for name, v in vocs.variables.items() if hasattr(v, "values")
        }
        space = {name: self._parameter(name, variable) for name, variable in vocs.variables.items()}
        self.optimizer = asktell.Optimizer(space, maximize=_is_maximized(goal), **settings)

    def _validate_vocs(self, problem: Any) -> None:
        goals = list(problem.objectives.values())
        if len(goals) != 1 or isinstance(goals[0], vocs.ExploreObjective):
            raise SettingsError("asktell needs exactly one objective, to MINIMIZE or MAXIMIZE")
        if problem.constraints:
            raise SettingsError("asktell takes no constraints; add a penalty to the objective")
        for name, variable in problem.variables.items():
            if isinstance(variable, vocs.ContextualVariable) or isinstance(variable.dtype, tuple):
                raise SettingsError(f"variable {name} must be one number that asktell may set")
            if not all(
                isinstance(value, numbers.Real) for value in getattr(variable, "values", ())
            ):
                raise SettingsError(
                    f"the values of {name} must be numbers, whose order means something"
                )

    def _parameter(self, name: str, variable: Any) -> asktell.Real | asktell.Integer:
        start = variable.default_value
        if levels := self._levels.get(name):
            place = (
                len(levels) // 2
                if start is None
                else levels.index(min(levels, key=lambda v: abs(v - start)))
            )
            return asktell.Integer(place, 0, len(levels) - 1)
        low, high = variable.domain
        if start is None:
            start = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)
        return asktell.Real(start, low, high)

    def _point(self, params: dict[str, Any]) -> dict[str, Any]:
        chosen = {
            name: self._levels[name][v] if name in self._levels else v for name, v in params.items()
        }
        return chosen | {name: constant.value for name, constant in self.vocs.constants.items()}

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly `num_points`, or all that are ready if that is None."""
        if num_points == 0:
            return []
        trials = self.optimizer.claim(num_points or 2**31)
        if num_points is not None and len(trials) < num_points:
            for trial in trials:
                self.optimizer.release(trial)
            raise SettingsError(
                f"only {len(trials)} of {num_points} points are ready ("
                f"{self.optimizer.result().stop_reason or 'a step waits for all of its results'}); "
                "set parallel to the batch size and the budget to a multiple of it"
            )
        return [
            self._point(trial.params)
            | {"_id": trial.id}
            | ({self._seed_name: trial.seed} if self._seed_name else {})
            for trial in trials
        ]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """A result without `_id` is an outside point: accepted, but of no use to a difference."""
        ours = [result for result in results if result.get("_id") is not None]
        handed_out = self.optimizer.result().evaluations + len(self.optimizer.ask())
        for result in ours:
            if self._objective not in result:
                raise asktell.TrialError(
                    f"the result for _id {result['_id']} has no {self._objective}"
                )
            if not self.optimizer.done and result["_id"] not in range(handed_out):
                raise asktell.TrialError(f"_id {result['_id']} was never suggested")
        for result in ours:
            self.optimizer.tell(int(result["_id"]), result[self._objective])

    def recommendation(self) -> dict[str, Any]:
        """The best point to use, with the constants."""
        return self._point(self.optimizer.result().params)


def _is_maximized(goal: object) -> bool:
    return isinstance(goal, vocs.MaximizeObjective)
