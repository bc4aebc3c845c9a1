"""Each matched series as it is drawn: whole, along its labels, with its readings and its band."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import asktell
from asktell_adapters.reporting.history import Array, History, Mask

FITTED, WARM_UP, VALIDATION, UNOBSERVED = "fitted", "warm-up", "validation", ""


class Trace(NamedTuple):
    """Arrays of one length, with NaN for what is not known."""

    name: str
    labels: Sequence[str] | None
    periods: Sequence[str]
    observed: Array
    at_start: Array
    at_answer: Array
    low: Array
    high: Array

    @property
    def fitted(self) -> Mask:
        return np.asarray(np.equal(self.periods, FITTED) & np.isfinite(self.observed))


def traces(campaign: asktell.Campaign, history: History, result: asktell.Result) -> list[Trace]:
    """Outputs that are one number each make one trace together."""
    match, outputs = campaign.objective, result.outputs or history.start_outputs
    if not isinstance(match, asktell.Match) or not outputs:
        return []
    shapes = {name: np.shape(output) for name, output in outputs.items()}
    limited = set(campaign.needed_outputs(shapes)) - set(match.observed)
    targets = match.targets({k: shape for k, shape in shapes.items() if k not in limited} or shapes)
    found = [
        trace
        for name, (observed, sigma) in targets.items()
        if not np.isnan(observed).all() and name not in match.guides.get("", ())
        for trace in _of_output(name, observed, sigma, match, history, result)
    ]
    singles = [trace for trace in found if len(trace.observed) == 1]
    if len(singles) < 2:
        return found
    names = [trace.name for trace in singles]
    periods, *columns = (np.concatenate(own) for own in zip(*(t[2:] for t in singles), strict=True))
    together = Trace(f"{names[0]} to {names[-1]}", names, periods.tolist(), *columns)
    return [*(trace for trace in found if len(trace.observed) > 1), together]


def _of_output(
    name: str,
    observed: Array,
    sigma: Array,
    match: asktell.Match,
    history: History,
    result: asktell.Result,
) -> Iterator[Trace]:
    """One for each column."""
    count = len(np.atleast_1d(observed))
    band = (result.outputs_interval or {}).get(name, (None, None))
    given = observed, history.start_outputs.get(name), result.outputs.get(name), *band
    table = np.array([_shaped(own, observed) for own in given]).reshape(len(given), count, -1)
    is_left_out = np.isinf(np.broadcast_to(sigma, observed.shape)).reshape(count, -1)
    periods = np.where(is_left_out, VALIDATION, FITTED).astype("U10")
    if len(match.warm_up) == count:
        periods[match.warm_up] = WARM_UP
    labels: Sequence[str] | None = match.labels.get(name, match.labels.get("value"))
    wholes = history.start_series.get(name), history.answer_series.get(name)
    if whole := wholes[1] or wholes[0]:
        # A simulated row is drawn once for each of its readings, and once if it has none.
        readings = np.flatnonzero(whole.rows >= 0)
        readings = readings[np.argsort(whole.rows[readings], kind="stable")]
        counts = np.bincount(whole.rows[readings], minlength=len(whole.labels))
        rows = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
        spread, is_read = np.full((len(given), len(rows), table.shape[2]), np.nan), counts[rows] > 0
        spread[:, is_read] = table[:, readings]
        for place, own in enumerate(wholes, 1):
            if own and own.labels == whole.labels:
                unread = own.values.reshape(len(counts), -1)[rows]
                spread[place] = np.where(np.isnan(spread[place]), unread, spread[place])
        named = np.full(spread.shape[1:], UNOBSERVED, periods.dtype)
        named[is_read] = periods[readings]
        table, periods, labels = spread, named, [whole.labels[row] for row in rows]
    for column in range(table.shape[2]):
        title = name if table.shape[2] == 1 else f"{name}[:, {column}]"
        yield Trace(title, labels, periods[:, column].tolist(), *table[:, :, column])


def _shaped(values: Any, like: Array) -> Array:
    is_alike = values is not None and np.size(values) == like.size
    return np.reshape(values, like.shape) if is_alike else np.full(like.shape, np.nan)
