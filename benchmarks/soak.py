"""Kill running campaigns at random moments, and compare their ends with unbroken runs."""

import argparse
import collections
import itertools
import logging
import math
import os
import random
import shutil
import signal
import tempfile
import time
from pathlib import Path

import asktell
from asktell import minimize

from .tables import print_table

NAMED = ("SPSA", "SPSA2-1UH", "2SPSA-2UR", "1RDSA-Perm-DP", "2RDSA-Lex-DP", "DSPKW-2C", "G-SPSA")
GOLDEN = Path(__file__).parent.parent / "tests/golden/1/auto"  # a campaign in format 1
SPACE = {
    "a": asktell.Real(2, -3, 3),
    "b": asktell.Real(1, 0.01, 9, log=True),
    "n": asktell.Integer(5, 0, 9),
}
OLD_SPACE = {
    "rate": asktell.Real(5.0, 0.1, 10.0),
    "servers": asktell.Integer(3, 1, 12),
    "fixed": asktell.Real(2.0, 2.0, 2.0),
    "leak": asktell.Real(0.1, 1e-4, 1.0, log=True),
}
FIELD = {f"cell{i}": asktell.Real(0.5, -3, 3, prior=1) for i in range(60)}
EARLIER = [
    ({"a": a, "b": 1.0, "n": 4}, {"value": a * a, "load": a, "curve": [a, 1, 4]})
    for a in (0.0, 1.5)
]
WITH_LIMITS = {"objective": "value", "constraints": ["load >= 1.5", "a + n <= 7"]}
PLANS = asktell.Plans([{"a": 1.0 + k / 10, "b": 2.0, "n": 3} for k in range(8)])
CONDITIONAL = SPACE | {
    "rule": asktell.Choice(False, [False, True]),
    "c": asktell.Real(0, -1, 1, when={"rule": True}),
}
QUESTION = {
    "constraints": ["chance(load >= 1.5) >= 0.8", "a * b <= 5"],
    "scenarios": [{"shift": own} for own in (-1, 0, 2)],
}
CELLS = {name: asktell.Real(0.5, -3, 3) for name in FIELD}
PRIOR = asktell.Prior(CELLS, places=range(60), length=9, sd=1)
FORECAST = asktell.Match({"sums": range(60)}, 0.1, prior=PRIOR, forecasts=["load"])
ENTRIES = {"values": [-1, 0, 1], "chances": [0.25, 0.5, 0.25]}
CASES = [
    {"budget": 600},
    {"budget": 120, "objective": asktell.Match({"curve": [1, 2, 3]}), "earlier": EARLIER},
    {"budget": 120, **WITH_LIMITS},
    {"budget": 300, "space": OLD_SPACE, "seed": 2**70, "confirm": 8},
    *({"budget": 600, "method": name} for name in NAMED),
    {"budget": 120, "corrected": True},
    {"budget": 60, "objective": asktell.Match({"sums": [1, 3, 6]}, 0.1, loss="cauchy")},
    {"budget": 50, "space": FIELD, "objective": asktell.Match({"sums": range(60)}, 0.1)},
    {"budget": 300, "parallel": 6, "asynchronous": True},
    {"budget": 600, "parallel": 6, "asynchronous": True, "method": "SPSA2-2H"},
    {"budget": 120, "parallel": 6, "asynchronous": True, **WITH_LIMITS},
    {"budget": 50, "space": PLANS, "objective": "value"},
    {"budget": 50, "objective": "value", "trade_off": "load >= 1 to 2"},
    {"budget": 50, "space": CONDITIONAL, "objective": "value", **QUESTION},
    {"budget": 50, "space": CELLS, "objective": FORECAST},
    {"budget": 90, "objective": "ripples"},
    {"budget": 300, "method": asktell.Method("custom", entries=ENTRIES)},
]


def simulate(x, seed, trial_id=None):
    rng, (a, b, n, *_) = random.Random(seed), x.values()
    value = (a - 1) ** 2 + abs(b - 2) + (n - 3) ** 2 + rng.gauss(0, 0.3) * a
    outputs = {
        "value": value,
        "load": a + rng.gauss(0, 0.1) + x.get("shift", 0) / 10,
        "ripples": (a - 1) ** 2 + math.cos(6 * a) + abs(b - 2) + (n - 3) ** 2,
        "curve": [a + rng.gauss(0, 0.1), b, n],
        "sums": list(itertools.accumulate(x.values())),
    }
    return outputs if rng.random() > 0.03 else None


def optimize(simulate, settings, folder, callback=None):
    """An asynchronous campaign gets its results out of order: a few last of all, and each twice."""
    if settings.get("corrected"):
        correct(simulate, settings, folder, callback)
        return
    if not settings.get("asynchronous"):
        minimize(simulate, **settings, campaign=folder, callback=callback)
        return

    def end_of(trial):
        delay = 6 * random.Random(trial.id).lognormvariate(0, 0.6)
        return trial.id + delay + 10**6 * (trial.id in (3, 50))

    with asktell.Campaign.resume(folder, asktell.Optimizer(**settings)) as campaign:
        while trials := campaign.ask():
            trial = min(trials, key=end_of)
            outputs = simulate(trial.params, trial.seed, trial.id)
            for _ in range(2):
                campaign.tell(trial, outputs)
            if callback:
                callback(campaign)


def correct(simulate, settings, folder, callback):
    """Halfway, a run is discarded and a parameter is added."""
    call = {"seed": settings["seed"], "campaign": folder, "callback": callback}
    if not (asktell.Campaign.exists(folder) and asktell.Campaign.open(folder).amendments):
        minimize(simulate, SPACE, budget=settings["budget"] // 2, **call)
        with asktell.Campaign.open(folder) as campaign:
            campaign.discard(9, "a wrong mesh")
    wider = SPACE | {"c": asktell.Real(0, -1, 1)}
    minimize(simulate, wider, budget=settings["budget"], amend=True, **call)


def run_until_killed(folder, settings, delay):
    """Returns the evaluations begun, the last count acknowledged, and whether it was killed."""
    reading, writing = os.pipe()
    if not (pid := os.fork()):

        def logged(x, seed, trial_id):
            os.write(writing, f"begun {trial_id}\n".encode())
            return simulate(x, seed)

        def acknowledge(result):
            os.write(writing, f"told {result.evaluations}\n".encode())

        try:
            optimize(logged, settings, folder, acknowledge)
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writing)
    time.sleep(delay)
    os.kill(pid, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, -signal.SIGKILL), "the campaign did not resume"
    with os.fdopen(reading) as pipe:
        lines = [line.split() for line in pipe]
    told = max((int(n) for word, n in lines if word == "told"), default=0)
    return [int(n) for word, n in lines if word == "begun"], told, bool(status)


def soak_one(case, seed, rng):
    counts, calls = collections.Counter(campaigns=1), []
    settings = {"space": SPACE, "seed": seed} | case
    with tempfile.TemporaryDirectory() as scratch:
        folder, killed = Path(scratch, "killed"), True
        for name in ("killed", "unbroken") if settings["space"] is OLD_SPACE else ():
            shutil.copytree(GOLDEN, Path(scratch, name))
        longest = 0.2
        while killed:
            begun, told, killed = run_until_killed(folder, settings, rng.uniform(0, longest))
            longest = 0.2 if told else 1.2 * longest  # so that a slow step is got past in the end
            calls += begun
            counts["kills"] += killed
            if told:
                counts["lost"] += max(0, told - asktell.Campaign.open(folder).result().evaluations)
        optimize(simulate, settings, Path(scratch, "unbroken"))
        ends = [asktell.Campaign.open(Path(scratch, name)) for name in ("killed", "unbroken")]
        paths = [[(run.id, run.value, *run.x) for run in end.runs()] for end in ends]
        counts["identical"] += (
            paths[0] == paths[1] and len({end.to_optimizer().to_bytes() for end in ends}) == 1
        )
    counts["repeated"] += len(calls) - len(set(calls))
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    wanted = parser.parse_args().kills
    logging.disable(logging.WARNING)
    minimize(simulate, SPACE, **CASES[2])  # so that no child has to import what auto needs
    rng, total = random.Random(0), collections.Counter()
    while total["kills"] < wanted or total["campaigns"] < len(CASES):
        total.update(soak_one(CASES[total["campaigns"] % len(CASES)], total["campaigns"], rng))
    columns = ["kills", "campaigns", "identical", "lost", "repeated"]
    print_table("Soak", columns, [[total[column] for column in columns]])
    raise SystemExit(total["lost"] > 0 or total["identical"] < total["campaigns"])
