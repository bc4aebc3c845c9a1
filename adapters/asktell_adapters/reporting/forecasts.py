"""The section on a calibration's forecasts, and on the readings that would sharpen them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import asktell
from asktell import digits
from asktell_adapters.reporting import drawing, markup
from asktell_adapters.reporting.markup import note, text

_MOST_DRAWN, _MOST_WITH_WORTH, _MOST_NAMED = 8, 50, 3
_LEAST_WORTH = 0.005
_MEANING = (
    "Intervals are at 95 %, by linear analysis. The last column names the readings of which one "
    "more would help most, each with the share of the forecast's variance that it would remove."
)

Ends = tuple[float, float] | None


def section(result: asktell.Result, match: asktell.Match) -> str:
    numbers, rows, charts = list(_numbers(result.forecasts or {})), [], []
    for i, (name, value, after, before) in enumerate(numbers[: markup.MOST_ROWS]):
        is_known = after is not None and np.isfinite(after).all()
        own = (
            markup.estimate(value, *after, is_bold=True)
            if after and is_known
            else f"{value:.4g} {note('(error not known)')}"
        )
        without = note("not known")
        if before and np.isfinite(before).all():
            without = digits.with_interval(value, *before)[1] or f"{before[0]:.4g}"
            if after and is_known and i < _MOST_DRAWN:
                bars = [
                    ("With the data", value, *after, None),
                    ("Without", sum(before) / 2, *before, None),
                ]
                charts.append(f"<h3>{text(name)}</h3>{drawing.intervals(name, bars, value)}")
        helpful = _most_helpful(result, match, name) if is_known and i < _MOST_WITH_WORTH else ""
        rows.append([text(name), own, without, helpful])
    columns = {"Forecast": 18, "With the data": 26, "Without": 18, "Worth measuring": 38}
    table = markup.table(columns, rows, "forecasts", len(numbers))
    return f"<h2>What is forecast?</h2>{table}<p>{note(_MEANING)}</p>{''.join(charts)}" * bool(rows)


def _numbers(forecasts: dict[str, dict[str, Any]]) -> Iterator[tuple[str, float, Ends, Ends]]:
    for name, own in forecasts.items():
        for i, value in enumerate(np.ravel([] if own["value"] is None else own["value"])):
            after, before = (
                ends and (np.ravel(ends[0])[i], np.ravel(ends[1])[i])
                for ends in (own["interval"], own["prior_interval"])
            )
            yield (f"{name}[{i}]" if np.ndim(own["value"]) else name), value, after, before


def _most_helpful(result: asktell.Result, match: asktell.Match, forecast: str) -> str:
    """Among the outputs that are matched, since others may be of a kind that cannot be measured."""
    found = []
    for name, shares in result.data_worth(forecast).items():
        shares = np.nan_to_num(np.ravel(shares)) * (name in (result.fit or {}))
        found += [
            (shares[i], match.reading(name, int(i))) for i in np.argsort(-shares)[:_MOST_NAMED]
        ]
    best = sorted(found, reverse=True)[:_MOST_NAMED]
    named = [
        f"{text(name)} ({100 * share:.0f}&nbsp;%)" for share, name in best if share >= _LEAST_WORTH
    ]
    return ", ".join(named) or note("none of those that were read")
