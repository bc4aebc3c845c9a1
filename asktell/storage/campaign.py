"""A durable optimizer: every change is checked, written to the history, and only then applied."""

import contextlib
import logging
import math
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Self

from asktell.checks import Array
from asktell.errors import CampaignError, SettingsError
from asktell.machine.result import Result
from asktell.machine.transitions import outcome_of, reason_text
from asktell.machine.trial import Trial
from asktell.problem.parameters import Integer, Real
from asktell.storage import files, ledger, log
from asktell.storage.folder import Folder
from asktell.storage.ledger import Ledger, Record
from asktell.storage.lock import WriterLock
from asktell.storage.optimizer import Optimizer

_SNAPSHOT_RECORDS = 64
_SNAPSHOT_SECONDS = 30

_log = logging.getLogger("asktell")


class Campaign:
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
    ) -> Self:
        """Create the campaign, or go on with it if `optimizer` has the same settings.

        A larger budget extends it. `keep` names settings, of "seed", "parallel" and "start",
        for which the campaign's own value stands.
        """
        return cls._started(path, optimizer, keep, wait)

    @classmethod
    def _started(
        cls, path: files.PathLike, optimizer: Optimizer, keep: Collection[str] | None, wait: float
    ) -> Self:
        if not isinstance(optimizer, Optimizer):
            raise SettingsError(
                f"a campaign starts from an Optimizer, not a {type(optimizer).__name__}"
            )
        self = cls(path)
        with contextlib.ExitStack() as undo, self._folder.reporting("write"):
            self._folder.path.mkdir(parents=True, exist_ok=True)
            self._take_lock(wait)
            undo.callback(self.close)
            if not self._folder.exists():
                self._state = self._folder.begin(optimizer)
                self._size_when_read = self._state.position.offset
                self._snapshot(self._state)
            elif keep is None:
                raise CampaignError(
                    f"{self.path} already holds a campaign; open it, or choose another path"
                )
            else:
                self._adopt(optimizer, keep)
            undo.pop_all()
        return self

    def _adopt(self, wanted: Optimizer, keep: Collection[str]) -> None:
        state = self._current()
        own = state.optimizer
        changes = own._settings.differences(wanted._settings, keep)
        # A call that was right before an extension is still the same call.
        if wanted._budget < own._budget and wanted._budget not in (
            own._settings.first_budget,
            *state.budgets,
        ):
            changes.append(
                f"budget was {own._budget}, with any extensions, and is now {wanted._budget}, "
                "but can only grow"
            )
        if changes:
            raise SettingsError(
                f"the campaign {self.path} began with other settings: {'; '.join(changes)}. "
                "Put them back, or start a new campaign, which start_from can begin at this "
                "one's result"
            )
        if wanted._budget > own._budget:
            self.extend(wanted._budget - own._budget)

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
    def repair(cls, path: files.PathLike) -> int:
        """Go on from what is left of a damaged history, keeping a copy. Counts the damaged places.

        Results that the state has not absorbed, and that follow a lost one, are asked for again.
        """
        with cls(path) as self, self._folder.reporting("repair"):
            self._folder.require_campaign()
            self._take_lock(0)
            self._state, damaged = self._folder.repair()
        return damaged

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def done(self) -> bool:
        return self._current().optimizer.done

    @property
    def x(self) -> Array:
        return self._current().optimizer.x

    @property
    def parameters(self) -> dict[str, Real | Integer]:
        """The space, by name, with its starts and bounds."""
        return self._current().optimizer._space.parameters()

    @property
    def claimed(self) -> list[Trial]:
        """The trials that are claimed and not yet told."""
        optimizer = self._current().optimizer
        return [trial for trial in optimizer._trials if optimizer._is_claimed(trial.id)]

    def result(self) -> Result:
        return self._current().optimizer.result()

    def history(self) -> Iterator[dict[str, Any]]:
        """One flat dict for each evaluation, in the order told; `pandas.DataFrame` takes them."""
        return self._folder.rows(self._current())

    def to_optimizer(self) -> Optimizer:
        """A copy in memory. What is told to it does not reach the campaign."""
        return Optimizer.from_bytes(self._current().optimizer.to_bytes())

    def ask(self, limit: int | None = None) -> list[Trial]:
        return self._as_writer().optimizer.ask(limit)

    def claim(self, n: int = 1) -> list[Trial]:
        trials = self._as_writer().optimizer._claimable(n)
        if trials:
            self._commit({"ids": [trial.id for trial in trials], "type": "claim"})
        return trials

    def release(self, trial: Trial | int) -> None:
        self._release(trial, lost=False)

    def _release(self, trial: Trial | int, lost: bool) -> int:
        """Returns how often the trial has been lost."""
        state = self._as_writer()
        trial_id = state.optimizer._id_of(trial)
        if state.optimizer._is_claimed(trial_id):
            self._commit({"id": trial_id, "lost": lost, "type": "release"})
        return state.losses.get(trial_id, 0)

    def tell(
        self, trial_or_id: Trial | int, value: object, *, seconds: float | None = None
    ) -> None:
        self._finish(trial_or_id, *outcome_of(value), seconds, None)

    def fail(
        self,
        trial_or_id: Trial | int,
        reason: object,
        *,
        seconds: float | None = None,
        traceback: str | None = None,
    ) -> None:
        details = None if traceback is None else reason_text(traceback)
        self._finish(trial_or_id, math.nan, reason_text(reason), seconds, details)

    def _finish(
        self,
        trial: Trial | int,
        value: float,
        reason: str,
        seconds: float | None,
        traceback: str | None,
    ) -> None:
        state = self._as_writer()
        trial_id = state.optimizer._id_of(trial)
        if state.optimizer._is_news(trial_id, value):
            self._commit(
                ledger.result_record(state.awaited(trial_id), value, reason, seconds, traceback)
            )

    def extend(self, n: int) -> None:
        optimizer = self._as_writer().optimizer
        n = optimizer._extension(n)
        if n or optimizer._tally.halted is not None:
            self._commit({"n": n, "type": "extend"})

    def close(self) -> None:
        """Stop being the writer. Reading goes on working."""
        try:
            if self._writer and self._state and self._unsnapped:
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
        if self._state is not None and self._lock.held:
            return self._state
        try:
            size = self._folder.history.stat().st_size
        except OSError:
            size = -1
        if self._state is None or size != self._size_when_read:
            self._state, self._unsnapped = self._folder.load()
            self._size_when_read = size
        return self._state

    def _take_lock(self, wait: float) -> None:
        with self._folder.reporting("write"):
            self._lock.acquire(wait)
        self._state = None

    def _as_writer(self) -> Ledger:
        if self._closed:
            raise CampaignError(f"this handle on {self.path} is closed; open the campaign again")
        if not self._lock.held:
            self._take_lock(0)
        return self._current()

    def _drop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def _commit(self, record: Record) -> None:
        state, frame = self._current(), ledger.encoded(record)
        self._state = None  # an error or a Ctrl-C from here on makes the next call read the disk
        try:
            with self._folder.reporting("write"):
                if self._writer is None:
                    self._folder.remove_leftovers()
                    self._writer = log.Writer(
                        self._folder.history, state.position, self._size_when_read
                    )
                self._writer.append(state.position.offset, frame)
            state.apply(record)
            state.position = state.position.after(frame)
        except BaseException:
            self._drop_writer()
            raise
        self._state = state
        self._unsnapped += 1
        stale = time.monotonic() - self._snapped_at > _SNAPSHOT_SECONDS
        if stale or self._unsnapped >= _SNAPSHOT_RECORDS:
            self._snapshot(state)

    def _snapshot(self, state: Ledger) -> None:
        self._unsnapped, self._snapped_at = 0, time.monotonic()
        try:
            self._folder.snapshot(state)
        except OSError as error:
            _log.warning("no snapshot of %s: %s. The history has every result", self.path, error)
