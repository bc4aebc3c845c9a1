"""A custom method for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

import asktell
from asktell_adapters._extras import needs_extra

with needs_extra("scipy", "asktell_adapters.scipy"):
    from scipy.optimize import Bounds, OptimizeResult

__all__ = ["method"]

_OURS = inspect.signature(asktell.minimize).parameters.keys() - {"simulate", "space"}
_STOPPED_BY_CALLBACK = 99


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

    `budget` (or `maxfev`) is required. If `fun` has a parameter `seed`, it gets each trial's seed.
    """
    if constraints is not None and not (isinstance(constraints, list | tuple) and not constraints):
        raise asktell.SettingsError(
            "asktell takes bounds but no constraints; add a penalty to the objective"
        )
    settings = {key: value for key, value in options.items() if key in _OURS}
    settings.setdefault("budget", options.get("maxfev"))
    if settings["budget"] is None:
        raise asktell.SettingsError('say how many evaluations to spend: options={"budget": 1000}')
    start = np.array(x0, dtype=float).reshape(-1)
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(
            [np.broadcast_to(end, start.shape) for end in (bounds.lb, bounds.ub)]
        )
    watcher = _Watcher(callback) if callback else None
    result = asktell.minimize(
        _simulation(fun, args), start, bounds=bounds, callback=watcher, **settings
    )
    finished = result.best_seen is not None and (result.stop_reason or "").startswith("budget")
    status = _STOPPED_BY_CALLBACK if watcher and watcher.stopped else int(not finished)
    return _converted(result, status=status, success=not status, message=result.stop_reason)


def _simulation(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
    try:
        takes_seed = "seed" in list(inspect.signature(fun).parameters)[1 + len(args) :]
    except ValueError:
        takes_seed = False
    return (lambda x, seed: fun(x, *args, seed=seed)) if takes_seed else (lambda x: fun(x, *args))


def _converted(result: asktell.Result, **more: object) -> Any:
    """`fun` is NaN where the answer was not measured: the best single run would flatter it."""
    return OptimizeResult(
        x=result.x.copy(),
        fun=np.nan if result.value is None else result.value,
        stderr=result.stderr,
        best_seen=result.best_seen,
        nfev=result.evaluations,
        nit=result.iterations,
        **more,
    )


class _Watcher:
    """Calls SciPy's kind of callback once an iteration."""

    def __init__(self, callback: Callable[..., object]) -> None:
        self._callback, self._iterations, self.stopped = callback, 0, False
        try:
            self._wants_result = set(inspect.signature(callback).parameters) == {
                "intermediate_result"
            }
        except ValueError:
            self._wants_result = False

    def __call__(self, result: asktell.Result) -> bool:
        if result.iterations != self._iterations:
            self._iterations = result.iterations
            try:
                if self._wants_result:
                    self._callback(intermediate_result=_converted(result))
                else:
                    self._callback(result.x.copy())
            except StopIteration:
                self.stopped = True
        return self.stopped
