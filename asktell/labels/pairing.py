"""Which simulated rows go with each reading. Python's data and files both come here."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.errors import TrialError
from asktell.labels import columns
from asktell.labels.columns import folded
from asktell.labels.dates import DAY
from asktell.labels.scales import Options, Scale, scales

ABSENT, SEVERAL = -1, -2
DAILY = ("mean", "sum", "midnight")
_FEWEST_PAIRS = 2  # of a record that is longer than the simulation; fewer may pair by chance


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
    year: int | None = None  # that was tried for a side which names none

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
    found = _on_each_scale(given, wanted, options)
    if not found and not needed.all():  # a remark among the gaps must not spoil the rest
        kept = [label * bool(is_needed) for label, is_needed in zip(wanted, needed, strict=True)]
        found = _on_each_scale(given, kept, options)

    def paired(own: Pairing) -> int:
        return int((own.rows[needed] >= 0).sum())

    for rival in (found := sorted(found, key=paired, reverse=True))[1:]:
        differing = needed & (rival.rows != found[0].rows)
        if paired(rival) == paired(found[0]) > 0 and differing.any():
            if rival.year != found[0].year:
                message = "and the simulated rows may be of several years, and one side names none"
                raise UnpairedError(message, int(differing.argmax()), "year")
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


def _on_each_scale(given: Sequence[str], wanted: Sequence[str], options: Options) -> list[Pairing]:
    if len(options.on) < 2:
        return [_on_scale(own, (given, wanted), options) for own in scales(given, wanted, options)]
    axes, series = columns.split(given, wanted, options.on)
    rows = [_rows_by_series(own) for own in series]
    parts = [(rows[0].get(number, own[:0]), own) for number, own in rows[1].items()]
    found = []
    for scale in scales(axes[0], axes[1], options, series):
        each = [
            _on_scale(scale.part(*part), [[axes[i][k] for k in part[i]] for i in (0, 1)], options)
            for part in parts
        ]
        found.append(_joined(each, parts, len(wanted))._replace(year=scale.year))
    return found


def _rows_by_series(series: Indices) -> dict[int, Indices]:
    order = np.argsort(series, kind="stable")
    numbers, firsts = np.unique(series[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False))


def _joined(each: list[Pairing], parts: list[tuple[Indices, Indices]], count: int) -> Pairing:
    """One pairing from those of the series, each of which has these simulated rows and readings."""
    rows, outside, terms = np.full(count, ABSENT), np.zeros(count, bool), []
    for own, (sources, readings) in zip(each, parts, strict=True):
        rows[readings], outside[readings] = own.rows, own.outside
        rows[readings[own.rows >= 0]] = sources[own.rows[own.rows >= 0]]
        terms.append((readings[own.terms[0]], sources[own.terms[1]], own.terms[2]))
    readings, sources, weights = map(np.concatenate, zip(*terms, strict=True))
    doubts = dict.fromkeys(doubt for own in each for doubt in own.doubts)
    return Pairing(rows, (readings, sources, weights), outside, tuple(doubts))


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


def _on_scale(scale: Scale, labels: Sequence[Sequence[str]], options: Options) -> Pairing:
    doubts = ["zone"] * scale.has_one_zone
    is_daily = [all(":" not in text.removesuffix(" 00:00:00") for text in own) for own in labels]
    times = np.unique(scale.given[np.isfinite(scale.given)])
    has_hours = np.diff(times).min(initial=np.inf) < DAY / 2 + 1
    if scale.is_time and is_daily[1] and has_hours and options.daily in ("mean", "sum"):
        # From one step after a midnight up to a midnight is how the ends of intervals run.
        may_be_ends = times[0] % DAY == times[1] - times[0] and not times[-1] % DAY
        doubts += ["stamps"] * bool(may_be_ends and options.ends is None and not scale.ends[0])
        found = _by_day(scale, options.daily == "mean")
    else:
        doubts += ["daily"] * bool(
            scale.is_time and is_daily[1] and has_hours and not options.daily
        )
        # A daily value that is stamped with the end of its day goes with that day's date.
        if scale.ends[0] and not has_hours and is_daily[1] and ":" in "".join(labels[0][:1]):
            scale = scale._replace(given=scale.given - DAY)
        elif scale.ends[1] and is_daily[0] and not is_daily[1]:
            scale = scale._replace(wanted=scale.wanted - DAY)
        found = _by_place(scale, options.interpolate)
    return found._replace(doubts=tuple(doubts), year=scale.year)


def _by_place(scale: Scale, interpolates: bool) -> Pairing:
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
    found = _by_rows(rows)._replace(outside=outside)
    between = np.flatnonzero(~meets & ~outside & np.isfinite(want))
    if not (interpolates and len(between)):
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


def _by_day(scale: Scale, is_mean: bool) -> Pairing:
    """A day that is cut short is outside.

    Its rows are those from its midnight up to the next. If their times mark the ends of intervals,
    the next midnight is among them, and its own is not.
    """
    assert scale.next_days is not None
    known = np.flatnonzero(np.isfinite(scale.given))
    known = known[np.argsort(scale.given[known], kind="stable")]
    times, midnights = scale.given[known], (scale.wanted, scale.next_days)
    begins, ends = (np.searchsorted(times, own + scale.ends[0] - 0.5) for own in midnights)
    step = np.median(np.diff(np.unique(times)))
    first, last = times[[0, -1]] - step * scale.ends[0]  # where those intervals begin
    outside = (scale.wanted <= first - step + 0.5) | (scale.next_days > last + step + 0.5)
    counts = (ends - begins) * ~outside
    readings = np.repeat(np.arange(len(counts)), counts)
    sources = known[
        begins[readings] + np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    ]
    rows = np.where(counts > 0, known[np.minimum((begins + ends) // 2, len(known) - 1)], ABSENT)
    weights = 1 / counts[readings] if is_mean else np.ones(len(readings))
    return Pairing(rows, (readings, sources, weights), outside)


def disagreement(given: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The first row in which two columns of labels differ, if they are of one kind and do."""
    count = min(len(given), len(wanted))
    given, wanted, firsts = given[:count], wanted[:count], []
    if list(given) == list(wanted):
        return None
    by_day = not all(any(":" in label for label in own) for own in (given, wanted))
    for scale in scales(given, wanted):
        have, want, is_time = scale.given, scale.wanted, scale.is_time
        if is_time and by_day:
            have, want = (have - scale.ends[0]) // DAY, (want - scale.ends[1]) // DAY
        usual = np.nanmax(np.abs(np.diff(want)), initial=0) or np.nanmax(np.abs(want), initial=0)
        differs = np.abs(have - want) > (0.5 if is_time else 0.01 * usual)
        firsts.append(int(differs.argmax()) if differs.any() else count)
    if not firsts and not any(next(scales(own, own), None) for own in (given, wanted)):
        pairs = enumerate(zip(map(folded, given), map(folded, wanted), strict=True))
        firsts.append(next((i for i, (a, b) in pairs if a and b and a != b), count))
    return max(firsts) if firsts and max(firsts) < count else None
