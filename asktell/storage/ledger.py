"""An optimizer as the sum of a campaign's records: what each record holds, and what it does."""

import math
import time
from typing import Any

import attrs

from asktell import checks
from asktell.machine.trial import Trial
from asktell.plain import require
from asktell.problem.space import Space
from asktell.storage import codec, log
from asktell.storage.optimizer import Optimizer

Record = dict[str, Any]

_COLUMNS: dict[str, tuple[type, ...]] = {
    "id": (int,),
    "iteration": (int,),
    "role": (str,),
    "seed": (int,),
    "value": (float, type(None)),
    "error": (str, type(None)),
    "traceback": (str, type(None)),
    "seconds": (float, type(None)),
    "time": (float,),
}


def encoded(record: Record) -> bytes:
    return log.framed(codec.pack(record))


def decoded(frame: bytes) -> Record:
    record: Record = codec.unpack(log.payload_of(frame))
    return record


def start_record(optimizer: Optimizer) -> Record:
    return {"type": "start", "checkpoint": optimizer.to_bytes()}


def result_record(
    trial: Trial, value: float, reason: str, seconds: float | None, traceback: str | None
) -> Record:
    return {
        "type": "result",
        "id": trial.id,
        "iteration": trial.iteration,
        "x": trial.x,
        "seed": trial.seed,
        "value": None if math.isnan(value) else value,
        "error": reason or None,
        "traceback": traceback,
        "seconds": None if seconds is None else checks.within("seconds", seconds, 0),
        "time": time.time(),
        "role": trial.role,  # text goes last: trailing zeros are how a torn record is known
    }


def history_row(record: Record, space: Space) -> Record:
    """A flat row. A parameter that is named like a column gets the prefix `param.`."""
    row = {column: record[column] for column in _COLUMNS}
    require(all(type(row[column]) in kinds for column, kinds in _COLUMNS.items()), "a result")
    require(
        math.isfinite(row["value"]) if row["error"] is None else row["value"] is None, "a result"
    )
    require(record["x"].shape == space.start.shape and space.holds(record["x"]), "a point")
    params = space.params(record["x"])
    if params.keys() & row.keys():
        params = {f"param.{name}" if name in row else name: v for name, v in params.items()}
    return row | params


@attrs.define
class Ledger:
    optimizer: Optimizer
    position: log.Position
    losses: dict[int, int] = attrs.Factory(dict)  # how often each awaited trial was lost
    budgets: list[int] = attrs.Factory(list)  # those that were extended

    def awaited(self, trial_id: int) -> Trial:
        return self.optimizer._trials[trial_id - self.optimizer._block.spent]

    def has_finished(self, trial_id: int) -> bool:
        block = self.optimizer._block
        place = trial_id - block.spent
        return place < 0 or (place < len(block.values) and block.values[place] is not None)

    def apply(self, record: Record) -> None:
        optimizer = self.optimizer
        match record["type"]:
            case "result":
                value = record["value"]
                optimizer._finish(
                    record["id"], math.nan if value is None else value, record["error"] or ""
                )
                self.losses.pop(record["id"], None)
            case "claim":
                for trial_id in record["ids"]:
                    optimizer._mark(optimizer._id_of(trial_id), True)
            case "release":
                optimizer.release(record["id"])
                if record["lost"]:
                    self.losses[record["id"]] = self.losses.get(record["id"], 0) + 1
            case "extend":
                self.budgets.append(optimizer._budget)
                optimizer.extend(record["n"])
            case kind:
                require(kind == "kept", "the kind of a record")

    def replay(self, record: Record) -> None:
        """Apply a record from the disk, if it is one that this state could have produced."""
        if record["type"] == "result":
            optimizer, value = self.optimizer, record["value"]
            trial_id = optimizer._id_of(record["id"])
            require(
                type(record["error"] if value is None else value)
                is (str if value is None else float),
                "a result",
            )
            require(value is None or math.isfinite(value), "a result")
            require(optimizer._is_news(trial_id, math.nan if value is None else value), "a result")
            trial = self.awaited(trial_id)
            x = record["x"]
            require(trial.seed == record["seed"], f"the seed of trial {trial_id}")
            require(x.shape == trial.x.shape and optimizer._space.holds(x), "a point")
            # Another platform may round differently, and the record has the point that was run.
            optimizer._trials[trial_id - optimizer._block.spent] = attrs.evolve(trial, x=x)
        self.apply(record)

    def to_snapshot(self) -> bytes:
        state = {
            "optimizer": self.optimizer._to_plain(),
            "losses": list(self.losses.items()),
            "budgets": self.budgets,
            **self.position._asdict(),
        }
        return codec.seal("snapshot", state)

    @classmethod
    def from_snapshot(cls, data: bytes) -> "Ledger":
        state = codec.unseal("snapshot", data)
        with codec.checking_contents():
            position = log.Position(checks.whole("offset", state["offset"], 1), state["tail"])
            require(type(position.tail) is bytes, "the history's tail")
            require(len(position.tail) == min(log.TAIL, position.offset), "the history's tail")
            losses = {checks.whole("id", k): checks.whole("losses", n) for k, n in state["losses"]}
            budgets = [checks.whole("budget", budget) for budget in state["budgets"]]
            return cls(Optimizer._restored(state["optimizer"]), position, losses, budgets)
