"""A list of plans: how it is stated, raced, ranked and kept."""

import collections
import pickle

import numpy as np
import pandas as pd
import pytest

import asktell
from asktell import Campaign, Optimizer, Plans, SettingsError, TrialError
from helpers import reloaded, run, run_unevenly

WARD = {
    "today": {"nurses": 8, "rule": "fifo"},
    "lean": {"nurses": 4, "rule": "fifo"},
    "triage": {"nurses": 5, "rule": "triage"},
    "careful": {"nurses": 6, "rule": "triage"},
    "rich": {"nurses": 11, "rule": "triage"},
}
LIMITED = {"objective": "cost", "constraints": ["wait <= 10"]}


def mean_wait(params):
    return 250 / params["nurses"] ** 2 * (0.8 if params["rule"] == "triage" else 1)


def ward(trial, noise=0.15):
    keys = [trial.seed], [trial.seed, trial.params["nurses"]]
    day, own = (np.random.default_rng(key).normal(0, noise) for key in keys)
    wait = mean_wait(trial.params) * (1 + day + own / 4)
    return {"cost": 100 * trial.params["nurses"], "wait": wait}


def raced(plans=WARD, value_of=ward, **settings):
    opt = Optimizer(Plans(plans), **{"budget": 60, "seed": 1} | settings)
    return run(opt, value_of), opt.result()


@pytest.mark.parametrize("seed", range(4))
def test_it_names_the_cheapest_plan_that_keeps_the_limit_and_ranks_the_rest(seed):
    trials, result = raced(seed=seed, **LIMITED)
    assert all(trial.params == WARD[trial.plan] for trial in trials)
    assert (result.plan, result.params, result.feasible) == ("triage", WARD["triage"], True)
    by_name = {entry["name"]: entry for entry in result.alternatives}
    assert list(by_name) == ["triage", "careful", "today", "rich", "lean"]
    assert (by_name["today"]["behind"], by_name["today"]["behind_interval"]) == (300, (300, 300))
    assert (by_name["lean"]["feasible"], by_name["triage"]["chance_best"] > 0.9) == (False, True)
    assert sum(entry["runs"] for entry in by_name.values()) == result.evaluations
    assert result.outputs_change["cost"] == (-300, -300, -300)
    assert "recommendation: triage" in str(result)


def test_plans_share_their_seeds_and_none_has_one_twice():
    trials, _ = raced(objective="cost + 40 * wait")
    seeds = collections.defaultdict(list)
    for trial in (own for own in trials if own.phase == "racing"):
        seeds[trial.plan].append(trial.seed)
    longest = max(seeds.values(), key=len)
    assert len(set(longest)) == len(longest) > 2 * len(seeds["rich"])
    assert all(own == longest[: len(own)] for own in seeds.values())


def test_it_ends_once_the_choice_is_clear_and_sooner_within_a_tolerance():
    def tied(trial):
        noise = np.random.default_rng([trial.seed, trial.params["n"]]).normal()
        return [0, 0.05, 9][trial.params["n"]] + noise

    plans = [{"n": n} for n in (2, 0, 1)]
    assert raced(plans, tied, budget=120)[1].evaluations == 120
    assert raced(plans, tied, budget=120, tolerance=2)[1].evaluations < 50
    assert "choice is clear" in raced(plans[:2], tied, budget=120)[1].stop_reason


@pytest.mark.parametrize("parallel", [1, 4])
def test_an_exact_simulator_runs_each_plan_once_and_a_check(parallel):
    _, result = raced(value_of=lambda trial: ward(trial, 0), parallel=parallel, **LIMITED)
    assert (result.plan, result.value, result.feasible) == ("triage", 500, True)
    assert result.evaluations == len(WARD) + 3
    assert [entry["chance_best"] for entry in result.alternatives] == [1, 0, 0, 0, 0]
    assert result.predict("lean")["wait"] == (250 / 16,) * 3


@pytest.mark.parametrize(("budget", "parallel", "each"), [(5, 1, 1), (43, 1, 8), (43, 8, 8)])
def test_without_an_objective_all_plans_are_run_equally_often(budget, parallel, each):
    trials, result = raced(budget=budget, parallel=parallel)
    assert collections.Counter(trial.plan for trial in trials) == dict.fromkeys(WARD, each)
    assert (result.value, result.best_seen) == (None, None)
    for entry in result.alternatives:
        low, high = entry["outputs_interval"]["wait"]
        assert low < mean_wait(entry["params"]) < high
        assert (entry["behind"], np.isfinite(high)) == (None, each > 1)


def test_a_plan_that_breaks_a_constraint_on_parameters_is_never_run():
    trials, result = raced(objective="wait", constraints=["nurses <= 8"])
    assert "rich" not in {trial.plan for trial in trials}
    last = result.alternatives[-1]
    assert (last["name"], last["runs"], last["feasible"]) == ("rich", 0, False)


def test_plans_that_fail_or_get_no_run_are_named():
    trials, result = raced(value_of=lambda t: None if t.plan == "today" else ward(t), **LIMITED)
    assert sum(trial.plan == "today" and trial.phase == "racing" for trial in trials) == 3
    assert result.plan == "triage"
    assert "These plans have no result, and may be better: today." in result.notes
    assert "careful, rich" in str(raced(budget=3, **LIMITED)[1].notes)


def test_a_thousand_plans():
    means = np.random.default_rng(0).normal(size=1000)

    def simulate(trial):
        day, own = (np.random.default_rng(key).normal() for key in (trial.seed, trial.id))
        return means[trial.params["n"]] + 2 * day + 0.4 * own

    _, result = raced([{"n": n} for n in range(1000)], simulate, budget=1400, parallel=64)
    assert means[result.params["n"]] < means.min() + 0.4
    assert len(result.alternatives) == 1000
    assert sum(entry["chance_best"] for entry in result.alternatives) == pytest.approx(1)


@pytest.mark.parametrize("asynchronous", [False, True])
def test_it_goes_on_from_any_checkpoint(asynchronous):
    def searched(between):
        settings = {"budget": 50, "seed": 2, "parallel": 3, "asynchronous": asynchronous}
        opt = Optimizer(Plans(WARD), objective="cost + 40 * wait", **settings)
        return run_unevenly(opt, ward, between=between)[0].result()

    result = searched(reloaded)
    assert result.to_dict() == searched(lambda opt: opt).to_dict()
    assert pickle.loads(pickle.dumps(result)).alternatives == result.alternatives


def test_a_plan_can_be_added_by_an_amendment(tmp_path):
    def simulate(params, seed):
        return mean_wait(params) + params["nurses"] + np.random.default_rng(seed).normal()

    first = {name: WARD[name] for name in ("today", "lean")}
    asktell.minimize(simulate, Plans(first), budget=20, seed=1, campaign=tmp_path)
    with pytest.raises(SettingsError, match="the plans were changed"):
        asktell.minimize(simulate, Plans(WARD), budget=50, seed=1, campaign=tmp_path)
    result = asktell.minimize(
        simulate, Plans(WARD), budget=50, seed=1, campaign=tmp_path, amend=True
    )
    assert result.plan == "careful"
    runs = [(row["plan"], row["seed"]) for row in Campaign.open(tmp_path).history()]
    assert len(set(runs)) == len(runs)


def test_plans_from_a_list_and_from_a_frame():
    frame = pd.DataFrame.from_dict(WARD, orient="index")
    assert Plans(frame) == Plans(frame.reset_index(names="plan")) == WARD
    assert type(Plans(frame)["lean"]["nurses"]) is int
    assert list(Plans([*WARD.values()])) == ["1", "2", "3", "4", "5"]


@pytest.mark.parametrize(
    ("plans", "words"),
    [
        ({"a": {"n": 1}}, "from 2 to 2,000 plans"),
        ({"a": {"n": 1}, "b": {"n": 1.0}}, "plan b: it is the same as a"),
        ({"a": {"n": 1, "m": 1}, "b": {"n": 2}}, "plan b: it has no value for m"),
        ({"a": {"nurses": 1}, "b": {"nurse": 2}}, "Did you mean 'nurses'"),
        ({"a": {"n": 1}, "b": {"n": [2]}}, "plan b: n must be a finite number"),
        ({"a": 1, "b": 2}, "plan a: it must map parameters to values"),
        (pd.DataFrame({"plan": ["a", "a"], "n": [1, 2]}), "an earlier plan has this name"),
        (pd.DataFrame({"n": [1, None]}), "plan 1: it has no value for n"),
        ("plans.csv", "Plans takes a mapping"),
    ],
)
def test_bad_plans_are_refused(plans, words):
    with pytest.raises(SettingsError, match=words):
        Plans(plans)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "SPSA"}, "SPSA cannot compare plans"),
        ({"constraints": ["nurses <= 6"]}, "the first plan is the start"),
        ({"constraints": ["nurses == 8"]}, "only the first plan keeps them"),
        ({"constraints": ["wait == 6"]}, "equality"),
    ],
)
def test_settings_that_do_not_go_with_plans(settings, words):
    with pytest.raises(SettingsError, match=words):
        Optimizer(Plans(WARD), budget=20, **settings)


def test_only_a_plan_can_be_enqueued_or_predicted():
    run(opt := Optimizer(Plans(WARD), budget=60, seed=1, **LIMITED), ward, until=12)
    assert opt.result().predict({"nurses": 7})["wait"][1:] == (-np.inf, np.inf)
    with pytest.raises(TrialError, match="none of the plans"):
        opt.enqueue({"nurses": 7})
    with pytest.raises(TrialError, match="Did you mean 'rich'"):
        opt.enqueue("ritch")
    opt.enqueue("rich")
    assert ("rich", "enqueued") in [(trial.plan, trial.role) for trial in run(opt, ward)]


CHANCE = {"objective": "cost", "constraints": ["chance(wait <= 10) >= 0.9"], "budget": 120}
# The first is cheaper, and keeps the wait on 79 % of the days; the second on all but one in 1,000.
RISKY_AND_SAFE = {"risky": {"mean": 9.2}, "safe": {"mean": 6.9}}


def on_a_day(trial):
    day, own = (np.random.default_rng(key).normal() for key in (trial.seed, [trial.seed, trial.id]))
    mean = trial.params["mean"]
    return {"cost": round(1000 / mean), "wait": mean + 0.8 * day + 0.6 * own}


@pytest.mark.parametrize("seed", range(6))
def test_runs_that_all_count_for_a_chance_do_not_pass_for_a_simulator_without_noise(seed):
    trials, result = raced(RISKY_AND_SAFE, on_a_day, seed=seed, **CHANCE)
    low, high = result.constraints["chance(wait <= 10) >= 0.9"]["interval"]
    assert (result.plan, low < high) == ("safe", True)
    assert sum(trial.plan == "safe" for trial in trials) >= 30
    assert "better by 36," in str(result)  # which is exact, though the cost has only two values


def test_flags_that_agree_do_not_show_a_cheaper_start_to_be_as_safe():
    def told(trial):
        is_a_bad_day = trial.phase == "racing" and trial.plan == "risky" and trial.id % 3
        return {"cost": round(1000 / trial.params["mean"]), "ok": not is_a_bad_day}

    _, result = raced(RISKY_AND_SAFE, told, objective="cost", constraints=["ok >= 0.8"], budget=40)
    assert result.plan == "safe"
