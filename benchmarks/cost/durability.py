"""The price of a tell that is on disk when it returns, and of opening a campaign."""

import os
import shutil
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import optuna

import asktell

from ..tables import print_table

SIZE, WINDOW, TURNS = 10, 64, 15  # a window holds one snapshot


def our_step(campaign):
    [trial] = campaign.ask(1)
    campaign.tell(trial, trial.x @ trial.x)


def optuna_stepper(path):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(path)))
    study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(0))

    def step():
        trial = study.ask()
        study.tell(trial, sum(trial.suggest_float(f"x{i}", -2, 2) ** 2 for i in range(SIZE)))

    return step


def grown(path, evaluations):
    campaign = asktell.Campaign.create(
        path, asktell.Optimizer(np.ones(SIZE), budget=200_000, seed=1, method="SPSA")
    )
    for _ in range(evaluations):
        our_step(campaign)
    return campaign


def print_durability():
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch, "bare"), "ab", 0) as bare:
        long, journal = (
            grown(Path(scratch, "long"), 100_000),
            optuna_stepper(Path(scratch, "journal")),
        )
        turns = []
        for turn in range(TURNS):
            with grown(Path(scratch, f"short{turn}"), 100) as short:
                steps = (
                    journal,
                    lambda: (bare.write(bytes(220)), os.fsync(bare.fileno())),
                    lambda c=short: our_step(c),
                    lambda: our_step(long),
                )
                turns.append([timeit.timeit(step, number=WINDOW) / WINDOW for step in steps])
        times = np.median(turns, axis=0) * 1e3
        labels = (
            "Optuna journal trial",
            "bare append and sync",
            "tell, 100th evaluation",
            "tell, 100,000th",
        )
        print_table(
            "Durable results, 10 parameters",
            ["", "Time", "Of Optuna's"],
            [
                [label, f"{t:.2f} ms", f"{t / times[0]:.2f}x"]
                for label, t in zip(labels, times, strict=True)
            ],
        )

        # Both are copied as a kill would leave them, the same number of records past a snapshot.
        short = grown(Path(scratch, "short"), 64 + long.result().evaluations % 64)
        killed = [
            shutil.copytree(c.path, Path(scratch, f"killed {c.path.name}")) for c in (short, long)
        ]
        short.close()
        long.close()
        rows = []
        for label, folders in (
            ("after a clean stop", [short.path, long.path]),
            ("after a kill", killed),
        ):
            quick, slow = np.min(
                [[opening_time(folder) for folder in folders] for _ in range(30)], axis=0
            )
            rows.append(
                [label, f"{quick * 1e3:.1f} ms", f"{slow * 1e3:.1f} ms", f"{slow / quick:.2f}x"]
            )
        print_table("Opening a campaign", ["", "100 evaluations", "100,000", "Ratio"], rows)


def opening_time(folder):
    started = time.perf_counter()
    asktell.Campaign.open(folder, wait=0).close()
    return time.perf_counter() - started
