"""Exploration begins when it can help and ends in time, and a descent does not stay on a flat."""

import zlib

import numpy as np
import pytest

from asktell import Optimizer
from helpers import noisy, run


def test_exploration_ends_on_a_rough_simulator_that_repeats():
    def rough(x):
        return 0.02 * np.sum((x - 2) ** 2) + np.random.default_rng(zlib.crc32(x.tobytes())).normal()

    counts = []
    for seed in range(3):
        opt = Optimizer(np.zeros(4), bounds=[(-5, 5)] * 4, budget=200, seed=seed)
        counts.append([t.phase for t in run(opt, lambda t: rough(t.x))].count("exploration"))
    assert max(counts) <= 0.3 * 200 + 8  # the last block may begin just in time


@pytest.mark.parametrize("seed", range(3))
def test_exploration_of_pure_noise_takes_its_share_of_the_budget_and_no_more(seed):
    opt, loss = Optimizer(np.zeros(2), budget=200, seed=seed), noisy(lambda x: 0.0, 1, seed)
    phases = [trial.phase for trial in run(opt, lambda t: loss(t.x))]
    assert 0 < phases.count("exploration") <= 0.3 * 200 + 8
    assert "descent" in phases[len(phases) - phases[::-1].index("exploration") :]


def test_an_extension_makes_exploration_worth_its_runs():
    def well(x):
        return min(1, np.sum((x - 8) ** 2) / 6)

    ends = []
    for seed in range(5):
        opt, loss = (
            Optimizer([1.0, 1.0], bounds=[(0, 10)] * 2, budget=60, seed=seed),
            noisy(well, 0.02, seed),
        )
        assert "restart" not in [trial.role for trial in run(opt, lambda t, f=loss: f(t.x))]
        opt.extend(340)
        run(opt, lambda t, f=loss: f(t.x))
        ends.append(well(opt.result().x))
    assert max(ends) < 0.05


@pytest.mark.parametrize("sd", [0, 0.1])
def test_a_descent_comes_back_from_a_plateau_that_is_worse_than_its_start(sd):
    """The slope leads up to an edge, beyond which all is flat, and just a little worse."""

    def mean(x):
        return 1.0 if x.mean() > 1 else -x.mean()

    for seed in range(4):
        opt, loss = Optimizer(np.zeros(2), budget=600, seed=seed), noisy(mean, sd, seed)
        run(opt, lambda t, f=loss: f(t.x), until=3)
        told = run(opt, lambda t, f=loss: f(t.x))
        assert np.mean([mean(trial.x) == 1 for trial in told[-200:]]) < 0.7
        assert mean(opt.result().x) <= 0
