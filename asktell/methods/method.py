"""A method by name, with its options checked."""

import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.auto.search import Auto
from asktell.methods.contract import Algorithm, Setup
from asktell.methods.papers.asynchronous import AsynchronousNamed
from asktell.methods.papers.named import Named
from asktell.methods.papers.options import checked
from asktell.methods.papers.table import TABLE

METHODS: Mapping[str, str] = types.MappingProxyType(
    {"auto": "the default: sets its own widths and steps, and learns curvature"}
    | {name: row.description for name, row in TABLE.items()}
)
_SPELLINGS = {name.lower(): name for name in METHODS}


def _comparable(option: Any) -> Any:
    if isinstance(option, Mapping):
        return {key: _comparable(own) for key, own in option.items()}
    return option.tolist() if isinstance(option, np.ndarray) else option


@attrs.frozen(init=False, repr=False)
class Method:
    """An algorithm from `METHODS`, in any letter case, with options: `Method("SPSA", c=0.1)`."""

    name: str
    _options: dict[str, Any] = attrs.field(eq=_comparable, hash=False)

    def __init__(self, name: str, /, **options: Any) -> None:
        if not isinstance(name, str) or name.lower() not in _SPELLINGS:
            hint = checks.suggestion(name, METHODS) if isinstance(name, str) else ""
            raise SettingsError(
                f"there is no method {checks.shown(name)}.{hint} "
                "asktell.METHODS and `asktell methods` list them."
            )
        name = _SPELLINGS[name.lower()]
        known = TABLE[name].option_names if name in TABLE else ()
        for option in options:
            if option not in known:
                others = (
                    f"Its options are {', '.join(known)}."
                    if known
                    else "Name a method such as SPSA to set options."
                )
                raise SettingsError(
                    f"{name} has no option {checks.shown(option)}."
                    f"{checks.suggestion(option, known)} {others}"
                )
        self.__attrs_init__(name, checked(options))

    @property
    def options(self) -> Mapping[str, Any]:
        return types.MappingProxyType(self._options)

    @property
    def sequential(self) -> bool:
        """Whether each step waits for the one before, so that `parallel` must be 1."""
        return self.name in TABLE and TABLE[self.name].stores is not None

    @property
    def can_be_asynchronous(self) -> bool:
        return self.name not in TABLE or not (self.sequential or TABLE[self.name].curvature)

    def __repr__(self) -> str:
        options = "".join(f", {key}={checks.shown(v)}" for key, v in self._options.items())
        return f"Method({self.name!r}{options})"


def algorithm_for(method: Method, setup: Setup) -> Algorithm[Any]:
    if method.name not in TABLE:
        return Auto(setup)
    design = TABLE[method.name].design(len(setup.domain.start), setup.seed, method.options)
    kind = AsynchronousNamed if setup.asynchronous else Named
    return kind(method.name, design, setup, method.options)
