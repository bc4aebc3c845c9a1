"""The history's records: each is one change of the state, as plain data."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.machine import changes
from asktell.machine.changes import Change
from asktell.machine.runs import Block, Run
from asktell.machine.transitions import StateMachine
from asktell.plain import require, to_plain
from asktell.problem.match import Match
from asktell.problem.outputs import shapes_of
from asktell.problem.scenarios import NO_SCENARIO
from asktell.problem.series import PackedSeries, Series
from asktell.problem.settings import Settings
from asktell.problem.space import Space
from asktell.storage import codec, log

Record = dict[str, Any]

# To tell a record's kind without decoding it.
BLOCK_ENDING = codec.pack("type") + codec.pack("block")
CORRECTION_ENDINGS = tuple(codec.pack("type") + codec.pack(kind) for kind in ("discard", "start"))
RUNS = ("result", "added", "kept")
COLUMNS = ("id", "iteration", "role", "seed", "value", "error", "traceback", "seconds", "time")


def encoded(record: Record) -> bytes:
    # Text goes last: trailing zeros are how a torn record is known.
    rest = {key: value for key, value in record.items() if key != "type"}
    return log.framed(codec.pack(rest | {"type": record["type"]}))


def decoded(frame: bytes) -> Record:
    record: Record = codec.unpack(log.payload_of(frame))
    require(type(record) is dict and type(record["type"]) is str, "a record")
    return record


def record_of(change: Change, details: Record) -> Record:
    match change:
        case changes.Tell(run) | changes.Add(run):
            kind = "result" if isinstance(change, changes.Tell) else "added"
            blanks = {"traceback": None, "seconds": None, "time": time.time()}
            return run.to_plain() | blanks | details | {"type": kind}
        case changes.HandOut(block):
            return {"block": to_plain(block), "type": "block"}
        case changes.Discard():
            return change._asdict() | {"time": time.time(), "type": "discard"}
    return change._asdict() | {"type": type(change).__name__.lower()}


def change_of(record: Record, machine: StateMachine) -> Change:
    """The change that a record holds, if this state could have made it."""
    space = machine.settings.space
    match record["type"]:
        case "block":
            block = Block.restored(record["block"], space)
            is_next = block.first == machine.next_id and not machine.handed_out
            require(is_next and block.roles, "the order of blocks")
            machine.check(block)
            return changes.HandOut(block)
        case "result":
            run = finished_run(record, machine)
            known = machine.run(run.trial.id)
            awaits = known is not None and known.outcome is None
            require(awaits and known and known.trial.seed in (0, run.trial.seed), "a result")
            return changes.Tell(run)
        case "added":
            run = finished_run(record, machine)
            require(0 < -run.trial.id - len(machine.tally.added) < 10**6, "an added run's id")
            return changes.Add(run)
        case "enqueue":
            require(record["x"].ndim == 1 and not machine.settings.fault_of(record["x"]), "a point")
            return changes.Enqueue(record["x"])
        case "claim":
            return changes.Claim([checks.whole("an id", trial_id) for trial_id in record["ids"]])
        case "release":
            return changes.Release(checks.whole("an id", record["id"]), bool(record["lost"]))
        case "extend":
            n = checks.whole("n", record["n"], high=checks.LARGEST_COUNT - machine.budget)
            return changes.Extend(
                n, checks.whole("reserve", record["reserve"], 0, machine.budget + n)
            )
        case "discard":
            trial_id = checks.whole("an id", record["id"], -(2**52), 2**52)
            require(type(record["reason"]) is str, "a reason")
            return changes.Discard(trial_id, record["reason"])
        case "confirm":
            return changes.Confirm(checks.whole("confirm", record["runs"], high=1_000_000))
        case "stopwaiting":
            require(not machine.settings.asynchronous, "the kind of a record")
            StateMachine(attrs.evolve(machine.settings, asynchronous=True))
            return changes.StopWaiting()
        case "finish":
            return changes.Finish()
    require(record["type"] == "adopt", "the kind of a record")
    return changes.Adopt()


def finished_run(record: Record, machine: StateMachine) -> Run:
    is_current = record.get("amendments", 0) == len(machine.corrections.amendments)
    require(is_current, "a run's settings")
    run = Run.restored(record, machine.settings.space)
    require(run.outcome is not None, "a result")
    machine.scoring.check(run)
    return run


def last_columns(machine: StateMachine) -> tuple[str | None, str]:
    """Those of the scenario, if there are any, and the phase. A user's name keeps its column."""
    spaces = [
        machine.settings_after(n).space for n in range(len(machine.corrections.amendments) + 1)
    ]
    names = {name for own in spaces for name in (*own.names, *own.scenarios.keys)}
    names.update(shapes_of(machine.scoring.layout))
    scenario, phase = (f"asktell.{own}" if own in names else own for own in ("scenario", "phase"))
    return scenario if any(own.scenarios for own in spaces) else None, phase


class Correction(NamedTuple):
    evaluations: int  # that had been made by then
    time: float | None  # Unix; None if that record was lost
    run: int | None  # the id of the discarded run; None for an amendment
    reason: str  # for an amendment: what changed, and which runs still apply


class RecordedRun(NamedTuple):
    """One finished run, as the history has it."""

    id: int
    iteration: int
    role: str
    seed: int | None
    value: float | None
    error: str | None
    traceback: str | None
    seconds: float | None
    time: float
    x: Array
    outputs: dict[str, Any]
    packed_series: Sequence[PackedSeries]
    settings: Settings
    amendments: int  # that had been made when it was told
    discarded: str | None  # the reason
    phase: str | None = None  # None for an added run, and for one from before 0.5.0
    scenario_number: int = NO_SCENARIO

    @classmethod
    def of(cls, record: Record, machine: StateMachine, discarded: Mapping[int, str]) -> Self:
        settings = machine.settings_after(amendments := record.get("amendments", 0))
        run = Run.restored(record, settings.space)
        outcome = run.outcome
        require(type(record["traceback"]) in (str, type(None)), "a traceback")
        require(type(record["seconds"]) in (float, type(None)), "a duration")
        require(type(record["time"]) is float, "a time")
        require(outcome is not None, "a result")
        assert outcome is not None
        columns: Record = {name: record[name] for name in COLUMNS} | {
            "seed": record["seed"] or None,
            "value": outcome.value if math.isfinite(outcome.value) else None,
        }
        return cls(
            **columns,
            x=record["x"],
            outputs=outcome.outputs.by_name(),
            packed_series=outcome.series,
            settings=settings,
            amendments=amendments,
            discarded=discarded.get(record["id"]),
            phase=run.trial.phase or None,
            scenario_number=run.trial.scenario_number,
        )

    def has_data(self, name: str, observed: Any) -> bool:
        """Whether it was matched to these very readings of that output."""
        match = self.settings.objective
        known = match.observed.get(name) if isinstance(match, Match) else None
        return known is not None and np.array_equal(known, observed, equal_nan=True)

    @property
    def space(self) -> Space:
        return self.settings.space

    @property
    def params(self) -> dict[str, Any]:
        """With its scenario's settings."""
        return self.space.params(self.x) | self.space.scenarios.settings_of(self.scenario_number)

    @property
    def scenario(self) -> str | None:
        return self.space.scenarios.name_of(self.scenario_number)

    @property
    def series(self) -> dict[str, Series]:
        """Each labelled output of a `Match` whole, also the rows that no reading pairs with."""
        return {own.name: own.unpacked(self.outputs[own.name]) for own in self.packed_series}

    def marks(self, discarded_at: float | None) -> Record:
        """The further columns of a campaign that has been corrected."""
        marks = {"discarded": self.discarded, "discarded_at": discarded_at}
        return marks | {"amendments": self.amendments}

    def row(
        self, marks: Record | None = None, last: tuple[str | None, str] = (None, "phase")
    ) -> Record:
        """Flat. A name that is taken gets the prefix `param.` or `output.`."""
        row, params = dict(zip(COLUMNS, self, strict=False)) | (marks or {}), self.params
        if params.keys() & row.keys():
            params = {f"param.{name}" if name in row else name: v for name, v in params.items()}
        row |= params
        for name, output in self.outputs.items():
            plain = output if isinstance(output, float) else output.tolist()
            row[f"output.{name}" if name in row else name] = plain
        if self.space.plan_names:
            row["asktell.plan" if "plan" in row else "plan"] = self.space.plan_of(self.x)
        return row | {
            key: own for key, own in zip(last, (self.scenario, self.phase), strict=True) if key
        }
