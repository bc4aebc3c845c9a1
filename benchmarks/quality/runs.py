"""One run of one solver on one case, scored; and the cache of the peers' runs."""

import contextlib
import json
import pathlib
import warnings

from .ours import OURS
from .peers import PEERS
from .problem import BudgetSpentError, Meter
from .suites import problem_named

CACHE = pathlib.Path(__file__).with_name("peers.jsonl")
PLOTTED = ("SAN-1", "quadratic100", "units20", "valley")


def scored_run(solver_name, name, obeys_seed, run):
    problem = problem_named(name)
    meter = Meter(problem, obeys_seed, run)
    with warnings.catch_warnings(), contextlib.suppress(BudgetSpentError):
        warnings.simplefilter("ignore")
        (OURS | PEERS)[solver_name](meter)
    points = list(meter.recommended.values())
    plotted = name in PLOTTED and not obeys_seed
    means = [float(f"{problem.mean(x):.12g}") for x in (points if plotted else points[-1:])]
    return {"solver": solver_name, "problem": name, "obeys": obeys_seed, "run": run, "means": means}


def cached_runs():
    if not CACHE.exists():
        return []
    return [json.loads(line) for line in CACHE.read_text().splitlines()]


def add_to_cache(record):
    with CACHE.open("a") as cache:
        cache.write(json.dumps(record) + "\n")
