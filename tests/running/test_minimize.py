import concurrent.futures as futures
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import asktell
from asktell import Campaign, minimize
from helpers import SPACE, is_alive, run, simulate, wait_for

SETTINGS = {"budget": 40, "seed": 1, "parallel": 2}


@pytest.fixture(scope="module")
def plain():
    opt = asktell.Optimizer(SPACE, **SETTINGS)
    run(opt)
    return opt.result()


def test_every_way_of_running_gives_the_plain_loops_answer(plain):
    assert minimize(simulate, SPACE, **SETTINGS) == plain
    assert minimize(lambda x, seed: simulate(x, seed), SPACE, **SETTINGS, workers=2) == plain
    with futures.ThreadPoolExecutor(3) as pool:
        assert minimize(simulate, SPACE, **SETTINGS, executor=pool, timeout=30) == plain
        assert pool.submit(int).result() == 0


def test_a_vector_space_passes_an_array_that_may_be_changed():
    def loss(x):
        x -= 1
        return x @ x

    assert minimize(loss, [3.0, 4.0], budget=200, seed=1).x == pytest.approx([1, 1], abs=0.01)


def test_the_same_call_resumes_and_a_larger_budget_extends(tmp_path):
    calls = []

    def counted(x, seed):
        calls.append(seed)
        return simulate(x, seed)

    first = minimize(counted, SPACE, budget=40, campaign=tmp_path)
    assert minimize(counted, SPACE, budget=40, campaign=tmp_path, workers=3) == first
    assert minimize(counted, SPACE, budget=70, campaign=tmp_path).evaluations == len(calls) == 70
    assert minimize(counted, SPACE, budget=40, campaign=tmp_path).evaluations == len(calls) == 70


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed was 1"),
        ({"budget": 30}, "budget was 40"),
        ({"method": "SPSA"}, "method was"),
        ({"parallel": 4}, "parallel was 2"),
        ({"maximize": True}, "maximize"),
        ({"space": SPACE | {"rate": asktell.Real(5, 0.1, 20)}}, "high in bounds of rate was 10"),
        ({"space": {"rate": SPACE["rate"]}}, "space had"),
    ],
)
def test_other_changes_are_refused_by_name(tmp_path, plain, change, named):
    minimize(simulate, SPACE, **SETTINGS, campaign=tmp_path)
    with pytest.raises(asktell.SettingsError, match=named):
        minimize(simulate, **{"space": SPACE} | SETTINGS | change, campaign=tmp_path)
    assert Campaign.open(tmp_path).result() == plain


def test_a_warm_started_campaign_resumes_after_its_source_has_moved_on(tmp_path, plain):
    first = minimize(simulate, SPACE, budget=30, campaign=tmp_path, start_from=plain)
    assert Campaign.open(tmp_path).parameters["rate"].start == plain.params["rate"]
    assert minimize(simulate, SPACE, budget=30, campaign=tmp_path, start_from=first) == first


def test_an_exception_is_a_failure_with_its_traceback(tmp_path):
    def shaky(x, seed, trial_id):
        return 1 / 0 if trial_id == 12 else sys.exit(3) if trial_id == 20 else simulate(x, seed)

    assert minimize(shaky, SPACE, **SETTINGS, campaign=tmp_path).failures == 2
    failed = [row for row in Campaign.open(tmp_path).history() if row["error"]]
    assert [row["error"] for row in failed] == [
        "ZeroDivisionError: division by zero",
        "SystemExit: 3",
    ]
    assert "in shaky" in failed[0]["traceback"]


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_in_the_first_evaluations_is_raised_and_mending_it_resumes(tmp_path, workers):
    with pytest.raises(KeyError, match="rtae"):
        minimize(lambda x: x["rtae"], SPACE, budget=100, seed=1, campaign=tmp_path, workers=workers)
    result = minimize(simulate, SPACE, budget=100, campaign=tmp_path)
    assert result.failures <= 9
    assert result.params["servers"] == 7


def test_all_nan_stops_early_with_the_reason():
    result = minimize(lambda x: np.nan, SPACE, budget=1000)
    assert result.evaluations <= 8
    assert result.stop_reason.endswith("the result was nan")


def test_mistakes_in_the_call_cost_nothing(tmp_path):
    lock = threading.Lock()
    for function, settings, named in (
        (lambda rate, servers: 0, {}, "one dict of parameters"),
        (lambda x: lock.locked(), {"workers": 2}, "cannot be sent"),
        (simulate, {"timeout": 0}, "timeout"),
        (simulate, {"workers": 0}, "workers"),
    ):
        with pytest.raises(asktell.SettingsError, match=named):
            minimize(function, SPACE, budget=20, campaign=tmp_path / "c", **settings)
    assert not (tmp_path / "c").exists()


def test_a_dead_worker_costs_one_rerun_of_one_trial(tmp_path, plain):
    def dies_once(x, seed, trial_id):
        with (tmp_path / "calls").open("a") as calls:
            print(trial_id, file=calls)
        if trial_id == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return simulate(x, seed)

    assert minimize(dies_once, SPACE, **SETTINGS, workers=2) == plain
    assert sorted(map(int, (tmp_path / "calls").read_text().split())) == sorted([5, *range(40)])


def test_a_trial_that_always_kills_its_worker_fails_in_the_end(tmp_path):
    def crashes(x, seed, trial_id):
        return os._exit(9) if trial_id == 5 else simulate(x, seed)

    assert minimize(crashes, SPACE, **SETTINGS, workers=2, campaign=tmp_path).failures == 1
    [error] = [row["error"] for row in Campaign.open(tmp_path).history() if row["error"]]
    assert "died" in error


def test_a_hanging_trial_is_killed_with_its_grandchild(tmp_path):
    def hangs(x, seed, trial_id):
        if trial_id == 5:
            subprocess.run(
                ["sh", "-c", 'trap "" TERM; sleep 999 & echo $! >> "$0"; wait', tmp_path / "pids"]
            )
        return simulate(x, seed)

    assert minimize(hangs, SPACE, **SETTINGS, timeout=1.5, campaign=tmp_path).failures == 1
    [pid] = (tmp_path / "pids").read_text().split()
    wait_for(lambda: not is_alive(pid))
    assert "timed out after 1.5 s" in [row["error"] for row in Campaign.open(tmp_path).history()]


def test_time_in_an_executors_queue_does_not_count_against_the_limit():
    release = threading.Event()

    def slow(x, seed, trial_id):
        release.wait(60 if trial_id == 0 else 0)
        return simulate(x, seed)

    with futures.ThreadPoolExecutor(1) as pool:
        assert minimize(slow, SPACE, **SETTINGS, executor=pool, timeout=1).failures == 1
    release.set()


def test_an_executor_that_is_gone_stops_the_run_uncharged(tmp_path, plain):
    pool = futures.ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(asktell.AskTellError, match="takes no more work"):
        minimize(simulate, SPACE, **SETTINGS, executor=pool, campaign=tmp_path)
    assert Campaign.open(tmp_path).claimed == []
    assert minimize(simulate, SPACE, **SETTINGS, campaign=tmp_path) == plain


def test_a_callback_or_max_time_pauses_the_run(tmp_path, plain):
    paused = minimize(
        simulate,
        SPACE,
        **SETTINGS,
        campaign=tmp_path,
        callback=lambda so_far: so_far.evaluations == 7,
    )
    assert (paused.evaluations, paused.stop_reason) == (7, "stopped by the callback")
    slow = minimize(
        lambda x, seed: time.sleep(0.1) or simulate(x, seed),
        SPACE,
        **SETTINGS,
        campaign=tmp_path,
        max_time=0.3,
    )
    assert slow.stop_reason.startswith("max_time")
    assert minimize(simulate, SPACE, **SETTINGS, campaign=tmp_path) == plain


def test_an_interrupt_without_a_campaign_still_keeps_the_results(
    tmp_path, monkeypatch, caplog, plain
):
    def interrupted(x, seed, trial_id):
        if trial_id == 9:
            signal.raise_signal(signal.SIGINT)
        return simulate(x, seed)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        minimize(interrupted, SPACE, **SETTINGS)
    [rescued] = tmp_path.iterdir()
    assert f"9 finished evaluations were saved. To resume, add campaign='{rescued}'" in caplog.text
    assert minimize(simulate, SPACE, **SETTINGS, campaign=rescued) == plain
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("terminal", ["", "1"])
def test_progress_shows_budget_estimate_failures_and_time_left(capsys, monkeypatch, terminal):
    monkeypatch.setenv("FORCE_COLOR", terminal)
    monkeypatch.setenv("TERM", "xterm")
    minimize(lambda x: 2.5, SPACE, budget=40, progress=True)
    assert "40/40  estimate 2.5  0 failed  0:00:00 left" in capsys.readouterr().err


def test_a_sequential_method_says_that_it_cannot_use_workers(caplog):
    with futures.ThreadPoolExecutor(2) as pool:
        assert (
            minimize(
                simulate, SPACE, budget=30, method="SPSA2-1UR", workers=2, executor=pool
            ).evaluations
            == 30
        )
    assert "sequential" in caplog.text


@pytest.mark.parametrize("returned", ["3.5", 1j, {"cost": 1.0, "wait": 2.0}])
def test_a_result_of_the_wrong_kind_stops_the_run_after_one_call(tmp_path, returned):
    calls = []
    with pytest.raises(asktell.TrialError, match="so the run stops"):
        minimize(lambda x: calls.append(x) or returned, SPACE, **SETTINGS, campaign=tmp_path)
    campaign = Campaign.open(tmp_path)
    assert (len(calls), campaign.evaluations, campaign.claimed) == (1, 0, [])


@pytest.mark.parametrize("returned", ["3.5", {"wait": 2.0}, {"cost": [1.0, 2.0]}, {"cost": np.nan}])
def test_a_misshapen_result_after_a_good_run_is_a_failure(tmp_path, returned):
    def slips(x, seed, trial_id):
        return returned if trial_id == 7 else {"cost": simulate(x, seed)}

    minimize(slips, SPACE, **SETTINGS, objective="cost", campaign=tmp_path)
    assert [run.id for run in Campaign.open(tmp_path).runs() if run.error] == [7]


def test_a_callback_may_return_numpys_bool():
    result = minimize(simulate, SPACE, **SETTINGS, callback=lambda r: np.int64(r.evaluations) > 6)
    assert (result.evaluations, result.stop_reason) == (7, "stopped by the callback")


def test_a_run_in_which_most_evaluations_fail_says_so_once(caplog):
    def shaky(x, seed, trial_id):
        return simulate(x, seed) if trial_id % 4 == 0 else None

    result = minimize(shaky, SPACE, budget=80, seed=1)
    assert caplog.text.count("most evaluations fail") == 1
    assert any("fail" in note for note in result.notes)


def test_earlier_runs_are_added_once_and_not_charged(tmp_path):
    earlier = [({"rate": 1.0 + i, "servers": 2 + i}, 30.0 - i) for i in range(3)]
    for _ in range(2):
        result = minimize(simulate, SPACE, **SETTINGS, earlier=iter(earlier), campaign=tmp_path)
        assert (result.added, result.evaluations) == (3, 40)
    again = minimize(simulate, SPACE, budget=20, earlier=Campaign.open(tmp_path).runs())
    assert again.added == 43
    with pytest.raises(asktell.TrialError, match="servers"):
        minimize(simulate, SPACE, budget=20, earlier=[({"rate": 1}, 2)], campaign=tmp_path / "no")
    assert not (tmp_path / "no").exists()


def test_a_notebook_without_widgets_shows_lines_of_progress(monkeypatch, recwarn):
    shown = []
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr("rich.jupyter.display", lambda _, text: shown.append(text))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    minimize(simulate, SPACE, **SETTINGS)
    assert shown[-1].startswith("40/40")
    assert not recwarn
