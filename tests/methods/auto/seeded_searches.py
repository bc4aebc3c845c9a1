"""Seeded searches that between them follow every row of the controller's table.

A move, a split or a rename must keep their paths bit for bit. Paths depend on the processor's
rounding, so they are recorded and compared on one machine:

    make paths ARGS=record    # before the change
    make paths                # after it
"""

import hashlib
import json
import random
import sys
from pathlib import Path

import numpy as np

import asktell
from golden_phases import MIXING, PROBLEMS, bowl, well
from helpers import ROOT, run, run_unevenly

RECORD = ROOT / "runs/paths.json"
BOX = {"space": [5.0] * 5, "bounds": [(0, 10)] * 5}


def noise(trial, sd):
    return random.Random(trial.id).gauss(0, sd)


def shared(trial, sd):
    return random.Random(trial.seed).gauss(0, sd)


def stepped(x):
    return bowl(x) + 40 * float(x[0] < 4)


def queue(trial):
    servers, rate = trial.x[:3], trial.x[3]
    wait = float(np.sum(20 / (servers * rate) ** 2)) * np.exp(
        shared(trial, 0.2) + noise(trial, 0.1)
    )
    return {"cost": float(servers.sum() + 3 * rate), "wait": wait}


STAFF = {f"n{i}": asktell.Integer(8, 1, 12) for i in range(3)} | {"rate": asktell.Real(2.0, 0.5, 3)}
LIMITED = {"objective": "cost", "constraints": ["load <= 20"]}
SEARCHES = {name: (settings, value_of) for name, (settings, value_of, _) in PROBLEMS.items()} | {
    "tolerance": (BOX | {"budget": 100, "tolerance": 0.01}, lambda t: bowl(t.x)),
    "exact flat": (
        {"space": [1.0, 1.0], "bounds": [(0, 10)] * 2, "budget": 60},
        lambda t: well(t.x),
    ),
    "first runs fail": (BOX | {"budget": 40}, lambda t: None if t.id < 6 else bowl(t.x)),
    "failing start": (BOX | {"budget": 40}, lambda t: None if t.phase == "opening" else bowl(t.x)),
    "all noise": (BOX | {"budget": 160}, lambda t: noise(t, 1)),
    "a false result": (BOX | {"budget": 50}, lambda t: 0.0 if t.id == 14 else bowl(t.x)),
    "a wall": (BOX | {"budget": 120}, lambda t: None if t.x[0] < 3 else bowl(t.x) + noise(t, 0.3)),
    "high plateau": (
        {"space": np.zeros(2), "budget": 520},
        lambda t: (1.0 if t.x.mean() > 1 else -t.x.mean()) + shared(t, 0.01),
    ),
    "limit after model": (
        BOX | LIMITED | {"budget": 320},
        lambda t: {
            "cost": bowl(t.x) + noise(t, 0.05),
            "load": t.x.sum() - 6 + t.x[1] + noise(t, 0.05),
        },
    ),
    "staffing": (
        {"space": STAFF, "budget": 90, "objective": "cost", "constraints": ["wait <= 1"]},
        queue,
    ),
    "many": ({"space": np.ones(140), "budget": 60}, lambda t: t.x @ t.x),
    "short": (BOX | {"budget": 12}, lambda t: bowl(t.x)),
    "two values": ({"space": {"n": asktell.Integer(0, 0, 1)}, "budget": 6}, lambda t: t.x[0]),
    "noisy span": (
        {"space": np.ones(90), "budget": 70, "objective": asktell.Match(MIXING @ np.full(90, 2))},
        lambda t: MIXING @ t.x + np.random.default_rng(t.id).normal(0, 0.1, 12),
    ),
    "span and discard": (
        {"space": np.ones(90), "budget": 70, "objective": asktell.Match(MIXING @ np.full(90, 2))},
        lambda t: MIXING @ t.x,
    ),
    "extended span": (
        {"space": np.ones(20), "budget": 30, "objective": asktell.Match(MIXING[:, :20].sum(1) * 2)},
        lambda t: MIXING[:, :20] @ t.x,
    ),
    "flag in the way": (
        BOX | {"budget": 520, "objective": "cost", "constraints": ["ok >= 0.9"], "parallel": 8},
        lambda t: {"cost": bowl(t.x) + noise(t, 0.3), "ok": t.x[0] + noise(t, 0.2) > 3.2},
    ),
    "choice": (
        {"space": {"rule": asktell.Choice("a", list("abcd"))}, "budget": 30},
        lambda t: (t.x[0] - 2) ** 2 + shared(t, 2) + noise(t, 0.5),
    ),
    "two choices": (
        {"space": {name: asktell.Choice("a", list("abc")) for name in "xy"}, "budget": 60},
        lambda t: np.sum((t.x - 1) ** 2) + shared(t, 2) + noise(t, 0.5),
    ),
    "unranked plans": (
        {"space": asktell.Plans([{"staff": n} for n in (3, 4, 5)]), "budget": 14},
        lambda t: {"wait": 9 / t.x[0] + noise(t, 0.5), "cost": t.x[0]},
    ),
    "trade-off": (
        {"space": STAFF, "budget": 70, "objective": "cost", "trade_off": "wait <= 2 to 1"},
        queue,
    ),
    "added": (BOX | {"budget": 520}, lambda t: stepped(t.x) + noise(t, 0.1)),
}


def searched(name):
    """Yields the optimizer after each result."""
    settings, value_of = SEARCHES[name]
    opt, values = asktell.Optimizer(**settings, seed=3), []
    while not opt.done:
        if name == "added" and opt.evaluations == 25:
            opt.add(np.array([4.1, 7, 4, 6, 3]), stepped(np.array([4.1, 7, 4, 6, 3])))
        if name == "span and discard" and opt.evaluations == 38:
            opt.discard(int(np.argmin(np.square(values - MIXING @ np.full(90, 2)).sum(axis=1))), "")
        if name == "extended span" and opt.evaluations == 18:
            opt.extend(20)
        if opt.asynchronous:
            yield from ((opt, trial) for trial in run_unevenly(opt, value_of)[1])
        else:
            [trial] = run(opt, value_of, until=1)
            values.append(value_of(trial))
            yield opt, trial


def digest(name):
    found = hashlib.sha256()
    for opt, trial in searched(name):
        found.update(repr((trial.id, trial.seed, trial.role, trial.x.tolist())).encode())
        last = opt
    found.update(repr(last.result().to_dict()).encode())
    return found.hexdigest()


if __name__ == "__main__":
    digests = {name: digest(name) for name in SEARCHES}
    if sys.argv[1:] == ["record"]:
        RECORD.parent.mkdir(exist_ok=True)
        RECORD.write_text(json.dumps(digests, indent=1))
    else:
        recorded = json.loads(Path(RECORD).read_text())
        changed = [name for name in digests if digests[name] != recorded.get(name)]
        sys.exit(f"These paths changed: {', '.join(changed)}" if changed else 0)
