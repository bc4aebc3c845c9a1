"""A state machine as one document, and back from any released format."""

from typing import Any

from asktell.machine import saving
from asktell.machine.transitions import StateMachine
from asktell.storage import codec, format1, format2, format3

KIND = "checkpoint"
_READERS = {1: format1.machine_from, 2: format2.machine_from, 3: format3.machine_from}


def to_bytes(machine: StateMachine) -> bytes:
    return codec.seal(KIND, saving.saved(machine))


def from_bytes(data: bytes) -> StateMachine:
    return from_state(codec.unseal(KIND, data), codec.version_of(KIND, data))


def from_state(state: Any, version: int) -> StateMachine:
    with codec.checking_contents():
        return _READERS.get(version, saving.restored)(state)
