"""Campaigns paused mid-step, one for each family of methods, with what must follow from them.

python tests/golden_files.py write FOLDER [FAMILY ...]   # for a new format; never over an old one
python tests/golden_files.py check FOLDER
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import asktell
from asktell import Method
from helpers import MIXED, run

MANY = {f"x{i}": asktell.Real(1, -2, 2) for i in range(33)}
FAMILIES = {
    "auto": (MIXED, Method("auto"), 75),
    "auto-hadamard": (MANY, Method("auto"), 15),
    "calibrating": (MIXED, Method("SPSA"), 4),
    "confirming": (MIXED, Method("SPSA", q=2, recommend="tail"), 146),
    "sphere": (MIXED, Method("RDSA"), 71),
    "stored": (MIXED, Method("SPSA2-1UH"), 71),
    "circulant": (MIXED, Method("DSPKW-2C"), 71),
    "generalized": (MIXED, Method("G-SPSA", order=3, recommend="random"), 72),
    "second-order": (MIXED, Method("2SPSA-2UR", hessian="full"), 71),
    "uniform": (MIXED, Method("2RDSA-Unif", warmup=0.2), 71),
    "cycle": (MIXED, Method("2RDSA-Lex-DP", a=0.5, c=0.3), 20),
}
ASYNCHRONOUS = {  # from format 3 on
    "auto-asynchronous": (MIXED, Method("auto"), 61),
    "auto-asynchronous-descent": (MANY, Method("auto"), 61),
    "asynchronous": (MIXED, Method("SPSA2-2H"), 61),
}
QUESTIONS = {  # from format 4 on, with the arguments of each
    "auto-scenarios": {"space": MIXED, "scenarios": [{"day": 1}, {"day": 2}]},
    "auto-conditions": {
        "space": {
            "rule": asktell.Choice("a", ["a", "b"]),
            "batch": asktell.Integer(10, 1, 1000, log=True, when={"rule": "b"}),
            "rate": asktell.Real(1, 0, 5),
        },
        "constraints": ["batch * rate <= 500"],
    },
    "auto-plans": {"space": asktell.Plans([{"staff": n} for n in range(60)])},
    "auto-prior": {
        "space": MANY,
        "objective": asktell.Match(
            [0.0], 1, prior=asktell.Prior(MANY, places=range(33), length=5, sd=1)
        ),
    },
    "custom": {
        "space": MIXED,
        "method": Method("custom", entries={"values": [-2, 1], "chances": [1 / 3, 2 / 3]}),
    },
}
CORRECTED = {"auto-corrected": (MIXED, Method("auto"), 40)}  # from format 3 on


def value_of(trial):
    """By id alone, so that a last-digit difference between platforms cannot feed back."""
    return None if trial.id % 17 == 9 else float(trial.id * trial.id % 23) / (1 + trial.id)


def described(trials):
    return [{"label": [t.id, t.seed, t.role, t.iteration], "x": t.x.tolist()} for t in trials]


def future_of(opt):
    return {"awaited": described(opt.ask()), "next": described(run(opt, value_of, until=12))}


def corrected(folder, opt):
    """With a discard on each side of an amendment, and a larger confirmation."""
    with asktell.Campaign.create(folder, opt) as live:
        run(live, value_of, until=20)
        live.discard(7, "the wrong mesh")
    space, settings = MIXED | {"more": asktell.Real(0.0)}, {"budget": 150, "seed": 2**70}
    asktell.Campaign.resume(folder, asktell.Optimizer(space, **settings), amend=True).close()
    live = asktell.Campaign.resume(folder, asktell.Optimizer(space, **settings, confirm=10))
    live.discard(12, "a typo")
    return live


def write(folder, names):
    for name in names:
        space, method, count = (FAMILIES | ASYNCHRONOUS | CORRECTED).get(name, (MIXED, "auto", 41))
        more = {"parallel": 4, "asynchronous": True} if name in ASYNCHRONOUS else {}
        stated = {"space": space, "method": method, **more, **QUESTIONS.get(name, {})}
        opt = asktell.Optimizer(**stated, budget=150, seed=2**70, confirm=8)
        with (
            tempfile.TemporaryDirectory() as scratch,
            (corrected if name in CORRECTED else asktell.Campaign.create)(scratch, opt) as live,
        ):
            run(live, value_of, until=count)
            live.claim()
            # Copied while open, as a kill would leave it.
            shutil.copytree(
                scratch, folder / name, ignore=shutil.ignore_patterns("lock*", "*.previous.*")
            )
            live.to_optimizer().save(folder / name / "checkpoint.msgpack")
            (folder / name / "expected.json").write_text(json.dumps(future_of(live)))


def check(folder):
    """A named method goes on exactly. auto keeps the trials that were out, and may then improve."""
    same_path = not folder.name.startswith("auto")
    expected = json.loads((folder / "expected.json").read_text())
    saved = asktell.Optimizer.load(folder / "checkpoint.msgpack")
    assert described(saved.ask()) == expected["awaited"]
    with tempfile.TemporaryDirectory() as scratch:
        with asktell.Campaign.open(shutil.copytree(folder, Path(scratch, "copy"))) as campaign:
            assert len(list(campaign.history())) == saved.result().evaluations
            assert len(campaign.claimed) == 1 or not same_path
            futures = [future_of(saved), future_of(campaign)]
            run(campaign, value_of)
        assert campaign.result().stop_reason.startswith("budget spent")
    for future in futures if same_path else ():
        for key, trials in expected.items():
            for found, wanted in zip(future[key], trials, strict=True):
                assert found["label"] == wanted["label"]
                np.testing.assert_allclose(found["x"], wanted["x"], rtol=1e-6, atol=1e-9)


if __name__ == "__main__":
    action, root = sys.argv[1], Path(sys.argv[2])
    if action == "write":
        write(root, sys.argv[3:] or FAMILIES | ASYNCHRONOUS | CORRECTED | QUESTIONS)
    else:
        for family in FAMILIES:
            check(root / family)
