"""Real signals to a real campaign."""

import collections
import json
import os
import random
import signal
import subprocess
import sys
import time

import pytest

import asktell
from helpers import ROOT, SPACE, is_alive, lines_of, simulate, started, wait_for

DRIVER = """
import os, sys
import asktell, helpers
folder, workers, special = sys.argv[1], int(sys.argv[2]), sys.argv[3]

def simulate(x, seed, trial_id):
    with open(folder + "/calls", "a") as calls:
        print(trial_id, os.getpid(), file=calls)
    if trial_id == 12:
        exec(special)
    return helpers.simulate(x, seed)

asktell.minimize(simulate, helpers.SPACE, budget=40, seed=1, parallel=2,
                 campaign=folder, workers=workers)
"""

CALL_CENTRE = """
import sys
sys.path.insert(0, sys.argv[3])
import asktell, call_centre
folder, workers = sys.argv[1], int(sys.argv[2])

def logged(plan, seed, trial_id):
    with open(folder + "/calls", "a") as calls:
        print(trial_id, file=calls)
    return call_centre.cost_of_a_day(plan, seed)

def acknowledge(result):
    with open(folder + "/acknowledged", "a") as file:
        print(result.evaluations, file=file)

asktell.minimize(logged, call_centre.SPACE, budget=80, seed=1, parallel=2, campaign=folder,
                 workers=workers, callback=acknowledge)
"""


def driver(folder, workers, special="pass"):
    return started(
        [sys.executable, "-c", DRIVER, folder, str(workers), special], stderr=subprocess.PIPE
    )


def test_a_simpy_campaign_killed_again_and_again_ends_as_an_unbroken_one(tmp_path):
    def command(name, workers):
        return [sys.executable, "-c", CALL_CENTRE, tmp_path / name, str(workers), ROOT / "examples"]

    subprocess.run(command("unbroken", 1), check=True)
    folder, rng, may_repeat = tmp_path / "killed", random.Random(1), collections.Counter()
    for workers in (2, 1, 2):
        target = len(lines_of(folder / "acknowledged")) + rng.randint(5, 20)
        with started(command("killed", workers), stderr=subprocess.DEVNULL):
            wait_for(lambda target=target: len(lines_of(folder / "acknowledged")) >= target)
        campaign = asktell.Campaign.open(folder)
        assert campaign.result().evaluations >= int(lines_of(folder / "acknowledged")[-1])
        assert len(campaign.claimed) <= workers
        may_repeat.update(trial.id for trial in campaign.claimed)
    subprocess.run(command("killed", 2), check=True)

    killed, unbroken = asktell.Campaign.open(folder), asktell.Campaign.open(tmp_path / "unbroken")
    assert killed.to_optimizer().to_bytes() == unbroken.to_optimizer().to_bytes()
    assert killed.result().improvement > 0
    calls = collections.Counter(map(int, lines_of(folder / "calls")))
    assert calls - may_repeat <= collections.Counter(range(80)) <= calls


@pytest.mark.parametrize(
    ("number", "workers"),
    [
        (signal.SIGINT, 1),
        (signal.SIGINT, 2),
        (signal.SIGTERM, 1),
        (signal.SIGTERM, 2),
        (signal.SIGKILL, 2),
    ],
)
def test_a_signal_stops_a_long_simulation_and_the_campaign_resumes(tmp_path, number, workers):
    with driver(tmp_path, workers, "import time; time.sleep(999)") as process:
        wait_for(lambda: any(line.startswith("12 ") for line in lines_of(tmp_path / "calls")))
        process.send_signal(number)
        said = process.communicate(timeout=30)[1]
    assert process.returncode in (-number, 128 + number)
    for pid in {line.split()[1] for line in lines_of(tmp_path / "calls")}:
        wait_for(lambda pid=pid: not is_alive(pid))
    if number != signal.SIGKILL:
        assert "Run the same again to resume" in said
        assert asktell.Campaign.open(tmp_path).claimed == []
    assert asktell.Campaign.open(tmp_path).result().evaluations >= 11
    settings = {"budget": 40, "seed": 1, "parallel": 2}
    assert asktell.minimize(simulate, SPACE, **settings, campaign=tmp_path) == asktell.minimize(
        simulate, SPACE, **settings
    )


def test_a_trial_that_kills_the_driver_is_not_run_for_ever(tmp_path):
    statuses = []
    while 0 not in statuses and len(statuses) < 8:
        with driver(tmp_path, 1, "os._exit(9)") as process:
            statuses.append(process.wait(60))
    assert statuses == [9] * 5 + [0]
    assert "killed 5 times" in json.dumps(list(asktell.Campaign.open(tmp_path).history()))


BATCH_JOB = """
import subprocess, sys, time, os
import asktell
from asktell_adapters import Program
folder, kind, workers = sys.argv[1], sys.argv[2], int(sys.argv[3])
command = ["sh", "-c", f"echo $$ >> {folder}/pids; exec sleep 999"]

def checked(x):
    subprocess.run(command, check=True)

def unchecked(x):
    return float(subprocess.run(command, capture_output=True).stdout)

def plain(x):
    with open(folder + "/pids", "a") as pids:
        print(os.getpid(), file=pids)
    time.sleep(999)

simulate = Program([*command, "{x0}"]) if kind == "program" else globals()[kind]
asktell.minimize(simulate, [1.0], budget=40, campaign=folder, workers=workers)
"""


@pytest.mark.parametrize(
    ("kind", "workers"), [("program", 1), ("checked", 2), ("unchecked", 1), ("plain", 2)]
)
def test_simulations_that_are_signalled_before_the_driver_are_not_charged(tmp_path, kind, workers):
    command = [sys.executable, "-c", BATCH_JOB, tmp_path, kind, str(workers)]
    with started(command, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: len(lines_of(tmp_path / "pids")) == workers)
        time.sleep(2 if kind == "unchecked" else 0)  # a failure waits no longer than it ran
        for pid in lines_of(tmp_path / "pids"):
            os.kill(int(pid), signal.SIGTERM)
        time.sleep(0.3)
        process.terminate()
        assert process.wait(30) == 128 + signal.SIGTERM
    campaign = asktell.Campaign.open(tmp_path)
    assert (campaign.evaluations, campaign.claimed) == (0, [])
    assert len(lines_of(tmp_path / "pids")) == workers


def test_a_simulation_that_is_terminated_runs_again_up_to_three_times(tmp_path, monkeypatch):
    calls = collections.Counter()

    def terminated(x, seed, trial_id):
        calls[trial_id] += 1
        if trial_id == 6 or (trial_id, calls[trial_id]) == (5, 1):
            subprocess.run(["sh", "-c", "kill $$"], check=True)
        return simulate(x, seed)

    monkeypatch.setattr("asktell.running.setbacks.GRACE", 0.01)
    asktell.minimize(terminated, SPACE, budget=20, seed=1, campaign=tmp_path)
    [failed] = [run for run in asktell.Campaign.open(tmp_path).runs() if run.error]
    assert (failed.id, calls[5], calls[6]) == (6, 2, 3)
    assert failed.error.endswith("on each of 3 attempts")
