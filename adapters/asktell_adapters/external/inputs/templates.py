"""Text with places for values. Markers around anything but a known name are left alone."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Self

import attrs

from asktell import SettingsError
from asktell_adapters.external.inputs.fields import FORMAT, Field, PestField, Value
from asktell_adapters.files.text import quoted, suggestion

Markers = tuple[str, str]

BRACES: Markers = ("{", "}")
OWN_NAMES = ("seed", "id", "here")

_PEST_HEADER = re.compile(r"\s*(?:ptf|jtf)[ \t]+([^\w\s])[ \t]*(?:\n|\Z)", re.IGNORECASE)


def checked_markers(markers: object) -> Markers:
    if not (
        isinstance(markers, list | tuple)
        and len(markers) == 2
        and all(isinstance(mark, str) and re.fullmatch(r"[^\s\0]{1,20}", mark) for mark in markers)
    ):
        raise SettingsError('markers must be the two texts around a name, such as ["@", "@"]')
    return markers[0], markers[1]


def marked(text: str, markers: Markers) -> Iterator[tuple[int, str, str]]:
    """The offset, whole and inside of all that stands between markers, overlaps included."""
    left, right = map(re.escape, markers)
    # Not possessive: early releases of Python 3.11 get that wrong around a lookahead.
    inside = rf"(?:(?!{left}|{right})[^\n]){{1,200}}"
    for match in re.finditer(rf"(?=({left}({inside}){right}))", text):
        yield match.start(), match[1], match[2]


@attrs.frozen
class Template:
    source: str  # for messages
    text: str
    fields: tuple[Field, ...]
    markers: Markers | None  # None for PEST's form
    is_file: bool = False
    among_flags: bool = False
    begin: int = 0  # past PEST's header

    @classmethod
    def of(cls, source: str, text: str, names: Collection[str], markers: Markers) -> Self:
        """A word of a command, or a variable of its environment."""
        fields, end = [], 0
        for offset, whole, inside in marked(text, markers):
            name, _, form = (inside, "", "") if inside in names else inside.rpartition(":")
            if offset >= end and name in names and (name == inside or FORMAT.fullmatch(form)):
                fields.append(Field(name, whole, offset, form))
                end = offset + len(whole)
        return cls(source, text, tuple(fields), markers, among_flags=True)

    @classmethod
    def of_file(cls, source: str, text: str, names: Collection[str], markers: Markers) -> Self:
        usual = attrs.evolve(cls.of(source, text, names, markers), is_file=True)
        if header := _PEST_HEADER.match(text):
            try:
                fields = tuple(usual._pest_fields(header[1], header.end(), names))
            except SettingsError:
                if not usual.fields:
                    raise
            else:  # otherwise it is a template of a template, for a simulator that runs PEST
                return cls(source, text, fields, None, is_file=True, begin=header.end())
        is_script = text.startswith("#!") or bool(re.search(r"\.(sh|bash|bat)\b", source))
        return attrs.evolve(usual, among_flags=is_script)

    def _pest_fields(self, marker: str, begin: int, names: Collection[str]) -> Iterator[Field]:
        spellings = {name.lower(): name for name in names}
        mark = re.escape(marker)
        for match in re.compile(rf"{mark}([^{mark}\n]*)({mark})?").finditer(self.text, begin):
            word = match[1].strip()
            if not match[2]:
                raise SettingsError(f"{self.where(match.start())}: a {marker} is not closed")
            if word.lower() not in spellings:
                raise SettingsError(
                    f"{self.where(match.start())}: {quoted(word)} is not a parameter."
                    + suggestion(word, names)
                )
            name = word if word in names else spellings[word.lower()]
            yield PestField(name, match[0], match.start())

    def where(self, offset: int) -> str:
        if not self.is_file:
            return self.source
        return f"{self.source}, line {self.text.count(chr(10), 0, offset) + 1}"

    def written(self, field: Field, value: Value) -> str:
        try:
            return field.written(value, self.among_flags)
        except SettingsError as error:
            raise SettingsError(f"{self.where(field.offset)}: {field.text} {error}") from None

    def filled(self, values: Mapping[str, Value]) -> str:
        parts, end = [], self.begin
        for field in self.fields:
            parts += [self.text[end : field.offset], self.written(field, values[field.name])]
            end = field.offset + len(field.text)
        return "".join([*parts, self.text[end:]])

    def filled_lines(self, values: Mapping[str, Value]) -> dict[int, str]:
        """The lines that hold a value, by their number in the filled file."""
        lines, numbers = self.filled(values).split("\n"), []
        number, end = 1, self.begin
        for field in self.fields:
            number += self.text.count("\n", end, field.offset)
            end = field.offset
            numbers.append(number)
        return {number: lines[number - 1] for number in numbers}
