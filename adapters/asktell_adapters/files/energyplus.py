"""EnergyPlus's CSV, in which each column has its own frequency.

A row has cells only for what is reported at its time, and ends after the last of them.
"""

import copy
import functools
import re

from asktell_adapters.files.tables import Header, Table
from asktell_adapters.files.text import FileError

_FREQUENCIES = ("each call", "timestep", "hourly", "daily", "monthly", "runperiod", "annual")
_ENDING = re.compile(rf"\(({'|'.join(_FREQUENCIES)})\)\s*$", re.IGNORECASE)
_DAILY = _FREQUENCIES.index("daily")


@functools.lru_cache(maxsize=8)
def _frequencies(header: Header) -> list[int]:
    """Of each column after the first, from 0 for the finest. Empty for any other kind of file."""
    endings = [_ENDING.search(name) for name in header.names[1:]]
    ranks = [_FREQUENCIES.index(ending[1].lower()) for ending in endings if ending]
    return ranks if len(ranks) == len(endings) and header.delimiter != " " else []


def may_end(header: Header, count: int, last_time: str | None) -> bool:
    """Whether a row may have only so many cells. For the last row, its time is given."""
    if not (ranks := _frequencies(header)) or count < 2:
        return False
    if last_time is not None:  # a simulation ends with a day
        return min(ranks[count - 1 :]) > max(_DAILY, min(ranks)) and (
            "24:00" in last_time or min(ranks) >= _DAILY
        )
    return min(ranks[count - 1 :]) > min(ranks)


def require_whole(header: Header, text: str, name: str) -> None:
    """A short last row without its line end may have been cut within a number."""
    last = text[text.rfind("\n") + 1 :]
    if (
        _frequencies(header)
        and last.strip()
        and last.count(header.delimiter) + 1 < len(header.names)
    ):
        raise FileError(
            f"the last line of {name} has fewer cells than the header, so it is cut short"
        )


def reporting(table: Table, column: str) -> Table:
    """With only the rows in which this column is reported."""
    ranks, place = _frequencies(table.header), table.header.place(column, table.name)
    if not (ranks and place) or ranks[place - 1] == min(ranks):
        return table
    kept, own = [i for i, row in enumerate(table.rows) if row[place]], copy.copy(table)
    own.rows, own.lines = [table.rows[i] for i in kept], [table.lines[i] for i in kept]
    return own
