"""The steps that an attempt runs, with their environment and standard input."""

import itertools
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePath

from asktell import SettingsError
from asktell_adapters.external.inputs import tree
from asktell_adapters.external.inputs.deck import Deck
from asktell_adapters.external.inputs.fields import Value, plain
from asktell_adapters.external.inputs.templates import Markers, Template
from asktell_adapters.files.keys import text_of

_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")
_SHELL_WORD = re.compile(r"[12&]?>>?(&[12]|[\w./]+\.\w+|/dev/null)?|<([\w./]+\.\w+)?|\|\|?|&&?|;")
_HARMLESS = re.compile(r"[\w@+=:,./-]+")


class Command:
    def __init__(
        self, command: object, env: object, stdin: object, here: Path, markers: Markers
    ) -> None:
        self._words, self._variables = _steps(command), _variables(env)
        self._here, self._markers = here, markers
        self.stdin = None if stdin is None else tree.inside("stdin", _name(stdin))
        self._steps: list[list[Template]] = []
        self._env: dict[str, Template] = {}

    def bind(self, names: Collection[str], deck: Deck) -> list[str]:
        """Find the places of these names. Gives warnings."""
        if self.stdin and len(self._words) == 1 and not deck.has(self.stdin):
            raise SettingsError(
                f"stdin is {self.stdin}, which is not in the attempt's folder; "
                "list it under templates or copy"
            )
        self._steps = [
            [Template.of("command", word, names, self._markers) for word in words]
            for words in self._words
        ]
        self._env = {
            name: Template.of(f"env {name}", text, names, self._markers)
            for name, text in self._variables.items()
        }
        return [*self._shell_words(deck), *self._shell_variables()]

    @property
    def templates(self) -> list[Template]:
        return [*(word for step in self._steps for word in step), *self._env.values()]

    def _shell_words(self, deck: Deck) -> Iterator[str]:
        for words in self._words:
            for word, following in zip(words, [*words[1:], ""], strict=True):
                if not _SHELL_WORD.fullmatch(word):
                    continue
                remedy = {
                    "<": f'set stdin = "{word[1:] or following}"',
                    "&": "list the steps, as in command = [[...], [...]]",
                    ";": "list the steps, as in command = [[...], [...]]",
                    "|": "list the steps with a file between them",
                }.get(word[0], "read what it prints from stdout.txt")
                message = (
                    f"command has the word {word!r}, which the program gets as it is, since no "
                    f'shell runs it; {remedy}, or write ["sh", "-c", "..."]'
                )
                if word[0] == "<" and deck.has(PurePath(word[1:] or following)):
                    raise SettingsError(message)
                yield message

    def _shell_variables(self) -> Iterator[str]:
        for name, text in self._variables.items():
            if found := re.search(rf"\$\{{?{re.escape(name)}\b\}}?", text):
                yield f"env {name} holds {found[0]}, which no shell fills in; write it out"

    def require_text_stays_text(self, choices: Mapping[str, Collection[Value]]) -> None:
        """A shell would take a category such as `a;b` for code, if it stood in its script."""
        for step in self._steps:
            for word in _scripts(step):
                for field in word.fields:
                    for value in choices.get(field.name, ()):
                        if isinstance(value, str) and not _HARMLESS.fullmatch(value):
                            raise SettingsError(
                                f"command has {field.text} in a shell's script, which would read "
                                f'{value!r} as code; set env = {{ CHOICE = "{field.text}" }} '
                                'and write "$CHOICE" there'
                            )

    def environment(self, values: Mapping[str, Value]) -> dict[str, str]:
        return {name: template.filled(values) for name, template in self._env.items()}

    def steps(self, values: Mapping[str, Value]) -> list[list[str]]:
        return [[word.filled(values) for word in step] for step in self._steps]

    def located(
        self, words: list[str], folder: Path, path: str | None, any_script: bool
    ) -> list[str]:
        """A relative program is looked for in the attempt's folder, on PATH, then in `here`."""
        program = words[0]
        on_path = None if os.path.dirname(program) else shutil.which(program, path=path)
        for candidate in (folder / program, on_path, self._here / program):
            if candidate and os.path.isfile(candidate):
                program = os.path.abspath(candidate)
                break
        if (any_script or program.endswith(".sh")) and _lacks_interpreter(program):
            return ["/bin/sh", program, *words[1:]]  # as a shell and Dakota do
        return [program, *words[1:]]

    def misplaced(self, words: list[str], complaint: str, folder: Path) -> str:
        """A hint, if a file that the command or its complaint names was left behind in `here`."""
        for word in [*words[1:], *re.findall(r"[\w./-]*\w", complaint)]:
            if os.path.isfile(self._here / word) and not os.path.exists(folder / word):
                path = f"{'here'.join(self._markers)}/{word}, or " * (word in words)
                return (
                    f". Each attempt runs in a new folder, so {word} may need to be {path}listed "
                    "under copy"
                )
        return ""


def _scripts(step: list[Template]) -> Iterator[Template]:
    """The words that a shell will parse."""
    if PurePath(step[0].text).suffix.lower() in (".bat", ".cmd"):
        yield from step[1:]
    in_shell = False
    for word, following in itertools.pairwise(step):
        in_shell = in_shell or PurePath(word.text).name in _SHELLS
        if in_shell and re.fullmatch(r"-[a-z]*c[a-z]*", word.text):
            yield following


def _lacks_interpreter(program: str) -> bool:
    if os.name != "posix" or not (
        os.path.isfile(program) and os.access(program, os.R_OK | os.X_OK)
    ):
        return False
    with open(program, "rb") as file:
        start = file.read(256)
    return not start.startswith(b"#!") and b"\0" not in start


def _name(value: object) -> str:
    return text_of(os.fspath(value) if isinstance(value, os.PathLike) else value, "stdin")


def _is_word(word: object) -> bool:
    return isinstance(word, str | os.PathLike | int | float) and "\0" not in str(word)


def _steps(command: object) -> list[list[str]]:
    if not isinstance(command, list | tuple) or not command:
        raise SettingsError(
            'command must be a list of words, such as ["{here}/model", "--rate", "{rate}"], '
            "since no shell runs it"
        )
    steps = command if all(isinstance(step, list | tuple) for step in command) else [command]
    if not all(step and all(map(_is_word, step)) for step in steps):
        raise SettingsError(
            "command must be a list of words, each text or a number, or a list of such lists"
        )
    return [[str(word) for word in step] for step in steps]


def _variables(env: object) -> dict[str, str]:
    if not isinstance(env, Mapping) or not all(
        isinstance(name, str) and re.fullmatch(r"[^=\0]+", name) and _is_word(value)
        for name, value in env.items()
    ):
        raise SettingsError('env must map names to texts, as in { OMP_NUM_THREADS = "1" }')
    return {name: plain(value) for name, value in env.items()}
