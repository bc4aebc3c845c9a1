"""A CSV file of results from jobs that people ran themselves."""

import io
import math
import sys
from pathlib import Path
from typing import NamedTuple

import asktell
from asktell_adapters.files import tables
from asktell_adapters.files.numbers import read_number
from asktell_adapters.files.text import FileError, TextFile, opened, quoted

_FAILURE_WORDS = ("fail", "failed", "na", "n/a", "#n/a", "none", "null")
_MOST_FAULTS = 10


class Told(NamedTuple):
    where: str
    trial_id: int
    value: float
    seed: str  # empty if the file has none


def read_value(text: str, decimal: str | None = None) -> float:
    """NaN stands for a failed run."""
    return math.nan if text.strip().lower() in _FAILURE_WORDS else read_number(text, decimal)


def read_results(path: Path) -> list[Told]:
    if str(path) == "-":
        return _results_in(TextFile(io.BytesIO(sys.stdin.buffer.read(2**25 + 1)), "standard input"))
    with opened(path) as file:
        return _results_in(file)


def _results_in(file: TextFile) -> list[Told]:
    text = file.whole()
    header = tables.find_header(text, ["id", "value"], file.name)
    table = tables.Table(text, header, file.name)
    seed_place, decimal = header.place("seed", file.name), table.decimal
    results, faults = [], []
    columns = zip(table.lines, table.rows, table.cells("id"), table.cells("value"), strict=True)
    for line, row, trial_id, value in columns:
        where = f"{file.name}, line {line}"
        if row[0].startswith("#") and not trial_id.isdigit():
            continue
        if (trial_id.lstrip("\ufeff").lower(), value.lower()) == ("id", "value"):
            continue  # files joined end to end repeat their header
        try:
            if not value:
                raise FileError(
                    "there is no value; write nan for a failed run, or leave the row out"
                )
            seed = "" if seed_place is None else "".join(row[seed_place : seed_place + 1])
            number = read_value(value, decimal)
            results.append(Told(where, _read_id(trial_id, decimal), number, seed))
        except FileError as error:
            faults.append(f"{where}: {error}")
    _refuse(faults)
    if not results:
        raise FileError(f"{file.name} has no results under its header")
    return results


def _read_id(text: str, decimal: str | None) -> int:
    number = read_number(text, decimal)
    if not number.is_integer():
        raise FileError(f"the id {quoted(text)} is not a whole number")
    return int(number)


def check_results(results: list[Told], campaign: asktell.Campaign) -> None:
    """Try every result on a copy, so that a bad file changes nothing."""
    rehearsal = campaign.to_optimizer()
    rehearsal.extend(0)
    seeds = {trial.id: str(trial.seed) for trial in rehearsal.ask()}
    newest = rehearsal.result().evaluations + len(seeds) - 1
    faults = []
    for where, trial_id, value, seed in results:
        try:
            if seed.isdigit() and seeds.get(trial_id, seed) != seed:
                raise asktell.TrialError(
                    f"trial {trial_id} has the seed {seeds[trial_id]}, so this is another "
                    "run's result"
                )
            if trial_id > newest:  # the rehearsal may have moved on to trials that nobody ran
                raise asktell.TrialError(f"trial {trial_id} has not been handed out")
            rehearsal.tell(trial_id, value)
        except asktell.TrialError as error:
            faults.append(f"{where}: {error}")
    _refuse(faults)


def _refuse(faults: list[str]) -> None:
    if faults:
        more = [f"and {len(faults) - _MOST_FAULTS} more"] * (len(faults) > _MOST_FAULTS)
        raise FileError(
            "\n".join(["no result was applied, because of:", *faults[:_MOST_FAULTS], *more])
        )
