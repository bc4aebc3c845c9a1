"""Named outputs and arrays, objectives over them, and matching data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import asktell
from asktell import Campaign, Match, Optimizer, Real, SettingsError, TrialError
from helpers import SPACE, reloaded, run, solve

TIMES = np.linspace(0, 4, 30)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def first_value(result, **settings):
    opt = Optimizer(SPACE, budget=9, **settings)
    opt.tell(0, result)
    return reloaded(opt).result().best_seen


class Tensor:
    def __float__(self):
        return 1.5

    def __array__(self, *_, **__):
        raise RuntimeError("it tracks gradients")


@pytest.mark.parametrize("result", [[1.5], (1.5,), {"cost": 1.5}, Tensor(), pd.Series([1.5])])
def test_whatever_holds_one_number_is_that_number(result):
    assert first_value(result) == 1.5


@pytest.mark.parametrize(
    ("objective", "result", "value"),
    [
        ("cost", {"cost": 2, "other": [1, np.nan]}, 2),
        ("cost + 5 * wait - servers", pd.Series({"wait": 1.0, "cost": 2.0}), 4),
        ("mean-wait + flow[-1]", {"mean-wait": 1, "flow": [5, 6]}, 7),
        (Match(0), [3, 4], 25),
        (Match(0), {"a": 3, "b": [0, 4]}, 25),
        (Match([1, np.nan, 3], sigma=2), [3, np.nan, 3], 1),
        (Match([1, 2]), {"first": 1, "second": 4}, 4),
        (Match([[1, 2]]), {"flow": [1, 4]}, 4),
        (Match({"a": [1, 1], "b": 2}, {"a": [1, 2], "b": 0.5}), {"b": 3, "a": [2, 3], "c": 9}, 6),
        (Match(pd.Series({"a": 1, "b": 2})), {"b": 2, "a": 3}, 4),
        (
            Match(pd.DataFrame({"flow": [1, 2]}, index=[10, 20])),
            pd.DataFrame({"depth": [0, 0, 0], "flow": [5, 7, 1]}, index=[20.0, 15.0, 10.0]),
            9,
        ),
    ],
)
def test_the_objective_picks_or_combines_outputs(objective, result, value):
    assert first_value(result, objective=objective) == value


@pytest.mark.parametrize(
    ("objective", "result", "cause"),
    [
        (None, [1, 2], r"Match\(0\)"),
        (None, {"cost": 1, "wait": 2}, "objective='cost'"),
        ("cots", {"cost": 1}, "Did you mean 'cost'"),
        ("cost", 1.0, "neither a parameter nor among"),
        ("flow", {"flow": [1, 2]}, r"name one, as in flow\[0\]"),
        ("cost", {"cost": 1, "status": "ok"}, "'status' in a result must be a real number"),
        (Match({"flow": [1, 2]}), {"flow": [1, 2, 3]}, "3 numbers, where 2 numbers"),
        (Match({"flow": [1, 2]}), {"flows": [1, 2]}, "no output 'flow'"),
        (Match([1, 2]), {"a": [1, 2], "b": [1, 2]}, "say which is matched"),
        (Match(pd.Series([1, 2])), pd.Series([1, 2], index=[0, 5]), "at 1 has no partner"),
        (Match(0), np.zeros(1_000_001), "over 1,000,000 numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_in_the_outputs_is_refused_and_changes_nothing(objective, result, cause):
    opt = Optimizer(SPACE, budget=9, objective=objective)
    before = opt.to_bytes()
    with pytest.raises(TrialError, match=cause):
        opt.tell(0, result)
    assert opt.to_bytes() == before


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Match([1, np.inf]), "finite"),
        (lambda: Match("gauged.csv"), "observed must be"),
        (lambda: Match([1, 2], sigma=0), "sigma must be above 0"),
        (lambda: Match([1, 2], sigma=[1, 2, 3]), "sigma has the shape"),
        (lambda: Match({"flow": [1, 2]}, sigma={"flwo": 1}), "Did you mean 'flow'"),
        (lambda: Match({"a": [1, 2], "b": [1, 2]}, sigma={"a": 1}), "no entry for 'b'"),
        (lambda: Optimizer(SPACE, budget=9, objective=Match(0), maximize=True), "maximize"),
        (lambda: Optimizer(SPACE, budget=9, objective=len), "objective must be"),
    ],
)
def test_a_bad_objective_is_refused(make, cause):
    with pytest.raises(SettingsError, match=cause):
        make()


def test_every_output_is_recorded_and_nan_where_it_is_needed_is_a_failure(tmp_path):
    def outputs(trial):
        cost = np.nan if trial.id == 2 else float(trial.x @ trial.x)
        return {"cost": cost, "rate": 1.0, "trace": [trial.id, np.nan]}

    with Campaign.create(tmp_path, Optimizer(SPACE, budget=25, objective="cost")) as campaign:
        run(campaign, outputs)
    rows, result = list(Campaign.open(tmp_path).history()), Campaign.open(tmp_path).result()
    assert [row["trace"][0] for row in rows] == list(range(25))
    assert (rows[2]["error"], rows[0]["output.rate"]) == ("the output cost was nan", 1)
    assert result.outputs["cost"] == result.value == result.x @ result.x
    assert json.loads(json.dumps(result.to_dict()))["outputs"]["rate"] == 1


def test_a_misspelt_objective_can_be_mended_after_the_one_run_that_shows_it(tmp_path):
    settings = {"budget": 12, "seed": 1, "campaign": tmp_path}
    with pytest.raises(TrialError, match="Did you mean 'cost'"):
        asktell.minimize(lambda x: {"cost": x @ x}, [1.0], objective="cots", **settings)
    assert asktell.minimize(lambda x: {"cost": x @ x}, [1.0], objective="cost", **settings).x < 1e-6
    assert Campaign.open(tmp_path).objective == "cost"
    with pytest.raises(SettingsError, match="objective was 'cost'"):
        asktell.minimize(lambda x: {"cost": x @ x}, [1.0], objective="2 * cost", **settings)


@pytest.mark.parametrize("parallel", [1, 8])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_a_fit_and_its_standard_errors_agree_with_scipy(sigma, parallel):
    observed = decay([3, 1.2, 0.5]) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    space = {"a": Real(1, 0, 9), "k": Real(0.4, 0.01, 9, log=True), "c": Real(0.0)}
    objective = Match(observed, sigma)
    result = solve(decay, space, budget=40 + 3 * parallel, objective=objective, parallel=parallel)
    best, covariance = optimize.curve_fit(
        lambda _, *x: decay(x), TIMES, observed, [3, 1, 1], sigma and [sigma] * 30, bool(sigma)
    )
    errors = np.diag(covariance) ** 0.5
    # Eight workers have only eight blocks, and spend one on the errors once the fit is nearly over.
    assert (np.abs(result.x - best) < (1e-3 if parallel == 1 else 0.2) * errors).all()
    assert list(result.params_stderr.values()) == pytest.approx(errors, rel=0.1)
    assert result.outputs["value"] == pytest.approx(decay(result.x))


def test_what_the_data_do_not_determine_stays_near_the_start_and_is_named():
    space = {name: Real(1, 0, 6) for name in ("a", "b", "slope", "idle")}
    observed = 5 + 2 * TIMES + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    result = solve(
        lambda x: x[0] + x[1] + x[2] * TIMES, space, budget=40, objective=Match(observed)
    )
    assert result.x == pytest.approx([2.5, 2.5, 2, 1], abs=0.1)
    assert [np.isinf(error) for error in result.params_stderr.values()] == [True, True, False, True]
    assert "do not determine a, b, idle" in str(result)


def test_outputs_with_few_printed_digits_still_give_standard_errors():
    observed = decay([3, 1.2, 0.5]) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    settings = {"bounds": [(0, 9)] * 3, "budget": 60, "objective": Match(observed, 0.05)}
    exact, printed = (
        solve(lambda x, n=n: decay(x).round(n), [1, 2, 1], **settings) for n in (15, 3)
    )
    assert printed.params_stderr == pytest.approx(exact.params_stderr, rel=0.3)


def test_it_is_the_mean_that_is_matched():
    rng = np.random.default_rng(0)
    result = solve(
        lambda x: x[0] * rng.normal(1, 0.5, 40), [2.0], budget=80, objective=Match(np.full(40, 5))
    )
    assert result.x[0] == pytest.approx(5, abs=0.2)  # the mean sum of squares is least at 4
    assert 0 <= result.interval[0] <= result.value < 150  # and is 200 there


@pytest.mark.parametrize("noise", [0, 1])
def test_with_more_parameters_than_runs_a_sparse_jacobian_is_recovered(noise):
    rng = np.random.default_rng(1)
    truth, links = rng.uniform(50, 150, 120), rng.random((200, 120)) < 0.03
    start = truth * rng.uniform(0.6, 1.4, 120)
    settings = {"bounds": [(0, None)] * 120, "budget": 70, "objective": Match(links @ truth)}
    ends = [
        solve(lambda x: links @ x + rng.normal(0, noise, 200), start, **settings, seed=seed).x
        for seed in range(7)
    ]
    misfits = [np.sum((links @ (x - truth)) ** 2) for x in (start, *ends)]
    # With so few runs, about one search in four takes the outputs for dense, and gains far less.
    assert sum(own < 0.01 * misfits[0] for own in misfits[1:]) >= 3


def test_a_match_with_integers_failures_and_a_reload_after_every_tell():
    def outputs(trial):
        return None if trial.id % 9 == 4 else decay([trial.x[1], trial.x[0], 0])

    opt, unbroken = (
        Optimizer(SPACE, budget=40, seed=1, objective=Match(decay([7, 2, 0]))) for _ in range(2)
    )
    for expected in run(unbroken, outputs):
        assert run(opt, outputs, until=1) == [expected]
        opt = reloaded(opt)
    assert opt.result() == unbroken.result()
    assert opt.result().x == pytest.approx([2, 7], abs=1e-3)


def test_a_named_method_sees_the_sum():
    settings = {"budget": 30, "method": "SPSA"}
    summed = solve(lambda x: np.sum(np.square(decay(x) - 1)), [1, 2, 1], **settings)
    assert solve(decay, [1, 2, 1], objective=Match(np.ones(30)), **settings).x == pytest.approx(
        summed.x
    )


def test_the_state_stops_growing_with_a_hundred_thousand_numbers_a_run():
    times = np.linspace(0, 1, 100_000)
    opt, sizes = Optimizer([1.0, 1.0], budget=70, seed=1, objective=Match(np.sin(3 * times))), []
    for _ in range(2):
        run(opt, lambda trial: trial.x[0] * np.sin(trial.x[1] * times), until=35)
        sizes.append(len(opt.to_bytes()))
    assert max(sizes) < 40e6
    assert abs(opt.result().x) == pytest.approx([1, 3], abs=1e-3)
