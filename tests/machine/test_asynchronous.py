"""Workers that do not wait, with trials that come back very late, twice or never."""

import logging
import random
import time

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import asktell
from asktell import Campaign, Choice, Integer, Match, Method, Optimizer, Real, SettingsError
from asktell.methods.papers.asynchronous import STALEST
from helpers import MIXED, SPACE, VARIANTS, flaky, measure, reloaded, run, run_unevenly

ABLE = [method for method in VARIANTS if method.can_be_asynchronous]


def fresh(method="auto", space=MIXED, **settings):
    settings = {"budget": 120, "seed": 3, "parallel": 6, "asynchronous": True} | settings
    return Optimizer(space, method=method, **settings)


def bowl(x):
    return float(np.sum((x - 3) ** 2))


def with_noise(trial, sd=0.3):
    return bowl(trial.x) + random.Random(trial.seed).gauss(0, sd)


@pytest.mark.parametrize("method", ABLE, ids=repr)
def test_the_same_calls_give_the_same_path_from_any_checkpoint(method):
    unbroken, path = run_unevenly(fresh(method, budget=70, confirm=4), flaky)
    opt, again = run_unevenly(fresh(method, budget=70, confirm=4), flaky, between=reloaded)
    assert again == path
    assert opt.done
    assert opt.to_bytes() == unbroken.to_bytes()
    assert sorted(trial.id for trial in path) == list(range(opt.evaluations))
    assert 66 < opt.evaluations <= 70


@pytest.mark.parametrize("method", [m for m in VARIANTS if m not in ABLE], ids=repr)
def test_the_other_methods_refuse_and_say_why(method):
    with pytest.raises(SettingsError, match=r"cannot be asynchronous, since .*(Hessian|stored)"):
        fresh(method, parallel=1)


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_claim_gives_trials_whatever_is_out_and_ask_tops_them_up(method):
    opt = fresh(method, budget=200)
    batches = [opt.claim(n) for n in (100, 1, 4, 6, 6)]
    assert [len(batch) for batch in batches] == [6, 1, 4, 6, 6]
    assert len({trial.id for batch in batches for trial in batch}) == len(opt.claimed) == 23
    for trial in opt.ask()[1:]:
        opt.tell(trial, measure(trial))
    assert opt.ask() == opt.ask()
    assert opt.ask()[0].id == 0
    assert len(opt.ask()) >= 6


CASES = {
    "exact": (np.ones(5), {}, lambda trial: bowl(trial.x), 1e-8),
    "noisy model": (np.ones(3), {}, with_noise, 0.2),
    "descent": (np.ones(30), {"budget": 400}, with_noise, 8),
    "match": (np.ones(4), {"objective": Match(27), "budget": 80}, lambda t: t.x**3, 1e-8),
    "sparse": (np.full(90, 2.5), {"objective": Match(3)}, lambda trial: trial.x, 0.01),
    "failures": (np.ones(3), {}, lambda t: None if t.id % 7 == 3 else bowl(t.x), 1e-6),
    "plateau": (np.ones(2), {"budget": 200}, lambda t: min(bowl(t.x), 2.0), 1e-6),
    "integers": ({k: Integer(8, 0, 20) for k in "abcd"}, {}, lambda trial: bowl(trial.x), 0),
}


@pytest.mark.parametrize("lost", [(), (0, 5, 17, 40)], ids=["all back", "four lost"])
@pytest.mark.parametrize("name", CASES)
def test_every_phase_goes_on_without_slow_or_lost_trials(name, lost):
    space, settings, value_of, gap = CASES[name]
    opt, told = run_unevenly(fresh(space=space, **settings), value_of, lost=lost)
    assert bowl(opt.result().x) <= gap
    assert (opt.done, [trial.id for trial in opt.ask()]) == (not lost, list(lost))
    for trial in opt.ask():
        opt.tell(trial, value_of(trial))
    assert opt.done
    runs = [(*trial.x, trial.seed) for trial in told]
    assert len(set(runs)) == len(runs)
    if name in ("exact", "match", "integers"):
        points = [tuple(t.x) for t in told if t.role not in ("repeat", "confirmation")]
        assert len(set(points)) == len(points)


@pytest.mark.parametrize("lost", [(), (0, 5, 17, 40)], ids=["all back", "four lost"])
@pytest.mark.parametrize("method", ["SPSA", "FDSA", "SPSA2-1H", "G-SPSA", "1RDSA-Perm-DP"])
def test_a_named_method_gains_about_as_much_from_its_runs_as_in_blocks(method, lost):
    settings = {"method": method, "space": np.ones(5), "budget": 900}
    run(blocks := fresh(**settings, asynchronous=False), with_noise)
    opt, _ = run_unevenly(fresh(**settings), with_noise, lost=lost)
    assert bowl(opt.x) < 1.5 * bowl(blocks.x) + 0.05 < bowl(np.ones(5))


@pytest.mark.parametrize("budget", [100, 380])
def test_limits_whole_numbers_and_categories(budget):
    def simulate(trial):
        p, noise = trial.params, random.Random(trial.seed).gauss(0, 0.2)
        return {
            "cost": 3 * p["n"] + p["r"] ** 2 + 9 * (p["k"] == "a"),
            "y": p["n"] + p["r"] + noise,
        }

    space = {"n": Integer(9, 0, 12), "r": Real(4.0, 0, 5), "k": Choice("a", ["a", "b"])}
    limits = ["y >= 6", "n + r <= 14"]
    opt = fresh(space=space, budget=budget, objective="cost", constraints=limits)
    result = run_unevenly(opt, simulate)[0].result()
    assert result.params["n"] + result.params["r"] >= 6
    assert result.value < 18


def test_a_late_run_that_is_better_than_the_confirmed_one_is_the_answer():
    opt, _ = run_unevenly(fresh(space=np.ones(6), budget=30), lambda t: bowl(t.x), lost=[20])
    confirmed, [late] = opt.result(), opt.ask()
    opt.tell(late, confirmed.value - 0.1)
    assert (opt.result().x == late.x).all()
    assert opt.result().value == confirmed.value - 0.1
    assert "made only once" in opt.result().notes[0]


def test_a_pair_moves_the_iterate_by_its_share_unless_it_is_too_stale():
    def x_after_the_first_pair(others):
        spsa = Method("SPSA", a=0.1, c=1, A=0, alpha=0)
        opt = fresh(spsa, space=[0.0], parallel=4)
        plus, minus = opt.claim(2)
        run_unevenly(opt, lambda trial: 0.0, lost=(0, 1), until=2 * others)
        for trial in (plus, minus):
            opt.tell(trial, 3 * trial.x[0])
        return opt.x[0]

    assert x_after_the_first_pair(0) == pytest.approx(-0.1 * 3 / 2)
    assert x_after_the_first_pair(2 * STALEST - 2) == pytest.approx(-0.1 * 3 / 2)
    assert x_after_the_first_pair(2 * STALEST + 4) == 0


@pytest.mark.parametrize(("method", "size"), [("auto", 30), ("SPSA", 3)])
def test_many_more_workers_than_parallel_still_make_progress(method, size):
    opt = fresh(method, space=np.ones(size), budget=400, parallel=1)
    out = [trial for _ in range(32) for trial in opt.claim()]
    while out:
        opt.tell(trial := out.pop(0), with_noise(trial))
        out += opt.claim()
    assert bowl(opt.result().x) < 0.5 * bowl(np.ones(size))


def test_failures_that_come_back_first_do_not_halt_the_run():
    opt = fresh(parallel=12)
    slow, *quick = opt.claim(12)
    for trial in quick:
        opt.fail(trial, "crashed")
        opt.claim()
    assert not opt.done
    opt.tell(slow, measure(slow))
    assert run_unevenly(opt)[0].evaluations == 120


def test_a_result_is_not_given_to_another_point_after_going_back_to_a_checkpoint():
    opt, _ = run_unevenly(fresh(), until=30)
    earlier = reloaded(opt)
    first = opt.next_id
    for trial in opt.claimed:
        opt.tell(trial, measure(trial))
    [trial] = [trial for trial in opt.ask() if trial.id == first]
    with pytest.raises(asktell.TrialError, match="has not been handed out"):
        earlier.tell(trial.id, measure(trial))
    assert earlier.evaluations == 30


def test_finish_does_not_wait_for_a_lost_trial():
    opt, _ = run_unevenly(fresh(), lost=[7])
    opt.finish()
    assert opt.done
    assert opt.result().value is not None


@pytest.mark.parametrize("told", [3, 31, 53])
@pytest.mark.parametrize("method", ["auto", "SPSA", "SPSA2-2H"])
def test_it_can_be_switched_on_while_a_block_is_stuck(tmp_path, method, told):
    settings = {"method": method, "confirm": 4, "budget": 60}
    with Campaign.create(tmp_path, fresh(**settings, asynchronous=False)) as campaign:
        run(campaign, flaky, until=told)
        stuck, *others = campaign.claim(99)
        for trial in others[1:]:
            campaign.tell(trial, flaky(trial))
        assert campaign.claim() == []
    with Campaign.resume(tmp_path, fresh(**settings)) as campaign:
        run_unevenly(campaign, flaky, lost=[stuck.id])
        assert campaign.claimed == [stuck]
        campaign.tell(stuck, flaky(stuck))
        assert campaign.done
        expected = campaign.to_optimizer().to_bytes()
    for snapshot in tmp_path.glob("snapshot*"):
        snapshot.unlink()
    with Campaign.resume(tmp_path, fresh(**settings, asynchronous=False)) as campaign:
        assert campaign.to_optimizer().to_bytes() == expected
        assert sorted(run.id for run in campaign.runs()) == list(range(campaign.evaluations))


@pytest.mark.parametrize("share", [0.3, 0.5, 0.55, 0.9])
@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_a_damaged_history_is_repaired_without_paying_for_a_kept_run_again(tmp_path, method, share):
    with Campaign.create(tmp_path, fresh(method, budget=80)) as campaign:
        run_unevenly(campaign, until=50)
    data = bytearray((tmp_path / "history.log").read_bytes())
    data[int(share * len(data))] ^= 0xFF
    (tmp_path / "history.log").write_bytes(data)
    for snapshot in tmp_path.glob("snapshot*"):
        snapshot.unlink()
    assert Campaign.repair(tmp_path) == 1
    with Campaign.open(tmp_path) as campaign:
        kept = {run.id for run in campaign.runs()}
        assert len(kept) >= 49
        assert kept.isdisjoint(trial.id for trial in run(campaign))
        assert campaign.done
        assert 65 < campaign.evaluations <= 80


@pytest.mark.parametrize("asynchronous", [False, True])
def test_idle_workers_are_named_once_and_the_setting_keeps_them_busy(caplog, asynchronous):
    from concurrent.futures import ThreadPoolExecutor

    def simulate(x, trial_id):
        time.sleep(0.35 if trial_id % 8 == 0 else 0.02)
        return bowl(x)

    with ThreadPoolExecutor(8) as pool, caplog.at_level(logging.WARNING):
        where = {"executor": pool, "parallel": 8, "asynchronous": asynchronous}
        assert asktell.minimize(simulate, np.ones(3), budget=64, seed=1, **where).evaluations == 64
    assert caplog.text.count("Set asynchronous to true") == (not asynchronous)


def test_with_processes_a_stuck_run_does_not_stop_the_others(tmp_path):
    def simulate(x, trial_id):
        while trial_id == 6 and not (tmp_path / "29").exists():
            time.sleep(0.01)
        (tmp_path / str(trial_id)).touch()
        return float(x @ x)

    settings = {"budget": 30, "workers": 2, "asynchronous": True, "max_time": 100, "seed": 1}
    result = asktell.minimize(simulate, [1.0, 2.0], **settings, campaign=tmp_path / "c")
    assert result.evaluations == 30
    assert 6 in [run.id for run in Campaign.open(tmp_path / "c").runs()][-2:]


class AnyCalls(RuleBasedStateMachine):
    """One optimizer is reloaded at will. Its twin gets the same calls, and never is."""

    @initialize(method=st.sampled_from([Method("auto")] * 8 + ABLE), parallel=st.integers(1, 5))
    def begin(self, method, parallel):
        self.opt = fresh(method, SPACE, budget=50, parallel=parallel, confirm=3)
        self.twin, self.budget, self.out, self.told = reloaded(self.opt), 50, {}, {}

    def both(self, call, *arguments):
        found = getattr(self.opt, call)(*arguments)
        assert found == getattr(self.twin, call)(*arguments)
        return found

    @rule(n=st.integers(0, 6))
    def ask_or_claim(self, n):
        self.out |= {
            trial.id: trial for trial in (self.both("claim", n) if n else self.both("ask"))
        }
        assert self.out.keys().isdisjoint(self.told)

    @rule(numbers=st.lists(st.integers(0, 1000), max_size=8))
    def tell(self, numbers):
        for number in numbers[: len(self.out)]:
            trial = self.out.pop(list(self.out)[number % len(self.out)])
            self.both("tell", trial, flaky(trial))
            self.told[trial.id] = trial

    @precondition(lambda self: self.told)
    @rule(number=st.integers(0, 1000))
    def tell_again(self, number):
        trial = list(self.told.values())[number % len(self.told)]
        self.opt.tell(trial, flaky(trial))
        with pytest.raises(asktell.AskTellError, match="already"):
            self.opt.tell(trial, -123.0)

    @precondition(lambda self: self.out)
    @rule(number=st.integers(0, 1000))
    def release(self, number):
        self.both("release", list(self.out)[number % len(self.out)])

    @rule(n=st.integers(0, 9))
    def extend(self, n):
        self.budget += n
        self.both("extend", n)

    @rule(rate=st.floats(1, 9))
    def add(self, rate):
        self.both("add", {"rate": rate, "servers": 4}, (rate - 2) ** 2 + 9)

    @rule()
    def reload(self):
        self.opt = reloaded(self.opt)

    @invariant()
    def agree(self):
        assert self.opt.to_bytes() == reloaded(self.twin).to_bytes()
        assert self.opt.evaluations == len(self.told) <= self.budget - len(self.out)
        assert not (self.out and self.opt.done)


TestAnyCalls = AnyCalls.TestCase
TestAnyCalls.settings = hypothesis.settings(max_examples=15, stateful_step_count=40)


@pytest.mark.parametrize("method", ["auto", "SPSA"])
def test_a_checkpoint_loads_while_the_last_trials_are_out(method):
    settings = {"budget": 30, "seed": 1, "parallel": 8, "asynchronous": True, "method": method}
    opt, _ = run_unevenly(Optimizer([1.0, 2.0], **settings), lambda t: t.x @ t.x, between=reloaded)
    assert opt.done
