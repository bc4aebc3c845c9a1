"""Predictions, alternatives, enqueued points and the curve of a trade-off."""

import itertools

import numpy as np
import pytest

import asktell
from asktell import (
    Campaign,
    Choice,
    Integer,
    Match,
    Optimizer,
    Real,
    SettingsError,
    TrialError,
    digits,
)
from helpers import reloaded, run, run_unevenly

STAFF = {name: Integer(10, 1, 14) for name in "abc"}
LOADS, WAGES = np.array([3.0, 5, 2]), np.array([2, 1, 3])


def mean_wait(staff):
    return np.sum(np.exp(np.minimum(LOADS - staff + 1, 8) / 1.5), axis=-1)


def desks(trial):
    day, own = np.random.default_rng(trial.seed), np.random.default_rng([trial.seed, trial.id])
    luck = day.gamma(16, 1 / 16) * own.gamma(400, 1 / 400)
    return {
        "cost": WAGES @ trial.x,
        "wait": mean_wait(trial.x) * luck,
        "queues": luck * LOADS / trial.x,
    }


def staffed(**settings):
    question = {"objective": "cost", "constraints": ["wait <= 1"], "budget": 80, "seed": 1}
    run(opt := Optimizer(STAFF, **question | settings), desks)
    return opt


@pytest.fixture(scope="module")
def result():
    return staffed().result()


def test_a_prediction_has_every_output_and_an_exact_cost(result):
    x = result.x + np.array([1, 0, 0])
    found = result.predict({"a": x[0]})
    assert found["cost"] == (WAGES @ x,) * 3
    assert found["wait"][1] < mean_wait(x) < found["wait"][2] < 1.5 * mean_wait(x)
    assert found["queues"][0] == pytest.approx(LOADS / x, rel=0.2)
    change, low, high = result.predict({"a": x[0]}, versus={})["wait"]
    assert low < mean_wait(x) - mean_wait(result.x) < high
    assert 0 > change == pytest.approx(found["wait"][0] - result.predict({})["wait"][0])
    assert result.predict(x)["wait"] == found["wait"]


def test_far_from_the_runs_nothing_is_claimed(result):
    assert result.predict({"a": 100})["wait"][1:] == (-np.inf, np.inf)
    with pytest.raises(TrialError, match="no parameter 'd'"):
        result.predict({"d": 1})


def test_the_outputs_at_the_answer_and_their_change(result):
    low, high = result.outputs_interval["wait"]
    assert low <= min(result.outputs["wait"], mean_wait(result.x))
    assert high >= max(result.outputs["wait"], mean_wait(result.x))
    assert result.outputs_change["cost"] == (-result.improvement,) * 3


def test_alternatives_are_the_answer_distinct_runners_up_and_the_start(result):
    entries = result.alternatives
    assert [entries[0]["name"], entries[-1]["name"], len(entries)] == ["answer", "start", 7]
    assert len({tuple(entry["params"].values()) for entry in entries}) == 7
    for entry in entries:
        assert entry["behind"] == WAGES @ [*entry["params"].values()] - result.value
    assert 0.9 < sum(entry["chance_best"] for entry in entries) <= 1 + 1e-9


def test_a_result_stays_as_it_was_while_the_search_goes_on():
    def stopped():
        run(opt := Optimizer(STAFF, budget=60, seed=1, objective="cost + 9 * wait"), desks, 30)
        return opt, opt.result()

    (opt, early), (_, same) = stopped(), stopped()
    run(opt, desks)
    assert early.predict({})["wait"] == same.predict({})["wait"]


@pytest.mark.parametrize("maximize", [False, True])
def test_a_lone_number_is_called_value(maximize):
    sign = -1 if maximize else 1
    space = {"x": Real(3, 0, 4), "rule": Choice("a", ["a", "b"])}
    result = asktell.minimize(
        lambda p: sign * ((p["x"] - 1) ** 2 + 5 * (p["rule"] == "a")),
        space,
        budget=40,
        seed=1,
        maximize=maximize,
    )
    mean, low, high = result.predict({"x": 1.5})["value"]
    assert low <= sign * 0.25 <= high
    assert mean == pytest.approx(sign * 0.25, abs=0.1)
    assert result.outputs_change["value"] == pytest.approx((-9 * sign,) * 3)


def test_a_fit_predicts_its_series_in_their_own_units():
    def decay(x):
        return {"level": x[0] * np.exp(-x[1] * np.arange(100) / 50), "half": np.log(2) / x[1]}

    match = Match({"level": decay([2, 2])["level"]}, sigma=0.1, transform="log")
    result = asktell.minimize(decay, [1.0, 1.0], budget=40, seed=1, objective=match)
    truth, found = decay([1.8, 1.8]), result.predict([1.8, 1.8])
    assert found["level"][0] == pytest.approx(truth["level"], rel=0.03)
    assert found["half"][0] == pytest.approx(truth["half"], rel=0.05)
    change = decay(result.x)["level"] - decay([1, 1])["level"]
    assert result.outputs_change["level"][0] == pytest.approx(change)
    assert result.jacobian["level"][:, 0] == pytest.approx(decay([1, 2])["level"], rel=1e-3)
    assert result.jacobian["half"] == pytest.approx([0, -np.log(2) / 4], abs=1e-4)


def test_a_named_method_says_that_it_cannot_predict():
    result = asktell.minimize(lambda x: x @ x, [1.0], budget=20, seed=1, method="SPSA")
    assert (result.alternatives, result.outputs_interval) == ([], None)
    with pytest.raises(asktell.AskTellError, match="only auto"):
        result.predict([0.0])


@pytest.mark.parametrize("method", ["auto", "SPSA"])
@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_enqueued_point_is_among_the_next_trials(tmp_path, method, asynchronous):
    settings = {"budget": 40, "seed": 1, "parallel": 2, "asynchronous": asynchronous}
    with Campaign.create(tmp_path, Optimizer([3.0, 3.0], method=method, **settings)) as campaign:
        campaign.enqueue({"x1": 0.5})
    with Campaign.open(tmp_path) as campaign:
        first, *rest = run(campaign, lambda trial: trial.x @ trial.x)
        assert (first.x.tolist(), first.role) == ([3, 0.5], "enqueued")
        assert [3, 3] in [trial.x.tolist() for trial in rest] or method == "SPSA"
        assert campaign.result().evaluations == 1 + len(rest) <= 40


def test_a_point_that_is_enqueued_at_the_end_waits_for_budget_and_keeps_the_confirmation():
    opt = staffed(confirm=10)
    before = opt.result()
    opt.enqueue({"a": 12})
    assert "An enqueued point waits for the budget to be extended." in opt.result().notes
    (opt := reloaded(opt)).extend(1)
    assert opt.result().value == before.value
    [trial] = run(opt, desks)
    assert trial.params == before.params | {"a": 12}
    assert (opt.result().value, opt.result().feasible) == (before.value, before.feasible)


def test_auto_takes_an_enqueued_point_that_is_better():
    def well(trial):
        return min((trial.x[0] - 1) ** 2, 90 * (trial.x[0] - 9) ** 2 - 0.5)

    run(opt := Optimizer([3.0], bounds=[(0, 10)], budget=30, seed=1, tolerance=1e-3), well)
    opt.enqueue([9.0])
    run(opt, well)
    assert opt.result().value == -0.5


@pytest.mark.parametrize(
    ("params", "words"),
    [({"a": 0}, "a = 0 is outside"), ({"a": 2.5}, "whole"), ({"a": 14, "b": 14}, "it breaks")],
)
def test_a_point_that_cannot_be_run_is_not_enqueued(params, words):
    opt = Optimizer(STAFF, budget=20, constraints=["a + b <= 20"])
    with pytest.raises(TrialError, match=words):
        opt.enqueue(params)


@pytest.mark.parametrize("levels", ["2 to 0.5", "0.5 to 2"])
def test_the_curve_of_whole_numbers_under_noise(levels):
    result = staffed(constraints=None, trade_off=f"wait <= {levels}", budget=150).result()
    plans = np.array(list(itertools.product(range(1, 15), repeat=3)))
    points = np.array([[*entry["params"].values()] for entry in result.curve])
    assert result.curve[0]["params"] == result.params
    assert mean_wait(result.x) <= float(levels.split()[0])
    rises = np.diff(points @ WAGES) * (-1 if levels[0] == "0" else 1)
    assert rises[0] >= 0  # the answer comes first, even if a safer plan costs the same
    assert (rises[1:] > 0).all()
    assert np.mean(mean_wait(points) <= [entry["level"] for entry in result.curve]) > 0.8
    for level in np.linspace(0.5, 2, 7):
        least = (plans[mean_wait(plans) <= level] @ WAGES).min()
        assert (points[mean_wait(points) <= level] @ WAGES).min() <= 1.12 * least


def pipes(trial):
    return {"cost": trial.x @ [1, 2, 3], "loss": np.sum(1 / trial.x)}


def test_the_curve_of_reals_without_noise_beside_other_constraints():
    question = {"objective": "cost", "trade_off": "loss <= 3 to 1", "constraints": ["x0 <= 7"]}
    opt = Optimizer([5.0] * 3, bounds=[(0.2, 8)] * 3, budget=100, seed=1, **question)
    run(opt, pipes)
    curve = opt.result().curve
    assert (curve[0]["level"], curve[-1]["level"]) == pytest.approx((3, 1), abs=0.01)
    assert all(entry["outputs"]["loss"] <= entry["level"] for entry in curve)
    costs = np.array([entry["outputs"]["cost"] * entry["level"] for entry in curve])
    assert (np.quantile(costs, [0.5, 1]) / np.sqrt([1, 2, 3]).sum() ** 2 < [1.01, 1.1]).all()
    assert len(curve) > 15


def test_a_range_that_cannot_be_reached_is_noted_and_a_sweep_resumes():
    def swept(between):
        question = {"objective": "cost", "trade_off": "loss <= 2 to 0.1", "asynchronous": True}
        opt = Optimizer([2.0] * 3, bounds=[(0.2, 3)] * 3, budget=40, seed=1, parallel=3, **question)
        return run_unevenly(opt, pipes, between=between)[0].result()

    result = swept(reloaded)
    assert result.curve == swept(lambda opt: opt).curve
    assert "that the runs can vouch for. The curve ends at loss <= 1.0" in str(result)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("wait <= 1 to 1", "empty range"),
        ("a + b <= 9 to 12", "must name an output"),
        ("wait == 1 to 2", "a limit with two levels"),
        ("wait <= 1", "a limit with two levels"),
        (["wait <= 1 to 2"], "a limit with two levels"),
    ],
)
def test_a_bad_trade_off_is_refused(text, words):
    with pytest.raises(SettingsError, match=words):
        Optimizer(STAFF, budget=20, objective="cost", trade_off=text)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((1.2423, 1.152, 1.332), ("1.24", "1.15 to 1.33")),
        ((12345.6, 11000, 13700), ("12300", "11000 to 13700")),
        ((2240.0, 2240.0, 2240.0), ("2240", "")),
        ((3.14e-12, 2e-12, 4.2e-12), ("3.1e-12", "2.0e-12 to 4.2e-12")),
        ((np.nan, -np.inf, np.inf), ("not known", "error not known")),
    ],
)
def test_numbers_have_the_digits_that_their_errors_justify(numbers, expected):
    assert digits.with_interval(*numbers) == expected
