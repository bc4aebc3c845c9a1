"""Dates and times as loggers and spreadsheets write them."""

import contextlib
import datetime
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[\st_,]+)(\d{1,6}):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?"
    r"\s*([ap])?(?(4)\.?m\.?)\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DAY_AND_MONTH = re.compile(r"\d\d?[/. -](\d\d?\.?|[a-z]{3,9})|[a-z]{3,9}[ -]\d\d?")
DAY = 86400


class Times(NamedTuple):
    dates: list[datetime.date | None]
    seconds: Array  # since each date's midnight
    offsets: Array  # of each time zone; NaN where none is named
    has_year: bool = True  # or else the year is a stand-in

    @property
    def clocks(self) -> Array:
        """Seconds, as written."""
        days = [day.toordinal() if day else 0 for day in self.dates]
        return np.asarray(DAY * np.array(days) + self.seconds)

    @property
    def years(self) -> set[int]:
        return {day.year for day in set(self.dates) if day}

    @property
    def shows_ends(self) -> bool:
        """Only the end of an interval is stamped 24:00, and then all the times are such ends."""
        return any(self.dates[row] for row in np.flatnonzero(self.seconds == DAY))

    def in_year(self, year: int) -> "Times | None":
        """Moved to begin in this year; None if a 29 February does not allow that."""
        shift = year - min(self.years)
        try:
            moved = {day: day and day.replace(day.year + shift) for day in set(self.dates)}
        except ValueError:
            return None
        return self._replace(dates=[moved[day] for day in self.dates])


def readings_of(texts: Sequence[str], day_first: bool | None = None) -> list[Times]:
    """Each way to take all of `texts` as times: none, one, or two if 01/02 is never settled.

    `day_first` settles that, and so do points, as in 01.02. An empty text is NaN.
    """
    try:
        dates, seconds, offsets = zip(*map(_parts, texts), strict=True)
    except ValueError:
        return []
    written = [text for text in dict.fromkeys(dates) if text]
    # Without a year or a clock, only 01/31 is plainly a date. 1.5 and 1-2 are not.
    has_year = not (written and all(map(_DAY_AND_MONTH.fullmatch, written))) or not all(
        ":" in text or re.fullmatch(r"\s*(\d\d/\d\d)?\s*", text) for text in texts
    )
    calendars: list[dict[str, datetime.date]] = []
    for is_first in (True, False):
        with contextlib.suppress(ValueError, OverflowError):
            days = (_with_years if has_year else _without_years)(written, is_first)
            calendars += [days] * (days not in calendars)
    if len(calendars) > 1 and (day_first is not None or all("." in text for text in written)):
        calendars = [calendars[day_first is False]]
    return [
        Times([*map(days.get, dates)], np.array(seconds), np.array(offsets), has_year)
        for days in calendars
        if any(texts)
    ]


def _with_years(texts: list[str], day_first: bool) -> dict[str, datetime.date]:
    return {text: _date(text, day_first) for text in texts}


def _without_years(texts: list[str], day_first: bool) -> dict[str, datetime.date]:
    """In a leap year only if they need one. January after December is in the next year."""
    days = [_date(f"{text} 2000", day_first) for text in texts]
    turns = any((a.month, b.month) == (12, 1) for a, b in itertools.pairwise(days))
    is_next = [turns and day < days[0] for day in days]
    leaps = [own for day, own in zip(days, is_next, strict=True) if (day.month, day.day) == (2, 29)]
    year = 2000 - leaps[0] if leaps else 2001
    return {
        text: day.replace(year + own) for text, day, own in zip(texts, days, is_next, strict=True)
    }


def offset_of(zone: str) -> float | None:
    """In seconds, of a zone such as UTC or +02:00."""
    offset = _parts(f"0:00 {zone.lower().removeprefix('utc') or 'z'}")[2]
    return None if math.isnan(offset) else offset


def is_time(text: str) -> bool:
    return bool(text.strip() and readings_of([text]))


def _parts(text: str) -> tuple[str, float, float]:
    """The date as text, the seconds since midnight, and the zone's offset."""
    text = text.strip().lower()[:100]
    if not text:
        return text, math.nan, math.nan
    if not (clock := _CLOCK.search(text)):
        return text, 0.0, math.nan
    hours, minutes, rest, half, zone = clock.groups()
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    seconds = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
    offset = math.nan
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
    return text[: clock.start()], seconds, offset


def _date(text: str, day_first: bool) -> datetime.date:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{8}", text):
        return datetime.date.fromisoformat(text)
    first, second, third = re.findall(r"\d+|[^\W\d]+", text)
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isdigit() and (day_first or not second.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    if len(year) not in (2, 4):
        raise ValueError(text)
    century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000  # as POSIX has it
    return datetime.date(century + int(year), _month(month), int(day))


def _month(word: str) -> int:
    if word.isdigit():
        return int(word)
    [number] = [i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)]
    if len(word) < 3:
        raise ValueError(word)
    return number
