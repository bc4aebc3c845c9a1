"""The two-way layout, against tables whose truth is known."""

import numpy as np
import pytest

from asktell.methods.numerics.two_way import TwoWay


def fitted(means, counts, rng, shared=3.0, own=1.0):
    plans = np.repeat(np.arange(len(means)), counts)
    seeds = np.concatenate([np.arange(count) for count in counts])
    luck = rng.normal(0, shared, max(counts))[seeds]
    return TwoWay(plans, seeds, means[plans] + luck + rng.normal(0, own, len(plans)))


def test_a_difference_is_free_of_the_luck_that_seeds_share():
    model = fitted(np.array([0.0, 5, 10, 20]), [40] * 4, np.random.default_rng(0), shared=30)
    contrast = np.array([1, -1, 0, 0, 0])
    assert contrast @ model.means == pytest.approx(-5, abs=0.7)
    assert (contrast @ model.covariance @ contrast) ** 0.5 == pytest.approx(0.224, rel=0.25)
    assert model.covariance[0, 0] ** 0.5 == pytest.approx(30 / 40**0.5, rel=0.3)


def test_its_errors_are_true_where_plans_have_unequal_runs():
    rng, scores = np.random.default_rng(1), []
    for _ in range(150):
        model = fitted(means := rng.normal(0, 2, 8), [12, 12, 6, 4, 2, 2, 2, 2], rng)
        for contrast in (np.eye(9)[0], np.eye(9)[0] - np.eye(9)[5]):
            miss = contrast @ (model.means - np.append(means, 0))
            scores.append(abs(miss) / (contrast @ model.covariance @ contrast) ** 0.5)
    assert 0.91 < np.mean(np.array(scores) < 1.96) < 0.99


def test_a_very_noisy_plan_does_not_blur_the_quiet_ones():
    rng, counts = np.random.default_rng(2), [10] * 8
    model = fitted(np.arange(8.0), counts, rng, own=np.repeat([0.1] * 6 + [30] * 2, 10))
    assert model.covariance[0, 0] + model.covariance[1, 1] - 2 * model.covariance[0, 1] < 0.2**2
