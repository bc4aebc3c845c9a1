"""Labels that were joined from several columns, such as a detector and a time.

One part is the *axis*: a time or a number, along which rows pair as a single label's do. The other
words name the *series* that a row belongs to. The parts are found in the text, so that labels
which a campaign has recorded can be paired again.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Indices
from asktell.labels import dates
from asktell.labels.scales import as_numbers

_MOST_WORDS = 7  # of a time, as in "Mon 1 Jan 2024 1:00 pm UTC"
_TIME_NAMES = r"t|time|date|datetime|timestamp|(second|minute|hour|day|week|month|year)s?"

Window = tuple[int, int]  # the first word, counted from the end if below 0; and how many


class Split(NamedTuple):
    """Each field has the simulated side and then the readings'."""

    axes: tuple[list[str], ...]
    series: tuple[Indices, ...]


def folded(text: str) -> str:
    """Without what people vary freely: letter case, spaces, and how an accent is encoded."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def names_a_label(column: str) -> bool:
    return bool(re.fullmatch(rf"({_TIME_NAMES})\b.*", folded(column).replace("_", " ")))


def split(given: Sequence[str], wanted: Sequence[str], on: Sequence[str]) -> Split:
    """If no part is an axis on both sides, the axes are all 0, and each label is a series."""
    sides = [[label.split() for label in own] for own in (given, wanted)]
    windows = [next(_time_windows(own), None) for own in sides]
    if None in windows:
        places = (place for place in _number_places(on) if _are_numbers(sides, place))
        windows = [next(((place, 1) for place in places), (0, 0))] * 2
    parts = [
        [_cut(row, window or (0, 0)) for row in own]
        for own, window in zip(sides, windows, strict=True)
    ]
    names = [[name for _, name in own] for own in parts]
    if not set(names[1]) <= set(names[0]):
        spellings = {name: _plain(name) for name in {*names[0], *names[1]}}
        names = [[spellings[name] for name in own] for own in names]
    numbers = {name: i for i, name in enumerate(dict.fromkeys(names[0] + names[1]))}
    return Split(
        tuple([axis for axis, _ in own] for own in parts),
        tuple(np.array([numbers[name] for name in own], np.int64) for own in names),
    )


def _cut(words: list[str], window: Window) -> tuple[str, str]:
    first, count = window
    first = max(first + len(words), 0) if first < 0 else first
    axis = " ".join(words[first : first + count]) if count else "0"
    return axis, " ".join(words[:first] + words[first + count :])


def _time_windows(rows: list[list[str]]) -> Iterator[Window]:
    """The longest first."""
    size = len(sample := next(filter(None, rows), []))
    for count in range(min(size, _MOST_WORDS), 0, -1):
        for first in range(min(size - count, 20), -1, -1):
            text = " ".join(sample[first : first + count])
            if not text.isdigit() and dates.is_time(text):
                for window in ((first - size, count), (first, count)):
                    if dates.readings_of(list({_cut(row, window)[0] for row in rows})):
                        yield window


def _number_places(on: Sequence[str]) -> list[int]:
    """Of a column that is named for a time; or else of the last, or of the first."""
    named = [
        i if i + 1 < len(on) else -1
        for i, name in enumerate(on)
        if names_a_label(name) or folded(name) in ("begin", "end", "step", "period", "interval")
    ]
    return [*named, -1, 0]


def _are_numbers(sides: list[list[list[str]]], place: int) -> bool:
    return as_numbers([*{_cut(row, (place, 1))[0] for own in sides for row in own}]) is not None


def _plain(name: str) -> str:
    """With one spelling for each number, and in small letters."""
    words = ((word, as_numbers([word])) for word in folded(name).split())
    return " ".join(word if number is None else repr(float(number[0])) for word, number in words)
