"""State classes to and from plain data. Saved data is checked against a fresh instance."""

import types
import typing
from typing import Any, TypeVar

import attrs
import numpy as np

from asktell.checks import LARGEST_COUNT
from asktell.errors import CheckpointError

State = TypeVar("State")


def require(condition: object, what: str) -> None:
    if not condition:
        raise CheckpointError(
            f"the saved state is not one that asktell writes ({what} is wrong); use an earlier copy"
        )


def to_plain(state: Any) -> dict[str, Any]:
    return attrs.asdict(state)


def from_plain(data: Any, fresh: State) -> State:
    """An object like `fresh`. An array keeps its shape, but one that starts empty may grow."""
    kind: Any = type(fresh)
    fields = attrs.fields_dict(kind)
    require(isinstance(data, dict) and data.keys() == fields.keys(), f"the keys of {kind.__name__}")
    restored: State = kind(
        **{
            name: _field(name, data[name], getattr(fresh, name), field.type)
            for name, field in fields.items()
        }
    )
    return restored


def _field(name: str, value: Any, fresh: Any, kind: Any) -> Any:
    if attrs.has(type(fresh)):
        return from_plain(value, fresh)
    if isinstance(fresh, np.ndarray):
        require(isinstance(value, np.ndarray) and value.ndim == fresh.ndim, name)
        fixed = slice(0 if len(fresh) else 1, None)
        require(value.shape[fixed] == fresh.shape[fixed], name)
    else:
        require(_is_a(value, kind), name)
    return value


def _is_a(value: Any, kind: Any) -> bool:
    parts = typing.get_args(kind)
    if isinstance(kind, types.UnionType):
        return any(_is_a(value, part) for part in parts)
    if parts:
        if type(value) is not list:
            return False
        if parts[0] is float:  # the one kind of list that gets long
            return set(map(type, value)) <= {float}
        return all(_is_a(item, parts[0]) for item in value)
    if kind is int:
        return type(value) is int and 0 <= value <= LARGEST_COUNT
    return type(value) is kind
