"""The page's pictures. No text of the user's goes into one."""

import base64
import io

import numpy as np
from matplotlib.figure import Figure

import asktell
from asktell_adapters.reporting.analysis import Array, History, bins

BLUE, GREEN, RED = "#2563a8", "#1b7f4b", "#b3362b"
_MOST_DOTS = 3000


def progress(history: History, result: asktell.Result) -> str:
    """A PNG as a data URL: the values so far, and beside them a closer look at the second half."""
    figure = Figure(figsize=(9.6, 3.1), dpi=160, layout="constrained")
    whole, late = figure.subplots(1, 2, width_ratios=[3, 2])
    failed = np.array([i for kind in history.failures for i in kind.ids])
    half = len(history.ids) // 2
    for axes, part, title in (
        (whole, slice(None), "Whole run"),
        (late, slice(half, None), "Second half"),
    ):
        ids, values, centres = history.ids[part], history.values[part], history.is_centre[part]
        every = len(ids) // _MOST_DOTS + 1
        axes.plot(ids[::every], values[::every], ".", color="#a9b8c9", ms=2.5, label="single runs")
        traced = centres if centres.sum() >= 10 else np.ones(len(ids), bool)
        stretches = bins(int(traced.sum()), 50, 3 if centres.sum() >= 10 else 8)
        line = np.array(
            [[np.median(ids[traced][s]), np.median(values[traced][s])] for s in stretches]
        )
        axes.plot(*line.T, color=BLUE, lw=1.8, label="running median")
        if result.value is not None:
            axes.axhline(result.value, color=GREEN, lw=1, ls="--", label="confirmed value")
        low, high = np.quantile(values, [0.01, 0.97])  # one wild value must not flatten the rest
        low, high = min(low, line[:, 1].min()), max(high, line[:, 1].max())
        if high - low > 1e-12 * abs(high):
            axes.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
        if len(marks := failed[failed >= ids[0]] if axes is late else failed):
            marks = marks[:: len(marks) // 300 + 1]
            axes.plot(
                marks,
                np.full(len(marks), 0.015),
                "|",
                color=RED,
                transform=axes.get_xaxis_transform(),
                label="failures",
            )
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_xlabel("evaluation")
        axes.locator_params(axis="x", nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    whole.set_ylabel("objective")
    figure.legend(
        *whole.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def sparkline(path: Array, parameter: asktell.Real | asktell.Integer) -> str:
    """A parameter's path, drawn between its bounds where it has both."""
    ends = [end for end in (parameter.low, parameter.high) if end is not None]
    levels = np.concatenate([path, ends if len(ends) == 2 else []])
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
