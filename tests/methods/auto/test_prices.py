"""The parts that keep and price limits, each against what is known."""

import numpy as np
import pytest

from asktell.methods.auto.answer.prices import multipliers
from asktell.methods.auto.evidence.local_model.limits import smearing, warped
from asktell.methods.auto.phases.descent.multipliers import Multipliers


def test_the_warp_keeps_the_value_and_the_slope_at_the_limit():
    excesses = np.array([[0, 0], [1e-6, 1e-6], [-1.9, 50]])
    found = warped(excesses, np.array([2, np.inf]))
    assert found[:2] == pytest.approx(excesses[:2])
    assert found[2] == pytest.approx([2 * np.log(0.05), 50])


def test_smearing_gives_back_the_mean_of_a_skewed_wait():
    waits = 2 * np.random.default_rng(1).lognormal(-0.5, 1, (20_000, 1))  # their mean is the limit
    values = warped(waits - 2, depths := np.array([2.2]))
    fitted = np.full_like(values, values.mean())
    assert values.mean() < -0.5
    assert values.mean() + smearing(values, fitted, depths, np.ones(len(values))) == pytest.approx(
        [0], abs=0.05
    )


def test_multipliers_and_their_errors_against_repeated_draws():
    rng, gradients, truth = np.random.default_rng(1), np.array([[1, 2, 0], [0, 1, -3.0]]), [2, 0.5]
    covariances = np.array([0.02**2 * np.eye(3)] * 2)
    slopes = -(truth @ gradients) + rng.normal(0, 0.05, (400, 3))
    found = np.array(
        [
            multipliers(slope, 0.05**2 * np.eye(3), rng.normal(gradients, 0.02), covariances)
            for slope in slopes
        ]
    )
    assert found[..., 0].mean(axis=0) == pytest.approx(truth, abs=0.01)
    assert (np.abs(found[..., 0] - truth) < 2 * found[..., 1]).mean() > 0.95
    assert (found[..., 1].mean(axis=0) < 1.6 * found[..., 0].std(axis=0)).all()


@pytest.mark.parametrize(("limit", "end", "price"), [(1, 1, 4000), (9, 3, 0)])
def test_prices_lead_a_plain_descent_to_the_limit_and_its_multiplier(limit, end, price):
    prices, x = Multipliers.none(1), -2.0
    for _ in range(300):
        points = x + np.array([0, 0.1, -0.1])
        results = np.column_stack([(points - 3) ** 2, (points - limit) / 1000])
        prices.learn(results, np.array([[1, 2]]), np.array([0]), 300, np.array([True]))
        x -= 0.05 * np.subtract(*prices.lagrangian(results)[1:])
    assert x == pytest.approx(end, abs=0.02)
    assert prices.values[0] == pytest.approx(price, abs=100)
