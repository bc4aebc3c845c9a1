"""A real cluster on loopback."""

import collections
import contextlib
import json
import logging
import os
import signal
import threading
import time

import dask
import pytest
from distributed import Client, LocalCluster, get_worker, worker_client

import asktell
from helpers import SPACE, lines_of, wait_for

SETTINGS = {"budget": 40, "seed": 1, "parallel": 4}


@pytest.fixture(scope="module")
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with (
        # Dask may call on the killed worker, by default for half a minute.
        dask.config.set({"distributed.comm.timeouts.connect": "8s"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_killed_worker_does_not_change_the_answer(client, tmp_path):
    def dies_once(x, seed, trial_id):
        if trial_id == 14 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return (x["rate"] - 2) ** 2 + x["servers"] + seed % 7

    on_cluster = asktell.minimize(dies_once, SPACE, **SETTINGS, executor=client.get_executor())
    assert (tmp_path / "died").exists()
    assert on_cluster == asktell.minimize(dies_once, SPACE, **SETTINGS)


def test_a_function_with_a_time_limit_still_knows_its_worker(client):
    executor = client.get_executor()
    result = asktell.minimize(
        lambda x: len(get_worker().address), SPACE, budget=3, executor=executor, timeout=60
    )
    assert (result.evaluations, result.failures) == (3, 0)


def test_a_function_with_a_time_limit_gives_its_slot_to_its_subtasks():
    def delegating(x, trial_id):
        with worker_client() as inner:
            if trial_id == 1:
                time.sleep(4)  # overdue while it has no slot, and then it asks for one again
            return inner.submit(float, x["rate"], pure=False).result()

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **local) as own:
        result = asktell.minimize(delegating, SPACE, budget=6, seed=1, executor=own, timeout=3)
        assert (result.evaluations, result.failures) == (6, 1)
        time.sleep(1.5)
        assert own.submit(float, 2).result(timeout=30) == 2


def test_an_asynchronous_search_passes_a_run_that_is_stuck(client, tmp_path):
    def stuck_at_one(x, trial_id):
        while trial_id == 9 and not (tmp_path / "30").exists():
            time.sleep(0.01)
        (tmp_path / str(trial_id)).touch()
        return (x["rate"] - 2) ** 2 + x["servers"]

    settings = SETTINGS | {"parallel": 2, "asynchronous": True, "max_time": 100}
    result = asktell.minimize(stuck_at_one, SPACE, **settings, executor=client)
    assert (result.evaluations, result.value) == (40, pytest.approx(1))


def test_equal_calls_are_not_merged(client, tmp_path):
    asktell.minimize(
        lambda x: int.from_bytes(os.urandom(6)),
        SPACE,
        **SETTINGS,
        executor=client,
        campaign=tmp_path,
    )
    assert len({row["value"] for row in asktell.Campaign.open(tmp_path).history()}) == 40


def test_a_scheduler_in_the_settings_file(client, cli, tmp_path):
    cli("init", "local.toml")
    text = (tmp_path / "local.toml").read_text().replace("budget = 100", "budget = 24")
    (tmp_path / "local.toml").write_text(text)
    (tmp_path / "cluster.toml").write_text(f'scheduler = "{client.scheduler.address}"\n{text}')
    answers = []
    for file in ("local.toml", "cluster.toml"):
        cli("run", file)
        answers.append(json.loads(cli("status", file, "--json").stdout))
    assert answers[0] == answers[1]
    assert answers[0]["evaluations"] == 24


@contextlib.contextmanager
def one_worker(**settings):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(n_workers=1, **local, **settings) as cluster, Client(cluster) as client:
        yield client


def test_a_trial_that_kills_its_worker_runs_three_times_and_takes_no_neighbour_along(tmp_path):
    def crashes(x, trial_id):
        with (tmp_path / "calls").open("a") as calls:
            print(trial_id, file=calls)
        time.sleep(0.2 if trial_id == 1 else 0.5 if trial_id < 4 else 0)
        return os._exit(1) if trial_id == 1 else x["rate"]

    with one_worker(threads_per_worker=4) as client:
        asktell.minimize(crashes, SPACE, **SETTINGS, executor=client, campaign=tmp_path / "c")
        marks = client.cluster.scheduler.task_metadata
        wait_for(lambda: not any("evaluate" in key for key in list(marks)))
    failed = [run for run in asktell.Campaign.open(tmp_path / "c").runs() if run.error]
    assert [(run.id, run.error) for run in failed] == [
        (1, "the worker died, on each of 3 attempts")
    ]
    starts = collections.Counter(lines_of(tmp_path / "calls"))
    assert starts["1"] == max(starts.values()) == 3


@pytest.mark.parametrize("closing", ["before", "client", "cluster"])
def test_a_closed_cluster_stops_the_run_with_our_error_and_charges_nothing(tmp_path, closing):
    def waits(x, trial_id):
        if trial_id == 2:
            (tmp_path / "waiting").touch()
            time.sleep(1)
        return x["rate"]

    with one_worker(processes=False, protocol="tcp") as client:
        executor = client.get_executor()

        def close():
            wait_for(lambda: closing == "before" or (tmp_path / "waiting").exists())
            (client.cluster if closing == "cluster" else client).close()

        closer = threading.Thread(target=close)
        closer.start()
        closer.join(None if closing == "before" else 0)
        with pytest.raises(asktell.AskTellError, match="is still up"):
            asktell.minimize(waits, SPACE, **SETTINGS, executor=executor, campaign=tmp_path / "c")
        closer.join()
    campaign = asktell.Campaign.open(tmp_path / "c")
    assert (campaign.failures, campaign.claimed) == (0, [])
