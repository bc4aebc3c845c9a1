"""Which simulated rows go with each reading. Python's data and files both come here."""

import functools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.errors import TrialError
from asktell.labels.scales import Scale, scales

ABSENT, SEVERAL = -1, -2
DAILY = ("mean", "sum", "midnight")
_DAY = 86400
_FEWEST_PAIRS = 2  # of a record that is longer than the simulation; fewer may pair by chance
_LABEL_NAMES = re.compile(
    r"(t|time|date|datetime|timestamp|(second|minute|hour|day|week|month|year)s?)\b.*"
)


class Options(NamedTuple):
    interpolate: bool = False
    day_first: bool | None = None
    zone: float | None = None  # seconds east of Greenwich, of the times that name no zone
    daily: str | None = None  # what a date without a time means beside shorter steps


class UnpairedError(TrialError):
    """It says what is wrong with the reading in `row`. The option `key` would settle that."""

    def __init__(self, message: str, row: int = 0, key: str | None = None) -> None:
        super().__init__(message)
        self.row, self.key = row, key


class Pairing(NamedTuple):
    """Each term adds its weight times one simulated row to one reading."""

    rows: Indices  # for each reading: its simulated row, or the nearest; below 0 if it has none
    terms: tuple[Indices, Indices, Array]  # the reading, the simulated row and the weight
    outside: Mask  # the readings before or after the simulation
    doubts: tuple[str, ...] = ()  # the options that would settle what was taken for granted

    def applied(self, simulated: Array) -> Array:
        """A value for each reading, or NaN."""
        (readings, rows, weights), found = (
            self.terms,
            np.zeros((len(self.rows), *simulated.shape[1:])),
        )
        with np.errstate(all="ignore"):
            np.add.at(found, readings, (simulated[rows].T * weights).T)
        found[self.rows < 0] = np.nan
        return found


def pair(given: Sequence[str], wanted: Sequence[str], needed: Mask, options: Options) -> Pairing:
    """`given` are the simulator's labels. A reading that is not `needed` may go without a row."""
    return _pair(tuple(given), tuple(wanted), needed.astype(bool).tobytes(), options)


@functools.lru_cache(maxsize=32)  # a simulator gives the same labels in every run
def _pair(
    given: tuple[str, ...], wanted: tuple[str, ...], mask: bytes, options: Options
) -> Pairing:
    needed = np.frombuffer(mask, bool)
    if given == wanted:
        return _by_rows(np.arange(len(given)))
    found = [_on_scale(scale, wanted, options) for scale in scales(given, wanted, *options[1:3])]
    if not found and not needed.all():  # a remark among the gaps must not spoil the rest
        kept = [label * bool(is_needed) for label, is_needed in zip(wanted, needed, strict=True)]
        found = [_on_scale(scale, kept, options) for scale in scales(given, kept, *options[1:3])]

    def paired(own: Pairing) -> int:
        return int((own.rows[needed] >= 0).sum())

    for rival in (found := sorted(found, key=paired, reverse=True))[1:]:
        differing = needed & (rival.rows != found[0].rows)
        if paired(rival) == paired(found[0]) > 0 and differing.any():
            message = "may have its day first or second, or its partner may"
            raise UnpairedError(message, int(differing.argmax()), "day_first")
    by_text = (
        _by_rows(_places([*map(spelt, given)], [*map(spelt, wanted)])) for spelt in (str, folded)
    )
    best = max([*found[:1], *by_text], key=paired)
    lacking = needed & (best.rows < 0) & ~(best.outside & (paired(best) >= _FEWEST_PAIRS))
    if lacking.any():
        row, more = int(lacking.argmax()), int(lacking.sum()) - 1
        is_between = (
            bool(found) and best is found[0] and best.rows[row] == ABSENT and not best.outside[row]
        )
        partners = "no partner" if best.rows[row] == ABSENT else "several partners"
        ends = [repr(given[i][:80]) for i in (0, -1)] if given else ["nothing"] * 2
        raise UnpairedError(
            f"has {partners} among the simulated rows, which run from {ends[0]} to {ends[1]}"
            + f"; nor do {more} more pair up" * bool(more),
            row,
            "interpolate" if is_between and not options.interpolate else None,
        )
    return best._replace(outside=best.outside & needed)


def folded(text: str) -> str:
    """Without what people vary freely: letter case, spaces, and how an accent is encoded."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def _by_rows(rows: Indices) -> Pairing:
    readings = np.flatnonzero(rows >= 0)
    return Pairing(
        rows, (readings, rows[readings], np.ones(len(readings))), np.zeros(len(rows), bool)
    )


def _places(given: Sequence[Hashable], wanted: Sequence[Hashable]) -> Indices:
    """Replicate readings share their one row; or have one each, if there are just as many."""
    have, want = dict[Hashable, list[int]](), dict[Hashable, list[int]]()
    for places, labels in ((have, given), (want, wanted)):
        for place, label in enumerate(labels):
            places.setdefault(label, []).append(place)
    rows = [ABSENT] * len(wanted)
    for label, readings in want.items():
        own = have.get(label, [ABSENT])
        for i, reading in enumerate(readings):
            rows[reading] = (
                own[0] if len(own) == 1 else own[i] if len(own) == len(readings) else SEVERAL
            )
    return np.array(rows, np.int64)


def _on_scale(scale: Scale, wanted: Sequence[str], options: Options) -> Pairing:
    known = np.flatnonzero(np.isfinite(scale.given))
    values, firsts, sites = np.unique(scale.given[known], return_index=True, return_inverse=True)
    want = scale.wanted
    if not len(values):
        return _by_rows(np.full(len(want), ABSENT))
    with np.errstate(all="ignore"):
        nearest = np.searchsorted(values[:-1] / 2 + values[1:] / 2, want)
        steps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
        # Rounding may part 0.3333 from 0.33333334, but never two whole numbers.
        slack = (
            np.full(len(want), 0.5)
            if scale.is_time
            else 1e-3 * np.abs(want) + 1e-9 * steps.min().clip(max=1)
        )
        slack = np.minimum(slack, 0.01 * np.minimum(steps[:-1], steps[1:])[nearest])
        slack[(want % 1 == 0) & (values[nearest] % 1 == 0) & (not scale.is_time)] = 0
        meets = np.abs(values[nearest] - want) <= slack
    rows = _places(sites.tolist(), np.where(meets, nearest, -1).tolist())
    rows[rows >= 0] = known[rows[rows >= 0]]
    outside = ~meets & ((want < values[0]) | (want > values[-1]))
    found = _by_rows(rows)._replace(outside=outside, doubts=("zone",) * scale.has_one_zone)
    has_no_clock = all(":" not in label.removesuffix(" 00:00:00") for label in wanted)
    if (
        scale.is_time
        and has_no_clock
        and steps.min() < _DAY / 2 + 1
        and options.daily != "midnight"
    ):
        if options.daily:
            return _by_day(scale, known, options.daily == "mean")._replace(doubts=found.doubts)
        found = found._replace(doubts=(*found.doubts, "daily"))
    between = np.flatnonzero(~meets & ~outside & np.isfinite(want))
    if not (options.interpolate and len(between)):
        return found
    after = np.searchsorted(values, want[between])
    shares = (want[between] - values[after - 1]) / (values[after] - values[after - 1])
    is_single = np.bincount(sites) == 1
    rows[between] = np.where(
        is_single[after] & is_single[after - 1], known[firsts[nearest[between]]], SEVERAL
    )
    more = [
        (between, known[firsts[after - 1]], 1 - shares),
        (between, known[firsts[after]], shares),
    ]
    readings, sources, weights = map(np.concatenate, zip(found.terms, *more, strict=True))
    return found._replace(rows=rows, terms=(readings, sources, weights))


def _by_day(scale: Scale, known: Indices, is_mean: bool) -> Pairing:
    """A day's rows are those from its midnight up to the next. One that is cut short is outside."""
    known = known[np.argsort(scale.given[known], kind="stable")]
    times = scale.given[known]
    begins, ends = (np.searchsorted(times, scale.wanted + shift - 0.5) for shift in (0, _DAY))
    step = np.median(np.diff(np.unique(times)))
    outside = (scale.wanted <= times[0] - step + 0.5) | (
        scale.wanted + _DAY > times[-1] + step + 0.5
    )
    counts = (ends - begins) * ~outside
    readings = np.repeat(np.arange(len(counts)), counts)
    sources = known[
        begins[readings] + np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    ]
    rows = np.where(counts > 0, known[np.minimum((begins + ends) // 2, len(known) - 1)], ABSENT)
    weights = 1 / counts[readings] if is_mean else np.ones(len(readings))
    return Pairing(rows, (readings, sources, weights), outside)


def names_a_label(column: str) -> bool:
    return bool(_LABEL_NAMES.fullmatch(folded(column).replace("_", " ")))


def disagreement(given: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The first row in which two columns of labels differ, if they are of one kind and do."""
    count = min(len(given), len(wanted))
    given, wanted, firsts = given[:count], wanted[:count], []
    if list(given) == list(wanted):
        return None
    by_day = not all(any(":" in label for label in own) for own in (given, wanted))
    for have, want, is_time, _ in scales(given, wanted):
        have, want = (own // _DAY if is_time and by_day else own for own in (have, want))
        usual = np.nanmax(np.abs(np.diff(want)), initial=0) or np.nanmax(np.abs(want), initial=0)
        differs = np.abs(have - want) > (0.5 if is_time else 0.01 * usual)
        firsts.append(int(differs.argmax()) if differs.any() else count)
    if not firsts and not any(next(scales(own, own), None) for own in (given, wanted)):
        pairs = enumerate(zip(map(folded, given), map(folded, wanted), strict=True))
        firsts.append(next((i for i, (a, b) in pairs if a and b and a != b), count))
    return max(firsts) if firsts and max(firsts) < count else None
