"""One run of one solver on one case, scored; and the cache of the peers' runs."""

import contextlib
import json
import pathlib
import re
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

from . import keys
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


def forget_outdated(cases):
    """Drops the cached runs of each peer, and of each of these cases, whose key has changed."""
    solvers = keys.outdated({name: keys.of_solver(name, solve) for name, solve in PEERS.items()})
    problems = keys.outdated({case.name: keys.of_problem(case.problem) for case in cases})
    for peer in (*PEERS, "best known") if solvers or problems else ():
        if (file := _file_of(peer)).exists():
            lines = file.read_text().splitlines(keepends=True) * (peer not in solvers)
            file.write_text("".join(own for own in lines if json.loads(own)[0] not in problems))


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
