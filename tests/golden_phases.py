"""Campaigns of auto, paused in each of its phases, with what the release that wrote them said.

Run it under the release whose format is wanted, never over old files:

    python tests/golden_phases.py FOLDER
"""

import json
import random
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import asktell
from helpers import run

BEST = np.array([2.0, 7.0, 4.0, 6.0, 3.0])
LINKS = np.random.default_rng(0).random((24, 16)) < 0.15


def bowl(x):
    return float(np.sum(np.arange(1, 6) * (x - BEST) ** 2 + (x - BEST) ** 4 / 10))


def noise(trial, sd):
    return random.Random(trial.id).gauss(0, sd)


def well(x):
    return min(1.0, float(np.sum((x - 8) ** 2)) / 6)


def misfit(x):
    return float(np.sum((LINKS @ (x - 2)) ** 2))


BOX = {"space": [5.0] * 5, "bounds": [(0, 10)] * 5}
LIMITED = BOX | {"objective": "cost", "constraints": ["load <= 20"]}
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


def begun(problem):
    opt = asktell.Optimizer(**PROBLEMS[problem][0], seed=3)
    if problem == "match":
        opt.add(np.full(5, 4.0), np.full(5, 16.0))
    return opt


def write(folder, problem, count):
    with (
        tempfile.TemporaryDirectory() as scratch,
        asktell.Campaign.create(scratch, begun(problem)) as live,
    ):
        run(live, PROBLEMS[problem][1], until=count)
        out = live.claim(2)
        # Copied while open, as a kill would leave it.
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("lock*", "*.previous.*"))
        live.to_optimizer().save(folder / "checkpoint.msgpack")
        said = {
            "phase": live._reading().method_state.course.phase,
            "result": live.result().to_dict(),
            "history": [[row["id"], row["value"]] for row in live.history()],
            "claimed": [[trial.id, trial.seed, trial.x.tolist()] for trial in out],
        }
    (folder / "expected.json").write_text(json.dumps(said))


if __name__ == "__main__":
    for name, pause in PAUSES.items():
        write(Path(sys.argv[1], name), *pause)
