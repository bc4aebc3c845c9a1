"""The share of real workers' time that goes to simulating, when run times vary."""

import random
import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster

import asktell

from ..tables import print_table
from ..workers.clock import SIGMA

PARAMETERS = 20


def sleeper(seconds):
    def simulate(x, seed, trial_id):
        time.sleep(seconds * random.Random(trial_id).lognormvariate(-(SIGMA**2) / 2, SIGMA))
        return np.sum(np.cosh(x - np.arange(len(x)) / 10)) + 0.1 * x[:-1] @ x[1:]

    return simulate


def utilisation(simulate, workers, rounds, **settings):
    """From the first run's start to the last one's end; then when the first run began."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.time()
        asktell.minimize(
            simulate,
            np.ones(PARAMETERS),
            budget=workers * rounds,
            seed=1,
            campaign=folder,
            workers=workers,
            **settings,
        )
        rows = list(asktell.Campaign.open(folder).history())
    first = min(row["time"] - row["seconds"] for row in rows)
    share = sum(row["seconds"] for row in rows) / workers / (rows[-1]["time"] - first)
    return f"{100 * share:.0f} %", f"{first - started:.1f} s"


def planning_time(workers=32, budget=800):
    """The seconds that one result and the next trial take, in memory."""
    opt = asktell.Optimizer(
        np.ones(PARAMETERS), budget=budget, seed=1, parallel=workers, asynchronous=True
    )
    out, simulate, rng, times = opt.claim(workers), sleeper(0), random.Random(1), []
    while out:
        trial = out.pop(rng.randrange(len(out)))
        value, started = simulate(trial.x, trial.seed, trial.id), time.perf_counter()
        opt.tell(trial, value)
        out += opt.claim()
        times.append(time.perf_counter() - started)
    return np.mean(times), np.quantile(times, 0.99)


def print_utilisation(seconds=2, rounds=30):
    simulate, rows = sleeper(seconds), []
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    for workers in (8, 32):
        for free in (False, True) if workers == 8 else (True,):
            way = [workers, "asynchronous" if free else "in blocks"]
            rows.append(
                ["processes", *way, *utilisation(simulate, workers, rounds, asynchronous=free)]
            )
        with (
            LocalCluster(n_workers=2, threads_per_worker=workers // 2, **local) as cluster,
            Client(cluster) as client,
        ):
            found = utilisation(simulate, workers, rounds, asynchronous=True, executor=client)
            rows.append(["Dask", *way, *found])
    print_table(
        f"Utilisation over {rounds} runs a worker, of {seconds} s on average",
        ["On", "Workers", "Steps", "Time used", "First run after"],
        rows,
    )
    print_table(
        f"Planning a run for 32 workers, with {PARAMETERS} parameters",
        ["Mean", "99th percentile"],
        [[f"{1000 * seconds:.0f} ms" for seconds in planning_time()]],
    )
