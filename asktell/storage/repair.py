"""A new history from all that can still be read of a damaged one."""

import contextlib
import shutil
import time
from collections.abc import Iterable, Iterator
from typing import Self

from asktell.errors import CheckpointError, NewerFormatError
from asktell.machine import calls
from asktell.machine.runs import Block
from asktell.machine.tally import NO_RESULT
from asktell.machine.transitions import StateMachine
from asktell.storage import codec, files, log, records
from asktell.storage.folder import Folder
from asktell.storage.ledger import Ledger
from asktell.storage.records import Record, RecordedRun

_MOST_RANGES = 30


class Repair(int):
    """The number of damaged places. `lost` has the ids of lost results; `summary` says all."""

    lost: list[int]
    summary: str

    @classmethod
    def of(cls, places: int, lost: list[int], summary: str) -> Self:
        self = cls(places)
        self.lost, self.summary = lost, summary
        return self


def repair(folder: Folder) -> Repair:
    state = folder.newest_snapshot()
    folder.history.touch()
    with folder.reader(state.position if state else log.Position()) as reader:
        state = state or folder.from_start(next(reader.records(0), None))
        frames = list(reader.records(0)) if _is_own(folder, state, reader) else []
        damaged = sum(isinstance(frame, int) for frame in frames) + reader.lacks_known
        later = [] if reader.lacks_known else list(reader.records(state.position.offset))
        for record in _readable(later):
            damaged += not _replayed(state, record) and not damaged
        kept = _kept(state.machine, frames)
        settled_from = state.machine.tally.next_id
        folder.settle(state, reader)
    machine = state.machine
    machine.budget = max(machine.budget, machine.evaluations)
    if not damaged:
        return Repair.of(0, [], f"Found no damage. The history lists {len(kept)} runs.")
    report = _report(machine, damaged, kept, _ends_damaged(later), settled_from)
    while (change := calls.catch_up(machine)) is not None:
        state.apply(change)

    shutil.copyfile(folder.history, folder.path / f"history.before-repair-{time.time_ns()}.log")
    data = b"".join([records.encoded(state.start_record()), *kept.values()])
    files.write_atomically(folder.history, data)
    state.position = log.Position().after(data)
    folder.snapshot(state, both=True)  # each named a place in the old history
    return report


def _ends_damaged(frames: list[bytes | int]) -> bool:
    """Whether there is damage after the last block was handed out."""
    marks = [f for f in frames if isinstance(f, int) or f.endswith(records.BLOCK_ENDING)]
    return bool(marks) and isinstance(marks[-1], int)


def _is_own(folder: Folder, state: Ledger, reader: log.LogReader) -> bool:
    """False for the history of another campaign, whose results are not ours to take."""
    if reader.lacks_known:
        with contextlib.suppress(CheckpointError):
            begun = folder.from_start(next(reader.records(0), None))
            made = len(begun.machine.corrections.amendments)
            made = min(made, len(state.machine.corrections.amendments))
            return not begun.machine.settings.differences(state.machine.settings_after(made), ())
    return True


def _readable(frames: Iterable[bytes | int]) -> Iterator[Record]:
    for frame in frames:
        with contextlib.suppress(CheckpointError), codec.checking_contents():
            if isinstance(frame, bytes):
                yield records.decoded(frame)


def _replayed(state: Ledger, record: Record) -> bool:
    """What cannot be applied in its order still says which trials were handed out."""
    try:
        with codec.checking_contents():
            state.replay(record)
        return True
    except NewerFormatError:
        raise
    except CheckpointError:
        with contextlib.suppress(CheckpointError), codec.checking_contents():
            machine, space = state.machine, state.machine.settings.space
            if record["type"] == "result":
                machine.rescue(records.finished_run(record, machine))
            else:
                block = Block.restored(record["block"], space)
                machine.budget = max(machine.budget, block.limit, block.spent + len(block.roles))
                for run in block.runs(space):
                    machine.rescue(run)
        return False


def _kept(machine: StateMachine, frames: list[bytes | int]) -> dict[int, bytes]:
    kept = {}
    for record in _readable(frames):
        with contextlib.suppress(CheckpointError), codec.checking_contents():
            if record["type"] in records.RUNS:
                if RecordedRun.of(record, machine, {}).settings is machine.settings:
                    machine.rescue(records.finished_run(record, machine))
                kept[record["id"]] = records.encoded(record | {"type": "kept"})
    return kept


def _report(
    machine: StateMachine, damaged: int, kept: dict[int, bytes], recently: bool, settled_from: int
) -> Repair:
    tally, runs = machine.tally, [*machine.handed_out, *machine.strays.values()]
    finished = {run.trial.id for run in runs if run.outcome is not None}
    awaited = {run.trial.id: run.trial for run in runs if run.outcome is None}
    counted = {i for i in range(tally.next_id) if tally.recall(i) != NO_RESULT} - awaited.keys()
    counted -= machine.out.keys()
    counted |= finished | {-1 - i for i, digest in enumerate(tally.added) if digest}
    unlisted = sorted(counted - kept.keys())
    # A block is handed out only after the one before has finished, so its gaps were results.
    last = max((run.trial for run in runs), key=lambda trial: trial.id, default=None)
    end = 0 if last is None else last.id + 1
    missing = [i for i in range(tally.next_id, end) if i not in finished]
    doubtful = [
        i
        for i in missing
        if last
        and i in awaited
        and awaited[i].iteration == last.iteration
        and awaited[i].role.startswith("confirmation") == last.role.startswith("confirmation")
    ]
    gone = sorted({*missing} - {*doubtful}) + [
        -1 - i for i, digest in enumerate(tally.added) if not digest
    ]
    # A migration has passed over the gaps already.
    passed = range(settled_from, max(kept, default=0))
    gone += [
        i
        for i in passed
        if i < tally.next_id and tally.recall(i) == NO_RESULT and machine.run(i) is None
    ]
    lines = [
        f"Found {damaged} damaged place{'s' * (damaged != 1)}. The campaign is at "
        f"{machine.evaluations} evaluations, and its history lists {len(kept)}."
    ]
    if gone:
        lines.append(f"The results of these trials are lost, and are not charged: {_ranges(gone)}.")
    if unlisted:
        lines.append(
            "The records of these trials are lost from the history, though the search has used "
            f"their results: {_ranges(unlisted)}."
        )
    if doubtful and recently:
        lines.append(
            f"These trials of the last step have no result, and are asked for again: "
            f"{_ranges(doubtful)}."
        )
    if machine.out:
        lines.append(
            f"These trials have no result, and are still asked for: {_ranges([*machine.out])}."
        )
    if len(lines) == 1:
        lines.append("No result is known to be lost.")
    return Repair.of(damaged, sorted([*gone, *unlisted]), " ".join(lines))


def _ranges(ids: list[int]) -> str:
    spans: list[list[int]] = []
    for i in ids:
        if spans and spans[-1][1] == i - 1:
            spans[-1][1] = i
        else:
            spans.append([i, i])
    texts = [str(a) if a == b else f"{a} to {b}" for a, b in spans[:_MOST_RANGES]]
    return ", ".join(texts) + f" and {len(spans) - _MOST_RANGES} more ranges" * (
        len(spans) > _MOST_RANGES
    )
