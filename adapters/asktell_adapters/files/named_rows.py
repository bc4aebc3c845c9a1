"""A table with a named row of settings in each line, such as a file of plans."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

from asktell_adapters.files import sources, summaries, tables
from asktell_adapters.files.numbers import is_gap, is_number, without_grouping
from asktell_adapters.files.text import FileError, quoted

_MOST_BYTES = 2**26
_FLAGS = {"true": True, "false": False}
_MARKS_OF_A_GAP = ("", "#n/a", "n/a", "nan")  # "none" may well be a category

Value = int | float | str | bool


class NamedRows(NamedTuple):
    rows: dict[str, dict[str, Value]]
    places: dict[str, str]  # of each row: its file and line
    header: str  # the same of the header


def read_named_rows(path: Path, *titles: str, is_optional: bool = False) -> NamedRows:
    """The names are under the first of these `titles` that is there; or else rows are numbered."""
    column = titles[0]

    def header_of(text: str) -> tables.Header:
        for title in titles:
            with contextlib.suppress(FileError):
                return tables.find_header(text, [title], str(path))
        header = tables.first_header(text, str(path))
        if is_optional:
            return header
        raise FileError(f"{path}, line {header.line}: there is no column {column!r} for the names")

    text = sources.table_text(path, str(path), None, header_of, _MOST_BYTES)
    table = tables.Table(text, header_of(text), str(path), align=True)
    column = next((own for own in titles if tables.present(table.header, [own])), column)
    summaries.drop(table, tables.present(table.header, [column]))
    header, columns = f"{path}, line {table.header.line}", {}
    for place, name in enumerate(table.header.names):
        if name and tables.key_of(name) != column:
            columns[tables.from_text(name)] = _values(table, name)
        elif not name and place and any(row[place] for row in table.rows):  # the first is an index
            raise FileError(f"{header}: column {place + 1} has no name")
    if not (columns and table.rows):
        raise FileError(f"{header}: there is no {'row under it' if columns else 'other column'}")
    names = [str(number + 1) for number in range(len(table.rows))]
    if tables.present(table.header, [column]):
        names = [tables.from_text(cell) for cell in table.cells(column)]
    found = NamedRows({}, {}, header)
    for i, name in enumerate(names):
        if not name:
            raise FileError(f"{table.where(i)}: the {column} has no name")
        if name in found.rows:
            first = found.places[name].rpartition(", ")[2]
            raise FileError(f"{table.where(i)}: the name {quoted(name)} is that of {first} too")
        found.rows[name] = {key: values[i] for key, values in columns.items()}
        found.places[name] = table.where(i)
    return found


def _values(table: tables.Table, column: str) -> list[Value]:
    """Whole numbers, numbers, true and false, or else text: the same kind all the way down."""
    cells = [tables.from_text(cell) for cell in table.cells(column)]
    are_numbers = [*map(is_number, without_grouping(cells))]
    is_numeric = 2 * sum(are_numbers) >= len(cells)
    for i, cell in enumerate(cells):
        if cell.lower() in _MARKS_OF_A_GAP or (is_numeric and is_gap(cell)):
            raise FileError(f"{table.where(i)}: there is no value for {column}")
        if not is_numeric and re.fullmatch(
            r"[^\w\s]{0,2} ?[\d.,]+ ?[^\w\s]{1,2}|[$\u20ac\u00a3] ?[\d.,]+", cell
        ):
            raise FileError(
                f"{table.where(i)}: write {column} as a plain number, not {quoted(cell)}"
            )
    if is_numeric:
        numbers = table.numbers(column).tolist()
        is_whole = all(number.is_integer() and abs(number) < 2**50 for number in numbers)
        return [int(number) if is_whole else number for number in numbers]
    if all(cell.lower() in _FLAGS for cell in cells):
        return [_FLAGS[cell.lower()] for cell in cells]
    return [*cells]
