"""A script that prints a workbook's sheets as JSON: their names, and each as lines of cells.

It runs in a process of its own under a cap on memory, since a file of a few bytes can name a cell
so far off that the library would ask for all the memory there is.
"""

import contextlib
import csv
import datetime
import io
import json
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

MOST_CELLS = 5_000_000
_MOST_MEMORY = 2**30
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_ISO_DURATION = re.compile(r"PT(\d{1,7})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_UNCALCULATED = rb'<c\1 t="inlineStr"><is><t>a formula with no saved result</t></is></c>'
# A library that calculates nothing saves 0 as each result, and asks for a calculation on loading.
_ASKS_FOR_CALCULATION = re.compile(rb'<calcPr\b[^<>]*fullCalcOnLoad="(1|true)"')
_PLACEHOLDER = rb'<c( r="\w+")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)<v>0</v></c>', _UNCALCULATED
_ODS_TAG = re.compile(r"<table:(table|table-row|(?:covered-)?table-cell)(\s[^<>]*|/?)>")
# The library would read the first as 0, and the second as an empty cell.
_MENDS = (
    (
        rb'(<table:table-cell[^<>]*?) office:value="0"([^<>]*>\s*)<text:p>(?:#|Err:)[^<]*</text:p>',
        rb"\1\2<text:p/>",
    ),
    (
        rb'<c( r="\w+")(?![^<>]* t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>',
        _UNCALCULATED,
    ),
)

Merge = tuple[int, int, int]  # its first row, its first column and its last row


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else str(cell)
        return text + "0" * bool(_LIKE_THOUSANDS.fullmatch(text))  # a number is in no doubt
    if isinstance(cell, str) and (found := _ISO_DURATION.fullmatch(cell)):
        hours, minutes, seconds = map(float, found.groups())
        cell = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell).total_seconds(), 3), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return "-" * (cell.days < 0) + clock
    return " ".join(str(cell).split())


def _with_elapsed_times(rows: list[list[Any]]) -> Iterator[list[Any]]:
    """In a column of clock times, the library gives those from 24:00 on as dates.

    They count from the workbook's first day, which is in 1900 or in 1904.
    """
    clocks = {i for row in rows for i, cell in enumerate(row) if isinstance(cell, datetime.time)}
    for row in rows:
        for i in clocks:
            if isinstance(day := row[i], datetime.date) and day.year < 1908:
                moment = datetime.datetime.fromisoformat(day.isoformat())
                # The system of 1900 has a 29 February that never was.
                early = (1899, 12, 31) if (day.year, day.month) < (1900, 3) else (1899, 12, 30)
                row[i] = moment - datetime.datetime(*((1904, 1, 1) if day.year >= 1904 else early))
        yield row


def _fill_down(rows: list[list[Any]], start: tuple[int, int], merges: Iterable[Merge]) -> None:
    """A cell that is merged over several rows stands in each of them."""
    for first, column, last in merges:
        top, place = first - start[0], column - start[1]
        if 0 <= top < len(rows) and 0 <= place < len(rows[top]):
            for row in rows[top + 1 : last + 1 - start[0]]:
                row[place] = rows[top][place]


def _ods_merges(data: bytes) -> list[list[Merge]]:
    """By sheet. The library gives those of the other formats."""
    found: list[list[Merge]] = []
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        content = archive.read("content.xml").decode(errors="replace")
    row = next_row = column = 0
    for tag, attributes in (match.groups() for match in _ODS_TAG.finditer(content)):
        counts = {key: int(n) for key, n in re.findall(r'number-([\w-]+)="(\d{1,9})"', attributes)}
        if tag == "table":
            found, next_row = [*found, []], 0
        elif tag == "table-row":
            row, next_row, column = next_row, next_row + counts.get("rows-repeated", 1), 0
        else:
            found[-1] += (
                [(row, column, row + counts["rows-spanned"] - 1)]
                if "rows-spanned" in counts
                else []
            )
            column += counts.get("columns-repeated", 1)
    return found


def _mended(data: bytes) -> io.BytesIO:
    if not data.startswith(b"PK"):
        return io.BytesIO(data)
    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(mended, "w") as new:
        is_stale = "xl/workbook.xml" in old.namelist() and _ASKS_FOR_CALCULATION.search(
            old.read("xl/workbook.xml")
        )
        mends = [*_MENDS, *[_PLACEHOLDER] * bool(is_stale)]
        for name in dict.fromkeys(old.namelist()):
            member = old.read(name)
            for pattern, replacement in mends if name.endswith(".xml") else ():
                member = re.sub(pattern, replacement, member)
            new.writestr(name, member, zipfile.ZIP_DEFLATED, 1)
    mended.seek(0)
    return mended


def _sheets(path: str, wanted: str | None) -> dict[str, str | None]:
    """None for a sheet that is not read: one that is not wanted, or hidden."""
    import python_calamine as calamine

    with open(path, "rb") as file:  # so that its contents say what it is, and not its name
        book = calamine.CalamineWorkbook.from_filelike(_mended(data := file.read()))
    ods_merges = _ods_merges(data) if b"opendocument.spreadsheet" in data[:200] else []
    found: dict[str, str | None] = dict.fromkeys(book.sheet_names)
    cells = 0
    for number, entry in enumerate(book.sheets_metadata):
        is_shown = entry.visible == calamine.SheetVisibleEnum.Visible
        is_wanted = is_shown if wanted is None else entry.name.casefold() == wanted.casefold()
        if is_wanted and entry.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(entry.name)
            if (cells := cells + sheet.height * sheet.width) > MOST_CELLS:
                raise MemoryError
            text = io.StringIO("\n" * (sheet.start or (0,))[0])
            text.seek(0, io.SEEK_END)
            table, ranges = sheet.to_python(), () if ods_merges else sheet.merged_cell_ranges
            merges = [(first, column, last) for (first, column), (last, _) in ranges or ()]
            _fill_down(table, sheet.start or (0, 0), ods_merges[number] if ods_merges else merges)
            rows = ([*map(_text, row)] for row in _with_elapsed_times(table))
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
            found[entry.name] = text.getvalue()
    return found


if __name__ == "__main__":
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such cap
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (_MOST_MEMORY, _MOST_MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        print(json.dumps(_sheets(sys.argv[1], next(iter(sys.argv[2:]), None))))
    except Exception as error:
        print(json.dumps("" if isinstance(error, MemoryError) else str(error) or "it is damaged"))
