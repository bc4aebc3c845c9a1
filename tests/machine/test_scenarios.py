"""Runs are shared out among scenarios, and means are weighted."""

import collections

import numpy as np
import pytest

import asktell
from helpers import reloaded, run, run_unevenly

SPACE = {"a": asktell.Real(1, 0, 10), "b": asktell.Real(1, 0, 10)}
DEMANDS = {"low": {"demand": 2}, "usual": {"demand": 4}, "high": {"demand": 9}}
STATED = {"scenarios": DEMANDS, "scenario_weights": [3, 5, 2], "objective": "cost", "seed": 1}


def simulate(x, seed):
    noise = np.random.default_rng(seed).normal(0, 0.1)
    return {"cost": (x["a"] - x["demand"]) ** 2 + (x["b"] - 3) ** 2 + noise}


def measure(trial):
    return simulate(trial.params, trial.seed)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_the_answer_is_the_best_for_the_weighted_mean(asynchronous):
    opt = asktell.Optimizer(SPACE, budget=90, parallel=3, asynchronous=asynchronous, **STATED)
    opt, trials = run_unevenly(opt, measure, between=reloaded)
    assert all(t.params["demand"] == DEMANDS[t.scenario]["demand"] for t in trials)
    assert len({(t.seed, t.scenario) for t in trials}) == len({t.seed for t in trials})
    result = opt.result()
    assert result.params == pytest.approx({"a": 4.4, "b": 3}, abs=0.3)
    means = [result.by_scenario[name]["cost"] for name in DEMANDS]
    truths = [simulate(result.params | own, 1)["cost"] for own in DEMANDS.values()]
    assert means == pytest.approx(truths, abs=0.4)
    assert result.value == pytest.approx(np.dot(means, [0.3, 0.5, 0.2]))


def test_no_interval_is_given_while_a_scenario_has_no_run():
    result = asktell.minimize(simulate, SPACE, budget=60, confirm=4, **STATED)
    assert (result.interval, result.improvement_interval) == (None, None)
    assert result.params["a"] == pytest.approx(4.4, abs=0.3)
    assert "has no result for" in result.notes[0]


def test_seeds_take_the_scenarios_in_proportion():
    opt = asktell.Optimizer(SPACE, budget=400, method="SPSA", confirm=0, **STATED)
    counts = collections.Counter({t.seed: t.scenario for t in run(opt, measure)}.values())
    shares = np.array([0.3, 0.5, 0.2]) * counts.total()
    assert [counts[name] for name in DEMANDS] == pytest.approx(shares, abs=2)


def test_a_chance_over_many_realizations():
    factors = np.exp(np.random.default_rng(0).normal(0, 0.2, 200))
    result = asktell.minimize(
        lambda x: {"drawdown": x["a"] * x["factor"]},
        {"a": SPACE["a"]},
        budget=120,
        seed=1,
        objective="a",
        maximize=True,
        constraints=["chance(drawdown <= 5) >= 0.9"],
        scenarios=[{"factor": own} for own in factors],
    )
    assert 0.87 < result.params["a"] * np.quantile(factors, 0.9) / 5 < 1.02


def test_weights_are_amended_and_no_run_is_lost(tmp_path):
    asktell.minimize(simulate, SPACE, budget=60, campaign=tmp_path / "c", **STATED)
    stated = STATED | {"scenario_weights": {"low": 1, "usual": 1, "high": 2}}
    with pytest.raises(asktell.SettingsError, match="scenario"):
        asktell.minimize(simulate, SPACE, budget=110, campaign=tmp_path / "c", **stated)
    result = asktell.minimize(
        simulate, SPACE, budget=110, campaign=tmp_path / "c", amend=True, **stated
    )
    assert result.params["a"] == pytest.approx(6, abs=0.4)
    history = [*asktell.Campaign.open(tmp_path / "c").history()]
    assert len(history) == result.evaluations > 100
    assert all(DEMANDS[row["scenario"]]["demand"] == row["demand"] for row in history)


def test_a_users_own_column_scenario_keeps_its_name(tmp_path):
    asktell.minimize(
        lambda x, seed: simulate(x, seed) | {"scenario": 7},
        SPACE,
        budget=6,
        campaign=tmp_path / "c",
        **STATED,
    )
    row = next(asktell.Campaign.open(tmp_path / "c").history())
    assert (row["scenario"], row["asktell.scenario"] in DEMANDS) == (7, True)


def test_an_added_run_must_tell_its_scenario():
    opt = asktell.Optimizer(SPACE, budget=9, **STATED)
    with pytest.raises(asktell.TrialError, match="no value for demand"):
        opt.add({"a": 1, "b": 2}, {"cost": 1})
    with pytest.raises(asktell.TrialError, match="no scenario has"):
        opt.add({"a": 1, "b": 2, "demand": 3}, {"cost": 1})
    opt.add({"a": 1, "b": 2, "demand": 9}, {"cost": 1})
    assert reloaded(opt).result().added == 1


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"scenarios": [{"a": 1}, {"a": 2}]}, "a is a parameter already"),
        ({"scenarios": {"x": {"p": 1, "q": 1}, "y": {"p": 2}}}, "scenario y: .*no value for q"),
        ({"scenarios": DEMANDS, "scenario_weights": [1, -1, 1]}, "not negative, and usual"),
        ({"scenarios": DEMANDS, "scenario_weights": [0, 0, 0]}, "all 0"),
        ({"scenarios": DEMANDS, "scenario_weights": {"low": 1}}, "no weight for usual"),
        ({"scenario_weights": [1]}, "needs scenarios"),
        ({"scenarios": []}, "scenarios"),
    ],
)
def test_bad_scenarios_are_refused(stated, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        asktell.Optimizer(SPACE, budget=9, **stated)
