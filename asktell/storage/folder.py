"""A campaign's files: reading them back into a ledger, writing snapshots, and repair."""

import contextlib
import logging
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from asktell.errors import CampaignError, CheckpointError, NewerFormatError
from asktell.problem.space import Space
from asktell.storage import codec, files, ledger, log
from asktell.storage.ledger import Ledger, Record
from asktell.storage.optimizer import Optimizer

_log = logging.getLogger("asktell")


class Folder:
    def __init__(self, path: files.PathLike) -> None:
        self.path = Path(path).absolute()  # a simulator may change the working directory
        self.history = self.path / "history.log"
        self._snapshots = [self.path / "snapshot.msgpack", self.path / "snapshot.previous.msgpack"]

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CampaignError(
                f"cannot {action} the campaign {self.path}: {error.strerror or error}; "
                "nothing is lost, so mend that and try again"
            ) from error

    def exists(self) -> bool:
        with self.reporting("read"):
            return any(path.exists() for path in (self.history, *self._snapshots))

    def require_campaign(self) -> None:
        if not self.exists():
            raise CampaignError(
                f"there is no campaign in {self.path}; check the path, or start one"
            )

    def _damage(self, what: str) -> CampaignError:
        return CampaignError(
            f"{self.history} {what}, so results may be lost. Restore it from a backup, or go on "
            "with what is left through `asktell repair` or Campaign.repair"
        )

    def begin(self, optimizer: Optimizer) -> Ledger:
        record = ledger.encoded(ledger.start_record(optimizer))
        files.write_atomically(self.history, record)
        files.sync_folder(self.path.parent)
        return self._from_start(record)

    def _from_start(self, frame: bytes | int | None) -> Ledger:
        if not isinstance(frame, bytes):
            raise CampaignError(
                f"{self.path} has no sound snapshot and the start of its history is damaged; "
                "restore it from a backup"
            )
        with codec.checking_contents():
            optimizer = Optimizer.from_bytes(ledger.decoded(frame)["checkpoint"])
        return Ledger(optimizer, log.Position().after(frame))

    def _newest_snapshot(self) -> Ledger | None:
        for path in self._snapshots:
            try:
                return Ledger.from_snapshot(files.read_whole(path))
            except NewerFormatError as error:
                raise CampaignError(f"cannot read {path}: {error}") from error
            except CheckpointError as error:
                # For a moment during each snapshot the newest is absent, and that is no damage.
                if not isinstance(error.__cause__, FileNotFoundError):
                    _log.warning("%s is damaged, so its state is rebuilt from the history", path)
        return None

    @contextlib.contextmanager
    def _reader(self, known: log.Position) -> Iterator[log.Reader]:
        with self.reporting("read"):
            if not self.history.is_file():
                raise self._damage("is missing")
            with self.history.open("rb") as file:
                yield log.Reader(file, known)

    def load(self) -> tuple[Ledger, int]:
        """The present state, and how many records it is ahead of a snapshot."""
        self.require_campaign()
        state = self._newest_snapshot()
        replayed = int(state is None)
        with self._reader(state.position if state else log.Position()) as reader:
            if reader.lacks_known:
                raise self._damage("is shorter than it once was, or is another campaign's")
            state = state or self._from_start(next(reader.records(0), None))
            for frame in reader.records(state.position.offset):
                if isinstance(frame, int):
                    raise self._damage(f"is damaged at byte {frame}")
                try:
                    with codec.checking_contents():
                        state.replay(ledger.decoded(frame))
                except CheckpointError as error:
                    place = f"at byte {state.position.offset}"
                    raise self._damage(f"does not fit the saved state {place}") from error
                state.position = state.position.after(frame)
                replayed += 1
        return state, replayed

    def rows(self, state: Ledger) -> Iterator[Record]:
        known, space = state.position, state.optimizer._space
        with self._reader(known) as reader:
            for frame in reader.records(0):
                if isinstance(frame, int):
                    raise self._damage(f"is damaged at byte {frame}")
                if row := _row_of(frame, space):
                    yield row
            if reader.lacks_known:
                raise self._damage("is shorter than it once was")

    def snapshot(self, state: Ledger) -> None:
        files.write_atomically(self._snapshots[0], state.to_snapshot(), keep_as=self._snapshots[1])

    def remove_leftovers(self) -> None:
        for path in self.path.glob(".*.tmp"):
            if path.name.startswith((".snapshot.", ".history.")):
                path.unlink(missing_ok=True)

    def repair(self) -> tuple[Ledger, int]:
        """Start a new history from all that can be read. Also counts the damaged places."""
        state = self._newest_snapshot()
        self.history.touch()
        kept, damaged = [], 0
        with self._reader(state.position if state else log.Position()) as reader:
            state = state or self._from_start(next(reader.records(0), None))
            damaged += reader.lacks_known
            for frame in reader.records(state.position.offset):
                with contextlib.suppress(CheckpointError), codec.checking_contents():
                    if isinstance(frame, bytes):
                        state.replay(ledger.decoded(frame))
            for frame in reader.records(0):
                if isinstance(frame, int):
                    damaged += 1
                    continue
                with contextlib.suppress(CheckpointError):
                    row = _row_of(frame, state.optimizer._space)
                    if row and state.has_finished(row["id"]):
                        kept.append(ledger.encoded(ledger.decoded(frame) | {"type": "kept"}))
        shutil.copyfile(self.history, self.path / f"history.before-repair-{time.time_ns()}.log")
        data = b"".join([ledger.encoded(ledger.start_record(state.optimizer)), *kept])
        files.write_atomically(self.history, data)
        state.position = log.Position().after(data)
        for _ in self._snapshots:  # each names a place in the old history
            self.snapshot(state)
        return state, damaged


def _row_of(frame: bytes, space: Space) -> Record | None:
    with codec.checking_contents():
        record = ledger.decoded(frame)
        return ledger.history_row(record, space) if record["type"] in ("result", "kept") else None
