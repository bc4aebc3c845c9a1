"""`asktell run`: from a settings file to a finished campaign."""

import contextlib
import copy
import itertools
import logging
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import asktell
from asktell_adapters._extras import needs_extra
from asktell_adapters.cli.settings_file import SettingsFile
from asktell_adapters.cli.telling import earlier_runs, paired_by
from asktell_adapters.external.program import Program

_CONNECT_SECONDS = 10
_RECORD = "last-run.sha256"

_log = logging.getLogger("asktell")


def run_campaign(
    settings: SettingsFile,
    workers: int | None,
    max_time: float | None,
    progress: bool,
    amend: bool = False,
) -> asktell.Result:
    workers, program = workers or settings.workers, settings.program
    # On a copy first, so that a mistake is reported with its line and before anything is moved.
    rehearsal, _ = settings.optimizer(1)
    settings.require_outputs(rehearsal, program.outputs)
    earlier = _compare_with_last_run(settings, rehearsal)
    earlier += _named_as_earlier(settings, rehearsal)
    settings.folder.mkdir(exist_ok=True)
    (settings.folder / _RECORD).write_text("\n".join(settings.digests))
    place = (
        _cluster(settings.scheduler, program)
        if settings.scheduler
        else _threads(workers or 1, program)
    )
    with place as executor:
        return asktell.minimize(
            program,
            settings.space,
            **settings.arguments,
            earlier=earlier,
            campaign=settings.folder,
            amend=amend,
            workers=workers if settings.scheduler else workers or 1,
            executor=executor,
            max_time=max_time,
            progress=progress,
        )


def resumed(settings: SettingsFile, wait: float, amend: bool = False) -> asktell.Campaign:
    """The campaign, as its writer, for trials that are run by hand."""
    optimizer, keep = settings.optimizer()
    earlier = _named_as_earlier(settings, copy.copy(optimizer))
    with contextlib.ExitStack() as undo:
        pairs = paired_by(lambda: settings.observations)
        campaign = asktell.Campaign.resume(
            settings.folder, optimizer, keep=keep, wait=wait, amend=amend, paired_by=pairs
        )
        undo.enter_context(campaign).add_all(earlier, paired_by=pairs)
        undo.pop_all()
    return campaign


def _named_as_earlier(settings: SettingsFile, rehearsal: asktell.Optimizer) -> list[Any]:
    """Read until the first result comes in. After that, the files may be gone."""
    if not settings.earlier:
        return []
    if asktell.Campaign.exists(settings.folder):
        with asktell.Campaign.open(settings.folder) as campaign:
            if campaign.evaluations:
                return []
    sources = (earlier_runs(s, rehearsal, lambda: settings.observations) for s in settings.earlier)
    return [run for runs in sources for run in runs]


def _compare_with_last_run(settings: SettingsFile, rehearsal: asktell.Optimizer) -> list[Any]:
    """Gives the runs that had been added to a campaign that was set aside."""
    folder, digests = settings.folder, settings.digests
    if not asktell.Campaign.exists(folder):
        return []
    record = folder / _RECORD
    with asktell.Campaign.open(folder, wait=0) as campaign:
        last = record.read_text(errors="replace").split() if record.exists() else digests
        failures, has_results = campaign.failures, campaign.evaluations > campaign.failures
        is_false_start = last != digests and not has_results and not campaign.claimed
        added = [run for run in campaign.runs() if run.id < 0] if is_false_start else []
    if is_false_start:
        rehearsal.add_all(added, paired_by=settings.program.paired_again, quiet=True)
        _set_aside(folder, failures, bool(added))  # closed by now: Windows renames no open folder
    elif last[:1] != digests[:1] and has_results:
        _log.warning(
            "the simulator's settings or templates have changed since the last run. If that "
            "changes the results, stop now and begin a new campaign with start_from"
        )
    return added


def _set_aside(folder: Path, failures: int, has_added: bool) -> None:
    """Nothing has worked yet and the files have been mended since, so the whole budget is back."""
    names = (folder.with_suffix(f".false-start-{n}.campaign") for n in itertools.count(1))
    aside = folder.rename(next(name for name in names if not name.exists()))
    if failures or has_added:
        _log.warning("starting afresh; the %d failed runs so far are in %s", failures, aside)
    else:
        shutil.rmtree(aside)


@contextlib.contextmanager
def _threads(workers: int, program: Program) -> Iterator[Executor]:
    """The simulator is a process already, so a thread to wait for it is enough."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool
    finally:
        closing = threading.Thread(target=pool.shutdown, kwargs={"cancel_futures": True})
        closing.start()
        while closing.is_alive():  # again, for an attempt that was just about to start
            program.stop()
            closing.join(0.05)


@contextlib.contextmanager
def _cluster(address: str, program: Program) -> Iterator[Executor]:
    with needs_extra("dask", "a scheduler"):
        from distributed import Client
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise asktell.SettingsError(
            f"cannot reach the Dask scheduler at {address}: {error}"
        ) from error
    with client:
        try:
            yield client.get_executor(pure=False)
        finally:
            # Dask cannot cancel a task, and the cluster may be gone.
            with contextlib.suppress(Exception):
                client.run(program.stop, callback_timeout=_CONNECT_SECONDS)
