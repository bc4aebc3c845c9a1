"""Finding the one result in what a program wrote, without holding much of it in memory."""

import json
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import attrs
import regex

from asktell import SettingsError
from asktell_adapters.external import dakota
from asktell_adapters.files import tables
from asktell_adapters.files.numbers import read_number
from asktell_adapters.files.text import FileError, TextFile, opened, printable, quoted, suggestion

_WINDOW = 2**20
_OVERLAP = 2**16
_SEARCH_SECONDS = 10  # for one window; only a runaway pattern needs as long
_SELECTORS = ("regex", "column", "key", "xpath")


@attrs.frozen
class ResultReader:
    file: str | None = None  # None for what the program printed
    regex: str | None = None
    column: str | None = None
    key: str | None = None
    xpath: str | None = None
    decimal: str = "."
    from_dakota: bool = False

    @classmethod
    def of(cls, table: Mapping[str, str]) -> Self:
        known = ("file", *_SELECTORS, "decimal")
        if not isinstance(table, Mapping):
            raise SettingsError(
                'result must be a table, such as { file = "out.csv", column = "cost" }'
            )
        for name, value in table.items():
            if name not in known:
                raise SettingsError(
                    f"result has no key {name!r}.{suggestion(str(name), known)} It takes "
                    f"{', '.join(known)}."
                )
            if not isinstance(value, str) or not value or "\0" in value:
                raise SettingsError(f"{name} in result must be text")
        if sum(name in table for name in _SELECTORS) > 1:
            raise SettingsError(f"result takes only one of {', '.join(_SELECTORS)}")
        if table.get("decimal", ".") not in (".", ","):
            raise SettingsError('decimal in result must be "." or ","')
        given: dict[str, Any] = dict(table)
        reader = cls(**given)
        reader._check_selector()
        return reader

    def _check_selector(self) -> None:
        if self.regex is not None:
            try:
                # The standard module's limits on repeats come first: `regex` would expand them.
                groups = re.compile(self.regex).groups
                if any(int(n) > 1000 for n in re.findall(r"\{(\d{1,10})", self.regex)):
                    raise ValueError("a repeat count is over 1000")
                regex.compile(self.regex)
            except (re.error, regex.error, ValueError, OverflowError, RecursionError) as error:
                raise SettingsError(f"regex in result is not valid: {error}") from error
            if groups > 1:
                raise SettingsError(
                    "regex in result must capture only the number; write other groups as (?:...)"
                )
        if self.xpath is not None:
            _select(ElementTree.Element("root"), self.xpath)

    def read(self, folder: Path) -> float:
        path = folder / (self.file or "stdout.txt")
        if not path.exists():
            raise FileError(f"it wrote no {self.file}")
        with opened(path, self.file or "stdout") as file:
            if self.column is not None:
                return self._from_table(file, self.column)
            try:
                return self._from_text(file)
            except FileError as error:
                raise FileError(f"{file.name}: {error}") from error

    def _from_text(self, file: TextFile) -> float:
        if self.from_dakota:
            return dakota.read_results(file, self.decimal)
        if self.regex is not None:
            return read_number(_last_match(file, self.regex), self.decimal)
        if self.key is not None:
            return read_number(_json_entry(file, self.key, self.file is None), self.decimal)
        if self.xpath is not None:
            return read_number(_xml_entry(file, self.xpath), self.decimal)
        try:
            return read_number(_last_line(file), self.decimal)
        except FileError as error:
            hint = "; print the number alone on the last line, or set result" * (
                "not a number" in str(error)
            )
            raise FileError(f"{error}{hint}") from error

    def _from_table(self, file: TextFile, column: str) -> float:
        """The last row's cell."""
        text = file.part(0, _WINDOW)
        header = tables.find_header(text, [column], file.name)
        whole = file.size <= _WINDOW
        body = text.split("\n", header.line)[header.line :] if whole else [file.tail(_WINDOW)]
        rows = list(tables.rows_of("".join(body), header.delimiter, file.name, header.line))
        if not rows:
            raise FileError(f"{file.name} has no row under its header")
        line, row = rows[-1]
        where = f"{file.name}, line {line}" if whole else f"the last line of {file.name}"
        if len(row) < header.width:
            raise FileError(f"{where} has fewer cells than the header, so it may be cut short")
        [cell] = tables.cells_of(row, header, where)
        try:
            return read_number(cell, "," if self.decimal == "," else header.decimal_mark(row))
        except FileError as error:
            raise FileError(f"{where}: {error}") from error


def _last_line(file: TextFile) -> str:
    line = file.tail(_WINDOW).rstrip().rpartition("\n")[2]
    if not line:
        raise FileError(
            "it is empty" if file.size <= _WINDOW else "it does not end in a short line"
        )
    return line


def _last_match(file: TextFile, pattern: str) -> str:
    compiled = regex.compile(pattern, regex.MULTILINE)
    for end in range(file.size, 0, -_WINDOW):
        start = end - _WINDOW - _OVERLAP
        text = file.part(start, end)
        # A line cut by the window could give half a number; the next window has it whole.
        text = text.partition("\n")[2] if start > 0 else text
        text = text.rpartition("\n")[0] if end < file.size else text
        last, deadline = None, time.monotonic() + _SEARCH_SECONDS
        try:
            for match in compiled.finditer(text, timeout=_SEARCH_SECONDS, concurrent=True):
                last = match
                if time.monotonic() > deadline:
                    raise TimeoutError
        except TimeoutError:
            raise FileError(
                "the regex takes too long on this output; begin it with fixed text"
            ) from None
        if last:
            return last[compiled.groups] or ""
    raise FileError(f"nothing matches the regex {quoted(pattern)}")


def _json_entry(file: TextFile, key: str, may_follow_a_log: bool) -> str:
    def parsed(text: str) -> Any:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)

    try:
        try:
            entry = parsed(file.whole())
        except ValueError:
            if not (may_follow_a_log and (line := _last_line(file)).startswith("{")):
                raise
            entry = parsed(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise FileError(f"it is not whole JSON ({error})") from error
    for step in [key] if isinstance(entry, dict) and key in entry else key.split("."):
        names = {name.casefold(): name for name in entry} if isinstance(entry, dict) else {}
        if step.casefold() in names:
            entry = entry[step if step in entry else names[step.casefold()]]
        elif (
            isinstance(entry, list)
            and re.fullmatch(r"-?\d{1,9}", step)
            and -len(entry) <= int(step) < len(entry)
        ):
            entry = entry[int(step)]
        else:
            raise FileError(f"it has no key {quoted(step)}.{suggestion(step, list(names)[:1000])}")
    if not isinstance(entry, str):
        raise FileError(f"{quoted(key)} is {'null' if entry is None else 'not a number'}")
    return entry


def _xml_entry(file: TextFile, xpath: str) -> str:
    text = file.whole()
    if "<!ENTITY" in text:
        raise FileError("it declares XML entities, which are not read")
    try:
        # The text is decoded already, so its declaration no longer applies.
        root = ElementTree.fromstring(printable(re.sub(r"\A\s*<\?xml[^>]*>", "", text)))
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise FileError(f"it is not whole XML ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    found = _select(root, xpath)
    if not found:
        raise FileError(f"nothing matches the xpath {quoted(xpath)}")
    return found[-1]


def _select(root: ElementTree.Element, xpath: str) -> list[str]:
    """ElementTree's part of XPath, with absolute paths and a closing /@attribute or /text()."""
    path, attribute = xpath.removesuffix("/text()"), None
    if closing := re.fullmatch(r"(?:(.*)/)?@([\w:.-]+)", path):
        path, attribute = closing[1] or ".", closing[2]
    if path.startswith("/"):
        document = ElementTree.Element("document")
        document.append(root)
        root, path = document, f".{path}"
    try:
        elements = root.findall(path)
    except (SyntaxError, KeyError, TypeError, StopIteration, RecursionError) as error:
        raise SettingsError(
            f"xpath in result is not valid, or beyond ElementTree's XPath: {xpath!r}"
        ) from error
    values = [element.get(attribute) if attribute else element.text for element in elements]
    return [value for value in values if value is not None]
