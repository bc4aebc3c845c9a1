"""Mixed-integer programmes by SciPy's HiGHS, which has two habits that callers must not see.

It drops coefficients below 1e-9, and now and then it prints, whatever its options say.
"""

import contextlib
import ctypes
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from asktell.checks import Array

_MOST_NODES = 2000  # a limit on time would make the path depend on the machine
_LEAST_COEFFICIENT = 1e-6
_INFEASIBLE = 2
_STDOUT = 1
_diverting = threading.Lock()


class Programme(NamedTuple):
    """The least of costs @ x, with x within `bounds`, and matrix @ x within `sides`."""

    costs: Array
    is_whole: Array
    bounds: tuple[Array, Array]
    matrix: Array
    sides: tuple[Array, Array]
    units: Array  # a usual size of each unknown; 1 for those that are whole


class Solution(NamedTuple):
    x: Array | None
    is_infeasible: bool  # proven so


def solve(programme: Programme) -> Solution:
    from scipy.optimize import Bounds, LinearConstraint, milp

    units = programme.units
    costs, matrix = programme.costs * units, programme.matrix * units
    sizes = np.abs(matrix)
    least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
    sizes = np.minimum(sizes.max(axis=1), least / _LEAST_COEFFICIENT) + 1e-300
    with np.errstate(over="ignore"):
        bounds = Bounds(*(end / units for end in programme.bounds))
        rows = LinearConstraint(matrix / sizes[:, None], *(end / sizes for end in programme.sides))
    with _without_its_prints():
        found = milp(
            costs / costs.max(),
            integrality=programme.is_whole,
            bounds=bounds,
            constraints=rows,
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.05},
        )
    return Solution(None if found.x is None else found.x * units, found.status == _INFEASIBLE)


@contextlib.contextmanager
def _without_its_prints() -> Iterator[None]:
    """Standard output may be a protocol. What other threads print meanwhile is passed on."""
    with _diverting, contextlib.ExitStack() as undoing:
        _flush_c()
        with contextlib.suppress(OSError):  # it may be closed, or there may be no room for a file
            real = undoing.enter_context(open(os.dup(_STDOUT), "wb"))
            caught = undoing.enter_context(tempfile.TemporaryFile())
            os.dup2(caught.fileno(), _STDOUT)
            undoing.callback(_pass_on, caught, real)
        yield


def _pass_on(caught: IO[bytes], real: IO[bytes]) -> None:
    _flush_c()
    os.dup2(real.fileno(), _STDOUT)
    caught.seek(0)
    real.write(re.sub(rb"Highs\w+::.*\n", b"", caught.read()))


def _flush_c() -> None:
    with contextlib.suppress(OSError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
