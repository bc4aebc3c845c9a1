"""Two columns of labels on one scale, as numbers or as times."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.errors import SettingsError
from asktell.labels import dates, zones
from asktell.labels.dates import Times

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_MOST_YEARS = 200
_AS_PYTHON = str.maketrans("dD\u2212", "ee-")


class Options(NamedTuple):
    interpolate: bool = False
    day_first: bool | None = None
    zone: zones.Zone | None = None  # of the times that name no zone
    daily: str | None = None  # what a date without a time means beside shorter steps
    ends: bool | None = None  # whether times mark the ends of intervals; None if the labels decide
    on: tuple[str, ...] = ()  # the columns that a label is joined from


class Scale(NamedTuple):
    given: Array  # NaN for an empty label
    wanted: Array
    next_days: Array | None = None  # for times, in seconds: `wanted`, a day later on the clock
    has_one_zone: bool = False  # only one side names its zone, so both go by the clock as written
    ends: tuple[bool, bool] = (False, False)  # of each side: its times mark the ends of intervals
    year: int | None = None  # that was tried for a side which names none

    @property
    def is_time(self) -> bool:
        return self.next_days is not None

    def part(self, given: Indices, wanted: Indices) -> "Scale":
        next_days = None if self.next_days is None else self.next_days[wanted]
        return self._replace(
            given=self.given[given], wanted=self.wanted[wanted], next_days=next_days
        )


def as_numbers(labels: Sequence[str]) -> Array | None:
    """None unless all are numbers or empty."""
    texts = (
        label.replace(",", ".") if _DECIMAL_COMMA.fullmatch(label) else label for label in labels
    )
    try:
        numbers = np.array([float(text.translate(_AS_PYTHON) or "nan") for text in texts])
    except ValueError:
        return None
    return None if any("_" in label for label in labels) or np.isinf(numbers).any() else numbers


def scales(
    given: Sequence[str],
    wanted: Sequence[str],
    options: Options = Options(),  # noqa: B008
    series: Sequence[Indices] = (),
) -> Iterator[Scale]:
    """Each way to read them: several if a day and a month could change places, or a year is open.

    `series` numbers the rows of each side that belong together, if there are several series.
    """
    if (have := as_numbers(given)) is not None and (want := as_numbers(wanted)) is not None:
        yield Scale(have, want)
    series = series or [np.zeros(len(own), np.int64) for own in (given, wanted)]
    firsts = dates.readings_of(given, options.day_first)
    seconds = dates.readings_of(wanted, options.day_first) if firsts else []
    for pair in itertools.product(firsts, seconds):
        for sides, year in _in_each_year(pair):
            yield _on_one_clock(sides, options, series, (given, wanted))._replace(year=year)


def _in_each_year(sides: Sequence[Times]) -> Iterator[tuple[Sequence[Times], int | None]]:
    """A side that names no year is tried in each that the other reaches, and in the one before."""
    if all(own.has_year for own in sides) or not all(own.years for own in sides):
        yield sides, None
        return
    fixed = min((0, 1), key=lambda i: (not sides[i].has_year, min(sides[i].years)))
    years = sides[fixed].years
    for year in sorted({*years, min(years) - 1}, reverse=True)[:_MOST_YEARS]:
        if moved := sides[1 - fixed].in_year(year):
            yield (moved, sides[1]) if fixed else (sides[0], moved), year


def _on_one_clock(
    sides: Sequence[Times],
    options: Options,
    series: Sequence[Indices],
    labels: Sequence[Sequence[str]],
) -> Scale:
    """Where both sides have zones, it is the earliest clock of the wanted side."""
    zone, clocks, offsets = options.zone, [own.clocks for own in sides], []
    for own, clock, numbers, texts in zip(sides, clocks, series, labels, strict=True):
        offsets.append(own.offsets)
        if zone is not None:
            unzoned = np.where(np.isnan(own.offsets), clock, np.nan)
            try:
                found = zones.offsets_in(zone, unzoned, numbers if own.seconds.any() else None)
            except zones.SkippedTimeError as error:
                raise SettingsError(
                    f"there is no {texts[error.row]} in the zone {zone}, whose clocks skip it. For "
                    'a clock that keeps standard time all year, give an offset such as "-05:00"'
                ) from None
            offsets[-1] = np.where(np.isnan(own.offsets), found, own.offsets)
    pairs = zip(clocks, offsets, strict=True)
    is_zoned = [not np.isnan(offset[~np.isnan(clock)]).any() for clock, offset in pairs]
    next_days = clocks[1] + dates.DAY
    if all(is_zoned):
        earliest = np.nanmin(offsets[1])
        next_days += earliest - (offsets[1] if zone is None else zones.offsets_in(zone, next_days))
        clocks = [clock - offset + earliest for clock, offset in zip(clocks, offsets, strict=True)]
    first, second = (own.shows_ends if options.ends is None else options.ends for own in sides)
    return Scale(clocks[0], clocks[1], next_days, is_zoned[0] != is_zoned[1], (first, second))
