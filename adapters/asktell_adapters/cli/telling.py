"""Taking in runs from a file: all of them, or if one is at fault, none."""

import functools
import logging
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import asktell
from asktell_adapters.cli.rows import Row
from asktell_adapters.cli.runs_file import ADD_INSTEAD, ObservationsOf, RunsFile
from asktell_adapters.cli.settings_file import folder_of
from asktell_adapters.files.text import FileError

_MOST_FAULTS = 10

_log = logging.getLogger("asktell")

T = TypeVar("T")


class Earlier(NamedTuple):
    """A run made elsewhere, with the members that `add_all` reads."""

    params: dict[str, Any]
    value: Any
    seed: int | None
    outputs: None = None


def _each(rows: Iterable[Row], take: Callable[[Row], T]) -> list[T]:
    taken, faults = [], []
    for row in rows:
        try:
            taken.append(take(row))
        except (FileError, asktell.TrialError) as error:
            faults.append(f"{row.where}: {error}")
    if faults:
        more = [f"and {len(faults) - _MOST_FAULTS} more"] * (len(faults) > _MOST_FAULTS)
        raise FileError(
            "\n".join(["no result was applied, because of:", *faults[:_MOST_FAULTS], *more])
        )
    return taken


def tell_all(campaign: asktell.Campaign, file: RunsFile) -> None:
    rehearsal = campaign.to_optimizer()

    @functools.cache
    def told_before() -> dict[int, Any]:
        return {run.id: run._replace(outputs={}) for run in campaign.runs()}

    def rehearsed(row: Row) -> tuple[int, Any]:
        trial_id = file.id_of(row)
        result = math.nan if row.where in file.codes else file.result_of(row)
        if trial_id < 0:
            raise asktell.TrialError(f"run {trial_id} is no trial; {ADD_INSTEAD}")
        # This asks the campaign, as the rehearsal may have moved on to trials that nobody ran.
        if trial := campaign.trial(trial_id) or told_before().get(trial_id):
            if None not in (seed := file.seed_of(row), trial.seed) and seed != trial.seed:
                raise asktell.TrialError(
                    f"trial {trial_id} has the seed {trial.seed}, so this is another run's result"
                )
            file.require_point(row, trial.params, trial_id)
        rehearsal.tell(trial_id, result)
        return trial_id, result

    for row, (trial_id, result) in zip(file.rows, _each(file.rows, rehearsed), strict=True):
        if code := file.codes.get(row.where):
            _log.warning(
                "%s: %s marks a missing value, so the run counts as failed", row.where, code
            )
            campaign.fail(trial_id, f"the result was {code}, which marks a missing value")
        elif isinstance(result, float) and math.isnan(result) and file.reason_of(row):
            campaign.fail(trial_id, file.reason_of(row))
        else:
            campaign.tell(trial_id, result)


def paired_by(observations: ObservationsOf) -> Callable[[Any], Any]:
    return lambda run: own.paired_again(run) if (own := observations()) else None


def earlier_runs(
    source: Path,
    rehearsal: asktell.Optimizer,
    observations: ObservationsOf,
    sheet: str | None = None,
) -> list[Any]:
    """The runs of a file or of another campaign, which are also added to `rehearsal`."""
    if source.is_dir() or source.suffix.lower() in (".toml", ".campaign"):
        with asktell.Campaign.open(folder_of(source)) as other:
            runs = list(other.runs())
        try:
            # The campaign itself will say which runs it leaves out.
            rehearsal.add_all(runs, paired_by=paired_by(observations), quiet=True)
        except asktell.TrialError as error:
            raise FileError(f"no run of {source} was added, because {error}") from None
        return runs
    file = RunsFile(source, rehearsal, observations, has_ids=False, sheet=sheet)

    def rehearsed(row: Row) -> Earlier:
        run = Earlier(file.params_of(row), file.result_of(row), file.seed_of(row))
        rehearsal.add(run.params, run.value, seed=run.seed)
        return run

    for where, code in file.codes.items():
        _log.warning("%s: %s marks a missing value, so the run is left out", where, code)
    rows = [row for row in file.rows if row.where not in file.codes]
    if len(kept := file.standing(rows)) < len(rows):
        _log.warning(
            "%d of the runs were discarded or made before an amendment, and are left out. To keep "
            "those that still apply, add from the campaign itself",
            len(rows) - len(kept),
        )
    return _each(kept, rehearsed)
