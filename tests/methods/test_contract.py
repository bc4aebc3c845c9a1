"""The rules that every method keeps."""

import collections
import itertools
import random

import numpy as np
import pytest

import asktell
from helpers import MIXED, VARIANTS, flaky, measure, noisy, reloaded, run, solve

pytestmark = pytest.mark.parametrize("method", VARIANTS, ids=repr)


def fresh(method, **settings):
    return asktell.Optimizer(MIXED, **{"budget": 120, "seed": 3, "method": method} | settings)


def test_a_reload_after_every_tell_changes_nothing(method):
    unbroken = fresh(method, confirm=5)
    opt = fresh(method, confirm=5)
    for expected in run(unbroken, flaky):
        assert run(opt, flaky, until=1) == [expected]
        opt = reloaded(opt)
    assert opt.to_bytes() == unbroken.to_bytes()
    assert opt.result() == unbroken.result()


def test_order_and_repeats_of_tells_change_nothing(method):
    settings = {"parallel": 1 if method.sequential else 6}
    in_order, opt = fresh(method, **settings), fresh(method, **settings)
    run(in_order, flaky)
    rng, told = random.Random(0), []
    while not opt.done:
        told.append(rng.choice(opt.ask()))
        for trial in (told[-1], rng.choice(told)):
            opt.tell(trial.id, flaky(trial))
    assert opt.to_bytes() == in_order.to_bytes()


@pytest.mark.parametrize("budget", [70, 71, 97])
def test_the_budget_is_never_exceeded(method, budget):
    opt = fresh(method, budget=budget)
    told = run(opt, flaky)
    result = opt.result()
    assert [trial.id for trial in told] == list(range(result.evaluations))
    assert budget / 2 < result.evaluations <= budget
    assert result.failures == sum(flaky(trial) is None for trial in told)
    assert opt.ask() == []


@pytest.mark.parametrize("c", [None, 0.1, 50])
def test_trials_from_a_corner_are_in_bounds_whole_and_distinct(method, c):
    if c and method.name != "auto":
        method = asktell.Method(method.name, **dict(method.options) | {"a": 0.1, "c": c})
    space = {
        "n": asktell.Integer(0, 0, 3),
        "on": asktell.Integer(1, 0, 1),
        "r": asktell.Real(1, 0, 1),
    }
    for names in (["n", "on", "r"], ["n", "on"]):
        opt = asktell.Optimizer({k: space[k] for k in names}, budget=130, seed=1, method=method)
        told = run(opt, lambda trial: float(np.sum((trial.x - 2) ** 2)))
        for trial in told:
            assert all(space[k].low <= v <= space[k].high for k, v in trial.params.items())
            assert type(trial.params["n"]) is int
            assert trial.x[0] == trial.params["n"]
        for plus, minus in itertools.pairwise(told):
            if plus.role.split(",")[0] == "plus" and minus.role.split(",")[0] == "minus":
                assert plus.params != minus.params
                assert plus.seed == minus.seed


def test_seeds_are_in_range_and_new_for_each_group(method):
    told = run(fresh(method, confirm=6))
    steps = collections.defaultdict(set)
    for trial in told:
        assert type(trial.seed) is int
        assert 1 <= trial.seed <= 2**31 - 2
        # auto's model compares the runs of several steps, so those may share a seed.
        step = trial.iteration * (method.name != "auto")
        steps[trial.seed].add((step, trial.role.startswith("confirmation")))
    assert all(len(sharing) == 1 for sharing in steps.values())
    own = run(fresh(method, common_seeds=False))
    assert len({trial.seed for trial in own}) == len(own)


def test_parallel_widens_a_step_or_is_refused(method):
    if method.sequential:
        with pytest.raises(ValueError, match="sequential"):
            fresh(method, parallel=16)
        return
    opt = asktell.Optimizer([1.0, 2.0], budget=400, seed=1, method=method, parallel=40)
    for _ in range(3):
        assert 28 <= len(opt.ask()) <= 44
        for trial in opt.ask():
            opt.tell(trial, float(trial.x @ trial.x))


def test_a_run_of_failures_halts_and_can_go_on(method):
    opt = fresh(method, budget=400)
    while not opt.done:
        opt.fail(opt.ask()[0], f"no licence for run {opt.ask()[0].id}")
    assert opt.result().evaluations <= 12
    assert opt.result().stop_reason.endswith("no licence for run 0")
    opt = reloaded(opt)
    opt.extend(0)
    run(opt)
    assert opt.result().stop_reason.startswith("budget spent")
    assert opt.result().iterations > 0


@pytest.mark.parametrize("loss", [lambda x: 7.0, lambda x: 1.7e308 * np.sign(np.sin(1e3 * x[0]))])
def test_flat_and_extreme_objectives_in_one_dimension(method, loss):
    opt = asktell.Optimizer([1.0], budget=80, seed=1, method=method, confirm=4)
    assert all(np.isfinite(trial.x).all() for trial in run(opt, lambda trial: loss(trial.x)))
    assert np.isfinite(reloaded(opt).result().x).all()
    assert "recommendation" in str(opt.result())


def test_left_out_gains_descend_on_a_noisy_badly_scaled_quadratic_with_failures(method):
    units, weights, best = np.array([1e-3, 1, 1e3]), np.array([3, 10, 1]), np.array([2, 7, 3])

    def gap(x):
        return weights @ (x / units - best) ** 2

    options = {k: v for k, v in method.options.items() if k not in ("a", "c", "recommend")}
    measured, rng = noisy(lambda x: 1e4 + gap(x), 1), random.Random(1)
    result = solve(
        lambda x: measured(x) if rng.random() > 0.1 else np.nan,
        5 * units,
        bounds=[(0, 10 * unit) for unit in units],
        budget=1000,
        method=asktell.Method(method.name, **options),
    )
    assert gap(result.x) < 0.15 * gap(5 * units)


def test_maximizing_mirrors_minimizing(method):
    down, up = fresh(method, confirm=4), fresh(method, confirm=4, maximize=True)
    assert run(down) == run(up, lambda trial: -measure(trial))
    assert up.result().value == -down.result().value
    assert up.result().improvement == down.result().improvement
    assert up.result().best_seen == -down.result().best_seen


@pytest.mark.parametrize("first_budget", [100, 101])
def test_with_given_gains_extending_equals_the_larger_budget(method, first_budget):
    if method.name == "auto":
        pytest.skip("auto has no gains to give, and paces itself by the budget")
    method = asktell.Method(
        method.name,
        **dict(method.options)
        | {"a": 0.02, "c": 0.3}
        | ({"warmup": 0} if "warmup" in method.options else {}),
    )
    whole, parts = fresh(method, budget=200), fresh(method, budget=first_budget)
    told = run(parts, flaky)
    parts.extend(200 - first_budget)
    assert told + run(parts, flaky) == run(whole, flaky)
    assert parts.result() == whole.result()
    assert not any(trial.role == "calibration" for trial in told)
