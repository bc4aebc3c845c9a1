"""The TOML file that describes a campaign."""

import contextlib
import hashlib
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import asktell
from asktell import SettingsError
from asktell_adapters.external.program import Program
from asktell_adapters.files.text import FileError, opened, suggestion, undecoded

_OPTIMIZER_KEYS = ("budget", "seed", "method", "maximize", "parallel", "common_seeds", "confirm")
_TOP_KEYS = (*_OPTIMIZER_KEYS, "workers", "scheduler", "start_from", "parameters", "simulator")
_PARAMETER_KEYS = ("start", "low", "high", "type", "scale", "log")
_SIMULATOR_KEYS = (
    *("command", "timeout", "templates", "result", "dakota", "keep"),
    *("markers", "copy", "link", "stdin", "env", "fail_if", "responses"),
)
_OTHER_WORDS = {
    "min": "low",
    "max": "high",
    "lower": "low",
    "upper": "high",
    "init": "start",
    "initial": "start",
}
_MOST_BYTES = 2**23
# tomllib needs time and memory that grow with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}"""
)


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
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, folder_of(path)
        with opened(path) as file:
            self.text = file.whole(_MOST_BYTES)
        self._top = top = self._table(self._parsed(), "the file", _TOP_KEYS)
        for key in ("budget", "parameters"):
            if key not in top:
                raise FileError(f"{path}: {key} is missing; `asktell init` writes an example")
        entries = self._table(top["parameters"], "[parameters]")
        self.space = {name: self._parameter(name, entry) for name, entry in entries.items()}
        self.workers: int | None = top.get("workers")
        if self.workers is not None and (
            type(self.workers) is not int or not 1 <= self.workers <= 10_000
        ):
            raise self._error("workers", "workers must be a whole number from 1 to 10000")
        self.scheduler: str | None = self._text_of("scheduler")
        self.arguments = {key: top[key] for key in _OPTIMIZER_KEYS if key in top}
        self.arguments["method"] = self._method(top.get("method", "auto"))
        if source := self._text_of("start_from"):
            self.arguments["start_from"] = self._earlier_result(source)

    def _parsed(self) -> dict[str, Any]:
        if match := _LONG_DOTTED_KEY.search(self.text):
            raise FileError(f"{self._at(match.start())}: a key has over 64 parts")
        try:
            data = tomllib.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise FileError(
                f"{self.path} is not valid TOML: {str(error)[:200]}{self._hint(str(error))}"
            ) from error
        # A code page does no harm in a comment, but in a value it cannot be known which one it is.
        for match in re.finditer(r"(?m)^.*$", self.text if undecoded(self.text) else ""):
            if undecoded(re.sub(r"""("(?:[^"\\]|\\.)*"|'[^']*')|#.*""", r"\1", match[0])):
                raise FileError(
                    f"{self._at(match.start())}: a character is not UTF-8; save the file as UTF-8"
                )
        return data

    def _hint(self, message: str) -> str:
        number = re.search(r"at line (\d+)", message)
        line = self.text.split("\n")[int(number[1]) - 1] if number else ""
        for pattern, hint in (
            ("[\udc80-\udcff]", "Save the file as UTF-8."),
            ("[\u2018\u2019\u201c\u201d]", "Use straight quotes."),
            ("[\u00a0\u2212\u2013]", "Retype its spaces and minus signs."),
            (r"\\", "Write a path with / or in 'single quotes'."),
            (r"\d,\d", "Write numbers with a decimal point."),
            (r"\d[dD][+-]?\d", "Write exponents with e."),
            ("True|False|TRUE|FALSE", "Write true and false in small letters."),
        ):
            if re.search(pattern, line):
                return f". {hint}"
        return ""

    def _at(self, offset: int) -> str:
        return f"{self.path}, line {self.text.count(chr(10), 0, offset) + 1}"

    def _error(self, key: str, message: str) -> FileError:
        """tomllib keeps no positions, so the line is that of the key's first use."""
        pattern = rf"""(?m)^[^#\n]*?(?<![\w-]){re.escape(key[:200])}["']?[ \t]*[=\].]"""
        match = re.search(pattern, self.text)
        return FileError(f"{self._at(match.start()) if match else self.path}: {message}")

    @contextlib.contextmanager
    def _blaming(self, key: str | None, context: str = "") -> Iterator[None]:
        try:
            yield
        except SettingsError as error:
            raise self._error(key or str(error).split()[0], f"{context}{error}") from error

    def _table(
        self, value: object, where: str, known: Collection[str] | None = None
    ) -> dict[str, Any]:
        """With `known`, keys match in any letter case and others are refused."""
        if not isinstance(value, dict):
            raise self._error(
                where.strip("[]").split()[-1], f"{where} must be a table, as in {{ key = value }}"
            )
        if known is None:
            return value
        table: dict[str, Any] = {}
        for key, entry in value.items():
            if key.lower() in table:
                raise self._error(key, f"{key!r} is given twice")
            if key.lower() not in known:
                raise self._error(key, f"{where} has no key {key!r}.{_remedy(key.lower(), known)}")
            table[key.lower()] = entry
        return table

    def _text_of(self, key: str) -> str | None:
        value = self._top.get(key)
        if value is not None and not (isinstance(value, str) and value.isprintable()):
            raise self._error(key, f"{key} must be text in quotes")
        return value

    def _parameter(self, name: str, entry: object) -> asktell.Real | asktell.Integer:
        if name.lower() in _TOP_KEYS and not isinstance(entry, dict):
            raise self._error(name, f"{name} belongs above the first [table] of the file")
        if not isinstance(entry, dict):
            raise self._error(
                name, f"write parameter {name} as {{ start = 5.0, low = 0, high = 10 }}"
            )
        fields = self._table(entry, f"parameter {name}", _PARAMETER_KEYS)
        kind = str(fields.pop("type", "real")).lower()
        with self._blaming(name, f"parameter {name}: "):
            if "start" not in fields:
                raise SettingsError("start is missing")
            if kind in ("real", "float"):
                return asktell.Real(**fields)
            if kind not in ("integer", "int"):
                raise SettingsError(f'type must be "real" or "integer", not {kind!r}')
            if fields.pop("log", False):
                raise SettingsError("log is for real parameters only")
            return asktell.Integer(**fields)

    def _method(self, value: Any) -> asktell.Method:
        options = dict(value) if isinstance(value, dict) else {"name": value}
        with self._blaming("method"):
            key = next((key for key in options if key.lower() == "name"), None)
            if key is None:
                raise SettingsError('method needs a name, as in { name = "SPSA", c = 0.5 }')
            return asktell.Method(options.pop(key), **options)

    def _earlier_result(self, source: str) -> asktell.Result:
        # Once this campaign has begun its start is fixed, and the earlier one may be gone.
        folder = self.folder if has_campaign(self.folder) else folder_of(self.path.parent / source)
        with asktell.Campaign.open(folder) as earlier:
            return earlier.result()

    def optimizer(self, workers: int | None = None) -> asktell.Optimizer:
        width = (
            1
            if self.arguments["method"].sequential or has_campaign(self.folder)
            else workers or self.workers or 1
        )
        arguments: dict[str, Any] = {"parallel": width, **self.arguments}
        with self._blaming(None):
            return asktell.Optimizer(self.space, **arguments)

    def campaign(self, wait: float) -> asktell.Campaign:
        keep = [key for key in ("seed", "parallel") if key not in self.arguments]
        keep += ["start"] * ("start_from" in self.arguments)
        return asktell.Campaign.resume(self.folder, self.optimizer(), keep=keep, wait=wait)

    def digests(self) -> list[str]:
        """Of what decides the objective, templates included, and then of the whole file."""
        table = self._table(self._top["simulator"], "[simulator]", _SIMULATOR_KEYS)
        decisive = [table.get(key) for key in ("command", "templates", "result", "dakota")]
        for source in table.get("templates", {}).values():
            with opened(self.path.parent / source.replace("{here}", ".")) as file:
                decisive.append(file.part(0, file.size))
        return [hashlib.sha256(ascii(part).encode()).hexdigest() for part in (decisive, self._top)]

    def program(self) -> Program:
        if "simulator" not in self._top:
            raise FileError(
                f"{self.path} has no [simulator] to run; add one, or use `asktell ask` and "
                "`asktell tell`"
            )
        table = self._table(self._top["simulator"], "[simulator]", _SIMULATOR_KEYS)
        if isinstance(table.get("result"), dict):
            table["result"] = {key.lower(): value for key, value in table["result"].items()}
        if isinstance(table.get("keep"), str):
            table["keep"] = table["keep"].lower()
        with self._blaming(None):
            program = Program(
                table.pop("command", None),
                here=self.path.parent,
                folder=self.folder / "runs",
                **table,
            )
            program.check(
                self.space,
                fixed=[
                    name for name, p in self.space.items() if p.low is not None and p.low == p.high
                ],
            )
        return program


def has_campaign(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("history.log", "snapshot.msgpack"))


def _remedy(key: str, known: Collection[str]) -> str:
    if _OTHER_WORDS.get(key) in known:
        return f" Did you mean {_OTHER_WORDS[key]!r}?"
    if key in _TOP_KEYS:
        return " It belongs above the first [table] of the file."
    if key in _SIMULATOR_KEYS:
        return " It belongs under [simulator]."
    return suggestion(key, known) or f" It takes {', '.join(known)}."
