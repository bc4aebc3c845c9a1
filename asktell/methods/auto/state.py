"""All of auto's progress as plain data, and the part of it that is saved with each block."""

from typing import Any

import attrs

from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.standing import Standing


@attrs.frozen(eq=False)
class Memo:
    """What was decided in planning a block. A replay adopts it, and decides nothing anew."""

    phase: str = ""
    standing: Standing = attrs.Factory(Standing)
    states: dict[str, Any] = attrs.Factory(dict)  # as recorded, by name; only those that changed
    transitions: list[str] = attrs.Factory(list)  # the rows of the table that led to the phase


@attrs.define
class AutoState:
    archive: Archive
    standing: Standing
    phase: str  # the name of the present one
    states: dict[str, Any] = attrs.Factory(dict)  # by name, of each phase that has run
    iterations: int = 0  # blocks; or, if asynchronous, rounds of the workers

    @property
    def out(self) -> list[int]:
        return self.archive.out
