"""What the default method's mechanisms are for. `benchmarks/` has its score."""

import numpy as np
import pytest
import threadpoolctl
from scipy.optimize import rosen

import asktell
from asktell.storage import codec
from helpers import noisy, run, solve


def test_it_learns_a_rotated_ill_conditioned_hessian():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    hessian = axes * np.geomspace(1, 1e4, 5) @ axes.T
    result = solve(lambda x: x @ hessian @ x / 2, 3 * axes[:, 0], bounds=[(-5, 5)] * 5, budget=400)
    assert result.value < 1e-4
    assert np.linalg.eigvalsh(result.hessian) == pytest.approx(np.geomspace(1, 1e4, 5), rel=0.1)


def test_it_follows_a_curved_valley():
    assert (
        rosen(solve(noisy(rosen, 0.001), np.zeros(3), bounds=[(-3, 3)] * 3, budget=1000).x) < 0.05
    )


@pytest.mark.parametrize("sd", [0, 0.02])
def test_it_leaves_a_plateau(sd):
    def well(x):
        return min(1, np.sum((x - 8) ** 2) / 6)

    assert well(solve(noisy(well, sd), [1.0, 1.0], bounds=[(0, 10)] * 2, budget=400).x) < 0.02


def test_scales_grow_to_reach_a_far_optimum():
    best = np.array([400, -900, 250])
    result = solve(noisy(lambda x: np.sum((x - best) ** 2), 1), np.ones(3), budget=500)
    assert result.x == pytest.approx(best, abs=1)


def test_it_zooms_in_on_an_optimum_beside_the_bound_of_a_wide_range():
    result = solve(
        noisy(lambda x: np.sum(x + 4 / (x + 0.1)), 0.01),
        [20, 20],
        bounds=[(0, 1000)] * 2,
        budget=600,
    )
    assert np.sum(result.x + 4 / (result.x + 0.1)) < 9  # from 40.4, and 7.8 at best


@pytest.mark.parametrize("start", [-2, 0.7])
def test_it_stays_out_of_a_region_that_crashes(start):
    loss = noisy(lambda x: x @ x, 0.05)
    result = solve(
        lambda x: np.nan if x[0] > 0.5 else loss(x), [start, 2], bounds=[(-4, 4)] * 2, budget=400
    )
    assert result.x == pytest.approx([0, 0], abs=0.15)


def test_an_optimum_at_the_edge_of_a_crash_is_recommended_from_the_safe_side():
    def loss(x):
        return np.nan if x[0] > 1 else (x[1] - 1) ** 2 - x[0]

    for seed in range(5):
        result = solve(noisy(loss, 0.01), [-2, 2], bounds=[(-4, 4)] * 2, budget=400, seed=seed)
        assert 0.7 < result.x[0] <= 1


def test_the_number_of_blas_threads_does_not_change_the_path():
    ends = []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            ends.append(solve(noisy(lambda x: np.sum(x**2), 1), np.ones(12), budget=400))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("printed", [lambda value: value + 1e6, lambda value: round(value, 4)])
def test_it_stays_at_an_optimum_once_rounding_is_all_that_is_left(printed):
    opt = asktell.Optimizer(np.full(4, 3.0), budget=1500, seed=1)
    run(opt, lambda trial: printed(float(np.sum((trial.x - 1) ** 2))) + trial.seed % 5)
    assert opt.result().x == pytest.approx(np.ones(4), abs=0.02)


@pytest.mark.parametrize("size", [40, 300])
def test_it_descends_with_many_parameters(size):
    result = solve(
        noisy(lambda x: x @ x, 0.1), np.ones(size), bounds=[(-2, 2)] * size, budget=12 * size
    )
    assert result.x @ result.x < 0.05 * size


def test_extending_a_finished_run_improves_it():
    opt = asktell.Optimizer(np.zeros(4), bounds=[(-3, 3)] * 4, budget=150, seed=1)
    loss = noisy(rosen, 0.01)
    run(opt, lambda trial: loss(trial.x))
    before = rosen(opt.result().x)
    opt.extend(850)
    run(opt, lambda trial: loss(trial.x))
    assert rosen(opt.result().x) < before / 5


@pytest.mark.parametrize("parallel", [2, 3, 7, 16, 32])
@pytest.mark.parametrize("size", [1, 3, 10])
def test_every_block_is_whole_rounds_of_the_workers(parallel, size):
    opt = asktell.Optimizer(np.ones(size), budget=20 * parallel, seed=1, parallel=parallel)
    loss = noisy(lambda x: x @ x, 0.1)
    while trials := opt.ask():
        assert len(trials) % parallel == 0
        run(opt, lambda trial: loss(trial.x), until=len(trials))


@pytest.mark.parametrize("size", [1, 2])
def test_no_point_is_run_twice_on_one_seed(size):
    opt = asktell.Optimizer(np.ones(size), budget=200, seed=1, parallel=8)
    told = run(opt, lambda trial: trial.x @ trial.x + trial.seed % 3)
    assert len({(trial.seed, *trial.x) for trial in told}) == len(told)


def test_a_newer_revision_is_refused():
    state = codec.unseal("checkpoint", asktell.Optimizer([1.0], budget=9).to_bytes())
    state["method"]["revision"] += 1
    with pytest.raises(asktell.CheckpointError, match="newer revision of auto"):
        asktell.Optimizer.from_bytes(codec.seal("checkpoint", state))
