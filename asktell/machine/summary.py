"""A result as text."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from asktell import digits

if TYPE_CHECKING:
    from asktell.machine.result import Result

_MOST_ON_A_LINE = 6  # parameters


def text_of(result: "Result", params: dict[str, Any], is_fit: bool, most: int | None) -> str:
    """With up to `most` lines in each table."""
    added = f", {result.added} added" * bool(result.added)
    lines = [
        f"{result.method}: {result.evaluations} of {result.budget} evaluations{added}, "
        f"{result.failures} failed, {result.iterations} iterations",
        *(f"  {label:<12} {text}" for label, text in _headlines(result)),
    ]
    fits = {name: _fit(own) for name, own in (result.fit or {}).items() if own["count"] > 1}
    tables = {
        "forecasts, with 95 % intervals": dict(_forecasts(result.forecasts or {})),
        "constraints": {text: _slack(**entry) for text, entry in result.constraints.items()},
        "fit": fits,
    }
    if result.stop_reason and not is_fit:  # these take a while, and say little before the end
        tables |= _decision(result)
    for title, entries in tables.items():
        lines += [f"{title}:", *_table(entries, len(entries), most)] * bool(entries)
    shown = {name: _parameter(result, name, value) for name, value in [*params.items()][:most]}
    title = f"recommendation: {result.plan}" if result.plan else "recommendation:"
    if not _is_unranked(result):
        lines += [title, *_table(shown, len(result.x), most)]
    return "\n".join(lines)


def _forecasts(forecasts: dict[str, dict[str, Any]]) -> Iterator[tuple[str, str]]:
    """A line for each number."""
    for name, own in forecasts.items():
        for i, value in enumerate(np.ravel([] if own["value"] is None else own["value"])):
            after, before = (
                ends and [np.ravel(end)[i] for end in ends]
                for ends in (own["interval"], own["prior_interval"])
            )
            text = _mean(value, *after) if after else f"{value:.6g} (error not known)"
            if before and np.isfinite(before).all() and before[0] < before[1]:
                text += f"; without the data, {digits.with_interval(value, *before)[1]}"
            yield (f"{name}[{i}]" if np.ndim(own["value"]) else name), text


def _is_unranked(result: "Result") -> bool:
    return (
        bool(result.plan and result.stop_reason) and result.alternatives[0]["chance_best"] is None
    )


def _headlines(result: "Result") -> list[tuple[str, str]]:
    lines = [("status", result.stop_reason or "not finished")]
    for label, mean, stderr, interval in (
        ("value", result.value, result.stderr, result.interval),
        ("improvement", result.improvement, result.improvement_stderr, result.improvement_interval),
    ):
        if mean is not None:
            lines.append((label, _estimate(mean, stderr, interval)))
    if result.value is None and result.estimate is not None:
        lines.append(("estimate", f"{result.estimate:.6g} (not confirmed)"))
    if result.value is None and result.best_seen is not None:
        lines.append(("best seen", f"{result.best_seen:.6g} (one run, so perhaps lucky)"))
    if result.constraints and not _is_unranked(result):
        lines.append(("feasible", {True: "yes", False: "no", None: "not known"}[result.feasible]))
    if result.converged is not None:
        lines.append(("converged", "yes" if result.converged else "no"))
    return lines + [("note", note) for note in result.notes]


def _decision(result: "Result") -> dict[str, dict[str, str]]:
    """The outputs at the answer; and the plans or the curve, if there are any."""
    tables = {}
    if len(result.outputs) > 1 and not _is_unranked(result) and result.outputs_change:
        levels, changes = result.predict({}), result.outputs_change
        tables["outputs, estimated from all the runs, with 95 % intervals"] = {
            name: f"{_mean(*level)}, a change of {_mean(*changes[name])}"
            for name, level in levels.items()
            if np.ndim(level[0]) == 0 and not math.isnan(level[0])
        }
    tables["by scenario, in the confirmation runs"] = {
        name: ", ".join(
            f"{key} {digits.rounded(float(f'{mean:.3g}'))}"
            for key, mean in own.items()
            if np.ndim(mean) == 0
        )
        for name, own in (result.by_scenario or {}).items()
    }
    if result.plan:
        tables["plans"] = {entry["name"]: _plan(entry) for entry in result.alternatives}
    tables["curve"] = {entry["name"]: _on_the_curve(result, entry) for entry in result.curve or ()}
    return tables


def _plan(entry: dict[str, Any]) -> str:
    parts = [f"{entry['runs']} run{'s' * (entry['runs'] != 1)}"]
    if entry["chance_best"] is None:
        parts.append(_outputs(entry))
    elif entry["behind"] is not None:
        parts.append(f"{entry['chance_best']:.0%} chance of being the best".replace("%", " %"))
        behind, (low, high) = entry["behind"], entry["behind_interval"]
        if behind < 0:
            parts.append(f"better by {_mean(-behind, -high, -low)}")
        elif (low, high) != (0, 0):
            parts.append(f"worse by {_mean(behind, low, high)}")
    verdicts = {True: [], False: ["not feasible"], None: ["perhaps not feasible"]}
    return ", ".join([*parts, *verdicts[entry["feasible"]]])


def _on_the_curve(result: "Result", entry: dict[str, Any]) -> str:
    """With its parameters, if it has no name of its own and they fit on the line."""
    if result.plan or len(entry["params"]) > _MOST_ON_A_LINE:
        return _outputs(entry)
    params = ", ".join(f"{name} {_setting(value)}" for name, value in entry["params"].items())
    return f"{_outputs(entry)}; with {params}"


def _setting(value: Any) -> str:
    return digits.rounded(value) if isinstance(value, float) else str(value)


def _outputs(entry: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {_mean(mean, *entry['outputs_interval'][name])}"
        for name, mean in entry["outputs"].items()
        if np.ndim(mean) == 0
    )


def _mean(mean: float, low: float, high: float) -> str:
    text, interval = digits.with_interval(mean, low, high)
    return f"{text} ({interval})" if interval and not math.isnan(mean) else text


def _parameter(result: "Result", name: str, value: Any) -> str:
    error, interval = (
        (result.params_stderr or {}).get(name),
        (result.params_interval or {}).get(name),
    )
    text = _setting(value)
    if error == np.inf:
        return text + (" (not determined)" if result.converged else " (error not known)")
    if not (error and interval):
        return text
    low, high = (digits.rounded(end, error) for end in interval)
    return f"{text} (standard error {error:.2g}, 95 % interval {low} to {high})"


def _table(entries: dict[str, str], count: int, most: int | None) -> list[str]:
    shown = list(entries.items())[:most]
    width = max([12, *(len(name) for name, _ in shown)])
    lines = [f"  {name:<{width}} {text}" for name, text in shown]
    return lines + [f"  ... and {count - len(shown)} more"] * (count > len(shown))


def _fit(scores: dict[str, Any]) -> str:
    names = {"rmse": "RMSE", "bias": "bias", "nse": "NSE", "autocorrelation": "autocorrelation"}
    figures = [
        f"{label} {scores[key]:.3g}" for key, label in names.items() if scores[key] is not None
    ]
    text = ", ".join([f"{scores['count']} readings", *figures])
    return f"{text}; validation: {_fit(scores['validation'])}" if scores.get("validation") else text


def _slack(
    slack: float | None,
    interval: tuple[float, float] | None,
    binds: bool,
    holds: bool | None,
    price: float | None,
    price_interval: tuple[float, float] | None,
) -> str:
    if slack is None:
        return "not measured yet"
    text = f"slack {slack:.4g}"
    if interval is not None and interval[0] < interval[1]:
        text = "slack {} (95 % interval {})".format(*digits.with_interval(slack, *interval))
    text += {True: ", holds", False: ", broken", None: ", in doubt"}[holds] + ", binds" * binds
    if price and price_interval:
        low, high = (f"{end:.3g}" for end in price_interval)
        text += f", price {price:.3g}" + f" ({low} to {high})" * (low != high)
    return text


def _estimate(mean: float, stderr: float | None, interval: tuple[float, float] | None) -> str:
    if interval is None or stderr is None or not 1e-13 * abs(mean) < stderr < np.inf:
        return f"{mean:.8g}"
    own, error, low, high = (digits.rounded(value, stderr) for value in (mean, stderr, *interval))
    return f"{own} (standard error {error}, 95 % interval {low} to {high})"
