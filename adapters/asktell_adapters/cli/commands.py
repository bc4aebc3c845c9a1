"""The commands, and the turning of errors into messages."""

import contextlib
import functools
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import asktell
from asktell_adapters import corrections
from asktell_adapters.cli import points, printing, telling, trying
from asktell_adapters.cli.running import resumed, run_campaign
from asktell_adapters.cli.runs_file import ObservationsOf, RunsFile, read_value
from asktell_adapters.cli.settings_file import SettingsFile, file_of, folder_of
from asktell_adapters.cli.starter import write_from_pest, write_starter
from asktell_adapters.files.text import printable
from asktell_adapters.reporting import report as write_report

_WAIT = 30  # seconds for the lock, which other `tell` processes hold only for a moment

_sheet = click.option("--sheet", help="Of a workbook that --from names, if it has several.")
_amend = click.option(
    "--amend", is_flag=True, help="Accept other settings, and use the runs that still apply."
)
_file = click.argument("file", type=click.Path(path_type=Path))


def _say(message: str) -> None:
    click.echo(printable(message), err=True)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except (asktell.AskTellError, OSError) as error:
            message = "\n".join([str(error), *getattr(error, "__notes__", [])])
            raise click.ClickException(printable(message)) from error
        except KeyboardInterrupt:
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(asktell.__version__)
def main() -> None:
    """Optimize an expensive, noisy simulator. FILE is a campaign's TOML file or its folder."""
    with contextlib.suppress(AttributeError):  # a terminal may lack a parameter's letters
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


@contextlib.contextmanager
def _reading(file: Path) -> Iterator[asktell.Campaign]:
    """A campaign that has not begun reads as an empty one, and is not created."""
    if asktell.Campaign.exists(folder_of(file)) or file.is_dir():
        with asktell.Campaign.open(folder_of(file)) as campaign:
            yield campaign
        return
    optimizer, _ = SettingsFile(file).optimizer()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, folder_of(file).name)
        with asktell.Campaign.create(folder, optimizer) as campaign:
            yield campaign


def _writing(file: Path) -> asktell.Campaign:
    notice = threading.Timer(2, _say, ["Waiting for the campaign's writer to finish..."])
    notice.start()
    try:
        return asktell.Campaign.open(folder_of(file), wait=_WAIT)
    finally:
        notice.cancel()


def _begun(file: Path, amend: bool = False) -> asktell.Campaign:
    """As its writer. From a TOML file, it is created if need be."""
    if file.is_dir() and not amend:
        return _writing(file)
    return resumed(SettingsFile(file_of(file)), _WAIT, amend)


def _observations_of(file: Path) -> ObservationsOf:
    settings = file_of(file)
    return functools.cache(
        lambda: SettingsFile(settings).observations if settings.is_file() else None
    )


_FORMATS = click.Choice(["csv", "jsonl"], case_sensitive=False)


def _duration(_context: object, _option: object, text: str | None) -> float | None:
    if text is None:
        return None
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text.lower()):
        return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    if match := re.fullmatch(r"(?:(\d{1,5})-)?(\d{1,5}):(\d\d):(\d\d)", text):
        return float(
            sum(
                int(n or 0) * unit
                for n, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
            )
        )
    raise click.BadParameter("write seconds, or a time such as 90m, 4h, 2d or 03:50:00")


@main.command()
@click.argument("file", type=click.Path(path_type=Path), default="asktell.toml")
@click.option(
    "--from", "source", type=click.Path(path_type=Path), help="A PEST control file to carry over."
)
def init(file: Path, source: Path | None) -> None:
    """Write a commented settings file that runs as it is."""
    file = file / "asktell.toml" if file.is_dir() else file
    if source is not None:
        data, left = write_from_pest(file, source)
        _say("\n- ".join([f"Wrote {file} and {data}. Not carried over:", *left]))
        _say("`asktell check` shows the objective at the start, which is PEST's phi.")
        return
    write_starter(file)
    _say(
        f"Wrote {file}. Try `asktell check` on it first, then `asktell run`. Then put in your own "
        "simulator, and check again."
    )


@main.command()
@_file
@click.option("--once", is_flag=True, help="Run only once, and leave seeds untried.")
def check(file: Path, once: bool) -> None:
    """Run the start up to three times, outside the campaign, and show what goes in and out."""
    for line in trying.check(SettingsFile(file_of(file), outside=True), once):
        click.echo(printable(line))


@main.command()
@_file
@click.argument("folder", type=click.Path(path_type=Path))
def export(file: Path, folder: Path) -> None:
    """Write the answer's input files into a new FOLDER, and print how to run them."""
    settings = SettingsFile(file_of(file))
    with _reading(file) as campaign:
        result = campaign.result()
    for line in trying.export(settings, result.params, folder):
        click.echo(printable(line))
    if result.stop_reason is None:
        answer = "best point so far" if result.best_seen is not None else "start"
        _say(f"The campaign is not finished, so these are the files of the {answer}.")


@main.command()
@_file
@click.option(
    "--workers", type=click.IntRange(1, 10_000), help="Runs at a time, in place of the file's."
)
@click.option(
    "--max-time", callback=_duration, help="Stop within this time: 600, 90m, 4h or 03:50:00."
)
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@_amend
def run(file: Path, workers: int | None, max_time: float | None, quiet: bool, amend: bool) -> None:
    """Run the campaign, or resume it."""
    result = run_campaign(SettingsFile(file_of(file)), workers, max_time, not quiet, amend)
    click.echo(printable(str(result)))
    if (result.stop_reason or "").startswith("halted"):
        sys.exit(1)


@main.command()
@_file
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(file: Path, as_json: bool) -> None:
    """Show the result so far."""
    with _reading(file) as campaign:
        result, claimed = campaign.result(), [trial.id for trial in campaign.claimed]
        writer, dates = campaign.writer, [] if as_json else corrections.dated(campaign)
        made = [own._asdict() for own in campaign.corrections()] if as_json else []
    if as_json:
        state = {"done": result.stop_reason is not None, "claimed": claimed, "writer": writer}
        click.echo(printing.as_json(result.to_dict() | state | {"corrections": made}))
        return
    click.echo(printable("\n".join([result.summary(), *dates])))
    if writer:
        click.echo(printable(f"running now, in {writer}"))
    elif result.stop_reason is None and (result.evaluations or claimed):
        again = "`asktell run`" if file_of(file).is_file() else "the script that began it"
        click.echo(f"not running: {again} resumes it, unless its trials are run by hand")
    if claimed:
        click.echo(f"claimed and not yet told: {' '.join(map(str, claimed))}")


@main.command()
@_file
@click.option(
    "-n", "count", type=click.IntRange(1), default=1, show_default=True, help="The most to claim."
)
@click.option("--format", "form", type=_FORMATS, default="jsonl", show_default=True)
@_amend
def ask(file: Path, count: int, form: str, amend: bool) -> None:
    """Claim trials to run yourself, and print them."""
    with _begun(file, amend) as campaign:
        trials = campaign.claim(count)
        held, stop_reason = len(campaign.claimed), campaign.result().stop_reason
        count_allowed, is_capped = (
            campaign.parallel,
            campaign.asynchronous and len(trials) == campaign.parallel,
        )
    if form == "csv":
        printing.write_trials(trials, sys.stdout)
    else:
        for trial in trials:
            names = {key: own for key in ("plan", "scenario") if (own := getattr(trial, key))}
            click.echo(
                printing.as_json(
                    {"id": trial.id, "seed": trial.seed, "params": trial.params} | names
                )
            )
    if len(trials) < count:
        _say(
            f"Nothing to hand out: {stop_reason}"
            if stop_reason
            else f"One call gives at most parallel = {count_allowed} trials; ask again for more."
            if is_capped
            else f"No more until the {held} claimed trials are told or released. "
            "`parallel` in the file sets the size of a new campaign's steps."
        )


@main.command(context_settings={"ignore_unknown_options": True})  # a value may start with a minus
@_file
@click.argument("trial_id", metavar="[ID]", type=int, required=False)
@click.argument("words", metavar="[VALUE | NAME=VALUE...]", nargs=-1)
@click.option(
    "--from",
    "source",
    type=click.Path(path_type=Path, allow_dash=True),
    help="A table or JSON Lines file with id, and value or the outputs.",
)
@_sheet
@click.option("--fail", "reason", help="In place of VALUE: why the run gave no result.")
def tell(
    file: Path,
    trial_id: int | None,
    words: tuple[str, ...],
    source: Path | None,
    sheet: str | None,
    reason: str | None,
) -> None:
    """Take results. A VALUE of nan is a failed run."""
    if [words or None, source, reason].count(None) != 2 or (trial_id is None) == (source is None):
        raise click.UsageError("give ID VALUE, or ID --fail REASON, or --from results.csv")
    if trial_id is not None:
        result = _result_of(words) if words else None
        with _writing(file) as campaign:
            campaign.tell(trial_id, result) if reason is None else campaign.fail(trial_id, reason)
    elif source is not None:
        with _reading(file) as campaign:  # no lock is held while a slow pipe fills
            runs = RunsFile(source, campaign, _observations_of(file), has_ids=True, sheet=sheet)
        with _writing(file) as campaign:
            before = campaign.evaluations
            telling.tell_all(campaign, runs)
            _say(f"Took {campaign.evaluations - before} new results of {len(runs.rows)}.")


def _result_of(words: tuple[str, ...]) -> float | dict[str, float]:
    if len(words) == 1 and "=" not in words[0]:
        return read_value(words[0])
    pairs = [word.rpartition("=") for word in words]
    if len({name for name, _, _ in pairs if name}) < len(pairs):
        raise click.UsageError("give one VALUE, or each output once, as in cost=12.5 wait=3")
    return {name: read_value(text) for name, _, text in pairs}


@main.command()
@_file
@click.option(
    "--from",
    "source",
    required=True,
    type=click.Path(path_type=Path, allow_dash=True),
    help="A table or JSON Lines file with the parameters and value or the outputs, or a campaign.",
)
@_sheet
def add(file: Path, source: Path, sheet: str | None) -> None:
    """Take runs that were made elsewhere. They are not charged, and auto learns from them."""
    if source.resolve() in (folder_of(file).resolve(), file_of(file).resolve()):
        raise click.UsageError("--from names this very campaign")
    with _reading(file) as campaign:
        runs = telling.earlier_runs(source, campaign.to_optimizer(), _observations_of(file), sheet)
    with _begun(file) as campaign:
        before = campaign.result().added
        campaign.add_all(runs, paired_by=telling.paired_by(_observations_of(file)))
        _say(f"Added {campaign.result().added - before} new runs of {len(runs)}.")


@main.command(context_settings={"ignore_unknown_options": True})  # an added run's id has a minus
@_file
@click.argument("trial_ids", metavar="ID...", type=int, nargs=-1, required=True)
@click.option("--reason", default="no reason given", help="Why, for the history and the report.")
def discard(file: Path, trial_ids: tuple[int, ...], reason: str) -> None:
    """Take back runs that prove bad. They stay charged, and the search forgets them."""
    with _writing(file) as campaign:
        for handle in (campaign.to_optimizer(), campaign):  # so that one wrong id changes nothing
            for trial_id in trial_ids:
                handle.discard(trial_id, reason)
        result = campaign.result()
    _say(f"Discarded {' '.join(map(str, trial_ids))}.")
    if result.stop_reason and result.value is None:
        _say("The answer is not confirmed. `asktell extend` and `asktell run` go on from here.")


@main.command()
@_file
@click.argument("words", metavar="[NAME=VALUE]...", nargs=-1)
@click.option(
    "--versus", multiple=True, metavar="NAME=VALUE", help="Give the difference from this point."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def predict(file: Path, words: tuple[str, ...], versus: tuple[str, ...], as_json: bool) -> None:
    """Say what the runs so far expect at a point. What is left out is as in the answer."""
    with _reading(file) as campaign:
        reference = points.point_of(versus, campaign) if versus else None
        found = campaign.result().predict(points.point_of(words, campaign), reference)
    if as_json:
        click.echo(printing.as_json({name: np.array(own).tolist() for name, own in found.items()}))
    else:
        click.echo(printable("\n".join(printing.prediction_lines(found))))


@main.command()
@_file
@click.option(
    "-n", "count", type=click.IntRange(1), default=100, show_default=True, help="How many."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Another gives other draws.")
def realizations(file: Path, count: int, seed: int) -> None:
    """Print parameter sets that a calibration leaves plausible, as CSV."""
    with _reading(file) as campaign:
        drawn = campaign.result().realizations(count, seed)
    printing.write_plans(drawn, sys.stdout)


@main.command()
@_file
@click.argument("words", metavar="NAME=VALUE...", nargs=-1, required=True)
def enqueue(file: Path, words: tuple[str, ...]) -> None:
    """Have a point of your own among the next trials. What is left out is as in the answer."""
    with _writing(file) if asktell.Campaign.exists(folder_of(file)) else _begun(file) as campaign:
        campaign.enqueue(points.point_of(words, campaign))
        is_waiting = campaign.done
    _say(
        "Enqueued, but the budget is spent. `asktell extend` adds to it."
        if is_waiting
        else "Enqueued. `asktell run` or `asktell ask` hands it out next."
    )


@main.command()
@_file
def finish(file: Path) -> None:
    """End the search now, so that only the runs that confirm its answer are left."""
    with _writing(file) as campaign:
        campaign.finish()
        done = campaign.done
    _say(
        "The campaign is finished."
        if done
        else "The search has ended. `asktell run`, or `ask` and `tell`, will confirm its answer."
    )


@main.command()
@_file
@click.argument("trial_ids", metavar="[ID]...", type=int, nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Release every claim.")
def release(file: Path, trial_ids: tuple[int, ...], everything: bool) -> None:
    """Give back the claims of jobs that died, so that `ask` hands them out again."""
    if bool(trial_ids) == everything:
        raise click.UsageError("give the ids to release, or --all")
    with _writing(file) as campaign:
        claimed = [trial.id for trial in campaign.claimed]
        if strangers := [trial_id for trial_id in trial_ids if trial_id not in claimed]:
            raise asktell.TrialError(
                f"trial {strangers[0]} is not claimed; `asktell status` lists those that are"
            )
        for trial_id in trial_ids or claimed:
            campaign.release(trial_id)
    _say(f"Released {len(trial_ids or claimed)} trials.")


@main.command()
@_file
@click.argument("count", type=click.IntRange(0))
def extend(file: Path, count: int) -> None:
    """Add COUNT evaluations to the budget. 0 lets a campaign halted by failures go on."""
    with _writing(file) as campaign:
        campaign.extend(count)
        _say(f"The budget is now {campaign.result().budget}.")


@main.command()
@_file
@click.option("--format", "form", type=_FORMATS, default="csv", show_default=True)
def history(file: Path, form: str) -> None:
    """Print every evaluation."""
    with _reading(file) as campaign:
        if form == "csv":
            printing.write_history(campaign, sys.stdout)
        else:
            sys.stdout.writelines(printing.as_json(row) + "\n" for row in campaign.history())


@main.command()
@_file
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    help="By default, NAME.html beside the campaign.",
)
def report(file: Path, output: Path | None) -> None:
    """Write a page that shows progress, parameters and failures."""
    with _reading(file) as campaign:
        click.echo(
            write_report(campaign, output or folder_of(file).absolute().with_suffix(".html"))
        )


@main.command()
@_file
def repair(file: Path) -> None:
    """Go on from what is left of a damaged campaign, keeping a copy of the old history."""
    _say(asktell.Campaign.repair(folder_of(file)).summary)


@main.command()
def methods() -> None:
    """List the methods."""
    for name, description in asktell.METHODS.items():
        click.echo(f"{name:<15} {description}")
