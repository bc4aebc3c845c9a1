"""Which choices each conditional parameter depends on."""

from collections.abc import Mapping

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.conditions import Table
from asktell.problem.parameters import Choice, Parameter

_LONGEST_CHAIN = 10


def table_of(space: Mapping[str, Parameter]) -> Table:
    """By the parameters' places. A condition on a conditional choice includes that one's own."""
    places = {name: i for i, name in enumerate(space)}
    return {
        places[name]: {places[key]: entries for key, entries in _entries(space, [name]).items()}
        for name, own in space.items()
        if own.when
    }


def _entries(space: Mapping[str, Parameter], chain: list[str]) -> dict[str, list[float]]:
    """For the last parameter of the chain: by choice, the entries in a point that it needs."""
    name, found = chain[-1], dict[str, list[float]]()
    for key, values in (space[name].when or {}).items():
        if not isinstance(choice := space.get(key), Choice):
            fault = "no Choice" if choice else f"no parameter.{checks.suggestion(key, space)}"
            raise SettingsError(f"parameter {name}: when names {key!r}, which is {fault}")
        if key in chain or len(chain) > _LONGEST_CHAIN:
            fault = "go in a circle" if key in chain else f"are over {_LONGEST_CHAIN} deep"
            raise SettingsError(f"parameter {name}: the conditions through {key} {fault}")
        own = []
        for value in values:
            if (index := choice.index(value)) is None:
                raise SettingsError(
                    f"parameter {name}: when has {value!r}, and {key} takes only "
                    f"{checks.shown(list(choice.values))}"
                )
            own.append(float(value if choice.ordered else index))
        for parent, entries in {key: own, **_entries(space, [*chain, key])}.items():
            found[parent] = [entry for entry in entries if entry in found.get(parent, entries)]
            if not found[parent]:
                raise SettingsError(f"parameter {name}: no value of {parent} meets its conditions")
    return found
