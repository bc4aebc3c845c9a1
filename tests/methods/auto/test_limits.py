"""The least cost that keeps a noisy limit: the answer, its verdict and its price."""

import math
import random
import subprocess
import sys

import numpy as np
import pytest

import asktell
from asktell import Choice, Integer, Optimizer, Real, SettingsError
from helpers import reloaded, run, solve


def project(x, seed):
    """Two stages of three tasks, whose mean durations are x."""
    stages = (x * np.random.default_rng(seed).exponential(size=6)).reshape(2, 3).max(axis=1)
    return {"cost": stages.sum() + np.sum(1 / x), "first": stages[0]}


def search_project(constraints, seed=1):
    opt = Optimizer(
        np.full(6, 5.0),
        bounds=[(0.01, None)] * 6,
        budget=700,
        seed=seed,
        objective="cost",
        constraints=constraints,
    )
    roles = [trial.role for trial in run(opt, lambda trial: project(trial.x, trial.seed), 300)]
    run(opt := reloaded(opt), lambda trial: project(trial.x, trial.seed))
    result = opt.result()
    runs = [list(project(result.x, 2**32 + k).values()) for k in range(4000)]
    return result, np.mean(runs, axis=0), roles


def test_a_limit_that_never_binds_costs_nothing():
    (free, *_), (limited, _, roles) = search_project(None), search_project(["first <= 1000"])
    assert "plus" in roles[-20:]
    assert limited.x == pytest.approx(free.x)
    assert limited.feasible
    assert limited.constraints["first <= 1000"]["price_interval"] == (0, 0)


def test_the_descent_keeps_a_limit_that_binds():
    _, means, roles = zip(*(search_project(["first <= 1.5"], n) for n in range(3)), strict=True)
    costs, firsts = np.transpose(means)
    least = 1.5 + 3 * (11 / 6) / 1.5 + 2 * math.sqrt(3 * 11 / 6)
    assert all("plus" in own[-20:] for own in roles)
    assert firsts.max() < 1.55
    assert np.median(costs) < 1.15 * least  # from 2 times


@pytest.mark.parametrize("start", ["slow", "quick"])
def test_a_category_does_not_cost_a_noisy_search_its_descent(start):
    def cost(trial):
        rule, *x = trial.params.values()
        noise = random.Random(trial.seed).gauss(0, 1) + random.Random(trial.id).gauss(0, 0.1)
        return np.sum((np.array(x) - 2) ** 2) + {"slow": 1, "quick": 0, "bad": 30}[rule] + noise

    space = {"rule": Choice(start, ["slow", "bad", "quick"])}
    opt = Optimizer(space | {f"x{i}": Real(5.0, 0, 10) for i in range(30)}, budget=500, seed=1)
    told = run(opt, cost, 200)
    run(opt := reloaded(opt), cost)
    assert {"plus", "rival"} <= {trial.role for trial in told}
    assert sum(trial.params["rule"] == "bad" for trial in told) < 10
    assert opt.result().params["rule"] == "quick"
    assert opt.result().x[1:] == pytest.approx(np.full(30, 2), abs=0.3)


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_that_keeps_the_limit_is_not_given_up_for_a_cheaper_start_that_does_not(seed):
    def simulate(x, seed):
        rng = random.Random(seed)
        return {"cost": rng.gauss(100 * x["n"], 1), "service": rng.gauss(0.66 + x["n"] / 25, 0.05)}

    question = {"objective": "cost", "constraints": ["service >= 0.9"], "budget": 40, "seed": seed}
    assert asktell.minimize(simulate, {"n": Integer(5, 1, 12)}, **question).params["n"] > 5


def test_the_best_run_seen_is_one_that_kept_the_limits():
    opt = Optimizer([0.0], budget=30, objective="cost", constraints=["wait <= 5"])
    for x, cost, wait, best in [(1, 3, 9, 3), (2, 8, 4, 8), (3, 1, 6, 8), (4, 7, 5, 7)]:
        opt.add([x], {"cost": cost, "wait": wait})
        assert reloaded(opt).result().best_seen == best


def test_no_staff_is_kept_that_the_limit_can_plainly_spare():
    def desks(x, seed):
        load = random.Random(seed).gauss(1, 0.08)
        waits = [math.exp(2 * (load * need - x[name])) for name, need in (("a", 2.2), ("b", 4.3))]
        return {"cost": 3 * x["a"] + 5 * x["b"], "wait": sum(waits)}

    space = {"a": Integer(7, 1, 9), "b": Integer(8, 1, 9)}
    question = {"objective": "cost", "constraints": ["wait <= 0.8"], "budget": 100, "parallel": 4}
    results = [asktell.minimize(desks, space, **question, seed=seed) for seed in range(5)]
    cheapest = [result for result in results if result.params == {"a": 3, "b": 5}]
    assert len(cheapest) >= 3
    assert all(result.constraints["wait <= 0.8"]["price"] is None for result in cheapest)


@pytest.mark.parametrize(("confirm", "stops_early"), [(None, True), (20, False)])
def test_the_confirmation_stops_once_the_verdict_is_clear_unless_it_was_sized(confirm, stops_early):
    def simulate(x, seed):
        return {"cost": x["n"], "wait": random.Random(seed).gauss(10 - x["n"], 0.12)}

    question = {"objective": "cost", "constraints": ["wait <= 4.3"], "confirm": confirm, "seed": 1}
    result = asktell.minimize(simulate, {"n": Integer(9, 1, 12)}, budget=200, **question)
    assert (result.params, result.feasible) == ({"n": 6}, True)
    assert (result.evaluations < 200) == ("settled" in result.stop_reason) == stops_early


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("constraint", "sign", "price"),
    [
        ("{unit} * x0 + {unit} * x1 <= {unit}", 1, 4),
        ("sum <= {unit}", 1, 4),
        ("sum <= {unit}", -1, 4),
        ("sum == {nine}", 1, -4),
        ("sum <= {nine}", 1, 0),
    ],
)
def test_the_price_is_the_slope_of_the_least_cost_in_any_unit(constraint, sign, price, unit):
    """Under x0 + x1 = c, the least cost is (5 - c)^2 / 2."""
    text = constraint.format(unit=unit, nine=9 * unit)
    result = solve(
        lambda x: {"cost": sign * ((x[0] - 2) ** 2 + (x[1] - 3) ** 2), "sum": unit * x.sum()},
        [-1.0, 0.5],
        objective="cost",
        constraints=[text],
        maximize=sign < 0,
        budget=40,
    )
    entry = result.constraints[text]
    assert result.feasible
    assert (entry["price"] * unit, entry["binds"]) == (pytest.approx(price, rel=0.01), price != 0)
    assert np.ptp(entry["price_interval"]) * unit < 0.5


@pytest.mark.parametrize("constraint", ["sum <= 1", "sum == 12", "x0 + x1 + x2 <= 1"])
def test_a_search_that_ends_along_its_constraint_still_knows_the_slope_across_it(constraint):
    """Under a sum of c, the least cost is (8 - c)^2 / 3.5."""
    found = [
        solve(
            lambda x: {"cost": np.square(x - [2, 3, 3]) @ [1, 2, 0.5], "sum": x.sum()},
            np.random.default_rng(seed).uniform(-1, 0, 3),
            objective="cost",
            constraints=[constraint],
            budget=70,
        ).constraints[constraint]
        for seed in range(5)
    ]
    price = (8 - int(constraint.split()[-1])) / 1.75
    for low, high in filter(None, (entry["price_interval"] for entry in found)):
        assert low - 0.01 < price < high + 0.01
    assert [entry["price"] for entry in found].count(pytest.approx(price, rel=0.01)) >= 3


def test_two_limits_that_say_the_same_have_no_price_each():
    limits = ["x0 + x1 <= 1", "2 * x0 + 2 * x1 <= 2"]
    result = solve(lambda x: np.sum((x - 3) ** 2), [0.0, 0.0], constraints=limits, budget=30)
    assert [entry["price"] for entry in result.constraints.values()] == [None, None]


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("kind", [Real, Integer])
def test_a_tiny_coefficient_is_not_taken_for_zero(kind, unit):
    modulus = kind(*(int(value / unit) for value in (1e10, 1e9, 1e12)))
    with pytest.raises(SettingsError, match="move the start"):
        Optimizer(
            {"modulus": modulus, "ribs": Integer(1, 0, 2)},
            budget=20,
            constraints=[f"{1e-11 * unit} * modulus + ribs >= 5"],
        )


def test_the_solver_prints_nothing_and_other_prints_get_through():
    script = """
import ctypes, os, scipy.optimize, asktell
real = scipy.optimize.milp
def talkative(*given, **more):
    ctypes.CDLL(None).puts(b"HighsMipSolverData::run();")
    os.write(1, b".")
    return real(*given, **more)
scipy.optimize.milp = talkative
space = {name: asktell.Integer(5, 0, 30) for name in "abc"} | {"r": asktell.Real(2.0, 0, 9)}
limits = ["3.44*a - 2.1*b + 7.5*c == 44.2", "a + 0.51*b + 6.75*r <= 32.71"]
asktell.Optimizer(space, budget=50, seed=1, parallel=8, constraints=limits).ask()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert (set(done.stdout), done.stderr) == (set(b"."), b"")


def test_a_noisy_price_is_mostly_in_its_interval():
    def desk(x, seed):
        return {"cost": 10 * x[0], "wait": random.Random(seed).lognormvariate(-0.08, 0.4) / x[0]}

    question = {"objective": "cost", "constraints": "wait <= 0.5", "bounds": [(0.5, 8)]}
    results = [asktell.minimize(desk, [5.0], **question, budget=80, seed=seed) for seed in range(8)]
    low, high = np.transpose([r.constraints["wait <= 0.5"]["price_interval"] for r in results])
    assert ((low < 10 / 0.5**2) & (high > 10 / 0.5**2)).sum() >= 6
    assert (low > 10).all()
    assert (high < 100).all()


def test_the_verdict_on_a_flag_does_not_depend_on_its_two_values():
    def result(size):
        def outputs(trial):
            load = trial.x.sum() + np.random.default_rng(trial.seed).normal(0, 0.3)
            return {"cost": -trial.x.sum(), "ok": size * float(load < 3)}

        goal = {"objective": "cost", "constraints": [f"ok >= {0.75 * size}"]}
        run(opt := Optimizer([1.0, 1.0], bounds=[(0, 4)] * 2, budget=80, seed=1, **goal), outputs)
        return opt.result()

    ones, larger = result(1), result(64)  # a power of two, so that rounding is alike
    assert larger.params == pytest.approx(ones.params)
    [own], [other] = (found.constraints.values() for found in (ones, larger))
    assert np.divide(other["interval"], 64) == pytest.approx(own["interval"])
