"""Time zones: a fixed offset, or a place whose clocks change."""

import datetime

import numpy as np

from asktell.checks import Array, Indices
from asktell.errors import TrialError
from asktell.labels import dates

Zone = float | datetime.tzinfo  # a number is in seconds east of Greenwich


class SkippedTimeError(TrialError):
    """The time in this `row` is one that the zone's clocks skip."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def zone_named(name: str) -> Zone | None:
    if "/" not in name and (offset := dates.offset_of(name)) is not None:
        return offset
    import zoneinfo  # late, since it loads the interpreter's whole configuration

    spellings = {own.lower(): own for own in zoneinfo.available_timezones()}
    known = spellings.get(name.strip().lower().replace(" ", "_"))
    return zoneinfo.ZoneInfo(known) if known else None


def offsets_in(zone: Zone, clocks: Array, series: Indices | None = None) -> Array:
    """For each time on the zone's clocks. A time that they skip gets the offset before the change.

    An hour that they repeat is told by the order of the rows: within each of the `series`, the
    second pass begins where the clock does not move on. Without `series`, all are of the first.
    """
    if not isinstance(zone, datetime.tzinfo):
        return np.full(len(clocks), zone)
    both = _both_offsets(zone, clocks)
    earlier: Array = both[0]
    later: Array = both[1]
    if series is None:
        return earlier
    for row in np.flatnonzero(earlier < later).tolist():
        # The moment of the change may be written in either time, but not in both.
        is_the_change = np.equal(*_both_offsets(zone, clocks[[row]] - 1))[0]
        twin = clocks[row] + later[row] - earlier[row]
        if not is_the_change or ((clocks == twin) & (series == series[row])).any():
            raise SkippedTimeError(row)
    known, offsets = clocks[np.isfinite(clocks)], earlier.copy()
    latest: dict[tuple[int, int], float] = {}
    for row in np.flatnonzero(earlier > later)[:: -1 if (known[:1] > known[-1:]).any() else 1]:
        key = series[row], clocks[row] // dates.DAY
        is_second = clocks[row] <= latest.get(key, -np.inf)
        offsets[row], latest[key] = (
            (later[row], np.inf) if is_second else (earlier[row], clocks[row])
        )
    return offsets


def _both_offsets(zone: datetime.tzinfo, clocks: Array) -> Array:
    """As [before or after a change of the clocks, row]. They differ only at such a change."""
    distinct, places = np.unique(np.nan_to_num(clocks), return_inverse=True)
    seconds = np.clip(distinct, 3 * dates.DAY, 3_652_000 * dates.DAY) - dates.DAY
    moments = (datetime.datetime.min + datetime.timedelta(seconds=own) for own in seconds)
    offsets = [[zone.utcoffset(own.replace(fold=fold)) for fold in (0, 1)] for own in moments]
    return np.array(offsets, "timedelta64[s]").astype(float)[places].T
