"""Checks on the values that users pass in."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

from asktell.errors import SettingsError

Array = npt.NDArray[np.float64]
Mask = npt.NDArray[np.bool_]
Indices = npt.NDArray[np.int64]

LARGEST_COUNT = 2**53


def shown(value: object) -> str:
    """A repr short enough for a message, whatever the value."""
    if isinstance(value, int) and value.bit_length() > 200:
        return f"an integer of {value.bit_length()} bits"
    return reprlib.repr(value)


def real(name: str, value: object) -> float:
    """A number that may be infinite, but not NaN."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if not math.isnan(value):
                return float(value)
        except OverflowError:
            pass
    raise SettingsError(f"{name} must be a number, not {shown(value)}")


def within(name: str, value: object, low: float = -1e300, high: float = 1e300) -> float:
    number = real(name, value)
    if not low <= number <= high:
        raise SettingsError(f"{name} must be between {low:g} and {high:g}, not {shown(value)}")
    return number


def positive(name: str, value: object) -> float:
    if real(name, value) <= 0:
        raise SettingsError(f"{name} must be above 0, not {shown(value)}")
    return within(name, value, 1e-100, 1e100)


def whole(name: str, value: object, low: int = 0, high: int = LARGEST_COUNT) -> int:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise SettingsError(f"{name} must be a whole number, not {shown(value)}")
    if not low <= int(value) <= high:
        limit = f"at least {low}" if value < low else f"at most {shown(high)}"
        raise SettingsError(f"{name} must be {limit}, not {shown(value)}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise SettingsError(f"{name} must be true or false, not {shown(value)}")
    return bool(value)


def flags(name: str, value: Any) -> Mask:
    try:
        found = np.asarray(value)
    except ValueError:
        found = np.zeros(())
    if found.dtype != bool or found.ndim != 1:
        raise SettingsError(f"{name} must be true or false for each row, not {shown(value)}")
    return found


def choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise SettingsError(f"{name} must be one of {', '.join(choices)}, not {shown(value)}")


def floats(name: str, value: Any) -> Array:
    """A new float array; None becomes NaN."""
    try:
        if np.asarray(value).dtype.kind in "fiuO":
            return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise SettingsError(f"{name} must hold numbers in a regular shape, not {shown(value)}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean ...?' for the nearest known word, or nothing."""
    spellings = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word[:100].lower(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def listed(names: list[str]) -> str:
    """The first ten, and how many more there are."""
    more = len(names) - 10
    return ", ".join(names[:10]) + f" and {more} more" * (more > 0)
