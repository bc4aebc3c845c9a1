"""A list of plans to compare, as a space."""

from collections.abc import Iterator, Mapping
from typing import Any

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.contract import MOST_PLANS
from asktell.problem import frames
from asktell.problem.parameters import (
    Choice,
    Integer,
    Parameter,
    Real,
    Value,
    checked_value,
    require_legible,
)

NAME_COLUMN = "plan"


class Plans(Mapping[str, dict[str, Value]]):
    """The plans that are to be compared, of which the first is the start.

    `plans` maps names to parameters; or is a list of parameters, whose plans are named "1", "2" and
    so on; or is a DataFrame with a row for each, named by its column `plan` or else by its index.
    """

    def __init__(self, plans: Any) -> None:
        self._plans: dict[str, dict[str, Value]] = {}
        firsts: dict[tuple[object, ...], str] = {}
        for name, params in frames.named_rows(plans, NAME_COLUMN, "Plans"):
            if not (name.strip() and name.isprintable()):
                raise SettingsError(f"a plan's name must be printable text, not {name!r}")
            if name in self._plans:
                raise SettingsError(f"plan {name}: an earlier plan has this name")
            self._plans[name] = own = self._checked(name, params)
            values = tuple((isinstance(value, bool), value) for value in own.values())
            if firsts.setdefault(values, name) != name:
                raise SettingsError(
                    f"plan {name}: it is the same as {firsts[values]}; leave one out"
                )
        if not 2 <= len(self) <= MOST_PLANS:
            raise SettingsError(f"there must be from 2 to {MOST_PLANS:,} plans, not {len(self):,}")

    def _checked(self, name: str, params: Any) -> dict[str, Value]:
        """In the order of the first plan's parameters."""
        if not (isinstance(params, Mapping) and params):
            raise SettingsError(
                f"plan {name}: it must map parameters to values, not be {checks.shown(params)}"
            )
        first = next(iter(self._plans.values()), params)
        for key in params.keys() - first.keys():
            hint = checks.suggestion(str(key), map(str, first))
            raise SettingsError(f"plan {name}: the first plan has no {checks.shown(key)}.{hint}")
        found = {}
        for key in first:
            if (value := params.get(key)) is None or value != value:
                raise SettingsError(f"plan {name}: it has no value for {key}")
            try:
                found[key] = checked_value(value, key)
                require_legible(found[key])
            except SettingsError as error:
                raise SettingsError(f"plan {name}: {error}") from None
        return found

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each with the first plan's value as its start, and the range of all the plans."""
        plans = list(self._plans.values())
        return {name: _parameter([plan[name] for plan in plans]) for name in plans[0]}

    def __getitem__(self, name: str) -> dict[str, Value]:
        return dict(self._plans[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._plans)

    def __len__(self) -> int:
        return len(self._plans)

    def __repr__(self) -> str:
        return f"Plans({checks.shown(self._plans)})"


def _parameter(values: list[Any]) -> Parameter:
    if any(isinstance(value, str | bool) for value in values):
        return Choice.among(values)
    is_whole = all(isinstance(value, int) and abs(value) <= 2**50 for value in values)
    return (Integer if is_whole else Real)(values[0], min(values), max(values))
