"""Stochastic kriging, against outputs whose means are known."""

import numpy as np
import pytest

from asktell.methods.numerics.kriging import Kernel, Kriging, is_plane

ORDERED = np.zeros(3, bool)


def test_the_three_forms_of_the_kernel_agree():
    points = np.random.default_rng(0).integers(0, 4, (20, 3)) / [2, 3, 1]
    kernel = Kernel(points, np.array([False, False, True]), np.arange(20))
    among = kernel.among(points)
    assert among == pytest.approx(kernel.with_runs(points))
    assert np.diagonal(among, axis1=1, axis2=2) == pytest.approx(kernel.at(points))
    assert np.linalg.eigvalsh(among).min() > -1e-7


def test_shared_seeds_teach_differences_and_many_seeds_teach_the_level():
    def errors(runs_a_seed):
        rng, seeds = np.random.default_rng(0), np.arange(120) // runs_a_seed
        points, probes = rng.integers(-2, 3, (120, 3)) / 2, np.array([[0.0, 0, 0], [1, 0, 0]])
        values = (
            np.cos(points).sum(axis=1) + rng.normal(0, 1, 120)[seeds] + rng.normal(0, 0.05, 120)
        )
        kernel = Kernel(points, ORDERED, seeds)
        model = Kriging(kernel, values)
        covariance = model.covariance(kernel.with_runs(probes), kernel.among(probes))
        level, change = np.sqrt([covariance[0, 0], [1, -1] @ covariance @ [1, -1]])
        means = model.means(kernel.with_runs(probes))
        assert abs(means[0] - 3) < 3 * level
        assert abs(means[0] - means[1] - (1 - np.cos(1))) < 3 * change
        return level, change

    (level_of_few, change_of_few), (level_of_many, change_of_many) = errors(20), errors(1)
    assert change_of_few < change_of_many / 3
    assert level_of_many < level_of_few


def test_a_wage_bill_is_known_far_from_the_runs():
    points, far = np.random.default_rng(0).integers(0, 5, (9, 3)) / 1, np.array([[20.0, -7, 3]])
    kernel = Kernel(points, ORDERED, np.arange(9))
    assert is_plane(kernel, points @ [3, 4, 5])
    assert not is_plane(kernel, points @ [3, 4, 5] + points[:, 0] ** 2)
    assert Kriging(kernel, points @ [3, 4, 5]).means(kernel.with_runs(far)) == pytest.approx(
        47, 1e-4
    )
