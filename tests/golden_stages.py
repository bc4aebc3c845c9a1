"""Campaigns at each stage that a release can leave one in, with what that release said of them.

Run it under the release whose format is wanted, never over old files:

    python tests/golden_stages.py FOLDER
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import asktell
from helpers import MIXED, run, simulate

BUDGET = 100
KINDS = {
    "noisy": ("auto", None, lambda trial: simulate(trial.params, trial.seed)),
    "exact": ("auto", None, lambda trial: simulate(trial.params, 1)),
    "named": ("SPSA", 6, lambda trial: simulate(trial.params, trial.seed)),
}
# How many results are told, and whether the campaign is then closed or killed.
STAGES = {
    "finished": (None, True),
    "finished-killed": (None, False),
    "confirming-killed": (BUDGET - 3, False),
    "killed": (83, False),
    "killed-early": (30, False),
    "claimed": (83, True),
}


def write(folder, kind, stage):
    (method, confirm, value_of), (count, closed) = KINDS[kind], STAGES[stage]
    opt = asktell.Optimizer(MIXED, budget=BUDGET, seed=7, method=method, confirm=confirm)
    with tempfile.TemporaryDirectory() as scratch:
        with asktell.Campaign.create(scratch, opt) as live:
            run(live, value_of, until=count)
            out = live.claim(2)
            if closed:
                live.close()
            shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("lock*", "*.previous.*"))
        twin = live.to_optimizer()
        said = {
            "result": live.result().to_dict(),
            "history": [[row["id"], row["value"], row["rate"]] for row in live.history()],
            "claimed": [[trial.id, trial.seed, trial.x.tolist()] for trial in out],
        }
    twin.save(folder / "checkpoint.msgpack")
    run(twin, value_of)
    (folder / "expected.json").write_text(json.dumps(said | {"end": twin.result().to_dict()}))


if __name__ == "__main__":
    for kind in KINDS:
        for stage in STAGES:
            write(Path(sys.argv[1], f"{kind}-{stage}"), kind, stage)
