"""SciPy's three kinds of constraint, in asktell's terms."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import optimize, sparse

import asktell
from asktell_adapters.facets import Array, linear_text

_SIGNS = {"==": operator.eq, ">=": operator.ge, "<=": operator.le}


class Constraints:
    """Linear ones limit the parameters. Any other becomes an output: `c0`, `c1` and so on.

    `start` is the nearest point to the given one that keeps the linear ones.
    """

    def __init__(self, given: Any, start: Array, bounds: Array) -> None:
        is_many = isinstance(given, Iterable) and not isinstance(given, Mapping)
        listed = list(given) if is_many else [] if given is None else [given]
        linear = [entry for entry in listed if isinstance(entry, optimize.LinearConstraint)]
        rows = [row for entry in linear for row in _rows(entry, len(start))]
        names = [f"x{i}" for i in range(len(start))]
        self.start = _nearest(start, bounds, rows)
        self.texts = [linear_text(*row, names) for row in rows]
        self.hold_at_start = True
        self._functions: dict[str, Callable[[Array], Any]] = {}
        for place, entry in enumerate(listed):
            if not isinstance(entry, optimize.LinearConstraint):
                self._add_output(f"c{place}", *_nonlinear(entry))

    @property
    def has_outputs(self) -> bool:
        return bool(self._functions)

    def outputs(self, x: Array) -> dict[str, Array]:
        return {name: np.ravel(function(x.copy())) for name, function in self._functions.items()}

    def _add_output(self, name: str, function: Callable[[Array], Any], low: Any, high: Any) -> None:
        values = np.ravel(function(self.start.copy()))
        for i, sign, end in _comparisons(low, high, len(values)):
            self._functions[name] = function
            self.texts.append(f"{name}[{i}] {sign} {end!r}")
            self.hold_at_start &= bool(_SIGNS[sign](values[i], end))


def _nonlinear(entry: Any) -> tuple[Callable[[Array], Any], Any, Any]:
    if isinstance(entry, optimize.NonlinearConstraint):
        return entry.fun, entry.lb, entry.ub
    kind = str(entry.get("type")).lower() if isinstance(entry, Mapping) else None
    if kind not in ("eq", "ineq") or not callable(entry.get("fun")):
        raise asktell.SettingsError(
            "each of the constraints must be a LinearConstraint, a NonlinearConstraint, or a dict "
            'with a "fun" and the "type" "eq" or "ineq"'
        )
    return lambda x: entry["fun"](x, *entry.get("args", ())), 0, 0 if kind == "eq" else np.inf


def _comparisons(low: Any, high: Any, size: int) -> Iterator[tuple[int, str, float]]:
    try:
        ends = [np.broadcast_to(np.ravel(end), size).astype(float).tolist() for end in (low, high)]
    except ValueError:
        raise asktell.SettingsError(
            f"a constraint's lb and ub do not fit its {size} values"
        ) from None
    for i, (least, most) in enumerate(zip(*ends, strict=True)):
        signed = [("==", least)] if least == most else [(">=", least), ("<=", most)]
        yield from ((i, sign, end) for sign, end in signed if np.isfinite(end))


def _rows(entry: Any, size: int) -> Iterator[tuple[Array, str, float]]:
    matrix = entry.A.toarray() if sparse.issparse(entry.A) else np.atleast_2d(np.asarray(entry.A))
    if matrix.shape[1] != size:
        raise asktell.SettingsError(
            f"a LinearConstraint has {matrix.shape[1]} columns, but x0 has {size} entries"
        )
    for i, sign, end in _comparisons(entry.lb, entry.ub, len(matrix)):
        if matrix[i].any():
            yield matrix[i].astype(float), sign, end
        elif not _SIGNS[sign](0, end):
            raise asktell.SettingsError(f"row {i} of a LinearConstraint asks for 0 {sign} {end}")


def _nearest(start: Array, bounds: Array, rows: list[tuple[Array, str, float]]) -> Array:
    kept = []
    for weights, sign, end in rows:
        unit = 2.0 ** np.frexp(np.abs(weights).max())[1]  # HiGHS drops coefficients below 1e-9
        low, high = -np.inf if sign == "<=" else end, np.inf if sign == ">=" else end
        kept.append(optimize.LinearConstraint(weights / unit, low / unit, high / unit))
    if all(np.min(limit.residual(start)) >= 0 for limit in kept):
        return start
    # The least sum of moves, as a linear program: its answer keeps the limits to the last digits.
    size, identity = len(start), sparse.identity(len(start))
    moves = sparse.bmat([[identity, identity], [-identity, identity]])
    found = optimize.milp(
        np.repeat([0, 1], size),
        constraints=[
            optimize.LinearConstraint(moves, np.concatenate([start, -start])),
            *(optimize.LinearConstraint(np.pad(c.A[0], (0, size)), c.lb, c.ub) for c in kept),
        ],
        bounds=optimize.Bounds(*np.vstack([bounds, [[0, np.inf]] * size]).T),
    )
    if not found.success:
        raise asktell.SettingsError("no point within the bounds keeps all the linear constraints")
    nearest: Array = np.clip(found.x[:size], *bounds.T)
    return nearest
