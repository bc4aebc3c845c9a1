"""A campaign's state as the sum of its records, up to a place in the history."""

import time

import attrs

from asktell import checks
from asktell.machine import changes, saving
from asktell.machine.changes import Change
from asktell.machine.transitions import StateMachine
from asktell.plain import require
from asktell.storage import checkpoint, codec, format1, format2, format3, log, records
from asktell.storage.records import Record

_KIND = "snapshot"


@attrs.define
class Ledger:
    machine: StateMachine
    position: log.Position
    version: int = codec.VERSION  # of the records at that place
    losses: dict[int, int] = attrs.Factory(dict)  # how often each awaited trial was lost
    budgets: list[int] = attrs.Factory(list)  # those that were extended

    @classmethod
    def begun_by(cls, record: Record, position: log.Position) -> "Ledger":
        data = record["checkpoint"]
        machine = checkpoint.from_bytes(data)
        budgets = [checks.whole("budget", budget) for budget in record.get("budgets", [])]
        return cls(machine, position, codec.version_of(checkpoint.KIND, data), budgets=budgets)

    def start_record(self) -> Record:
        return {
            "checkpoint": checkpoint.to_bytes(self.machine),
            "budgets": self.budgets,
            "time": time.time(),
            "type": "start",
        }

    def apply(self, change: Change) -> None:
        match change:
            case changes.Tell(run):
                self.losses.pop(run.trial.id, None)
            case changes.Release(trial_id, True):
                self.losses[trial_id] = self.losses.get(trial_id, 0) + 1
            case changes.Extend():
                self.budgets.append(self.machine.budget)
        self.machine.apply(change)

    def replay(self, record: Record) -> None:
        """Apply a record from the disk, if it is one that this state could have produced."""
        if record["type"] == "start":  # all that came before, in a later format
            begun = self.begun_by(record, self.position)
            self.machine, self.version, self.budgets = begun.machine, begun.version, begun.budgets
        elif record["type"] != "kept":
            if self.version == 1:
                for change in format1.changes_of(record, self.machine):
                    self.apply(change)
            elif self.version == 2:
                self.apply(format2.change_of(record, self.machine))
            elif self.version == 3:
                self.apply(format3.change_of(record, self.machine))
            else:
                self.apply(records.change_of(record, self.machine))

    def to_snapshot(self) -> bytes:
        state = {
            "optimizer": saving.saved(self.machine),
            "losses": list(self.losses.items()),
            "budgets": self.budgets,
            **self.position._asdict(),
        }
        return codec.seal(_KIND, state)

    @classmethod
    def from_snapshot(cls, data: bytes) -> "Ledger":
        state, version = codec.unseal(_KIND, data), codec.version_of(_KIND, data)
        with codec.checking_contents():
            position = log.Position(checks.whole("offset", state["offset"], 1), state["tail"])
            require(type(position.tail) is bytes, "the history's tail")
            require(len(position.tail) == min(log.TAIL, position.offset), "the history's tail")
            losses = {checks.whole("id", k): checks.whole("losses", n) for k, n in state["losses"]}
            budgets = [checks.whole("budget", budget) for budget in state["budgets"]]
            machine = checkpoint.from_state(state["optimizer"], version)
            return cls(machine, position, version, losses, budgets)
