"""The descent's estimates, and the sparse Jacobian."""

import numpy as np
import pytest

from asktell.methods.auto import matching_pursuit
from asktell.methods.auto.descent import response_surface, spsa
from asktell.methods.auto.descent.hessian import HessianState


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
    hessian, state = root @ root.T, HessianState.empty(size)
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
