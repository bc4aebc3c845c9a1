"""A custom method for `scipy.optimize.minimize`."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

import asktell
from asktell_adapters.facets import Array
from asktell_adapters.scipy_constraints import Constraints

__all__ = ["method"]

_OURS = inspect.signature(asktell.minimize).parameters.keys() - {"simulate", "space"}
_SCIPYS = {"jac", "hess", "hessp", "tol", "maxfev", "maxfun", "maxiter", "disp"}
_BUDGET_PER_PARAMETER = 200  # as for Nelder-Mead
_LEAST_CONFIRMED_BUDGET = 20  # below it, auto has no confirmation unless one is asked for
_UNFINISHED, _OUT_OF_ITERATIONS, _INFEASIBLE, _STOPPED_BY_CALLBACK = 1, 2, 3, 99

Simulation = Callable[..., Any]


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    **options: Any,
) -> Any:
    """Pass this as `method=`. `options` are the arguments of `asktell.minimize`.

    Give `budget` (or `maxfev`), `maxiter` or `tol`. If `fun` has a parameter `seed`, it gets each
    trial's seed.
    """
    start = np.array(x0, dtype=float).reshape(-1)
    settings = _settings(options, len(start))
    box = _box(bounds, len(start))
    limits = Constraints(constraints, np.clip(start, *box.T), box)
    if limits.texts:
        settings["constraints"] = limits.texts
    if limits.has_outputs:
        settings["objective"] = "value"
    simulate = _simulation(fun, args, options.get("jac"), limits)
    sign = -1 if settings.get("maximize") else 1
    if np.array_equal(*box.T):
        return _only_point(simulate, limits, sign)

    watcher = _Watcher(callback, options.get("maxiter"), sign)
    watching = watcher if callback or options.get("maxiter") is not None else None
    most, earlier = settings["budget"], _earlier_result(settings.get("campaign"))
    if _is_unconfirmed(settings) and not (earlier and earlier.budget == most):
        settings["budget"] -= 1  # for the run that measures `fun`
    result = asktell.minimize(simulate, limits.start, bounds=box, callback=watching, **settings)
    if options.get("disp"):
        print(result)
    found = _converted(result, result.value)
    has_a_run_left = result.evaluations - (earlier.evaluations if earlier else 0) < most
    if result.value is None and has_a_run_left:  # the best single run would flatter `fun`
        found.fun, found.nfev = _measured(simulate, result.x, sign), found.nfev + 1
    elif result.value is None:
        found.fun = _so_far(result, sign)
    found.status, found.message = watcher.ending or _ending(result)
    found.success = not found.status
    return found


def _settings(options: dict[str, Any], size: int) -> dict[str, Any]:
    if unknown := sorted(options.keys() - _OURS - _SCIPYS):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)
    settings = {key: value for key, value in options.items() if key in _OURS}
    counts = [options.get(key) for key in ("budget", "maxfev", "maxfun")]
    counts = [count for count in counts if count not in (None, np.inf)]
    if not counts and options.get("maxiter") is None and options.get("tol") is None:
        raise asktell.SettingsError('say how many evaluations to spend: options={"budget": 1000}')
    settings["budget"] = counts[0] if counts else _BUDGET_PER_PARAMETER * size
    if options.get("tol") and _is_auto(settings):
        settings.setdefault("tolerance", options["tol"])
    elif options.get("tol"):
        warnings.warn("tol has no effect on a named method", OptimizeWarning, 4)
    return settings


def _is_auto(settings: dict[str, Any]) -> bool:
    chosen = settings.get("method", "auto")
    return (chosen if isinstance(chosen, asktell.Method) else asktell.Method(chosen)).name == "auto"


def _is_unconfirmed(settings: dict[str, Any]) -> bool:
    """Whether no confirmation will give `fun`, and the budget can spare a run for it."""
    budget, confirm = settings["budget"], settings.get("confirm")
    if (
        not isinstance(budget, int | float | np.number) or budget <= 1
    ):  # `minimize` explains a wrong one
        return False
    if confirm is None:
        return not _is_auto(settings) or bool(budget < _LEAST_CONFIRMED_BUDGET)
    return bool(confirm == 0)


def _earlier_result(path: Any) -> asktell.Result | None:
    """Of the campaign that this call resumes, whose budget cannot shrink."""
    if path is None or not asktell.Campaign.exists(path):
        return None
    with asktell.Campaign.open(path) as campaign:
        return campaign.result()


def _so_far(result: asktell.Result, sign: int) -> float:
    figures = (result.value, result.estimate, result.best_seen, sign * math.inf)
    return next(figure for figure in figures if figure is not None)


def _box(bounds: Any, size: int) -> Array:
    """A low and a high end for each entry, from any form that SciPy's own methods take."""
    try:
        if isinstance(bounds, Bounds):
            ends = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)).astype(float)
        else:
            pairs = [] if bounds is None else list(bounds)
            ends = np.array([[np.squeeze(end)[()] for end in pair] for pair in pairs], float)
        ends = np.broadcast_to(ends if len(ends) else np.nan, (size, 2))
    except (TypeError, ValueError):
        raise asktell.SettingsError(
            f"bounds must be a Bounds, one (low, high) pair, or a pair for each of {size} entries"
        ) from None
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends)


def _simulation(
    fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, limits: Constraints
) -> Simulation:
    # For jac=True, SciPy wraps the function in a cache, which hides `seed` and would repeat noise.
    with_gradient = type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun
    own = fun.fun if with_gradient else fun  # type: ignore[attr-defined]
    try:
        takes_seed = "seed" in list(inspect.signature(own).parameters)[1 + len(args) :]
    except ValueError:
        takes_seed = False

    def simulate(x: Array, seed: int) -> Any:
        value = own(x.copy(), *args, **({"seed": seed} if takes_seed else {}))
        value = value[0] if with_gradient else value
        if limits.has_outputs and value is not None:
            return {"value": np.squeeze(value), **limits.outputs(x)}
        return value

    return simulate


def _measured(simulate: Simulation, x: Array, sign: int) -> float:
    """One more run. If it fails, the worst value there is, which any comparison rejects."""
    with contextlib.suppress(Exception):
        outputs = simulate(x, seed=1)
        value = float(np.squeeze(outputs["value"] if isinstance(outputs, dict) else outputs))
        if math.isfinite(value):
            return value
    return sign * math.inf


def _only_point(simulate: Simulation, limits: Constraints, sign: int) -> Any:
    value = _measured(simulate, limits.start, sign)
    status = _UNFINISHED if math.isinf(value) else 0 if limits.hold_at_start else _INFEASIBLE
    message = "the bounds fix every parameter"
    return OptimizeResult(
        x=limits.start, fun=value, nfev=1, nit=0, status=status, success=not status, message=message
    )


def _ending(result: asktell.Result) -> tuple[int, str]:
    reason = result.stop_reason or "not finished"
    if result.best_seen is None or not reason.startswith(("budget", "finished")):
        return _UNFINISHED, reason
    if result.feasible is False:
        return _INFEASIBLE, f"{reason}; the answer does not keep the constraints"
    return 0, reason


def _converted(result: asktell.Result, value: float | None) -> Any:
    found = OptimizeResult(
        x=result.x.copy(),
        fun=value,
        stderr=result.stderr,
        best_seen=result.best_seen,
        nfev=result.evaluations,
        nit=result.iterations,
    )
    if result.constraints:
        slacks = [entry["slack"] for entry in result.constraints.values()]
        found.maxcv = math.nan if None in slacks else max(0.0, -min(slacks))
        found.feasible = result.feasible
    return found


class _Watcher:
    """Calls SciPy's kind of callback once an iteration, and counts those."""

    def __init__(
        self, callback: Callable[..., object] | None, most: float | None, sign: int
    ) -> None:
        self._callback, self._sign, self._iterations = callback, sign, 0
        self._most = math.inf if most is None else most
        self.ending: tuple[int, str] | None = None
        self._wants_result = False
        with contextlib.suppress(TypeError, ValueError):
            names = inspect.signature(callback).parameters  # type: ignore[arg-type]
            self._wants_result = set(names) == {"intermediate_result"}

    def __call__(self, result: asktell.Result) -> bool:
        if self._callback and result.iterations != self._iterations:
            self._iterations = result.iterations
            try:
                if self._wants_result:
                    so_far = _converted(result, _so_far(result, self._sign))
                    self._callback(intermediate_result=so_far)
                else:
                    self._callback(result.x.copy())
            except StopIteration:
                self.ending = _STOPPED_BY_CALLBACK, "stopped by the callback"
        if result.iterations >= self._most and not (self.ending or result.stop_reason):
            self.ending = _OUT_OF_ITERATIONS, "maxiter was reached"
        return self.ending is not None
