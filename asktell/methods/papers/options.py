"""The named methods' options, checked against the conditions that the papers need."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.papers.gains import DECAYS, GAIN_NAMES

_MOST_DIRECTION_ENTRIES = 4_000_000
_MOST_POINTS = 128  # of a stencil
_TYPED = 1e-6  # the relative error that is allowed in a number such as a third

Columns = dict[str, tuple[float, ...]]


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    found = {key: _OPTIONS[key](key, own) for key, own in options.items() if own is not None}
    for own in (found, found.get("warmup_gains", {})):
        for name, decays in DECAYS.items():
            if np.ndim(own.get(name, 0)) and (idle := [key for key in decays if key in own]):
                raise SettingsError(f"{name} is a list, so {idle[0]} has no effect; leave it out")
    if {"entries", "directions"} <= found.keys():
        raise SettingsError("give entries, for random directions, or directions, but not both")
    return found


def _numbers(name: str, value: object) -> checks.Array:
    numbers = checks.floats(name, value)
    if numbers.ndim != 1 or not numbers.size or not (np.abs(numbers) < 1e50).all():
        raise SettingsError(f"{name} must be a list of finite numbers, not {checks.shown(value)}")
    return numbers


def _gain(name: str, value: object) -> float | checks.Array:
    if not isinstance(value, list | tuple | range | np.ndarray):
        return checks.positive(name, value)
    gains = _numbers(name, value)
    for place in np.flatnonzero(gains < 1e-100):
        checks.positive(f"entry {place + 1} of {name}", float(gains[place]))
    gains.flags.writeable = False
    return gains


def _columns(name: str, value: object, *keys: str) -> list[checks.Array]:
    if not isinstance(value, Mapping) or value.keys() != set(keys):
        raise SettingsError(
            f"{name} must have the lists {' and '.join(keys)}, not {checks.shown(value)}"
        )
    first, second = (_numbers(f"{key} in {name}", value[key]) for key in keys)
    if len(first) != len(second):
        raise SettingsError(f"{name} has {len(first)} {keys[0]} and {len(second)} {keys[1]}")
    return [first, second]


def _entries(name: str, value: object) -> Columns:
    values, chances = _columns(name, value, "values", "chances")
    if (chances < 0).any() or abs(chances.sum() - 1) > _TYPED:
        raise SettingsError(
            f"the chances in {name} must be 0 or more and sum to 1, not {chances.tolist()}"
        )
    values, chances = values[chances > 0], chances[chances > 0]
    if (spread := math.sqrt(chances @ values**2)) < 1e-50:
        raise SettingsError(f"{name} must have a variance above 0, or no parameter is moved")
    if abs(mean := chances @ values) > _TYPED * spread:
        raise SettingsError(
            f"{name} must have a mean of 0, or each parameter's slope leaks into the others'; "
            f"their mean is {mean:.6g}"
        )
    return {"values": tuple(values.tolist()), "chances": tuple(chances.tolist())}


def _stencil(name: str, value: object) -> Columns:
    """One measurement needs no weights that sum to 0, since the directions' mean is 0."""
    offsets, weights = _columns(name, value, "offsets", "weights")
    if len(set(offsets)) < len(offsets) or len(offsets) > _MOST_POINTS:
        raise SettingsError(f"the offsets in {name} must all differ, and be {_MOST_POINTS} at most")
    fault = f"the weights in {name} give no derivative"
    if len(weights) > 1 and abs(weights.sum()) > _TYPED * np.abs(weights).sum():
        raise SettingsError(f"{fault}: they must sum to 0, and sum to {weights.sum():.6g}")
    if abs((moment := weights @ offsets) - 1) > _TYPED * min(np.abs(weights * offsets).sum(), 1e3):
        raise SettingsError(f"{fault}: the sum of weight times offset must be 1, not {moment:.6g}")
    return {"offsets": tuple(offsets.tolist()), "weights": tuple(weights.tolist())}


def _limits(name: str, value: object) -> tuple[float, float]:
    ends = checks.floats(name, value)
    if ends.shape != (2,) or not 1e-100 <= ends[0] <= min(ends[1], 1e100):
        raise SettingsError(
            f"{name} must be (low, high) with 0 < low <= high, so that the Hessian is positive "
            f"definite, not {checks.shown(value)}"
        )
    return float(ends[0]), float(ends[1])


def _permutation(name: str, value: object) -> tuple[int, ...]:
    order = _numbers(name, value)
    if not np.array_equal(np.sort(order), np.arange(len(order))):
        raise SettingsError(
            f"{name} must have each number from 0 to {len(order) - 1} once, not "
            f"{checks.shown(value)}"
        )
    return tuple(order.astype(int).tolist())


def _matrix(name: str, value: object) -> checks.Array:
    matrix = checks.floats(name, value)
    if matrix.ndim != 2 or not matrix.size or not (np.abs(matrix) < 1e100).all():
        raise SettingsError(f"{name} must be a matrix of finite numbers, one direction in each row")
    if matrix.size > _MOST_DIRECTION_ENTRIES:
        raise SettingsError(
            f"{name} has over {_MOST_DIRECTION_ENTRIES:,} entries; use a built-in set"
        )
    matrix.flags.writeable = False
    return matrix


def _gains(name: str, value: object) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not set(value) <= set(GAIN_NAMES):
        raise SettingsError(f"{name} must map some of {', '.join(GAIN_NAMES)} to numbers")
    return {key: _OPTIONS[key](f"{key} in {name}", number) for key, number in value.items()}


def _between(low: float, high: float) -> Callable[[str, object], float]:
    return functools.partial(checks.within, low=low, high=high)


_OPTIONS: dict[str, Callable[[str, Any], Any]] = {
    "a": _gain,
    "c": _gain,
    "c_tilde": checks.positive,
    "b": _gain,
    "A": _between(0, 1e15),
    "alpha": _between(0, 2),
    "gamma": _between(0, 2),
    "beta": _between(0, 2),
    "eta": _between(1e-6, 1e6),
    "epsilon": _between(1e-6, 1e6),
    "warmup": _between(0, 0.99),
    "warmup_gains": _gains,
    "q": functools.partial(checks.whole, low=1, high=1_000_000),
    "order": functools.partial(checks.whole, low=1, high=64),
    "as_printed": checks.flag,
    "probe_outside": checks.flag,
    "directions": _matrix,
    "entries": _entries,
    "stencil": _stencil,
    "clip": _limits,
    "permutation": _permutation,
    "hessian": functools.partial(checks.choice, choices=("full", "diagonal")),
    "projection": functools.partial(checks.choice, choices=("diagonal", "absolute")),
    "recommend": functools.partial(checks.choice, choices=("last", "tail", "random")),
}
