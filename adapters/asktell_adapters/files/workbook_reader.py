"""A script that prints a workbook's sheets as JSON: their names, and each as lines of cells.

It runs in a process of its own under a cap on memory, since a file of a few bytes can name a cell
so far off that the library would ask for all the memory there is.
"""

import contextlib
import csv
import datetime
import io
import json
import sys

MOST_CELLS = 5_000_000
_MOST_MEMORY = 2**30


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).split())


def _sheets(path: str, wanted: str | None) -> dict[str, str | None]:
    """None for a sheet that is not read: one that is not wanted, or hidden."""
    import python_calamine as calamine

    with open(path, "rb") as file:  # so that its contents say what it is, and not its name
        book = calamine.CalamineWorkbook.from_filelike(file)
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
            rows = ([*map(_text, row)] for row in sheet.to_python())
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
