"""The descent's estimates, and the sparse Jacobian."""

import numpy as np
import pytest

from asktell.methods.auto.phases.descent import spsa
from asktell.methods.auto.phases.descent.hessian import HessianFit
from asktell.methods.numerics import matching_pursuit, regression, response_surface


@pytest.mark.parametrize("size", [1, 3, 8])
def test_the_surface_recovers_a_quadratic_despite_seeds_and_a_spike(size):
    rng = np.random.default_rng(size)
    gradient, root = rng.standard_normal(size), rng.standard_normal((size, size))
    hessian = root @ root.T
    points, groups = rng.standard_normal((300, size)), np.arange(300.0) // 6
    losses = points @ gradient + np.sum(points @ hessian * points, axis=1) / 2
    losses += np.repeat(100 * rng.standard_normal(50), 6) + 0.01 * rng.standard_normal(300)
    losses[100] = 1e9
    fitted = response_surface.fit(points, losses, groups)
    assert fitted.gradient()[0] == pytest.approx(gradient, abs=0.02)
    assert fitted.hessian() == pytest.approx(hessian, abs=0.02)


@pytest.mark.parametrize(("size", "within"), [(4, 0.02), (40, 0.6)])
def test_bends_give_the_hessian_or_its_diagonal(size, within):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size)) if size == 4 else np.diag(rng.uniform(1, 2, size))
    hessian, state = root @ root.T, HessianFit.empty(size)
    for k in range(40):
        offsets = spsa.perturbations(1, size, 4 * k, 4)
        bends = np.sum(offsets @ hessian * offsets, axis=1) + rng.normal(0, 0.01, 4)
        state.learn(bends, np.full(4, k), offsets, np.zeros(size), 1.0, np.ones(size))
    assert state.hessian == pytest.approx(hessian if size == 4 else np.diag(hessian), abs=within)


@pytest.mark.parametrize("size", [1, 5, 32])
def test_a_cycle_of_directions_is_orthogonal_and_any_row_can_be_had_alone(size):
    rows = spsa.perturbations(7, size, size, size)
    products = rows.T @ rows
    assert products == pytest.approx(np.diag(np.diag(products)), abs=1e-9)
    assert np.mean(rows**2) == pytest.approx(1, rel=0.25)
    assert spsa.perturbations(7, size, 2 * size - 1, 2)[0] == pytest.approx(rows[-1])


def test_matching_pursuit_recovers_sparse_rows_from_fewer_runs_than_columns():
    rng = np.random.default_rng(0)
    truth = rng.uniform(1, 2, (30, 200)) * (rng.random((30, 200)) < 0.015)
    columns = rng.choice([-1.0, 1.0], (60, 200))
    targets = truth @ columns.T + rng.normal(0, 0.01, (30, 60))
    found = matching_pursuit.fit(columns, targets, 60)
    assert found.coefficients.toarray() == pytest.approx(truth, abs=0.02)
    assert matching_pursuit.beats_dense(columns, targets, 60)
    assert not matching_pursuit.beats_dense(columns, rng.normal(size=(30, 200)) @ columns.T, 60)


def test_parabolas_are_found_through_the_luck_of_seeds_and_one_wild_value():
    rng = np.random.default_rng(0)
    points, seeds = rng.uniform(-1, 1, (200, 3)), np.arange(200) // 20
    values = 2 * points[:, 0] + 3 * points[:, 1] ** 2 + rng.normal(0, 50, 10)[seeds]
    values += rng.normal(0, 0.1, 200)
    values[7] += 20
    fit = regression.parabolas(points, values, seeds)
    assert fit.slopes == pytest.approx([2, 0, 0], abs=0.2)
    assert fit.curvatures == pytest.approx([0, 3, 0], abs=0.3)
    assert min(fit.chi_squares[:2]) > 100 > 14 > fit.chi_squares[2]


def test_parabolas_in_pure_noise_have_the_chi_square_of_their_terms():
    rng, groups = np.random.default_rng(0), np.zeros(100, int)
    fits = [
        regression.parabolas(rng.random((100, 3)), rng.normal(size=100), groups) for _ in range(200)
    ]
    assert np.mean([fit.chi_square for fit in fits]) == pytest.approx(6, rel=0.1)
    assert np.mean([fit.chi_squares for fit in fits]) == pytest.approx(2, rel=0.1)


def test_a_plane_through_the_nearest_runs_ignores_the_far_ones():
    moves = np.random.default_rng(0).standard_normal((30, 2))
    outputs = 5 + moves @ [[1, 2, 3], [0, 1, 0]]
    outputs[np.linalg.norm(moves, axis=1).argmax()] = 1e6
    assert regression.misses_of_plane(moves, outputs, 29) == pytest.approx(0, abs=1e-12)
    assert np.abs(regression.misses_of_plane(moves, outputs, 30)).max() > 1e5
