"""The subproblem, the loss, the local model, the design and the radius."""

import attrs
import numpy as np
import pytest
from scipy import optimize

import asktell
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import PriorTerm
from asktell.methods.auto.evidence.loss import Number, Residuals
from asktell.methods.auto.phases.trust_region import review
from asktell.methods.auto.phases.trust_region.design import ProbeDesign
from asktell.methods.auto.phases.trust_region.radius import factor_without_noise, least_under_noise
from asktell.methods.auto.phases.trust_region.region import Region, Step
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics import subproblem
from asktell.methods.prior import NormalPrior
from planted import Planted, differences


def problems(convex):
    rng = np.random.default_rng(0)
    for _ in range(300):
        size, count = rng.integers(1, 6), rng.integers(0, 4)
        root, rows = rng.normal(size=(size, size)), rng.normal(size=(count, size))
        gradient = rng.normal(size=size) * 10 ** rng.uniform(-3, 1)
        sides = subproblem.LinearConstraints(
            rows, rng.uniform(0, 0.5, count), np.zeros(count, bool)
        )
        yield gradient, root @ root.T if convex else root + root.T, sides


def test_every_step_is_allowed_and_gains_as_much_as_steepest_descent():
    for gradient, hessian, sides in problems(convex=False):
        step = subproblem.solve(gradient, hessian, 1.0, sides)
        line = np.outer(np.linspace(0, 1, 200), -gradient / np.linalg.norm(gradient))
        steps = np.vstack([step, line[(line @ sides.rows.T <= sides.room).all(axis=1)]])
        values = steps @ gradient + np.sum(steps @ hessian * steps, axis=1) / 2
        assert values[0] <= values[1:].min() + 1e-12
        assert np.linalg.norm(step) <= 1 + 1e-9
        assert (sides.rows @ step <= sides.room + 1e-7).all()


def test_a_convex_step_is_nearly_the_best():
    for gradient, hessian, sides in list(problems(convex=True))[:60]:

        def value(s, gradient=gradient, hessian=hessian):
            return (gradient @ s + s @ hessian @ s / 2) / np.linalg.norm(gradient)

        rooms = {
            "type": "ineq",
            "fun": lambda s, c=sides: np.append(c.room - c.rows @ s, 1 - s @ s),
        }
        best = optimize.minimize(value, 0 * gradient, constraints=rooms, tol=1e-12).fun
        assert value(subproblem.solve(gradient, hessian, 1.0, sides)) <= 0.9 * best


def test_a_saddle_is_left_along_its_curvature():
    free = subproblem.LinearConstraints(np.zeros((0, 2)), np.zeros(0), np.zeros(0, bool))
    assert abs(subproblem.solve(np.zeros(2), np.diag([1.0, -1]), 2.0, free)) == pytest.approx(
        [0, 2]
    )


@pytest.mark.parametrize(("loss", "count"), [(Number(), 1), (Residuals(), 5)])
def test_a_losss_derivatives_and_noise(loss, count):
    rng = np.random.default_rng(0)
    outputs, jacobian = rng.normal(size=count), rng.normal(size=(count, 3))
    gradient, matrix = loss.gauss_newton(outputs, jacobian)

    def slope(x):
        return differences(lambda y: loss.value(outputs + jacobian @ y), x, 1e-3)

    assert gradient == pytest.approx(slope(np.zeros(3)))
    assert matrix == pytest.approx(differences(slope, np.zeros(3), 1e-3), abs=1e-6)
    draws = loss.value(outputs + rng.normal(0, 0.5, (100_000, count))) - loss.value(outputs)
    assert loss.noise(outputs, np.full(count, 0.5)) == pytest.approx(
        (draws.mean(), draws.std()), abs=0.03
    )


def model_of(result, points, **settings):
    planted = Planted(points.shape[1], **settings)
    for point in points:
        planted.run(point, **result(point))
    size = points.shape[1]
    standing = Standing(np.zeros(size), np.ones(size), 1.0)
    return review._model(planted.evidence, standing, Region(), 60)


CLOUD = np.vstack([np.zeros(2), np.random.default_rng(0).uniform(-1, 1, (25, 2))])


def test_the_model_of_squares_has_their_whole_hessian():
    def residuals(x):
        return np.array([x[0] ** 2 + x[1] - 1, x[0] - 2 * x[1] + 0.5])

    def result(x):
        return {"loss": residuals(x) @ residuals(x), "residuals": residuals(x)}

    model = model_of(result, CLOUD, objective=asktell.Match(0))
    assert model.gradient == pytest.approx([1, -4], abs=1e-3)
    assert model.hessian == pytest.approx(np.array([[2 - 4, -4], [-4, 10]]), abs=1e-3)


def test_the_best_point_lies_on_a_curved_limit():
    def result(x):
        return {"loss": -x.sum(), "excesses": [x @ x - 0.5]}

    model = model_of(result, CLOUD, objective="cost", constraints=["load <= 0"])
    assert minimiser.best_point(model, 1.0, 0.0) == pytest.approx([0.5, 0.5], abs=1e-3)


def test_a_probe_goes_where_no_run_has_been():
    points = np.outer(np.linspace(-1, 1, 7), [1, 1, 0]) + np.outer(np.arange(7) % 2, [0.5, -0.5, 0])
    model = model_of(lambda x: {"loss": x.sum()}, points)
    [probe] = ProbeDesign(model, 0).probes([], np.zeros(3), 1)
    assert abs(probe[2]) > 0.95


def test_a_priors_term_is_its_sum_of_squares():
    prior = NormalPrior(np.array([0.3, -1.0]), np.array([2.0, 0.5]), np.ones(2))
    domain = asktell.Optimizer([0, 0], budget=9)._machine.settings.transform.domain
    standing = Standing(np.array([1.0, 2.0]), np.array([0.5, 3.0]))
    frame = Frame(domain, standing)
    assert PriorTerm.of(prior, frame).value(CLOUD) == pytest.approx(
        prior.value(frame.points(CLOUD))
    )


@pytest.mark.parametrize(
    ("radius", "move", "may_shrink"),
    [(0.1, [0.1, 1], False), (0.1, [0.1, 0], True), (1.0, [1, 4], True)],
)
def test_a_step_of_whole_numbers_that_could_be_no_shorter_keeps_the_radius(
    radius, move, may_shrink
):
    domain = attrs.evolve(Planted(2).evidence.domain, whole=np.array([1]))
    standing = Standing(np.zeros(2), np.array([1.0, 4.0]), radius)
    step = Step(np.array(move), standing.centre, radius)
    assert (least_under_noise(Frame(domain, standing), step) < radius) == may_shrink


def test_the_radius_grows_with_the_ratio():
    ratios = (-1e3, -1, 0.3, 0.8)
    factors = [factor_without_noise(r, 1.0, 1.0 * (r > 0), 1) for r in ratios]
    assert factors == sorted(set(factors))
    assert factors[1] < 1 == factors[2]
