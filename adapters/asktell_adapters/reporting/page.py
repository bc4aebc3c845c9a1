"""The page itself: the engineer's questions, each with its answer."""

import numpy as np

import asktell
from asktell_adapters.reporting import (
    analysis,
    charts,
    constraints,
    correlations,
    drawing,
    fit,
    parameters,
    provenance,
    workers,
)
from asktell_adapters.reporting.history import History
from asktell_adapters.reporting.markup import rough, text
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
    aim = "Calibrating" if is_fit else "Maximizing" if result.maximize else "Minimizing"
    title = text(campaign.path.name.removesuffix(".campaign"))
    with np.errstate(all="ignore"):
        warnings = "".join(f'<p class="warning">{text(own)}</p>' for own in result.notes)
        if is_fit:
            lead = fit.section(traces(campaign, history, result), result, warnings)
        else:
            lead = warnings + _improvement(result, history.is_noise_free(result))
        progress = _progress(history, result, constrained=bool(result.constraints))
        of_parameters = parameters.section(history, result, campaign.parameters)
        sections = [
            lead,
            constraints.section(result),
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


def _improvement(result: asktell.Result, noise_free: bool) -> str:
    heading = "<h2>How much better than the start?</h2>"
    if result.value is None:
        return (
            f"{heading}<p>Not measured. Confirmation runs do that on fresh seeds, at the end of "
            "the budget; a named method or a tiny budget needs <code>confirm</code> to be set.</p>"
        )
    error = f" &plusmn; {rough(result.stderr)} (standard error)" if result.stderr else ""
    if error and result.interval:
        error += f", with a 95 % interval of {result.interval[0]:.6g} to {result.interval[1]:.6g}"
    lead = "The" if noise_free else "On fresh seeds the"
    value = f"{lead} recommendation gives {result.value:.6g}{error}."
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


def _progress(history: History, result: asktell.Result, constrained: bool) -> str:
    heading = "<h2>Is it still improving?</h2>"
    if not len(history.ids):
        since = " under these settings" * bool(result.evaluations > result.failures)
        return f"{heading}<p>There are no results{since} yet.</p>"
    if 2 * result.failures > result.evaluations:
        verdict = "<b>That cannot be told while most runs fail.</b> Mend the cause first."
    elif result.converged is not None and result.stop_reason:
        verdict = (
            "<b>No: the fit has converged.</b> More budget could only look for another valley."
            if result.converged
            else "<b>Yes: the fit has not converged,</b> so more budget is likely to pay."
        )
    elif constrained and any(
        entry["binds"] and entry["interval"] != (entry["slack"],) * 2
        for entry in result.constraints.values()
    ):
        verdict = "Runs fall on both sides of a noisy limit. More budget would narrow its margin."
    else:
        by_best = history.is_noise_free(result) and not constrained
        verdict = _verdict(
            analysis.trend(history, result.maximize, by_best), history.is_noise_free(result)
        )
    chart = charts.progress(history, result, constrained)
    return f'{heading}<p>{verdict}</p><img alt="The objective against evaluations" src="{chart}">'


def _verdict(trend: analysis.Trend | None, noise_free: bool) -> str:
    if trend is None:
        return "<b>Too early to say.</b>"
    error = f" &plusmn; {rough(trend.error)}" * (not noise_free)
    change = f"The last quarter of the run gained {rough(trend.recent)}{error} on the one before"
    worthwhile = 0.02 * max(trend.total, 0)
    if trend.recent > max(2 * trend.error, worthwhile):
        return f"<b>Yes: more budget is likely to pay.</b> {change}."
    if noise_free or trend.recent + 2 * trend.error <= 5 * worthwhile:
        return (
            "<b>It has levelled off: more budget is unlikely to pay.</b> "
            f"{change}, beside {rough(trend.total)} over the whole run."
        )
    return f"<b>Noise hides any recent gain.</b> {change}. More budget would sharpen the answer."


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
