"""Real signals to a real campaign."""

import collections
import json
import random
import signal
import subprocess
import sys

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
