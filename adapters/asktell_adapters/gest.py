"""A gest-api generator, for libEnsemble, Xopt and optimas."""

import logging
import math
import numbers
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

import asktell
from asktell import SettingsError, TrialError
from asktell_adapters._extras import needs_extra

with needs_extra("gest", "asktell_adapters.gest"):
    from gest_api import generator, vocs

__all__ = ["Generator"]

Point = dict[str, Any]

_log = logging.getLogger("asktell")


class Generator(generator.Generator):  # type: ignore[misc]
    """`Generator(vocs, budget=..., parallel=batch_size)`, and any other argument of `Optimizer`.

    A variable starts at its `default_value`, or else in the middle. With `seed_name`, each point
    carries its seed under that key, which is also declared in `vocs` as a constant: libEnsemble
    gives a simulator nothing else. `optimizer` is the state, to save or to put a loaded one in
    its place.
    """

    returns_id = True

    def __init__(self, vocs: Any, *, seed_name: str | None = None, **settings: Any) -> None:
        super().__init__(vocs)
        if seed_name in (*vocs.variables, *vocs.output_names):
            raise SettingsError(f"seed_name {seed_name!r} is already a name in the VOCS")
        [(self._objective, goal)] = vocs.objectives.items()
        if vocs.constraints or settings.get("constraints"):
            own = settings.get("constraints") or []
            settings["constraints"] = [*([own] if isinstance(own, str) else own), *_limits(vocs)]
            settings.setdefault("objective", _quoted(self._objective))
        space = {name: _parameter(name, variable) for name, variable in vocs.variables.items()}
        self.optimizer = asktell.Optimizer(space, maximize=_is_maximized(goal), **settings)
        self.vocs = vocs if seed_name is None else _declare_seed(vocs, seed_name)
        self._seed_name, self._batch = seed_name, settings.get("parallel", 1)
        self._max_seed = settings.get("max_seed") or 2**31 - 1
        self._spares: dict[int, tuple[Point, int]] = {}

    def _validate_vocs(self, problem: Any) -> None:
        goals = list(problem.objectives.values())
        if len(goals) != 1 or isinstance(goals[0], vocs.ExploreObjective):
            raise SettingsError("asktell needs exactly one objective, to MINIMIZE or MAXIMIZE")
        for name, variable in problem.variables.items():
            if isinstance(variable, vocs.ContextualVariable) or isinstance(variable.dtype, tuple):
                raise SettingsError(f"variable {name} must be one value that asktell may set")

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Exactly `num_points`, or all that are ready if that is None.

        A batch that the search cannot fill is made up with repeats of the recommendation. With
        `asynchronous=True` it can fill any batch at any time, until its budget runs out.
        """
        if num_points == 0:
            return []
        waiting = bool(self.optimizer.claimed) and not self.optimizer.asynchronous
        trials = self._claimed(num_points)
        points = [self._point(trial.params, trial.id, trial.seed) for trial in trials]
        if num_points is None or len(trials) == num_points:
            return points
        result = self.optimizer.result()
        room = trials or result.evaluations + len(self._spares) + num_points <= result.budget
        halted = (result.stop_reason or "").startswith("halted")
        fits = num_points <= self._batch or self.optimizer.asynchronous
        if fits and room and not (waiting or halted):
            return points + [self._spare(result) for _ in range(num_points - len(trials))]
        for trial in trials:
            self.optimizer.release(trial)
        raise SettingsError(
            f"only {len(trials)} of {num_points} points are ready ("
            f"{result.stop_reason or 'a step waits for all of its results'}); "
            "set parallel to the batch size and the budget to a multiple of it, or asynchronous"
        )

    def _claimed(self, count: int | None) -> list[asktell.Trial]:
        optimizer, trials = self.optimizer, list[asktell.Trial]()
        if count is None:
            count = optimizer.parallel - len(optimizer.claimed) if optimizer.asynchronous else 2**31
        while len(trials) < count and (more := optimizer.claim(count - len(trials))):
            trials += more
        return trials

    def _spare(self, result: asktell.Result) -> Point:
        spare_id = -1 - len(self._spares)
        seed = random.Random(f"{result.seed} {result.added} {spare_id}").randint(1, self._max_seed)
        self._spares[spare_id] = result.params, seed
        return self._point(result.params, spare_id, seed)

    def _point(self, params: Point, point_id: int, seed: int) -> Point:
        seeded = {self._seed_name: seed} if self._seed_name else {}
        return self._with_constants(params) | {"_id": point_id} | seeded

    def _with_constants(self, params: Point) -> Point:
        values = {name: levels[params[name]] for name, levels in self._by_place().items()}
        return params | values | {name: c.value for name, c in self.vocs.constants.items()}

    def _by_place(self) -> dict[str, list[Any]]:
        """An optimizer that release 0.2.0 saved has a discrete variable's place, not its value."""
        return {
            name: sorted(self.vocs.variables[name].values)
            for name, parameter in self.optimizer.parameters.items()
            if isinstance(parameter, asktell.Integer)
            and hasattr(self.vocs.variables[name], "values")
        }

    def ingest(self, results: list[Point]) -> None:
        """A result without `_id` is a run made elsewhere: auto learns from it, free of charge."""
        ids = [self._id_of(result) for result in results]
        values = [
            None if point_id is None else self._value(result)
            for point_id, result in zip(ids, results, strict=True)
        ]
        for point_id, result, value in zip(ids, results, values, strict=True):
            if point_id is None:
                self._add(result)
            elif point_id in self._spares:
                params, seed = self._spares[point_id]
                self.optimizer.add(params, value, seed=seed)
            else:
                self.optimizer.tell(point_id, value)

    def _id_of(self, result: Point) -> int | None:
        given = result.get("_id")
        if _is_blank(given):
            return None
        if not isinstance(given, numbers.Real) or not (
            given in self._spares or (given % 1 == 0 and 0 <= float(given) < self.optimizer.next_id)
        ):
            raise TrialError(f"_id {given} was never suggested")
        return int(float(given))

    def _value(self, result: Point) -> Any:
        if result.get("xopt_error") is True:  # such a row may have no outputs at all
            return None
        named = self.optimizer.objective is not None
        names = (
            self.optimizer.needed_outputs(self.vocs.output_names) if named else [self._objective]
        )
        for name in names:
            if name not in result:
                raise TrialError(f"the result for _id {result.get('_id')} has no {name}")
        return {name: result[name] for name in names} if named else result[self._objective]

    def _add(self, result: Point) -> None:
        try:
            params = {name: result[name] for name in self.vocs.variables if name in result}
            params |= {name: own.index(params[name]) for name, own in self._by_place().items()}
            seed = result.get(self._seed_name) if self._seed_name else None
            self.optimizer.add(
                params, self._value(result), seed=None if _is_blank(seed) else int(seed or 0)
            )
        except (KeyError, ValueError) as error:  # the standard lets any point be given
            _log.warning("a result without _id is left out: %s", error)

    def recommendation(self) -> Point:
        """The best point to use, with the constants."""
        return self._with_constants(self.optimizer.result().params)


def _parameter(name: str, variable: Any) -> asktell.Real | asktell.Integer | asktell.Choice:
    start = variable.default_value
    if hasattr(variable, "values"):
        if all(isinstance(value, numbers.Real) for value in variable.values):
            values = sorted(variable.values)
            middle = values[len(values) // 2] if start is None else start
            return asktell.Choice(min(values, key=lambda value: abs(value - middle)), values)
        values = sorted(variable.values, key=repr)
        return asktell.Choice(values[0], values)
    low, high = variable.domain
    if start is None:
        start = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)
    if variable.dtype is None or np.dtype(variable.dtype).kind not in "iu":
        return asktell.Real(start, low, high)
    low, high = np.ceil(low), np.floor(high)
    if low > high:
        raise SettingsError(f"variable {name} is whole, but its domain has no whole number")
    ends = (int(end) if math.isfinite(end) else None for end in (low, high))
    return asktell.Integer(int(np.clip(round(start), low, high)), *ends)


def _limits(problem: Any) -> Iterator[str]:
    for name, limit in problem.constraints.items():
        if isinstance(limit, vocs.BoundsConstraint):
            ends = zip((">=", "<="), limit.range, strict=True)
        else:
            sign = "<=" if isinstance(limit, vocs.LessThanConstraint) else ">="
            ends = zip([sign], [limit.value], strict=True)
        yield from (f"{_quoted(name)} {sign} {end!r}" for sign, end in ends if math.isfinite(end))


def _quoted(name: str) -> str:
    mark = next((mark for mark in "\"'" if mark not in name), "`")
    return name if name.isidentifier() else mark + name + mark


def _declare_seed(problem: Any, name: str) -> Any:
    """Returns a copy without the seed: Xopt reads the generator's, and overwrites its constants."""
    others = {key: constant for key, constant in problem.constants.items() if key != name}
    own = problem.model_copy()
    own.constants = others
    problem.constants = others | {name: vocs.Constant(value=0, dtype=int)}
    return own


def _is_blank(cell: object) -> bool:
    """A table fills a missing entry with NaN."""
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _is_maximized(goal: object) -> bool:
    return isinstance(goal, vocs.MaximizeObjective)
