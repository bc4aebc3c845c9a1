"""Which rows of a file lie before or after one of its labels, such as a date."""

import contextlib
import datetime
from collections.abc import Sequence

import numpy as np

from asktell.labels import dates
from asktell.labels.columns import folded
from asktell.labels.scales import Options
from asktell_adapters.files.numbers import Numbers, read_numbers, shows_decimal_comma
from asktell_adapters.files.text import FileError, quoted


def sides(labels: Sequence[str], mark: object, options: Options) -> Numbers:
    """For each label: -1 if it comes before the mark, 1 if after it, and else 0.

    A date without a time stands for its whole day. Plain words go by their order in the file.
    """
    if isinstance(mark, bool) or not isinstance(
        mark, str | int | float | datetime.date | datetime.time
    ):
        raise FileError("it must be a number, a date or a text")
    text = mark if isinstance(mark, str) else str(mark)
    with contextlib.suppress(FileError):
        decimal = "," if any(map(shows_decimal_comma, labels)) else None
        numbers = read_numbers(labels, decimal, str)
        found = np.sign(
            numbers - read_numbers([text], decimal if isinstance(mark, str) else None, str)
        )
        if not np.isnan(found).any():
            return found
    if both := dates.readings_of([*labels, text], options.day_first):
        return _by_time(both, text, options.ends)
    places = [i for i, label in enumerate(labels) if folded(label) == folded(text)]
    if not places or dates.readings_of(labels):
        raise FileError(f"{quoted(text)} is not like the labels, such as {quoted(labels[0])}")
    rows = np.arange(len(labels))
    return np.asarray(1.0 * (rows > places[-1]) - (rows < places[0]))


def _by_time(readings: list[dates.Times], text: str, ends: bool | None) -> Numbers:
    """The mark is the last of each reading."""
    found = []
    for own in readings:
        times = own.clocks
        if ":" not in text:
            # The midnight that ends an interval is of the day before. A bare date is no such end.
            if (own.shows_ends if ends is None else ends) and np.nansum(own.seconds):
                times[:-1] -= 0.5
            times //= dates.DAY
        elif not np.isnan(own.offsets).any():
            times -= own.offsets
        found.append(np.sign(times[:-1] - times[-1]))
    if not np.array_equal(found[0], found[-1]):
        raise FileError(
            "the day may stand first or second; set day_first, or write the dates as 2024-01-31"
        )
    return np.asarray(found[0])
