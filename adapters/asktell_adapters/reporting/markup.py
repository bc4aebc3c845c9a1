"""Pieces of HTML. Everything that came from a user goes through `text`."""

import html
import math
from collections.abc import Mapping, Sequence

from asktell import digits
from asktell_adapters.files.text import printable

_OPEN_ROWS = 16  # even, since a series and its validation take two
MOST_ROWS = 1000

Columns = Mapping[str, int] | Sequence[tuple[str, int]]  # a list may have a title twice


def text(value: object) -> str:
    return html.escape(printable(str(value)))


def rough(number: float) -> str:
    """Two digits, without an exponent where none is needed."""
    return f"{float(f'{number:.2g}'):,g}"


def setting(value: object) -> str:
    return digits.rounded(value) if isinstance(value, float) else text(value)


def estimate(
    mean: float, low: float, high: float, is_bold: bool = False, is_signed: bool = False
) -> str:
    """With its interval, and only the digits that this justifies."""
    own, interval = digits.with_interval(mean, low, high)
    if not math.isfinite(high - low):
        return note("not known")
    own = "+" * (is_signed and float(own) > 0) + own
    return (
        f"<b>{own}</b>" if is_bold else own
    ) + f' <span class="note range">({interval})</span>' * bool(interval)


def note(words: str) -> str:
    return f'<span class="note">{words}</span>'


def flag(words: str) -> str:
    return f'<span class="flag">{words}</span>'


def table(columns: Columns, rows: Sequence[Sequence[str]], noun: str, count: int) -> str:
    """`columns` have widths in per cent. All but the first rows of the `count` are folded away."""
    pairs = columns.items() if isinstance(columns, Mapping) else columns
    head = '<div class="wide"><table><tr>' + "".join(f'<th width="{w}%">{k}' for k, w in pairs)
    lines = ["<tr><td>" + "<td>".join(row) for row in rows[:MOST_ROWS]]
    body = f"{head}{''.join(lines[:_OPEN_ROWS])}</table></div>"
    if rest := lines[_OPEN_ROWS:]:
        cut = f" (of {count - _OPEN_ROWS:,})" * (count > len(lines))
        summary = f"<summary>{len(rest)} more {noun}{cut}</summary>"
        body += f"<details>{summary}{head}{''.join(rest)}</table></div></details>"
    return body
