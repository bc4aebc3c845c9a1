"""Trials and runs as CSV and as JSON."""

import csv
import json
import logging
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import numpy as np

import asktell
from asktell import digits
from asktell_adapters.external.inputs.fields import plain
from asktell_adapters.files.tables import as_text
from asktell_adapters.files.text import printable

_log = logging.getLogger("asktell")


def as_json(data: object) -> str:
    """Strict JSON, which has no NaN or infinity."""
    try:
        return json.dumps(data, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None))


def prediction_lines(outputs: dict[str, tuple[Any, Any, Any]]) -> Iterator[str]:
    """A line for each number, with its 95 % interval."""
    width = max(map(len, outputs), default=0)
    for name, triple in outputs.items():
        for i, own in enumerate(zip(*map(np.ravel, triple), strict=True)):
            mean, interval = digits.with_interval(*own)
            kind = "95 % interval " * bool(np.isfinite(own).all())
            label = f"{name}[{i}]" if np.ndim(triple[0]) else name
            yield f"{label:<{width}}  {mean}" + f" ({kind}{interval})" * bool(interval)


def _cell(value: object) -> object:
    return as_text(printable(plain(value))) if isinstance(value, str | bool) else value


def write_trials(trials: Iterable[asktell.Trial], out: TextIO) -> None:
    writer, taken = csv.writer(out, lineterminator="\n"), ("id", "seed", "value")
    changed: dict[object, None] = {}
    for number, trial in enumerate(trials):
        if not number:
            names = (f"param.{name}" if name in taken else name for name in trial.params)
            writer.writerow(map(_cell, ["id", "seed", *names]))
        writer.writerow(map(_cell, [trial.id, trial.seed, *trial.params.values()]))
        texts = (own for own in (*trial.params, *trial.params.values()) if isinstance(own, str))
        changed |= {text: None for text in texts if _cell(text) != text}
    for text in list(changed)[:1]:
        _log.warning(
            "%r is written as %r, so that a spreadsheet shows it as text. A job script will read "
            "it so too; --format jsonl gives JSON, in which nothing is changed",
            *(text, _cell(text)),
        )


def write_plans(plans: list[dict[str, Any]], out: TextIO) -> None:
    """Numbered, as a file of plans or of scenarios has them."""
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_cell, ["plan", *plans[0]]))
    writer.writerows(map(_cell, [i, *own.values()]) for i, own in enumerate(plans, 1))


def write_history(campaign: asktell.Campaign, out: TextIO) -> None:
    """A series gets a column for each entry. Runs differ in their outputs, hence two passes."""
    lengths: dict[str, int | None] = {}  # None for a column of single values
    count = 0
    for row in campaign.history():
        count += 1
        for name, value in row.items():
            known = lengths.get(name)
            lengths[name] = max(np.size(value), known or 1) if isinstance(value, list) else known
    if not count:
        return
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(
        _cell(name if length is None else f"{name}[{i}]")
        for name, length in lengths.items()
        for i in range(length or 1)
    )
    # A live run may have gone on since the first pass.
    for _, row in zip(range(count), campaign.history(), strict=False):
        writer.writerow(_cells(row, lengths))


def _cells(row: dict[str, Any], lengths: dict[str, int | None]) -> Iterator[object]:
    for name, length in lengths.items():
        if length is None:
            yield _cell(row.get(name))
        else:
            entries = np.ravel(row.get(name, [])).tolist()
            yield from entries + [None] * (length - len(entries))
