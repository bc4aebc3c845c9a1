"""The data that outputs are matched to: `[match]`, and its file."""

import contextlib
import difflib
import hashlib
import logging
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import asktell
from asktell import SettingsError
from asktell_adapters.external.outputs.readers import Series
from asktell_adapters.files import pairing, periods, tables
from asktell_adapters.files.keys import table_of, text_of, texts_of
from asktell_adapters.files.numbers import Numbers, is_number
from asktell_adapters.files.text import FileError, listed, opened, quoted, suggestion

_OF_MATCH = ("loss", "transform")  # passed on as they are
_KEYS = ("file", "on", "sigma", "columns", "missing", "observed", "from", "to", *_OF_MATCH)
_MOST_BYTES = 2**27
_INDEX_WORDS = re.compile(r"|t|x|id|index|step|name|label|.*(?:time|date|hour|day|year).*")
_USUAL_MISSING = (-999, -9999, -99999, -999.9, -999.99)

_log = logging.getLogger("asktell")


class UnpairedError(FileError):
    """The rows of an output are not those of the data."""


class Paired(dict[str, Any]):
    """A run's outputs. An optimizer looks here for the series that they were cut from."""

    def __init__(self) -> None:
        super().__init__()
        self.whole_series: dict[str, tuple[list[str], Numbers, pairing.Places]] = {}


class _Rows(NamedTuple):
    file: str
    lines: list[int]
    labels: tuple[str, ...]
    spare: int  # blank rows at the end, which may be gaps or nothing


class Observations:
    """`declared` says of each output whether it is a series, or is None if none are declared."""

    def __init__(self, table: object, here: Path, declared: Mapping[str, bool] | None) -> None:
        given = table_of(table, "match", _KEYS, '{ file = "gauged.csv", on = "time" }')
        self.on = texts_of(given.get("on", ()), "on in match")
        self.path: Path | None = None
        self.observed: Any = given.get("observed")
        self._sigma: Any = given.get("sigma")
        self._rows: _Rows | None = None
        options = {key: given[key] for key in _OF_MATCH if key in given}
        if ("file" in given) == ("observed" in given):
            raise SettingsError("match needs a file of data, or observed = 0 for residuals")
        if "observed" in given:
            if extra := given.keys() - {"observed", "sigma", *_OF_MATCH}:
                raise SettingsError(f"{min(extra)} in match goes with a file, not with observed")
        else:
            name = text_of(given["file"], "file in match")
            self.path = here / name.replace("{here}", str(here))
            with opened(self.path, name) as file:
                text = file.whole(_MOST_BYTES)
            self._read(text, name, given, declared)
            options |= self._periods(given) | {"source": _source(self.path, name)}
        if isinstance(self._sigma, Mapping) and isinstance(self.observed, Mapping):
            _require_among("sigma", self._sigma, self.observed)
        self.objective = asktell.Match(self.observed, self._sigma, **options)
        shapes = {name: self.observed[name].shape for name in self.series}
        self._is_fitted = {
            name: np.isfinite(observed) & np.isfinite(sigma)
            for name, (observed, sigma) in (
                self.objective.targets(shapes) if shapes else {}
            ).items()
        }

    def _periods(self, given: dict[str, Any]) -> dict[str, Any]:
        """The rows before `from`, and those after `to`."""
        found: dict[str, Any] = {}
        for key, name, side in (("from", "warm_up", -1), ("to", "validation", 1)):
            if key in given and not self.on:
                raise SettingsError(f"{key} in match is a label of the rows, so it needs on")
            try:
                found |= (
                    {name: periods.sides(self.labels, given[key]) == side} if key in given else {}
                )
            except FileError as error:
                raise SettingsError(f"{key} in match: {error}") from None
        if found and np.any(list(found.values()), axis=0).all():
            raise SettingsError(
                f"from and to in match leave no row to fit; the rows run from "
                f"{quoted(self.labels[0])} to {quoted(self.labels[-1])}"
            )
        return found

    def _read(
        self, text: str, name: str, given: dict[str, Any], declared: Mapping[str, bool] | None
    ) -> None:
        renamed = given.get("columns", {})
        if not isinstance(renamed, Mapping):
            raise SettingsError('columns in match must be a table, such as { flow = "Q (m3/s)" }')
        for column in renamed.values():
            text_of(column, "each of columns in match")
        if declared is not None:
            _require_among("columns", renamed, declared)
        one_of = [renamed.get(output, output) for output in declared or ()]
        required = [*self.on, *renamed.values()]
        header = (
            tables.find_header(text, required, name, one_of)
            if required or one_of
            else tables.first_header(text, name)
        )
        table = tables.Table(text, header, name, keep_blank=True)
        sigmas = self._sigma.values() if isinstance(self._sigma, Mapping) else [self._sigma]
        taken = {tables.key_of(c) for c in (*required, *sigmas) if isinstance(c, str)}
        others = [cell for cell in header.names if tables.key_of(cell) not in taken]
        if declared is None:
            names = [cell for cell in others if not renamed and _holds_data(table, cell)]
        else:
            names = tables.present(header, [output for output in declared if output not in renamed])
            _question_others(table, others, names, declared.keys() - {*names, *renamed})
        columns = {output: output for output in names} | dict(renamed)
        if not columns:
            raise FileError(f"{name} has no column of numbers to match")
        spare = _drop_blank_rows(table, they_are_gaps=len(columns) == len(header.names))
        if where := table.drop_units(list(columns.values())):
            _log.warning("%s has no numbers, so it is taken for a row of units", where)
        if not table.rows:
            raise FileError(f"{name} has no row under its header")
        labels = tuple(table.labels(self.on)) if self.on else ()
        self._rows = _Rows(name, table.lines, labels, spare)
        self.observed, sigma = {}, {}
        for output, column in columns.items():
            values = _observed(table, column, given.get("missing"))
            is_series = declared[output] if declared else len(values) > 1 or bool(self.on)
            if not is_series and np.isfinite(values).sum() > 1:
                raise FileError(
                    f"{name} has a series for {output}, which is read as one number; "
                    "set all = true for it under [outputs]"
                )
            rows = slice(None) if is_series else int(np.argmax(np.isfinite(values)))
            self.observed[output] = values[rows]
            own = self._sigma.get(output) if isinstance(self._sigma, Mapping) else self._sigma
            if own is not None:
                sigma[output] = _sigmas(table, own, values)[rows] if isinstance(own, str) else own
        if isinstance(self._sigma, Mapping | str):
            self._sigma = {**(self._sigma if isinstance(self._sigma, Mapping) else {}), **sigma}

    @property
    def series(self) -> list[str]:
        """The outputs that have rows in the file."""
        return [name for name, values in self.observed.items() if values.ndim] if self._rows else []

    @property
    def labels(self) -> tuple[str, ...]:
        return self._rows.labels if self._rows else ()

    def paired(self, name: str, series: Series, into: Paired) -> Numbers:
        """The entries of an output that go with the rows of the data, in their order.

        The whole series is noted in the result that it goes `into`.
        """
        assert self._rows is not None
        file, lines, labels, spare = self._rows
        if not self.on:
            count = len(series.values)
            if len(lines) <= count <= len(lines) + spare:
                return series.values[: len(lines)]
            first = (
                f"{file}, line {lines[count]}" if count < len(lines) else f"entry {len(lines) + 1}"
            )
            raise UnpairedError(
                f"{name} has {count} entries and {file} has {len(lines)} rows, so {first} has no "
                "partner; to pair rows by a time or a label, set on under [match]"
            )
        assert series.labels is not None
        needed = np.flatnonzero(self._is_fitted[name])
        try:
            places = pairing.places_in(tuple(series.labels), tuple(labels[i] for i in needed))
        except FileError as error:
            raise UnpairedError(f"{file}: {error}") from None
        if len(unpaired := np.flatnonzero(places < 0)):
            row, count = needed[unpaired[0]], len(unpaired)
            partners = "no partner" if places[unpaired[0]] == pairing.ABSENT else "several partners"
            raise UnpairedError(
                f"{file}, line {lines[row]}: {' '.join(self.on)} {quoted(labels[row])} has "
                f"{partners} in {name}, whose rows run from {quoted(series.labels[0])} to "
                f"{quoted(series.labels[-1])}" + f"; nor do {count - 1} more pair up" * (count > 1)
            )
        rows = np.full(len(lines), -1)
        if len(needed) < len(lines):  # the other rows get a value where the simulator has one
            with contextlib.suppress(FileError):
                rows = np.maximum(pairing.places_in(tuple(series.labels), labels), -1)
        rows[needed] = places
        into.whole_series[name] = series.labels, series.values, rows
        return np.asarray(np.append(series.values, np.nan)[rows])


def _source(path: Path, name: str) -> str:
    with path.open("rb") as file:
        return f"{name} (SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]})"


def _require_among(key: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise SettingsError(
                f"{key} in match names {name!r}, which is none of the outputs {listed(known)}."
                + suggestion(str(name), known)
            )


def _holds_data(table: tables.Table, column: str) -> bool:
    if _INDEX_WORDS.fullmatch(tables.key_of(column)):
        return False
    return any(is_number(cell) for cell in table.cells(column)[:1000])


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


def _observed(table: tables.Table, column: str, missing: object) -> Numbers:
    marks = missing if isinstance(missing, list | tuple) else [] if missing is None else [missing]
    if not all(
        isinstance(m, str) or (isinstance(m, int | float) and abs(m) < 1e308) for m in marks
    ):
        raise SettingsError('missing in match must be what marks a gap, such as -9999 or "M"')
    values = table.numbers(column, gaps=[mark for mark in marks if isinstance(mark, str)])
    for mark in marks:
        if not isinstance(mark, str):
            values[values == mark] = np.nan
    cells = table.cells(column)
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        if cells[row] not in marks and (np.isinf(values[row]) or "inf" in cells[row].lower()):
            raise FileError(f"{table.where(row)}: {column} is infinite; leave a gap empty")
    if np.isnan(values).all():
        raise FileError(f"{table.name} has no number in the column {quoted(column)}")
    if missing is None and len(odd := np.flatnonzero(np.isin(values, _USUAL_MISSING))):
        _log.warning(
            "%s: if %g marks a gap, set missing = %g under [match]",
            *(table.where(odd[0]), values[odd[0]], values[odd[0]]),
        )
    return values


def _sigmas(table: tables.Table, column: str, observed: Numbers) -> Numbers:
    sigmas = np.where(np.isnan(observed), 1.0, table.numbers(column))
    if len(bad := np.flatnonzero(~(sigmas > 0))):
        raise FileError(f"{table.where(bad[0])}: {column} must be a number above 0")
    return sigmas
