"""Dates and times as loggers and spreadsheets write them."""

import contextlib
import datetime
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
_DAY = 86400


class Times(NamedTuple):
    clocks: Array  # seconds, as written
    offsets: Array  # of each time zone; NaN where none is named


def readings_of(texts: Sequence[str], day_first: bool | None = None) -> list[Times]:
    """Each way to take all of `texts` as times: none, one, or two if 01/02 is never settled.

    `day_first` settles that, and so do points, as in 01.02. An empty text is NaN.
    """
    try:
        dates, seconds, offsets = zip(*map(_parts, texts), strict=True)
    except ValueError:
        return []
    calendars: list[dict[str, int]] = []
    for is_first in (True, False):
        with contextlib.suppress(ValueError, OverflowError):
            days = {text: _date(text, is_first).toordinal() for text in set(dates) if text}
            calendars += [days] * (days not in calendars)
    if len(calendars) > 1 and (day_first is not None or all("." in text for text in dates if text)):
        calendars = [calendars[day_first is False]]
    return [
        Times(
            np.array([days.get(text, 0) for text in dates]) * _DAY + np.array(seconds),
            np.array(offsets),
        )
        for days in calendars
        if any(texts)
    ]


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
