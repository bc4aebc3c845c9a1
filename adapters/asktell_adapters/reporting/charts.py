"""The page's pictures. No text of the user's goes into one."""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import asktell
from asktell_adapters.reporting.analysis import bins
from asktell_adapters.reporting.history import Array, History, Mask, Parameter

BLUE, GREEN, RED, AMBER, GREY = "#2563a8", "#1b7f4b", "#b3362b", "#c77d1a", "#a9b8c9"
_MOST_DOTS, _TIME_BINS = 3000, 400
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def _data_url(figure: Figure) -> str:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def progress(history: History, result: asktell.Result, constrained: bool) -> str:
    """A PNG as a data URL: the values so far, and beside them a closer look at the second half."""
    figure = Figure(figsize=(9.6, 3.1), dpi=160, layout="constrained")
    whole, late = figure.subplots(1, 2, width_ratios=[3, 2])
    usual, ids, values = history.usual(result.maximize), history.ids, history.values
    # Under constraints the best value may be infeasible.
    by_best = history.is_noise_free(result) and not constrained
    line = _best_so_far(history, result.maximize) if by_best else _running_median(history, usual)
    failed = np.array([i for kind in history.failures for i in kind.ids if i >= 0])
    half = max(ids.max(initial=0), history.superseded[:, 0].max(initial=0)) / 2
    for axes, first, title in ((whole, 0, "Whole run"), (late, half, "Second half")):
        dots = np.flatnonzero(usual & (ids >= first))
        own = line[line[:, 0] >= first]
        thin = dots[:: len(dots) // _MOST_DOTS + 1]
        axes.plot(ids[thin], values[thin], ".", color=GREY, ms=2.5, label="single runs")
        axes.plot(*own.T, color=BLUE, lw=1.8, label="best so far" if by_best else "running median")
        levels = [*own[:, 1]]
        if len(older := history.superseded[history.superseded[:, 0] >= first]):
            older = older[:: len(older) // _MOST_DOTS + 1]
            axes.plot(*older.T, "x", color=GREY, ms=3, mew=0.6, label="before an amendment")
            levels += list(np.quantile(older[:, 1], [0.02, 0.9]))
        if axes is whole and history.start_value is not None:
            axes.axhline(history.start_value, color=AMBER, lw=1, ls=":", label="start")
            levels.append(history.start_value)
        if result.value is not None:
            axes.axhline(result.value, color=GREEN, lw=1, ls="--", label="confirmed value")
            levels.append(result.value)
        if len(dots):
            levels += list(np.quantile(values[dots], [0.02, 0.95]))
        _fit_to(axes, levels)
        beyond = ids[~usual & (ids >= first)]
        _marks(
            axes,
            beyond,
            0.02 if result.maximize else 0.98,
            "v" if result.maximize else "^",
            GREY,
            "off the chart",
        )
        _marks(axes, failed[failed >= first], 0.015, "|", RED, "failures")
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_xlabel("evaluation")
        axes.locator_params(axis="x", nbins=5, integer=True)
    whole.set_ylabel("objective")
    return _data_url(figure)


def workers(times: Array, busy: Array, count: int) -> str:
    """The mean number that were running, in each of a few hundred equal spans of time."""
    unit, seconds = next(pair for pair in _TIME_UNITS if times[-1] > 2 * pair[1] or pair[1] == 1)
    edges = np.linspace(0, times[-1], _TIME_BINS + 1)
    worked = np.interp(edges, times, np.append(0, np.cumsum(busy[:-1] * np.diff(times))))
    figure = Figure(figsize=(9.6, 2.2), dpi=160, layout="constrained")
    axes = figure.subplots()
    means = np.diff(worked) / np.diff(edges)
    axes.stairs(means, edges / seconds, fill=True, color=BLUE, label="busy")
    axes.axhline(count, color=AMBER, lw=1, ls=":", label="workers")
    axes.set(xlabel=unit, xlim=(0, times[-1] / seconds), ylim=(0, 1.1 * max(count, means.max())))
    axes.locator_params(axis="y", integer=True)
    return _data_url(figure)


def _best_so_far(history: History, maximize: bool) -> Array:
    best = (np.maximum if maximize else np.minimum).accumulate(history.values)
    return np.column_stack([history.ids, best])


def _running_median(history: History, usual: Mask) -> Array:
    """Of the search's own guesses, if it ran those to its end, and else of all the runs."""
    ids, guesses = history.ids, usual & history.is_iterate
    enough = guesses.sum() >= 10 and guesses[-max(len(ids) // 10, 1) :].any()
    table = np.column_stack([ids, history.values])[guesses if enough else usual]
    stretches = bins(len(table), 50, 3 if enough else 8)
    line = np.array([np.median(table[s], axis=0) for s in stretches]).reshape(-1, 2)
    return np.vstack([line, [ids[-1], line[-1, 1]]]) if len(line) else line


def _fit_to(axes: Axes, levels: list[float]) -> None:
    low, high = min(levels, default=0), max(levels, default=0)
    if 0 < 100 * low < high:  # a misfit falls by orders of magnitude
        axes.set_yscale("log")
        axes.set_ylim(max(low, 1e-16 * high) / 2, high * 2)
    elif high - low > 1e-12 * abs(high):
        axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))


def _marks(axes: Axes, ids: Array, height: float, marker: str, colour: str, label: str) -> None:
    if len(ids):
        ids, place = ids[:: len(ids) // 300 + 1], axes.get_xaxis_transform()
        axes.plot(
            ids, np.full(len(ids), height), marker, color=colour, ms=4, transform=place, label=label
        )


def sparkline(path: Array, parameter: Parameter) -> str:
    """A parameter's path, drawn between its bounds where it has both."""
    ends = [end for side in ("low", "high") if (end := getattr(parameter, side, None)) is not None]
    # Bounds that only mean "no limit" would flatten it.
    framed = len(ends) == 2 and ends[1] - ends[0] < 1e5 * (np.abs(path).max() + 1)
    levels = np.concatenate([path, ends if framed else []])
    if getattr(parameter, "log", False):
        levels = np.log(np.maximum(levels, 1e-300))
    span = np.ptp(levels)
    heights = 26 - 24 * (levels - levels.min()) / span if span else np.full(len(levels), 14.0)
    points = " ".join(
        f"{x:.0f},{y:.1f}" for x, y in zip(np.linspace(1, 159, len(path)), heights, strict=False)
    )
    return (
        '<svg width="160" height="28" role="img" aria-label="path"><polyline '
        f'points="{points}"/></svg>'
    )
