"""No input is paid for twice without a reason, and a search that has none left says so."""

import collections

import numpy as np
import pytest

import asktell
from asktell import Integer, Match, Optimizer, Real
from asktell.methods.resolution import written, written_around
from helpers import run
from planted import Planted


def most_paid(told):
    return max(collections.Counter(trial.x.tobytes() for trial in told).values())


@pytest.mark.parametrize(
    ("number_format", "resolution"),
    [(".1f", (0.1, 0)), (".0f", (1, 0)), (".4f", (1e-4, 0)), (".0e", (0, 1)), (".2e", (0, 0.01))],
)
def test_a_value_is_rounded_as_its_format_writes_it(number_format, resolution):
    rng = np.random.default_rng(0)
    ties = np.arange(-200, 200) / 20
    values = np.append(rng.normal(size=500) * 10.0 ** rng.integers(-5, 5, 500), ties[abs(ties) < 9])
    expected = [float(format(value, number_format)) for value in values]
    assert written(values, *resolution) == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("marks", "resolution", "expected"),
    [
        ((0.12, 0.3, 0.46), (0.1, 0), [0.12, 0.2, 0.3, 0.4, 0.46]),
        ((0.8, 2.2, 30), (0, 1), [0.8, 0.9, *range(1, 10), 10, 20, 30]),
        ((-30, -20, -8), (0, 1), [-30, -20, -10, -9, -8]),
        ((-np.inf, 0, 1), (1, 0), [*range(-40, 2)]),
    ],
)
def test_each_value_that_can_be_written_is_listed_once(marks, resolution, expected):
    assert written_around(np.array(marks), np.array(resolution), 40) == pytest.approx(expected)


def test_points_that_are_written_alike_are_one_input():
    planted = Planted(2, resolution={"x0": (0.1, 0)})
    planted.run([0.32, 1.0], 5.0)
    planted.run([0.28, 1.0], 5.0)
    evidence = planted.evidence
    assert evidence.paid.rows_at(np.array([0.3, 1.0])).tolist() == [0, 1]
    assert evidence.noise.is_exact
    assert evidence.is_new(np.array([0.36, 1.0]))
    assert evidence.is_new(np.array([0.3, 1.0 + 1e-12]))


@pytest.mark.parametrize("parallel", [1, 4])
@pytest.mark.parametrize("log", [False, True])
def test_a_search_ends_once_a_coarse_format_has_no_value_left(parallel, log):
    space, heads = {"recharge": Real(3e-4, 1e-4, 7e-4, log=log)}, Match(32.4, sigma=0.1)
    settings = {"objective": heads, "resolution": {"recharge": (1e-4, 0)}, "parallel": parallel}
    opt = Optimizer(space, budget=120, seed=1, **settings)
    told = run(opt, lambda trial: 20 + 3e4 * round(float(trial.x[0]), 4))
    assert len({round(float(trial.x[0]), 4) for trial in told}) == 7 >= len(told) - 4
    result = opt.result()
    assert round(result.params["recharge"], 4) == 4e-4
    assert result.stop_reason == "finished early: every point has been tried"
    assert not [note for note in result.notes if "budget" in note]


def test_it_does_not_claim_to_have_tried_points_that_it_could_not_list():
    space = {"a": Real(0.5, 0, 1), "b": Real(0.5, 0, 1)}
    opt = Optimizer(space, budget=50, seed=1, constraints=["a + b == 1", "a - b == 0"])
    assert len(run(opt, lambda trial: trial.x.sum())) <= 6
    assert opt.result().stop_reason.endswith("no point could be found that has not been tried")


def test_a_best_run_right_on_a_constraint_is_repeated_as_it_is():
    space = {"a": Real(0.1, 0, 1), "b": Real(0.2, 0, 1)}
    opt = Optimizer(space, budget=50, seed=1, constraints=["a + b <= 1"])
    opt.add([0.5, 0.5], 0.5)
    told = run(opt, lambda trial: np.sum((trial.x - 1) ** 2))
    assert most_paid(told) <= 2
    assert opt.result().value == 0.5


def test_a_run_beyond_the_bounds_is_not_repeated_within_them():
    def outputs(x):
        return {"cost": np.sum((x - [3, 1]) ** 2), "stable": float(x[0] < 8)}

    goal = {"objective": "cost", "constraints": ["stable >= 0.5"]}
    opt = Optimizer([1.0, 4.0], bounds=[(0, 5)] * 2, budget=60, seed=1, **goal)
    opt.add([9.0, 2.0], outputs(np.array([9.0, 2.0])))
    assert most_paid(run(opt, lambda trial: outputs(trial.x))) <= 3


def test_an_exact_answer_is_confirmed_once_however_many_workers_there_are():
    opt = Optimizer(np.ones(5), budget=48, seed=1, parallel=8)
    told = run(opt, lambda trial: np.sum((trial.x - 0.3) ** 4))
    assert [trial.role for trial in told].count("confirmation") == 1
    assert len(told) == 48


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_descent_without_noise_reads_a_paid_input_from_the_archive(asynchronous):
    space = {f"n{i}": Integer(0, 0, 3) for i in range(150)}
    opt = Optimizer(space, budget=160, seed=1, parallel=16, asynchronous=asynchronous)
    told = run(opt, lambda trial: np.sum((trial.x - 2) ** 2))
    searched = [trial for trial in told if trial.role not in ("repeat", "confirmation")]
    assert most_paid(searched) == 1
    assert len(told) == 160
    assert opt.result().improvement > 100


def test_an_amended_search_does_not_run_its_start_again(tmp_path):
    seen = []
    for level, budget in ((2.0, 15), (3.0, 30)):
        settings = {"budget": budget, "seed": 1, "campaign": tmp_path, "amend": True}
        asktell.minimize(
            lambda x: seen.append(x.tolist()) or x, [1.0, 1.0], objective=Match(level), **settings
        )
    assert len(seen) == 30
    assert seen.count([1.0, 1.0]) == 1


def test_an_amendment_with_more_digits_lets_an_exhausted_search_go_on(tmp_path):
    def fitted(digits):
        settings = {"budget": 60, "seed": 1, "campaign": tmp_path, "amend": True}
        return asktell.minimize(
            lambda x: 30 * round(x["rate"], digits),
            {"rate": Real(0.3, 0.1, 0.7)},
            objective=Match(12.9, sigma=0.1),
            resolution={"rate": (10.0**-digits, 0)},
            **settings,
        )

    assert fitted(1).stop_reason == "finished early: every point has been tried"
    finer = fitted(4)
    assert finer.params["rate"] == pytest.approx(0.43, abs=1e-4)
    assert not [note for note in finer.notes if "set aside" in note]


def test_a_start_that_failed_is_run_again_before_the_inputs_count_as_exhausted():
    space = {"a": Integer(1, 0, 1), "b": Integer(1, 0, 1)}
    opt = Optimizer(space, budget=10, seed=1, parallel=8)
    run(opt, lambda trial: None if trial.id == 0 else -trial.x.sum())
    assert opt.result().params == {"a": 1, "b": 1}
