"""Noise, runs that are set aside, bad runs and active limits."""

import numpy as np
import pytest

from asktell.methods.auto.evidence import noise
from asktell.methods.numerics import classifiers
from planted import Planted


def repeated(sd, seed, count=6):
    planted, rng = Planted(1), np.random.default_rng(seed)
    for x in np.repeat(np.linspace(0, 1, count), 2):
        planted.run([x], 5 + x + rng.normal(0, sd))
    return planted


def test_the_noise_level_is_the_planted_one():
    levels = np.array([repeated(0.7, seed).evidence.noise.level for seed in range(100)])
    assert np.sqrt(np.mean(levels**2)) == pytest.approx(0.7, rel=0.1)


@pytest.mark.parametrize(
    ("sd", "is_exact", "noisy"),
    [(0, True, False), (1e-9, True, False), (1e-5, False, False), (0.1, False, True)],
)
def test_noise_matters_by_its_size_beside_what_is_at_stake(sd, is_exact, noisy):
    evidence = repeated(sd, 0).evidence
    assert (evidence.noise.is_exact, evidence.noisy) == (is_exact, noisy)


def test_a_second_difference_shows_a_bend_and_no_slope():
    planted, line = Planted(1), [np.array([x]) for x in (0.0, 2.0, 1.0)]

    def found():
        rows = [planted.evidence.paid.believed_at(x) for x in line]
        return noise.second_difference(planted.archive, planted.evidence.loss, rows)

    for x in line:
        assert found() is None
        planted.run(x, 5 * x[0] + 3 * x[0] ** 2)
    assert found() == 6


def test_slight_noise_matters_once_the_runs_differ_by_no_more():
    planted, rng = repeated(1e-5, 0), np.random.default_rng(0)
    for x in rng.uniform(0, 1e-4, 5):
        planted.run([x], 5 + x + rng.normal(0, 1e-5))
    assert planted.evidence.noisy


def test_noise_checks_show_what_a_shared_seed_leaves():
    planted, rng = Planted(1), np.random.default_rng(0)
    for seed in range(1, 7):
        shift = rng.normal(0, 10)
        planted.run([0], shift, "centre", seed)
        planted.run([1e-4], shift + 0.2 * (-1) ** seed, "noise check", seed)
    found = planted.evidence.noise
    assert found.unshared == pytest.approx(0.2 / np.sqrt(2))
    assert found.level > 3


@pytest.mark.parametrize("sd", [0, 0.01])
@pytest.mark.parametrize("false", [0, 1e4])
def test_a_result_that_fails_to_repeat_on_its_seed_is_set_aside(sd, false):
    planted = repeated(sd, 0)
    planted.run([2], false)
    planted.run([2], 7)
    assert (planted.evidence.noise.disputed, planted.set_aside) == (12, [])
    planted.run([2], 7 + sd, "repeat on its seed", seed=1012)
    assert (planted.evidence.noise.disputed, planted.set_aside) == (None, [12])
    assert planted.evidence.noise.level < 3 * sd + 1e-12
    assert planted.evidence.best_point == [0]


def test_contradictions_that_come_often_are_noise():
    planted = repeated(0, 0)
    for x in (2, 3):
        for loss, role, seed in (
            (0, "probe", x),
            (7, "repeat", None),
            (7, "repeat on its seed", x),
        ):
            planted.run([x], loss, role, seed)
        assert planted.set_aside == ([12] if x == 2 else [])
    assert planted.evidence.noisy


@pytest.mark.parametrize("is_first", [True, False])
def test_a_result_that_comes_again_on_its_seed_is_noise(is_first):
    planted, losses = repeated(0.01, 0), {1: 500, 2: 7} if is_first else {1: 7, 2: 500}
    for seed, loss in losses.items():
        planted.run([2], loss, seed=seed)
    for seed, loss in losses.items():
        assert planted.evidence.noise.disputed == 11 + seed
        planted.run([2], loss, "repeat on its seed", seed)
    found = planted.evidence.noise
    assert (found.disputed, planted.set_aside, found.is_partly_exact) == (None, [], False)
    assert found.level > 100


def test_plain_noise_seldom_sets_a_run_aside():
    def any_set_aside(seed):
        planted, rng = Planted(1), np.random.default_rng(seed)
        for x in (0, 0, 1, 1, 2, 2):
            planted.run([x], rng.normal())
            while (row := planted.evidence.noise.disputed) is not None:
                planted.run([x], rng.normal(), "repeat on its seed", 1000 + row)
        return bool(planted.set_aside)

    assert sum(map(any_set_aside, range(200))) <= 4


@pytest.mark.parametrize(("added", "set_aside"), [(5.001, [1]), (3, [0, 1])])
def test_added_runs_that_ours_contradict_are_rounded_or_of_another_model(added, set_aside):
    planted = Planted(1)
    planted.run([4], 1, "added")
    planted.run([0], added, "added")
    for x in (0, 1, 1):
        planted.run([x], 5 + x)
    assert (planted.set_aside, planted.evidence.noise.is_exact) == (set_aside, True)


def test_a_limit_is_active_only_once_it_stands_in_the_way():
    planted = Planted(1, objective="cost", constraints=["a <= 0", "b <= 0"])
    planted.run([0], 5, excesses=[-1, -1])
    planted.run([1], 9, excesses=[1, 1])
    assert planted.evidence.active_limits.tolist() == [False, False]
    planted.run([-1], 2, excesses=[-1, 1])
    assert planted.evidence.active_limits.tolist() == [False, True]
    assert planted.evidence.best_point == [0]


def test_the_widest_divide_lies_between_good_and_bad_runs():
    offsets = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    bad = offsets @ [0.6, 0.8] > 0.3
    wall = classifiers.widest_divide(offsets, bad)
    assert [*wall.normal, wall.limit] == pytest.approx([0.6, 0.8, 0.3], abs=0.03)
    assert (wall.holds(offsets) == ~bad).all()
    assert classifiers.widest_divide(offsets, np.abs(offsets[:, 0]) > 0.5) is None


def test_the_logistic_regression_finds_a_planted_risk_among_lost_runs():
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-2, 2, (3000, 2))
    lost = rng.random(3000) < 0.05
    bad = lost | (rng.logistic(size=3000) < 4 * offsets[:, 0] - 3)
    assert classifiers.logistic_regression(offsets, bad)[0] == pytest.approx([-3, 4, 0], abs=0.5)
    assert classifiers.logistic_regression(offsets, lost)[1] < 6


def test_a_flat_penalty_is_bad_and_a_point_that_fails_only_once_is_chance():
    planted = Planted(1)
    for x in (0, -1, -2, -3, 1, 2):
        planted.run([x], 1e6 if x > 0 else -x)
    planted.run([-4], np.nan)
    assert np.flatnonzero(planted.evidence.hidden.bad).tolist() == [4, 5, 6]
    assert not planted.evidence.hidden.by_chance
    planted.run([-4], 4)
    assert planted.evidence.hidden.by_chance


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 100), (-0.3, -0.29)])
def test_a_flag_is_known_by_having_two_values_that_no_plane_explains(low, high):
    planted = Planted(2)
    for point, value in (([0, 0], low), ([1, 0], high), ([0, 1], low)):
        planted.run(point, value)
    assert not planted.evidence.flag_gaps.any()  # it may as well be a slope in the first
    planted.run([2, 0], high)
    assert planted.evidence.flag_gaps == pytest.approx([high - low])


@pytest.mark.parametrize("is_one_seed", [True, False])
def test_runs_that_all_failed_on_one_seed_are_no_sign_of_a_risky_place(is_one_seed):
    planted, rng = Planted(2), np.random.default_rng(0)
    planted.run([0, 0], np.nan)
    for point in [[0, 0], *rng.normal(0, 1, (60, 2))]:
        planted.run(point, np.sum(np.square(point)))
    for point in rng.normal(3, 0.2, (8, 2)):
        planted.run(point, np.nan, seed=7 if is_one_seed else None)
    assert (planted.evidence.hidden.safe_side is None) == is_one_seed
