"""Charts as SVG that stretches to any width. Their words are HTML, and so keep their size."""

import contextlib
import datetime
import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib import dates as calendar
from matplotlib.ticker import MaxNLocator

from asktell.labels import dates
from asktell_adapters.files.numbers import read_numbers
from asktell_adapters.files.text import FileError
from asktell_adapters.reporting.charts import AMBER, BLUE, GREEN, GREY, RED
from asktell_adapters.reporting.history import Array
from asktell_adapters.reporting.markup import text
from asktell_adapters.reporting.traces import VALIDATION, WARM_UP, Trace

_WIDTH, _HEIGHT = 1000, 200
_COLUMNS, _MOST_SHADES, _LAGS, _MOST_BARS = 700, 400, 20, 25
_SHADES = {WARM_UP: "#e9ebee", VALIDATION: "#e4f3e9"}
_DAY, _EPOCH = 86400, datetime.date(1970, 1, 1).toordinal()
_INK, _BAND = "#1c2430", "#9cc2ea"

STYLE = """
.plot { position: relative; margin: .3em 0 1.9em 3.3em; height: 210px }
.plot.low { height: 70px; margin-top: .8em } .plot svg { width: 100%; height: 100% }
.plot svg { background: none; border: solid #c5cdd8; border-width: 0 0 1px 1px }
.plot path { fill: none; vector-effect: non-scaling-stroke; stroke-linecap: round }
.plot span { position: absolute; font-size: 11px; color: #5a6676; white-space: nowrap }
.plot .x { top: 100%; transform: translate(-50%, 3px) }
.plot .y { right: 100%; transform: translate(-4px, -50%) }
.plot.rows { margin-left: 28% } .plot.rows .y { max-width: 37%; overflow: hidden;
  text-overflow: ellipsis; font-size: 12px; color: inherit }
.key { white-space: nowrap; margin-right: .9em }
.key i { display: inline-block; width: 1em; margin-right: .3em; vertical-align: middle }
"""

Ticks = list[tuple[float, str]]


def legend() -> str:
    entries = [(_INK, 4, "observed"), (BLUE, 2, "at the answer"), (AMBER, 1, "at the start")]
    entries += [(_BAND, 10, "95 % interval"), *((c, 12, name) for name, c in _SHADES.items())]
    return " ".join(
        f'<span class="key"><i style="background:{colour};height:{height}px'
        f'{";width:4px" * (colour == _INK)}"></i>{name}</span>'
        for colour, height, name in entries
    )


def series(trace: Trace) -> str:
    places, ticks = _axis(trace.labels, len(trace.observed))
    order = np.argsort(places, kind="stable")
    x = _scaled(places[order], places.min(), places.max(), _WIDTH)
    x_ticks = [
        (float(_scaled(np.array(at), places.min(), places.max(), 100)), s) for at, s in ticks
    ]
    observed, at_start, at_answer, low, high = (own[order] for own in trace[3:])
    # A poor start would flatten the fit, so it may leave the picture.
    levels = np.concatenate([observed, at_answer if np.isfinite(at_answer).any() else at_start])
    bottom, top = _padded(levels[np.isfinite(levels)])

    def y(values: Array) -> Array:
        return np.clip(_HEIGHT - _scaled(values, bottom, top, _HEIGHT), -_HEIGHT, 2 * _HEIGHT)

    size = 5 if len(x) < 80 else 3 if len(x) < 400 else 2
    shapes = [
        *_shades(x, np.array(trace.periods)[order]),
        _band(x, y(low), y(high)),
        _path(_line(x, y(at_start)), AMBER, 0.8),
        _path(_line(x, y(at_answer)), BLUE, 1.4),
        _path(_dots(x, y(observed)), _INK, size),
    ]
    return _plot(f"Observed and simulated {trace.name}", shapes, x_ticks, _levels(bottom, top))


def autocorrelation(trace: Trace) -> str:
    """Of the fitted residuals by lag, against what chance would give."""
    misses = (trace.at_answer - trace.observed)[trace.fitted]
    misses, lags = misses - misses.mean(), np.arange(1, min(_LAGS, len(misses) // 3) + 1)
    if len(lags) < 3 or not misses @ misses > 0:
        return ""
    found = np.array([misses[lag:] @ misses[:-lag] for lag in lags]) / (misses @ misses)
    x, middle, chance = (lags - 0.5) * _WIDTH / len(lags), _HEIGHT / 2, 2 / len(misses) ** 0.5
    bars = "".join(f"M{a:.0f},{middle}v{-middle * b:.0f}" for a, b in zip(x, found, strict=True))
    shade = (
        f'<rect y="{middle * (1 - chance):.0f}" width="{_WIDTH}" height="{_HEIGHT * chance:.0f}"'
    )
    shapes = [f'{shade} fill="{GREY}" opacity=".4"/>', _path(bars, BLUE, 4)]
    ticks = [(x[i] / 10, f"lag {lags[i]}") for i in sorted({0, len(lags) // 2 - 1, len(lags) - 1})]
    levels = [(100.0, "1"), (50.0, "0"), (0.0, "-1")]
    return _plot("The residuals' autocorrelation", shapes, ticks, levels, " low")


def curve(table: Array, chosen: Sequence[bool]) -> str:
    """A row has a point's place across, its height, and the ends of that height's interval."""
    order, finite = np.argsort(table[:, 0]), table[:, 1:][np.isfinite(table[:, 1:])]
    (left, right), (bottom, top) = _padded(table[:, 0]), _padded(finite)
    x = _scaled(table[order, 0], left, right, _WIDTH)
    y, *ends = np.clip(_HEIGHT - _scaled(table[order, 1:].T, bottom, top, _HEIGHT), 0, _HEIGHT)
    is_chosen = np.array(chosen)[order]
    shapes = [
        _path(
            "".join(f"M{a:.1f},{b:.1f}V{c:.1f}" for a, b, c in zip(x, *ends, strict=True)), _BAND, 3
        ),
        _path(_line(x, y), BLUE, 1.2),
        _path(_dots(x, y), BLUE, 6),
        _path(_dots(x[is_chosen], y[is_chosen]), GREEN, 14),
    ]
    return _plot("The trade-off", shapes, _levels(left, right), _levels(bottom, top))


def intervals(
    title: str, bars: Sequence[tuple[str, float, float, float, bool | None]], level: float = 0.0
) -> str:
    """For the first few: a name, a mean, the ends of its interval, and whether it is feasible.

    A line marks the `level` that they are compared with.
    """
    bars = bars[:_MOST_BARS]
    table = np.array([bar[1:4] for bar in bars], float).reshape(-1, 3)
    # One hopeless plan would squeeze all the close ones into a line.
    gaps = np.abs(table - level)
    most = 6 * np.median(gaps[np.isfinite(gaps)]) if gaps.any() and len(bars) > 2 else 0
    left, right = _padded(np.append(table[np.isfinite(gaps) & (gaps <= (most or np.inf))], level))
    x, zero = (
        np.clip(_scaled(table, left, right, _WIDTH), 0, _WIDTH),
        _scaled(np.array([level]), left, right, _WIDTH),
    )
    y = (np.arange(len(bars)) + 0.5) * _HEIGHT / max(len(bars), 1)
    shapes, names = [_path("".join(f"M{own:.1f},0V{_HEIGHT}" for own in zero), GREY, 1)], []
    for i, (name, *_, feasible) in enumerate(bars):
        colour = RED if feasible is False else BLUE if i else GREEN
        shapes.append(_path(f"M{x[i, 1]:.1f},{y[i]:.1f}H{x[i, 2]:.1f}", colour, 2))
        is_shown = left <= table[i, 0] <= right
        shapes.append(_path(f"M{x[i, 0]:.1f},{y[i]:.1f}h0" * bool(is_shown), colour, 9))
        names.append((100 - 100 * y[i] / _HEIGHT, name + " (off the chart)" * (not is_shown)))
    kind = f' rows" style="height:{22 * len(bars)}px'
    return _plot(title, shapes, _levels(left, right), names, kind)


def _plot(title: str, shapes: list[str], x_ticks: Ticks, y_ticks: Ticks, kind: str = "") -> str:
    """Ticks are in per cent, from the left and from the bottom."""
    words = [
        f'<span class="x" style="left:{at:.1f}%">{text(s)}</span>'
        for at, s in x_ticks
        if 0 <= at <= 98
    ]
    words += [f'<span class="y" style="top:{100 - at:.1f}%">{text(s)}</span>' for at, s in y_ticks]
    return (
        f'<div class="plot{kind}"><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none" '
        f'role="img" aria-label="{text(title)}">{"".join(shapes)}</svg>{"".join(words)}</div>'
    )


def _scaled(values: Array, low: float, high: float, size: float) -> Array:
    shares = (values - low) / (high - low) if high > low else 0 * values + 0.5
    return size * (0.01 + 0.98 * shares)


def _padded(levels: Array) -> tuple[float, float]:
    low, high = np.clip([levels.min(), levels.max()], -1e300, 1e300) if len(levels) else (0, 1)
    room = 0.03 * (high - low) or 0.1 * abs(high) or 1
    return float(low - room), float(high + room)


def _levels(bottom: float, top: float) -> Ticks:
    levels = np.array(MaxNLocator(4).tick_values(bottom, top))
    levels = levels[(bottom <= levels) & (levels <= top)]
    digits = int(np.clip(np.log10(max(-bottom, top) / (top - bottom)) + 4, 4, 12))
    shares = _scaled(levels, bottom, top, 100).tolist()
    return [(at, f"{level:.{digits}g}") for at, level in zip(shares, levels + 0.0, strict=True)]


def _axis(labels: Sequence[str] | None, count: int) -> tuple[Array, Ticks]:
    """Each row's place, and ticks at such places: by number, by date, or else by order."""
    places = np.arange(float(count))
    if labels:
        with contextlib.suppress(FileError):
            if np.isfinite(numbers := read_numbers(labels, None, str)).all():
                return numbers, _number_ticks(numbers)
        if readings := dates.readings_of(labels):
            clocks = min((own.clocks for own in readings), key=lambda c: (np.diff(c) < 0).sum())
            if clocks.min() > _DAY and np.ptp(clocks) > 600:
                return clocks / _DAY - _EPOCH, _date_ticks(clocks / _DAY - _EPOCH)
        rows = sorted({int(share * count) for share in (0.1, 0.5, 0.85)})
        return places, [(row, labels[row][:18]) for row in rows]
    return places, _number_ticks(places, whole=True)


def _number_ticks(places: Array, whole: bool = False) -> Ticks:
    ticks = MaxNLocator(5, integer=whole).tick_values(places.min(), places.max())
    return [(tick, f"{tick:.8g}") for tick in ticks]


def _date_ticks(days: Array) -> Ticks:
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    first, last = (epoch + datetime.timedelta(float(day)) for day in (days.min(), days.max()))
    locator = calendar.AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
    times = [calendar.num2date(tick) for tick in locator.tick_values(first, last)]  # type: ignore[no-untyped-call]
    step = (times[-1] - times[0]).days / max(len(times) - 1, 1)
    form = (
        "%Y" if step > 360 else "%b %Y" if step > 27 else "%d %b %y" if step >= 1 else "%d %b %H:%M"
    )
    return [((time - epoch) / datetime.timedelta(1), f"{time:{form}}") for time in times]


def _extremes(x: Array, y: Array) -> list[int]:
    """The rows of the lowest and the highest point in each column, so that no peak is lost."""
    rows = np.flatnonzero(np.isfinite(y))
    if len(rows) <= 3 * _COLUMNS:
        return [int(row) for row in rows]
    groups = np.split(rows, np.flatnonzero(np.diff(x[rows] * _COLUMNS // _WIDTH)) + 1)
    return sorted({int(own[pick(y[own])]) for own in groups for pick in (np.argmin, np.argmax)})


def _line(x: Array, y: Array) -> str:
    rows, gaps = _extremes(x, y), np.cumsum(np.isnan(y))
    joined = [False, *(gaps[a] == gaps[b] for a, b in itertools.pairwise(rows))]
    moves = zip(rows, joined, strict=False)
    return "".join(f"{'L' if on else 'M'}{x[i]:.1f},{y[i]:.1f}{'h0' * (not on)}" for i, on in moves)


def _dots(x: Array, y: Array) -> str:
    return "".join(f"M{x[i]:.1f},{y[i]:.1f}h0" for i in _extremes(x, y))


def _path(moves: str, colour: str, width: float) -> str:
    return f'<path d="{moves}" stroke="{colour}" stroke-width="{width}"/>' * bool(moves)


def _band(x: Array, low: Array, high: Array) -> str:
    corners = [(x[i], low[i]) for i in _extremes(x, low)]
    corners += [(x[i], high[i]) for i in _extremes(x, high)[::-1]]
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in corners)
    return f'<polygon points="{points}" fill="{_BAND}"/>' * bool(corners)


def _shades(x: Array, periods: Array) -> list[str]:
    """Rows without a reading do not break a period."""
    x, periods = x[periods != ""], periods[periods != ""]
    begins = np.flatnonzero(periods != np.append("", periods[:-1])[: len(x)])
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    spans = [(a, b) for a, b in itertools.pairwise([*begins, len(x)]) if periods[a] in _SHADES]
    return [
        f'<rect x="{edges[a]:.1f}" width="{edges[b] - edges[a]:.1f}" height="{_HEIGHT}" '
        f'fill="{_SHADES[str(periods[a])]}"/>'
        for a, b in spans[:: len(spans) // _MOST_SHADES + 1]
    ]
