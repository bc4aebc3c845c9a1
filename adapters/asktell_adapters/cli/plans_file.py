"""The file of plans that a campaign's settings name, with errors that point to its lines."""

from collections.abc import Collection, Iterable
from pathlib import Path

import asktell
from asktell_adapters.external.program import Program
from asktell_adapters.files.named_rows import read_named_rows
from asktell_adapters.files.text import FileError, quoted


class PlansFile:
    def __init__(self, path: Path) -> None:
        self._read = read = read_named_rows(path, "plan")
        try:
            self.plans = asktell.Plans(read.rows)
        except asktell.SettingsError as error:
            places = (
                at
                for name, at in read.places.items()
                if f"{error}".startswith(f"plan {name}:") or f"{error}".endswith(f"not {name!r}")
            )
            raise FileError(f"{next(places, read.header)}: {error}") from None

    def check(
        self, program: Program, inputs: Collection[str], max_seed: int, question: Iterable[object]
    ) -> None:
        """Each column must reach the simulator or the `question`, and each placeholder have one."""
        try:
            program.check(inputs, max_seed=max_seed)
        except asktell.SettingsError as error:
            error.add_note(f"The parameters are the columns of {self._read.header}.")
            raise
        for where, name in program.inputs.unfilled():
            raise FileError(
                f"{self._read.header}: there is no column {quoted(name)}, which {where} needs. If "
                "those braces are the simulator's own, set other markers"
            )
        for name in filter(self.plans.parameters.__contains__, program.inputs.unused):
            if not any(name in str(text) for text in question):
                raise FileError(
                    f"{self._read.header}: the column {quoted(name)} is unknown to the command, "
                    "the templates, the objective and the constraints; use it, or take it out"
                )
