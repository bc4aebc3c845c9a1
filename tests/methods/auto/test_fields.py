"""Fits with more parameters than runs, and fits whose outputs jump."""

import numpy as np
import pytest

import asktell
from asktell.methods.numerics import matching_pursuit
from asktell.methods.numerics.bases import orthonormalising
from benchmarks.quality import fields, jumps
from helpers import reloaded, run, run_unevenly

AQUIFER = fields.aquifer(10, 70)


def gap(problem, x):
    return (problem.mean(x) - problem.optimum) / (problem.mean(problem.start) - problem.optimum)


def optimizer(problem, **settings):
    return asktell.Optimizer(
        problem.start,
        bounds=np.column_stack([problem.low, problem.high]),
        **{"budget": problem.budget, "seed": 1, "objective": asktell.Match(problem.observed)}
        | settings,
    )


def test_a_basis_spans_moves_of_any_length_and_nothing_more():
    rng = np.random.default_rng(0)
    moves = rng.standard_normal((5, 50)) * np.logspace(-4, 2, 5)[:, None]
    table = np.vstack([moves, moves[1] + moves[2], np.zeros(50)])
    basis = table.T @ orthonormalising(table @ table.T)
    assert basis.T @ basis == pytest.approx(np.eye(5), abs=1e-9)
    assert moves @ basis @ basis.T == pytest.approx(moves)


@pytest.mark.parametrize("is_sparse", [True, False])
def test_it_tells_sparse_outputs_from_dense_ones(is_sparse):
    rng = np.random.default_rng(0)
    truth = rng.lognormal(0, 0.5, (30, 200)) * (rng.random((30, 200)) < (0.02 if is_sparse else 1))
    columns = rng.choice([-1.0, 1.0], (60, 200))
    assert matching_pursuit.beats_dense(columns, truth @ columns.T, 60) == is_sparse


@pytest.mark.parametrize("trouble", ["none", "noise", "lost runs", "parallel", "asynchronous"])
def test_a_field_is_fitted_in_fewer_runs_than_it_has_cells(trouble):
    rng = np.random.default_rng(0)

    def simulate(trial):
        heads = AQUIFER.simulate(trial.x, 0) + rng.normal(0, 0.02 * (trouble == "noise"), 50)
        return None if trouble == "lost runs" and trial.id % 9 == 2 else heads

    is_asynchronous = trouble == "asynchronous"
    workers = 4 if is_asynchronous or trouble == "parallel" else 1
    opt = optimizer(AQUIFER, parallel=workers, asynchronous=is_asynchronous)
    (run_unevenly if is_asynchronous else run)(opt, simulate)
    result = opt.result()
    assert gap(AQUIFER, result.x) < 0.05
    assert result.params_stderr is result.params_interval is None
    assert "no standard errors" in result.notes[-1]


def test_probes_narrow_where_they_fail():
    def simulate(trial):
        return None if np.abs(trial.x).min() > 0.05 else AQUIFER.simulate(trial.x, 0)

    run(opt := optimizer(AQUIFER), simulate)
    assert gap(AQUIFER, opt.result().x) < 0.2


def test_a_prior_keeps_a_large_field_near_its_start():
    matrix = np.random.default_rng(0).standard_normal((3, 1500)) / 1500**0.5
    space = {f"k{i}": asktell.Real(0.0, prior=1.0) for i in range(1500)}
    opt = asktell.Optimizer(space, budget=40, seed=1, objective=asktell.Match([1.0, -1, 0.5], 0.02))
    run(opt, lambda trial: matrix @ trial.x, until=30)
    run(opt := reloaded(opt), lambda trial: matrix @ trial.x)
    result = opt.result()
    misses = (matrix @ result.x - [1, -1, 0.5]) / 0.02
    assert result.value == pytest.approx(misses @ misses + result.x @ result.x)
    assert 0.01 < misses @ misses < 100  # without the prior it would be 0


def test_a_fit_gets_past_a_jump_and_ends_under_its_own_loss():
    problem = jumps.siphon(4)
    opt, episodes = optimizer(problem, seed=0), set()
    while not opt.done:
        run(opt, lambda trial: problem.simulate(trial.x, 0), until=1)
        state = opt._machine.method_state
        if state.phase == "robust loss" and state.states[state.phase].episodes not in episodes:
            episodes.add(state.states[state.phase].episodes)
            opt = reloaded(opt)
    result = opt.result()
    assert episodes
    assert result.value == pytest.approx(problem.mean(result.x))
    assert gap(problem, result.x) < 0.005
