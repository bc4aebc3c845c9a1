"""Named sets of settings, among which the runs are shared out."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import SettingsError, TrialError
from asktell.plain import no_numbers
from asktell.problem import frames
from asktell.problem.parameters import Choice, Value, checked_value, require_legible

NO_SCENARIO = -1  # in place of a scenario's number
NAME_COLUMN = "scenario"
MOST_SCENARIOS = 10_000
MOST_STRATA = 12  # scenarios that are each run and weighted; more are taken as a random sample


@attrs.frozen(slots=False)
class Scenarios:
    """Each has the same keys in `settings`, in one order. There may be none."""

    names: tuple[str, ...] = ()
    settings: tuple[dict[str, Value], ...] = attrs.field(default=(), hash=False)
    given_weights: tuple[float, ...] = ()

    @classmethod
    def of(cls, given: Any, weights: Any, parameters: Collection[str]) -> Self:
        if given is None:
            if weights is not None:
                raise SettingsError("scenario_weights needs scenarios")
            return cls()
        named = frames.named_rows(given, NAME_COLUMN, "scenarios")
        if not 0 < len(named) <= MOST_SCENARIOS:
            raise SettingsError(f"there must be from 1 to {MOST_SCENARIOS:,} scenarios")
        found: dict[str, dict[str, Value]] = {}
        for name, settings in named:
            if not (name.strip() and name.isprintable()) or name in found:
                raise SettingsError(f"a scenario needs a printable name of its own, not {name!r}")
            try:
                found[name] = _settings(settings, next(iter(found.values()), None), parameters)
            except SettingsError as error:
                raise SettingsError(f"scenario {name}: {error}") from None
        return cls(tuple(found), tuple(found.values()), _weights(weights, [*found]))

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def weights(self) -> Array:
        """They sum to 1."""
        return np.array(self.given_weights) / sum(self.given_weights) if self else no_numbers()

    @property
    def strata(self) -> Array:
        """The weights, if the scenarios are so few that each is to be run; or else nothing."""
        return self.weights if 1 < np.count_nonzero(self.weights) <= MOST_STRATA else no_numbers()

    @property
    def keys(self) -> list[str]:
        return [*self.settings[0]] if self else []

    @property
    def choices(self) -> dict[str, Choice]:
        """Each setting as if it were a parameter, with all the values that it takes."""
        return {key: Choice.among([own[key] for own in self.settings]) for key in self.keys}

    def name_of(self, number: int) -> str | None:
        return None if number == NO_SCENARIO else self.names[number]

    def settings_of(self, number: int) -> dict[str, Value]:
        return {} if number == NO_SCENARIO else self.settings[number]

    def split(self, params: Any, name: str | None = None) -> tuple[Any, int]:
        """A run's parameters without the settings, and the number of the scenario that has those.

        Of several that have them, it is the one with this `name`, or else the first.
        """
        if not self:
            return params, NO_SCENARIO
        given = dict(params) if hasattr(params, "keys") else {}
        for key in (key for key in self.keys if key not in given):
            raise TrialError(f"the run has no value for {key}, which tells its scenario")
        own = {key: given.pop(key) for key in self.keys}
        if not (numbers := [i for i, other in enumerate(self.settings) if other == own]):
            raise TrialError(f"no scenario has the settings {checks.shown(own)}")
        return given, next((i for i in numbers if self.names[i] == name), numbers[0])

    def to_plain(self) -> dict[str, Any]:
        rows, weights = [[*own.values()] for own in self.settings], [*self.given_weights]
        return {"names": [*self.names], "keys": self.keys, "rows": rows, "weights": weights}

    @classmethod
    def restored(cls, data: dict[str, Any], parameters: Collection[str]) -> Self:
        rows = (dict(zip(data["keys"], row, strict=True)) for row in data["rows"])
        return cls.of(dict(zip(data["names"], rows, strict=True)), data["weights"], parameters)


def _settings(given: Any, first: Iterable[str] | None, parameters: Collection[str]) -> Any:
    """In the order of the `first` scenario's."""
    if not (isinstance(given, Mapping) and given):
        raise SettingsError(f"it must map settings to values, not be {checks.shown(given)}")
    keys, found = dict.fromkeys(given if first is None else first), {}
    for key in given.keys() - keys.keys():
        hint = checks.suggestion(str(key), keys)
        raise SettingsError(f"the first scenario has no {checks.shown(key)}.{hint}")
    for key in keys:
        if not (isinstance(key, str) and key and key.isprintable()):
            raise SettingsError(f"a setting's name must be printable text: {checks.shown(key)}")
        if key in parameters:
            raise SettingsError(f"{key} is a parameter already; rename one of the two")
        if (value := given.get(key)) is None:
            raise SettingsError(f"it has no value for {key}")
        found[key] = checked_value(value, key)
        require_legible(found[key])
    return found


def _weights(given: Any, names: list[str]) -> tuple[float, ...]:
    if given is None:
        return (1.0,) * len(names)
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and {*given.index} & {*names}):
        by_name = {str(name): own for name, own in given.items()}
        for name in by_name.keys() - {*names}:
            hint = checks.suggestion(name, names)
            raise SettingsError(f"scenario_weights: there is no scenario {name!r}.{hint}")
        for name in (name for name in names if name not in by_name):
            raise SettingsError(f"scenario_weights has no weight for {name}")
        given = [by_name[name] for name in names]
    weights = checks.floats("scenario_weights", given)
    if weights.shape != (len(names),):
        raise SettingsError(f"scenario_weights must have {len(names):,} numbers, one a scenario")
    for i in np.flatnonzero(~((weights >= 0) & (weights < 1e100))):
        raise SettingsError(
            f"scenario_weights must be finite and not negative, and {names[i]} has {weights[i]:g}"
        )
    if not weights.any():
        raise SettingsError("scenario_weights are all 0; give some scenario a weight")
    return tuple(weights.tolist())
