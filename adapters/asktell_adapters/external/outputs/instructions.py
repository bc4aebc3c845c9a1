"""PEST's instruction files, which find numbers by moving a cursor through a program's output.

As in PEST++ and pyEMU, a comma parts numbers as a blank does. Columns count bytes. A marker is
sought in its own letter case, as PEST++ does, and failing that in any, as pyEMU does.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from asktell_adapters.files.numbers import is_number, read_number
from asktell_adapters.files.text import FileError, quoted, undecoded

_HEADER = re.compile(r"\s*(?:pif|jif)[ \t]+([^\w\s\[\]()!:&])[ \t]*(?:\n|\Z)", re.IGNORECASE)
_ITEMS = {
    "advance": re.compile(r"l0*(?P<first>[1-9]\d{0,8})"),
    "tab": re.compile(r"t0*(?P<first>[1-9]\d{0,8})"),
    "blank": re.compile(r"w"),
    "free": re.compile(r"!(?P<text>[^!]+)!"),
    "fixed": re.compile(r"\[(?P<text>[^\]]+)\]0*(?P<first>[1-9]\d{0,8}):(?P<last>\d{1,9})"),
    "semi-fixed": re.compile(r"\((?P<text>[^)]+)\)0*(?P<first>[1-9]\d{0,8}):(?P<last>\d{1,9})"),
}
_OBSERVATIONS = ("free", "fixed", "semi-fixed")
_BLANKS = " \t,"
_WORD = re.compile(r"[^ \t,]+")
_TO_NEXT_WORD = re.compile(r"[^ \t,]*[ \t,]+(?=[^ \t,])")
_DUMMY = "dum"


class _Item(NamedTuple):
    kind: str
    text: str = ""  # a marker, or an observation's name
    first: int = 0
    last: int = 0


class Instructions:
    def __init__(self, text: str, name: str) -> None:
        self.text, self._name = text, name
        self._lines: list[tuple[int, list[_Item]]] = []
        header = _HEADER.match(text)
        if not header:
            raise FileError(f"{name} must begin with pif and its marker, as in: pif ~")
        names: dict[str, None] = {}
        first = text.count("\n", 0, header.end()) + 1
        for number, line in enumerate(text[header.end() :].split("\n"), first):
            try:
                for item in self._add(number, line.strip(), header[1]):
                    if item.kind in _OBSERVATIONS and item.text != _DUMMY:
                        if item.text in names:
                            raise FileError(f"{quoted(item.text)} is read twice")
                        names[item.text] = None
            except FileError as error:
                raise FileError(f"{name}, line {number}: {error}") from None
        if not names:
            raise FileError(f"{name} reads no observation")
        self.names = list(names)

    def _add(self, number: int, line: str, marker: str) -> list[_Item]:
        items = list(_items(line.removeprefix("&"), marker))
        if line.startswith("&") and self._lines:
            self._lines[-1][1].extend(items)
        elif items:
            if items[0].kind not in ("advance", "marker"):
                raise FileError("a line must begin with a marker, or an advance such as l1")
            self._lines.append((number, items))
        return items

    def read(self, text: str) -> dict[str, float]:
        cursor, found = _Cursor(text), {}
        for number, items in self._lines:
            try:
                for name, word in cursor.follow(items):
                    if name != _DUMMY:
                        found[name] = read_number(_as_text(word))
            except FileError as error:
                raise FileError(
                    f"{self._name}, line {number}, at line {cursor.row + 1} of the output: {error}"
                ) from None
        return found


def _bytewise(text: str) -> str:
    """With one character for each byte."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("latin-1")


def _as_text(bytewise: str) -> str:
    return bytewise.encode("latin-1").decode("utf-8", "surrogateescape")


def _small(bytewise: str) -> str:
    """In small letters, and as long as it was."""
    small = _bytewise(_as_text(bytewise).lower())
    return (
        small
        if len(small) == len(bytewise)
        else bytewise.encode("latin-1").lower().decode("latin-1")
    )


def _find(line: str, marker: str, column: int) -> int:
    found = line.find(marker, column)
    return found if found >= 0 else _small(line).find(_small(marker), column)


def _items(line: str, marker: str) -> Iterator[_Item]:
    parts = line.split(marker)
    if len(parts) % 2 == 0:
        raise FileError(f"a {marker} is not closed")
    for i, part in enumerate(parts):
        if i % 2 and not part:
            raise FileError("a marker is empty")
        yield from [_Item("marker", _bytewise(part))] if i % 2 else map(_item, part.lower().split())


def _item(word: str) -> _Item:
    for kind, pattern in _ITEMS.items():
        if match := pattern.fullmatch(word):
            parts = match.groupdict()
            first, last = int(parts.get("first", 0)), int(parts.get("last", 0))
            if "last" in parts and last < first:
                raise FileError(f"the columns of {quoted(word)} run backwards")
            return _Item(kind, parts.get("text", ""), first, last)
    raise FileError(f"{quoted(word)} is not an instruction")


class _Cursor:
    def __init__(self, text: str) -> None:
        self._text = _bytewise(text)
        self._lines = self._text.removesuffix("\n").split("\n")
        self._has = functools.cache(self._text.__contains__)
        self.row, self._column = -1, 0  # the column counts the characters passed

    def follow(self, items: list[_Item]) -> Iterator[tuple[str, str]]:
        """Each observation's name and text."""
        # Markers that open an instruction pick the next line that has them all.
        opening = next((i for i, item in enumerate(items) if item.kind != "marker"), len(items))
        if opening:
            self._seek([item.text for item in items[:opening]])
        for i in range(opening, len(items)):
            item = items[i]
            if item.kind in _OBSERVATIONS:
                ends = [after.text for after in items[i + 1 : i + 2] if after.kind == "marker"]
                yield item.text, self._observation(item, ends)
            else:
                self._move(item)

    def _seek(self, markers: list[str]) -> None:
        for spelt in (str, _small):
            # A marker that is not in the text at all need not be sought line by line.
            if spelt is str and not all(map(self._has, markers)):
                continue
            sought = list(map(spelt, markers))
            for row in range(self.row + 1, len(self._lines)):
                line, column = spelt(self._lines[row]), 0
                for marker in sought:
                    if (found := line.find(marker, column)) < 0:
                        break
                    column = found + len(marker)
                else:
                    self.row, self._column = row, column
                    return
        is_foreign = not "".join(markers).isascii() and undecoded(_as_text(self._text))
        raise FileError(
            f"no later line has {' and '.join(quoted(_as_text(own)) for own in markers)}"
            + "; the output is not UTF-8, so keep markers to ASCII" * bool(is_foreign)
        )

    def _refuse_an_empty_field(self, end: int) -> None:
        """PEST would pass over it on the way to `end`, and so shift all the later numbers."""
        line = self._lines[self.row]
        before, gap = line[: self._column].rstrip(" \t"), line[self._column : end]
        blanks = gap[len(gap.rstrip(_BLANKS)) :]
        is_at_a_field = blanks == gap and (not before or before.endswith(","))
        if blanks.count(",") + is_at_a_field > 1:
            raise FileError("a field between commas is empty")

    def _move(self, item: _Item) -> None:
        if item.kind == "advance":
            if self.row + item.first >= len(self._lines):
                raise FileError(f"it ends within the next {item.first} lines")
            self.row, self._column = self.row + item.first, 0
            return
        line = self._lines[self.row]
        if item.kind == "tab":
            if not self._column <= item.first <= len(line):
                raise FileError(f"column {item.first} is behind the cursor, or past the line's end")
            self._column = item.first
        elif item.kind == "blank":
            if not (match := _TO_NEXT_WORD.match(line, self._column)):
                raise FileError("w finds no further word")
            self._refuse_an_empty_field(match.end())
            self._column = match.end()
        elif (found := _find(line, item.text, self._column)) >= 0:
            self._column = found + len(item.text)
        else:
            raise FileError(f"the rest of the line lacks {quoted(_as_text(item.text))}")

    def _observation(self, item: _Item, ends: list[str]) -> str:
        line = self._lines[self.row]
        if item.kind == "fixed":
            self._column = item.last
            return line[item.first - 1 : item.last]
        word = _WORD.search(line, max(self._column, item.first - 1))
        if not word or (item.kind == "semi-fixed" and word.start() >= item.last):
            raise FileError(f"there is no number for {quoted(item.text)}")
        start, end = word.span()
        if item.kind == "semi-fixed":
            while start > self._column and line[start - 1] not in _BLANKS:
                start -= 1
        else:
            self._refuse_an_empty_field(start)
            # The marker that follows may end a number, but not one that is whole without it.
            is_whole = bool(ends) and is_number(word[0]) and _find(line, ends[0], end) >= 0
            if ends and not is_whole and (found := _find(line, ends[0], start + 1)) >= 0:
                end = min(end, found)
        self._column = end
        return line[start:end]
