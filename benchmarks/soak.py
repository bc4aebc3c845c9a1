"""Kill running campaigns at random moments, and compare their ends with unbroken runs."""

import argparse
import collections
import logging
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import asktell
from asktell import minimize

from .tables import print_table

METHODS = (
    "auto",
    "SPSA",
    "SPSA2-1UH",
    "2SPSA-2UR",
    "1RDSA-Perm-DP",
    "2RDSA-Lex-DP",
    "DSPKW-2C",
    "G-SPSA",
)
SPACE = {
    "a": asktell.Real(2, -3, 3),
    "b": asktell.Real(1, 0.01, 9, log=True),
    "n": asktell.Integer(5, 0, 9),
}
BUDGET = 1500


def simulate(x, seed):
    rng = random.Random(seed)
    value = (x["a"] - 1) ** 2 + abs(x["b"] - 2) + (x["n"] - 3) ** 2 + rng.gauss(0, 0.3) * x["a"]
    return value if rng.random() > 0.03 else None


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
            minimize(logged, SPACE, **settings, campaign=folder, callback=acknowledge)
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


def soak_one(method, seed, rng):
    counts, calls = collections.Counter(campaigns=1), []
    settings = {"budget": BUDGET, "seed": seed, "method": method}
    with tempfile.TemporaryDirectory() as scratch:
        folder, killed = Path(scratch, "killed"), True
        while killed:
            begun, told, killed = run_until_killed(folder, settings, rng.uniform(0, 0.15))
            calls += begun
            counts["kills"] += killed
            if told:
                counts["lost"] += max(0, told - asktell.Campaign.open(folder).result().evaluations)
        minimize(simulate, SPACE, **settings, campaign=Path(scratch, "unbroken"))
        ends = [asktell.Campaign.open(Path(scratch, name)) for name in ("killed", "unbroken")]
        paths = [[(row["id"], row["value"], row["a"]) for row in end.history()] for end in ends]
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
    rng, total = random.Random(0), collections.Counter()
    while total["kills"] < wanted:
        total.update(soak_one(METHODS[total["campaigns"] % len(METHODS)], total["campaigns"], rng))
    columns = ["kills", "campaigns", "identical", "lost", "repeated"]
    print_table("Soak", columns, [[total[column] for column in columns]])
    raise SystemExit(total["lost"] > 0 or total["identical"] < total["campaigns"])
