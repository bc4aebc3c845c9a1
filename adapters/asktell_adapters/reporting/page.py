"""The page itself. Everything that came from a user goes through `_text`."""

import html

import numpy as np

import asktell
from asktell_adapters.files.text import printable
from asktell_adapters.reporting import analysis, charts
from asktell_adapters.reporting.analysis import History

_OPEN_ROWS, _MOST_ROWS, _MOST_KINDS = 15, 1000, 20
_STYLE = f"""
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 980px; margin: 1.5em auto; padding: 0 1em; overflow-wrap: anywhere }}
h1 {{ margin-bottom: 0 }} h2 {{ font-size: 1.15em; margin: 1.4em 0 .3em }} p {{ margin: .3em 0 }}
img {{ width: 100% }} .note {{ color: #5a6676; font-size: .9em }}
table {{ border-collapse: collapse; width: 100%; table-layout: fixed }}
th, td {{ text-align: left; padding: 2px 8px; border-bottom: 1px solid #e2e7ee; font-size: .93em }}
svg {{ display: block; background: #f4f6f9; max-width: 100% }}
polyline {{ fill: none; stroke: {charts.BLUE}; stroke-width: 1.5 }}
.bar {{ display: inline-block; height: .7em; background: {charts.BLUE}; margin-right: .4em }}
.flag {{ color: {charts.RED} }} pre {{ white-space: pre-wrap; margin: .2em 0 }}
summary {{ cursor: pointer; margin: .4em 0 }}
"""


def _text(value: object) -> str:
    return html.escape(printable(str(value)))


def _rough(number: float) -> str:
    """Two digits, without an exponent where none is needed."""
    return f"{float(f'{number:.2g}'):,g}"


def page(campaign: asktell.Campaign) -> str:
    result, parameters = campaign.result(), campaign.parameters
    history = History.of(campaign, len(parameters))
    title = _text(campaign.path.name.removesuffix(".campaign"))
    with np.errstate(all="ignore"):
        sections = [
            _improvement(result),
            _progress(history, result),
            _parameters(history, result, parameters),
            _failures(history),
        ]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title} - asktell</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
<p class="note">{"Maximizing" if result.maximize else "Minimizing"} with {_text(result.method)}.
{result.evaluations:,} of {result.budget:,} evaluations, {result.failures:,} failed.
Status: {_text(result.stop_reason or "not finished")}.</p>
{"".join(sections)}
</body></html>
"""


def _improvement(result: asktell.Result) -> str:
    heading = "<h2>How much better than the start?</h2>"
    if result.value is None:
        return (
            f"{heading}<p>Not measured. Confirmation runs do that on fresh seeds, at the end of "
            "the budget; a named method or a tiny budget needs <code>confirm</code> to be set.</p>"
        )
    error = f" &plusmn; {_rough(result.stderr)} (standard error)" if result.stderr else ""
    value = f"On fresh seeds the recommendation gives {result.value:.6g}{error}."
    return f"{heading}<p>{_gain(result)} {value}</p>"


def _gain(result: asktell.Result) -> str:
    gain = result.improvement
    if gain is None:
        return "<b>Not known</b>: no confirmation run of the start has given a value."
    low, high = result.improvement_interval or (-np.inf, np.inf)
    if f"{low:.4g}" == f"{high:.4g}":
        size = f"{'Better' if gain > 0 else 'Worse'} by {abs(gain):.4g}" if gain else "No change"
        return f"<b>{size}</b>, alike in every confirmation run."
    interval = f"(95 % interval {low:.4g} to {high:.4g})"
    if low > 0:
        return f"<b>Better by {gain:.4g}</b> {interval}."
    lead = "Worse than the start" if high < 0 else "No clear improvement"
    return f"<b>{lead}</b>: a gain of {gain:.4g} {interval}."


def _progress(history: History, result: asktell.Result) -> str:
    heading = "<h2>Is it still improving?</h2>"
    if not len(history.ids):
        return f"{heading}<p>There are no results yet.</p>"
    image = (
        f'<img alt="The objective against evaluations" src="{charts.progress(history, result)}">'
    )
    return f"{heading}<p>{_verdict(analysis.trend(history, result.maximize))}</p>{image}"


def _verdict(trend: analysis.Trend | None) -> str:
    if trend is None:
        return "<b>Too early to say.</b>"
    change = (
        f"The last quarter of the run gained {_rough(trend.recent)} "
        "&plusmn; "
        f"{_rough(trend.error)} on "
        "the one before"
    )
    worthwhile = 0.02 * max(trend.total, 0)
    if trend.recent > max(2 * trend.error, worthwhile):
        return f"<b>Yes: more budget is likely to pay.</b> {change}."
    if trend.recent + 2 * trend.error <= 5 * worthwhile:
        return (
            "<b>It has levelled off: more budget is unlikely to "
            "pay.</b> "
            f"{change}, beside "
            f"{_rough(trend.total)} over the whole run."
        )
    return (
        f"<b>Noise hides any recent gain.</b> {change}. More budget "
        "would mostly "
        "sharpen "
        "the answer."
    )


def _bound_flag(value: float, parameter: asktell.Real | asktell.Integer, moved: float) -> str:
    if parameter.low is not None and parameter.low == parameter.high:
        return "fixed"
    for side, end in (("lower", parameter.low), ("upper", parameter.high)):
        # The recommendation is an average, so it seldom touches a bound exactly.
        if end is None:
            continue
        near = (
            abs(np.log(value / end)) < 0.02
            if getattr(parameter, "log", False)
            else abs(value - end) <= 0.01 * moved
        )
        if value == end or (near and isinstance(parameter, asktell.Real)):
            return f"at {side} bound"
    return ""


def _parameters(
    history: History, result: asktell.Result, parameters: dict[str, asktell.Real | asktell.Integer]
) -> str:
    entries, values = list(parameters.items()), result.x.tolist()
    effects = analysis.effects(history, list(parameters.values()))
    sizes = np.zeros(len(entries)) if effects is None else effects
    stretches = analysis.bins(len(history.ids), 60, 6)
    paths = np.array(
        [
            [p.start for _, p in entries],
            *(history.points[s].mean(axis=0) for s in stretches),
            values,
        ]
    )
    flags = [
        _bound_flag(values[i], p, float(np.ptp(paths[:, i]))) for i, (_, p) in enumerate(entries)
    ]
    rows = []
    for i in np.argsort(-sizes, kind="stable")[:_MOST_ROWS]:
        name, parameter = entries[i]
        effect = (
            ""
            if effects is None or flags[i] == "fixed"
            else '<span class="note">within noise</span>'
        )
        if sizes[i] > 0:
            effect = (
                '<span class="bar" '
                f'style="width:{1 + 45 * sizes[i] / sizes.max():.0f}%"></span>{_rough(sizes[i])}'
            )
        low, high = (
            "open" if end is None else f"{end:.6g}" for end in (parameter.low, parameter.high)
        )
        rows.append(
            f"<tr><td>{_text(name)}<td>{parameter.start:.6g}"
            f'<td><b>{values[i]:.6g}</b> <span class="flag">{flags[i]}</span>'
            f"<td>{low} to {high}<td>{charts.sparkline(paths[:, i], parameter)}<td>{effect}"
        )
    head = (
        '<table><tr><th width="20%">Parameter<th '
        'width="9%">Start<th '
        'width="21%">Recommended<th>Bounds<th '
        'width="18%">Path<th>Effect'
    )
    body = f"{head}{''.join(rows[:_OPEN_ROWS])}</table>"
    if rest := rows[_OPEN_ROWS:]:
        cut = f" (of {len(entries) - _OPEN_ROWS:,})" * (len(entries) > _MOST_ROWS)
        body += (
            f"<details><summary>{len(rest)} more "
            f"parameters{cut}</summary>{head}{''.join(rest)}</table></details>"
        )
    bound = [_text(name) for (name, _), flag in zip(entries, flags, strict=True) if "bound" in flag]
    more = f" and {len(bound) - 12} more" * (len(bound) > 12)
    on_bounds = (
        f"On a bound, where a wider range may do better: {', '.join(bound[:12])}{more}."
        if bound
        else "No parameter sits on a bound."
    )
    note = (
        "Effects need about four runs for each parameter, and at most 1,000 parameters."
        if effects is None
        else "Effect is how far the objective varies over the values that were tried, by a fitted "
        "parabola with the other parameters held."
    )
    return (
        "<h2>Where did the parameters go, "
        "and which "
        f"matter?</h2><p>{on_bounds}</p>{body}<p "
        f'class="note">{note}</p>'
    )


def _failures(history: History) -> str:
    heading = "<h2>What failed?</h2>"
    if not history.failures:
        return f"{heading}<p>Nothing.</p>"
    rows = []
    for kind in history.failures[:_MOST_KINDS]:
        details = (
            f"<details><summary>Traceback</summary><pre>{_text(kind.traceback)}</pre></details>"
            if kind.traceback
            else ""
        )
        logs = "".join(
            f'<div class="note">Logs: {_text(folder)}</div>' for folder in kind.folders[:2]
        )
        ids = ", ".join(map(str, kind.ids[:5])) + ", &hellip;" * (len(kind.ids) > 5)
        rows.append(
            f"<tr><td>{len(kind.ids):,}<td><pre>{_text(kind.reason[:600])}</pre>{details}{logs}<td>{ids}"
        )
    more = len(history.failures) - _MOST_KINDS
    note = (
        f'<p class="note">And {more} rarer reasons; <code>asktell history</code> lists all.</p>'
        * (more > 0)
    )
    return (
        f"{heading}<table><tr><th "
        'width="8%">Count<th>Reason<th '
        f'width="22%">Trials{"".join(rows)}</table>{note}'
    )
