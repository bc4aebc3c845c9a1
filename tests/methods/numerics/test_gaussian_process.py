import numpy as np
import pytest
from scipy import optimize, stats

from asktell.methods.numerics import gaussian_process as gp
from asktell.methods.numerics import variance_components
from planted import differences

NONE = np.zeros(0)


def fitted(offsets, values, rounds=12, categories=None, seeds=None):
    count = len(offsets)
    categories = np.zeros((count, 0)) if categories is None else categories
    inputs = gp.TrainingInputs(offsets, categories, np.ones(count), seeds, np.zeros(count))
    guess = gp.first_variances(noisy=seeds is not None)
    return gp.GaussianProcess(inputs, values.reshape(count, -1), guess, rounds)


def test_leaving_a_point_out_changes_the_gradient_as_a_fit_without_it_would():
    offsets = np.random.default_rng(0).normal(size=(12, 2))
    offsets[0] = 0
    values = np.sin(offsets[:, 0]) + np.exp(offsets[:, 1])
    whole = fitted(offsets, values, rounds=1)
    changes = whole.gradient_changes(NONE, np.ones(1))
    for i in range(1, 12):
        less = fitted(np.delete(offsets, i, axis=0), np.delete(values, i), rounds=1)
        change = less.jacobian(offsets[0], NONE) - whole.jacobian(offsets[0], NONE)
        assert changes[i] == pytest.approx(change[0], abs=1e-6)


def test_the_posterior_is_that_of_the_textbook_formula():
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(15, 2)), rng.normal(size=(4, 2))
    y = np.column_stack([np.sin(u[:, 0]) + u[:, 1], u.prod(axis=1)])
    process = fitted(u, y, rounds=1, seeds=np.eye(15))
    s = process.variances

    def kernel(a, b):
        inner = a @ b.T
        bowls = s[gp.DIAGONAL] * a**2 @ (b**2).T + s[gp.ROUND] * np.outer(
            *((c**2).sum(1) for c in (a, b))
        )
        constant = process.kernel(0 * a[:1], np.zeros((1, 0)), among=True)
        return (
            constant
            + bowls
            + s[gp.LINEAR] * inner
            + s[gp.COUPLED] * inner**2
            + s[gp.CUBIC] * inner**3
        )

    lengths = (u**2).sum(axis=1)
    errors = s[gp.NOISE] + s[gp.SEED] + s[gp.SEED_SLOPE] * lengths + s[gp.MISFIT] * lengths**4
    gain = kernel(v, u) @ np.linalg.inv(kernel(u, u) + np.diag(errors))
    level, none = y[lengths.argmin()], np.zeros((4, 0))
    assert process.mean(v, none) == pytest.approx(level + gain @ (y - level), abs=1e-8)
    assert process.covariance(v, none) == pytest.approx(
        kernel(v, v) - gain @ kernel(u, v), abs=1e-7
    )


@pytest.mark.parametrize("size", [1, 3, 6])
def test_it_recovers_a_quadratic(size):
    rng = np.random.default_rng(size)
    gradient, root, u = (
        rng.normal(size=size),
        rng.normal(size=(size, size)),
        rng.normal(size=(60, size)),
    )
    hessian, origin = root + root.T, np.zeros(size)
    process = fitted(u, 7 + u @ gradient + np.sum(u @ hessian * u, axis=1) / 2, rounds=60)
    assert process.mean(origin[None], NONE[None]).item() == pytest.approx(7, abs=1e-4)
    assert process.jacobian(origin, NONE)[0] == pytest.approx(gradient, abs=1e-4)
    assert process.hessian(origin, NONE, np.ones(1)) == pytest.approx(hessian, abs=1e-3)
    assert process.unexplained_share() < 1e-6


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("categorical", [0, 2])
def test_its_derivatives_agree_with_differences(outputs, categorical):
    rng = np.random.default_rng(1)
    u, categories = rng.normal(size=(25, 3)), rng.integers(2, size=(25, categorical)).astype(float)
    values = np.abs(u @ rng.normal(size=(3, outputs))) + categories.sum(axis=1)[:, None] * u[:, :1]
    process, at, factors = (
        fitted(u, values, 3, categories),
        rng.normal(size=3),
        rng.normal(size=outputs),
    )
    slopes = differences(lambda x: process.mean(x[None], categories[:1])[0], at, 1e-3)
    bends = differences(lambda x: factors @ process.jacobian(x, categories[0]), at, 1e-3)
    assert process.jacobian(at, categories[0]) == pytest.approx(slopes, abs=1e-4)
    assert process.hessian(at, categories[0], factors) == pytest.approx(bends, abs=1e-4)


def test_the_gradients_covariance_is_the_limit_of_that_of_differences():
    rng = np.random.default_rng(2)
    u, other = rng.normal(size=(12, 2)), rng.normal(size=(1, 2))
    process = fitted(u, u[:, 0] + rng.normal(0, 0.3, 12), rounds=2, seeds=np.eye(12))
    points = np.vstack([1e-2 * np.eye(2), -1e-2 * np.eye(2), other])
    among, slopes = (
        process.covariance(points, np.zeros((5, 0))),
        50 * (np.eye(2, 5) - np.eye(2, 5, 2)),
    )
    assert process.gradient_covariance(NONE) == pytest.approx(slopes @ among @ slopes.T, abs=1e-4)
    found = process.gradient_covariance_with(NONE, other, NONE[None])
    assert found == pytest.approx(slopes @ among[:, 4:], abs=1e-4)


def test_it_finds_a_planted_noise_and_what_a_shared_seed_cancels():
    rng = np.random.default_rng(3)
    u, seeds = rng.normal(size=(240, 2)), np.arange(240) // 4
    values = u[:, 0] + rng.normal(0, 0.1, 240) + rng.normal(0, 2, 60)[seeds]
    process = fitted(u, values, seeds=1.0 * (seeds[:, None] == seeds))
    assert process.noise[0] == pytest.approx(2, rel=0.2)
    assert process.amplitudes[0] * process.variances[gp.NOISE] ** 0.5 == pytest.approx(0.1, rel=0.2)
    assert process.jacobian(np.zeros(2), NONE)[0] == pytest.approx([1, 0], abs=0.03)


def test_mackays_updates_end_at_the_largest_marginal_likelihood():
    rng = np.random.default_rng(4)
    u = rng.normal(size=(40, 8))
    data, kernel = u @ rng.normal(0, 2, 8) + rng.normal(0, 0.5, 40), u @ u.T

    def cost(logs):
        covariance = np.exp(logs[0]) * kernel + np.exp(logs[1]) * np.eye(40)
        return -stats.multivariate_normal(cov=covariance).logpdf(data)

    parts = kernel[None], np.ones((1, 40))
    fit = variance_components.fit(*parts, data[:, None], np.ones(2), rounds=30, may_be_outlier=0)
    assert fit.variances == pytest.approx(np.exp(optimize.minimize(cost, [0, 0]).x), rel=1e-3)
