"""A campaign's files: reading them back into a ledger, and writing snapshots."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from asktell.errors import CampaignError, CheckpointError, NewerFormatError
from asktell.machine.runs import Run
from asktell.storage import codec, files, format1, log, records
from asktell.storage.ledger import Ledger
from asktell.storage.records import Correction, RecordedRun

_LATEST_TIME = 1e11  # a calendar can still show it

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

    def begin(self, checkpoint: bytes) -> Ledger:
        frame = records.encoded({"checkpoint": checkpoint, "type": "start"})
        files.write_atomically(self.history, frame)
        files.sync_folder(self.path.parent)
        return self.from_start(frame)

    def from_start(self, frame: bytes | int | None) -> Ledger:
        if not isinstance(frame, bytes):
            raise CampaignError(
                f"{self.path} has no sound snapshot and the start of its history is damaged; "
                "restore it from a backup"
            )
        with codec.checking_contents():
            return Ledger.begun_by(records.decoded(frame), log.Position().after(frame))

    def newest_snapshot(self) -> Ledger | None:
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
    def reader(self, known: log.Position) -> Iterator[log.LogReader]:
        with self.reporting("read"):
            if not self.history.is_file():
                raise self._damage("is missing")
            with self.history.open("rb") as file:
                yield log.LogReader(file, known)

    def size(self) -> int:
        """The history's, or -1. On NFS only opening a file makes sure that its size is fresh."""
        try:
            with self.history.open("rb") as file:
                return file.seek(0, 2)
        except OSError:
            return -1

    def load(self) -> tuple[Ledger, int, int]:
        """The present state, how many records it is ahead of a snapshot, and the history's size."""
        self.require_campaign()
        try:
            return self._loaded()
        except NewerFormatError as error:
            raise CampaignError(f"cannot read {self.history}: {error}") from error

    def _loaded(self) -> tuple[Ledger, int, int]:
        state = self.newest_snapshot()
        replayed = int(state is None)
        with self.reader(state.position if state else log.Position()) as reader:
            if reader.lacks_known:
                raise self._damage("is shorter than it once was, or is another campaign's")
            state = state or self.from_start(next(reader.records(0), None))
            for frame in reader.records(state.position.offset):
                if isinstance(frame, int):
                    raise self._damage(f"is damaged at byte {frame}")
                try:
                    with codec.checking_contents():
                        state.replay(records.decoded(frame))
                except NewerFormatError:
                    raise
                except CheckpointError as error:
                    place = f"at byte {state.position.offset}"
                    raise self._damage(f"does not fit the saved state {place}") from error
                state.position = state.position.after(frame)
                replayed += 1
            self.settle(state, reader)
        return state, replayed, reader.on_disk

    @staticmethod
    def settle(state: Ledger, reader: log.LogReader) -> None:
        """Complete a migration, for which the whole history is read once."""

        def readable_runs() -> Iterator[Run]:
            for frame in reader.records(0):
                with contextlib.suppress(CheckpointError), codec.checking_contents():
                    if isinstance(frame, bytes):
                        yield records.finished_run(records.decoded(frame), state.machine)

        if state.version == 1:
            with codec.checking_contents():
                format1.settle(state.machine, readable_runs())

    def runs(self, state: Ledger) -> Iterator[RecordedRun]:
        """The discarded ones too."""
        machine, discarded = state.machine, state.machine.corrections.discarded
        amendments = len(machine.corrections.amendments)
        with self.reader(state.position) as reader:
            for frame in reader.records(0):
                if isinstance(frame, int):
                    raise self._damage(f"is damaged at byte {frame}")
                if frame.endswith(records.BLOCK_ENDING):
                    continue
                with codec.checking_contents():
                    record = records.decoded(frame)
                    is_a_run = record["type"] in records.RUNS
                    if is_a_run and record.get("amendments", 0) > amendments:
                        return  # a writer has amended the campaign since this state was read
                    run = RecordedRun.of(record, machine, discarded) if is_a_run else None
                if run is not None:
                    yield run
            if reader.lacks_known:
                raise self._damage("is shorter than it once was")

    def corrections(self, state: Ledger) -> list[Correction]:
        """The state knows no clock, so their times come from their records."""
        times: dict[tuple[object, object], float] = {}
        with self.reader(state.position) as reader, codec.checking_contents():
            for frame in reader.records(0):
                if isinstance(frame, bytes) and frame.endswith(records.CORRECTION_ENDINGS):
                    record = records.decoded(frame)
                    if type(made := record.get("time")) is float and 0 <= made < _LATEST_TIME:
                        times[record.get("id"), record.get("amendment")] = made
        known = state.machine.corrections
        found = [
            Correction(own.after, times.get((int(own.run), None)), int(own.run), own.reason)
            for own in known.discards
        ] + [
            Correction(own.after, times.get((None, number)), None, own.account)
            for number, own in enumerate(known.amendments, 1)
        ]
        return sorted(found, key=lambda own: (own.evaluations, own.time or 0))

    def snapshot(self, state: Ledger, both: bool = False) -> None:
        data = state.to_snapshot()
        for _ in range(1 + both):
            files.write_atomically(self._snapshots[0], data, keep_as=self._snapshots[1])

    def remove_leftovers(self) -> None:
        for path in self.path.glob(".*.tmp"):
            if path.name.startswith((".snapshot.", ".history.")):
                path.unlink(missing_ok=True)
