import copy
import fractions
import pickle

import numpy as np
import pytest
from scipy import stats

import asktell
from asktell import Integer, Method, Optimizer, Real
from asktell.machine.estimates import t_quantile
from helpers import MIXED, SPACE, measure, noisy, reloaded, run, solve

CALIBRATED = ["auto", "SPSA", "SPSA2-1UR", "1RDSA-Perm-DP", "2SPSA"]


def bowl(x):
    return float(np.sum((x - 0.3) ** 2))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Method("SPSA", c=0), "c must be above 0"),
        (lambda: Method("SPSA", a=float("nan")), "a must be a number"),
        (lambda: Method("SPSA", alpah=1), "'alpah'. Did you mean 'alpha'"),
        (lambda: Method("SPSA", order=3), "no option 'order'"),
        (lambda: Method("auto", c=1), "no option 'c'"),
        (lambda: Method("SPAS"), "Did you mean 'SPSA'"),
        (lambda: Method("2SPSA", hessian="dense"), "hessian must be one of"),
        (lambda: Real(1, low=2, high=0), "low .* is above high"),
        (lambda: Real(5, low=0, high=1), "start .* outside"),
        (lambda: Real("1"), "start must be a number"),
        (lambda: Real(1, low=0, log=True), "log"),
        (lambda: Real(1, scale=-1), "scale"),
        (lambda: Integer(1.5), "start must be a whole number"),
        (lambda: Optimizer([1, 5], bounds=[(0, 2)] * 2, budget=9), "x1.*start is outside"),
        (lambda: Optimizer([1], bounds=[(2, 0)], budget=9), "low is above high"),
        (lambda: Optimizer([1], bounds=[(np.nan, 2)], budget=9), "bounds hold NaN"),
        (lambda: Optimizer([1, 2], bounds=[(0, 3)], budget=9), "bounds must be one"),
        (lambda: Optimizer([1, 2], scale=[1, 0], budget=9), "scale"),
        (lambda: Optimizer([np.inf], budget=9), "start is not a finite"),
        (lambda: Optimizer([], budget=9), "space"),
        (lambda: Optimizer("12", budget=9), "space"),
        (lambda: Optimizer({"a": 1.0}, budget=9), "parameter a must be"),
        (lambda: Optimizer({"a": Real(1, 1, 1)}, budget=9), "fixed"),
        (lambda: Optimizer(SPACE, bounds=[(0, 1)] * 2, budget=9), "bounds"),
        (lambda: Optimizer(SPACE, budget=0), "budget"),
        (lambda: Optimizer(SPACE, budget=9, seed=-1), "seed"),
        (lambda: Optimizer(SPACE, budget=9, confirm=9), "confirm"),
        (lambda: Optimizer(SPACE, budget=9, parallel=0), "parallel"),
        (lambda: Optimizer(SPACE, budget=9, maximize="no"), "maximize"),
        (lambda: Optimizer(SPACE, budget=9).extend(-1), "extension"),
    ],
)
def test_a_bad_setting_is_refused_by_name(make, named):
    with pytest.raises(asktell.AskTellError, match=named) as refusal:
        make()
    assert isinstance(refusal.value, ValueError)


def test_methods_match_in_any_case_and_can_be_copied():
    method = Method("spsa2-1uh", c=1)
    assert method == Method("SPSA2-1UH", c=1.0) == pickle.loads(pickle.dumps(method))
    assert len({method, copy.deepcopy(method)}) == 1


@pytest.mark.parametrize("method", CALIBRATED)
@pytest.mark.parametrize("seed", [None, 2**100])
def test_a_saved_run_equals_an_unbroken_one(tmp_path, method, seed):
    opt = Optimizer(MIXED, budget=120, method=method, seed=seed)
    run(opt, until=61)
    opt.save(tmp_path / "run.msgpack")
    resumed = Optimizer.load(tmp_path / "run.msgpack")
    unbroken = Optimizer(MIXED, budget=120, method=method, seed=opt.result().seed)
    assert run(resumed) == run(unbroken)[61:]
    assert resumed.result() == unbroken.result()


@pytest.mark.parametrize(
    "value",
    [np.float32(1.5), np.array([1.5]), np.array([[1.5]], np.float16), fractions.Fraction(3, 2)],
)
def test_any_real_scalar_is_taken(value):
    opt = Optimizer(SPACE, budget=20)
    opt.tell(np.int64(0), value)
    assert reloaded(opt).result().best_seen == 1.5


@pytest.mark.parametrize(
    ("trial", "value"),
    [(0, "1.5"), (0, [1, 2]), (0, np.ones(2)), (0, 1j), (99, 1), (-1, 1), ("0", 1), (True, 1)],
)
def test_a_refused_tell_changes_nothing(trial, value):
    opt = Optimizer(SPACE, budget=20)
    before = opt.to_bytes()
    with pytest.raises(asktell.TrialError):
        opt.tell(trial, value)
    assert opt.to_bytes() == before


def test_a_trial_of_another_run_is_refused():
    with pytest.raises(asktell.TrialError, match="another run"):
        Optimizer(SPACE, budget=20, seed=1).tell(Optimizer(SPACE, budget=20, seed=2).ask()[0], 1)


def test_a_late_result_never_updates_twice():
    opt = Optimizer([1.0], budget=3000, method="SPSA", seed=1)
    told = run(opt, lambda trial: bowl(trial.x), until=2500)
    opt = reloaded(opt)
    before = opt.to_bytes()
    opt.tell(told[-900], bowl(told[-900].x))
    opt.tell(told[0], 99.0)  # too old to compare
    with pytest.raises(asktell.TrialError, match="already has the value"):
        opt.tell(told[-900], 99.0)
    assert opt.to_bytes() == before


def test_trials_are_frozen_and_claims_are_saved():
    opt = Optimizer(MIXED, budget=50, seed=1)
    [trial] = opt.claim()
    with pytest.raises(ValueError, match="read-only"):
        trial.x[0] = 0
    with pytest.raises(AttributeError):
        trial.id = 5
    assert trial.params["fixed"] == 2
    assert reloaded(opt).claim(99) == opt.ask()[1:]


@pytest.mark.parametrize("budget", range(1, 24, 2))
def test_auto_takes_any_budget(budget):
    assert len(run(Optimizer(SPACE, budget=budget, seed=1))) <= budget


@pytest.mark.parametrize("method", ["auto", "SPSA", Method("SPSA", a=0.3, c=5)])
@pytest.mark.parametrize("best", [0.3, -0.5])
def test_it_converges_from_a_corner_to_an_optimum_inside_or_on_a_bound(method, best):
    def loss(x):
        assert ((x >= 0) & (x <= 1)).all()
        return np.sum((x - [best, 0.6, best]) ** 2)

    result = solve(loss, np.ones(3), bounds=[(0, 1)] * 3, budget=1000, method=method)
    assert result.x == pytest.approx([max(best, 0), 0.6, max(best, 0)], abs=0.06)


def test_probe_outside_clips_only_the_iterate():
    opt = Optimizer(
        [1.0], bounds=[(0, 1)], budget=9, method=Method("SPSA", a=9, c=2, probe_outside=True)
    )
    assert sorted(trial.x[0] for trial in run(opt, lambda trial: trial.x[0], until=2)) == [-1, 3]
    assert opt.x == [0]


@pytest.mark.parametrize("method", CALIBRATED)
@pytest.mark.parametrize(
    ("times", "plus", "unit"), [(1e6, 0, 1), (1e-6, 0, 1), (1, 1e6, 1), (1, 0, 1e3)]
)
def test_scale_offset_and_units_do_not_matter(method, times, plus, unit):
    def answer(times, plus, unit):
        loss = noisy(bowl, 0.05)
        box = {"bounds": [(-unit, 3 * unit), (None, None)], "budget": 300, "method": method}
        return solve(lambda x: plus + times * loss(x / unit), [2 * unit, unit], **box).x / unit

    assert answer(times, plus, unit) == pytest.approx(answer(1, 0, 1), abs=0.01)


@pytest.mark.parametrize("method", CALIBRATED)
@pytest.mark.parametrize("wild", [1e9, -1e9])
@pytest.mark.parametrize("when", [0, 1, 4, 300, 575])
def test_one_wild_outlier_does_not_throw_the_answer(method, wild, when):
    loss = noisy(bowl, 0.02)
    opt = Optimizer([2.0, -1.0, 1.0], bounds=[(-3, 3)] * 3, budget=600, method=method, seed=1)
    run(opt, lambda trial: wild if trial.id == when else loss(trial.x))
    assert bowl(opt.result().x) < 0.1


@pytest.mark.parametrize("settings", [{}, {"confirm": 0}])
def test_without_noise_the_answer_is_no_worse_than_the_best_point_seen(settings):
    def kinked(x):
        return float(np.abs(x - 0.3).sum() + np.exp(x[0]))

    result = solve(kinked, [2.0, -1.0], budget=200, **settings)
    assert kinked(result.x) == result.best_seen
    assert result.value in (None, result.best_seen)


def test_noise_that_is_absent_at_the_start_does_not_make_a_lucky_sample_the_answer():
    rng = np.random.default_rng(0)
    result = solve(
        lambda x: x[0] ** 2 - x[0] * rng.normal(2, 3), [0.0], bounds=[(0, 5)], budget=600, confirm=0
    )
    assert result.x[0] == pytest.approx(1, abs=0.6)  # the luckiest samples are beyond 2


def test_the_confirmation_measures_the_answer_and_the_start_on_fresh_seeds():
    opt = Optimizer(SPACE, budget=200, seed=1, confirm=20)
    told = run(opt)
    result = opt.result()
    answer, start = told[-20::2], told[-19::2]
    assert all(trial.params == result.params for trial in answer)
    assert all(trial.params == {"rate": 5.0, "servers": 3} for trial in start)
    assert not {trial.seed for trial in answer} & {trial.seed for trial in told[:-20]}
    values = np.array([measure(trial) for trial in answer])
    gains = [measure(trial) for trial in start] - values
    assert (result.value, result.stderr) == pytest.approx((values.mean(), stats.sem(values)))
    assert result.improvement_interval == pytest.approx(
        stats.ttest_1samp(gains, 0).confidence_interval(), rel=1e-4
    )
    assert "95 % interval" in str(result)


def test_t_quantiles():
    freedoms = [*range(1, 40), 1000]
    assert [t_quantile(n) for n in freedoms] == pytest.approx(
        stats.t.ppf(0.975, freedoms), rel=1e-4
    )


def test_extending_drops_a_confirmation_of_the_old_answer():
    opt = Optimizer(SPACE, budget=100, seed=1)
    run(opt)
    opt.extend(100)
    assert opt.result().value is None
    run(opt)
    assert opt.result().evaluations == 200
    assert opt.result().value is not None


def test_calibrated_gains_can_be_read_and_given_back():
    first = solve(bowl, [2.0, 1.0], budget=400, method="SPSA")
    again = solve(
        bowl, [2.0, 1.0], budget=400, method=Method("SPSA", **first.gains), scale=first.scale
    )
    assert first.value is None
    assert again.gains == first.gains
    assert bowl(again.x) < 1e-3


def test_given_gains_are_in_the_users_units_times_a_given_scale():
    opt = Optimizer(
        [10.0, 10.0],
        scale=[1, 3],
        bounds=[(-99, 99)] * 2,
        budget=4,
        method=Method("FDSA", a=0.1, c=0.5),
    )
    told = run(opt, lambda trial: trial.x.sum())
    assert [trial.x.tolist() for trial in told] == [[10.5, 10], [9.5, 10], [10, 11.5], [10, 8.5]]
    assert opt.x == pytest.approx([9.9, 9.1])


def test_a_log_parameter_crosses_orders_of_magnitude():
    result = solve(
        lambda x: np.log(x[0] / 1e-6) ** 2, {"k": Real(1, 1e-9, 10, log=True)}, budget=100
    )
    assert result.params["k"] == pytest.approx(1e-6, rel=0.05)


def test_a_warm_start_begins_at_the_earlier_answer_within_the_new_bounds():
    earlier = Optimizer(SPACE, budget=150, seed=1)
    run(earlier)
    space = SPACE | {"servers": Integer(2, 1, 5), "new": Real(4)}
    opt = Optimizer(space, budget=50, method="SPSA", start_from=earlier.result())
    assert opt.x.tolist() == [earlier.result().params["rate"], 5, 4]
    with pytest.raises(ValueError, match="start_from has the parameters"):
        Optimizer([1.0], budget=9, start_from=earlier.result())
