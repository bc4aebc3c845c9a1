"""The solver in SimOpt's experiments. It pins NumPy, so `test_environments` runs these."""

import os

import pytest

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
experiments = pytest.importorskip("simopt.experiment_base")
pytestmark = pytest.mark.slow


def solved(name, budget, **factors):
    """The last recommendation, simulated afresh."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    from asktell_adapters.simopt import Solver

    experiment = experiments.ProblemSolver(
        solver=Solver(fixed_factors=factors),
        problem_name=name,
        problem_fixed_factors={"budget": budget},
        create_pickle=False,
    )
    assert not experiment.check_compatibility()
    experiment.run(n_macroreps=1, n_jobs=1)
    problem, answer = experiment.problem, experiment.all_recommended_xs[0][-1]
    assert problem.check_deterministic_constraints(answer)
    solution = Solution(answer, problem)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[99, i, 0]) for i in range(problem.model.n_rngs)])
    problem.simulate(solution, 50 if name == "NETWORK-1" else 3000)
    return solution


def test_a_budget_on_the_total_is_used_up():
    solution = solved("FACSIZE-2", 1000)
    assert 480 < sum(solution.x) <= 500
    assert solution.objectives_mean[0] > 0.7


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_shares_keep_their_sum_and_improve(method):
    assert solved("NETWORK-1", 300, method=method).objectives_mean[0] < 90


def test_a_stochastic_constraint_is_kept():
    solution = solved("FACSIZE-1", 2000)
    assert solution.stoch_constraints_mean[0] < 0.015
    assert solution.objectives_mean[0] < 700


def test_whole_entries_of_a_mixed_problem_are_told_by_the_models_types():
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import VariableType
    from simopt.directory import problem_directory

    from asktell_adapters.simopt import _whole_entries

    class Mixed(problem_directory["SSCONT-1"]):
        variable_type = VariableType.MIXED

        def vector_to_factor_dict(self, vector):
            return {"s": vector[0], "n_days": vector[1]}

    assert _whole_entries(Mixed(), (600, 100), MRG32k3a()) == [False, True]
