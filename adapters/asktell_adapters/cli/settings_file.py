"""The TOML file that describes a campaign."""

import functools
import hashlib
import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

import asktell
from asktell import SettingsError
from asktell_adapters.cli.plans_file import PlansFile
from asktell_adapters.cli.prior_file import priors_of
from asktell_adapters.cli.scenarios_file import as_choices, scenarios_of
from asktell_adapters.cli.toml_file import TomlFile
from asktell_adapters.external.outputs.collection import OutputFiles
from asktell_adapters.external.outputs.observations import Observations
from asktell_adapters.external.program import Program
from asktell_adapters.files.keys import text_of, texts_of
from asktell_adapters.files.text import FileError, opened, suggestion

Parameter = asktell.Real | asktell.Integer | asktell.Choice

_OPTIMIZER_KEYS = (
    *("budget", "seed", "method", "maximize", "parallel", "common_seeds", "confirm"),
    *("objective", "constraints", "trade_off", "tolerance", "max_seed", "asynchronous"),
    "scenario_weights",
)
_TABLES = ("parameters", "derived", "simulator", "outputs", "match", "prior")
_TOP_KEYS = (
    *_OPTIMIZER_KEYS,
    *("workers", "scheduler", "start_from", "earlier", "plans", "scenarios"),
    *_TABLES,
)
_PARAMETER_KEYS = (
    "start",
    "low",
    "high",
    "type",
    "scale",
    "log",
    "step",
    "prior",
    "preferred",
    "values",
    "when",
)
# A digest has the first of these whether given or not, as it had in 0.2.0.
_FIRST_KEYS = ("command", "templates", "result", "dakota")
_LATER_KEYS = (
    "markers",
    "copy",
    "link",
    "stdin",
    "env",
    "fail_if",
    "responses",
    "here",
    "exponents",
)
_SIMULATOR_KEYS = (*_FIRST_KEYS, *_LATER_KEYS, "timeout", "keep")
_LARGEST_SEED = 2**31 - 1
_OTHER_WORDS = {
    "min": "low",
    "max": "high",
    "lower": "low",
    "upper": "high",
    "init": "start",
    "initial": "start",
    "choices": "values",
    "options": "values",
}

_log = logging.getLogger("asktell")


def folder_of(path: Path) -> Path:
    """The campaign folder, given that or its TOML file."""
    return (
        path
        if path.is_dir() or path.suffix == ".campaign"
        else path.parent / f"{path.stem}.campaign"
    )


def file_of(path: Path) -> Path:
    return path.absolute().parent / f"{path.absolute().stem}.toml" if path.is_dir() else path


class SettingsFile:
    """With `outside`, attempts run in temporary folders and leave the campaign's alone."""

    def __init__(self, path: Path, outside: bool = False) -> None:
        self.path, self.folder = path, folder_of(path)
        self._runs = None if outside else self.folder / "runs"
        self._file = TomlFile(path)
        self._top = top = self._table(self._file.data, "the file", _TOP_KEYS)
        for key in ("budget", "plans" if "plans" in top else "parameters"):
            if key not in top:
                raise FileError(f"{path}: {key} is missing; `asktell init` writes an example")
        self._plans = self._plans_file()
        self.parameters = self._parameters()
        self.space = self._plans.plans if self._plans else self.parameters
        self.workers: int | None = top.get("workers")
        if self.workers is not None and (
            type(self.workers) is not int or not 1 <= self.workers <= 10_000
        ):
            raise self._file.error("workers", "workers must be a whole number from 1 to 10000")
        self.scheduler: str | None = self._text_of("scheduler")
        if "objective" in top and "match" in top:
            raise self._file.error("objective", "[match] is the objective, so leave objective out")
        if "prior" in top and "match" not in top:
            raise self._file.error("prior", "a prior is weighed against data, so it needs [match]")
        self._given = {key: top[key] for key in _OPTIMIZER_KEYS if key in top}
        self._given["method"] = self._method(top.get("method", "auto"))
        self.scenarios: dict[str, dict[str, Any]] = {}
        if "scenarios" in top:
            with self._file.blaming("scenarios"):
                self.scenarios = scenarios_of(top["scenarios"], path.parent, self.parameters)
            self._given["scenarios"] = self.scenarios
        self._inputs = self.parameters | as_choices(self.scenarios)  # of the simulator
        with self._file.blaming("earlier"):
            self.earlier = [path.parent / n for n in texts_of(top.get("earlier", ()), "earlier")]
        if source := self._text_of("start_from"):
            self._given["start_from"] = self._earlier_result(source)

    def _table(
        self, value: object, where: str, known: Collection[str] | None = None
    ) -> dict[str, Any]:
        """With `known`, keys match in any letter case and others are refused."""
        if not isinstance(value, dict):
            raise self._file.error(
                where.strip("[]").split()[-1], f"{where} must be a table, as in {{ key = value }}"
            )
        if known is None:
            return value
        table: dict[str, Any] = {}
        for key, entry in value.items():
            if key.lower() in table:
                raise self._file.error(key, f"{key!r} is given twice")
            if key.lower() not in known:
                remedy = _remedy(key.lower(), known)
                raise self._file.error(key, f"{where} has no key {key!r}.{remedy}")
            table[key.lower()] = entry
        return table

    def _entries(self, key: str) -> dict[str, Any]:
        """A table whose keys are the user's own names."""
        entries = self._table(self._top[key], f"[{key}]")
        for name, entry in entries.items():
            if name.lower() in (*_TOP_KEYS, *_SIMULATOR_KEYS) and not isinstance(entry, dict):
                raise self._file.error(
                    name, f"{name}{_remedy(name.lower(), ()).removeprefix(' It')}"
                )
        return entries

    def _text_of(self, key: str) -> str | None:
        value = self._top.get(key)
        if value is not None and not (isinstance(value, str) and value.isprintable()):
            raise self._file.error(key, f"{key} must be text in quotes")
        return value

    def _plans_file(self) -> PlansFile | None:
        if (name := self._text_of("plans")) is None:
            return None
        if "parameters" in self._top:
            raise self._file.error(
                "plans", "plans stands for [parameters], so give only one of them"
            )
        return PlansFile(self.path.parent / name)

    def _parameters(self) -> dict[str, Parameter]:
        if self._plans:
            return self._plans.plans.parameters
        entries = self._entries("parameters")
        return {name: self._parameter(name, entry) for name, entry in entries.items()}

    def _parameter(self, name: str, entry: object) -> Parameter:
        if not isinstance(entry, dict):
            raise self._file.error(
                name, f"write parameter {name} as {{ start = 5.0, low = 0, high = 10 }}"
            )
        fields = self._table(entry, f"parameter {name}", _PARAMETER_KEYS)
        with self._file.blaming(name, f"parameter {name}: "):
            if "start" not in fields:
                raise SettingsError("start is missing")
            if "values" in fields:
                if extra := fields.keys() - {"start", "values", "when"}:
                    raise SettingsError(
                        f"values says all that it may be, so leave {min(extra)} out"
                    )
                return asktell.Choice(**fields)
            kind = str(fields.pop("type", "real")).lower()
            if kind in ("real", "float"):
                return asktell.Real(**fields)
            if kind not in ("integer", "int"):
                raise SettingsError(
                    f'type must be "real" or "integer", not {kind!r}; a choice takes values = [...]'
                )
            for key in ("prior", "preferred"):
                if fields.pop(key, False):
                    raise SettingsError(f"{key} is for real parameters only")
            return asktell.Integer(**fields)

    def _method(self, value: Any) -> asktell.Method:
        options = dict(value) if isinstance(value, dict) else {"name": value}
        with self._file.blaming("method"):
            key = next((key for key in options if key.lower() == "name"), None)
            if key is None:
                raise SettingsError('method needs a name, as in { name = "SPSA", c = 0.5 }')
            return asktell.Method(options.pop(key), **options)

    def _earlier_result(self, source: str) -> asktell.Result:
        # Once this campaign has begun its start is fixed, and the earlier one may be gone.
        begun = asktell.Campaign.exists(self.folder)
        with asktell.Campaign.open(
            self.folder if begun else folder_of(self.path.parent / source)
        ) as earlier:
            return earlier.result()

    @property
    def largest_seed(self) -> int:
        given = self._top.get("max_seed", _LARGEST_SEED)
        # A wrong one is for the optimizer to refuse.
        return min(given, _LARGEST_SEED) if type(given) is int and given > 0 else 1

    @functools.cached_property
    def _simulator(self) -> dict[str, Any]:
        if "simulator" not in self._top:
            raise FileError(
                f"{self.path} has no [simulator] to run; add one, or use `asktell ask` and "
                "`asktell tell`"
            )
        return self._table(self._top["simulator"], "[simulator]", _SIMULATOR_KEYS)

    @property
    def _here(self) -> Path:
        """The folder that the simulator's and the data's paths refer to."""
        here = self._simulator.get("here", ".") if "simulator" in self._top else "."
        with self._file.blaming("here"):
            return self.path.parent / text_of(here, "here")

    @functools.cached_property
    def _match(self) -> Any:
        """The table, with the priors read."""
        match = self._top.get("match")
        if "prior" not in self._top or not isinstance(match, dict):
            return match
        with self._file.blaming("prior"):
            return match | {"prior": priors_of(self._top["prior"], self._here, self.parameters)}

    @functools.cached_property
    def program(self) -> Program:
        table = {key: value for key, value in self._simulator.items() if key != "here"}
        if isinstance(table.get("keep"), str):
            table["keep"] = table["keep"].lower()
        outputs = self._entries("outputs") if "outputs" in self._top else None
        with self._file.blaming(None):
            program = Program(
                table.pop("command", None),
                here=self._here,
                derived=self._top.get("derived"),
                folder=self._runs,
                outputs=outputs,
                match=self._match,
                **table,
            )
            if self._plans is None:
                program.check(self._inputs, max_seed=self.largest_seed)
        if self._plans:
            question = [self._top.get(key) for key in ("objective", "constraints", "trade_off")]
            self._plans.check(program, self._inputs, self.largest_seed, question)
        return program

    @functools.cached_property
    def _usable_program(self) -> Program | None:
        """Trials that are run by hand need no simulator, unless it declares their outputs."""
        if "simulator" not in self._top:
            return None
        try:
            return self.program
        except SettingsError as error:
            if self._top.keys() & {"outputs", "match"}:
                raise
            _log.warning("%s", error)
            return None

    @functools.cached_property
    def outputs(self) -> OutputFiles | None:
        """What the file says of a run's outputs, if anything."""
        if self._usable_program:
            return self._usable_program.outputs
        if "outputs" not in self._top:
            return None
        entries = self._entries("outputs")
        with self._file.blaming(None):
            return OutputFiles(None, entries, None, self._match, self._here)

    @functools.cached_property
    def observations(self) -> Observations | None:
        if "match" not in self._top:
            return None
        if self.outputs:
            return self.outputs.observations
        with self._file.blaming(None):
            return Observations(self._match, self._here, None)

    @functools.cached_property
    def arguments(self) -> dict[str, Any]:
        """For `Optimizer`."""
        arguments = dict(self._given)
        if self.observations:
            arguments["objective"] = self.observations.objective
        if self._usable_program:
            arguments["resolution"] = self._usable_program.resolution(self._inputs)
        return arguments

    def optimizer(self, workers: int | None = None) -> tuple[asktell.Optimizer, list[str]]:
        """With the settings for which a campaign's own values stand."""
        arguments = self.arguments
        with self._file.blaming(None):
            optimizer, keep = asktell.Campaign.optimizer_for(
                self.folder, self.space, workers=workers or self.workers, **arguments
            )
        # Jobs run by hand may give outputs that a simulator without [outputs] does not.
        if self.outputs and "outputs" in self._top:
            self.require_outputs(optimizer, self.outputs)
        return optimizer, keep

    def require_outputs(self, optimizer: asktell.Optimizer, outputs: OutputFiles) -> None:
        needed = optimizer.needed_outputs(outputs.declared)
        with self._file.blaming(None):
            has_objective = optimizer.objective is not None or self._plans is not None
            outputs.expect(needed, has_objective, self._inputs)

    @functools.cached_property
    def digests(self) -> list[str]:
        """Of what decides the objective, templates included, and then of the whole file."""
        table, program = self._simulator, self.program
        decisive = [table.get(key) for key in _FIRST_KEYS]
        decisive += map(_contents, program.inputs.deck.sources)
        decisive += [(key, table[key]) for key in _LATER_KEYS if key in table]
        decisive += [self._top["outputs"]] if "outputs" in self._top else []
        decisive += program.outputs.instructions
        decisive += [self._top["derived"]] if "derived" in self._top else []
        data = self.observations and self.observations.path
        whole: Any = [self._top, _contents(data)] if data else self._top
        whole = [whole, self.scenarios] if self.scenarios else whole
        return [hashlib.sha256(ascii(part).encode()).hexdigest() for part in (decisive, whole)]


def _contents(path: Path) -> str:
    with opened(path) as file:
        return file.part(0, file.size)


def _remedy(key: str, known: Collection[str]) -> str:
    if _OTHER_WORDS.get(key) in known:
        return f" Did you mean {_OTHER_WORDS[key]!r}?"
    if key in _TABLES:
        return f" It is a table of its own, headed [{key}]."
    if key in _TOP_KEYS:
        return " It belongs above the first [table] of the file."
    if key in _SIMULATOR_KEYS:
        return " It belongs under [simulator]."
    return suggestion(key, known) or f" It takes {', '.join(known)}."
