"""Pieces of HTML. Everything that came from a user goes through `text`."""

import html
from collections.abc import Mapping, Sequence

from asktell_adapters.files.text import printable

_OPEN_ROWS = 16  # even, since a series and its validation take two
MOST_ROWS = 1000


def text(value: object) -> str:
    return html.escape(printable(str(value)))


def rough(number: float) -> str:
    """Two digits, without an exponent where none is needed."""
    return f"{float(f'{number:.2g}'):,g}"


def note(words: str) -> str:
    return f'<span class="note">{words}</span>'


def flag(words: str) -> str:
    return f'<span class="flag">{words}</span>'


def table(columns: Mapping[str, int], rows: Sequence[Sequence[str]], noun: str, count: int) -> str:
    """`columns` have widths in per cent. All but the first rows of the `count` are folded away."""
    head = '<div class="wide"><table><tr>' + "".join(
        f'<th width="{w}%">{name}' for name, w in columns.items()
    )
    lines = ["<tr><td>" + "<td>".join(row) for row in rows[:MOST_ROWS]]
    body = f"{head}{''.join(lines[:_OPEN_ROWS])}</table></div>"
    if rest := lines[_OPEN_ROWS:]:
        cut = f" (of {count - _OPEN_ROWS:,})" * (count > len(lines))
        summary = f"<summary>{len(rest)} more {noun}{cut}</summary>"
        body += f"<details>{summary}{head}{''.join(rest)}</table></div></details>"
    return body
