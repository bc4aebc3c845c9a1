"""The page itself: the engineer's questions, each with its answer."""

from typing import Any

import numpy as np

import asktell
from asktell import digits
from asktell_adapters.reporting import (
    charts,
    constraints,
    correlations,
    decision,
    drawing,
    fit,
    forecasts,
    outlook,
    parameters,
    provenance,
    workers,
)
from asktell_adapters.reporting.history import History
from asktell_adapters.reporting.markup import text
from asktell_adapters.reporting.traces import traces

_MOST_KINDS = 20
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
.warning {{ background: #fdf3e1; border-left: 4px solid {charts.AMBER}; padding: .3em .7em }}
.range {{ white-space: nowrap }}
h3 {{ font-size: 1em; margin: 1em 0 0 }}
.wide {{ overflow-x: auto }}
@media (max-width: 900px) {{ .wide table {{ table-layout: auto; overflow-wrap: normal }}
  .wide th, .wide td {{ width: auto; padding: 2px 5px; font-size: .85em }}
  .wide svg {{ min-width: 90px }} }}
summary {{ cursor: pointer; margin: .4em 0 }}
"""


def page(campaign: asktell.Campaign) -> str:
    result = campaign.result()
    history, is_fit = History.of(campaign, result.x), isinstance(campaign.objective, asktell.Match)
    is_fit &= not result.plan
    aim = "Calibrating" if is_fit else "Maximizing" if result.maximize else "Minimizing"
    aim = "Comparing plans" if result.plan else aim
    title = text(campaign.path.name.removesuffix(".campaign"))
    with np.errstate(all="ignore"):
        warnings = "".join(f'<p class="warning">{text(own)}</p>' for own in result.notes)
        if is_fit:
            assert isinstance(campaign.objective, asktell.Match)
            lead = forecasts.section(result, campaign.objective) + fit.section(
                traces(campaign, history, result), result, warnings
            )
        else:
            start = {name: own.start for name, own in campaign.parameters.items()}
            gain = _improvement(result, start, history.is_noise_free(result))
            lead = decision.sections(campaign, result, gain, warnings)
        progress = outlook.section(history, result, campaign)
        of_parameters = "" if result.plan else parameters.section(history, result, campaign)
        sections = [
            lead,
            constraints.section(result) if result.best_seen is not None else "",
            *(
                [of_parameters, correlations.section(result), progress]
                if is_fit
                else [progress, of_parameters]
            ),
            workers.section(history, campaign, result.method),
            _failures(history),
            provenance.section(campaign, result),
        ]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title} - asktell</title><style>{_STYLE}{drawing.STYLE}</style></head><body>
<h1>{title}</h1>
<p class="note">{aim} with {text(result.method)}.
{result.evaluations:,} of {result.budget:,} evaluations, {result.failures:,} failed.
Status: {text(result.stop_reason or "not finished")}.</p>
{"".join(sections)}
</body></html>
"""


def _improvement(result: asktell.Result, start: dict[str, Any], noise_free: bool) -> str:
    if result.value is None:
        return (
            "Its gain over the start is not measured. Confirmation runs do that on fresh seeds, at "
            "the end of the budget; a named method or a tiny budget needs <code>confirm</code> to "
            "be set."
        )
    value, interval = digits.with_interval(result.value, *(result.interval or (result.value,) * 2))
    lead = "The" if noise_free or not interval else "On fresh seeds alone, the"
    interval = f" (95 % interval {interval})" * bool(interval)
    return f"{_gain(result, start)} {lead} objective is {value}{interval}."


def _width(ends: tuple[float, float] | None) -> float:
    return np.inf if ends is None else ends[1] - ends[0]


def _gain(result: asktell.Result, start: dict[str, Any]) -> str:
    """On fresh seeds; or by all the runs, where they say more, as after a race."""
    gain, ends, basis = result.improvement, result.improvement_interval, ""
    for entry in (own for own in result.alternatives if own["params"] == start):
        if entry["behind"] is not None and _width(entry["behind_interval"]) < _width(ends) / 2:
            gain, ends, basis = entry["behind"], entry["behind_interval"], ", by all the runs"
    if gain is None:
        return "<b>The gain is not known</b>: no confirmation run of the start has given a value."
    if ends is None:
        return f"<b>The gain is not sure</b>: one pair of runs gave {gain:.2g}."
    (low, high), (size, interval) = ends, digits.with_interval(gain, *ends)
    if not interval:
        own = f"{'Better' if gain > 0 else 'Worse'} by {size.lstrip('-')}"
        return f"<b>{own}</b> than the start." if gain else "<b>No change</b> from the start."
    if low > 0:
        return f"<b>Better by {size}</b> than the start (95 % interval {interval}{basis})."
    lead = "Worse than the start" if high < 0 else "No clear improvement"
    return f"<b>{lead}</b>: a gain of {size} (95 % interval {interval}{basis})."


def _failures(history: History) -> str:
    heading = "<h2>What failed?</h2>"
    if not history.failures:
        return f"{heading}<p>Nothing.</p>"
    rows = []
    for kind in history.failures[:_MOST_KINDS]:
        details = (
            f"<details><summary>Traceback</summary><pre>{text(kind.traceback)}</pre></details>"
            if kind.traceback
            else ""
        )
        logs = "".join(
            f'<div class="note">Logs: {text(folder)}</div>' for folder in kind.folders[:2]
        )
        ids = ", ".join(map(str, kind.ids[:5])) + ", &hellip;" * (len(kind.ids) > 5)
        rows.append(
            f"<tr><td>{len(kind.ids):,}<td><pre>{text(kind.reason[:600])}</pre>{details}{logs}<td>{ids}"
        )
    more = len(history.failures) - _MOST_KINDS
    rest = (
        f'<p class="note">And {more} rarer reasons; <code>asktell history</code> lists all.</p>'
        * (more > 0)
    )
    return (
        f"{heading}<table><tr><th "
        'width="8%">Count<th>Reason<th '
        f'width="22%">Trials{"".join(rows)}</table>{rest}'
    )
