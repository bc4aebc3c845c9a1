"""A solver for SimOpt's own experiments."""

from typing import Any, ClassVar

import asktell
from asktell_adapters._extras import needs_extra

with needs_extra("simopt", "asktell_adapters.simopt"):
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt import base

__all__ = ["Solver"]

_RECOMMENDATIONS = 50  # SimOpt simulates each one again afterwards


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
    constraint_type: ClassVar[Any] = base.ConstraintType.BOX
    variable_type: ClassVar[Any] = base.VariableType.MIXED
    gradient_needed: ClassVar[bool] = False

    def solve(self, problem: Any) -> None:
        if problem.n_stochastic_constraints or problem.n_objectives != 1:
            raise asktell.SettingsError(
                f"{problem.name} has stochastic constraints or several objectives, which asktell "
                "does not take"
            )
        optimizer = asktell.Optimizer(
            self._space(problem),
            budget=self.budget.total,
            method=asktell.Method(self.factors["method"], **self.factors["options"]),
            seed=int(self.rng_list[2].random() * 2**32),
            maximize=problem.minmax[0] > 0,
            common_seeds=self.factors["crn_across_solns"],
            confirm=0,  # SimOpt's post-replications do this
        )
        self._recommend(tuple(problem.factors["initial_solution"]), problem)
        while not optimizer.done:
            for trial in optimizer.ask():
                self.budget.request(1)
                optimizer.tell(trial, self._replicate(trial, problem))
            due = (
                self.budget.used - self.intermediate_budgets[-1]
                >= self.budget.total / _RECOMMENDATIONS
            )
            if due or optimizer.done:
                self._recommend(tuple(optimizer.result().params.values()), problem)

    def _space(self, problem: Any) -> dict[str, asktell.Real | asktell.Integer]:
        whole = [problem.variable_type == base.VariableType.DISCRETE] * problem.dim
        if (
            problem.variable_type == base.VariableType.MIXED
        ):  # only a drawn point shows which is which
            whole = [isinstance(v, int) for v in problem.get_random_solution(self.rng_list[1])]
        entries = zip(
            whole,
            problem.factors["initial_solution"],
            problem.lower_bounds,
            problem.upper_bounds,
            strict=True,
        )
        return {
            f"x{i}": (asktell.Integer if is_whole else asktell.Real)(*ends)
            for i, (is_whole, *ends) in enumerate(entries)
        }

    def _replicate(self, trial: asktell.Trial, problem: Any) -> float | None:
        x = tuple(trial.params.values())
        if not problem.check_deterministic_constraints(x):
            return None
        solution = base.Solution(x, problem)
        # The seed picks a subsubstream within this macroreplication's own streams.
        places = [[*rng.s_ss_sss_index[:2], trial.seed] for rng in self.solution_progenitor_rngs]
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=place) for place in places], copy=False)
        problem.simulate(solution, 1)
        return float(solution.objectives[0][0])

    def _recommend(self, x: tuple[float, ...], problem: Any) -> None:
        if not self.recommended_solns or problem.check_deterministic_constraints(x):
            self.recommended_solns.append(base.Solution(x, problem))
            self.intermediate_budgets.append(self.budget.used)
