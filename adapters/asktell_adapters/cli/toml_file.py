"""TOML as people type it, with errors that point to a line."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from asktell import SettingsError
from asktell_adapters.files.text import FileError, opened, undecoded

_MOST_BYTES = 2**23
# tomllib needs time and memory that grow with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}"""
)


class TomlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with opened(path) as file:
            self.text = file.whole(_MOST_BYTES)
        self.data = self._parsed()

    def _parsed(self) -> dict[str, Any]:
        if match := _LONG_DOTTED_KEY.search(self.text):
            raise FileError(f"{self._at(match.start())}: a key has over 64 parts")
        try:
            data = tomllib.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise FileError(
                f"{self.path} is not valid TOML: {str(error)[:200]}{self._hint(str(error))}"
            ) from error
        # A code page does no harm in a comment, but in a value it cannot be known which one it is.
        for match in re.finditer(r"(?m)^.*$", self.text if undecoded(self.text) else ""):
            if undecoded(re.sub(r"""("(?:[^"\\]|\\.)*"|'[^']*')|#.*""", r"\1", match[0])):
                raise FileError(
                    f"{self._at(match.start())}: a character is not UTF-8; save the file as UTF-8"
                )
        return data

    def _hint(self, message: str) -> str:
        number = re.search(r"at line (\d+)", message)
        line = self.text.split("\n")[int(number[1]) - 1] if number else ""
        for pattern, hint in (
            ("[\udc80-\udcff]", "Save the file as UTF-8."),
            ("[\u2018\u2019\u201c\u201d]", "Use straight quotes."),
            ("[\u00a0\u2212\u2013]", "Retype its spaces and minus signs."),
            (r"\\", "Write a path with / or in 'single quotes'."),
            (r"\d,\d", "Write numbers with a decimal point."),
            (r"\d[dD][+-]?\d", "Write exponents with e."),
            ("True|False|TRUE|FALSE", "Write true and false in small letters."),
        ):
            if re.search(pattern, line):
                return f". {hint}"
        return ""

    def _at(self, offset: int) -> str:
        return f"{self.path}, line {self.text.count(chr(10), 0, offset) + 1}"

    def error(self, key: str, message: str) -> FileError:
        """tomllib keeps no positions, so the line is that of the key's first use."""
        pattern = rf"""(?mi)^[^#\n]*?(?<![\w-]){re.escape(key[:200])}["']?[ \t]*[=\].]"""
        match = re.search(pattern, self.text)
        return FileError(f"{self._at(match.start()) if match else self.path}: {message}")

    @contextlib.contextmanager
    def blaming(self, key: str | None, context: str = "") -> Iterator[None]:
        try:
            yield
        except SettingsError as error:
            # A message begins with the key at fault, or with "output" and its name.
            first = str(error).removeprefix("output ").split()[0].rstrip(":").strip("'")
            raise self.error(key or first, f"{context}{error}") from error
