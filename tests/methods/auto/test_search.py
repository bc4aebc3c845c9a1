"""What the default method's mechanisms are for. `benchmarks/` has its score."""

import numpy as np
import pytest
import threadpoolctl
from scipy.optimize import rosen

import asktell
from helpers import noisy, run, solve


def test_it_learns_a_rotated_ill_conditioned_hessian():
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
    hessian = axes * np.geomspace(1, 1e4, 5) @ axes.T
    result = solve(lambda x: x @ hessian @ x / 2, 3 * axes[:, 0], bounds=[(-5, 5)] * 5, budget=400)
    assert result.value < 1e-4
    assert np.linalg.eigvalsh(result.hessian) == pytest.approx(np.geomspace(1, 1e4, 5), rel=0.1)


@pytest.mark.parametrize("seed", [53, 65])
def test_the_hessian_is_right_also_long_after_the_search_has_converged(seed):
    rng, curvatures = np.random.default_rng(seed), np.geomspace(1, 1e4, 5)
    axes, least = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.uniform(1, 2, 5)
    hessian = axes * curvatures @ axes.T
    result = solve(
        lambda x: (x - least) @ hessian @ (x - least) / 2, np.zeros(5), budget=150, seed=seed
    )
    assert np.linalg.eigvalsh(result.hessian) == pytest.approx(curvatures, rel=0.1)


def test_a_solvers_jitter_does_not_shrink_the_search_to_nothing():
    weights = np.geomspace(1, 30, 16)

    def smooth(x):
        return weights @ (x - 1) ** 2 + 3 * np.sum(x - 1) ** 2

    def jittery(x):
        return smooth(x) * (1 + 0.01 * np.sin(1e6 * np.sum(x * weights)))

    result = solve(jittery, np.zeros(16), bounds=[(-4, 4)] * 16, budget=120)
    assert smooth(result.x) < 0.01 * smooth(np.zeros(16))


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


@pytest.mark.parametrize("seed", range(4))
def test_it_zooms_in_on_an_optimum_beside_the_bound_of_a_wide_range(seed):
    """Its first steps fail, so that the trust region may be left long before it is done."""

    def cost(x):
        return np.sum(x + 4 / (x + 0.1))

    result = solve(noisy(cost, 0.01), [20, 20], bounds=[(0, 1000)] * 2, budget=600, seed=seed)
    assert cost(result.x) < 9  # from 40.4, and 7.8 at best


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


def test_a_penalty_is_treated_as_a_wall_and_not_as_a_slope():
    def loss(x):
        return 1e6 if x[0] + x[1] > 1 else np.sum((x - 1.5) ** 2)

    ends = [
        loss(solve(noisy(loss, 0.01), [-2] * 3, bounds=[(-4, 4)] * 3, budget=400, seed=seed).x)
        for seed in range(5)
    ]
    assert max(ends) < 2.5  # from 36.75, and 2 at best


@pytest.mark.parametrize("seed", range(4))
def test_a_good_start_is_not_thrown_away_by_too_wide_probes(seed):
    def steep(x):
        return np.sum(np.cosh(2 * x) - 1)

    start = np.array([0.4, 0.2, -0.3, 0.3, 0.1])
    result = solve(noisy(steep, 0.01), start, bounds=[(-10, 10)] * 5, budget=200, seed=seed)
    assert steep(result.x) < steep(start) / 10


def test_the_descent_does_not_climb_the_walls_that_the_model_has_found():
    best = np.linspace(-0.5, 0.5, 8)

    def steep(x):
        return float(np.sum(np.cosh(x - best) - 1))

    start = best + 0.3 * (-1) ** np.arange(8)
    result = solve(noisy(steep, 0.1), start, bounds=[(-30, 30)] * 8, budget=330, seed=0)
    assert steep(result.x) < steep(start) / 10


@pytest.mark.parametrize("seed", range(4))
def test_growing_steps_do_not_run_away(seed):
    opt = asktell.Optimizer([1.0, 1.0], budget=200, seed=seed)
    told = run(opt, lambda trial: np.hypot(*trial.x - [300, -200]))
    assert max(np.abs(trial.x).max() for trial in told) < 2e4
    assert opt.result().x == pytest.approx([300, -200], abs=5)


def test_wide_probes_do_not_bias_the_answer_of_a_lopsided_objective():
    def lopsided(x):
        return np.sum(np.exp(x) - x)

    ends = [
        solve(noisy(lopsided, 0.5), [2, -3, 1], bounds=[(-6, 6)] * 3, budget=500, seed=seed).x
        for seed in range(6)
    ]
    assert abs(np.mean(ends)) < 0.1


def test_it_passes_over_ripples_and_then_settles_in_one():
    def rastrigin(x):
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))

    start, bounds = np.linspace(2, 4, 6), [(-5, 5)] * 6
    ends = [solve(rastrigin, start, bounds=bounds, budget=1000, seed=seed).x for seed in range(3)]
    assert np.median([rastrigin(x) for x in ends]) < 8


def test_a_correction_does_not_overshoot_along_a_coupling_that_the_surface_lacks():
    def coupled(x):
        return (x @ x + x.sum() ** 2) / 200

    start, loss = np.linspace(-1, 3, 100), noisy(coupled, 1)
    opt = asktell.Optimizer(start, bounds=[(-1.2, 3)] * 100, budget=4000, seed=1)
    ends = []
    for _ in range(8):
        run(opt, lambda trial: loss(trial.x), until=100)
        ends.append(coupled(opt.result().x))
    assert max(ends[4:]) < 0.12 * coupled(start)


def test_it_finds_the_soft_parameters_among_many():
    weight = np.geomspace(1, 1e3, 40)
    start = 3 / np.sqrt(weight)
    result = solve(noisy(lambda x: weight @ x**2, 0.3), start, bounds=[(-5, 5)] * 40, budget=1600)
    assert weight @ result.x**2 < 0.02 * weight @ start**2


def test_confirmation_runs_that_agree_by_luck_do_not_give_a_narrow_interval():
    rng = np.random.default_rng(0)

    def value_of(trial):
        sd = 0.1 if trial.role.startswith("confirmation") else 1
        return trial.x @ trial.x + sd * rng.standard_normal()

    opt = asktell.Optimizer([1.0, 1.0], budget=200, seed=1)
    run(opt, value_of)
    result = opt.result()
    assert result.interval[1] - result.value > 2 * 4.3 * result.stderr


def test_the_archive_of_a_long_run_stops_growing():
    opt = asktell.Optimizer([1.0], budget=20_000, seed=1, parallel=256)
    loss = noisy(lambda x: x @ x, 1)
    run(opt, lambda trial: loss(trial.x), until=10_000)
    kept = len(opt.to_bytes())
    run(opt, lambda trial: loss(trial.x), until=5_000)
    assert len(opt.to_bytes()) < 1.1 * kept
    assert opt.result().x == pytest.approx([0], abs=0.1)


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


def test_a_smooth_objective_is_solved_in_tens_of_runs():
    def loss(x):
        return np.sum(np.exp(x - 1) - x) + (x[0] - x[1]) ** 2

    assert solve(loss, [0.5, 2.0, 1.4, 0.7], budget=60).value < 1e-8


def test_eight_at_a_time_beat_one_in_the_same_number_of_rounds():
    serial, wide = (
        np.median(
            [solve(rosen, np.zeros(4), budget=25 * n, parallel=n, seed=s).value for s in range(5)]
        )
        for n in (1, 8)
    )
    assert wide < serial / 5


def test_a_kink_does_not_jam_the_search():
    def cost(x):
        return x.sum() + 30 * max(0, np.sum(1 / x) - 1)

    assert solve(cost, [4.0, 7.0, 9.0], bounds=[(0.3, 15)] * 3, budget=150).value < 9.1


def test_once_converged_it_starts_again_and_keeps_the_best():
    def wells(x):
        return min((x[0] - 1) ** 2 + 1, (x[0] - 4) ** 2)

    assert solve(wells, [0.8], bounds=[(0, 6)], budget=80).x == pytest.approx([4], abs=1e-3)
