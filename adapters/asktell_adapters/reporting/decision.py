"""The sections that open the report of a search: the plan, its rivals, and what a step would do."""

import math
from typing import Any

import numpy as np

import asktell
from asktell_adapters.reporting import drawing, markup
from asktell_adapters.reporting.history import Parameter
from asktell_adapters.reporting.markup import estimate, note, text

_MOST_OUTPUTS = 6  # in the tables that have a column for each
_MOST_STEPPED, _MOST_CATEGORIES, _MOST_CHANGES = 30, 4, 6
_STEP = 0.25  # of a real parameter's scale, before it is rounded
_FEASIBLE = {True: "yes", False: markup.flag("no"), None: "not known"}
_OF_INTERVALS = "In brackets is the 95 % interval of the mean, by all the runs."

Entry = dict[str, Any]


def sections(campaign: asktell.Campaign, result: asktell.Result, gain: str, warnings: str) -> str:
    """`gain` says in words how much better the answer is."""
    entries = result.alternatives if result.evaluations > result.failures else []
    if entries and entries[0]["chance_best"] is None:
        return f"<h2>What does each plan give?</h2>{warnings}{_entries(entries, result, 'Plan')}"
    return "".join(
        [
            f"<h2>What is recommended?</h2>{warnings}<p>{_lead(result)} {gain}</p>",
            _plan(campaign.parameters, result),
            _outputs(campaign.parameters, result) if entries else "",
            _scenarios(campaign.scenario_weights, result),
            _rivals(entries, result),
            _curve(campaign, result),
            _steps(campaign.parameters, result) if entries and not result.plan else "",
        ]
    )


def _lead(result: asktell.Result) -> str:
    lead = "" if result.stop_reason else "The search is not over, so this may change."
    return f"{lead} The plan <b>{text(result.plan)}</b>." if result.plan else lead


def _plan(parameters: dict[str, Parameter], result: asktell.Result) -> str:
    rows = []
    for name, value in list(result.params.items())[: markup.MOST_ROWS]:
        start, own = parameters[name].start, markup.setting(value)
        rows.append([text(name), markup.setting(start), own if value == start else f"<b>{own}</b>"])
    columns = {"Parameter": 25, "At the start": 25, "Recommended": 50}
    return markup.table(columns, rows, "parameters", len(parameters))


def _outputs(parameters: dict[str, Parameter], result: asktell.Result) -> str:
    before = result.predict({name: own.start for name, own in parameters.items()})
    after, changes = result.predict({}), result.outputs_change or {}
    rows = [
        [
            text(name),
            estimate(*before[name]),
            estimate(*own, is_bold=True),
            estimate(*changes[name]),
        ]
        for name, own in after.items()
        if np.ndim(own[0]) == 0
    ]
    columns = {"Output": 25, "At the start": 25, "Recommended": 25, "Change": 25}
    table = markup.table(columns, rows, "outputs", len(rows))
    return f"<br>{table}<p>{note(_OF_INTERVALS)}</p>" * bool(rows)


def _scenarios(weights: dict[str, float], result: asktell.Result) -> str:
    if not (found := result.by_scenario):
        return ""
    first = next(iter(found.values()))
    names = [name for name, mean in first.items() if np.ndim(mean) == 0][:_MOST_OUTPUTS]
    rows = [
        [
            text(name),
            f"{100 * weights[name]:.3g} %",
            *(f"{own.get(key, math.nan):.3g}" for key in names),
        ]
        for name, own in list(found.items())[: markup.MOST_ROWS]
    ]
    columns = [("Scenario", 25), ("Weight", 12), *((text(n), 63 // len(names)) for n in names)]
    meaning = "These are the means of the confirmation's few runs of the recommendation in each."
    if len(found) < len(weights):
        meaning += f" It has run {len(found):,} of the {len(weights):,} scenarios."
    table = markup.table(columns, rows, "scenarios", len(found))
    return f"<h2>How does it do in each scenario?</h2>{table}<p>{note(meaning)}</p>"


def _numbers(entry: Entry) -> list[str]:
    """The outputs that are one number each."""
    return [name for name, mean in entry["outputs"].items() if np.ndim(mean) == 0]


def _entries(entries: list[Entry], result: asktell.Result, title: str) -> str:
    names, is_ranked = _numbers(entries[0])[:_MOST_OUTPUTS], entries[0]["chance_best"] is not None
    has_verdict, has_chance = bool(result.constraints), is_ranked and "level" not in entries[0]
    rows = []
    for entry in entries[: markup.MOST_ROWS]:
        is_answer = is_ranked and entry["params"] == result.params
        name = f"<b>{text(entry['name'])}</b>" if is_answer else text(entry["name"])
        row = [
            name + "<br>" * bool(changes := _changes(entry, result)) + changes,
            f"{entry['runs']}",
        ]
        row += [estimate(entry["outputs"][key], *entry["outputs_interval"][key]) for key in names]
        row += [_FEASIBLE[entry["feasible"]]] * (has_verdict and "level" not in entry)
        rows.append(row + ([_share(entry["chance_best"])] if has_chance else []))
    last = {"Feasible": 11} if has_verdict and "level" not in entries[0] else {}
    last |= {"Chance of being the best": 13} if has_chance else {}
    width = (67 - sum(last.values())) // max(len(names), 1)
    columns = [(title, 26), ("Runs", 7), *((text(name), width) for name in names), *last.items()]
    return markup.table(columns, rows, "plans", len(entries))


def _share(chance: float) -> str:
    """Neither end is ever sure under noise, and so is not claimed."""
    return (
        "under 1 %" if chance < 0.01 else "over 99 %" if chance > 0.99 else f"{100 * chance:.0f} %"
    )


def _changes(entry: Entry, result: asktell.Result) -> str:
    """How its parameters differ from the answer's."""
    answer = result.params
    changed = [(key, value) for key, value in entry["params"].items() if value != answer[key]]
    words = [f"{text(key)}&nbsp;{markup.setting(value)}" for key, value in changed[:_MOST_CHANGES]]
    more = [f"and {len(changed) - _MOST_CHANGES} more"] * (len(changed) > _MOST_CHANGES)
    return note(", ".join([*words, *more])) if words and not result.plan else ""


def _rivals(entries: list[Entry], result: asktell.Result) -> str:
    if len(entries) < 2:
        return ""
    if not result.plan:
        meaning = "Under each is how it differs from the recommendation. Chances are among these."
        return f"<h2>What came next?</h2>{_entries(entries, result, 'Plan')}<p>{note(meaning)}</p>"
    drawn = [entry for entry in entries if entry["behind"] is not None]
    bars = [(own["name"], own["behind"], *own["behind_interval"], own["feasible"]) for own in drawn]
    meaning = (
        f"How much worse each plan's objective is than that of {text(result.plan)}, with the 95 % "
        "interval. A bar that crosses the line at 0 may be as good."
    ) + " A red one breaks a constraint." * any(own["feasible"] is False for own in drawn)
    return (
        "<h2>How do the plans compare?</h2>"
        + drawing.intervals("Each plan against the best", bars)
        + f"<p>{note(meaning)}</p>"
        + _entries(entries, result, "Plan")
    )


def _curve(campaign: asktell.Campaign, result: asktell.Result) -> str:
    if not (result.evaluations > result.failures and (entries := result.curve)):
        return ""
    sign, level = -1 if result.maximize else 1, _objective(campaign, result)
    table = np.array(
        [[own["level"], own["behind"] or 0, *(own["behind_interval"] or (0, 0))] for own in entries]
    )
    table[:, 1:] = (level or 0) + sign * table[:, 1:]
    chosen = [own["params"] == result.params for own in entries]
    objective = campaign.objective if isinstance(campaign.objective, str) else "the objective"
    objective += ", beside the recommendation's" * (level is None)
    meaning = (
        f"Upwards is {text(objective[:200])}. Across is the level in {text(campaign.trade_off)} "
        "that each plan is known to keep. The recommendation is the large green point."
    )
    return (
        f"<h2>What does each level cost?</h2>{drawing.curve(table, chosen)}<p>{note(meaning)}</p>"
        + _entries(entries, result, "Plan" if result.plan else "Keeps")
    )


def _objective(campaign: asktell.Campaign, result: asktell.Result) -> float | None:
    """At the answer, as the tables have it."""
    outputs = result.alternatives[0]["outputs"]
    own = outputs.get(campaign.objective) if isinstance(campaign.objective, str) else None
    return float(own) if own is not None and math.isfinite(own) else result.estimate


def _steps(parameters: dict[str, Parameter], result: asktell.Result) -> str:
    names, rows = _numbers(result.alternatives[0])[:_MOST_OUTPUTS], []
    stepped = list(zip(parameters.items(), result.params.values(), result.scale, strict=True))
    for (name, parameter), value, scale in stepped[:_MOST_STEPPED]:
        is_active = all(result.params[key] in own for key, own in (parameter.when or {}).items())
        for other in _neighbours(parameter, value, scale) if is_active else ():
            changes = result.predict({name: other}, versus={})
            move = f"{text(name)} {note(f'{markup.setting(value)} to')} {markup.setting(other)}"
            rows.append([move, *(estimate(*changes[key], is_signed=True) for key in names)])
    if not (names and rows):
        return ""
    columns = [("Step", 31), *((text(name), 69 // len(names)) for name in names)]
    meaning = "The change in each output, if one parameter moves and the others stay."
    meaning += f" These are the first {_MOST_STEPPED} parameters." * (len(stepped) > _MOST_STEPPED)
    table = markup.table(columns, rows, "steps", len(rows))
    return f"<h2>What would one step do?</h2>{table}<p>{note(meaning)}</p>"


def _neighbours(parameter: Parameter, value: Any, scale: float) -> list[Any]:
    """The values one step down and up, within the bounds; or else the other categories."""
    if isinstance(parameter, asktell.Choice):
        if not parameter.ordered:
            return [own for own in parameter.values if own != value][:_MOST_CATEGORIES]
        values = sorted(parameter.values)
        place = values.index(value)
        return [*values[max(place - 1, 0) : place], *values[place + 1 : place + 2]]
    step = parameter.step or 1
    if parameter.log or (isinstance(parameter, asktell.Real) and not parameter.step):
        length = _STEP * scale * (value if parameter.log else 1)
        step = float(f"{length:.1g}")
        step = max(round(step), 1) if isinstance(parameter, asktell.Integer) else step
    low = -math.inf if parameter.low is None else parameter.low
    high = math.inf if parameter.high is None else parameter.high
    others = (value - step, value + step)
    return [
        own
        for own in others
        if low <= own <= high and own != value and (own > 0 or not parameter.log)
    ]
