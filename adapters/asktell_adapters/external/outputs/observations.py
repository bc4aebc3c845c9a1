"""The data that outputs are matched to: `[match]`, and how a run's rows pair with its file's."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

import asktell
from asktell import SettingsError
from asktell.labels import dates, pairing, zones
from asktell.labels.columns import folded
from asktell.labels.scales import Options
from asktell_adapters.external.outputs.data_file import DataFile, require_among
from asktell_adapters.external.outputs.readers import ReadSeries
from asktell_adapters.files import periods
from asktell_adapters.files.keys import table_of, texts_of
from asktell_adapters.files.numbers import Numbers
from asktell_adapters.files.text import FileError, printable, quoted

Places = npt.NDArray[np.int64]

_OF_MATCH = ("loss", "transform", "prior")  # passed on as they are
_OF_LABELS = ("from", "to", "interpolate", "day_first", "zone", "daily", "stamps", "group")
_OF_FILE = ("file", "sheet", "on", "columns", "missing", "decimal", *_OF_LABELS)
_KEYS = (*_OF_FILE, "sigma", "observed", "forecasts", *_OF_MATCH)
_VALUE = "value"  # the column of the readings, with `group`
_PAIRS_SHOWN = 3
_REMEDIES = {
    None: "",
    "interpolate": "; to read between them, set interpolate = true under [match]",
    "day_first": "; set day_first = true or false under [match], or write the dates as 2024-01-31",
    "year": "; set from and to under [match] to one year's readings",
}
_DOUBTS = {
    "zone": "only one side's times name their zone, so both go by the clock as written. Say which "
    'zone the others are in, as with zone = "UTC" under [match]',
    "daily": "the readings have no time of day, so each is paired with its day's midnight. Set "
    'daily = "mean", "sum" or "midnight" under [match]',
    "stamps": "the simulated times run from one step after a midnight up to a midnight, so they "
    'may mark the ends of intervals. They are taken for starts. Set stamps = "end" or "start" '
    "under [match]",
}

_log = logging.getLogger("asktell")
_MOST_NAMED = 20_000  # readings; a campaign keeps their names in every snapshot


class UnpairedFileError(FileError):
    """The rows of an output are not those of the data."""


class Paired(dict[str, Any]):
    """A run's outputs. An optimizer looks here for the series that they were cut from."""

    def __init__(self) -> None:
        super().__init__()
        self.whole_series: dict[str, tuple[list[str], Numbers, Places]] = {}


class Observations:
    """`declared` says of each output whether it is a series, or is None if none are declared."""

    def __init__(self, table: object, here: Path, declared: Mapping[str, bool] | None) -> None:
        given = table_of(table, "match", _KEYS, '{ file = "gauged.csv", on = "time" }')
        if ("file" in given) == ("observed" in given):
            raise SettingsError("match needs a file of data, or observed = 0 for residuals")
        if "observed" in given and (extra := given.keys() & _OF_FILE):
            raise SettingsError(f"{min(extra)} in match goes with a file, not with observed")
        if not given.get("on") and (extra := given.keys() & _OF_LABELS):
            raise SettingsError(
                f"{min(extra)} in match is about the labels of rows, so it needs on"
            )
        self.observed: Any = given.get("observed")
        self.groups: dict[str, list[str]] = {}  # the names of the outputs that make up each series
        self._sigma: Any = given.get("sigma")
        self._file: DataFile | None = None
        self._options, self._said = _options(given), set[str]()
        options = {key: given[key] for key in _OF_MATCH if key in given}
        spellings = {name.lower(): name for name in declared or ()}
        self._forecasts = [
            name if name in (declared or ()) else spellings.get(name.lower(), name)
            for name in texts_of(given.get("forecasts", ()), "forecasts in match")
        ]
        if declared is not None:
            require_among("forecasts", self._forecasts, declared)
        options["forecasts"] = self._forecasts
        if "group" in given:
            self._file = DataFile(given, here, {_VALUE: True})
            self._read_groups(self._file, given, declared)
            options["names"] = self.groups
        elif "file" in given:
            self._file = DataFile(given, here, declared)
            self._read_columns(self._file, declared)
            options["names"] = self._names_of_readings(self._file)
        if self._file:
            options |= _periods(given, self._file.labels, self._options) | {
                "source": self._file.source
            }
        if isinstance(self._sigma, Mapping) and isinstance(self.observed, Mapping):
            require_among("sigma", self._sigma, self.observed)
        self.objective = asktell.Match(self.observed, self._sigma, **options)
        shapes = {name: self.observed[name].shape for name in self.series}
        self._is_fitted = {
            name: np.isfinite(observed) & np.isfinite(sigma)
            for name, (observed, sigma) in (
                self.objective.targets(shapes) if shapes else {}
            ).items()
        }

    def _read_columns(self, file: DataFile, declared: Mapping[str, bool] | None) -> None:
        self.observed, sigma = {}, {}
        for output, column in file.columns.items():
            if output in self._forecasts:  # its column holds dummy values
                continue
            values = file.readings(column)
            is_series = declared[output] if declared else len(values) > 1 or bool(file.on)
            if not is_series and np.isfinite(values).sum() > 1:
                raise FileError(
                    f"{file.name} has a series for {output}, which is read as one number; "
                    "set all = true for it under [outputs]"
                )
            rows = slice(None) if is_series else int(np.argmax(np.isfinite(values)))
            self.observed[output] = values[rows]
            own = self._sigma.get(output) if isinstance(self._sigma, Mapping) else self._sigma
            if own is not None:
                sigma[output] = file.sigmas(own, values)[rows] if isinstance(own, str) else own
        if isinstance(self._sigma, Mapping | str):
            self._sigma = {**(self._sigma if isinstance(self._sigma, Mapping) else {}), **sigma}

    def _names_of_readings(self, file: DataFile) -> dict[str, list[str]]:
        """By which notes and the report call them, such as "flow at 2024-03-24"."""
        if not file.on or len(file.labels) * len(self.observed) > _MOST_NAMED:
            return {}
        return {
            output: [f"{output} at {label}" for label in file.labels]
            for output, values in self.observed.items()
            if np.shape(values) == (len(file.labels),)
        }

    def _read_groups(
        self, file: DataFile, given: dict[str, Any], declared: Mapping[str, bool] | None
    ) -> None:
        """Each row names an output that is one number, and the series that it belongs to."""
        if extra := (given.keys() & _OF_LABELS) - {"group"}:
            raise SettingsError(f"{min(extra)} in match does not go with group")
        spellings = {
            name.lower(): name for name, is_series in (declared or {}).items() if not is_series
        }
        rows: dict[str, list[int]] = {}
        for row, (name, group) in enumerate(
            zip(file.labels, file.table.cells(given["group"]), strict=True)
        ):
            if not group or (declared is not None and name.lower() not in spellings):
                fault = (
                    f"no reader under [outputs] gives {quoted(name)}"
                    if group
                    else "it has no group"
                )
                raise FileError(f"{file.table.where(row)}: {fault}")
            if spellings.get(name.lower(), name) in self._forecasts:
                continue
            rows.setdefault(group, []).append(row)
            self.groups.setdefault(group, []).append(spellings.get(name.lower(), name))
        values = file.readings(file.columns[_VALUE])
        self.observed = {group: values[own] for group, own in rows.items()}
        if isinstance(self._sigma, str):
            sigmas = file.sigmas(self._sigma, values)
            self._sigma = {group: sigmas[own] for group, own in rows.items()}

    @property
    def path(self) -> Path | None:
        return self._file.path if self._file else None

    @property
    def on(self) -> tuple[str, ...]:
        return self._file.on if self._file else ()

    @property
    def series(self) -> list[str]:
        """The outputs that have rows in the file."""
        is_by_column = self._file and not self.groups
        return (
            [name for name, values in self.observed.items() if values.ndim] if is_by_column else []
        )

    def gather(self, outputs: Paired) -> None:
        """Put each group's single numbers together as its series."""
        members = {name for names in self.groups.values() for name in names}
        if lacking := members - outputs.keys():
            raise UnpairedFileError(
                f"the run has no output {quoted(min(lacking))}, which is observed"
            )
        series = {
            group: np.array([outputs[n] for n in names]) for group, names in self.groups.items()
        }
        for name in members:
            del outputs[name]
        outputs.update(series)
        for group, names in self.groups.items():
            outputs.whole_series[group] = names, series[group], np.arange(len(names))

    def paired(self, name: str, series: ReadSeries, into: Paired) -> Numbers:
        """A value for each row of the data. The whole series is noted in the result, `into`."""
        file = self._file
        assert file is not None
        values = (
            self._by_label(file, name, series, into)
            if file.on
            else self._by_position(file, name, series)
        )
        gaps = np.isnan(values) & self._is_fitted[name]
        if (gaps := gaps & (into.whole_series[name][2] >= 0) if file.on else gaps).any():
            self._say_once(
                f"gap {name}",
                f"{file.table.where(int(gaps.argmax()))}: a run has no value of {name} for this "
                "reading, and so counts as failed. If that is usual, set fill for it under "
                "[outputs], or leave the reading out",
            )
        return values

    @property
    def codes(self) -> tuple[float, ...]:
        """Those for a gap in the data. A simulator may well compute 0, so that is left out."""
        return tuple(filter(None, self._file.marks.codes)) if self._file else ()

    def _by_label(self, file: DataFile, name: str, series: ReadSeries, into: Paired) -> Numbers:
        assert series.labels is not None
        try:
            found = pairing.pair(series.labels, file.labels, self._is_fitted[name], self._options)
        except pairing.UnpairedError as error:
            label = f"{' '.join(file.on)} {quoted(file.labels[error.row])}"
            message = f"{file.table.where(error.row)}: for {name}, {label} {error}"
            raise UnpairedFileError(message + _REMEDIES[error.key]) from None
        for doubt in found.doubts:
            self._say_once(doubt, f"{file.table.where(0)}: {_DOUBTS[doubt]}")
        if count := int(found.outside.sum()):
            self._say_once(
                f"outside {name}",
                f"{file.table.where(int(found.outside.argmax()))}: {count:,} of the readings of "
                f"{name} lie "
                f"outside the simulated rows, which run from {quoted(series.labels[0])} to "
                f"{quoted(series.labels[-1])}, and are left out. Set from and to under [match] if "
                "that is meant",
            )
        into.whole_series[name] = series.labels, series.values, np.maximum(found.rows, -1)
        return found.applied(series.values)

    def paired_again(self, run: Any) -> Paired | None:
        """The outputs of a recorded run, which may have been paired with other data."""
        if self._file is None:
            return None
        found, wholes = Paired(), run.series
        found |= run.outputs
        for name, (labels, values, _) in wholes.items():
            if self.groups:
                found |= dict(zip(labels, values.tolist(), strict=True))
            found[name] = values
        if self.groups:
            self.gather(found)
        for name in self.series:
            if name in wholes or (name in found and not self.on):
                labels = list(wholes[name].labels) if name in wholes else None
                found[name] = self.paired(name, ReadSeries(np.ravel(found[name]), labels), found)
            elif name in found and not run.has_data(name, self.observed[name]):
                raise UnpairedFileError(
                    f"{name} was recorded with no labels to pair with other data"
                )
        return found

    def _say_once(self, subject: str, warning: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            _log.warning("%s", printable(warning))

    def _by_position(self, file: DataFile, name: str, series: ReadSeries) -> Numbers:
        lines, count = file.table.lines, len(series.values)
        for column, labels in file.guides.items():
            for other in _like_columns(column, file.guides, series.guides):
                if (row := pairing.disagreement(series.guides[other], labels)) is not None:
                    raise UnpairedFileError(
                        f"{file.table.where(row)}: {column} is {quoted(labels[row])}, and in that "
                        "row "
                        f"of {name} it is {quoted(series.guides[other][row])}. To pair rows by "
                        "it, set "
                        f'on = "{column}" under [match]; to pair them as they stand, set on = []'
                    )
        if len(lines) <= count <= len(lines) + file.spare:
            return series.values[: len(lines)]
        first = file.table.where(count) if count < len(lines) else f"entry {len(lines) + 1}"
        raise UnpairedFileError(
            f"{name} has {count} entries and {file.name} has {len(lines)} rows, so {first} has no "
            "partner; to pair rows by a time or a label, set on under [match]"
        )

    def described(self) -> Iterator[str]:
        """How the file was understood."""
        if (file := self._file) is None:
            return
        lines, how = file.table.lines, f"paired by {' and '.join(file.on) or 'position'}"
        yield f"{file.name}: {len(lines):,} rows, on lines {lines[0]} to {lines[-1]}, {how}"
        if file.labels:
            yield f"  from {quoted(file.labels[0])} to {quoted(file.labels[-1])}"
        shapes = {name: np.shape(values) for name, values in self.observed.items()}
        for name, (values, sigma) in self.objective.targets(shapes).items():
            known = np.isfinite(values)
            apart = (
                f", {count:,} not fitted" * bool(count)
                if (count := int((known & np.isinf(sigma)).sum()))
                else ""
            )
            gaps = f"{int((~known).sum()):,} gaps{apart}"
            yield (
                f"  {name}: {int(known.sum()):,} readings, from {np.nanmin(values):.6g} to "
                f"{np.nanmax(values):.6g}; {gaps}"
            )

    def first_pairs(self, outputs: Mapping[str, Any]) -> Iterator[str]:
        """Of each series, with the simulator's own label where it has one."""
        wholes = getattr(outputs, "whole_series", {})
        for name in (*self.series, *self.groups) if (file := self._file) else ():
            observed, labels = (
                self.observed[name],
                self.groups.get(name, file.labels if file else ()),
            )
            is_fitted = self._is_fitted.get(name, np.isfinite(observed))
            for row in np.flatnonzero(is_fitted & np.isfinite(outputs[name]))[:_PAIRS_SHOWN]:
                place = labels[row] if labels else f"row {row + 1}"
                own = wholes[name][0][wholes[name][2][row]] if name in wholes else place
                at = f" (at {own})" * (own != place)
                yield (
                    f"  {name} at {place}: observed {observed[row]:.6g}, simulated "
                    f"{outputs[name][row]:.6g}{at}"
                )


def _like_columns(
    column: str, ours: Mapping[str, list[str]], theirs: Mapping[str, list[str]]
) -> list[str]:
    """That of the same name; or else the only column of times, if this is the only one here."""
    if alike := [name for name in theirs if folded(name) == folded(column)]:
        return alike
    times = [
        [name for name, cells in side.items() if dates.is_time(cells[0])] for side in (ours, theirs)
    ]
    return times[1] if times[0] == [column] and len(times[1]) == 1 else []


def _options(given: dict[str, Any]) -> Options:
    for key in ("interpolate", "day_first"):
        if not isinstance(given.get(key, False), bool):
            raise SettingsError(f"{key} in match must be true or false")
    daily = str(given["daily"]).lower() if "daily" in given else None
    if daily not in (None, *pairing.DAILY):
        raise SettingsError('daily in match must be "mean", "sum" or "midnight"')
    zone = zones.zone_named(str(given["zone"])) if "zone" in given else None
    if "zone" in given and zone is None:
        raise SettingsError(
            'zone in match must be "UTC", an offset such as "+02:00", or a name such as '
            f'"America/New_York", not {quoted(str(given["zone"]))}'
        )
    stamps = str(given["stamps"]).lower() if "stamps" in given else None
    if stamps not in (None, "start", "end"):
        raise SettingsError('stamps in match must be "start" or "end"')
    ends, on = stamps == "end" if stamps else None, texts_of(given.get("on", ()), "on in match")
    return Options(given.get("interpolate", False), given.get("day_first"), zone, daily, ends, on)


def _periods(given: dict[str, Any], labels: tuple[str, ...], options: Options) -> dict[str, Any]:
    """The rows before `from`, and those after `to`."""
    found = {}
    for key, name, side in (("from", "warm_up", -1), ("to", "validation", 1)):
        if key in given:
            try:
                found[name] = periods.sides(labels, given[key], options) == side
            except FileError as error:
                raise SettingsError(f"{key} in match: {error}") from None
    if found and np.any(list(found.values()), axis=0).all():
        raise SettingsError(
            f"from and to in match leave no row to fit; the rows run from {quoted(labels[0])} to "
            f"{quoted(labels[-1])}"
        )
    return found
