"""CSV with any usual delimiter, with titles above the header and blank rows among the data."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from asktell_adapters.files.text import FileError, quoted, suggestion

_DELIMITERS = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES = 1000


def _key(cell: str) -> str:
    return " ".join(cell.lstrip("#").split()).casefold()


def rows_of(
    text: str, delimiter: str, name: str, lines_before: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    lines = (line.strip(" \n") + "\n" if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield lines_before + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise FileError(f"{name}, line {lines_before + reader.line_num}: {error}") from error


class Header(NamedTuple):
    line: int
    delimiter: str
    width: int
    places: list[int]  # of the wanted columns

    def decimal_mark(self, cells: Sequence[str]) -> str | None:
        """A spreadsheet that writes semicolons most likely writes decimal commas."""
        if self.delimiter == ";" and any(re.fullmatch(r"[+-]?\d+,\d+", cell) for cell in cells):
            return ","
        return None


def find_header(text: str, columns: Sequence[str], name: str) -> Header:
    """The first line that names all of `columns`, in any letter case."""
    wanted = [_key(column) for column in columns]
    seen: set[str] = set()
    for number, line in enumerate(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES], 1):
        for delimiter in _DELIMITERS:
            # A title may hold the words; only a file with no other delimiter is split at spaces.
            if delimiter == " " and any(mark in text[: 2**16] for mark in _DELIMITERS[:-1]):
                continue
            cells = next(rows_of(line, delimiter, name, number - 1), (0, [""]))[1]
            keys = [_key(cell) for cell in cells]
            if set(wanted) <= set(keys):
                return _header(number, delimiter, cells, columns, name)
            if len(seen) < 1000:
                seen.update(keys[:1000])
    missing = next((column for column in columns if _key(column) not in seen), columns[0])
    raise FileError(
        f"{name} has no header line with {' and '.join(map(quoted, columns))}."
        + suggestion(missing, seen - set(wanted))
    )


def _header(
    line: int, delimiter: str, cells: list[str], columns: Sequence[str], name: str
) -> Header:
    if delimiter == " " and cells[0] == "#":
        cells = cells[1:]
    places = []
    for column in columns:
        found = [i for i, cell in enumerate(cells) if cell == column]
        found = found or [i for i, cell in enumerate(cells) if _key(cell) == _key(column)]
        if len(found) != 1:
            raise FileError(f"{name}, line {line}: several columns are named {quoted(column)}")
        places += found
    width = max(i for i, cell in enumerate(cells) if cell) + 1
    return Header(line, delimiter if len(cells) > 1 else ";", width, places)


def cells_of(row: list[str], header: Header, where: str) -> list[str]:
    """The wanted cells of a row that fits its header."""
    if any(row[header.width :]):
        raise FileError(
            f"{where} has more cells than the header; if that comes of a decimal comma, "
            "put the number in quotes or separate the columns with semicolons"
        )
    return [row[place] if place < len(row) else "" for place in header.places]


def as_text(cell: object) -> object:
    """A cell that no spreadsheet will run as a formula."""
    if isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{cell}"
    return cell
