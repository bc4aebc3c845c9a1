"""Two columns of labels on one scale, as numbers or as times."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.labels import dates

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_AS_PYTHON = str.maketrans("dD\u2212", "ee-")


class Scale(NamedTuple):
    given: Array  # NaN for an empty label
    wanted: Array
    is_time: bool = False  # in seconds
    has_one_zone: bool = False  # only one side names its zone, so both go by the clock as written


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
    day_first: bool | None = None,
    zone: float | None = None,
) -> Iterator[Scale]:
    """Each way to read them: none, one, or several if a day and a month could change places.

    `zone` is the offset in seconds of times that name none. Where both sides have zones, times go
    by the earliest clock of `wanted`, so that its days begin at its own midnight.
    """
    if (have := as_numbers(given)) is not None and (want := as_numbers(wanted)) is not None:
        yield Scale(have, want)
    firsts = dates.readings_of(given, day_first)
    for sides in itertools.product(firsts, dates.readings_of(wanted, day_first) if firsts else []):
        offsets = [
            own.offsets if zone is None else np.nan_to_num(own.offsets, nan=zone) for own in sides
        ]
        pairs = list(zip(sides, offsets, strict=True))
        is_zoned = [not np.isnan(offset[~np.isnan(own.clocks)]).any() for own, offset in pairs]
        clock = np.nanmin(offsets[1]) if all(is_zoned) else 0
        times = (
            own.clocks - offset + clock if all(is_zoned) else own.clocks for own, offset in pairs
        )
        yield Scale(next(times), next(times), True, is_zoned[0] != is_zoned[1])
