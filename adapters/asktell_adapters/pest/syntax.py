"""How a control file's lines are split and unquoted, as PEST++ does it."""

import re
import shlex
from pathlib import Path

from asktell_adapters.files.text import FileError

_QUOTED = r""""[^"]*"|'[^']*'"""
_WORD = re.compile(rf"{_QUOTED}|\S+")
_OPTION = re.compile(rf"(\w+)\s*\(((?:{_QUOTED}|[^)])*+)\)")
_SHELL_WORD = re.compile(r"""(>\s*)?("(?:\\.|[^"\\])*"|'[^']*'|(?:\\.|[^\s"'<>|&;=\\])+)""")
_WINDOWS_PATH = re.compile(r"([A-Za-z]:|[\w. -]+)(\\(\.\.?|\w[\w. ()#-]*))+")
_FOR_A_SHELL = re.compile(r"[|&;<>*?$`()=~]")


def without_comment(line: str, marks: str = "#") -> str:
    """One begins with a word that is not in quotes. A line that begins with ~ is one too."""
    for found in re.finditer(rf"(?<![^\s(=,])(?:{_QUOTED})|(?<!\S)[{marks}]", line):
        if found[0] in marks:
            line = line[: found.start()]
            break
    return "" if line.lstrip().startswith("~") else line.strip()


def unquoted(text: str) -> str:
    return text.strip()[1:-1].strip() if re.fullmatch(_QUOTED, text.strip()) else text.strip()


def words(text: str) -> list[str]:
    return [*map(unquoted, _WORD.findall(text))]


def options(line: str) -> dict[str, str]:
    """Of a line such as ++lambdas(0.1, 1) parcov("my prior.cov"). Names get small letters."""
    return {name.lower(): unquoted(value) for name, value in _OPTION.findall(line)}


def path(name: str) -> str:
    return name.replace("\\", "/")


def command(line: str, folder: Path, here: str) -> list[str]:
    """As a step of a run. PEST gives the line to a shell, which is kept where the line needs one.

    A run has a folder of its own, so a path that leaves the model's `folder` begins with `here`.
    """
    if not is_file(folder / path(unquoted(line))):
        line = unquoted(line)
    needs_shell = bool(_FOR_A_SHELL.search(line))

    def for_posix(found: re.Match[str]) -> str:
        redirection, word = found[1] or "", found[2]
        bare = unquoted(word)
        # In quotes, a backslash is more often an escape such as \n, unless the word looks a file.
        is_a_file = found.start() == 0 or re.search(r"^\.\.?\\|^\w:|\.\w{1,4}$", bare)
        if _WINDOWS_PATH.fullmatch(bare) and (word == bare or is_a_file):
            word, bare = path(word), path(bare)
        if bare.startswith("../") and not redirection:
            word = ('"$0"' if needs_shell else shlex.quote(here)) + "/" + word
        return redirection + word

    line = _SHELL_WORD.sub(for_posix, line)
    try:
        parts = shlex.split(line)
    except ValueError as error:
        raise FileError(f"the model's command line cannot be read: {error}") from None
    if not needs_shell:
        return parts
    return ["sh", "-c", f'PATH="$PATH:." ; {line}', *[here] * ('"$0"/' in line)]


def is_file(file: Path) -> bool:
    try:
        return file.is_file()
    except (OSError, ValueError):
        return False
