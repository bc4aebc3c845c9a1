"""The scores behind one figure of a table, kept on disk so that the tables can be made in parts."""

import hashlib
import json
import pathlib

from ..tables import in_parallel
from .common import last_iterate, last_iterate_by_optimizer

CACHE = pathlib.Path(__file__).with_name("cache.jsonl")


def _cached(key):
    lines = CACHE.read_text().splitlines() if CACHE.exists() else []
    return dict(map(json.loads, lines)).get(key, [])


def _rounded(score):
    return float(f"{score:.6g}")


def scores_of(score, setting, runs):
    """`score(optimize, *setting, run)` for each of so many runs.

    The first run is always made anew through `Optimizer`. That shows whether the cached scores
    are still this code's, and whether the quicker way to run a method is the same method.
    """
    key = hashlib.sha256(repr((score.__name__, setting)).encode()).hexdigest()[:12]
    first, scores = score(last_iterate_by_optimizer, *setting, 0), _cached(key)
    scores = scores if scores[:1] == [_rounded(first)] else []
    if max(len(scores), 1) < runs:
        jobs = [(last_iterate, *setting, run) for run in range(len(scores), runs)]
        scores += map(_rounded, in_parallel(score, jobs))
        assert scores[0] == _rounded(first), f"Optimizer takes another path for {setting}"
        with CACHE.open("a") as cache:
            cache.write(json.dumps([key, scores], separators=(",", ":")) + "\n")
    return [first, *scores[1:runs]]
