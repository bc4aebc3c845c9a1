"""The section on where the parameters went, and which of them matter."""

import math
from typing import Any

import numpy as np

import asktell
from asktell_adapters.reporting import analysis, charts, markup
from asktell_adapters.reporting.history import History, Parameter
from asktell_adapters.reporting.markup import note, rough, text

_MOST_NAMED = 12
_OF_A_SEARCH = (
    "Effect is roughly how far the objective varies over the values that were tried, with the "
    "other parameters held."
)
_OF_A_FIT = (
    "Effect is how far the fitted outputs move, as a root mean square in units of sigma, if the "
    "parameter changes by 1 % of its value; or of its scale, where that is larger."
)


def section(history: History, result: asktell.Result, campaign: asktell.Campaign) -> str:
    parameters, match = campaign.parameters, campaign.objective
    names, entries, values = list(parameters), list(parameters.values()), result.params
    if isinstance(match, asktell.Match):
        effects, method = analysis.sensitivities(match, entries, result), _OF_A_FIT
    else:
        effects, method = analysis.effects(history, entries, result), _OF_A_SEARCH
        method += " A parameter may also matter through a constraint." * bool(result.constraints)
    sizes = np.zeros(len(entries)) if effects is None else effects
    stretches = analysis.bins(len(history.ids), 60, 6)
    paths = np.array(
        [history.start, *(history.points[s].mean(axis=0) for s in stretches), result.x]
    )
    flags = [
        _bound_flag(values[name], entry, float(moved))
        for name, entry, moved in zip(names, entries, np.ptp(paths, axis=0), strict=True)
    ]
    unseen = note("none seen" if history.is_noise_free(result) else "not clear")
    rows = []
    for i in np.argsort(-sizes, kind="stable")[: markup.MOST_ROWS]:
        name, entry = names[i], entries[i]
        effect = "" if effects is None or flags[i] == "fixed" else unseen
        if sizes[i] > 0:
            width = 1 + 45 * sizes[i] / sizes.max()
            effect = f'<span class="bar" style="width:{width:.0f}%"></span>{rough(sizes[i])}'
        answer = f"<b>{markup.setting(values[name])}</b> {markup.flag(flags[i])}"
        if result.params_stderr and result.params_interval:
            interval, error = result.params_interval[name], result.params_stderr[name]
            answer += _interval(values[name], error, interval, result.converged)
        is_category = isinstance(entry, asktell.Choice) and not entry.ordered
        path = "" if is_category else charts.sparkline(paths[:, i], entry)
        rows.append([text(name), markup.setting(entry.start), answer, _range(entry), path, effect])
    columns = {
        "Parameter": 19,
        "Start": 9,
        "Recommended": 24,
        "Range": 16,
        "Path": 18,
        "Effect": 14,
    }
    bound = [text(name) for name, flag in zip(names, flags, strict=True) if "bound" in flag]
    more = f" and {len(bound) - _MOST_NAMED} more" * (len(bound) > _MOST_NAMED)
    on_bounds = "No parameter sits on a bound."
    if bound:
        named = ", ".join(bound[:_MOST_NAMED])
        on_bounds = f"On a bound, where a wider range may do better: {named}{more}."
    method = "The runs are too few to tell each parameter's effect." if effects is None else method
    method += " Under each value is its 95 % interval, which is the one to rely on." * bool(
        result.params_interval
    )
    return (
        f"<h2>Where did the parameters go, and which matter?</h2><p>{on_bounds}</p>"
        f"{markup.table(columns, rows, 'parameters', len(entries))}<p>{note(method)}</p>"
    )


def _interval(
    value: Any, error: float, interval: tuple[float, float] | None, converged: bool | None
) -> str:
    if math.isinf(error):
        return "<br>" + markup.flag(
            "not determined by the data" if converged else "error not known"
        )
    if not error or interval is None:
        return ""
    digits = int(np.clip(math.log10(max(abs(value), error) / error) + 2, 3, 12))
    low, high = (f"{end:.{digits}g}" for end in interval)
    return "<br>" + note(f"{low} to {high}<br>standard error {rough(error)}")


def _range(parameter: Parameter) -> str:
    if isinstance(parameter, asktell.Choice):
        return ", ".join(map(markup.setting, parameter.values[:6])) + ", &hellip;" * (
            len(parameter.values) > 6
        )
    low, high = ("open" if end is None else f"{end:.6g}" for end in (parameter.low, parameter.high))
    return ("open" if low == high == "open" else f"{low} to {high}") + (
        f" by {parameter.step:.6g}" if parameter.step else ""
    )


def _bound_flag(value: Any, parameter: Parameter, moved: float) -> str:
    if isinstance(parameter, asktell.Choice):
        return "fixed" * (len(parameter.values) == 1)
    if parameter.low is not None and parameter.low == parameter.high:
        return "fixed"
    for side, end in (("lower", parameter.low), ("upper", parameter.high)):
        if end is None:
            continue
        # Under noise the recommendation is an average, so it seldom touches a bound exactly.
        log = getattr(parameter, "log", False)
        near = abs(np.log(value / end)) < 0.02 if log else abs(value - end) <= 0.01 * moved
        if value == end or (near and isinstance(parameter, asktell.Real)):
            return f"at {side} bound"
    return ""
