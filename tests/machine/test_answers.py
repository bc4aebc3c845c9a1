"""The answer is the point that was confirmed, is no worse than the start, and wastes no run."""

import math
import random

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell import Campaign, Integer, Optimizer, Real, TrialError
from helpers import SPACE, measure, noisy, reloaded, run, solve


def confirmations(told):
    return [trial for trial in told if trial.role == "confirmation"]


def test_the_first_trial_is_the_start_as_given():
    space = {"edge": Real(2.5, 2, 90), "log": Real(0.3, 1e-3, 9, log=True), "n": Integer(0, 0, 9)}
    for parallel in (1, 8):
        first = Optimizer(space, budget=50, parallel=parallel).ask()[0]
        assert first.params == {"edge": 2.5, "log": 0.3, "n": 0}


@pytest.mark.parametrize("sd", [0, 1])
def test_a_flat_objective_recommends_the_start(sd):
    ends = [solve(noisy(lambda x: 5.0, sd, s), [1, 0.2], budget=80, seed=s).x for s in range(3)]
    assert sum(x.tolist() == [1, 0.2] for x in ends) >= 3 - sd


@pytest.mark.parametrize("sd", [0, 0.05])
def test_an_idle_parameter_stays_at_its_start(sd):
    """Under noise it is put back only if the runs show that this does no harm."""
    loss = noisy(lambda x: (x[0] - 3) ** 2, sd)
    ends = [solve(loss, [1, 0.2], bounds=[(0, 6)] * 2, budget=70, seed=n).x for n in range(5)]
    assert sum(x == pytest.approx([3, 0.2], abs=0.1) for x in ends) >= (3 if sd else 5)


def test_nor_does_a_restart_move_it():
    opt = Optimizer([1, 0.2], bounds=[(0, 6)] * 2, budget=100, seed=0)
    assert "restart" in {trial.role for trial in run(opt, lambda trial: (trial.x[0] - 3) ** 2)}
    assert opt.result().x == pytest.approx([3, 0.2], abs=1e-3)


def test_a_parameter_that_is_idle_only_at_the_start_is_woken():
    def loss(x):
        return (x[0] - 2) ** 2 + x[0] ** 2 * (x[1] - 3) ** 2 / 20

    assert solve(loss, [0, 1], bounds=[(0, 6)] * 2, budget=70).x == pytest.approx([2, 3], abs=0.01)


@pytest.mark.parametrize("constraints", [[], ["load <= 9"]])
def test_under_noise_too_such_a_parameter_is_woken(constraints):
    def simulate(x, seed):
        cost = (x[0] - 4) ** 2 + max(x[0] - 2.5, 0) * (x[1] - 3) ** 2 / 2
        return {"cost": cost + random.Random(seed).gauss(0, 0.01), "load": x[0]}

    settings = {"objective": "cost", "constraints": constraints, "budget": 120, "seed": 1}
    result = asktell.minimize(simulate, [0, 1], bounds=[(0, 6)] * 2, **settings)
    assert result.x == pytest.approx([4, 3], abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_parameter_is_not_taken_for_an_idle_one(seed):
    weights = np.geomspace(1, 30, 6)
    loss = noisy(lambda x: weights @ (x - 2.5) ** 2, 2.0, seed)
    result = solve(loss, np.ones(6), bounds=[(-4, 6)] * 6, budget=400, seed=seed)
    assert result.x == pytest.approx(np.full(6, 2.5), abs=0.5)


@pytest.mark.parametrize("kind", ["hinge", "shelf", "crash"])
def test_noise_that_shows_only_near_a_limit_makes_no_lucky_run_the_answer(kind):
    def shortfall(x, seed):
        return max(0, 30 - x[0] - 2 * x[1] + random.Random(seed).gauss(0, 1))

    def cost(trial):
        missed = shortfall(trial.x, trial.seed)
        penalty = {"hinge": 900 * missed, "shelf": 1e6, "crash": math.nan}[kind] if missed else 0
        return 10 * trial.x[0] + 17 * trial.x[1] + penalty

    risks = []
    for seed in range(4):
        opt = Optimizer([18.0, 12.0], bounds=[(1, 20), (1, 14)], budget=100, seed=seed)
        told = run(opt, cost)
        result = opt.result()
        measured = [cost(t) for t in told if "confirm" in t.role and t.params == result.params]
        assert result.value == pytest.approx(np.nanmean(measured))
        risks.append(np.mean([shortfall(result.x, s) > 0 for s in range(300)]))
    assert max(risks) < 0.35


@pytest.mark.parametrize("trouble", [1e4, None])
def test_an_answer_that_the_confirmation_refutes_gives_way_to_a_safer_one(trouble):
    def value_of(trial):
        spoilt = trial.role == "confirmation" and trial.params["rate"] < 2.5
        return trouble if spoilt else measure(trial)

    opt = Optimizer(SPACE, budget=70, seed=1, confirm=12)
    told = run(opt, value_of)
    result = reloaded(opt).result()
    assert result.params == confirmations(told)[-1].params
    assert 2.5 < result.params["rate"] < 5
    assert result.improvement > 10
    assert "so this is a safer point" in str(result)


def test_a_safer_point_that_is_still_far_worse_gives_way_to_the_start():
    def value_of(trial):
        return measure(trial) + 1e3 * (trial.role == "confirmation")

    opt = Optimizer(SPACE, budget=70, seed=1, confirm=6)
    run(opt, value_of)
    assert opt.result().params == {"rate": 5, "servers": 3}


def test_confirmation_runs_that_agree_after_a_noisy_search_get_a_note():
    opt = Optimizer(SPACE, budget=70, seed=1)
    run(opt, lambda trial: 0.0 if trial.role == "confirmation" else measure(trial))
    assert "cannot rule out a rare bad run" in opt.result().notes[0]


def test_a_named_method_that_ends_worse_than_the_start_recommends_the_start():
    method = asktell.Method("SPSA", a=5, c=0.1, alpha=0)
    result = solve(noisy(lambda x: x @ x, 0.1), [1.0], budget=12, method=method, confirm=4)
    assert (result.x, result.improvement) == ([1], 0)
    assert result.value == pytest.approx(1, abs=0.3)
    assert "was worse than the start" in result.notes[0]


@pytest.mark.parametrize("penalty", [math.nan, 1e3, 1e10])
def test_a_penalty_is_never_recommended(penalty):
    def cost(x):
        return np.sum((x - [3, 4]) ** 2) if x.sum() <= 5 else penalty

    box = {"bounds": [(0, 6)] * 2, "budget": 120}
    ends = [cost(solve(noisy(cost, 0.1, s), [3.5, 0.5], **box, seed=s).x) for s in range(3)]
    assert max(ends) < 2.5  # from 12.5, and 2 at best


@pytest.mark.parametrize(
    ("start", "bound", "sd"),
    [(1, 1e10, 0.1), (1, 1e30, 0), (1e-8, None, 0.1), (1e-8, None, 0), (0.01, None, 0.1)],
)
def test_a_scale_that_is_guessed_wrong_by_orders_of_magnitude_is_found_out(start, bound, sd):
    loss = noisy(lambda x: np.sum((x - [3, 4]) ** 2), sd)
    result = solve(loss, [start, 1], bounds=bound and [(-bound, bound)] * 2, budget=60)
    assert result.x == pytest.approx([3, 4], abs=0.4)


def test_a_run_in_which_most_evaluations_fail_says_so():
    opt = Optimizer(SPACE, budget=60, seed=1)
    run(opt, lambda trial: measure(trial) if trial.id % 4 == 0 else None)
    assert "Most evaluations failed (45 of 60)" in str(opt.result())


def test_no_point_is_paid_for_again_and_the_search_ends_when_none_is_left():
    opt = Optimizer({"a": Integer(1, 0, 5), "b": Integer(1, 0, 5)}, budget=200, seed=1)
    told = run(opt, lambda trial: float(np.sum((trial.x - [3, 2]) ** 2)))
    result = opt.result()
    assert (
        len({tuple(trial.x) for trial in told}) == 36 == len(told) - 3
    )  # two repeats, one confirmation
    assert (result.params, result.value, result.improvement) == ({"a": 3, "b": 2}, 0, 5)
    assert result.stop_reason == "finished early: every point has been tried"


@pytest.mark.parametrize(("sd", "tolerance"), [(0, 1e-3), (0.01, 0.05), (0.5, 0.5)])
def test_a_tolerance_ends_the_search_early_and_the_answer_is_confirmed(sd, tolerance):
    def loss(x):
        return np.sum((x - [3, 2]) ** 2) + np.cosh(x[0] - 3)

    result = solve(noisy(loss, sd), [1.0, 1.0], budget=600, tolerance=tolerance)
    assert result.evaluations < 200
    assert "tolerance" in result.stop_reason
    assert loss(result.x) < 1 + tolerance
    assert result.value == pytest.approx(loss(result.x), abs=3 * sd)


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_finish_leaves_only_the_confirmation_and_extend_reopens(tmp_path, method):
    opt = Optimizer(SPACE, budget=200, seed=1, method=method, confirm=4, parallel=4)
    with Campaign.create(tmp_path, opt) as campaign:
        run(campaign, until=45)
        [out] = campaign.claim()
        campaign.finish()
        campaign.extend(0)
        last = run(campaign)
        assert [trial.role.split()[0] for trial in last] == ["confirmation"] * 4
        assert campaign.result().stop_reason.startswith("finished on request")
        assert campaign.result().params == last[0].params
        campaign.tell(out, measure(out))
        assert campaign.done
    for path in tmp_path.glob("snapshot*"):
        path.unlink()
    with Campaign.open(tmp_path) as again:
        assert again.result() == campaign.result()
        again.extend(1)
        run(again, until=20)
    ids = [row["id"] for row in again.history()]
    assert len(set(ids)) == len(ids) == again.result().evaluations == 70


def test_forty_earlier_runs_and_eight_more_all_but_solve_a_quadratic():
    rng = np.random.default_rng(0)
    root, best = rng.standard_normal((4, 4)) + 2 * np.eye(4), np.array([1, -1, 2, 0.5])

    def loss(x):
        return float(np.sum((root @ (x - best)) ** 2))

    earlier = [(x, loss(x)) for x in rng.uniform(-3, 3, (40, 4))]
    result = asktell.minimize(loss, np.zeros(4), bounds=[(-3, 3)] * 4, budget=8, earlier=earlier)
    assert (result.evaluations, result.added) == (8, 40)
    assert loss(result.x) < 1e-5 * loss(np.zeros(4))


def test_an_added_run_is_recorded_once_uncharged_and_leaves_awaited_trials_alone(tmp_path):
    with Campaign.create(tmp_path, Optimizer(SPACE, budget=30, seed=1)) as campaign:
        awaited = campaign.ask()
        assert campaign.add({"servers": 7, "rate": 2.0}, 0.5, seed=9) == -1
        assert campaign.add([2, 7], 0.5, seed=9) is None
        assert campaign.add(pd.Series({"servers": 1, "rate": 99.0}), -50) == -2  # out of bounds
        assert campaign.ask() == awaited
        run(campaign)
    rows = [
        (r["id"], r["role"], r["seed"], r["servers"]) for r in Campaign.open(tmp_path).history()
    ]
    assert rows[:2] == [(-1, "added", 9, 7), (-2, "added", None, 1)]
    assert (len(rows), campaign.result().evaluations) == (32, 30)
    assert campaign.result().params["rate"] <= 10


def test_a_named_method_only_records_an_added_run():
    plain, opt = (Optimizer(SPACE, budget=40, seed=1, method="SPSA") for _ in range(2))
    opt.add([2, 7], 0.0)
    assert run(opt) == run(plain)


def test_a_run_added_during_a_noisy_search_can_lead_it_to_a_better_valley():
    def valleys(x):
        return min(np.sum((x - 1) ** 2) + 20, np.sum((x - 40) ** 2))

    opt, loss = Optimizer([0.0, 0.0], budget=300, seed=1), noisy(valleys, 1)
    run(opt, lambda trial: loss(trial.x), until=100)
    opt.add([39, 41], 2.0)
    run(opt, lambda trial: loss(trial.x))
    assert opt.result().x == pytest.approx([40, 40], abs=1)


def test_added_runs_of_another_model_give_way_to_our_own():
    opt = Optimizer([0.0, 0.0], bounds=[(-5, 5)] * 2, budget=40, seed=1)
    for point in [np.zeros(2), *np.random.default_rng(0).uniform(-4, 4, (12, 2))]:
        opt.add(point, np.sum((point + 2) ** 2) - 30)
    run(opt, lambda trial: np.sum((trial.x - 2) ** 2))
    assert opt.result().x == pytest.approx([2, 2], abs=1e-3)
    assert opt.result().stderr == 0


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ({"rate": 1}, "no value for the parameter servers"),
        ({"rate": 1, "server": 2}, "Did you mean 'servers'"),
        ({"rate": 1, "servers": 2.5}, "servers must be a whole number"),
        ({"rate": "1", "servers": 2}, "rate must be a finite number"),
        ([1.0], "2 finite numbers"),
    ],
)
def test_a_bad_added_run_is_refused_and_changes_nothing(point, cause):
    opt = Optimizer(SPACE, budget=30)
    before = opt.to_bytes()
    with pytest.raises(TrialError, match=cause):
        opt.add(point, 1.0)
    assert opt.to_bytes() == before


def test_a_series_as_the_start_keeps_its_names():
    start, scale = pd.Series({"gain": 1.0, "lag": 2.0}), pd.Series({"lag": 3.0, "gain": 0.5})
    result = solve(lambda x: x @ x, start, budget=1, scale=scale)
    assert (result.params, result.scale.tolist()) == ({"gain": 1, "lag": 2}, [0.5, 3])


@pytest.mark.parametrize("method", ["auto", "SPSA"])
@pytest.mark.parametrize("largest", [1, 30, 900_000_000])
def test_no_seed_is_larger_than_max_seed(method, largest):
    told = run(Optimizer(SPACE, budget=30, method=method, max_seed=largest, common_seeds=False))
    seeds = {trial.seed for trial in told}
    assert 1 <= min(seeds) <= max(seeds) <= largest
    assert len(seeds) >= min(largest // 2, len(told))
