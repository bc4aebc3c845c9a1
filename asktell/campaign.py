"""A durable optimizer: every change is checked, written to the history, and only then applied."""

import contextlib
import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from asktell import checks
from asktell.errors import CampaignError, SettingsError
from asktell.machine import calls
from asktell.machine.changes import Change, Confirm, StopWaiting
from asktell.machine.transitions import StateMachine
from asktell.methods.method import Method
from asktell.optimizer import Optimizer
from asktell.problem.space import SpaceLike
from asktell.storage import carrying, checkpoint, codec, files, log, records
from asktell.storage.carrying import PairedBy
from asktell.storage.folder import Folder
from asktell.storage.handle import Handle
from asktell.storage.ledger import Ledger
from asktell.storage.lock import WriterLock
from asktell.storage.records import Correction, RecordedRun
from asktell.storage.repair import Repair, repair
from asktell.storage.resumption import Resumption

_SNAPSHOT_RECORDS = 64
_SNAPSHOT_SECONDS = 30
_DRIVER_DEATHS = 5  # a driver is seldom killed by the trial that it runs

_log = logging.getLogger("asktell")


class RecordedRuns(Iterator[RecordedRun]):
    """Each loop over them reads the history anew, unless `next` has begun a reading."""

    def __init__(self, read: Callable[[], Iterator[RecordedRun]]) -> None:
        self._read = read
        self._begun: Iterator[RecordedRun] | None = None

    def __iter__(self) -> Iterator[RecordedRun]:
        return self._begun or self._read()

    def __next__(self) -> RecordedRun:
        self._begun = iter(self)
        return next(self._begun)


def _machine_of(optimizer: Optimizer) -> StateMachine:
    if not isinstance(optimizer, Optimizer):
        raise SettingsError(
            f"a campaign starts from an Optimizer, not a {type(optimizer).__name__}"
        )
    return optimizer._reading()


class Campaign(Handle):
    """An optimizer kept in a folder. When `tell` returns, the result is on disk.

    Get one from `create`, `open` or `resume`. Any number of processes may read. The first `ask`
    or change makes this handle the one writer, until it is closed.
    """

    def __init__(self, path: files.PathLike) -> None:
        self._folder = Folder(path)
        self._lock = WriterLock(self._folder.path)
        self._writer: log.Writer | None = None
        self._state: Ledger | None = None  # None whenever only the disk can be trusted
        self._size_when_read = 0
        self._unsnapped = 0
        self._snapped_at = time.monotonic()
        self._closed = False

    @staticmethod
    def exists(path: files.PathLike) -> bool:
        return Folder(path).exists()

    @classmethod
    def optimizer_for(
        cls,
        path: files.PathLike | None,
        space: SpaceLike,
        *,
        workers: int | None = None,
        **arguments: Any,
    ) -> tuple[Optimizer, list[str]]:
        """What `resume` takes, for settings in which the user may have left some things open.

        A new campaign's steps are as wide as `workers`. One that exists keeps its own.
        """
        keep = [name for name in ("seed", "parallel") if arguments.get(name) is None]
        keep += ["start"] * (arguments.get("start_from") is not None)
        keep += ["labels"] * (not isinstance(space, Mapping))
        if "parallel" in keep:
            method = arguments.get("method", "auto")
            method = method if isinstance(method, Method) else Method(method)
            arguments["parallel"] = 1 if path is not None and cls.exists(path) else workers or 1
            if method.sequential and arguments["parallel"] > 1:
                _log.warning(
                    "%s is sequential, so it cannot keep %d workers busy", method.name, workers
                )
                arguments["parallel"] = 1
        return Optimizer(space, **arguments), keep

    @classmethod
    def create(cls, path: files.PathLike, optimizer: Optimizer) -> Self:
        """Start a campaign from a copy of `optimizer`. An existing one is never overwritten."""
        return cls._started(path, optimizer, None, 0)

    @classmethod
    def resume(
        cls,
        path: files.PathLike,
        optimizer: Optimizer,
        *,
        keep: Collection[str] = (),
        wait: float = 0,
        amend: bool = False,
        paired_by: PairedBy | None = None,
    ) -> Self:
        """Create the campaign, or go on with it if `optimizer` has the same settings.

        A larger budget extends it, and `asynchronous` makes it so for good. `keep` names settings,
        of "seed", "parallel" and "start", for which the campaign's own value stands. With `amend`,
        other settings are accepted, and the runs that still apply are used, as by `add_all`.
        """
        resumption = Resumption(
            _machine_of(optimizer), keep, checks.flag("amend", amend), paired_by
        )
        return cls._started(path, optimizer, resumption, wait)

    @classmethod
    def _started(
        cls, path: files.PathLike, optimizer: Optimizer, resumption: Resumption | None, wait: float
    ) -> Self:
        self, machine = cls(path), _machine_of(optimizer)
        with contextlib.ExitStack() as undo, self._folder.reporting("write"):
            self._folder.path.mkdir(parents=True, exist_ok=True)
            self._take_lock(wait)
            undo.callback(self.close)
            if not self._folder.exists():
                self._state = self._folder.begin(checkpoint.to_bytes(machine))
                self._size_when_read = self._state.position.offset
                self._snapshot(self._state)
            elif resumption is None:
                raise CampaignError(
                    f"{self.path} already holds a campaign; open it, or choose another path"
                )
            else:
                self._adopt(resumption)
            undo.pop_all()
        return self

    def _adopt(self, resumption: Resumption) -> None:
        own, wanted = self._reading(), resumption.wanted
        changes = resumption.changes(self._current(), self.path)
        used = own.evaluations or own.tally.added or self.claimed
        is_of_the_goal = all(text.startswith(("objective", "constraints")) for text in changes)
        if changes and not used and is_of_the_goal:
            # The first run is what shows a misspelt output, and mending that must not be refused.
            self._begin_again(checkpoint.from_bytes(checkpoint.to_bytes(wanted)))
        elif changes:
            settings = resumption.amended(own.settings, changes, self.path)
            own, state = self._caught_up(), self._current()
            runs = self._folder.runs(state)
            new = carrying.amended(own, settings, changes, runs, resumption.paired_by)
            state.budgets = [*state.budgets, own.settings.first_budget, own.budget]
            self._begin_again(new, amendment=len(new.corrections.amendments))
            _log.warning("Amended: %s", new.corrections.amendments[-1].account)
        else:
            if wanted.settings.asynchronous and not own.settings.asynchronous:
                self._caught_up()
                self._change([StopWaiting()])
            if confirm := resumption.raised_confirm(own):
                self._change([Confirm(confirm)])
            if wanted.budget > own.budget:
                self.extend(wanted.budget - own.budget)

    def _begin_again(self, machine: StateMachine, **details: Any) -> None:
        """One record holds the whole new state, so a kill leaves that or the old one."""
        state = self._current()
        state.machine = machine
        self._append([state.start_record() | details], [])

    @classmethod
    def open(cls, path: files.PathLike, *, wait: float | None = None) -> Self:
        """Open a campaign. With `wait`, become its writer now, waiting up to so many seconds."""
        self = cls(path)
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            if wait is not None:
                self._folder.require_campaign()
                self._take_lock(wait)
            self._current()
            undo.pop_all()
        return self

    @classmethod
    def repair(cls, path: files.PathLike) -> Repair:
        """Go on from all that can be read of a damaged history, keeping a copy of it.

        Returns the number of damaged places, which also has `lost` and `summary`.
        """
        with cls(path) as self, self._folder.reporting("repair"):
            self._folder.require_campaign()
            self._take_lock(0)
            return repair(self._folder)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def writer(self) -> str | None:
        """Who is writing the campaign at this moment, if anyone."""
        return self._lock.holder()

    def runs(self) -> Iterator[RecordedRun]:
        """Each finished run that is not discarded, in the order told, with arrays for outputs."""
        self._current()
        return RecordedRuns(
            lambda: (r for r in self._folder.runs(self._current()) if r.discarded is None)
        )

    @property
    def amendments(self) -> int:
        """How often the settings have been amended. Each run has the number of its own time."""
        return len(self._reading().corrections.amendments)

    def history(self) -> Iterator[dict[str, Any]]:
        """One flat dict for each evaluation, in the order told; `pandas.DataFrame` takes them."""
        state = self._current()
        runs, last = self._folder.runs(state), records.last_columns(state.machine)
        if not state.machine.corrections:
            return (run.row(None, last) for run in runs)
        times = {own.run: own.time for own in self.corrections()}
        return (run.row(run.marks(times.get(run.id)), last) for run in runs)

    def corrections(self) -> list[Correction]:
        """Each discard and amendment, in the order made."""
        state = self._current()
        return self._folder.corrections(state) if state.machine.corrections else []

    def to_optimizer(self) -> Optimizer:
        """A copy in memory. What is told to it does not reach the campaign."""
        return Optimizer.from_bytes(checkpoint.to_bytes(self._reading()))

    def take_over_claims(self) -> None:
        """Give back every claim, as lost with whoever held it. A trial lost too often fails."""
        machine, claimed = self._writing(), self.claimed
        for trial_id in [*filter(machine.corrections.predates_amendment, machine.strays)]:
            self.release(trial_id)  # nobody asks for it again, so it must not hold budget
        if claimed:
            _log.warning("running again %d trial(s) that were claimed and never told", len(claimed))
        for trial in claimed:
            self._change(calls.release(self._writing(), trial, lost=True))
            if self._current().losses[trial.id] >= _DRIVER_DEATHS:
                self.fail(trial, f"the run was killed {_DRIVER_DEATHS} times during this trial")

    def close(self) -> None:
        """Stop being the writer. Reading goes on working."""
        try:
            if self._lock.held and self._writer and self._state and self._unsnapped:
                self._snapshot(self._state)
        finally:
            self._closed = True
            self._drop_writer()
            self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _current(self) -> Ledger:
        if self._state is None or not (
            self._lock.held or self._folder.size() == self._size_when_read
        ):
            self._state, self._unsnapped, self._size_when_read = self._folder.load()
        return self._state

    def _reading(self) -> StateMachine:
        return self._current().machine

    def _writing(self) -> StateMachine:
        if self._closed:
            raise CampaignError(f"this handle on {self.path} is closed; open the campaign again")
        if not self._lock.held:
            self._take_lock(0)
        return self._current().machine

    def _take_lock(self, wait: float) -> None:
        with self._folder.reporting("write"):
            self._lock.acquire(wait)
        self._state = None

    def _drop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def _commit(self, changes: Sequence[Change], details: dict[str, Any]) -> None:
        state = self._current()
        if state.version < codec.VERSION:
            # One appended record is the whole migration, so a kill leaves one format or the other.
            self._append([state.start_record()], [])
        if made := len(state.machine.corrections.amendments):
            details = details | {"amendments": made}
        self._append([records.record_of(change, details) for change in changes], changes)

    def _append(self, entries: list[records.Record], changes: Sequence[Change]) -> None:
        state = self._current()
        self._state = None  # an error or a Ctrl-C from here on makes the next call read the disk
        try:
            frames = b"".join(map(records.encoded, entries))
            with self._folder.reporting("write"):
                if self._writer is None:
                    self._folder.remove_leftovers()
                    self._writer = log.Writer(
                        self._folder.history, state.position, self._size_when_read
                    )
                self._writer.append(state.position.offset, frames)
            for change in changes:
                state.apply(change)
            state.position, state.version = state.position.after(frames), codec.VERSION
        except BaseException:
            self._drop_writer()
            raise
        self._state = state
        self._unsnapped += len(entries)
        stale = time.monotonic() - self._snapped_at > _SNAPSHOT_SECONDS
        if stale or not changes or self._unsnapped >= _SNAPSHOT_RECORDS:
            self._snapshot(state)

    def _snapshot(self, state: Ledger) -> None:
        self._unsnapped, self._snapped_at = 0, time.monotonic()
        try:
            self._folder.snapshot(state)
        except OSError as error:
            _log.warning("no snapshot of %s: %s. The history has every result", self.path, error)
