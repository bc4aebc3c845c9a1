"""A solver for SimOpt's own experiments."""

import contextlib
from typing import Any, ClassVar

import numpy as np

import asktell
from asktell_adapters._extras import needs_extra
from asktell_adapters.facets import AllowedSet, Array, linear_text

with needs_extra("simopt", "asktell_adapters.simopt"):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt import base

__all__ = ["Solver"]

_RECOMMENDATIONS = 50  # SimOpt simulates each one again afterwards
_EXAMPLES_PER_PARAMETER = 20
_INWARD = (0, 1e-12, 1e-9, 1e-6)  # shares of the way to the centre, against rounding on a wall

Vector = tuple[float, ...]


class SolverConfig(base.SolverConfig):  # type: ignore[misc]
    method: str = "auto"
    options: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)


class Solver(base.Solver):  # type: ignore[misc]
    """`Solver(fixed_factors={"method": "SPSA", "options": {"c": 0.5}})`; by default, auto."""

    name: str = "ASKTELL"
    class_name_abbr: ClassVar[str] = "ASKTELL"
    class_name: ClassVar[str] = "asktell"
    config_class: ClassVar[type] = SolverConfig
    objective_type: ClassVar[Any] = base.ObjectiveType.SINGLE
    constraint_type: ClassVar[Any] = base.ConstraintType.STOCHASTIC
    variable_type: ClassVar[Any] = base.VariableType.MIXED
    gradient_needed: ClassVar[bool] = False

    def solve(self, problem: Any) -> None:
        if problem.n_objectives != 1:
            raise asktell.SettingsError(f"{problem.name} has several objectives; asktell takes one")
        domain = _Domain(problem, self.rng_list[1])
        stochastic = [f"excess[{i}] <= 0" for i in range(problem.n_stochastic_constraints)]
        optimizer = asktell.Optimizer(
            domain.space,
            budget=self.budget.total,
            method=asktell.Method(self.factors["method"], **self.factors["options"]),
            seed=int(self.rng_list[2].random() * 2**32),
            maximize=problem.minmax[0] > 0,
            common_seeds=self.factors["crn_across_solns"],
            # SimOpt's post-replications measure the answer, but cannot back away from a limit.
            confirm=None if stochastic else 0,
            objective="value" if stochastic else None,
            constraints=[*domain.constraints, *stochastic],
        )
        self._recommend(tuple(problem.factors["initial_solution"]), problem)
        while not optimizer.done:
            for trial in optimizer.ask():
                self.budget.request(1)
                x = domain.allowed(trial.params)
                optimizer.tell(
                    trial, None if x is None else self._replicate(x, trial.seed, problem)
                )
            due = (
                self.budget.used - self.intermediate_budgets[-1]
                >= self.budget.total / _RECOMMENDATIONS
            )
            if (due or optimizer.done) and (x := domain.allowed(optimizer.result().params)):
                self._recommend(x, problem)

    def _replicate(self, x: Vector, seed: int, problem: Any) -> Any:
        solution = base.Solution(x, problem)
        # The seed picks a subsubstream within this macroreplication's own streams.
        places = [[*rng.s_ss_sss_index[:2], seed] for rng in self.solution_progenitor_rngs]
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=place) for place in places], copy=False)
        problem.simulate(solution, 1)
        value = float(solution.objectives[0][0])
        if problem.n_stochastic_constraints:
            return {"value": value, "excess": solution.stoch_constraints[0]}
        return value

    def _recommend(self, x: Vector, problem: Any) -> None:
        self.recommended_solns.append(base.Solution(x, problem))
        self.intermediate_budgets.append(self.budget.used)


class _Domain:
    """A problem's variables and deterministic constraints, of which SimOpt gives only a test."""

    def __init__(self, problem: Any, rng: Any) -> None:
        self._problem = problem
        start = tuple(problem.factors["initial_solution"])
        self._whole = _whole_entries(problem, start, rng)
        entries = zip(self._whole, start, problem.lower_bounds, problem.upper_bounds, strict=True)
        self.space = {
            f"x{i}": (asktell.Integer if whole else asktell.Real)(*ends)
            for i, (whole, *ends) in enumerate(entries)
        }
        self.constraints: list[str] = []
        self._centre: Array = np.array(start, float)
        if problem.constraint_type.value > base.ConstraintType.BOX.value and self._allows(start):
            self._explore(start, rng)

    def _explore(self, start: Vector, rng: Any) -> None:
        problem, examples = self._problem, [start]
        with contextlib.suppress(NotImplementedError):
            count = _EXAMPLES_PER_PARAMETER * (len(start) + 1)
            examples += [problem.get_random_solution(rng) for _ in range(count)]
        ends = np.array([problem.lower_bounds, problem.upper_bounds], float)
        region = AllowedSet(self._allows, np.array([*filter(self._allows, examples)], float), *ends)
        self.constraints = [linear_text(*facet, list(self.space)) for facet in region.facets]
        self._centre = region.centre

    def _allows(self, x: Any) -> bool:
        return bool(self._problem.check_deterministic_constraints(tuple(x)))

    def allowed(self, params: dict[str, Any]) -> Vector | None:
        entries = list(zip(self._whole, params.values(), self._centre.tolist(), strict=True))
        for share in _INWARD:
            x = tuple(own if whole else own + share * (mid - own) for whole, own, mid in entries)
            if self._allows(x):
                return x
        return None


def _whole_entries(problem: Any, start: Vector, rng: Any) -> list[bool]:
    if problem.variable_type != base.VariableType.MIXED:
        return [problem.variable_type == base.VariableType.DISCRETE] * len(start)
    # Nothing lists them. A drawn point may show which they are, or the model's declared types.
    whole = [isinstance(value, int) for value in problem.get_random_solution(rng)]
    fields = problem.model.config_class.model_fields
    declared = {field.alias or name: field.annotation for name, field in fields.items()}
    for name, place in problem.vector_to_factor_dict(tuple(range(len(start)))).items():
        if declared.get(name) is int and place in range(len(start)):
            whole[int(place)] = True
    return whole
