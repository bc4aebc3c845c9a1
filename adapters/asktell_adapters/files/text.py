"""Bytes to text: the one place that knows of byte-order marks, code pages and line ends."""

import codecs
import contextlib
import difflib
import io
import re
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from asktell import SettingsError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_MOST_BYTES = 2**25
WINDOW = 2**20
_OVERLAP = 2**16


class FileError(SettingsError):
    """A file cannot be read as what it should be."""


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


class TextFile:
    """Any part of a file as text with plain line ends.

    The bytes of a code page are not guessed at. They become surrogates, which write back unchanged.
    """

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self.name = file, name
        self.size = file.seek(0, io.SEEK_END)
        file.seek(0)
        self._encoding = _encoding(file.read(1024))

    def part(self, start: int, end: int) -> str:
        start = max(0, start) // 4 * 4  # stay in step with the units of UTF-16 and UTF-32
        self._file.seek(start)
        errors = "surrogateescape" if self._encoding == "utf-8" else "replace"
        text = self._file.read(min(end, self.size) - start).decode(self._encoding, errors)
        # Ctrl-Z ends a file from DOS.
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")

    def whole(self, most_bytes: int = _MOST_BYTES) -> str:
        if self.size > most_bytes:
            raise FileError(
                f"{self.name} is over {most_bytes // 2**20} MiB, the limit for such a file"
            )
        return self.part(0, self.size)

    def windows_from_end(self) -> Iterator[str]:
        """Overlapping stretches of whole lines, so that any search needs little memory."""
        for end in range(self.size, 0, -WINDOW):
            start = end - WINDOW - _OVERLAP
            text = self.part(start, end)
            # A line cut by the window could give half a number; the next window has it whole.
            text = text.partition("\n")[2] if start > 0 else text
            yield text.rpartition("\n")[0] if end < self.size else text

    def tail(self, count: int) -> str:
        """The whole lines within the last `count` bytes."""
        text = self.part(self.size - count, self.size)
        return text if self.size <= count else text.partition("\n")[2]


@contextlib.contextmanager
def opened(path: Path, name: str | None = None) -> Iterator[TextFile]:
    name = name or str(path)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise FileError(f"{name} is not a file")
        with path.open("rb") as file:
            yield TextFile(file, name)
    except OSError as error:
        raise FileError(f"cannot read {name}: {error.strerror}") from error


def count_controls(text: str) -> int:
    """The characters that no text file has."""
    return sum(text.count(chr(code)) for code in (*range(7), *range(14, 26), *range(28, 32)))


def undecoded(text: str) -> re.Match[str] | None:
    """The first character that came from a code page."""
    return _UNDECODED.search(text)


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _UNDECODED.sub("\ufffd", _CONTROL.sub("\ufffd", text))


def quoted(text: str) -> str:
    shown = repr(printable(text[:80]) + "..." * (len(text) > 80))
    return shown + " (not saved as UTF-8)" * bool(undecoded(text[:80]))


def suggestion(word: str, known: Iterable[str]) -> str:
    spellings = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word[:100].lower(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def listed(names: Iterable[str], most: int = 10) -> str:
    every = list(names)
    return ", ".join(every[:most]) + f" and {len(every) - most} more" * (len(every) > most)
