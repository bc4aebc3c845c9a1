"""A sheet of a workbook as a table of text, in which each line is the row of that number."""

import contextlib
import json
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

from asktell_adapters._extras import needs_extra
from asktell_adapters.files import workbook_reader
from asktell_adapters.files.text import FileError, listed, quoted, suggestion

_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls
_MOST_BYTES, _MOST_UNPACKED = 2**25, 2**28
_MOST_SECONDS = 60


def is_workbook(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _STARTS
    return False


def sheet_text(path: Path, name: str, sheet: str | None, fits: Callable[[str], bool]) -> str:
    """Without a `sheet`, it is the only one that has anything, or else the only one that `fits`."""
    with needs_extra("workbooks", f"the workbook {name}"):
        import python_calamine  # noqa: F401
    _require_size(path, name)
    sheets = _read(path, name, sheet)
    texts = {title: text for title, text in sheets.items() if text and text.strip()}
    if sheet is not None and not texts:
        titles = listed(map(quoted, sheets))
        raise FileError(
            f"{name} has no sheet {quoted(sheet)} with anything in it; it has {titles}."
            + suggestion(sheet, sheets)
        )
    if len(texts) > 1:
        texts = {title: text for title, text in texts.items() if fits(text)} or texts
    if len(texts) != 1:
        raise FileError(
            f"{name} has the sheets {listed(map(quoted, texts))}; say with sheet which one is meant"
            if texts
            else f"{name} has no sheet with anything in it"
        )
    return next(iter(texts.values()))


def _require_size(path: Path, name: str) -> None:
    unpacked = 0
    with contextlib.suppress(zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        if path.stat().st_size <= _MOST_BYTES:
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
    if path.stat().st_size > _MOST_BYTES or unpacked > _MOST_UNPACKED:
        raise FileError(
            f"{name} is over {_MOST_BYTES >> 20} MiB, or over {_MOST_UNPACKED >> 20} MiB once "
            "unpacked, the limit for a workbook; save the sheet as CSV"
        )


def _read(path: Path, name: str, sheet: str | None) -> dict[str, str | None]:
    command = [sys.executable, "-P", workbook_reader.__file__, str(path), *filter(None, [sheet])]
    found: dict[str, str | None] | str = ""
    with contextlib.suppress(subprocess.SubprocessError):
        ran = subprocess.run(command, capture_output=True, check=True, timeout=_MOST_SECONDS)
        found = json.loads(ran.stdout)
    if isinstance(found, dict):
        return found
    cause = found[:200] or f"it is damaged, or spans over {workbook_reader.MOST_CELLS:,} cells"
    raise FileError(f"cannot read {name} as a workbook: {cause}. Save the sheet as CSV")
