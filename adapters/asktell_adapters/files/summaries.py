"""The rows of totals and averages that people put under a table."""

import contextlib
import logging
import re
from collections.abc import Collection

import numpy as np

from asktell.labels.dates import is_time
from asktell_adapters.files.numbers import is_number, last_digit, read_number
from asktell_adapters.files.tables import Table
from asktell_adapters.files.text import FileError, quoted

_WORDS = re.compile(
    r"(grand |sub)?(totals?|sum\w*|average|avg|mean|median|min(imum)?|max(imum)?|count|range|"
    r"st(andar)?d?[. ]*dev\w*|std|sd|mittel(wert)?|durchschnitt|gesamt|moyenne|somme|promedio|"
    r"media)\b\W*(\w+\W*)?",
    re.IGNORECASE,
)
_MOST_ROWS = 10

_log = logging.getLogger("asktell")


def drop(table: Table, labels: Collection[str] = ()) -> None:
    """Leave out those at the end. In the columns `labels`, such a word may name a reading."""
    named = {table.header.place(column, table.name) for column in labels}
    end = max((i + 1 for i, row in enumerate(table.rows) if any(row)), default=0)
    first = end
    while first > max(2, end - _MOST_ROWS) and _may_be_summary(
        table.rows[first - 1], table.rows[0]
    ):
        first -= 1
    above = [row for row in table.rows[:first] if any(row)]
    for i in range(end - 1, first - 1, -1):
        row = table.rows[i]
        place = next((k for k, cell in enumerate(row) if _WORDS.fullmatch(cell)), None)
        cells = [own[place] for own in above[:100]] if place is not None else ["text"]
        is_foreign = all(not cell or is_number(cell) or is_time(cell) for cell in cells)
        is_foreign &= place is not None and not any(map(is_number, row[: place or 0]))
        if is_foreign or (place not in named and _sums_up(row, above, table.decimal)):
            what = "sums up the others" if place is None else f"is headed {quoted(row[place])}"
            _log.warning("%s %s, so it is left out", table.where(i), what)
            del table.rows[i], table.lines[i]


def _may_be_summary(row: list[str], usual: list[str]) -> bool:
    return not any(row) or any(map(_WORDS.fullmatch, row)) or (not row[0] and bool(usual[0]))


def _sums_up(row: list[str], above: list[list[str]], decimal: str | None) -> bool:
    """Whether each of its numbers is the mean or the sum of its column."""
    places = [k for k, cell in enumerate(row) if is_number(cell)]
    with contextlib.suppress(FileError):
        for k in places:
            column = np.array([read_number(own[k], decimal) for own in above if own[k]])
            value, digit = read_number(row[k], decimal), last_digit(row[k], decimal)
            figures = np.array([column.sum(), column.sum() / max(len(column), 1)])
            if not (
                np.abs(figures - value) <= min(digit, 0.01 * abs(value)) / 2 + 1e-9 * abs(value)
            ).any():
                return False
        return len(places) > 1 and len(above) > 2
    return False
