"""The sections of a control file, of either version, as tables.

The format is that of chapter 4 of the manual of PEST++ (White, Hunt, Fienen and Doherty, 2020).
"""

from pathlib import Path
from typing import NamedTuple

from asktell_adapters.files import tables
from asktell_adapters.files.numbers import is_gap, read_number
from asktell_adapters.files.text import FileError, opened, quoted
from asktell_adapters.pest import syntax

MOST_BYTES = 2**26  # with all its tables

_FIELDS = {
    "parameter data": "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom",
    "observation data": "obsnme obsval weight obgnme",
    "observation groups": "obgnme covfle",
    "model input": "pest_file model_file",
    "model output": "pest_file model_file",
    "model input/output": "pest_file model_file",
}
_OTHER_NAMES = {
    "parameter data": {
        "name": "parnme",
        "transform": "partrans",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
    },
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
}
_NAMES = ("parnme", "partrans", "partied", "obsnme", "obgnme")  # where na or none is no gap


class Line(NamedTuple):
    where: str
    text: str


class SectionRow(NamedTuple):
    """A row of a section, by PEST's names of its fields."""

    where: str
    fields: dict[str, str]

    def text(self, field: str, default: str | None = None) -> str:
        if (found := self.fields.get(field) or default) is None:
            raise FileError(f"{self.where}: {field.upper()} is missing")
        return found

    def number(self, field: str, default: float | None = None) -> float:
        if default is not None and not self.fields.get(field):
            return default
        text = self.text(field)
        try:
            if abs(number := read_number(text)) <= 1e300:
                return number
        except FileError:
            pass
        raise FileError(f"{self.where}: {field.upper()} must be a number, not {quoted(text)}")


class ControlFile:
    def __init__(self, path: Path) -> None:
        self.path, self._room = path, MOST_BYTES
        self.sections: dict[str, list[Line]] = {}  # by title, in small letters
        self.options: dict[str, str] = {}  # those for PEST++, and version 2's keywords
        section, has_begun = list[Line](), False
        for number, whole in enumerate(self.text(path).split("\n"), 1):
            line = syntax.without_comment(whole)
            if line and not has_begun:
                if not (has_begun := line.lower().split()[0] == "pcf"):
                    raise FileError(f"{path} does not begin with pcf, so it is no control file")
            elif line.startswith("++"):
                self.options |= syntax.options(line)
            elif line.startswith("*"):
                title = " ".join(line[1:].partition("~")[0].lower().split())
                title = title.replace("inputoutput", "input/output")
                section = self.sections.setdefault(title, [])
            elif line.startswith("&") and section:
                section[-1] = section[-1]._replace(text=f"{section[-1].text} {line[1:]}")
            elif line:
                section.append(Line(f"{path}, line {number}", line))
        for entry in self.sections.get("control data keyword", []):
            name, *value = syntax.without_comment(entry.text, "#~").split(maxsplit=1)
            self.options[name.lower()] = syntax.unquoted("".join(value))

    def text(self, path: Path) -> str:
        with opened(path) as file:
            if (room := self._room - file.size) < 0:
                raise FileError(
                    f"{self.path}, with its tables, is over {MOST_BYTES >> 20} MiB, the limit for "
                    "a control file"
                )
            self._room = room
            return file.whole(MOST_BYTES)

    def entries(self, title: str) -> list[SectionRow]:
        """Those in the section itself, and those in the tables that it names."""
        found = [self._entry(title, line) for line in self.sections.get(title, [])]
        for line in self.sections.get(f"{title} external", []):
            found += self._external(line, _OTHER_NAMES.get(title, {}))
        return found

    def _entry(self, title: str, line: Line) -> SectionRow:
        cells = syntax.words(line.text)
        if title == "prior information":
            ends = dict(zip(("obgnme", "weight"), reversed(cells), strict=False))
            return SectionRow(
                line.where, ends | {"pilbl": cells[0], "equation": " ".join(cells[1:-2])}
            )
        if title == "parameter data" and len(cells) == 2:  # its second part, of tied parameters
            return SectionRow(line.where, {"parnme": cells[0], "parent": cells[1]})
        return SectionRow(line.where, dict(zip(_FIELDS[title].split(), cells, strict=False)))

    def _external(self, line: Line, other_names: dict[str, str]) -> list[SectionRow]:
        name, *rest = syntax.words(line.text)
        rest = " ".join(rest).replace("=", " ").split()
        options = {key.lower(): value for key, value in zip(rest[::2], rest[1::2], strict=False)}
        mark, path = options.get("sep", ","), self.path.parent / syntax.path(name)
        if len(mark) != 1 or mark == '"':
            raise FileError(f"{line.where}: sep must be one character, or w for blanks")
        rows = tables.rows_of(self.text(path), " " if mark.lower() == "w" else mark, str(path))
        rows = (row for row in rows if not row[1][0].startswith("#"))
        names = [cell.lower() for cell in next(rows, (0, []))[1]]
        # An alias counts only where the formal name is absent.
        header = [
            own if other_names.get(own) in (None, *names) else other_names[own] for own in names
        ]
        for twice in (own for own in header if own and header.count(own) > 1):
            raise FileError(f"{path} has two columns named {quoted(twice)}")
        gaps, found = {"nan", options.get("missing_values", "").lower()}, []
        for number, cells in rows:
            if len(cells) != len(header):
                raise FileError(
                    f"{path}, line {number} has {len(cells)} cells, and its header {len(header)}"
                )
            pairs = zip(header, cells, strict=True)
            fields = {
                k: v for k, v in pairs if v.lower() not in gaps and (k in _NAMES or not is_gap(v))
            }
            found.append(SectionRow(f"{path}, line {number}", fields))
        return found
