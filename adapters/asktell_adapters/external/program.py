"""A simulation program as a function that `asktell.minimize` can call."""

import contextlib
import math
import numbers
import os
import shutil
import signal
import tempfile
import uuid
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePath
from typing import Any

from asktell import AskTellError, SettingsError
from asktell_adapters.external import dakota as dakota_files
from asktell_adapters.external.process import ProcessGroup
from asktell_adapters.external.readers import ResultReader
from asktell_adapters.external.templates import check_placeholders, filled
from asktell_adapters.files.text import FileError, opened, printable

PathLike = str | os.PathLike[str]

# By program, outside the object, so that copies sent to a cluster's worker are stopped as one.
_running: dict[ProcessGroup, str] = {}


class SimulatorError(AskTellError):
    """An attempt gave no result. The message has the reason and the attempt's folder."""


class Program:
    """Runs a command, without a shell, in a new folder for each attempt, and reads its result.

    Args:
        command: The program and its arguments. `{name}` stands for a parameter, and there are
            `{seed}`, `{id}` and `{here}`.
        here: The folder that `{here}` and the paths of templates refer to.
        templates: Files to write before the run, each mapped to the template to fill in.
        result: Where the result is: `file`, and one of `regex`, `column`, `key` and `xpath`.
            By default it is the last line printed.
        dakota: True or "aprepro" to exchange Dakota's parameters and results files.
        timeout: Seconds after which the program and all that it started are killed.
        folder: Where the attempts' folders go. By default, a temporary folder.
        keep: Whose folders stay: "failures" or "all".
    """

    def __init__(
        self,
        command: Sequence[PathLike | float],
        *,
        here: PathLike = ".",
        templates: Mapping[str, PathLike] | None = None,
        result: Mapping[str, str] | None = None,
        dakota: bool | str = False,
        timeout: float | None = None,
        folder: PathLike | None = None,
        keep: str = "failures",
    ) -> None:
        if dakota not in (False, True, "aprepro"):
            raise SettingsError('dakota must be true, false or "aprepro"')
        if dakota and result is not None:
            raise SettingsError("dakota reads its own results file, so leave result out")
        if keep not in ("failures", "all"):
            raise SettingsError('keep must be "failures" or "all"')
        if timeout is not None and not (
            isinstance(timeout, numbers.Real) and float(min(timeout, 1)) > 0
        ):
            raise SettingsError(f"timeout must be a number of seconds above 0, not {timeout!r}")
        self._here = Path(here).absolute()
        self._command = _words(command)
        self._templates = _read_templates({} if templates is None else templates, self._here)
        self._reader = (
            ResultReader(dakota_files.RESULTS, from_dakota=True)
            if dakota
            else ResultReader.of({} if result is None else result)
        )
        if self._reader.file is not None:
            _require_inside("file in result", self._reader.file)
        self._dakota, self._keep = dakota, keep
        self._timeout = None if timeout is None else min(timeout, 1e8)
        self._folder = None if folder is None else Path(folder).absolute()
        self._token = uuid.uuid4().hex
        self._checked = False

    def check(self, names: Collection[str], fixed: Collection[str] = ()) -> None:
        """Refuse a mistake that shows before any run, for parameters with these names."""
        if taken := {"seed", "here"} & set(names):
            raise SettingsError(
                f"a parameter cannot be named {min(taken)}, which has its own placeholder"
            )
        sources = {"command": "\n".join(self._command)}
        sources |= {str(source): text for source, text, _ in self._templates.values()}
        needed = [] if self._dakota else [name for name in names if name not in fixed]
        check_placeholders(sources, needed, {*names, "seed", "here", "id"})
        self._checked = True

    def __call__(
        self, x: Mapping[str, float] | Sequence[float], seed: int = 1, trial_id: int = 0
    ) -> float:
        named = x if isinstance(x, Mapping) else {f"x{i}": value for i, value in enumerate(x)}
        params: dict[str, Any] = {
            k: int(v) if isinstance(v, numbers.Integral) else float(v) for k, v in named.items()
        }
        if not self._checked:
            self.check(params)
        values = {"here": str(self._here), "seed": str(seed), "id": str(trial_id)}
        values |= {name: repr(value) for name, value in params.items()}
        folder = self._prepared_folder(params, values, trial_id)
        try:
            value = self._attempt(
                folder, values, {"ASKTELL_SEED": str(seed), "ASKTELL_ID": str(trial_id)}
            )
        except SimulatorError as error:
            raise SimulatorError(printable(f"{error} [folder: {folder}]")) from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if self._keep != "all":
            shutil.rmtree(folder, ignore_errors=True)
        return value

    def stop(self) -> None:
        """End the attempts that threads of this process are running."""
        groups = [group for group, token in _running.copy().items() if token == self._token]
        with ThreadPoolExecutor(len(groups) or 1) as pool:  # so that their grace periods overlap
            for group in groups:
                pool.submit(group.end)

    def _prepared_folder(
        self, params: dict[str, Any], values: dict[str, str], trial_id: int
    ) -> Path:
        try:
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
            # Never a name used before, so that no earlier attempt's file can pass for a result.
            name = f"{'' if self._folder else 'asktell-'}{trial_id:06}-{uuid.uuid4().hex[:8]}"
            folder = (self._folder or Path(tempfile.gettempdir())) / name
            folder.mkdir(0o777 if self._folder else 0o700)
            for target, (_, text, executable) in self._templates.items():
                path = folder / target
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(filled(text, values), "utf-8", "surrogateescape")
                if executable:
                    path.chmod(path.stat().st_mode | 0o100)
            if self._dakota:
                text = dakota_files.parameters_file(params, trial_id, self._dakota == "aprepro")
                (folder / dakota_files.PARAMETERS).write_text(text, "utf-8")
        except OSError as error:
            raise SettingsError(f"cannot prepare the folder of an attempt: {error}") from error
        return folder

    def _attempt(self, folder: Path, values: dict[str, str], extra_env: dict[str, str]) -> float:
        command = [filled(word, values) for word in self._command]
        command[0] = self._located(command[0], folder)
        if self._dakota:
            command += [dakota_files.PARAMETERS, dakota_files.RESULTS]
        group = ProcessGroup()
        _running[group] = self._token
        try:
            status = group.run(command, folder, extra_env, self._timeout)
        except OSError as error:
            raise SettingsError(
                f"cannot start {command[0]}: {error.strerror}; check the first word of command, "
                "and that it is executable. A script needs a #! line with a plain line end"
            ) from error
        finally:
            del _running[group]
        if group.timed_out:
            raise SimulatorError(f"timed out after {self._timeout:g} s")
        if status:
            raise SimulatorError(
                _ending(status) + _last_words(folder) + self._misplaced(command, folder)
            )
        try:
            value = self._reader.read(folder)
        except FileError as error:
            raise SimulatorError(f"no result: {error}") from None
        if not math.isfinite(value):
            raise SimulatorError("the result is NaN or infinite")
        return value

    def _located(self, program: str, folder: Path) -> str:
        """A relative program is looked for among the templates, on PATH, then in `here`."""
        on_path = None if os.path.dirname(program) else shutil.which(program)
        if os.path.isfile(folder / program):
            return str(folder / program)
        return (
            os.path.abspath(on_path)
            if on_path
            else str(self._here / program)
            if os.path.isfile(self._here / program)
            else program
        )

    def _misplaced(self, command: list[str], folder: Path) -> str:
        for word in command[1:]:
            if os.path.isfile(self._here / word) and not os.path.exists(folder / word):
                return (
                    f". Each attempt runs in a new folder, so {word} may need to be {{here}}/{word}"
                )
        return ""


def _words(command: object) -> list[str]:
    if not isinstance(command, list | tuple) or not command:
        raise SettingsError(
            'command must be a list of words, such as ["{here}/model", "--rate", "{rate}"], '
            "since no shell runs it"
        )
    if not all(
        isinstance(word, str | os.PathLike | int | float) and "\0" not in str(word)
        for word in command
    ):
        raise SettingsError("each word of command must be text or a number")
    return [str(word) for word in command]


def _require_inside(what: str, name: str) -> None:
    path = PurePath(name)
    if (
        path.is_absolute()
        or ".." in path.parts
        or not path.parts
        or "{here}" in name
        or "\0" in name
    ):
        raise SettingsError(
            f"{what} must be a path inside the attempt's folder, not {name!r}: "
            "attempts that shared a file would read each other's"
        )


def _read_templates(
    templates: Mapping[str, PathLike], here: Path
) -> dict[str, tuple[Path, str, bool]]:
    if not isinstance(templates, Mapping) or not all(
        isinstance(source, str | os.PathLike) and "\0" not in str(source)
        for source in templates.values()
    ):
        raise SettingsError(
            'templates must map files to their templates, as in { "input.dat" = "input.tmpl" }, '
            "with quotes around both"
        )
    read = {}
    for target, source in templates.items():
        _require_inside("a file in templates", target)
        path = here / filled(str(source), {"here": str(here)})
        with opened(path, f"the template {path}") as file:
            read[target] = (path, file.whole(2**28), bool(path.stat().st_mode & 0o100))
    return read


def _ending(status: int) -> str:
    with contextlib.suppress(ValueError):
        if status < 0:
            return f"killed by {signal.Signals(-status).name}"
    return f"exit status {status}"


def _last_words(folder: Path) -> str:
    with contextlib.suppress(FileError), opened(folder / "stderr.txt") as file:
        if line := file.tail(4096).strip().rpartition("\n")[2]:
            return f": {line[:300]}"
    return ""
