"""A file that people made or saved, in any form, as the text of a table and its header."""

from collections.abc import Callable
from pathlib import Path

from asktell_adapters.files import loggers, workbooks
from asktell_adapters.files.tables import Header
from asktell_adapters.files.text import FileError, opened


def table_text(
    path: Path, name: str, sheet: str | None, header_of: Callable[[str], Header], most_bytes: int
) -> str:
    """`header_of` raises for a text that is not the table that is sought."""

    def fits(text: str) -> bool:
        try:
            return bool(header_of(text))
        except FileError:
            return False

    if workbooks.is_workbook(path):
        return workbooks.sheet_text(path, name, sheet, fits)
    with opened(path, name) as file:
        text = file.whole(most_bytes)
    if sheet is not None:
        raise FileError(f"{name} is no workbook, so it has no sheet")
    return loggers.plain_table(text, name)
