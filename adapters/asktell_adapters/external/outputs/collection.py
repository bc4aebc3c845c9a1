"""All the outputs of a program, gathered into one result."""

import logging
import math
from collections.abc import Collection, Mapping
from pathlib import Path, PurePath
from typing import Any

import attrs
import numpy as np

from asktell import SettingsError
from asktell.problem.formula import Formula
from asktell_adapters.external import dakota
from asktell_adapters.external.inputs import derived
from asktell_adapters.external.outputs.observations import Observations, Paired
from asktell_adapters.external.outputs.readers import Reader, ReadSeries, Written
from asktell_adapters.files.keys import table_of, text_of
from asktell_adapters.files.numbers import Marks, Numbers
from asktell_adapters.files.text import FileError, listed, suggestion

Named = dict[str, float | Numbers]
Result = float | Numbers | Named

VALUE = "value"  # the name of a result that has none of its own
_EXPRESSION = "expression"

_log = logging.getLogger("asktell")


class OutputFiles:
    """`responses` is None without Dakota, and empty if the driver's responses are not declared."""

    def __init__(
        self,
        result: object,
        outputs: object,
        responses: tuple[str, ...] | None,
        match: object,
        here: Path,
    ) -> None:
        if outputs is not None and not isinstance(outputs, Mapping):
            raise SettingsError('outputs must be a table, such as { cost = { key = "cost" } }')
        self._responses = responses
        # An output may be worked out from the parameters, as PEST's prior information is.
        self._computed = {
            str(name): text_of(
                table_of(table, f"output {name}", [_EXPRESSION], "")[_EXPRESSION],
                f"expression in output {name}",
            )
            for name, table in (outputs or {}).items()
            if isinstance(table, Mapping) and _EXPRESSION in map(str.lower, map(str, table))
        }
        self._formulas: dict[str, Formula] = {}
        self._readers = {
            str(name): Reader.of(table, f"output {name}", here)
            for name, table in (outputs or {}).items()
            if str(name) not in self._computed
        }
        self._is_bare = not (self._readers or self._computed or responses)
        if result is not None or (responses is None and not self._readers):
            if VALUE in self._readers:
                raise SettingsError(f"result is the output named {VALUE}, so give only one of them")
            self._readers[VALUE] = Reader.of({} if result is None else result, "result", here)
        self.declared = self._declared()
        self._needed: tuple[str, ...] = (VALUE,)
        self._has_objective = False
        self._warned = False
        self.observations = None
        if match is not None:
            self.observations = Observations(match, here, None if self.is_open else self.declared)
            members = {name for names in self.observations.groups.values() for name in names}
            self.declared = {k: v for k, v in self.declared.items() if k not in members}
            self.declared |= dict.fromkeys(self.observations.groups, True)
            for name, reader in self._readers.items():
                own = {name, *(reader.pif.names if reader.pif else ())}
                codes = self.observations.codes
                if (
                    codes
                    and reader.missing is None
                    and own & {*members, *self.observations.observed}
                ):
                    self._readers[name] = attrs.evolve(reader, missing=Marks((), codes))
            for name in self.observations.series:
                if self.observations.on and name in self._readers:
                    reader = self._readers[name]
                    self._readers[name] = reader.labelled_by(self.observations.on, f"output {name}")

    def _declared(self) -> dict[str, bool]:
        """Whether each output is a series."""
        found = [(name, False) for name in (*(self._responses or ()), *self._computed)]
        for name, reader in self._readers.items():
            each = reader.pif.names if reader.pif and not reader.all else [name]
            found += [(output, reader.all) for output in each]
        declared: dict[str, bool] = {}
        for name, is_series in found:
            if name in declared:
                raise SettingsError(f"outputs has two named {name!r}")
            declared[name] = is_series
        return declared

    @property
    def is_open(self) -> bool:
        """Whether there may be outputs that only a run will show."""
        return self._responses == ()

    @property
    def files(self) -> list[PurePath]:
        names = [reader.file for reader in self._readers.values() if reader.file]
        return [PurePath(name) for name in names]

    @property
    def instructions(self) -> list[str]:
        return [reader.pif.text for reader in self._readers.values() if reader.pif]

    def expect(
        self, needed: Collection[str], has_objective: bool, parameters: Collection[str] = ()
    ) -> None:
        if shared := [name for name in parameters if name in self._readers and name != VALUE]:
            raise SettingsError(
                f"output {shared[0]} has the name of a parameter, so no expression could mean it"
            )
        self._needed, self._has_objective = tuple(needed), has_objective
        if self._responses and VALUE in needed:  # the first response, or all as one series
            needed = [name for name in needed if name != VALUE]
        if not self.is_open:
            _require_declared(needed, has_objective, self.declared, parameters)

    def bind(self, parameters: Collection[str]) -> None:
        known = dict.fromkeys(parameters, ())
        self._formulas = {
            name: derived.of_parameters(f"output {name}", text, known)
            for name, text in self._computed.items()
        }

    def read(self, folder: Path, params: Mapping[str, Any] | None = None) -> Result:
        written, named = Written(folder), Paired()
        if self._computed and not self._formulas:
            self.bind(params or ())
        named |= {name: derived.value_of(own, params or {}) for name, own in self._formulas.items()}
        for name, reader in self._readers.items():
            try:
                found = reader.read(written)
            except FileError as error:
                raise FileError(f"{name}: " * (not self._is_bare) + str(error)) from error
            if isinstance(found, dict):
                named |= found
            else:
                named[name] = (
                    self._paired(name, found, named) if isinstance(found, ReadSeries) else found
                )
        if self._responses is not None:
            every = self._with_responses(named, written, self._responses)
            named.clear()
            named.update(every)
        if self.observations and self.observations.groups:
            self.observations.gather(named)
        if not (self._is_bare and len(named) == 1) or set(self._needed) - {VALUE}:
            return named
        value: float | Numbers = named[min(named)]
        if isinstance(value, float) and not math.isfinite(value):
            raise FileError("the result is NaN or infinite")
        return value

    def _paired(self, name: str, series: ReadSeries, into: Paired) -> Numbers:
        if self.observations and name in self.observations.series:
            return self.observations.paired(name, series, into)
        return series.values

    def _with_responses(
        self, named: Paired, written: Written, descriptors: tuple[str, ...]
    ) -> Named:
        # With nothing said of them, only the first counts, whatever follows it.
        only_first = not (descriptors or self._has_objective or self._needed != (VALUE,))
        with written.opened(dakota.RESULTS) as file:
            try:
                responses = dakota.read_responses(file.whole(), strict=not only_first)
                by_name = dakota.by_name(responses, descriptors)
            except FileError as error:
                raise FileError(f"{file.name}: {error}") from error
        values = list(by_name.values())
        if not self._has_objective:
            if len(values) > 1 and not self._warned:
                self._warned = True
                _log.warning(
                    "the driver gives %d responses (%s), and only the first is optimized. Set "
                    "objective, or for residuals observed = 0 under [match]",
                    *(len(values), listed(by_name)),
                )
            return {VALUE: values[0]} | named | ({} if only_first else by_name)
        lacking = [name for name in self._needed if name not in named and name not in by_name]
        series = self.observations.series if self.observations else []
        if len(lacking) == 1 and lacking[0] in (VALUE, *series):
            # What is matched to one column of data, or to an array, is all of them in order.
            in_order = self._paired(lacking[0], ReadSeries(np.array(values), list(by_name)), named)
            named[lacking[0]] = in_order if len(values) > 1 else values[0]
            return named | {name: by_name[name] for name in self._needed if name in by_name}
        return named | by_name


def _require_declared(
    needed: Collection[str],
    has_objective: bool,
    declared: Mapping[str, bool],
    parameters: Collection[str],
) -> None:
    """Refuse a name that no run will give."""
    for name in needed:
        if name == VALUE and not has_objective:
            numbers = [output for output, is_series in declared.items() if not is_series]
            if VALUE in numbers or (len(numbers) == 1 and numbers[0] not in needed):
                continue
            raise SettingsError(
                f"objective is missing, and the outputs are {listed(declared)}; name the one to "
                "optimize, or match them to data under [match]"
            )
        if name not in declared:
            known = "" if list(declared) == [VALUE] else f" The outputs are {listed(declared)}."
            raise SettingsError(
                f"{name!r} is neither a parameter nor an output."
                + (
                    suggestion(name, [*declared, *parameters])
                    or known
                    or " Say how to read it under [outputs]."
                )
            )
