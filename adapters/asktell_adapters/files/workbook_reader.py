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
from collections.abc import Iterator
from typing import Any

MOST_CELLS = 5_000_000
_MOST_MEMORY = 2**30
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_ISO_DURATION = re.compile(r"PT(\d{1,7})H(\d\d?)M(\d\d?(?:\.\d+)?)S")
_DAY_ZERO = datetime.datetime(1899, 12, 31)
# The library would read the first as 0, and the second as an empty cell.
_MENDS = (
    (
        rb'(<table:table-cell[^<>]*?) office:value="0"([^<>]*>\s*)<text:p>(?:#|Err:)[^<]*</text:p>',
        rb"\1\2<text:p/>",
    ),
    (
        rb'<c( r="\w+")(?![^<>]* t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>',
        rb'<c\1 t="inlineStr"><is><t>a formula with no saved result</t></is></c>',
    ),
)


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
    """In a column of clock times, the library gives those from 24:00 on as dates of early 1900."""
    clocks = {i for row in rows for i, cell in enumerate(row) if isinstance(cell, datetime.time)}
    for row in rows:
        for i in clocks:
            if isinstance(day := row[i], datetime.date) and day.year == 1900 and day.month < 3:
                row[i] = datetime.datetime.fromisoformat(day.isoformat()) - _DAY_ZERO
        yield row


def _mended(data: bytes) -> io.BytesIO:
    if not data.startswith(b"PK"):
        return io.BytesIO(data)
    mended = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(mended, "w") as new:
        for name in dict.fromkeys(old.namelist()):
            member = old.read(name)
            for pattern, replacement in _MENDS if name.endswith(".xml") else ():
                member = re.sub(pattern, replacement, member)
            new.writestr(name, member, zipfile.ZIP_DEFLATED, 1)
    mended.seek(0)
    return mended


def _sheets(path: str, wanted: str | None) -> dict[str, str | None]:
    """None for a sheet that is not read: one that is not wanted, or hidden."""
    import python_calamine as calamine

    with open(path, "rb") as file:  # so that its contents say what it is, and not its name
        book = calamine.CalamineWorkbook.from_filelike(_mended(file.read()))
    found: dict[str, str | None] = dict.fromkeys(book.sheet_names)
    cells = 0
    for entry in book.sheets_metadata:
        is_shown = entry.visible == calamine.SheetVisibleEnum.Visible
        is_wanted = is_shown if wanted is None else entry.name.casefold() == wanted.casefold()
        if is_wanted and entry.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(entry.name)
            if (cells := cells + sheet.height * sheet.width) > MOST_CELLS:
                raise MemoryError
            text = io.StringIO("\n" * (sheet.start or (0,))[0])
            text.seek(0, io.SEEK_END)
            rows = ([*map(_text, row)] for row in _with_elapsed_times(sheet.to_python()))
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
