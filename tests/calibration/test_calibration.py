"""What a result says of a fit: errors, intervals, scores, and whether it has converged."""

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell.calibration import streaks
from asktell.calibration.covariance import Covariance, LinearFit
from asktell.methods.auto.evidence.noise import quantum
from asktell.methods.misfit import CAUCHY, SQUARES
from helpers import run

DAYS = np.linspace(0, 10, 40)
SPACE = {
    "rise": asktell.Real(0.5, 0.1, 2),
    "rate": asktell.Real(0.2, 0.01, 3, log=True),
    "base": asktell.Real(10.0, 9, 11),
}


def level(x, days=DAYS):
    return x[2] + x[0] * np.exp(-x[1] * days)


def slopes(x, days=DAYS):
    fallen = np.exp(-x[1] * days)
    return np.column_stack([fallen, -x[0] * days * fallen, np.ones(len(days))])


ERRORS = np.random.default_rng(1).normal(0, 0.02, 40)
OBSERVED = level([0.9, 0.4, 10.05]) + ERRORS


def fitted(match, model=level, space=SPACE, budget=40, **settings):
    opt = asktell.Optimizer(space, budget=budget, seed=1, objective=match, **settings)
    run(opt, lambda trial: model(trial.x))
    return opt.result()


def textbook(x, sigma=0.02):
    return sigma**2 * np.linalg.inv(slopes(x).T @ slopes(x))


def errors_of(result):
    return np.array(list(result.params_stderr.values()))


@pytest.fixture(scope="module")
def first():
    return fitted(asktell.Match(OBSERVED, 0.02))


def test_errors_and_correlations_are_the_textbooks(first):
    covariance = textbook(first.x)
    errors = np.sqrt(np.diag(covariance))
    assert (first.converged, first.notes) == (True, [])
    assert errors_of(first) == pytest.approx(errors, rel=1e-4)
    assert first.params_correlation == pytest.approx(
        covariance / np.outer(errors, errors), abs=1e-4
    )
    factors = np.exp(1.96 * errors[1] / first.x[1] * np.array([-1, 1]))
    assert first.params_interval["rate"] == pytest.approx(first.x[1] * factors, rel=1e-3)


@pytest.mark.parametrize("more", [{}, {"tolerance": 1e-6}, {"parallel": 4, "asynchronous": True}])
def test_without_sigma_they_have_no_factor_for_students_t(more):
    result = fitted(asktell.Match(OBSERVED), budget=48, **more)
    errors = np.sqrt(np.diag(textbook(result.x, (result.value / 37) ** 0.5)))
    assert errors_of(result) == pytest.approx(errors, rel=2e-3)
    assert np.ptp(result.params_interval["base"]) == pytest.approx(2 * 2.026 * errors[2], rel=5e-3)


def test_a_warm_start_and_rounded_outputs_leave_them_as_they_are(first):
    match = asktell.Match(OBSERVED, 0.02)
    warm = fitted(match, budget=20, start_from=first)
    assert errors_of(warm) == pytest.approx(errors_of(first), rel=0.01)
    rounded = fitted(match, lambda x: level(x).round(2), budget=60)
    assert errors_of(rounded) == pytest.approx(errors_of(first), rel=0.25)
    assert not any("determine" in note for note in warm.notes + rounded.notes)


def test_a_fit_that_lacks_runs_does_not_blame_the_data():
    result = fitted(asktell.Match(OBSERVED, 0.02), budget=7)
    assert result.converged is False
    assert ["needs more runs" in note for note in result.notes] == [True]


def test_only_what_the_data_leave_open_is_called_so():
    space = SPACE | {"twin": asktell.Real(1.0, 0.5, 2)}
    match = asktell.Match(OBSERVED, 0.02)
    result = fitted(match, lambda x: level([x[0] * x[3], x[1], x[2]]), space, 60)
    assert (result.converged, result.notes) == (True, ["The data do not determine rise, twin."])
    assert result.params_interval["twin"] == (0.5, 2)
    assert np.isfinite(result.outputs_interval["value"]).all()


@pytest.mark.parametrize("limit", ["rise + base <= 10.9", "first <= 10.9"])
def test_a_binding_constraint_has_its_own_formula(limit):
    match = asktell.Match({"level": OBSERVED}, 0.02)
    result = fitted(match, lambda x: {"level": level(x), "first": level(x)[0]}, constraints=limit)
    free, row = textbook(result.x), np.array([1.0, 0, 1])
    held = np.diag(free) - (free @ row) ** 2 / (row @ free @ row)
    assert errors_of(result) == pytest.approx(np.sqrt(held), rel=0.01)
    assert result.converged


def test_an_interval_ends_at_the_bound_that_its_parameter_sits_on():
    result = fitted(
        asktell.Match(OBSERVED, 0.02), space=SPACE | {"base": asktell.Real(10, 9, 10.04)}
    )
    assert result.converged
    assert 10 < result.params_interval["base"][0] < result.params_interval["base"][1] == 10.04
    assert "base (its upper bound, 10.04)" in result.notes[-1]


def test_a_misfit_that_contradicts_sigma_widens_the_intervals(first):
    result = fitted(asktell.Match(OBSERVED, 0.002))
    assert errors_of(result) == pytest.approx(errors_of(first) / 10, rel=1e-3)
    widths = [np.ptp(own.params_interval["rise"]) for own in (result, first)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)
    assert "The misfit contradicts sigma" in result.notes[0]


def test_validation_and_a_forecast_need_no_run_of_their_own():
    match = asktell.Match(
        {"level": OBSERVED + 5 * (DAYS < 1)}, np.where(DAYS > 8, np.inf, 0.02), warm_up=DAYS < 1
    )
    result = fitted(match, lambda x: {"later": level(x, 15.0), "level": level(x)})
    misses, fit = result.outputs["level"] - OBSERVED, result.fit["level"]
    for scores, rows in ((fit, (DAYS >= 1) & (DAYS <= 8)), (fit["validation"], DAYS > 8)):
        own, mean = misses[rows], misses[rows].mean()
        assert scores["count"] == rows.sum()
        assert (scores["rmse"], scores["bias"]) == pytest.approx((np.mean(own**2) ** 0.5, mean))
        assert scores["nse"] == pytest.approx(1 - np.mean(own**2) / OBSERVED[rows].var())
        lagged = (own[1:] - mean) @ (own[:-1] - mean) / len(own) / own.var()
        assert scores["autocorrelation"] == pytest.approx(lagged)
    jacobian, [row] = (
        slopes(result.x)[(DAYS >= 1) & (DAYS <= 8)],
        slopes(result.x, np.array([15.0])),
    )
    reach = 1.96 * 0.02 * np.sqrt(row @ np.linalg.solve(jacobian.T @ jacobian, row))
    ends = result.outputs["later"] + np.array([-reach, reach])
    assert result.outputs_interval["later"] == pytest.approx(ends, abs=0.01 * reach)


def test_a_campaign_keeps_each_series_whole_with_its_labels(tmp_path):
    observed = pd.Series([9.0, 4.0, 2.0, 7.0], pd.to_datetime([0, 3, 2, 9], unit="D"))
    match = asktell.Match(
        {"q": observed}, warm_up=[True, False, False, False], validation=[False] * 3 + [True]
    )
    simulated = pd.Series([1.0, 2, 3, 4], pd.to_datetime([1, 2, 3, 4], unit="D"))
    opt = asktell.Optimizer([1.0], budget=9, objective=match)
    with asktell.Campaign.create(tmp_path / "c", opt) as campaign:
        campaign.tell(campaign.ask()[0], {"q": simulated})
    [recorded] = asktell.Campaign.open(tmp_path / "c").runs()
    labels, values, rows = recorded.series["q"]
    assert (labels[0], values.tolist()) == ("1970-01-02 00:00:00", [1, 2, 3, 4])
    assert (rows.tolist(), recorded.value) == ([-1, 2, 1, -1], 1)


def covariance_of(errors, design, misfit=SQUARES):
    """The estimate's error and its covariance, for a linear model whose sigma is said to be 1."""
    miss = np.zeros(design.shape[1])
    for _ in range(1 if misfit is SQUARES else 15):
        weighted = design.T * misfit.weights(design @ miss - errors)
        miss = np.linalg.solve(weighted @ design, weighted @ errors)
    none, rows = np.zeros(design.shape[1]), [np.arange(len(errors))]
    fit = LinearFit(
        design @ miss - errors, design, np.diag(none), 0, none, none, misfit, True, rows
    )
    return miss, Covariance(fit, np.zeros((0, len(none))))


@pytest.mark.parametrize(
    ("correlation", "size", "spikes"),
    [(0, 1, 0), (0.5, 1, 0), (0.9, 1, 0), (0, 10, 0), (0, 1, 0.05)],
)
def test_intervals_hold_the_truth(correlation, size, spikes):
    rng, design = np.random.default_rng(0), slopes([1, 0.4, 0], np.linspace(0, 10, 200))
    root = np.linalg.cholesky(streaks.correlated(np.eye(200), correlation))
    held = []
    for _ in range(200):
        errors = size * root @ rng.standard_normal(200) + 50 * (rng.random(200) < spikes)
        miss, found = covariance_of(errors, design, CAUCHY if spikes else SQUARES)
        covariance, deviations, _ = found.widened()
        held.append(np.abs(miss) < deviations * np.sqrt(np.diag(covariance)))
    assert 0.9 <= np.mean(held) <= 0.98


def test_stretches_that_disagree_widen_the_intervals():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal(1000) + np.repeat(rng.normal(0, 0.4, 10), 100)
    widened = covariance_of(errors, np.ones((1000, 1)))[1].widened()
    assert widened.drifts
    assert widened.covariance[0, 0] ** 0.5 == pytest.approx(0.4 / 10**0.5, rel=0.4)


def test_rounding_is_known_by_its_whole_multiples():
    table = np.random.default_rng(0).normal(0, 0.05, (30, 20))
    assert quantum(table) == 0
    assert quantum(table.round(2) / 4) == pytest.approx(0.0025)
