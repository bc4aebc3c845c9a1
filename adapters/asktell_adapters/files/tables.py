"""CSV with any usual delimiter, with titles above the header and blank rows among the data."""

import csv
import functools
import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from asktell.labels.columns import folded, names_a_label
from asktell.labels.dates import is_time
from asktell_adapters.files import quoting
from asktell_adapters.files.numbers import (
    Numbers,
    is_gap,
    is_number,
    read_numbers,
    shows_decimal_comma,
    without_grouping,
)
from asktell_adapters.files.text import FileError, quoted, suggestion

_DELIMITERS = (",", ";", "\t", "|")
_MOST_TITLE_LINES = 1000
_LIKE_A_FORMULA = re.compile(r"'*\s*[=+@-]")  # with any guards, so that one more can be undone
_RULE = re.compile(r"(?=.*[-=_]{3})[-=_+: ]*|```\w*\s*")  # drawn under or around a table
_INDEX_WORDS = re.compile(
    r"|t|x|id|index|step|name|label|record|site_no|.*(?:time|date|hour|day|year).*"
)
_LABEL_WORDS = ("x", "name", "label", "site", "station")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")

_log = logging.getLogger("asktell")


def names_an_index(column: str) -> bool:
    return bool(_INDEX_WORDS.fullmatch(key_of(column)))


def key_of(cell: str) -> str:
    return folded(from_text(cell).lstrip("#\ufeff"))


def rows_of(
    text: str, delimiter: str, name: str, lines_before: int = 0, keep_blank: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each row, with its line number."""
    lines = text.removesuffix("\n").split("\n") if text else []
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    plain = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, cells in (
            quoting.records(lines, delimiter) if '"' in text else enumerate(plain, 1)
        ):
            row = [cell.strip() for cell in cells]
            if keep_blank or any(row):
                yield lines_before + number, row
    except csv.Error as error:
        number = error.args[0] if len(error.args) > 1 else plain.line_num
        raise FileError(f"{name}, line {lines_before + number}: {error.args[-1]}") from error


class Header(NamedTuple):
    line: int
    delimiter: str
    names: tuple[str, ...]

    def decimal_mark(self, cells: Sequence[str]) -> str | None:
        """A spreadsheet that writes semicolons most likely writes decimal commas."""
        if self.delimiter == ";" and any(re.fullmatch(r"[+-]?\d+,\d+", cell) for cell in cells):
            return ","
        return None

    def place(self, column: str, file: str) -> int | None:
        found = _places(self.names).get(key_of(column), [])
        found = [i for i in found if from_text(self.names[i]) == column] or found
        if len(found) > 1:
            raise FileError(f"{file}, line {self.line}: several columns are named {quoted(column)}")
        return found[0] if found else None

    def require_fit(self, row: list[str], where: str) -> None:
        if any(row[len(self.names) :]):
            raise FileError(
                f"{where} has more cells than the header; if that comes of a decimal comma, "
                "put the number in quotes or separate the columns with semicolons"
            )


def find_header(text: str, columns: Sequence[str], name: str, one_of: Sequence[str] = ()) -> Header:
    """The first line that names all of `columns` and any of `one_of`, in any letter case."""
    wanted, choices = {key_of(column) for column in columns}, {key_of(c) for c in one_of}
    lines = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    found: dict[int, Header] = {}
    for number, line in enumerate(lines, 1):
        words = folded(line)
        if not any(key.partition(" ")[0] in words for key in wanted | choices):
            continue
        for delimiter in (*_DELIMITERS, " "):
            cells = _cells(line, delimiter)
            keys = {key_of(cell) for cell in cells}
            if wanted <= keys and (not choices or choices & keys):
                found[number] = Header(number, delimiter if len(cells) > 1 else ";", tuple(cells))
                break
    # A title may hold the words too, so a line with numbers right under it comes first.
    ranked = sorted(found.values(), key=lambda header: header.delimiter == " ")
    for header in ranked:
        below = range(header.line + 1, min(header.line + 5, len(lines)) + 1)
        own = itertools.takewhile(lambda number: number not in found, below)
        if any(_is_row(lines[number - 1], header, wanted | choices) for number in own):
            return header
    if ranked and (ranked[0].delimiter != " " or not set(text[: 2**16]) & set(_DELIMITERS)):
        return ranked[0]
    split = (_cells(line, mark)[:1000] for line in lines[:50] for mark in (*_DELIMITERS, " "))
    seen = {key_of(cell) for cells in split for cell in cells}
    missing = [column for column in columns if key_of(column) not in seen] or [*one_of, *columns]
    either = [" or ".join(map(quoted, one_of[:10]))] if one_of else []
    raise FileError(
        f"{name} has no header line with {' and '.join([*map(quoted, columns[:10]), *either])}."
        + suggestion(missing[0], seen - wanted)
    )


def _is_row(line: str, header: Header, keys: set[str]) -> bool:
    row = _cells(line, header.delimiter)
    named = zip(header.names, row, strict=False)
    fits = len(row) == len(header.names) or (header.delimiter != " " and len(row) > 1)
    return fits and any(key_of(name) in keys and is_number(cell) for name, cell in named)


def first_header(text: str, name: str) -> Header:
    """For a file whose columns are not known: the widest line of words above the first number."""
    lines = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    for delimiter in (*reversed(_DELIMITERS), " "):
        rows = [_cells(line, delimiter) for line in lines]
        titles = list(itertools.takewhile(lambda row: not any(map(is_number, row)), rows))
        widest = max(titles, key=len, default=[])
        if len(widest) > 1 and len(titles) < len(rows) and len(rows[len(titles)]) > 1:
            return Header(titles.index(widest) + 1, delimiter, tuple(widest))
    words = list(itertools.takewhile(lambda line: not is_number(line.strip('" ')), lines))
    if not (named := [i for i, line in enumerate(words) if line.strip('" ')]):
        raise FileError(f"{name} has no header line that names its columns")
    return Header(named[-1] + 1, ";", tuple(_cells(words[named[-1]], ";")))


def present(header: Header, columns: Iterable[str]) -> list[str]:
    return [column for column in columns if key_of(column) in _places(header.names)]


@functools.lru_cache(maxsize=8)
def _places(names: tuple[str, ...]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        places.setdefault(key_of(name), []).append(i)
    return places


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        _, cells = next(rows_of(line, delimiter, ""), (0, [""]))
    except FileError:  # a line too long for one cell, when split at the wrong mark
        return [""]
    if delimiter == " " and cells[0] == "#":
        cells = cells[1:]
    while cells and not cells[-1]:
        cells.pop()
    return cells or [""]


class Table:
    """The rows under a header, without comments, rules and repeats of the header.

    Where blanks part the cells, an empty one does not show. With `align`, the cells of a short row
    go to the columns that they stand in.
    """

    def __init__(
        self, text: str, header: Header, name: str, keep_blank: bool = False, align: bool = False
    ) -> None:
        self.header, self.name = header, name
        self.lines: list[int] = []
        self.rows: list[list[str]] = []
        self.short_rows: dict[int, int] = {}  # by line: its cells, if fewer than the header's
        body = "".join(text.split("\n", header.line)[header.line :])
        width, short = len(header.names), list[int]()
        rows = list(rows_of(body, header.delimiter, name, header.line, keep_blank))
        # If all begin so, it is with labels such as #3.
        has_comments = not all(row[0].startswith("#") for _, row in rows if any(row))
        for line, row in rows:
            if row and not row[0][:1].isdigit() and self._is_furniture(row, has_comments):
                continue
            if len(row) > width:
                header.require_fit(row, f"{name}, line {line}")
            elif len(row) < width:
                if width > 1 and not any(row):
                    continue
                self.short_rows[line] = len(row)
                if align and header.delimiter == " ":
                    short.append(len(self.rows))
                row += [""] * (width - len(row))
            self.lines.append(line)
            self.rows.append(row)
        if short:
            self._align(text.expandtabs().split("\n"), short)

    def _align(self, lines: list[str], short: list[int]) -> None:
        """A column reaches as far as its name and the cells of the whole rows do."""
        width, shorts = len(self.header.names), {self.lines[i] for i in short}
        whole = [
            number for number in (self.header.line, *self.lines[:1000]) if number not in shorts
        ]
        spans = [
            [word.span() for word in re.finditer(r"\S+", lines[n - 1])][-width:] for n in whole
        ]
        reaches = [(min(own)[0], max(end for _, end in own)) for own in zip(*spans, strict=False)]
        gaps = [later[0] - own[1] for own, later in itertools.pairwise(reaches)]
        # Single blanks between all the cells are no layout, and may line up by chance.
        is_laid_out = min(gaps, default=0) > 0 and any(
            "  " in lines[n - 1] for n in (*whole, *shorts)
        )
        for i in short:
            row = [""] * width
            for word in re.finditer(r"\S+", lines[self.lines[i] - 1]):
                under = [
                    k for k, (a, b) in enumerate(reaches) if word.start() < b and a < word.end()
                ]
                if not is_laid_out or len(under) != 1 or row[under[0]]:
                    raise FileError(
                        f"{self.where(i)} has fewer cells than the header, and they do not stand "
                        "under it, so it cannot be told which is empty; write NA there"
                    )
                row[under[0]] = word[0]
            self.rows[i] = row

    @functools.cached_property
    def _keys(self) -> list[str]:
        return [key_of(name) for name in self.header.names]

    def _is_furniture(self, row: list[str], has_comments: bool) -> bool:
        if has_comments and re.match(r"#(?!(N/A|NA|\w+(/0)?!)$)", row[0]):  # but no formula's error
            return True
        if key_of(row[0]) == self._keys[0]:  # files joined end to end repeat their header
            return [key_of(cell) for cell in row[: len(self._keys)]] == self._keys
        return bool(_RULE.fullmatch(" ".join(row)))

    def where(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"

    def cells(self, column: str) -> list[str]:
        place = self.header.place(column, self.name)
        if place is None:
            raise FileError(
                f"{self.name} has no column {quoted(column)}."
                + suggestion(column, self.header.names[:1000])
            )
        return [row[place] for row in self.rows]

    def labels(self, columns: Sequence[str]) -> list[str]:
        """Several columns, such as a date and a time, make one label."""
        return [" ".join(cells).strip() for cells in zip(*map(self.cells, columns), strict=True)]

    @functools.cached_property
    def decimal(self) -> str | None:
        cells = [cell for row in self.rows for cell in row if "," in cell]
        if any(map(shows_decimal_comma, cells)):
            return ","
        return self.header.decimal_mark(cells) if len(self.header.names) > 1 else None

    def numbers(
        self,
        column: str,
        decimal: str | None = None,
        gaps: Sequence[str] = (),
        is_typed: bool = True,
    ) -> Numbers:
        """A program does not group thousands, so only what `is_typed` may."""
        cells = without_grouping(["" if cell in gaps else cell for cell in self.cells(column)])
        if (decimal := decimal or self.decimal) == "," and is_typed:
            cells = [
                cell.replace(".", "") if _THOUSANDS.fullmatch(cell) else cell for cell in cells
            ]
        elif decimal is None and is_typed:
            self.question_points(cells)
        return read_numbers(cells, decimal, self.where)

    def question_points(self, cells: Sequence[str]) -> None:
        """Where semicolons part the cells, and nothing else tells, 1.200 may be a whole number."""
        if self.header.delimiter != ";" or len(self.header.names) < 2 or self._has_decimal_point:
            return
        if (row := next((i for i, c in enumerate(cells) if _THOUSANDS.fullmatch(c)), None)) is None:
            return
        doubt = f"{self.where(row)}: {quoted(cells[row])} could be thousands or a decimal fraction"
        remedy = 'For data, set decimal = "," or "." under [match]; or write it without grouping'
        if any(re.fullmatch(r"[+-]?[1-9]\d{1,2}", cell) for cell in cells):
            raise FileError(f"{doubt}. {remedy}")
        _log.warning("%s, and is taken for a fraction. %s", doubt, remedy)

    @functools.cached_property
    def _has_decimal_point(self) -> bool:
        pointed = (cell for row in self.rows for cell in row if cell.count(".") == 1)
        return any(is_number(cell) and not _THOUSANDS.fullmatch(cell) for cell in pointed)

    def guides(self, matched: Iterable[str]) -> dict[str, list[str]]:
        """The other columns that look like labels, by their names or as times."""
        taken = set(map(key_of, matched))
        return {
            name: [row[place] for row in self.rows]
            for place, name in enumerate(self.header.names)
            if self.rows and name and key_of(name) not in taken
            if names_a_label(name) or key_of(name) in _LABEL_WORDS or is_time(self.rows[0][place])
        }

    def drop_units(self, columns: Sequence[str]) -> str | None:
        """Leave out a first row that has words in `columns` and no number. Gives its place."""
        if len(self.rows) < 2 or any(is_number(cell) or is_time(cell) for cell in self.rows[0]):
            return None
        first = [self.cells(column)[0] for column in columns]
        if all(is_gap(cell) and cell != "-" for cell in first):  # a dash is for no unit
            return None
        if any(re.match(r"[+-]?[\d.*](?!/)", cell) for cell in first):
            return None
        where = self.where(0)
        del self.rows[0], self.lines[0]
        return where


def as_text(cell: object) -> object:
    """A cell that no spreadsheet will run as a formula."""
    if isinstance(cell, str) and _LIKE_A_FORMULA.match(cell):
        return f"'{cell}"
    return cell


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if cell[:1] == "'" and _LIKE_A_FORMULA.match(cell) else cell
