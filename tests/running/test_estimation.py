"""Each estimator's mean and the order of its bias, at a fixed point."""

import numpy as np
import pytest

import asktell
from asktell import Method, estimate
from helpers import run

HESSIAN = np.array([[4.0, 1.0, -0.5], [1.0, 3.0, 0.7], [-0.5, 0.7, 2.0]])
GRADIENT, ORIGIN = np.array([1.0, -2.0, 0.5]), np.zeros(3)
NAMES = [*{text: name for name, text in asktell.METHODS.items() if name != "auto"}.values()]
# Their third moments do not vanish, so even on a quadratic they have a bias of order c.
FIRST_ORDER_BIAS = ("RDKW-1H", "SPSA2-1UH", "DSPKW-1C")


def dense(x):
    return GRADIENT @ x + x @ HESSIAN @ x / 2


def curved(x):
    return np.exp(x @ [1.0, 0.5, -0.3])


@pytest.mark.parametrize("name", NAMES)
def test_the_mean_gradient_and_its_error(name):
    steps = 2 if "-DP" in name else 1200
    found = estimate(dense, ORIGIN, name, c=1e-5, steps=steps, seed=1)
    assert (np.abs(found.gradient - GRADIENT) < 4 * found.gradient_stderr + 1e-4).all()
    assert (found.gradient_stderr < 0.15).all()
    assert (found.hessian is None) == (not name.startswith("2"))


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("2")])
def test_the_mean_hessian(name):
    method, steps = Method(name, hessian="full"), 1 if "-DP" in name else 250
    found = [estimate(dense, ORIGIN, method, c=2, steps=steps, seed=k).hessian for k in range(25)]
    errors = np.std(found, axis=0, ddof=1) / 5
    assert (np.abs(np.mean(found, axis=0) - HESSIAN) < 4 * errors + 1e-9).all()
    assert errors.max() < 0.4


@pytest.mark.parametrize(
    ("method", "order"),
    [
        *((Method(name), 1) for name in FIRST_ORDER_BIAS),
        *((Method(name), 2) for name in NAMES if name not in (*FIRST_ORDER_BIAS, "B-G-SPSA")),
        (Method("G-SPSA", order=4), 4),
        (Method("B-G-SPSA"), 4),
        (Method("B-G-SPSA", order=3), 6),
    ],
    ids=str,
)
def test_the_order_of_the_bias(method, order):
    """On the same directions, the estimate is a power series in c, and c's term is the bias.

    Random directions leave a sample's odd moments in it too, which have a mean of 0. They are
    taken out by the mirror image of the function, in which they change their sign.
    """

    def mean(c):
        own, mirrored = (
            estimate(lambda x, s=side: curved(s * x) - 1, ORIGIN, method, c=c, steps=8, seed=3)
            for side in (1, -1)
        )
        return own.gradient if order == 1 else (own.gradient - mirrored.gradient) / 2

    wide, middle, narrow = (mean(c * (1 + 2 * (order > 2))) for c in (0.02, 0.01, 0.005))
    ratio = np.linalg.norm(wide - middle) / np.linalg.norm(middle - narrow)
    assert np.log2(ratio) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "name", [n for n in NAMES if "q" in asktell.methods.method.TABLE[n].option_names]
)
def test_q_averages_so_many_directions(name):
    several = estimate(dense, ORIGIN, Method(name, q=4), c=0.1, steps=300, seed=1)
    single = estimate(dense, ORIGIN, name, c=0.1, steps=300, seed=1)
    assert several.evaluations == 4 * single.evaluations
    assert np.linalg.norm(several.gradient_stderr) < 0.65 * np.linalg.norm(single.gradient_stderr)
    assert (np.abs(several.gradient - GRADIENT) < 4 * several.gradient_stderr).all()


def test_it_is_the_estimate_that_the_optimizer_steps_by():
    def simulate(x, seed):
        return dense(np.array([*x.values()])) * (1 + seed % 7)

    point, method = {"u": 1.0, "v": 2.0, "w": 3.0}, Method("SPSA", a=1, c=0.1, q=3)
    space = {name: asktell.Real(value) for name, value in point.items()}
    opt = asktell.Optimizer(space, budget=6, method=method, seed=5)
    run(opt, lambda trial: simulate(trial.params, trial.seed))
    found = estimate(simulate, point, method, c=0.1, seed=5)
    assert found.gradient == pytest.approx([1, 2, 3] - opt.x)
    assert (found.evaluations, found.gradient_stderr.tolist()) == (6, [np.inf] * 3)


def test_a_failed_row_is_measured_again():
    values = iter([None])
    found = estimate(lambda x: next(values, dense(x)), ORIGIN, "FDSA", c=0.1)
    assert (found.gradient, found.evaluations) == (pytest.approx(GRADIENT), 8)


@pytest.mark.parametrize(
    ("simulate", "given", "words"),
    [
        (dense, {"method": "auto"}, "auto has no estimate at a fixed point, since"),
        (dense, {"c": 0}, "c must be above 0"),
        (dense, {"steps": 0}, "steps must be at least 1"),
        (dense, {"x": np.zeros(30), "method": "1RDSA-Lex-DP"}, "too many evaluations"),
        (lambda x: None, {}, "runs failed"),
        (lambda x: {"cost": 1}, {}, "one number"),
    ],
)
def test_what_has_no_estimate_says_why(simulate, given, words):
    with pytest.raises(asktell.AskTellError, match=words):
        estimate(simulate, **{"x": ORIGIN, "c": 0.1} | given)
