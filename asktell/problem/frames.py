"""What a pandas object says of its rows and columns. pandas itself is never imported."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from asktell import checks
from asktell.errors import SettingsError
from asktell.labels.columns import names_a_label
from asktell.labels.scales import as_numbers


def is_frame(given: object) -> bool:
    return hasattr(given, "iloc") and hasattr(given, "columns")


def texts(labels: Iterable[Any]) -> list[str]:
    return [repr(float(own)) if isinstance(own, numbers.Real) else _moment(own) for own in labels]


def _moment(label: Any) -> str:
    """One moment has one label, in whichever time zone it is told."""
    return str(label.tz_convert("UTC") if getattr(label, "tz", None) else label)


def label_columns(frame: Any) -> dict[str, list[str]]:
    """The columns of text or dates, which can only be labels, and those named for a time."""
    found = {}
    for name, column in frame.items():
        if holds_labels(column) or names_a_label(str(name)):
            found[str(name)] = texts(column)
    return found


def holds_labels(column: Any) -> bool:
    if column.dtype.kind in "Mm":
        return True
    entries = column.dropna() if column.dtype.kind in "OSU" else ()
    is_text = len(entries) > 0 and all(
        isinstance(own, str) or hasattr(own, "isoformat") for own in entries
    )
    return is_text and (as_numbers(texts(entries)) is None or names_a_label(str(column.name)))


def rising(guides: dict[str, list[str]]) -> dict[str, list[str]]:
    """Without the columns of numbers that fall, which are data whatever their names."""
    numbers = {name: as_numbers(labels) for name, labels in guides.items()}
    return {
        k: guides[k] for k, own in numbers.items() if own is None or (own[1:] >= own[:-1]).all()
    }


def named_rows(given: Any, name_column: str, what: str) -> list[tuple[str, Any]]:
    """Of a mapping; a list, named "1", "2" and so on; or a DataFrame, by a column or its index."""
    if isinstance(given, Mapping):
        return [(str(name), row) for name, row in given.items()]
    if is_frame(given):
        if len(set(given.columns)) < len(given.columns):
            raise SettingsError(f"{what.lower()} has a column twice")
        rows = given.astype(object).where(given.notna(), None).to_dict("records")
        if name_column not in given.columns:
            return list(zip(map(str, given.index), rows, strict=True))
        return [("" if (name := row.pop(name_column)) is None else str(name), row) for row in rows]
    if isinstance(given, list | tuple):
        return [(str(number), row) for number, row in enumerate(given, 1)]
    raise SettingsError(
        f'{what} takes a mapping such as {{"today": {{"nurses": 6}}, "lean": {{"nurses": 5}}}}, a '
        f"list or a DataFrame, not {checks.shown(given)}"
    )
