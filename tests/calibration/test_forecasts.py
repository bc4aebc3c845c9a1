"""Priors, forecasts, realizations and data worth, against the exact posterior of a linear model."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import asktell
from asktell import Match, Optimizer, Prior, Real, SettingsError
from benchmarks.quality import forecasts
from helpers import reloaded, run, run_unevenly

SIGMA = 0.1


class Linear:
    """A field on a line. Each reading and each forecast is a weighted sum of it."""

    def __init__(self, size, readings=6):
        rng = np.random.default_rng(size)
        self.names, self.places = [f"k{i}" for i in range(size)], np.linspace(0, 10, size)
        self.prior = 0.8**2 * np.exp(-np.abs(self.places[:, None] - self.places) / 3)
        middles = np.append(np.linspace(1, 7, readings), [3.3, 9.5])
        slopes = np.exp(-np.square(middles[:, None] - self.places)) * 10 / size
        self.of_readings, self.of_forecasts = np.split(slopes, [readings])
        truth = np.linalg.cholesky(self.prior) @ rng.normal(size=size)
        self.data = self.of_readings @ truth + rng.normal(0, SIGMA, readings)
        across = self.of_readings @ self.prior
        gain = np.linalg.solve(across @ self.of_readings.T + SIGMA**2 * np.eye(readings), across).T
        self.mean, self.covariance = gain @ self.data, self.prior - gain @ across

    def outputs(self, trial):
        near, far = self.of_forecasts @ trial.x
        return {"head": self.of_readings @ trial.x, "near": near, "far": far}

    def optimizer(self, prior=None, space=None, **settings):
        prior = prior or Prior(self.names, places=self.places, length=3, sd=0.8)
        match = Match({"head": self.data}, SIGMA, prior=prior, forecasts=["near", "far"])
        space = dict.fromkeys(self.names, Real(0.0)) | (space or {})
        return Optimizer(space, **{"budget": 60, "seed": 1, "objective": match} | settings)

    def result(self, **settings):
        run(opt := self.optimizer(**settings), self.outputs)
        return opt.result()

    def reaches(self, covariance):
        return 1.96 * np.sqrt(np.diag(self.of_forecasts @ covariance @ self.of_forecasts.T))


SMALL, LARGE = Linear(12), Linear(300)


@pytest.fixture(scope="module")
def small():
    return SMALL.result()


def reaches_of(result, key):
    return [np.ptp(own[key]) / 2 for own in result.forecasts.values()]


def test_with_every_direction_run_the_posterior_is_exact(small):
    assert small.converged
    assert small.x == pytest.approx(SMALL.mean, abs=1e-3)
    errors = np.sqrt(np.diag(SMALL.covariance))
    assert [*small.params_stderr.values()] == pytest.approx(errors, rel=0.01)
    assert reaches_of(small, "interval") == pytest.approx(SMALL.reaches(SMALL.covariance), rel=0.1)
    assert reaches_of(small, "prior_interval") == pytest.approx(
        SMALL.reaches(SMALL.prior), rel=0.01
    )
    assert small.jacobian["head"] == pytest.approx(SMALL.of_readings, abs=1e-4)
    assert small.jacobian["far"] == pytest.approx(SMALL.of_forecasts[1], abs=1e-4)
    assert "jacobian" not in json.loads(json.dumps(small.to_dict()))
    assert "without the data" in small.summary().partition("fit:")[0]


@pytest.mark.parametrize("settings", [{}, {"parallel": 8}, {"parallel": 4, "asynchronous": True}])
def test_with_fewer_runs_than_parameters_it_counts_what_was_never_run(settings):
    opt = LARGE.optimizer(**settings)
    drive = run_unevenly if opt.asynchronous else run
    drive(opt, LARGE.outputs, until=30)
    drive(opt := reloaded(opt), LARGE.outputs)
    result, reaches = opt.result(), LARGE.reaches(LARGE.covariance)
    values = [own["value"] for own in result.forecasts.values()]
    assert (np.abs(values - LARGE.of_forecasts @ LARGE.mean) < 0.2 * reaches).all()
    assert reaches_of(result, "interval") == pytest.approx(reaches, rel=0.2)
    errors = np.array([*result.params_stderr.values()])
    assert errors == pytest.approx(np.sqrt(np.diag(LARGE.covariance)), rel=0.15)
    assert errors.max() <= 0.8
    assert result.jacobian is None


@pytest.mark.parametrize("budget", [1, 2, 5, 9, 20])
def test_however_few_the_runs_no_interval_is_nan_and_nothing_has_converged(budget):
    result = LARGE.result(budget=budget)
    assert not result.converged
    assert "NaN" not in json.dumps(
        [result.to_dict()[key] for key in ("forecasts", "outputs_interval")]
    )
    assert not any("sigma" in note for note in result.notes)
    if result.forecasts["far"]["interval"]:
        assert reaches_of(result, "interval")[1] > 0.5 * LARGE.reaches(LARGE.covariance)[1]


@pytest.mark.parametrize("model", [SMALL, LARGE], ids=["small", "large"])
def test_realizations_follow_the_posterior(model):
    result = model.result()
    drawn = np.array([[*own.values()] for own in result.realizations(3000)])
    assert drawn.mean(axis=0) == pytest.approx(model.mean, abs=0.1)
    assert np.cov(drawn.T) == pytest.approx(model.covariance, abs=0.1)
    assert (
        result.realizations(2, seed=5) == result.realizations(2, seed=5) != result.realizations(2)
    )


def test_realizations_keep_the_bounds_and_serve_as_plans():
    result = SMALL.result(space={"k11": Real(0.0, -0.2, 0.2), "k0": Real(0.0, 0.0, 0.0)})
    drawn = result.realizations(30)
    assert {own["k0"] for own in drawn} == {0}
    assert max(abs(own["k11"]) for own in drawn) == 0.2
    run(opt := Optimizer(asktell.Plans(drawn), budget=35), SMALL.outputs)
    found = {entry["params"]["k5"]: entry["outputs"]["far"] for entry in opt.result().alternatives}
    assert found == pytest.approx(
        {own["k5"]: SMALL.of_forecasts[1] @ [*own.values()] for own in drawn}
    )


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_data_worth_is_the_fall_in_variance_by_one_more_reading(small, sigma):
    covariance, rows, forecast = SMALL.covariance, SMALL.of_readings, SMALL.of_forecasts[0]
    variances = np.diag(rows @ covariance @ rows.T) + (sigma or SIGMA) ** 2
    shares = (rows @ covariance @ forecast) ** 2 / variances / (forecast @ covariance @ forecast)
    assert small.data_worth("near", sigma)["head"] == pytest.approx(shares, abs=0.01)
    with pytest.raises(SettingsError, match="Did you mean 'near'"):
        small.data_worth("naer")


def test_a_covariance_in_any_order_is_the_same_prior(small):
    table = pd.DataFrame(SMALL.prior, SMALL.names, SMALL.names).iloc[::-1, ::-1]
    assert SMALL.result(prior=Prior(SMALL.names, covariance=table)).x == pytest.approx(
        small.x, abs=1e-3
    )


def test_a_prior_on_logarithms_is_centred_on_the_preferred_values():
    space = {name: Real(1.0, log=True, preferred=np.e) for name in "ab"}
    prior = Prior(["a", "b"], covariance=[[1, 0.5], [0.5, 1]])
    match = Match({"y": 3.0}, 1.0, prior=prior)
    result = asktell.minimize(
        lambda x: {"y": np.log(x["a"])}, space, budget=40, seed=1, objective=match
    )
    assert np.log(result.x) == pytest.approx([2, 1.5], abs=1e-3)


@pytest.mark.parametrize("kind", ["exponential", "gaussian", "spherical"])
def test_many_places_have_nearly_their_stated_correlations(kind):
    places = np.array([*np.ndindex(46, 46)], float)
    prior = Prior(
        [f"k{i}" for i in range(len(places))], places=places, length=[9, 6], sd=1, kind=kind
    )
    root = prior.root(range(len(places))).times(np.eye(len(places)))
    h = cdist(places[::50] / [9, 6], places / [9, 6])
    stated = {"exponential": np.exp(-h), "gaussian": np.exp(-(h**2))}.get(
        kind, np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
    )
    assert np.sqrt(np.mean(np.square(root[:, ::50].T @ root - stated))) < 0.03


@pytest.mark.parametrize(
    ("names", "stated", "cause"),
    [
        ("ab", {"covariance": [[1, 0.5], [0.4, 1]]}, "not symmetric: for a and b"),
        ("ab", {"covariance": [[1, 2], [2, 1]]}, "not positive definite: a and b"),
        ("abc", {"covariance": 1.9 * np.eye(3) - 0.9}, "not positive definite"),
        ("ab", {"covariance": np.diag([1, 0])}, "b has the variance 0"),
        ("ab", {"covariance": np.eye(3)}, "each of the 2 names"),
        ("az", {"covariance": np.eye(2)}, "'z', which is no parameter"),
        ("aa", {"covariance": np.eye(2)}, "a twice"),
        ("an", {"covariance": np.eye(2)}, "n, which must be a Real"),
        ("ad", {"covariance": np.eye(2)}, "d has two priors"),
        ("ab", {"places": np.eye(3), "length": 1, "sd": 1}, r"not the shape \(3, 3\)"),
        ("ab", {"places": [0, np.nan], "length": 1, "sd": 1}, "that of b"),
        ("ab", {"places": [0, 1], "length": [1, 2], "sd": 1}, "length must be"),
        ("ab", {"places": [0, 1], "sd": 1}, "all of places, length and sd"),
        ("ab", {"places": [0, 1], "length": 1, "sd": 1, "kind": "matern"}, "kind"),
    ],
)
def test_a_wrong_prior_is_refused_before_any_run(names, stated, cause):
    space = dict.fromkeys("abc", Real(0.0)) | {"d": Real(0.0, prior=1), "n": asktell.Integer(0)}
    with pytest.raises(SettingsError, match=cause):
        Optimizer(space, budget=9, objective=Match([1.0], 1, prior=Prior([*names], **stated)))


def test_another_prior_is_an_amendment_that_keeps_the_runs(tmp_path):
    with asktell.Campaign.create(
        tmp_path, SMALL.optimizer(Prior(SMALL.names, covariance=np.eye(12)), budget=20)
    ) as first:
        run(first, SMALL.outputs)
    with asktell.Campaign.resume(tmp_path, SMALL.optimizer(budget=50), amend=True) as second:
        assert len(run(second, SMALL.outputs)) <= 30
        assert second.result().x == pytest.approx(SMALL.mean, abs=0.01)


def test_the_progress_says_once_that_a_fit_has_converged(capsys):
    match = Match([2.0, 4.1, 5.9], 0.1)
    asktell.minimize(
        lambda x: x[0] * np.arange(1, 4), [1.0], budget=60, objective=match, progress=True
    )
    assert capsys.readouterr().err.count("look for another valley") == 1


@pytest.mark.parametrize("case", ["flow", "one run in ten fails"])
def test_a_nonlinear_field_is_as_good_as_by_whole_jacobians(case):
    ours, theirs = (
        forecasts.judged(own, case, 0) for own in (forecasts.auto, forecasts.gauss_newton)
    )
    assert ours[0] < (1.15 if case == "flow" else 1.35) * theirs[0]  # on average 1.0 and 1.1
    assert sum(ours[5:]) < 1.5 * sum(theirs[5:])
