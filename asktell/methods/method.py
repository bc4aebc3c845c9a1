"""A method by name, with its options checked."""

import functools
import types
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.errors import SettingsError
from asktell.methods.auto.search import Auto
from asktell.methods.contract import Algorithm, Setup
from asktell.methods.papers.asynchronous import AsynchronousNamed
from asktell.methods.papers.named import GAIN_NAMES, Named
from asktell.methods.papers.table import TABLE

METHODS: Mapping[str, str] = types.MappingProxyType(
    {"auto": "the default: sets its own widths and steps, and learns curvature"}
    | {name: row.description for name, row in TABLE.items()}
)
_SPELLINGS = {name.lower(): name for name in METHODS}
_MOST_DIRECTION_ENTRIES = 4_000_000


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


def _gains(name: str, value: object) -> dict[str, float]:
    if not isinstance(value, Mapping) or not set(value) <= set(GAIN_NAMES):
        raise SettingsError(f"{name} must map some of {', '.join(GAIN_NAMES)} to numbers")
    return {key: _OPTIONS[key](f"{key} in {name}", number) for key, number in value.items()}


def _between(low: float, high: float) -> Callable[[str, object], float]:
    return functools.partial(checks.within, low=low, high=high)


_OPTIONS: dict[str, Callable[[str, Any], Any]] = {
    "a": checks.positive,
    "c": checks.positive,
    "c_tilde": checks.positive,
    "b": checks.positive,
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
    "hessian": functools.partial(checks.choice, choices=("full", "diagonal")),
    "projection": functools.partial(checks.choice, choices=("diagonal", "absolute")),
    "recommend": functools.partial(checks.choice, choices=("last", "tail", "random")),
}


def _comparable(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in options.items()}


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
        checked = {key: _OPTIONS[key](key, v) for key, v in options.items() if v is not None}
        self.__attrs_init__(name, checked)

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
