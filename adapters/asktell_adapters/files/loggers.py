"""Formats of gauges and loggers as plain tables. Every line keeps its number."""

import logging
import re

from asktell_adapters.files.numbers import is_gap, is_number
from asktell_adapters.files.text import listed, quoted

_RDB_FORMATS = re.compile(r"(?m)^\d*[sdn](\t\d*[sdn])+[\t ]*$")
_HOURS_WEST = {"UTC": 0, "GMT": 0, "AST": 4, "EST": 5, "CST": 6, "MST": 7, "PST": 8, "AKST": 9}
_HOURS_WEST |= {"EDT": 4, "CDT": 5, "MDT": 6, "PDT": 7, "AKDT": 8, "HST": 10}

_log = logging.getLogger("asktell")


def plain_table(text: str, name: str) -> str:
    if text.startswith(('"TOA5"', "TOA5,")):  # Campbell's: the station, names, units, processing
        _, names, _, _, rest = [*text.split("\n", 4), "", "", "", ""][:5]
        return f"\n{names}\n#\n#\n{rest}"
    if formats := _RDB_FORMATS.search(text, 0, 2**20):
        return _of_rdb(text[: formats.start()], formats[0], text[formats.end() :], name)
    return text


def _of_rdb(head: str, formats: str, body: str, name: str) -> str:
    """The USGS's, where a word such as Ice stands for a reading that is missing."""
    *comments, header = head.removesuffix("\n").split("\n")
    names, kinds = header.rstrip(" ").split("\t"), [own[-1] for own in formats.split()]
    rows, words = [line.rstrip(" ").split("\t") for line in body.split("\n")], dict[str, None]()
    zone = names.index("tz_cd") if "tz_cd" in names else None
    for row in rows:
        if row[0].startswith("#") or row == names or _RDB_FORMATS.match("\t".join(row)):
            row[:] = ["#"]
        for i, (kind, cell) in enumerate(zip(kinds, row if len(row) > 1 else [], strict=False)):
            if kind == "n" and not (is_number(cell) or is_gap(cell)):
                words[cell], row[i] = None, ""
            elif (
                kind == "d"
                and ":" in cell
                and zone is not None
                and row[zone:][:1]
                and row[zone] in _HOURS_WEST
            ):
                row[i] = f"{cell}-{_HOURS_WEST[row[zone]]:02}:00"
    if words:
        _log.warning("%s: these words are taken for gaps: %s", name, listed(map(quoted, words)))
    return "\n" * len(comments) + f"{header}\n#" + "\n".join(map("\t".join, rows))
