"""What a run gives back: one number, an array, or named numbers and arrays."""

import decimal
import functools
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from asktell.checks import Array, shown
from asktell.errors import TrialError
from asktell.plain import no_numbers, require
from asktell.problem import frames
from asktell.problem.series import Series
from asktell.problem.space import labels_of

UNNAMED = "value"
MOST_NUMBERS = 1_000_000
MOST_OUTPUTS = 10_000

Shapes = dict[str, tuple[int, ...]]


@functools.lru_cache(maxsize=8)
def shapes_of(layout: str) -> Shapes:
    return {name: tuple(shape) for name, shape in json.loads(layout or "[]")}


@attrs.frozen
class Outputs:
    """All of a run's numbers in one array. `layout` is JSON: pairs of a name and a shape."""

    layout: str = ""  # empty for a run that gave one plain number, or none
    values: Array = attrs.field(
        factory=no_numbers,
        eq=attrs.cmp_using(eq=functools.partial(np.array_equal, equal_nan=True)),
    )

    @classmethod
    def of(cls, named: Mapping[str, Array]) -> Self:
        layout = json.dumps([[name, array.shape] for name, array in named.items()])
        return cls(layout, np.concatenate([array.ravel() for array in named.values()]))

    def check(self) -> None:
        shapes = shapes_of(self.layout)
        sizes = [n for shape in shapes.values() for n in shape]
        require(all(type(n) is int and n >= 0 for n in sizes), "an output's shape")
        require(all(type(name) is str for name in shapes), "an output's name")
        require(sum(map(math.prod, shapes.values())) == len(self.values), "the outputs")

    def arrays(self) -> dict[str, Array]:
        named, begin = {}, 0
        for name, shape in shapes_of(self.layout).items():
            named[name] = self.values[begin : (begin := begin + math.prod(shape))].reshape(shape)
        return named

    def by_name(self) -> dict[str, Any]:
        """For users: floats, and arrays of their own."""
        return {name: a.copy() if a.ndim else float(a) for name, a in self.arrays().items()}


NO_OUTPUTS = Outputs()


class Labelled(NamedTuple):
    """Arrays by name, and what pandas said of them."""

    arrays: dict[str, Array]
    labels: dict[str, list[str]]  # of the rows
    paired: Mapping[str, Series] = {}  # the whole of those that a program has paired already
    columns: Mapping[str, list[str]] = {}  # of those that are frames
    # The columns that may be labels: by the name of their frame, which is empty if it is all.
    guides: Mapping[str, dict[str, list[str]]] = {}

    def labelled_by(self, on: Sequence[str], name: str) -> list[str] | None:
        """An output's labels: from these columns if it has them, and else from its index."""
        values, parts = self.arrays[name], []
        for column in on:
            guides = self.guides.get(name, self.guides.get("", {}))
            if column in guides:
                parts.append(guides[column])
            elif column in self.columns.get(name, ()):
                parts.append(frames.texts(values[:, self.columns[name].index(column)]))
            elif column in self.arrays and self.arrays[column].ndim == 1:
                parts.append(frames.texts(self.arrays[column]))
        if on and len(parts) == len(on) and {(len(own),) for own in parts} == {values.shape[:1]}:
            return [" ".join(cells) for cells in zip(*parts, strict=True)]
        index = self.labels.get(name)
        is_of_a_frame = name in self.guides or "" in self.guides
        is_a_count = on and is_of_a_frame and index == frames.texts(range(len(index or ())))
        return None if is_a_count else index


def by_columns(name: str, values: Array, columns: list[str], wanted: list[str]) -> Array:
    """A frame's columns in the wanted order. Those that pandas only numbered pair by position."""
    counted = [[str(i) for i in range(len(own))] == own for own in (columns, wanted)]
    if columns == wanted or (counted[0] != counted[1] and not set(columns) & set(wanted)):
        return values
    for column in wanted:
        if columns.count(column) != 1:
            raise TrialError(
                f"{name} must have one column named {column!r}, as was observed, and has "
                f"{shown(columns)}; use .to_numpy() to pair columns by position"
            )
    return values[:, [columns.index(column) for column in wanted]]


def read_result(result: object) -> float | Labelled:
    """A result as plain data that any process can unpickle. None becomes NaN."""
    if isinstance(result, float):
        return float(result)
    if isinstance(result, Labelled):
        return result
    if has_names(result):
        return read_named(result, "a result")
    array = read_array(result, "a result")
    if array.size == 1:
        return float(array.item())
    return Labelled({UNNAMED: array}, row_labels({UNNAMED: result}))


def has_names(given: object) -> bool:
    return isinstance(given, Mapping) or frames.is_frame(given) or labels_of(given) is not None


def read_named(given: Any, what: str) -> Labelled:
    names = list(given.keys())  # which a DataFrame and a Series have too
    if not 0 < len(names) <= MOST_OUTPUTS:
        raise TrialError(
            f"{what} must have from 1 to {MOST_OUTPUTS:,} names, not {len(names):,}; "
            "put many numbers in an array"
        )
    for name in names:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise TrialError(f"a name in {what} must be printable text, not {shown(name)}")
    if len(set(names)) < len(names):
        raise TrialError(f"{what} has a name twice")
    guides, columns, arrays, count = dict[str, dict[str, list[str]]](), {}, {}, 0
    if frames.is_frame(given):
        guides[""], given = frames.label_columns(given), _numbers_of(given, what)
    entries = {str(name): given[name] for name in names if name in given}
    for name, entry in entries.items():
        if frames.is_frame(entry):
            guides[name], entries[name] = frames.label_columns(entry), _numbers_of(entry, what)
            columns[name] = [str(column) for column in entries[name].columns]
    for name, entry in entries.items():
        arrays[name] = read_array(entry, f"{name!r} in {what}")
        _require_size(count := count + arrays[name].size, what)
    whole = getattr(given, "whole_series", {}) if isinstance(given, dict) else {}
    paired = {name: Series(*own) for name, own in whole.items()}
    return Labelled(arrays, row_labels(entries), paired, columns, guides)


def _numbers_of(frame: Any, what: str) -> Any:
    """Without its columns of text or dates."""
    kept = [not frames.holds_labels(column) for _, column in frame.items()]
    if not any(kept):
        raise _not_numbers(frame, what)
    return frame.loc[:, kept]


def row_labels(entries: Mapping[str, Any]) -> dict[str, list[str]]:
    return {name: frames.texts(own.index) for name, own in entries.items() if hasattr(own, "iloc")}


def _require_size(count: int, what: str) -> None:
    if count > MOST_NUMBERS:
        raise TrialError(
            f"{what} has over {MOST_NUMBERS:,} numbers; thin its series, or keep them in files"
        )


def read_array(given: Any, what: str) -> Array:
    if given is None or isinstance(given, numbers.Real | decimal.Decimal):
        return np.array(_number(given, what))
    if isinstance(given, list | tuple | range):
        _require_size(len(given), what)
    try:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        array = np.asarray(given)
    except Exception:  # a tensor that tracks gradients refuses this in its own way
        return np.array(_number(given, what))
    _require_size(array.size, what)
    if array.dtype.kind in "fiub":
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    if array.dtype.kind != "O":
        raise _not_numbers(given, what)
    return np.array([_number(entry, what) for entry in array.flat], float).reshape(array.shape)


def _number(given: Any, what: str) -> float:
    if given is None or type(given).__name__ == "NAType":
        return math.nan
    if not hasattr(given, "__float__") or isinstance(given, np.complexfloating | str):
        raise _not_numbers(given, what)
    try:
        return float(given)
    except OverflowError:
        return math.inf
    except Exception:
        if isinstance(given, decimal.Decimal):
            return math.nan
        raise _not_numbers(given, what) from None


def _not_numbers(given: object, what: str) -> TrialError:
    return TrialError(
        f"{what} must be a real number or an array of them, not {shown(given)} "
        f"({type(given).__name__})"
    )
