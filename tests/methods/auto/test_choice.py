"""The answer is held against all the runs, and a true bad day is no false result."""

import numpy as np
import pytest

from asktell import Integer, Optimizer, Real
from asktell.machine.estimates import Estimate
from asktell.methods.auto.answer import choice
from asktell.methods.auto.evidence.emulator import ByKriging
from helpers import run
from planted import Planted

LIMITED = {"objective": "cost", "constraints": ["load <= 0"]}


def emulator_of(loss, excess=None, runs=6):
    planted, rng = Planted(1, **(LIMITED if excess else {})), np.random.default_rng(0)
    for seed in range(1, 1 + runs):
        day = rng.normal(0, 0.3)
        for x in (-2, -1, 0, 1, 2):
            excesses = [excess(x) + day + rng.normal(0, 0.1)] if excess else ()
            planted.run([x], loss(x) + day + rng.normal(0, 0.1), seed=seed, excesses=excesses)
    return ByKriging(planted.evidence, np.zeros(1))


@pytest.mark.parametrize(("candidate", "expected"), [(-2, 1), (0, 1), (1, None), (1.05, None)])
def test_a_candidate_stands_unless_a_run_is_shown_to_be_better(candidate, expected):
    found = choice.replacement(
        emulator_of(lambda x: (x - 1) ** 2), np.array([candidate], float), False
    )
    assert (found if found is None else found.item()) == expected


def test_luck_among_equal_points_replaces_nothing():
    assert choice.replacement(emulator_of(lambda x: 0), np.array([0.5]), False) is None


@pytest.mark.parametrize(
    ("candidate", "is_rejected", "expected"), [(2, False, 0), (0, False, None), (0, True, -1)]
)
def test_one_that_breaks_a_limit_gives_way_to_the_best_that_keeps_it(
    candidate, is_rejected, expected
):
    emulator = emulator_of(lambda x: -x, lambda x: 2 * x - 1)
    found = choice.replacement(emulator, np.array([candidate], float), is_rejected)
    assert (found if found is None else found.item()) == expected


def test_the_emulators_mean_counts_rare_bad_runs_in_full():
    planted, rng = Planted(1, **LIMITED), np.random.default_rng(1)
    for i, wait in enumerate(waits := rng.lognormal(0, 1.2, 300)):
        planted.run([i % 3], i % 3, excesses=[wait - 2])
    mean, error = ByKriging(planted.evidence, np.ones(1)).unwarped(np.ones(1))[1]
    assert mean == pytest.approx(waits.mean() - 2, abs=0.1)
    assert error > 0.9 * waits.std() / np.sqrt(300)


def test_two_estimates_are_pooled_unless_they_contradict_each_other():
    own = Estimate(1.0, 1.0, (-0.96, 2.96))
    assert (own.pooled(2, 1).mean, own.pooled(2, 1).stderr) == pytest.approx((1.5, 0.5**0.5))
    assert own.pooled(9, 1) == own == own.pooled(1, 0)
    assert Estimate().pooled(2, 1) == Estimate()


@pytest.mark.parametrize("seed", range(20, 26))
def test_a_budget_too_small_for_a_confirmation_ends_no_worse_than_the_start(seed):
    rng = np.random.default_rng(seed)
    weights, target = np.geomspace(0.1, 80, 18), rng.uniform(-1, 1, 18)
    opt = Optimizer(np.zeros(18), bounds=[(-2, 2)] * 18, budget=18, seed=seed, parallel=8)
    run(opt, lambda trial: weights @ (trial.x - target) ** 2 + rng.normal(0, 0.1))
    assert weights @ (opt.result().x - target) ** 2 <= weights @ target**2 + 0.3


@pytest.mark.parametrize("seed", range(3, 7))
def test_a_start_that_keeps_a_flag_is_not_lost(seed):
    def pumped(trial):
        drawdown = (
            trial.x @ [1e-3, 8e-4, 4e-4] * np.random.default_rng(trial.seed).lognormal(0, 0.1)
        )
        return {"ok": drawdown <= 1.5, "total": trial.x.sum()}

    question = {"objective": "total", "maximize": True, "constraints": ["ok >= 0.95"]}
    opt = Optimizer(
        {f"q{i}": Real(300, 0, 1500) for i in range(3)}, budget=100, seed=seed, **question
    )
    run(opt, pumped)
    assert opt.result().feasible is not False


def test_a_bad_day_that_comes_again_on_its_seed_is_believed():
    def stocked(trial):
        stock = trial.params["stock"]
        is_bad = np.random.default_rng(trial.seed).random() < 0.05
        return (
            stock
            + np.random.default_rng([trial.seed, stock]).normal(0, 0.5)
            + is_bad * 9e3 / stock**1.5
        )

    checked = 0
    for seed in range(100):  # few searches meet a bad day in a repeat
        if checked and seed >= 12:
            break
        trials = run(opt := Optimizer({"stock": Integer(20, 2, 30)}, budget=50, seed=seed), stocked)
        assert not [note for note in opt.result().notes if "set aside" in note]
        for check in (trial for trial in trials if trial.role == "repeat on its seed"):
            assert (check.seed, check.params) in [(t.seed, t.params) for t in trials[: check.id]]
            checked += 1
    assert checked


def test_on_rough_ground_repeats_tell_a_good_run_from_luck():
    planted, rng = Planted(2), np.random.default_rng(0)
    points, heights = rng.uniform(-2, 2, (40, 2)), rng.uniform(0, 5, 40)
    for i in [*range(40), 0, 0, 0, 1, 2]:
        planted.run(points[i], heights[i] + rng.normal(0, 0.05))
    found = choice.replacement(ByKriging(planted.evidence, points[0]), points[0], False)
    assert heights[(points == found).all(axis=1)] < heights.min() + 0.2 < heights[0]
