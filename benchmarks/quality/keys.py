"""What each cached run has measured, so that it is made again once its solver or problem changes.

A solver's key is a digest of its function's code and of its package's version. A problem's key is a
digest of its start, bounds and budget, and of what it gives at two points.
"""

import ast
import hashlib
import inspect
import json
import pathlib
import textwrap

import numpy as np

from .ours import COMMITS

FILE = pathlib.Path(__file__).with_name("cache") / "keys.json"
_PINS = pathlib.Path(__file__).parents[1].joinpath("requirements.txt").read_text().lower().split()
_PACKAGES = {
    "pycma": "cma",
    "Qiskit": "qiskit-algorithms",
    "NGOpt": "nevergrad",
    "DYCORS": "pysot",
    "ES-MDA": "iterative-ensemble-smoother",
}


def _digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def of_solver(name, *functions):
    first = name.split()[0]
    pins = [pin for pin in _PINS if pin.startswith(f"{_PACKAGES.get(first, first.lower())}==")]
    trees = [ast.parse(textwrap.dedent(inspect.getsource(own))) for own in functions]
    return _digest(COMMITS.get(first), pins, *map(ast.unparse, trees))


def of_problem(problem):
    """To four digits, which every processor agrees on."""
    points = problem.start, problem.boxed(problem.start + 0.37 * problem.scale)
    results = [problem.simulate(x, 1) for x in points]
    tables = (problem.start, problem.low, problem.high, *results)
    sums = [np.abs(np.nan_to_num(own, posinf=1, neginf=1)).sum() for own in tables]
    return _digest(problem.budget, *(f"{own:.3e}" for own in sums))


def outdated(keys):
    """The names whose recorded keys are not these. From now on, these are the record."""
    known = json.loads(FILE.read_text()) if FILE.exists() else {}
    if known | keys != known:
        FILE.write_text(json.dumps(known | keys, indent=0, sort_keys=True) + "\n")
    return {name for name, key in keys.items() if known.get(name, key) != key}
