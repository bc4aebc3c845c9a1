"""Lines to rows of cells, where a quote may be a remark's own and not the file's."""

import csv
from collections.abc import Iterator

_MOST_LINES = 50  # of one cell


def _split(line: str, delimiter: str, quoting: bool = True) -> list[str]:
    if not quoting:
        return [cell for cell in line.split(delimiter) if cell or delimiter != " "]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its last line. Raises `csv.Error` with that number first.

    A quote opens a cell of several lines only if it is closed before anything like a row comes.
    Any other is text, as a ditto mark is.
    """
    number = 0
    while number < len(lines):
        line, number = lines[number], number + 1
        try:
            cells = _split(f"{line}\n", delimiter)
            if '"' in line and (cells[-1].endswith("\n") or delimiter in map(str.strip, cells)):
                more = _rest_of_cell(lines[number : number + _MOST_LINES], line, delimiter)
                cells = _split("\n".join([line, *more]), delimiter, quoting=bool(more))
                cells, number = cells if more else list(map(_unquoted, cells)), number + len(more)
        except csv.Error as error:
            raise csv.Error(number, str(error)) from error
        yield number, cells


def _rest_of_cell(later: list[str], first: str, delimiter: str) -> list[str]:
    """The further lines of a row whose quote is still open, or none if that was no real quote."""
    marks = first.count(delimiter)
    for count, line in enumerate(later, 1):
        is_like_a_row = line.count(delimiter) >= max(marks, 1) and (
            line.lstrip()[:1].isdigit() or line.rstrip().endswith(f'{delimiter}"')
        )
        if is_like_a_row or first.count('"') % 2 == 0:
            break
        if not _split("\n".join([first, *later[:count], ""]), delimiter)[-1].endswith("\n"):
            return later[:count]
    return []


def _unquoted(cell: str) -> str:
    bare = cell.strip()
    return bare[1:-1] if len(bare) > 1 and bare[0] == bare[-1] == '"' else cell
