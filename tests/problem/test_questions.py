"""Curved constraints, expressions of outputs, chances, and conditional parameters."""

import math

import numpy as np
import pytest
from scipy import stats

import asktell
from helpers import reloaded, run

RULES = {"fifo": (10, "a", 4), "edd": (5, "b", 8), "spt": (8, "c", 2)}
BY_RULE = {"rule": asktell.Choice("fifo", list(RULES))} | {
    name: asktell.Real(5, 0, 10, when={"rule": rule}) for rule, (_, name, _) in RULES.items()
}


def searched(simulate, space, **settings):
    """The result, and the parameters of each run. It is saved and loaded on the way."""
    opt = asktell.Optimizer(space, **{"seed": 1} | settings)
    trials = run(opt, lambda trial: simulate(trial.params, trial.seed), until=17)
    trials += run(opt := reloaded(opt), lambda trial: simulate(trial.params, trial.seed))
    return opt.result(), [trial.params for trial in trials]


def normal(seed):
    return np.random.default_rng(seed).normal()


@pytest.mark.parametrize("method", ["auto", "SPSA", "2SPSA"])
def test_no_trial_leaves_a_disc(method):
    space = {name: asktell.Real(0.1, -3, 3) for name in "ab"}
    stated = {"constraints": ["a**2 + b**2 <= 1"], "method": method}
    budget = 30 if method == "auto" else 200
    result, tried = searched(
        lambda x, _: (x["a"] - 3) ** 2 + (x["b"] - 4) ** 2, space, budget=budget, **stated
    )
    assert max(x["a"] ** 2 + x["b"] ** 2 for x in tried) <= 1 + 1e-9
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-4 if method == "auto" else 0.3)
    assert result.feasible is True


def test_a_product_of_whole_numbers_and_a_boolean_is_kept():
    space = {name: asktell.Integer(2, 1, 20) for name in "mn"}
    space["spare"] = asktell.Choice(False, [False, True])
    result, tried = searched(
        lambda x, _: 1 / x["m"] + 4 / x["n"] - 0.5 * x["spare"],
        space,
        budget=70,
        constraints=["m * n + 4 * spare <= 40"],
    )
    assert max(x["m"] * x["n"] + 4 * x["spare"] for x in tried) <= 40
    assert result.params == {"m": 3, "n": 12, "spare": True}


@pytest.mark.parametrize("cap", ["batch * speed", "capacity"])
def test_a_cap_that_no_seed_moves_has_an_exact_verdict(cap):
    def simulate(x, seed):
        capacity = x["batch"] * x["speed"]
        cost = 0.3 * x["batch"] + 10 * math.exp(12 + 0.4 * normal(seed) - capacity)
        return {"cost": cost + 1.5 * x["speed"] + normal(seed + 1) / 2, "capacity": capacity}

    space = {"batch": asktell.Integer(5, 2, 20), "speed": asktell.Real(2.6, 0.5, 4)}
    text = f"{cap} <= 14"
    result, _ = searched(simulate, space, budget=80, objective="cost", constraints=[text])
    slack = 14 - result.params["batch"] * result.params["speed"]
    assert result.constraints[text]["interval"] == pytest.approx((slack, slack), abs=1e-9)
    assert result.feasible is True


def test_an_objective_of_parameters_is_known_exactly():
    result, _ = searched(
        lambda x, seed: {"load": x["a"] + 2 * x["b"] + 0.05 * normal(seed)},
        {name: asktell.Real(1, 0.1, 5) for name in "ab"},
        budget=80,
        objective="a * b",
        maximize=True,
        constraints=["load <= 8"],
    )
    assert result.interval == pytest.approx([result.x.prod()] * 2)
    assert 7.5 < result.value <= 8


def test_a_ratio_is_one_of_means_and_not_a_mean_of_ratios():
    def simulate(x, seed):
        is_busy, share = normal(seed) > 0, x["staff"] / 10
        arrived, in_time = (90, 90 * (share - 0.1)) if is_busy else (10, 10)
        return {"arrived": arrived, "in_time": in_time}

    text = "in_time / arrived >= 0.7"
    stated = {"objective": "staff", "constraints": [text]}
    result, _ = searched(simulate, {"staff": asktell.Real(9.5, 2, 10)}, budget=120, **stated)
    assert 7.4 < result.params["staff"] < 8.4  # the mean of the ratios would allow 5
    ratio = result.outputs["in_time"] / result.outputs["arrived"]
    assert result.constraints[text]["slack"] == pytest.approx(ratio - 0.7, abs=0.03)


def test_a_point_where_the_objective_is_undefined_is_not_the_answer():
    result, tried = searched(
        lambda x, _: {"room": 2 - x["a"]},
        {"a": asktell.Real(1.5, 0, 5)},
        budget=30,
        objective="-a - 0.1 * log(room)",
    )
    assert max(x["a"] for x in tried) > 2
    assert (result.params["a"], result.failures) == (pytest.approx(1.9, abs=0.01), 0)


def test_a_named_method_refuses_an_objective_that_is_curved_in_outputs():
    with pytest.raises(asktell.SettingsError, match="leave method out"):
        asktell.Optimizer([1.0], budget=50, method="SPSA", objective="cost / served")


@pytest.mark.parametrize("sd", [0.2, 0.6])
def test_a_chance_is_kept_and_its_verdict_is_about_the_share(sd):
    text, most = "chance(wait <= 10) >= 0.9", 10 / math.exp(sd * stats.norm.ppf(0.9))
    result, _ = searched(
        lambda x, seed: {"wait": x["load"] * math.exp(sd * normal(seed))},
        {"load": asktell.Real(1, 0.5, 12)},
        budget=120,
        objective="load",
        maximize=True,
        constraints=[text],
    )
    share = stats.norm.cdf(math.log(10 / result.params["load"]) / sd)
    low, high = result.constraints[text]["interval"]
    assert 0.7 * most < result.params["load"] < 1.05 * most
    assert -0.9 <= low <= share - 0.9 <= high <= 0.1 + 1e-9


def test_each_rule_finds_its_own_setting_and_passes_the_others_at_their_start():
    def cost(x, _):
        floor, name, ideal = RULES[x["rule"]]
        assert [x[other] for other in "abc" if other != name] == [5, 5]
        return floor + (x[name] - ideal) ** 2

    for seed in range(3):
        assert searched(cost, BY_RULE, budget=50, seed=seed)[0].value < 5.01


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        ({"rul": "edd"}, "no parameter.*rule"),
        ({"a": 5}, "no Choice"),
        ({"rule": "lifo"}, "takes only"),
        ({"own": "x"}, "circle"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(when, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        asktell.Optimizer(BY_RULE | {"own": asktell.Choice("x", ["x", "y"], when=when)}, budget=9)


def test_whole_numbers_are_found_over_six_decades():
    ideals = {"a": 37, "b": 3000, "c": 400_000}
    result, tried = searched(
        lambda x, _: sum(math.log(x[name] / own) ** 2 for name, own in ideals.items()),
        {name: asktell.Integer(1000, 1, 10**6, log=True) for name in ideals},
        budget=70,
    )
    assert result.value < 0.01
    assert {type(value) for x in tried for value in x.values()} == {int}
