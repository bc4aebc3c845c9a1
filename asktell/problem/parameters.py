"""The kinds of parameter that a named space is made of."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.errors import SettingsError

MOST_VALUES = 10_000
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

Value = int | float | str | bool
When = dict[str, tuple[Value, ...]]  # the values of choices under which a parameter matters


def _check_order(start: float, low: float | None, high: float | None) -> None:
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if low > high:
        raise SettingsError(f"low ({low}) is above high ({high}); swap them")
    if not low <= start <= high:
        raise SettingsError(
            f"start ({start}) is outside the bounds [{low}, {high}]; move it or widen them"
        )


def _check_log(log: bool, start: float, low: float | None, step: float | None) -> None:
    lowest = start if low is None else low
    if checks.flag("log", log) and lowest <= 0:
        raise SettingsError(f"log=True needs start and low above 0, not {lowest}")
    if log and step is not None:
        raise SettingsError("step and log exclude each other; list the values in a Choice")


def _conditions(given: Mapping[str, Any] | None) -> When | None:
    if given is None:
        return None
    if not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise SettingsError(
            f'when must map a choice to values, as in {{"rule": "edd"}}, not {checks.shown(given)}'
        )
    found = {}
    for name, own in given.items():
        values = own if isinstance(own, list | tuple | set | frozenset | np.ndarray) else [own]
        # Sorted, since their order means nothing, and a set's changes between processes.
        found[name] = tuple(sorted((checked_value(v, f"{name} in when") for v in values), key=repr))
        if not found[name]:
            raise SettingsError(f"when lists no value of {name}")
    return found or None


@attrs.frozen
class Real:
    """A continuous parameter. `low == high` fixes it.

    `scale` is the size of a meaningful change, and is inferred if left out. With `log=True` the
    search runs on the natural logarithm, and `scale` and any given gains apply to that. With
    `step`, its values are `start + k * step`. With a `Match`, `prior` is the standard deviation of
    a normal prior around the start, or around `preferred`; in natural logarithms with `log`. A
    `Prior` has the same centre. With `when={"rule": "edd"}`, it matters only while the `Choice`
    of that name has that value, or one of a list, and is otherwise passed at its start.
    """

    start: float
    low: float | None = None
    high: float | None = None
    scale: float | None = attrs.field(default=None, kw_only=True)
    log: bool = attrs.field(default=False, kw_only=True)
    step: float | None = attrs.field(default=None, kw_only=True)
    prior: float | None = attrs.field(default=None, kw_only=True)
    preferred: float | None = attrs.field(default=None, kw_only=True)
    when: When | None = attrs.field(default=None, kw_only=True, converter=_conditions, hash=False)

    def __attrs_post_init__(self) -> None:
        checks.within("start", self.start)
        for name, end in (("low", self.low), ("high", self.high)):
            if end is not None:
                checks.real(name, end)
        for name, length in (("scale", self.scale), ("prior", self.prior)):
            if length is not None:
                checks.positive(name, length)
        _check_order(self.start, self.low, self.high)
        _check_log(self.log, self.start, self.low, self.step)
        if self.preferred is not None:
            checks.within("preferred", self.preferred, 1e-300 if self.log else -1e300)
        if self.step is not None and checks.positive("step", self.step) < 1e-13 * abs(self.start):
            raise SettingsError(f"step ({self.step}) is too small to change the start")


@attrs.frozen
class Integer:
    """A whole-number parameter whose order means something, such as a count of servers.

    `log` and `when` are as for a `Real`.
    """

    start: int
    low: int | None = None
    high: int | None = None
    scale: float | None = attrs.field(default=None, kw_only=True)
    step: int | None = attrs.field(default=None, kw_only=True)
    log: bool = attrs.field(default=False, kw_only=True)
    when: When | None = attrs.field(default=None, kw_only=True, converter=_conditions, hash=False)

    def __attrs_post_init__(self) -> None:
        largest = 2**50  # a float must still resolve fractions of 1
        checks.whole("start", self.start, -largest, largest)
        for name, end in (("low", self.low), ("high", self.high)):
            if end is not None and math.isfinite(checks.real(name, end)):
                checks.whole(name, end, -largest, largest)
        if self.scale is not None:
            checks.positive("scale", self.scale)
        _check_order(self.start, self.low, self.high)
        if self.step is not None:
            checks.whole("step", self.step, 1, largest)
        _check_log(self.log, self.start, self.low, self.step)


def checked_value(value: Any, of: str | None = None) -> Value:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        if "\0" not in value and value.encode(errors="ignore").decode() == value:
            return str(value)
    elif isinstance(value, bool):
        return value
    elif isinstance(value, int) and abs(value) <= checks.LARGEST_COUNT:
        return int(value)
    elif isinstance(value, float) and abs(value) <= 1e300:
        return value
    wanted = (
        f"{of} must be a finite number, text, true or false"
        if of
        else "a Choice takes finite numbers, text, true and false"
    )
    raise SettingsError(f"{wanted}, not {checks.shown(value)}")


def require_legible(value: Value) -> None:
    """A table or a terminal would not give back a control character as it is."""
    if isinstance(value, str) and (found := _CONTROL.search(value)):
        raise SettingsError(
            f"the label {checks.shown(value)} has the control character {found[0]!r}, so it "
            "cannot be written to a table and read back; take that out"
        )


def _values(values: Iterable[Value]) -> tuple[Value, ...]:
    # A set's order changes from one process to the next, and a campaign could not resume.
    if isinstance(values, str | bytes | set | frozenset | dict) or not isinstance(values, Iterable):
        raise SettingsError(f"values must be a list, not {checks.shown(values)}")
    if isinstance(values, range) and values[MOST_VALUES:]:
        raise SettingsError(f"values has over {MOST_VALUES:,} entries; use an Integer with a step")
    return tuple(map(checked_value, values))


def _identity(value: object) -> tuple[bool, object]:
    """Python takes True for 1, and a user does not."""
    return isinstance(value, bool | np.bool_), value


@attrs.frozen
class Choice:
    """One of a list of values. Numbers are ordered; text and booleans are categories."""

    start: Value = attrs.field(converter=checked_value)
    values: tuple[Value, ...] = attrs.field(converter=_values)
    when: When | None = attrs.field(default=None, kw_only=True, converter=_conditions, hash=False)

    def __attrs_post_init__(self) -> None:
        if not 0 < len(self.values) <= MOST_VALUES:
            raise SettingsError(f"values must have from 1 to {MOST_VALUES:,} entries")
        for value in self.values:
            require_legible(value)
        if len(set(map(_identity, self.values))) < len(self.values):
            raise SettingsError(f"values has an entry twice: {checks.shown(list(self.values))}")
        if self.index(self.start) is None:
            raise SettingsError(
                f"start ({self.start!r}) is not among the values {checks.shown(list(self.values))}"
            )

    @classmethod
    def among(cls, values: list[Value]) -> "Choice":
        """Of values that may come again. The first is the start."""
        return cls(values[0], {_identity(value): value for value in values}.values())

    @classmethod
    def stored(cls, start: Value, values: Iterable[Value], when: When | None = None) -> "Choice":
        """Unchecked, since a saved campaign may have labels that would now be refused."""
        choice = object.__new__(cls)
        object.__setattr__(choice, "start", start)
        object.__setattr__(choice, "values", tuple(values))
        object.__setattr__(choice, "when", _conditions(when))
        return choice

    @property
    def ordered(self) -> bool:
        """Whether the values are all numbers."""
        return all(type(value) in (int, float) for value in self.values)

    def index(self, value: object) -> int | None:
        """Where `value` stands among the values, if it does."""
        if not isinstance(value, int | float | str | np.generic):
            return None
        wanted = _identity(value)
        return next((i for i, own in enumerate(self.values) if _identity(own) == wanted), None)


Parameter = Real | Integer | Choice
