"""Dates and times as loggers and spreadsheets write them."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[\st_,]+)(\d{1,6}):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?"
    r"\s*([ap])?(?(4)\.?m\.?)\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DAY = 86400


class Moment(NamedTuple):
    clock: float  # seconds, as written
    offset: float | None  # of the time zone, if one is named


def readings_of(texts: Sequence[str]) -> list[list[Moment]]:
    """Each way to take all of `texts` as times: none, one, or two if 01/02 is never settled."""
    readings = []
    for day_first in (True, False):
        days: dict[str, int] = {}
        try:
            reading = [_moment(text, day_first, days) for text in texts]
        except (ValueError, OverflowError):
            continue
        if reading not in readings:
            readings.append(reading)
    return readings


def is_time(text: str) -> bool:
    return bool(readings_of([text]))


def _moment(text: str, day_first: bool, days: dict[str, int]) -> Moment:
    date, seconds, offset = text.strip().lower()[:100], 0.0, None
    if clock := _CLOCK.search(date):
        date = date[: clock.start()]
        hours, minutes, rest, half, zone = clock.groups()
        hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
        seconds = 3600 * hour + 60 * int(minutes) + float((rest or "0").replace(",", "."))
        if zone:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
        if not date:
            return Moment(seconds, offset)
    if date not in days:
        days[date] = _date(date, day_first).toordinal()
    return Moment(days[date] * _DAY + seconds, offset)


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
