"""A real cluster on loopback."""

import json
import os
import signal

import dask
import pytest
from distributed import Client, LocalCluster

import asktell
from helpers import SPACE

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
