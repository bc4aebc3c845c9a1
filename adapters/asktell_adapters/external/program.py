"""A simulation program as a function that `asktell.minimize` can call."""

import logging
import numbers
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePath
from typing import Any

import numpy as np

import asktell
from asktell import AskTellError, SettingsError
from asktell_adapters.external import dakota as dakota_files
from asktell_adapters.external.inputs.command import Command
from asktell_adapters.external.inputs.deck import Deck
from asktell_adapters.external.inputs.derived import Derived
from asktell_adapters.external.inputs.fields import Value
from asktell_adapters.external.inputs.preparation import InputFiles, Launch
from asktell_adapters.external.inputs.templates import BRACES, checked_markers
from asktell_adapters.external.outputs import failures
from asktell_adapters.external.outputs.collection import OutputFiles
from asktell_adapters.external.outputs.observations import UnpairedFileError
from asktell_adapters.external.process import ProcessGroup
from asktell_adapters.files.text import FileError, printable

PathLike = str | os.PathLike[str]
Words = Sequence[PathLike | float]
NeededOutputs = Callable[[Collection[str]], Collection[str]]
Point = Mapping[str, Any] | Sequence[float]

# By program, outside the object, so that copies sent to a cluster's worker are stopped as one.
_running: dict[ProcessGroup, str] = {}

_log = logging.getLogger("asktell")


class SimulatorError(AskTellError):
    """An attempt gave no result. The message has the reason and the attempt's folder.

    `interrupted` says that a signal from outside ended the program, as a batch system's does.
    """

    def __init__(self, *args: object, interrupted: bool = False) -> None:
        super().__init__(*args)
        self.interrupted = interrupted


class Program:
    """Runs a command, without a shell, in a new folder for each attempt, and reads its outputs.

    Args:
        command: The program and its arguments, or a list of such steps. `{name}` or
            `{name:8.4f}` stands for a parameter, and there are `{seed}`, `{id}` and `{here}`.
        here: The folder that `{here}` and the paths of input files refer to.
        templates: Files to write before the run, each mapped to the template to fill in.
        markers: The two texts around a name, in place of braces.
        exponents: Whether a template may get a number such as 2e-05, where it gives no format.
        derived: Further names, each with an expression of the parameters.
        copy: Files, folders and patterns to copy into the attempt's folder.
        link: The same, for large inputs that the program only reads.
        stdin: A file of the attempt's folder to give as standard input.
        env: Variables to add to the environment, with names filled in.
        result: Where the result is: `file`, and one of `regex`, `column`, `key` and `xpath`.
            By default it is the last line printed.
        outputs: Named outputs, each found as `result` is. With `all`, it is a series.
        match: The data to match: `file`, and perhaps `on` and `sigma`. See `objective`.
        fail_if: A `regex`, and perhaps a `file`, that shows a failure despite exit status 0.
        dakota: True or "aprepro" to exchange Dakota's parameters and results files.
        responses: The names or the number of a Dakota driver's responses.
        timeout: Seconds after which the program and all that it started are killed.
        folder: Where the attempts' folders go. By default, a temporary folder.
        keep: Whose folders stay: "failures" or "all".
    """

    def __init__(
        self,
        command: Words | Sequence[Words],
        *,
        here: PathLike = ".",
        templates: Mapping[str, PathLike] | None = None,
        markers: Sequence[str] = BRACES,
        derived: Mapping[str, str] | None = None,
        copy: Sequence[PathLike] = (),
        link: Sequence[PathLike] = (),
        stdin: PathLike | None = None,
        env: Mapping[str, PathLike | float] | None = None,
        result: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        match: Mapping[str, Any] | None = None,
        fail_if: str | Mapping[str, str] | Sequence[str | Mapping[str, str]] = (),
        dakota: bool | str = False,
        responses: int | Sequence[str] | None = None,
        timeout: float | None = None,
        folder: PathLike | None = None,
        keep: str = "failures",
        exponents: bool = True,
    ) -> None:
        if not isinstance(exponents, bool):
            raise SettingsError("exponents must be true or false")
        if dakota not in (False, True, "aprepro"):
            raise SettingsError('dakota must be true, false or "aprepro"')
        if dakota and result is not None:
            raise SettingsError("dakota reads its own results file, so leave result out")
        if responses is not None and not dakota:
            raise SettingsError("responses are those of a Dakota driver, so set dakota = true")
        if keep not in ("failures", "all"):
            raise SettingsError('keep must be "failures" or "all"')
        if timeout is not None and not (
            isinstance(timeout, numbers.Real) and float(min(timeout, 1)) > 0
        ):
            raise SettingsError(f"timeout must be a number of seconds above 0, not {timeout!r}")
        self._keep = keep
        self._timeout = None if timeout is None else min(timeout, 1e8)
        self._folder = None if folder is None else Path(folder).absolute()
        self._token = uuid.uuid4().hex
        self._rules, self._alarmed = failures.Rule.all_of(fail_if), False
        home, marks = Path(here).absolute(), checked_markers(markers)
        steps = Command(command, {} if env is None else env, stdin, home, marks)
        descriptors = () if responses is None else dakota_files.descriptors_of(responses)
        self.outputs = OutputFiles(result, outputs, descriptors if dakota else None, match, home)
        written = [*failures.PRINTED, *(rule.file for rule in self._rules if rule.file)]
        written += [dakota_files.PARAMETERS, dakota_files.RESULTS] * bool(dakota)
        deck = Deck(
            home,
            marks,
            {} if templates is None else templates,
            copy,
            link,
            {*map(PurePath, written), *self.outputs.files},
            self._folder,
            exponents,
        )
        self.inputs = InputFiles(
            deck, steps, home, marks, dakota, descriptors, Derived(derived or {})
        )

    @property
    def objective(self) -> "asktell.Match | None":
        """The data of `match`, to give to `minimize`."""
        return self.outputs.observations.objective if self.outputs.observations else None

    def check(
        self, names: Collection[str], fixed: Collection[str] = (), max_seed: int | None = None
    ) -> None:
        """Refuse or warn of mistakes that show before any run. `names` may be the whole space."""
        self.inputs.check(names, fixed, max_seed)
        self.outputs.bind(names)
        entries = names.items() if isinstance(names, Mapping) else ()
        start = {name: own.start for name, own in entries if hasattr(own, "start")}
        if len(start) == len(names) and (fault := self.inputs.derived.undefined(start)):
            raise SettingsError(f"{fault} at the start; move the start")

    def resolution(self, space: object) -> dict[str, tuple[float, float]]:
        """The least absolute and relative change of each real that its formats let through."""
        if isinstance(space, Mapping):
            self.check(space)
            return self.inputs.resolution(space)
        try:
            starts = np.asarray(space, dtype=float).ravel().tolist()
            reals = {f"x{i}": asktell.Real(start) for i, start in enumerate(starts)}
        except (TypeError, ValueError):
            return {}  # the optimizer says what is wrong with it
        # A vector reaches the program by position, whatever labels pandas gave it.
        labels = list(space.keys()) if hasattr(space, "keys") else []
        names = labels if labels and all(isinstance(label, str) for label in labels) else reals
        found = self.resolution(reals)
        return {name: found[own] for name, own in zip(names, reals, strict=True) if own in found}

    def expect(self, needed_outputs: NeededOutputs, has_objective: bool) -> None:
        """Hear from `minimize` which outputs it needs, and refuse one that no run will give."""
        self.outputs.expect(
            needed_outputs(self.outputs.declared), has_objective, self.inputs.names or ()
        )

    def paired_again(self, run: Any) -> Any:
        """A recorded run's outputs in the rows of this data file, or None if there is none."""
        observations = self.outputs.observations
        return observations.paired_again(run) if observations else None

    def prepare(self, folder: PathLike, x: Point, seed: int = 1, trial_id: int = 0) -> Launch:
        """Write an attempt's input files into a folder, and say how to run them."""
        try:
            return self.inputs.write(Path(folder).absolute(), _named(x), seed, trial_id)
        except OSError as error:
            raise SettingsError(f"cannot prepare the folder of an attempt: {error}") from error

    def __call__(self, x: Point, seed: int = 1, trial_id: int = 0) -> Any:
        """A number; or with `outputs`, a dict of numbers and arrays."""
        folder = self._new_folder(trial_id)
        try:
            launch = self.prepare(folder, x, seed, trial_id)
            if fault := self.inputs.derived.undefined(params := _named(x)):
                raise SimulatorError(f"{fault} at this point")
            result = self._attempt(folder, launch, params, trial_id)
        except SimulatorError as error:
            message = printable(f"{error} [folder: {folder}]")
            raise SimulatorError(message, interrupted=error.interrupted) from None
        except UnpairedFileError as error:
            raise SettingsError(printable(f"{error} [folder: {folder}]")) from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if self._keep != "all":
            shutil.rmtree(folder, ignore_errors=True)
        return result

    def stop(self) -> None:
        """End the attempts that threads of this process are running."""
        groups = [group for group, token in _running.copy().items() if token == self._token]
        with ThreadPoolExecutor(len(groups) or 1) as pool:  # so that their grace periods overlap
            for group in groups:
                pool.submit(group.end)

    def _new_folder(self, trial_id: int) -> Path:
        # Never a name used before, so that no earlier attempt's file can pass for a result.
        name = f"{'' if self._folder else 'asktell-'}{trial_id:06}-{uuid.uuid4().hex[:8]}"
        try:
            folder = (self._folder or Path(tempfile.gettempdir())) / name
            folder.mkdir(0o777 if self._folder else 0o700, parents=True)
        except OSError as error:
            raise SettingsError(f"cannot prepare the folder of an attempt: {error}") from error
        return folder

    def _attempt(
        self, folder: Path, launch: Launch, params: dict[str, Value], trial_id: int
    ) -> Any:
        began, linked = folder.stat().st_mtime, self.inputs.deck.linked_states()
        try:
            ignored = self._run(folder, launch, began)
        finally:
            self.inputs.deck.require_unchanged(linked)
        try:
            if breach := failures.breach(self._rules, folder):
                raise SimulatorError(breach)
            result = self.outputs.read(folder, params)
        except FileError as error:
            said = failures.cause(folder, began, or_last_words=bool(ignored))
            # At the start the data are at fault; later on, a run that ended early.
            if isinstance(error, UnpairedFileError) and trial_id == 0 and not said:
                raise
            because = f". It said: {said}" if said and said[:60] not in str(error) else ""
            raise SimulatorError(f"{ignored}no result: {error}{because}") from None
        if not (self._rules or self._alarmed) and (alarm := failures.alarm(folder, began)):
            self._alarmed = True
            _log.warning(
                "trial %d gave a result, but %s. If such runs are failures, set fail_if",
                *(trial_id, printable(alarm)),
            )
        return result

    def _run(self, folder: Path, launch: Launch, began: float) -> str:
        """Gives the start of a message, if an exit status was passed over as Dakota does."""
        group, ignored = ProcessGroup(), ""
        _running[group] = self._token
        try:
            with group.limited_to(self._timeout):
                for number, words in enumerate(launch.steps, 1):
                    status = self._run_step(group, folder, launch, number)
                    if group.timed_out:
                        raise SimulatorError(f"timed out after {self._timeout:g} s")
                    if not status:
                        continue
                    ending = f"step {number}: " * (len(launch.steps) > 1) + failures.ending(status)
                    interrupted = failures.was_interrupted(status)
                    lenient = self.inputs.dakota and 0 < status < dakota_files.ABORT_STATUS
                    if lenient and not interrupted:
                        ignored = ignored or f"{ending}, and "
                        continue
                    said = failures.breach(self._rules, folder) or failures.cause(
                        folder, began, or_last_words=True
                    )
                    hint = self.inputs.command.misplaced(words, said, folder)
                    raise SimulatorError(
                        ending + f": {said}" * bool(said) + hint, interrupted=interrupted
                    )
        finally:
            del _running[group]
        return ignored

    def _run_step(self, group: ProcessGroup, folder: Path, launch: Launch, number: int) -> int:
        stdin = folder / launch.stdin if launch.stdin else None
        if stdin and not stdin.is_file():  # an earlier step may be the one to write it
            if number == len(launch.steps):
                raise SimulatorError(f"no step wrote {launch.stdin}, which is to be stdin")
            stdin = None
        words = self.inputs.located(launch, number - 1, folder)
        try:
            return group.run(words, folder, launch.env, stdin)
        except (OSError, ValueError) as error:
            raise SettingsError(
                f"cannot start {words[0]}: {getattr(error, 'strerror', error)}; check the first "
                "word of command, and that it is executable. A script needs a #! line with a "
                "plain line end"
            ) from error


def _named(x: Point) -> dict[str, Value]:
    named = x if isinstance(x, Mapping) else {f"x{i}": value for i, value in enumerate(x)}
    return {name: _plain(value) for name, value in named.items()}


def _plain(value: Any) -> Value:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    return int(value) if isinstance(value, numbers.Integral) else float(value)
