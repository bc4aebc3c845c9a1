"""The share of 32 workers' time that goes to simulating, once they have started."""

import random
import tempfile
import time

from distributed import Client, LocalCluster

import asktell

from ..tables import print_table

WORKERS, ROUNDS = 32, 12


def sleeper(seconds, spread):
    def simulate(x, trial_id):
        time.sleep(seconds * random.Random(trial_id).uniform(1 - spread, 1 + spread))
        return x @ x

    return simulate


def utilisation(simulate, **where):
    with tempfile.TemporaryDirectory() as folder:
        started = time.time()
        asktell.minimize(
            simulate,
            [1.0] * 10,
            budget=WORKERS * ROUNDS,
            seed=1,
            campaign=folder,
            workers=WORKERS,
            **where,
        )
        rows = list(asktell.Campaign.open(folder).history())
    first = min(row["time"] - row["seconds"] for row in rows)
    share = sum(row["seconds"] for row in rows) / WORKERS / (rows[-1]["time"] - first)
    return f"{100 * share:.0f} %, after {first - started:.1f} s to start"


def print_utilisation(seconds=2):
    sleepers = [sleeper(seconds, spread) for spread in (0, 0.5)]
    rows = [["`workers=32`", *map(utilisation, sleepers)]]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=WORKERS // 2, **local) as cluster,
        Client(cluster) as client,
    ):
        rows.append(["Dask", *(utilisation(s, executor=client.get_executor()) for s in sleepers)])
    print_table(
        f"Utilisation over {ROUNDS} rounds",
        ["", f"Runs of {seconds} s", "Uniform, 0.5 to 1.5 times that"],
        rows,
    )
