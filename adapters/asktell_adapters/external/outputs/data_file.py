"""The file under `[match]`: which of its columns are matched, and their readings and errors."""

import difflib
import functools
import hashlib
import logging
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from asktell import SettingsError
from asktell_adapters.files import sources, summaries, tables
from asktell_adapters.files.keys import text_of, texts_of
from asktell_adapters.files.numbers import Marks, Numbers, is_missing_code, is_number
from asktell_adapters.files.text import FileError, listed, quoted, suggestion

_MOST_BYTES = 2**27

_log = logging.getLogger("asktell")


class DataFile:
    """`declared` says of each output whether it is a series, or is None if none are declared.

    With `group`, the file has a row for each named reading, and its values are in one column.
    """

    def __init__(
        self, given: dict[str, Any], here: Path, declared: Mapping[str, bool] | None
    ) -> None:
        self.name = name = text_of(given["file"], "file in match")
        self.path = here / name.replace("{here}", str(here))
        self.on, self._given = texts_of(given.get("on", ()), "on in match"), given
        self.marks = Marks.of(given.get("missing"), "match")
        self._renamed = _renamed(given.get("columns", {}), declared)
        if given.get("decimal", ".") not in (".", ","):
            raise SettingsError('decimal in match must be "." or ","')
        required = [
            *self.on,
            *self._renamed.values(),
            *texts_of(given.get("group", ()), "group in match"),
        ]
        one_of = [self._renamed.get(output, output) for output in declared or ()]

        def header_of(text: str) -> tables.Header:
            if required or one_of:
                return tables.find_header(text, required, name, one_of)
            return tables.first_header(text, name)

        sheet = text_of(given["sheet"], "sheet in match") if "sheet" in given else None
        text = sources.table_text(self.path, name, sheet, header_of, _MOST_BYTES)
        self.table = table = tables.Table(text, header_of(text), name, keep_blank=True, align=True)
        self.columns = self._columns(required, declared)  # by output
        summaries.drop(table, self.on)
        # Blank rows at the end may be gaps or nothing.
        self.spare = _drop_blank_rows(table, len(self.columns) == len(table.header.names))
        if where := table.drop_units(list(self.columns.values())):
            _log.warning("%s has no numbers, so it is taken for a row of units", where)
        if not table.rows:
            raise FileError(f"{name} has no row under its header")
        self.labels = tuple(table.labels(self.on)) if self.on else ()

    def _columns(self, required: list[str], declared: Mapping[str, bool] | None) -> dict[str, str]:
        table, renamed, sigma = self.table, self._renamed, self._given.get("sigma")
        sigmas = sigma.values() if isinstance(sigma, Mapping) else [sigma]
        taken = {tables.key_of(c) for c in (*required, *sigmas) if isinstance(c, str)}
        others = [cell for cell in table.header.names if tables.key_of(cell) not in taken]
        if declared is None:
            names = [cell for cell in others if not renamed and _holds_data(table, cell)]
        else:
            names = tables.present(table.header, [name for name in declared if name not in renamed])
            _question_others(table, others, names, declared.keys() - {*names, *renamed})
        if not (columns := {output: output for output in names} | dict(renamed)):
            raise FileError(f"{self.name} has no column of numbers to match")
        return columns

    @functools.cached_property
    def guides(self) -> dict[str, list[str]]:
        """The columns that look like labels, if nothing says how rows pair."""
        return {} if "on" in self._given else self.table.guides(self.columns.values())

    @property
    def source(self) -> str:
        with self.path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        sheet = f", sheet {self._given['sheet']}" if "sheet" in self._given else ""
        return f"{self.name}{sheet} (SHA-256 {digest[:16]})"

    def readings(self, column: str) -> Numbers:
        """NaN for a gap."""
        table, missing, marks = self.table, self._given.get("missing"), self.marks.words
        values = self.marks.blanked(table.numbers(column, self._given.get("decimal"), marks))
        cells = table.cells(column)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] not in marks and (np.isinf(values[row]) or "inf" in cells[row].lower()):
                raise FileError(f"{table.where(row)}: {column} is infinite; leave a gap empty")
        if np.isnan(values).all():
            raise FileError(f"{table.name} has no number in the column {quoted(column)}")
        odd = np.flatnonzero(is_missing_code(values))
        if len(odd) and missing not in ([], ()):
            _log.warning(
                "%s: if %g marks a gap, set missing = %g under [match]; if not, set missing = []",
                *(table.where(odd[0]), values[odd[0]], values[odd[0]]),
            )
        return values

    def sigmas(self, column: str, readings: Numbers) -> Numbers:
        sigmas = self.table.numbers(column, self._given.get("decimal"))
        sigmas[[cell.lower() in ("inf", "infinity") for cell in self.table.cells(column)]] = np.inf
        sigmas[np.isnan(readings)] = 1
        if len(bad := np.flatnonzero(~(sigmas > 0))):
            raise FileError(f"{self.table.where(bad[0])}: {column} must be a number above 0")
        return sigmas


def require_among(key: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise SettingsError(
                f"{key} in match names {name!r}, which is none of the outputs {listed(known)}."
                + suggestion(str(name), known)
            )


def _renamed(given: object, declared: Mapping[str, bool] | None) -> Mapping[str, str]:
    if not isinstance(given, Mapping):
        raise SettingsError('columns in match must be a table, such as { flow = "Q (m3/s)" }')
    for column in given.values():
        text_of(column, "each of columns in match")
    if declared is not None:
        require_among("columns", given, declared)
    return given


def _holds_data(table: tables.Table, column: str) -> bool:
    return not tables.names_an_index(column) and any(map(is_number, table.cells(column)[:1000]))


def _question_others(
    table: tables.Table, others: list[str], matched: list[str], unmatched: Collection[str]
) -> None:
    """A column that no output goes with may be a misspelt one."""
    spellings = {tables.key_of(name): name for name in unmatched}
    keys = {tables.key_of(name) for name in matched}
    idle = [c for c in others if tables.key_of(c) not in keys and _holds_data(table, c)]
    for column in idle:
        bare = re.sub(r"\s*[(\[].*", "", tables.key_of(column))
        if near := difflib.get_close_matches(bare, spellings, n=1, cutoff=0.75):
            raise FileError(
                f"{table.name} has the column {quoted(column)}, which is not an output. If it "
                f"is {spellings[near[0]]}, rename it, or set columns = "
                f'{{ {spellings[near[0]]} = "{column}" }} under [match]'
            )
    if idle:
        _log.warning("%s: no output goes with %s", table.name, listed(map(quoted, idle)))


def _drop_blank_rows(table: tables.Table, they_are_gaps: bool) -> int:
    """In a file with only matched columns, a gap in all of them looks like a blank row.

    Counts those dropped from the end.
    """
    filled = [i for i, row in enumerate(table.rows) if any(row)]
    kept = range(max(filled, default=-1) + 1) if they_are_gaps else filled
    spare = len(table.rows) - len(kept) if they_are_gaps else 0
    table.rows, table.lines = [table.rows[i] for i in kept], [table.lines[i] for i in kept]
    return spare
