"""Robust losses, transforms, priors, and outputs that are no numbers to fit."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import asktell
from helpers import reloaded, run

HOURS = np.linspace(0, 12, 60)
SPACE = {"top": asktell.Real(5.0, 1, 20), "rate": asktell.Real(0.5, 0.01, 2)}


def decay(x):
    return x[0] * np.exp(-x[1] * HOURS)


CLEAN = decay([8, 0.3]) + np.random.default_rng(1).normal(0, 0.05, 60)
SPIKED = CLEAN + 15 * np.isin(range(60), [25, 38, 50])


def fitted(match, model=decay, space=SPACE, budget=30, **settings):
    opt = asktell.Optimizer(space, budget=budget, seed=1, objective=match, **settings)
    run(opt, lambda trial: model(trial.x), until=8)
    run(opt := reloaded(opt), lambda trial: model(trial.x))
    return opt.result()


@pytest.mark.parametrize(("loss", "corner"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_ends_where_scipy_does(loss, corner):
    result = fitted(asktell.Match(SPIKED, 0.05, loss=loss))
    peer = least_squares(lambda x: (decay(x) - SPIKED) / 0.05, [5, 0.5], loss=loss, f_scale=corner)
    assert result.x == pytest.approx(peer.x, rel=1e-4)
    assert result.value == pytest.approx(2 * peer.cost, rel=1e-6)
    assert result.params["rate"] == pytest.approx(0.3, abs=0.005)
    assert f"The {loss} loss gives them less weight" in result.notes[0]


@pytest.mark.parametrize(("name", "transform"), [("log", np.log), ("sqrt", np.sqrt)])
def test_a_transform_ends_where_scipy_does(name, transform):
    match = asktell.Match({"level": CLEAN}, 0.1, transform={"level": name})
    result = fitted(match, lambda x: {"level": decay(x)})
    peer = least_squares(lambda x: (transform(decay(x)) - transform(CLEAN)) / 0.1, [5, 0.5])
    assert result.x == pytest.approx(peer.x, rel=1e-4)
    assert result.value == pytest.approx(2 * peer.cost, rel=1e-6)
    low, high = (transform(end) for end in result.outputs_interval["level"])
    assert (low + high) / 2 == pytest.approx(transform(result.outputs["level"]))


def test_outlying_readings_are_named_and_a_heavy_tail_is_not():
    note = fitted(asktell.Match(SPIKED, 0.05)).notes[0]
    assert all(f"observed[{i}]" in note for i in (25, 38, 50))
    assert fitted(asktell.Match(CLEAN, 0.05)).notes == []
    growing = decay([8, 0.3]) * np.random.default_rng(2).normal(1, 0.1, 60)
    assert not any("far from" in note for note in fitted(asktell.Match(growing)).notes)


def test_a_prior_joins_the_fit_and_the_errors():
    space = {"top": asktell.Real(7.5, prior=0.02), "rate": asktell.Real(0.5, log=True, prior=0.01)}
    result = fitted(asktell.Match(CLEAN, 0.05), space=space, budget=40)

    def residuals(x):
        return [*(decay(x) - CLEAN) / 0.05, (x[0] - 7.5) / 0.02, np.log(x[1] / 0.5) / 0.01]

    peer = least_squares(residuals, [7.5, 0.5], xtol=1e-14)
    assert result.x == pytest.approx(peer.x, rel=1e-4)
    assert result.value == pytest.approx(2 * peer.cost, rel=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    assert list(result.params_stderr.values()) == pytest.approx(errors, rel=0.01)
    # Around the first answer, the prior would count the data twice.
    again = fitted(asktell.Match(CLEAN, 0.05), space=space, budget=20, start_from=result)
    assert again.x == pytest.approx(peer.x, rel=1e-4)


@pytest.mark.parametrize("code", [-1e30, 1e30, 9.969209968386869e36, -9999.0])
def test_a_code_for_a_missing_value_is_a_failed_run(code):
    result = fitted(
        asktell.Match(CLEAN, 0.05), lambda x: np.where(decay(x) < 0.02, code, decay(x)), budget=40
    )
    assert result.x == pytest.approx([8.02, 0.301], rel=2e-3)
    assert result.failures > 0
    assert f"was {code}, which is a code for a missing value" in result.notes[0]


@pytest.mark.parametrize(
    ("observed", "output"),
    [([1e23, 2e23], [1e30, 1]), (0, [3.7e25, 1]), ([-800, 1], [-999, 1]), ([np.nan, 1], [1e30, 1])],
)
def test_a_large_number_that_may_be_meant_is_fitted(observed, output):
    opt = asktell.Optimizer(SPACE, budget=9, objective=asktell.Match(observed))
    opt.tell(opt.ask()[0], output)
    assert opt.failures == 0


def test_an_output_that_a_transform_cannot_take_is_a_failed_run():
    opt = asktell.Optimizer(SPACE, budget=9, objective=asktell.Match([1, 2], transform="log"))
    opt.tell(opt.ask()[0], [1, -0.5])
    assert opt.latest_failure == "the output value[1] was -0.5, and log takes only values above 0"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: asktell.Match([1, 2], loss="huber"), "needs sigma"),
        (lambda: asktell.Match([1, 2], 1, loss="l1"), "one of squares, huber, cauchy"),
        (lambda: asktell.Match({"q": [1, 0]}, transform="log"), r"above 0, and q\[1\] is 0"),
        (lambda: asktell.Match([1, -2], transform="sqrt"), r"observed\[1\] is -2"),
        (lambda: asktell.Match({"flow": [1]}, transform={"flo": "log"}), "Did you mean 'flow'"),
        (lambda: asktell.Match([1, 2], np.inf), "nothing is left to fit"),
        (lambda: asktell.Match([1, 2], warm_up=[True]), "one for each row"),
        (lambda: asktell.Match([1, 2], validation=[0, 1]), "true or false"),
        (lambda: asktell.Real(1, prior=0), "prior must be above 0"),
        (lambda: asktell.Optimizer({"a": asktell.Real(1, prior=1)}, budget=9), "must be a Match"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(asktell.SettingsError, match=message):
        make()
