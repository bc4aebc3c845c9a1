"""A file of runs that people made themselves, as rows of text: CSV, or JSON Lines.

A series takes a column for each entry (`flow[0]`, `flow[1]`), or a JSON list.
"""

import io
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from asktell_adapters.external.outputs import documents
from asktell_adapters.files import sources, summaries, tables
from asktell_adapters.files.text import FileError, TextFile

_MOST_BYTES = 2**28
_ELEMENT = re.compile(r"(.+)\[(\d{1,7})\]")

Cell = str | list[str]


class Row(NamedTuple):
    where: str
    cells: dict[str, Cell]
    decimal: str | None = "."
    labels: list[str] | None = None  # of its series, if these came with a row for each entry

    def text(self, column: str | None) -> str:
        cell = self.cells.get(column or "", "")
        return cell if isinstance(cell, str) else ""


class NoHeaderError(FileError):
    pass


def read_rows(
    path: Path,
    columns: Sequence[str],
    one_of: Sequence[str],
    whole: Sequence[str],
    sheet: str | None,
) -> tuple[str, list[Row]]:
    """The file's name and rows. The names in `whole` are never entries of a series."""

    def header_of(text: str) -> tables.Header:
        return tables.find_header(text, columns, name, one_of)

    if str(path) == "-":
        data = sys.stdin.buffer.read(_MOST_BYTES + 1)
        name, text = (
            "standard input",
            TextFile(io.BytesIO(data), "standard input").whole(_MOST_BYTES),
        )
    else:
        name = str(path)
        text = sources.table_text(path, name, sheet, header_of, _MOST_BYTES)
    if re.match(r"\s*(\[\s*)?\{", text):
        rows = list(_json_rows(text, name))
    else:
        try:
            header = header_of(text)
        except FileError as error:
            raise NoHeaderError(str(error)) from None
        rows = list(_table_rows(tables.Table(text, header, name, align=True), whole))
    if not rows:
        raise FileError(f"{name} has no results under its header")
    return name, rows


def _table_rows(table: tables.Table, whole: Sequence[str]) -> Iterator[Row]:
    summaries.drop(table)
    for cells_of_column in zip(*table.rows, strict=False) if table.decimal is None else ():
        table.question_points(cells_of_column)
    places: dict[str, int] = {}
    entries: dict[str, dict[int, int]] = {}
    singles, doubled = set(whole), {}
    for place, name in enumerate(map(tables.from_text, table.header.names)):
        if name not in singles and (element := _ELEMENT.fullmatch(name)):
            entries.setdefault(element[1], {})[int(element[2])] = place
        elif name in places and any(row[place] != row[places[name]] for row in table.rows):
            doubled[name] = f"(several columns are named {name})"  # an error once it is needed
        elif name:
            places[name] = place
    series = {name: [own[i] for i in sorted(own)] for name, own in entries.items()}
    for i, row in enumerate(table.rows):
        cells: dict[str, Cell] = {name: row[place] for name, place in places.items()}
        cells |= doubled
        for name, own_places in series.items():
            cells[f"output.{name}" if name in cells else name] = [row[p] for p in own_places]
        yield Row(table.where(i), cells, table.decimal)


def _json_rows(text: str, file: str) -> Iterator[Row]:
    """An object on each line, or one list of them."""
    if is_list := text.lstrip().startswith("["):
        try:
            items = documents.parse_json(text, False)
        except FileError as error:
            raise FileError(f"{file}: {error}") from None
    else:
        items = text.split("\n")
    for number, item in enumerate(items, 1):
        where = f"{file}, {'entry' if is_list else 'line'} {number}"
        try:
            record = item if is_list else documents.parse_json(item.strip() or "{}", False)
            if not isinstance(record, dict):
                raise FileError("it is not a JSON object")
            for key, prefix in (("params", "param."), ("outputs", "output.")):
                if isinstance(record.get(key), dict):
                    record |= {prefix + name: entry for name, entry in record.pop(key).items()}
            cells = {name: _json_cell(entry) for name, entry in record.items()}
        except FileError as error:
            raise FileError(f"{where}: {error}") from None
        if cells:
            yield Row(where, cells)


def _json_cell(entry: object) -> Cell:
    if isinstance(entry, list):
        try:
            return documents.flat(entry, "")
        except FileError:
            return "a list of other things"
    return "null" if entry is None else "an object" if isinstance(entry, dict) else str(entry)


def joined(
    rows: list[Row], marks: Sequence[str], series: Sequence[str], on: Sequence[str]
) -> list[Row]:
    """Rows that agree in `marks` as one, where each holds one entry of each series."""
    runs: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        runs.setdefault(tuple(map(row.text, marks)), []).append(row)
    found = []
    for members in runs.values():
        cells: dict[str, Cell] = {}
        for column in members[0].cells:
            texts = [row.text(column) for row in members]
            distinct = set(texts) - {""}
            cells[column] = texts if column in series or len(distinct) > 1 else "".join(distinct)
        labels = [" ".join(map(row.text, on)) for row in members]
        found.append(members[0]._replace(cells=cells, labels=labels))
    return found
