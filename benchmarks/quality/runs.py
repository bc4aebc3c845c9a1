"""One run of one solver on one case, scored; and the cache of the peers' runs."""

import contextlib
import json
import pathlib
import re
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

from .ours import LAST_RELEASE, OURS
from .peers import PEERS, sees_all_outputs
from .problem import CHECKPOINTS, BudgetSpentError, Meter

CACHE = pathlib.Path(__file__).with_name("cache")
PLOTTED = ("SAN-1", "quadratic100", "units20", "valley")
PROFILED = ("exact", "noisy")


class Run(NamedTuple):
    solver: str
    name: str
    obeys_seed: bool
    number: int
    heights: list  # of the answer above the optimum, or above 0 if that is unknown, by checkpoint
    feasible: bool = True
    verdict: bool | None = None


def scored_run(solver, case, number, plotting=True):
    """`solver` is a peer or one of ours, which may be followed by a slash and an ablation."""
    problem = case.problem if sees_all_outputs(solver.partition("/")[0]) else case.problem.summed()
    traced = case.suite in PROFILED or (case.name in PLOTTED and not case.obeys_seed)
    traced &= not solver.startswith(LAST_RELEASE)
    checkpoints = CHECKPOINTS if traced and plotting else CHECKPOINTS[-1:]
    meter = Meter(problem, case.obeys_seed, number, checkpoints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            _solve(solver, meter)
        except BudgetSpentError:
            pass
        except Exception as error:
            error.add_note(f"in run {number} of {solver} on {case}")
            raise
        points = list(meter.recommended.values())
        heights = [problem.mean(x) - (problem.optimum or 0) for x in points]
    digits = 9 if problem.optimum is None else 4
    heights = [float(f"{height:.{digits}g}") for height in np.nan_to_num(heights, nan=1e300)]
    feasible = problem.is_feasible(points[-1])
    return Run(solver, case.name, case.obeys_seed, number, heights, feasible, meter.verdict)


def _solve(solver, meter):
    solver, _, ablation = solver.partition("/")
    with contextlib.ExitStack() as patches:
        if ablation:
            from .ablations import ABLATIONS

            target, replacements = ABLATIONS[ablation]
            patches.enter_context(mock.patch.multiple(target, **replacements))
        (OURS | PEERS)[solver](meter)


def _file_of(peer):
    return CACHE / (re.sub(r"[ ,]+", "-", peer.lower()) + ".jsonl")


def cached_runs():
    """The peers' runs, and any better ones that stand in for an optimum that is unknown."""
    return [
        Run(peer, *json.loads(line))
        for peer in (*PEERS, "best known")
        if _file_of(peer).exists()
        for line in _file_of(peer).read_text().splitlines()
    ]


def add_to_cache(run):
    CACHE.mkdir(exist_ok=True)
    fields = run[1:] if run.verdict is not None else run[1:5] if run.feasible else run[1:6]
    with _file_of(run.solver).open("a") as cache:
        cache.write(json.dumps(fields, separators=(",", ":")) + "\n")
