"""`asktell run`: from a settings file to a finished campaign."""

import contextlib
import itertools
import logging
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

import asktell
from asktell_adapters._extras import needs_extra
from asktell_adapters.cli.settings_file import SettingsFile, has_campaign
from asktell_adapters.external.program import Program

_CONNECT_SECONDS = 10

_log = logging.getLogger("asktell")


def run_campaign(
    settings: SettingsFile, workers: int | None, max_time: float | None, progress: bool
) -> asktell.Result:
    workers = workers or settings.workers
    program = settings.program()
    settings.optimizer(workers)  # so that a wrong setting is reported with its line
    _compare_with_last_run(settings)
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
            campaign=settings.folder,
            workers=workers if settings.scheduler else workers or 1,
            executor=executor,
            max_time=max_time,
            progress=progress,
        )


def _compare_with_last_run(settings: SettingsFile) -> None:
    folder, digests = settings.folder, settings.digests()
    record = folder / "last-run.sha256"
    if has_campaign(folder):
        with asktell.Campaign.open(folder, wait=0) as campaign:
            so_far = campaign.result()
            is_idle = so_far.best_seen is None and not campaign.claimed
        last = record.read_text(errors="replace").split() if record.exists() else digests
        if last != digests and is_idle:
            _set_aside(folder, so_far.failures)  # closed by now: Windows renames no open folder
        elif last[:1] != digests[:1] and so_far.best_seen is not None:
            _log.warning(
                "the simulator's settings or templates have changed since the last run. If "
                "that changes the objective, stop now and begin a new campaign with start_from"
            )
    folder.mkdir(exist_ok=True)
    record.write_text("\n".join(digests))


def _set_aside(folder: Path, failures: int) -> None:
    """Nothing has worked yet and the files have been mended since, so the whole budget is back."""
    names = (folder.with_suffix(f".false-start-{n}.campaign") for n in itertools.count(1))
    aside = folder.rename(next(name for name in names if not name.exists()))
    if failures:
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
