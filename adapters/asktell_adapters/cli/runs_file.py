"""What the columns of a file of runs mean to a campaign: ids, seeds, parameters and outputs."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import asktell
from asktell_adapters.cli.rows import Cell, NoHeaderError, Row, joined, read_rows
from asktell_adapters.cli.scenarios_file import as_choices
from asktell_adapters.external.outputs.collection import VALUE
from asktell_adapters.external.outputs.observations import Observations, Paired
from asktell_adapters.external.outputs.readers import ReadSeries
from asktell_adapters.files.numbers import (
    is_gap,
    is_missing_code,
    is_number,
    last_digit,
    read_number,
    read_numbers,
)
from asktell_adapters.files.tables import from_text, key_of
from asktell_adapters.files.text import FileError, quoted, suggestion

ADD_INSTEAD = "`asktell add` takes runs made elsewhere"

_FAILURE_WORDS = ("nan", "fail", "failed", "na", "n/a", "#n/a", "none", "null")
# Those of `history`, beside which a parameter or an output of the same name has a prefix.
_OWN_COLUMNS = ("id", "iteration", "role", "seed", "value", "error", "traceback", "seconds", "time")

_FAR, _LARGEST_DOUBTFUL = 5, 100  # so that -99 is never taken for a mark

ObservationsOf = Callable[[], Observations | None]


def read_value(text: str, decimal: str | None = None) -> float:
    """NaN stands for a failed run."""
    return math.nan if text.strip().lower() in _FAILURE_WORDS else read_number(text, decimal)


class RunsFile:
    """`observations` is called only if a matched series may have a row for each entry."""

    def __init__(
        self,
        path: Path,
        campaign: asktell.Campaign | asktell.Optimizer,
        observations: ObservationsOf,
        has_ids: bool,
        sheet: str | None = None,
    ) -> None:
        self._parameters = campaign.parameters | as_choices(campaign.scenarios)
        names = [
            *self._parameters,
            *(f"param.{name}" for name in self._parameters if name in _OWN_COLUMNS),
        ]
        try:
            self._name, self.rows = read_rows(
                path, ["id"] * has_ids, [] if has_ids else names, names, sheet
            )
        except NoHeaderError as error:
            raise FileError(str(error) + f" {ADD_INSTEAD}." * has_ids) from None
        self._columns = dict.fromkeys(column for row in self.rows for column in row.cells)
        self._by_key: dict[str, list[str]] = {}
        for column in self._columns:
            self._by_key.setdefault(key_of(column), []).append(column)
        self._taken: set[str] = set()
        # The history of a corrected campaign has both. One alone may be the user's own.
        self._is_marked = self._columns.keys() >= {"discarded", "amendments"}
        self._taken |= {"discarded", "discarded_at", "amendments"} if self._is_marked else set()
        self._id, self._seed = self._take("id"), self._take("seed")
        self._value = self._find(VALUE)
        found = {
            name: self._take(f"param.{name}", name * (name != VALUE)) for name in self._parameters
        }
        self._params = {name: column for name, column in found.items() if column}
        self._needed = campaign.needed_outputs(c.removeprefix("output.") for c in self._columns)
        self._outputs = {name: self._take_output(name) for name in self._needed}
        self._error = self._take("error")
        self._taken |= self._own_phase()
        if campaign.scenarios:
            self._take("asktell.scenario", "scenario")
        if campaign.plans:
            self._take("asktell.plan", "plan")
        self._observations = None
        if isinstance(campaign.objective, asktell.Match) and self._has_series_in_rows(
            campaign.objective
        ):
            self._observations = observations()
            self._join_rows()
        for column in self._columns:
            if column not in self._taken and key_of(column) not in _OWN_COLUMNS:
                self._outputs.setdefault(column.removeprefix("output."), column)
        if not self._outputs:
            self._outputs[VALUE] = self._take_output(VALUE)

    def _own_phase(self) -> set[str]:
        """A history's column of phases. A user's output of that name would hold numbers."""
        if "asktell.phase" in self._columns:
            return {"asktell.phase"}
        cells = [row.text("phase") for row in self.rows] if "phase" in self._columns else []
        is_ours = "role" in self._columns and not any(map(str.isdigit, "".join(cells)))
        return {"phase"} if is_ours else set()

    @functools.cached_property
    def codes(self) -> dict[str, str]:
        """By the row's place: a result such as -9999, that is far from all the others."""
        found = {}
        for column in [self._outputs[name] for name in self._needed] or self._outputs.values():
            cells = [row.text(column) for row in self.rows]
            values = np.array(
                [
                    read_number(c, "," if "," in c else ".") if is_number(c) else np.nan
                    for c in cells
                ]
            )
            is_code = is_missing_code(values)
            usual = np.abs(values[~is_code & np.isfinite(values)]).max(initial=_LARGEST_DOUBTFUL)
            for i in np.flatnonzero(is_code & (np.abs(values) > _FAR * usual)):
                found[self.rows[i].where] = cells[i]
        return found

    def _find(self, *spellings: str) -> str | None:
        for spelling in spellings:
            alike = [c for c in self._by_key.get(key_of(spelling), ()) if c not in self._taken]
            if len(alike) > 1 and spelling not in alike:
                raise FileError(f"{self._name}: several columns are named {quoted(spelling)}")
            if alike:
                return spelling if spelling in alike else alike[0]
        return None

    def _take(self, *spellings: str) -> str | None:
        if column := self._find(*spellings):
            self._taken.add(column)
        return column

    def _take_output(self, name: str) -> str:
        if column := self._take(f"output.{name}", name):
            return column
        others = [column for column in self._columns if column not in self._taken][:1000]
        raise FileError(f"{self._name} has no column {quoted(name)}.{suggestion(name, others)}")

    def _has_series_in_rows(self, match: asktell.Match) -> bool:
        series = [name for name, values in match.observed.items() if not isinstance(values, float)]
        return any(isinstance(self.rows[0].cells.get(self._outputs[name]), str) for name in series)

    def _join_rows(self) -> None:
        if self._observations is None:
            raise FileError("a series with a row for each entry needs [match] in the TOML file")
        on = [self._take_output(column) for column in self._observations.on]
        marks = [column for column in (self._id, self._seed, *self._params.values()) if column]
        series = [self._outputs.get(name, "") for name in self._observations.series]
        self.rows = joined(self.rows, marks, series, on)

    def id_of(self, row: Row) -> int:
        if not (text := row.text(self._id)):
            raise FileError("there is no id")
        number = read_number(text, row.decimal)
        if not number.is_integer():
            raise FileError(f"the id {quoted(text)} is not a whole number")
        return int(number)

    def seed_of(self, row: Row) -> int | None:
        """None also where a spreadsheet has cut it to 1.2E+09."""
        with contextlib.suppress(FileError):
            seed = read_number(text := row.text(self._seed), row.decimal)
            if seed.is_integer() and 0 <= seed < 2**50 and last_digit(text, row.decimal) <= 1:
                return int(seed)
        return None

    def standing(self, rows: list[Row]) -> list[Row]:
        """Without those that were discarded, or that go with the settings before an amendment."""
        if not self._is_marked:
            return rows
        latest = max((row.text("amendments") for row in self.rows), key=lambda n: (len(n), n))
        return [r for r in rows if is_gap(r.text("discarded")) and r.text("amendments") == latest]

    def reason_of(self, row: Row) -> str:
        """Why the run failed, if the file says."""
        text = row.text(self._error)
        return "" if is_gap(text) else from_text(text)

    def result_of(self, row: Row) -> float | dict[str, Any]:
        """NaN for a run that failed."""
        essential = [self._outputs[name] for name in self._needed] or self._outputs.values()
        cells = (row.cells.get(column, "") for column in essential)
        words = {
            word for cell in cells for word in ([cell] if isinstance(cell, str) else cell[:100])
        }
        if {word.lower() for word in words} <= {"", *_FAILURE_WORDS}:
            if any(words) or self.reason_of(row) or row.text(self._value).lower() in _FAILURE_WORDS:
                return math.nan
            raise FileError("there is no value; write nan for a failed run, or leave the row out")
        outputs = Paired()
        for name, column in self._outputs.items():
            try:
                outputs[name] = self._output(name, row.cells.get(column, ""), row, outputs)
            except FileError as error:
                if name in self._needed:  # any other column may hold notes
                    raise FileError(f"{name}: " * (name != VALUE) + str(error)) from None
        return outputs[VALUE] if list(outputs) == [VALUE] else outputs

    def _output(self, name: str, cell: Cell, row: Row, into: Paired) -> Any:
        if not any(cell):
            raise FileError("there is no value; write nan if the run gave none")
        if isinstance(cell, str):
            return read_value(cell, row.decimal)
        values = read_numbers(cell, row.decimal, lambda i: f"entry {i}")
        if self._observations and name in self._observations.series:
            return self._observations.paired(name, ReadSeries(values, row.labels), into)
        return values

    def params_of(self, row: Row) -> dict[str, Any]:
        return {name: self._param(name, text, row) for name, text in self._param_texts(row)}

    def _param_texts(self, row: Row) -> Iterator[tuple[str, str]]:
        texts = ((name, row.text(column)) for name, column in self._params.items())
        return (
            (name, text)
            for name, text in texts
            if text or "" in getattr(self._parameters[name], "values", ())
        )

    def _param(self, name: str, text: str, row: Row) -> Any:
        parameter = self._parameters[name]
        if isinstance(parameter, asktell.Choice) and not parameter.ordered:
            for spelt in (str, key_of):  # a spreadsheet writes TRUE for true
                for value in parameter.values:
                    if spelt(from_text(text)) == spelt(str(value)):
                        return value
            if all(isinstance(value, str | bool) for value in parameter.values):
                raise FileError(f"{name} is {quoted(text)}, which is not among its values")
        try:
            return read_number(text, row.decimal)
        except FileError as error:
            raise FileError(f"{name}: {error}") from None

    def require_point(self, row: Row, params: Mapping[str, Any], trial_id: int) -> None:
        """The row's parameters must be the trial's, as far as they were not rounded."""
        for name, text in self._param_texts(row):
            own = params[name]
            if own is None or (is_gap(text) and not isinstance(own, str)):  # None if it was lost
                continue
            # A cell may be 1.500 in any locale, and only has to agree with the trial in one.
            for decimal in (".", ",") if isinstance(own, float) else ():
                if _is_rounding(text, decimal, own, self._parameters[name]):
                    break
            else:
                if self._param(name, text, row) != own:
                    raise asktell.TrialError(
                        f"trial {trial_id} has {name} = {own}, and not {text[:40]}, so this is "
                        f"another run's result; {ADD_INSTEAD}"
                    )


def _is_rounding(text: str, decimal: str, value: float, parameter: Any) -> bool:
    try:
        difference = abs(read_number(text, decimal) - value)
    except FileError:
        return False
    low, high = getattr(parameter, "low", None), getattr(parameter, "high", None)
    span = math.inf if low is None or high is None else high - low
    # A cell may be 5 because it is exact, so 4.6 is not taken to have been rounded to it.
    coarsest = max(0.05 * abs(value), 0.005 * min(span, 10))
    single_precision = 1e-6 * abs(value)
    return difference <= max(min(0.51 * last_digit(text, decimal), coarsest), single_precision)
