"""The section that a calibration leads with: how well the answer matches the data."""

from typing import Any

import numpy as np

import asktell
from asktell_adapters.reporting import drawing, markup
from asktell_adapters.reporting.markup import note, text
from asktell_adapters.reporting.traces import Trace

_OPEN_CHARTS, _MOST_CHARTS = 6, 60
_FIGURES = {
    "rmse": "RMSE",
    "bias": "Bias",
    "percent_bias": "Bias, %",
    "nse": "NSE",
    "kge": "KGE",
    "autocorrelation": "Lag 1",
}
_MEANING = (
    "RMSE and bias are in the units of the series, and bias is simulated less observed. The "
    "efficiencies of Nash and Sutcliffe (NSE) and of Kling and Gupta (KGE) are 1 for a perfect "
    "match. Lag 1 is the correlation of each residual with the next. The warm-up is not scored."
)
_OF_THE_BAND = (
    "The band is what the parameters' uncertainty does to the simulated values. It leaves out the "
    "readings' own errors, so many readings lie outside it. Under each series is the "
    "autocorrelation of its residuals, which chance alone would keep within the grey strip."
)


def section(traces: list[Trace], result: asktell.Result, warnings: str) -> str:
    heading = "<h2>How well does it match the data?</h2>"
    if not traces:
        return f"{heading}<p>No run has given outputs yet.</p>{warnings}"
    before = {trace.name: _rmse(trace, trace.at_start) for trace in traces}
    fits = {
        name: own
        for name, own in (result.fit or {}).items()
        if own["count"] > 1 or own["validation"]
    }
    for trace in traces if result.fit else ():
        if trace.name not in fits and "[:, " not in trace.name:  # of single numbers
            fits[trace.name] = {
                "count": int(trace.fitted.sum()),
                "rmse": _rmse(trace, trace.at_answer),
            }
    charts = [
        f"<h3>{text(trace.name)}</h3>{drawing.series(trace)}{drawing.autocorrelation(trace)}"
        for trace in traces[:_MOST_CHARTS]
    ]
    more = ""
    if rest := charts[_OPEN_CHARTS:]:
        cut = f" (of {len(traces) - _OPEN_CHARTS:,})" * (len(traces) > _MOST_CHARTS)
        more = f"<details><summary>{len(rest)} more series{cut}</summary>{''.join(rest)}</details>"
    return (
        f"{heading}<p>{_verdict(fits, before)} {_convergence(result)}</p>{warnings}"
        f"{_table(fits, before)}<p>{note(drawing.legend())}</p>"
        f"{''.join(charts[:_OPEN_CHARTS])}{more}"
        f"<p>{note(_OF_THE_BAND)}</p>"
    )


def _rmse(trace: Trace, simulated: Any) -> float | None:
    misses = (simulated - trace.observed)[trace.fitted]
    return float(np.sqrt(np.mean(misses**2))) if len(misses) and np.isfinite(misses).all() else None


def _figure(value: float | None) -> str:
    if value is None:
        return "&ndash;"
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def _verdict(fits: dict[str, dict[str, Any]], before: dict[str, float | None]) -> str:
    if not fits:
        return "The present answer has not been run yet."
    if len(fits) > 1:
        known = {name: own["nse"] for name, own in fits.items() if own.get("nse") is not None}
        if len(known) < 2:
            return f"The table scores each of the {len(fits):,} series."
        worst = min(known, key=lambda name: known[name])
        return (
            f"Over {len(known):,} series the median efficiency (NSE) is "
            f"<b>{_figure(float(np.median(list(known.values()))))}</b>. The poorest match is "
            f"{text(worst)}, with {_figure(known[worst])}."
        )
    [(name, own)] = fits.items()
    words = f"The {own['count']:,} fitted readings of {text(name)} are missed by "
    words += f"<b>{_figure(own['rmse'])}</b> (RMSE)"
    words += (
        "."
        if before.get(name) is None
        else f", where the start missed them by {_figure(before[name])}."
    )
    if (held := own.get("validation")) and held["count"]:
        words += f" The {held['count']:,} that were kept for validation are missed by "
        words += f"<b>{_figure(held['rmse'])}</b>."
    return words


def _convergence(result: asktell.Result) -> str:
    if result.converged is None or result.stop_reason is None:
        return ""
    return "The fit has converged." if result.converged else "<b>The fit has not converged.</b>"


def _table(fits: dict[str, dict[str, Any]], before: dict[str, float | None]) -> str:
    rows = []
    for name, own in fits.items():
        for title, scores in ((text(name), own), (note("&ensp;validation"), own.get("validation"))):
            if scores:
                start = _figure(before.get(name)) if scores is own else ""
                figures = [_figure(scores.get(key)) for key in _FIGURES]
                rows.append([title, f"{scores['count']:,}", start, *figures])
    columns = {"Series": 20, "Readings": 11, "RMSE at start": 15} | dict.fromkeys(
        _FIGURES.values(), 9
    )
    table = markup.table(columns, rows, "rows", len(rows))
    return f"{table}<p>{note(_MEANING)}</p>" * bool(rows)
