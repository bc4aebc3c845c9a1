"""Finding a number or a series in what a program wrote."""

import collections
import contextlib
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar
from xml.etree import ElementTree

import attrs
import numpy as np

from asktell import SettingsError
from asktell_adapters.external.inputs.tree import inside
from asktell_adapters.external.outputs import documents, searching
from asktell_adapters.external.outputs.instructions import Instructions
from asktell_adapters.files import energyplus, tables
from asktell_adapters.files.keys import table_of, text_of, texts_of
from asktell_adapters.files.numbers import Marks, Numbers, read_number, read_numbers
from asktell_adapters.files.text import WINDOW, FileError, TextFile, opened, quoted

_SELECTORS = ("regex", "column", "key", "xpath", "pif")
_KEYS = ("file", *_SELECTORS, "all", "on", "after", "before", "decimal", "missing", "fill")
_MOST_BYTES = 2**27  # of a file that is read whole

T = TypeVar("T")


class ReadSeries(NamedTuple):
    values: Numbers
    labels: list[str] | None = None
    guides: Mapping[str, list[str]] = {}  # without labels: the columns that may be such


class Written:
    """The files of one attempt. Each is parsed once, however many outputs come from it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._parsed: dict[Hashable, Any] = {}

    @contextlib.contextmanager
    def opened(self, name: str | None) -> Iterator[TextFile]:
        path = self.folder / (name or "stdout.txt")
        if not path.exists():
            raise FileError(f"it wrote no {name}")
        with opened(path, name or "stdout") as file:
            yield file

    def once(self, key: Hashable, parse: Callable[[], T]) -> T:
        if key not in self._parsed:
            self._parsed[key] = parse()
        parsed: T = self._parsed[key]
        return parsed


@attrs.frozen
class Reader:
    file: str | None = None  # None for what the program printed
    regex: str | None = None
    column: str | None = None
    key: str | None = None
    xpath: str | None = None
    pif: Instructions | None = None
    all: bool = False
    on: tuple[str, ...] = ()  # what labels the entries of a series
    after: str | None = None
    before: str | None = None
    decimal: str = "."
    missing: Marks | None = None
    fill: float = math.nan  # in place of a missing value

    @classmethod
    def of(cls, table: object, what: str = "result", here: Path = Path()) -> Self:
        given = table_of(table, what, _KEYS, '{ file = "out.csv", column = "cost" }')
        for name, value in given.items():
            if name == "on":
                given[name] = texts_of(value, f"on in {what}")
            elif name == "missing":
                given[name] = Marks.of(value, what)
            elif name == "fill":
                if type(value) not in (int, float) or not abs(value) < 1e300:
                    raise SettingsError(f"fill in {what} must be a number")
            elif name != "all":
                text_of(value, f"{name} in {what}")
            elif not isinstance(value, bool):
                raise SettingsError(f"all in {what} must be true or false")
        if sum(name in given for name in _SELECTORS) > 1:
            raise SettingsError(f"{what} takes only one of {', '.join(_SELECTORS)}")
        if given.get("decimal", ".") not in (".", ","):
            raise SettingsError(f'decimal in {what} must be "." or ","')
        if "on" in given and not given.get("all"):
            raise SettingsError(f"on in {what} labels a series, so it needs all = true")
        if "file" in given:
            inside(f"file in {what}", given["file"])
        if "pif" in given:
            with opened(here / given["pif"].replace("{here}", str(here)), given["pif"]) as file:
                given["pif"] = Instructions(file.whole(), file.name)
        reader = cls(**given)
        reader._check_selector(what)
        return reader

    def _check_selector(self, what: str) -> None:
        if self.regex and searching.count_groups(self.regex, f"regex in {what}") > 1 + self.all:
            raise SettingsError(
                f"regex in {what} must capture only the number, and for a series perhaps its "
                "label; write other groups as (?:...)"
            )
        if self.xpath:
            try:
                documents.select(ElementTree.Element("root"), self.xpath)
            except FileError as error:
                raise SettingsError(f"xpath in {what}: {error}") from error

    def labelled_by(self, on: tuple[str, ...], what: str) -> Self:
        """The same reader, for pairing its rows by a label."""
        has_label = self.regex is None or re.compile(self.regex).groups == 2
        if not has_label or not any(getattr(self, name) for name in _SELECTORS):
            raise SettingsError(
                f"on pairs rows by their labels, so {what} needs a regex with two groups: the "
                "label, then the number"
            )
        return attrs.evolve(self, on=self.on or on)

    def read(self, written: Written) -> float | ReadSeries | dict[str, float]:
        with written.opened(self.file) as file:
            try:
                found = self._from(file, written)
            except FileError as error:
                named = str(error).startswith((file.name, "the last line of"))
                raise FileError(str(error) if named else f"{file.name}: {error}") from error
        if isinstance(found, ReadSeries):
            return found._replace(values=self._filled(found.values))
        if isinstance(found, dict):
            return dict(zip(found, self._filled(np.array([*found.values()])).tolist(), strict=True))
        return float(self._filled(np.array(found)))

    def _filled(self, values: Numbers) -> Numbers:
        values = self.missing.blanked(values) if self.missing else values
        return np.where(np.isnan(values), self.fill, values)

    @property
    def _gaps(self) -> tuple[str, ...]:
        return self.missing.words if self.missing else ()

    def _number(self, text: str) -> float:
        return math.nan if text.strip() in self._gaps else read_number(text, self.decimal)

    def _from(self, file: TextFile, written: Written) -> float | ReadSeries | dict[str, float]:
        part = self.file, self.after, self.before

        def text() -> str:
            return written.once(part, lambda: self._section(file.whole(_MOST_BYTES)))

        if self.pif:
            found = self.pif.read(text())
            return ReadSeries(np.array(list(found.values())), list(found)) if self.all else found
        if self.column and self.all:
            header = tables.find_header(text(), [self.column, *self.on], file.name)
            table = written.once((part, header), lambda: tables.Table(text(), header, file.name))
            energyplus.require_whole(header, text(), file.name)
            return self._column_of(table, self.column)
        if self.key:
            # After a long log, only the last line can be the JSON.
            ends_log = not (self.file or self.after or self.before) and file.size > _MOST_BYTES
            data = written.once(
                (part, "json"),
                lambda: documents.parse_json(
                    file.tail(WINDOW) if ends_log else text(), not self.file
                ),
            )
            if self.all:
                return self._series(*documents.json_series(data, self.key, self.on))
            return self._number(documents.json_entry(data, self.key))
        if self.xpath:
            root = written.once((part, "xml"), lambda: documents.parse_xml(text()))
            texts, labels = documents.xml_series(root, self.xpath, self.on)
            return self._series(texts, labels) if self.all else self._number(texts[-1])
        if self.all:
            return self._series(
                *(self._matches(self.regex, text()) if self.regex else (self._words(text()), None))
            )
        # One number is found from the end, without holding much of the file in memory.
        whole = text() if self.after or self.before or file.size <= WINDOW else None
        if self.column:
            return self._last_cell(file, whole, self.column)
        if self.regex:
            return self._last_match(
                self.regex, file.windows_from_end() if whole is None else iter([whole])
            )
        return self._last_line(file.tail(WINDOW) if whole is None else whole, whole is not None)

    def _section(self, text: str) -> str:
        """From the last `after` to the next `before`."""
        start = 0
        if self.after:
            if (start := text.rfind(self.after)) < 0:
                raise FileError(f"it lacks the text {quoted(self.after)}")
            start += len(self.after)
        end = text.find(self.before, start) if self.before else len(text)
        if end < 0:
            raise FileError(
                f"it lacks the text {quoted(self.before or '')}, so it may be cut short"
            )
        return text[start:end]

    def _series(self, texts: list[str], labels: list[str] | None) -> ReadSeries:
        if not texts:
            raise FileError("it holds no numbers")
        texts = (
            ["" if text.strip() in self._gaps else text for text in texts] if self._gaps else texts
        )
        return ReadSeries(read_numbers(texts, self.decimal, lambda i: f"entry {i + 1}"), labels)

    def _words(self, text: str) -> list[str]:
        commas_part = self.decimal == "." and "." in text
        return re.findall(r"[^\s;,]+" if commas_part else r"[^\s;]+(?<!,)", text)

    def _matches(self, pattern: str, text: str) -> tuple[list[str], list[str] | None]:
        compiled = re.compile(pattern)
        label = 2 if self.on and compiled.groupindex.get(self.on[0]) == 2 else 1
        number = 3 - label if compiled.groups == 2 else compiled.groups
        found = [
            (match[number] or "", self.on and match[label])
            for match in searching.matches(pattern, text)
        ]
        if not found:
            raise FileError(f"nothing matches the regex {quoted(pattern)}")
        labels = [(label or "").strip() for _, label in found] if self.on else None
        return [text for text, _ in found], labels

    def _column_of(self, table: tables.Table, column: str) -> ReadSeries:
        for row, count in table.short_rows.items():
            is_last = table.lines[-1] == row
            if not energyplus.may_end(table.header, count, table.rows[-1][0] if is_last else None):
                raise FileError(
                    f"{table.name}, line {row} has fewer cells than the header, so it may be cut "
                    "short"
                )
        table = energyplus.reporting(table, column)
        table.drop_units([column])
        if not table.rows:
            raise FileError(f"{table.name} has no row under its header")
        values = table.numbers(
            column, "," if self.decimal == "," else None, self._gaps, is_typed=False
        )
        if self.on:
            return ReadSeries(values, table.labels(self.on))
        return ReadSeries(values, None, table.guides([column]))

    def _last_cell(self, file: TextFile, whole: str | None, column: str) -> float:
        header = tables.find_header(whole or file.part(0, WINDOW), [column], file.name)
        body = whole.split("\n", header.line)[header.line :] if whole else [file.tail(WINDOW)]
        energyplus.require_whole(header, "".join(body), file.name)
        rows = list(tables.rows_of("".join(body), header.delimiter, file.name, header.line))
        if not rows:
            raise FileError(f"{file.name} has no row under its header")
        line, row = rows[-1]
        where = f"{file.name}, line {line}" if whole else f"the last line of {file.name}"
        place, is_short = header.place(column, file.name) or 0, len(row) < len(header.names)
        if is_short and not (place < len(row) and energyplus.may_end(header, len(row), row[0])):
            raise FileError(f"{where} has fewer cells than the header, so it may be cut short")
        header.require_fit(row, where)
        cell = row[place]
        if cell in self._gaps:
            return math.nan
        try:
            return read_number(cell, "," if self.decimal == "," else header.decimal_mark(row))
        except FileError as error:
            raise FileError(f"{where}: {error}") from error

    def _last_match(self, pattern: str, stretches: Iterator[str]) -> float:
        for text in stretches:
            for match in collections.deque(searching.matches(pattern, text), maxlen=1):
                return self._number(match[len(match.groups())] or "")
        raise FileError(f"nothing matches the regex {quoted(pattern)}")

    def _last_line(self, text: str, is_whole: bool) -> float:
        line = text.rstrip().rpartition("\n")[2]
        if not line:
            raise FileError("it is empty" if is_whole else "it does not end in a short line")
        try:
            return self._number(line)
        except FileError as error:
            hint = "; print the number alone on the last line, or set result" * (
                "not a number" in str(error)
            )
            raise FileError(f"{error}{hint}") from error
