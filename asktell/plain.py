"""State classes to and from plain data. Saved data is checked against a fresh instance."""

import types
import typing
from typing import Any, TypeVar

import attrs
import numpy as np

from asktell.checks import LARGEST_COUNT, Array
from asktell.errors import CheckpointError

State = TypeVar("State")


def require(condition: object, what: str) -> None:
    if not condition:
        raise CheckpointError(
            f"the saved state is not one that asktell writes ({what} is wrong); use an earlier copy"
        )


def to_plain(state: Any) -> dict[str, Any]:
    plain = attrs.asdict(state, recurse=False)
    for name, value in plain.items():
        if isinstance(value, np.generic):
            plain[name] = value.item()
        elif attrs.has(type(value)):
            plain[name] = to_plain(value)
        elif type(value) is list and value and attrs.has(type(value[0])):
            plain[name] = [to_plain(item) for item in value]
        elif type(value) is dict and value and attrs.has(type(next(iter(value.values())))):
            plain[name] = {key: to_plain(item) for key, item in value.items()}
    return plain


def from_plain(data: Any, fresh: State) -> State:
    """An object like `fresh`. An array keeps its shape, but an axis that starts empty may grow."""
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
        require(all(n in (0, m) for n, m in zip(fresh.shape, value.shape, strict=True)), name)
    elif typing.get_origin(kind) is list and attrs.has(item := typing.get_args(kind)[0]):
        require(type(value) is list, name)
        return [from_plain(entry, item()) for entry in value]
    else:
        require(_is_a(value, kind), name)
    return value


def _is_a(value: Any, kind: Any) -> bool:
    if kind == Array:
        return isinstance(value, np.ndarray)
    parts, origin = typing.get_args(kind), typing.get_origin(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_is_a(value, part) for part in parts)
    if origin is list:
        if type(value) is not list:
            return False
        if parts[0] is float:  # the one kind of list that gets long
            return set(map(type, value)) <= {float}
        return all(_is_a(item, parts[0]) for item in value)
    if kind is int:
        return type(value) is int and 0 <= value <= LARGEST_COUNT
    return type(value) is (origin or kind)


def no_numbers() -> Array:
    return np.zeros(0)


def no_rows() -> Array:
    return np.zeros((0, 0))
