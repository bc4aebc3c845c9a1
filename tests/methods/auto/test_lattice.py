"""Whole numbers and categories under noise: the lattice, the race, and their verdicts."""

import itertools

import numpy as np
import pytest

from asktell import Choice, Integer, Optimizer, Real
from asktell.methods.numerics.kriging import Kriging
from helpers import reloaded, run, run_unevenly

LOADS, WAGES = np.array([3.0, 5, 2]), np.array([2, 1, 3])
STAFF = {name: Integer(12, 1, 16) for name in "abc"}
QUESTION = {"objective": "cost", "constraints": ["wait <= 1"]}


def mean_wait(staff):
    """It blows up as a desk runs short."""
    return np.sum(np.exp(np.minimum(LOADS - staff + 1, 8) / 1.5), axis=-1)


def desks(trial):
    day, own = np.random.default_rng(trial.seed), np.random.default_rng([trial.seed, trial.id])
    luck = day.gamma(16, 1 / 16) * own.gamma(400, 1 / 400)
    return {
        "cost": WAGES @ trial.x[:3],
        "wait": mean_wait(trial.x[:3]) * luck,
        "queue": 5 * luck / trial.x[0],
    }


def least_cost(allows=lambda plans: True):
    plans = np.array(list(itertools.product(range(1, 17), repeat=3)))
    return (plans[(mean_wait(plans) <= 1) & allows(plans)] @ WAGES).min()


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_cheap_plan_and_knows_that_it_is_feasible(seed):
    trials = run(opt := Optimizer(STAFF, budget=100, seed=seed, **QUESTION), desks)
    result = opt.result()
    assert "lattice" in {trial.phase for trial in trials}
    assert result.feasible is True
    assert mean_wait(result.x) <= 1
    assert result.value <= least_cost() + 2
    confirming = {trial.seed for trial in trials if trial.phase == "confirmation"}
    assert not confirming & {trial.seed for trial in trials if trial.phase != "confirmation"}


@pytest.mark.parametrize(
    ("constraint", "allows"),
    [
        ("a + b + c == 22", lambda x: x.sum(axis=-1) == 22),
        ("b <= a", lambda x: x[..., 1] <= x[..., 0]),
        ("queue <= 0.6", lambda x: 5 / x[..., 0] <= 0.6),
    ],
)
def test_with_a_further_constraint(constraint, allows):
    space = STAFF | ({"b": Integer(5, 1, 16), "c": Integer(5, 1, 16)} if "==" in constraint else {})
    opt = Optimizer(
        space, budget=120, seed=1, objective="cost", constraints=["wait <= 1", constraint]
    )
    trials, result = run(opt, desks), opt.result()
    assert "queue" in constraint or all(allows(trial.x) for trial in trials)
    assert (allows(result.x), mean_wait(result.x) <= 1) == (True, True)
    assert result.value <= least_cost(allows) + 3


@pytest.mark.parametrize("asynchronous", [False, True])
def test_with_a_real_a_category_failures_and_workers_from_any_checkpoint(asynchronous):
    def simulate(trial):
        outputs, params = desks(trial), trial.params
        outputs["cost"] += 5 * (params["pace"] - 0.7) ** 2 + 6 * (params["rule"] != "edd")
        return None if trial.id % 17 == 9 else outputs

    def searched(between):
        space = STAFF | {"pace": Real(0.2, 0, 1), "rule": Choice("fifo", ["fifo", "edd", "spt"])}
        opt = Optimizer(
            space, budget=120, seed=2, parallel=6, asynchronous=asynchronous, **QUESTION
        )
        if asynchronous:
            return run_unevenly(opt, simulate, between=between)[0].result()
        while not opt.done:
            run(opt := between(opt), simulate, until=5)
        return opt.result()

    result = searched(lambda opt: opt)
    assert searched(reloaded) == result
    assert (result.params["rule"], mean_wait(result.x[:3]) <= 1) == ("edd", True)
    assert result.value <= least_cost() + 5


def test_a_tolerance_ends_it_early():
    run(opt := Optimizer(STAFF, budget=200, seed=1, tolerance=5, **QUESTION), desks)
    assert "tolerance" in opt.result().stop_reason
    assert opt.evaluations < 150
    assert opt.result().value <= least_cost() + 5


def test_without_an_emulator_the_trust_region_goes_on(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Kriging, "__init__", singular)
    run(opt := Optimizer(STAFF, budget=60, seed=1, **QUESTION), desks)
    assert opt.evaluations > 50
    assert opt.result().value < WAGES.sum() * 12


# Wages, the mean cost of waiting, and the mean share that is served late.
ROSTERS = {
    "today": (980, 10, 0.02),
    "lean": (700, 190, 0.24),
    "early": (740, 120, 0.13),
    "late": (770, 75, 0.11),
    "split": (800, 80, 0.09),
    "full": (880, 35, 0.05),
}


def rostered(trial):
    wages, waiting, late = ROSTERS[trial.params["roster"]]
    day, own = np.random.default_rng(trial.seed), np.random.default_rng([trial.seed, wages])
    luck = day.gamma(6, 1 / 6) * own.gamma(100, 1 / 100)
    return {"wages": wages, "total": wages + waiting * luck, "late": late * luck}


def raced(seed, **question):
    opt = Optimizer({"roster": Choice("today", list(ROSTERS))}, budget=60, seed=seed, **question)
    return run(opt, rostered), opt.result()


@pytest.mark.parametrize("seed", range(5))
def test_a_race_spends_its_runs_on_the_close_plans(seed):
    trials, result = raced(seed, objective="total")
    assert result.params["roster"] in ("late", "early")
    plans = [trial.params["roster"] for trial in trials if trial.phase == "racing"]
    assert plans.count("late") > 2 * plans.count("today")


@pytest.mark.parametrize("seed", range(5))
def test_a_race_under_a_limit_answers_a_cheap_plan_that_keeps_it(seed):
    _, result = raced(seed, objective="wages", constraints=["late <= 0.17"])
    assert result.params["roster"] in ("early", "late")
    assert result.feasible is not False
