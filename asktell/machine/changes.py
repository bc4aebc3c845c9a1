"""Every way in which the state can change. Each says all, so applying one plans nothing."""

from typing import NamedTuple

from asktell.checks import Array
from asktell.machine.runs import Block, Run


class HandOut(NamedTuple):
    block: Block


class Claim(NamedTuple):
    ids: list[int]


class Release(NamedTuple):
    id: int
    lost: bool  # with whoever held it


class Tell(NamedTuple):
    run: Run


class Add(NamedTuple):
    run: Run


class Enqueue(NamedTuple):
    x: Array


class Extend(NamedTuple):
    n: int
    reserve: int


class Discard(NamedTuple):
    id: int
    reason: str


class Confirm(NamedTuple):
    """More runs are kept for the confirmation, those that it has had included."""

    runs: int


class Finish(NamedTuple):
    pass


class Adopt(NamedTuple):
    """The method's plans have parted from the rescued runs, so it takes those as they are."""


class StopWaiting(NamedTuple):
    """The run becomes asynchronous."""


Change = (
    HandOut
    | Claim
    | Release
    | Tell
    | Add
    | Enqueue
    | Extend
    | Discard
    | Confirm
    | Finish
    | Adopt
    | StopWaiting
)
