"""Finding each row of one file in another, by a column of numbers, times or labels."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import numpy.typing as npt

from asktell_adapters.files import dates
from asktell_adapters.files.numbers import Numbers, read_numbers, shows_decimal_comma
from asktell_adapters.files.text import FileError, folded, quoted

Places = npt.NDArray[np.int64]

ABSENT, REPEATED = -1, -2


@functools.lru_cache(maxsize=32)  # a simulator gives the same labels in every run
def places_in(given: tuple[str, ...], wanted: tuple[str, ...]) -> Places:
    """Where each wanted label stands among those given, or ABSENT, or REPEATED."""
    best = _by_text(given, wanted)
    for attempt in (_by_folded_text, _by_number, _by_time):
        if (best != ABSENT).all():
            break
        found = sorted(attempt(given, wanted), key=lambda places: -(places != ABSENT).sum())
        if len(found) > 1 and (found[1] != ABSENT).all() and (found[0] != found[1]).any():
            doubtful = wanted[int(np.argmax(found[0] != found[1]))]
            raise FileError(
                f"in {quoted(doubtful)} or its partner the day may stand first or second; "
                "write the dates as 2024-01-31"
            )
        if found and (found[0] != ABSENT).sum() > (best != ABSENT).sum():
            best = found[0]
    return best


def _by_text(given: Sequence[str], wanted: Sequence[str]) -> Places:
    places: dict[str, int] = {}
    for place, label in enumerate(given):
        places[label] = REPEATED if label in places else place
    return np.array([places.get(label, ABSENT) for label in wanted], dtype=np.int64)


def _by_folded_text(given: Sequence[str], wanted: Sequence[str]) -> Iterator[Places]:
    yield _by_text(list(map(folded, given)), list(map(folded, wanted)))


def _by_number(given: Sequence[str], wanted: Sequence[str]) -> Iterator[Places]:
    def numbers(labels: Sequence[str]) -> Numbers:
        return read_numbers(labels, "," if any(map(shows_decimal_comma, labels)) else None, str)

    with contextlib.suppress(FileError):
        have, want = numbers(given), numbers(wanted)
        # Rounding may part 0.3333 from 0.33333334, but never two whole numbers.
        yield _nearest(have, want, 1e-3 * np.abs(want), whole_are_exact=True)


def _by_time(given: Sequence[str], wanted: Sequence[str]) -> Iterator[Places]:
    for have, want in itertools.product(dates.readings_of(given), dates.readings_of(wanted)):
        # Where only one file names its zone, both are taken to go by the same clock.
        zoned = not (np.isnan(have.offsets).any() or np.isnan(want.offsets).any())
        has, wants = (t.clocks - t.offsets if zoned else t.clocks for t in (have, want))
        yield _nearest(has, wants, np.full(len(wants), 0.5), whole_are_exact=False)


def _nearest(have: Numbers, want: Numbers, slack: Numbers, whole_are_exact: bool) -> Places:
    values, firsts, counts = np.unique(have, return_index=True, return_counts=True)
    finite = np.isfinite(values)
    values, places = values[finite], np.where(counts > 1, REPEATED, firsts)[finite]
    if not len(values):
        return np.full(len(want), ABSENT)
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = np.searchsorted(values[:-1] / 2 + values[1:] / 2, want)
        steps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
        slack = np.minimum(slack, 0.01 * np.minimum(steps[:-1], steps[1:])[nearest])
        if whole_are_exact:
            slack[(want % 1 == 0) & (values[nearest] % 1 == 0)] = 0
        return np.where(np.abs(values[nearest] - want) <= slack, places[nearest], ABSENT)
