"""No small fault of a simulator sends the search off a cliff."""

import random

import numpy as np
import pytest
from scipy.optimize import rosen

from asktell import Integer, Match, Optimizer, Real
from helpers import reloaded, run, solve

BOX = {"space": np.full(4, 5.0), "bounds": [(0, 10)] * 4}


def residuals(x):
    return np.append((x - [2, 7, 4, 6]) * [1, 2, 1.5, 3], np.ones(100))


def cost(x):
    return float(residuals(x) @ residuals(x))


@pytest.mark.parametrize("jitter", [1e-12, 1e-9])
def test_last_digits_that_differ_are_not_noise(jitter):
    opt = Optimizer([-1.2, 1.0], budget=160, seed=1)
    run(opt, lambda trial: rosen(trial.x) * random.Random(trial.id).gauss(1, jitter))
    assert rosen(opt.result().x) < 1e-10
    assert not opt.result().notes


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("function", "is_rough"),
    [
        (rosen, False),
        (lambda x: np.sum(np.floor(7 * np.abs(np.cumsum(x - 0.3))) ** 2), True),
    ],
)
def test_terraces_are_rough_ground_and_a_curved_valley_is_not(function, is_rough, seed):
    opt, roles = Optimizer(np.full(4, -1.0), budget=200, seed=seed), set()
    run(opt, lambda trial: roles.add(trial.role) or function(trial.x), until=90)
    assert bool({"plus", "restart"} & roles) == is_rough


def test_a_fit_whose_steps_blow_up_does_not_widen_them():
    def misfit(x):
        return x[0] * np.exp(x[1] / (np.arange(50, 130, 5) + x[2])) / 1e4

    observed = misfit([0.0056, 6181, 345])
    with np.errstate(all="ignore"):
        values = [
            solve(misfit, [0.02, 4000, 250], budget=100, objective=Match(observed), seed=seed).value
            for seed in range(3)
        ]
    assert np.median(values) < 1e-3  # from 17 at the start


def test_a_flag_that_does_not_bind_costs_next_to_nothing():
    settings = {"bounds": [(-2, 2)] * 2, "budget": 150, "objective": "cost"}
    result = solve(
        lambda x: {"cost": rosen(x), "stable": x[1] < 1.4},
        [-1.2, 1.0],
        constraints=["stable >= 0.5"],
        **settings,
    )
    assert (result.value, result.feasible) == (pytest.approx(0, abs=1e-6), True)  # from 24


@pytest.mark.parametrize("match", [False, True])
@pytest.mark.parametrize("false_run", [0, 1, 4, 6, 11, 30])
def test_one_false_zero_is_found_out_and_named(match, false_run):
    told = residuals if match else cost
    opt = Optimizer(**BOX, budget=55, seed=false_run, objective=Match(0) if match else None)
    run(opt, lambda trial: told(trial.x) * (trial.id != false_run))
    result = reloaded(opt).result()
    assert cost(result.x) < 100.01
    assert result.improvement == pytest.approx(cost(BOX["space"]) - 100, abs=0.01)
    assert f"Run {false_run} was set aside" in result.notes[0]


@pytest.mark.parametrize("match", [False, True])
@pytest.mark.parametrize("is_false", [False, True])
def test_a_step_far_worse_than_all_around_it_is_run_again(match, is_false):
    told, steps, runs = residuals if match else cost, [], []

    def measure(trial):
        steps.extend([trial] * (trial.role == "step"))
        is_there = len(steps) >= 4 and np.array_equal(trial.x, steps[3].x)
        runs.extend([trial] * is_there)
        return told(trial.x) * (1000 if is_there and not (is_false and len(runs) > 1) else 1)

    opt = Optimizer(**BOX, budget=55, seed=1, objective=Match(0) if match else None)
    run(opt, measure)
    assert len(runs) >= 3 if is_false else len(runs) == 2
    assert (f"Run {steps[3].id} was set aside" in str(opt.result())) == is_false
    assert cost(opt.result().x) < 100.1


def test_a_false_zero_among_noisy_runs_is_found_out_too():
    opt = Optimizer(**BOX, budget=80, seed=1)
    run(opt, lambda trial: random.Random(trial.id).gauss(cost(trial.x), 0.1) * (trial.id != 25))
    assert cost(opt.result().x) < 100.3
    assert "Run 25 was set aside" in opt.result().notes[0]


def test_a_false_zero_at_the_very_end_does_not_look_sure():
    opt = Optimizer(**BOX, budget=25, seed=1)
    run(opt, lambda trial: cost(trial.x) * (trial.id != 23))
    assert opt.result().value >= 100
    assert "did not repeat what the search had measured" in str(opt.result())


def test_seeds_that_fail_do_not_stall_a_noisy_search():
    def mean(p):
        return (p["rate"] - 2) ** 2 + (p["n"] - 7) ** 2 + (p["drift"] + 1) ** 2

    def measure(trial):
        noise = random.Random(trial.seed + trial.params["n"]).gauss(0, 0.3)
        return None if trial.seed % 9 == 0 else mean(trial.params) + noise

    space = {"rate": Real(5.0, 0.1, 10.0, log=True), "n": Integer(3, 1, 12), "drift": Real(1.0)}
    ends = []
    for seed in range(6):
        run(opt := Optimizer(space, budget=300, seed=seed, parallel=4), measure)
        opt.extend(0)  # it halts if the start's own seed is one of those that fail
        run(opt, measure)
        ends.append(mean(opt.result().params))
    assert np.median(ends) < 0.1  # from 29
    assert max(ends) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_without_noise_the_answer_is_the_best_run(seed):
    def well_in_a_plain(x):
        return -36 * max(0, 1 - np.sum((x[:2] - [2, 3]) ** 2) / 2) ** 2 + 0.01 * (x[2] - 5) ** 2

    result = solve(well_in_a_plain, [5.0, 5.0, 4.0], bounds=[(0, 10)] * 3, budget=100, seed=seed)
    assert well_in_a_plain(result.x) <= result.best_seen + 1e-10


@pytest.mark.parametrize("parallel", [1, 8])
@pytest.mark.parametrize(("place", "claimed", "end"), [(9, -500, 9), (9, -900, 9), (4, -500, 2)])
def test_a_run_added_while_trials_are_out_moves_the_descent_if_it_proves_better(
    place, claimed, end, parallel
):
    def measure(trial):
        mean = min(np.sum((trial.x - 2) ** 2), np.sum((trial.x - 9) ** 2) - 500)
        return mean + random.Random(trial.seed).gauss(0, 1)

    opt = Optimizer(np.full(30, 3.0), bounds=[(0, 10)] * 30, budget=300, seed=1, parallel=parallel)
    run(opt, measure, until=100)
    opt.ask()
    opt.add(np.full(30, place), claimed)
    run(opt, measure)
    assert opt.result().x == pytest.approx(np.full(30, end), abs=0.3)


@pytest.mark.parametrize("match", [False, True])
@pytest.mark.parametrize("start", [[1, 450, 5], [2, 452, 3]])
def test_a_narrow_peak_far_from_zero_is_fitted_from_a_good_start(match, start):
    def peak(x):
        return x[0] * np.exp(-(((np.linspace(400, 500, 101) - x[1]) / x[2]) ** 2))

    def misfit(x):
        return peak(x) - peak([1.5, 451, 4])

    told = misfit if match else lambda x: misfit(x) @ misfit(x)
    result = solve(told, start, budget=40 if match else 90, objective=Match(0) if match else None)
    assert result.x == pytest.approx([1.5, 451, 4], abs=1e-4)
