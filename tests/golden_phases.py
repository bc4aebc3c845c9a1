"""Campaigns of auto, paused in each of its phases, with what the release that wrote them said.

Run it under the release whose format is wanted, never over old files:

    PYTHONPATH=. python tests/golden_phases.py FOLDER [PAUSE ...]
"""

import json
import random
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import asktell
from asktell.storage import checkpoint
from benchmarks.quality.jumps import thermostat
from helpers import run, run_unevenly

BEST = np.array([2.0, 7.0, 4.0, 6.0, 3.0])
LINKS = np.random.default_rng(0).random((24, 16)) < 0.15
MIXING = np.random.default_rng(1).standard_normal((12, 90))
HEATER = thermostat(1)
RULES = {"fifo": 4.0, "edd": 0.0, "spt": 8.0}


def bowl(x):
    return float(np.sum(np.arange(1, 6) * (x - BEST) ** 2 + (x - BEST) ** 4 / 10))


def noise(trial, sd):
    return random.Random(trial.id).gauss(0, sd)


def well(x):
    return min(1.0, float(np.sum((x - 8) ** 2)) / 6)


def misfit(x):
    return float(np.sum((LINKS @ (x - 2)) ** 2))


def dense_misfit(x):
    return float(np.sum((MIXING @ (x - 2)) ** 2))


def rippled(x):
    return bowl(x) + 30 * float(np.sum(np.sin(40 * (x - BEST)) ** 2))


def with_rule(x):
    return bowl(x[:5]) + list(RULES.values())[int(x[5])]


BOX = {"space": [5.0] * 5, "bounds": [(0, 10)] * 5}
LIMITED = BOX | {"objective": "cost", "constraints": ["load <= 20"]}
WITH_RULE = {f"x{i}": asktell.Real(5.0, 0, 10) for i in range(5)} | {
    "rule": asktell.Choice("fifo", list(RULES))
}
NOT_WAITING = {"parallel": 8, "asynchronous": True}
# The settings, what a trial gives, and the true gap at a point.
PROBLEMS = {
    "exact": (BOX | {"budget": 100}, lambda t: bowl(t.x), bowl),
    "long": (BOX | {"budget": 330}, lambda t: bowl(t.x), bowl),
    "jitter": (BOX | {"budget": 130}, lambda t: bowl(t.x) * (1 + noise(t, 1e-9)), bowl),
    "noisy": (BOX | {"budget": 300}, lambda t: bowl(t.x) + noise(t, 2), bowl),
    "plateau": (
        {"space": [1.0, 1.0], "bounds": [(0, 10)] * 2, "budget": 300},
        lambda t: well(t.x) + noise(t, 0.02),
        well,
    ),
    "match": (BOX | {"budget": 40, "objective": asktell.Match(BEST**2)}, lambda t: t.x**2, bowl),
    "sparse": (
        {"space": np.ones(16), "budget": 60, "objective": asktell.Match(LINKS @ np.full(16, 2))},
        lambda t: LINKS @ t.x + noise(t, 0.02),
        misfit,
    ),
    "limits": (
        LIMITED | {"budget": 80},
        lambda t: {"cost": bowl(t.x), "load": t.x.sum() + noise(t, 0.05)},
        lambda x: bowl(x) - 1.8,
    ),
    "span": (
        {"space": np.ones(90), "budget": 80, "objective": asktell.Match(MIXING @ np.full(90, 2))},
        lambda t: MIXING @ t.x,
        dense_misfit,
    ),
    "jumps": (
        {"space": HEATER.start, "bounds": [(0.5, 1.5)] * 6, "budget": 100}
        | {"objective": asktell.Match(HEATER.observed)},
        lambda t: HEATER.simulate(t.x, t.seed),
        lambda x: HEATER.mean(x) - HEATER.optimum,
    ),
    "rough": (BOX | {"budget": 200}, lambda t: rippled(t.x), bowl),
    "priced": (
        {"space": WITH_RULE, "budget": 400, "objective": "cost", "constraints": ["load <= 20"]},
        lambda t: {"cost": with_rule(t.x) + noise(t, 1), "load": t.x[:5].sum() + noise(t, 0.2)},
        lambda x: with_rule(x) - 1.8,
    ),
    "unwaiting": (BOX | NOT_WAITING | {"budget": 120}, lambda t: bowl(t.x), bowl),
    "unwaiting-short": (BOX | NOT_WAITING | {"budget": 30}, lambda t: bowl(t.x), bowl),
    "unwaiting-noisy": (
        BOX | NOT_WAITING | {"budget": 600},
        lambda t: bowl(t.x) + noise(t, 2),
        bowl,
    ),
}
# The problem, and how many results are told before the pause.
PAUSES = {
    "opening": ("exact", 2),
    "screening": ("exact", 6),
    "model": ("exact", 40),
    "restarted": ("long", 200),
    "jitter": ("jitter", 70),
    "noisy-model": ("noisy", 16),
    "descent": ("noisy", 150),
    "confirming": ("noisy", 296),
    "finished": ("noisy", None),
    "plateau": ("plateau", 40),
    "match": ("match", 12),
    "sparse": ("sparse", 30),
    "limits": ("limits", 30),
}
LATER_PAUSES = {  # from format 3 on
    "restart": ("long", 174),
    "episode": ("rough", 80),
    "exploration": ("plateau", 30),
    "differences": ("match", 25),
    "sparse-probes": ("sparse", 18),
    "span": ("span", 42),
    "robust-loss": ("jumps", 35),
    "priced": ("priced", 140),
    "asynchronous-opening": ("unwaiting", 3),
    "asynchronous-model": ("unwaiting", 50),
    "asynchronous-descent": ("unwaiting-noisy", 130),
    "asynchronous-last-trials": ("unwaiting-short", 22),
    "corrected": ("exact", 3),
}


def begun(problem):
    opt = asktell.Optimizer(**PROBLEMS[problem][0], seed=3)
    if problem == "match":
        opt.add(np.full(5, 4.0), np.full(5, 16.0))
    return opt


def corrected(folder, problem):
    """With a discarded run on each side of an amendment."""
    settings, value_of, _ = PROBLEMS[problem]
    with asktell.Campaign.create(folder, begun(problem)) as live:
        run(live, value_of, until=14)
        live.discard(3, "the wrong mesh")
    wider = asktell.Optimizer(**settings | {"bounds": [(0, 12)] * 5}, seed=3)
    live = asktell.Campaign.resume(folder, wider, amend=True)
    live.discard(run(live, value_of, until=12)[-1].id, "a typo")
    return live


def write(folder, problem, count):
    with (
        tempfile.TemporaryDirectory() as scratch,
        corrected(scratch, problem)
        if folder.name == "corrected"
        else asktell.Campaign.create(scratch, begun(problem)) as live,
    ):
        (run_unevenly if live.asynchronous else run)(live, PROBLEMS[problem][1], until=count)
        out = live.claim(2)
        if folder.name == "asynchronous-last-trials":
            live.close()  # so that its snapshot is of this very state
        # The others are copied while open, as a kill would leave them.
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("lock*", "*.previous.*"))
        (folder / "checkpoint.msgpack").write_bytes(checkpoint.to_bytes(live._reading()))
        said = {
            "phase": live._reading().method_state.phase,
            "result": live.result().to_dict(),
            "history": [[row["id"], row["value"]] for row in live.history()],
            "claimed": [[trial.id, trial.seed, trial.x.tolist()] for trial in out],
        }
    (folder / "expected.json").write_text(json.dumps(said))


if __name__ == "__main__":
    for name in sys.argv[2:] or PAUSES | LATER_PAUSES:
        write(Path(sys.argv[1], name), *(PAUSES | LATER_PAUSES)[name])
