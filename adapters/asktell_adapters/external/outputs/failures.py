"""Telling that an attempt failed, and finding the line that says why."""

import contextlib
import re
import signal
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from asktell_adapters.external.inputs.tree import inside
from asktell_adapters.external.outputs import searching
from asktell_adapters.files.keys import table_of, text_of
from asktell_adapters.files.text import FileError, opened

PRINTED = ("stderr.txt", "stdout.txt")

_LOG_ENDINGS = (".err", ".log", ".rpt", ".lst", ".msg")
_TAIL = 2**16
_LONGEST = 300
_GRAVE = re.compile(
    r"(?:error|exception)\b|\b(?:fatal|severe|panic(?:ked)?|assertion|segmentation fault|"
    r"received signal)\b",
    re.IGNORECASE,
)
_ALARM = re.compile(r"\W*(?:fatal|severe)\b(?![\w ]*[:=]\s*0\b)", re.IGNORECASE)
_TROUBLE = re.compile(
    r"\b(?:cannot|can't|could not|unable to|no such|not found|denied|invalid|illegal|failed|"
    r"failure|out of memory|diverged|not converge|too (?:large|small|many))\b",
    re.IGNORECASE,
)
# Stack frames, launchers' notices, warnings, and errors that are quantities or counts of none.
_BESIDE_THE_POINT = re.compile(
    r"^\s*(?:#\d+ |at \S+\(|\.\.\. \d+ more)|backtrace|^\W*(?:warning|note|info)\b|mpi_abort|"
    r"^srun: |exceptions are signalling|\b(?:no|0) (?:\w+ )?errors?\b|"
    r"\berror\b[ (%).]*[=:.]\s*[-+]?[\d.]+(?:[ed][-+]?\d+)?\s*(?:$|[,;%]|\w+\s*=)",
    re.IGNORECASE,
)
_FROM_OUTSIDE = {
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGKILL")
    if hasattr(signal, name)  # Windows lacks the last two
}


class Rule(NamedTuple):
    """One entry of `fail_if`."""

    regex: str
    file: str | None

    @classmethod
    def all_of(cls, value: object) -> list[Self]:
        rules = []
        for entry in value if isinstance(value, list | tuple) else [value]:
            entry = {"regex": entry} if isinstance(entry, str) else entry
            example = '{ file = "run.err", regex = "Severe" }'
            table: Mapping[str, str] = table_of(entry, "fail_if", ("regex", "file"), example)
            searching.count_groups(
                text_of(table.get("regex"), "regex in fail_if"), "regex in fail_if"
            )
            if "file" in table:
                inside("file in fail_if", text_of(table["file"], "file in fail_if"))
            rules.append(cls(table["regex"], table.get("file")))
        return rules

    def breach(self, folder: Path) -> str | None:
        """The line that matches. A log that was never written reports no failure."""
        for name in [self.file] if self.file else PRINTED:
            if not (folder / name).exists():
                continue
            with opened(folder / name, name) as file:
                for text in file.windows_from_end():
                    for match in searching.matches(self.regex, text):
                        start = text.rfind("\n", 0, match.start()) + 1
                        line = text[max(start, match.start() - _LONGEST // 2) :].partition("\n")[0]
                        return f"fail_if matches {name}: {line.strip()[:_LONGEST]}"
        return None


def breach(rules: list[Rule], folder: Path) -> str | None:
    try:
        return next(filter(None, (rule.breach(folder) for rule in rules)), None)
    except FileError as error:
        return f"fail_if cannot tell: {error}"


def was_interrupted(status: int) -> bool:
    """A shell or a launcher passes a signal on as 128 and its number."""
    return -status in _FROM_OUTSIDE or status - 128 in _FROM_OUTSIDE


def ending(status: int) -> str:
    with contextlib.suppress(ValueError):
        if status < 0:
            return f"killed by {signal.Signals(-status).name}"
    return f"exit status {status}"


def cause(folder: Path, since: float, or_last_words: bool) -> str:
    """The first complaint, as later ones mostly follow from it. Empty if there is none."""
    texts = dict(_tails(folder, since))
    errors = texts.get("stderr.txt", [])
    if exception := _python_exception(errors):
        return exception[:_LONGEST]
    for names, pattern in (
        (PRINTED[:1], _GRAVE),
        (PRINTED[:1], _TROUBLE),
        (texts, _GRAVE),
        (texts if or_last_words else (), _TROUBLE),
    ):
        for name in names:
            lines = texts.get(name, [])
            for i, line in enumerate(lines):
                if pattern.search(line) and not _BESIDE_THE_POINT.search(line):
                    # A heading such as "FATAL ERROR:" has its matter on the next line.
                    said = " ".join(lines[i : i + 1 + line.endswith(":")])
                    return f"{name}: " * (name not in PRINTED) + " ".join(said.split())[:_LONGEST]
    last = errors or texts.get("stdout.txt", [])
    telling = [line for line in last if re.search(r"[^\W\d_]{3}", line)]
    return telling[-1].strip()[:_LONGEST] if telling and or_last_words else ""


def alarm(folder: Path, since: float) -> str | None:
    """A line that calls the run fatally flawed, although it gave a result."""
    for name, lines in _tails(folder, since):
        for line in lines:
            if _ALARM.match(line):
                return f"{name} has {line.strip()[:_LONGEST]!r}"
    return None


def _tails(folder: Path, since: float) -> Iterator[tuple[str, list[str]]]:
    """What was printed, then the logs written since the attempt began."""
    logs: list[str] = []
    with contextlib.suppress(OSError):
        paths = (path for path in folder.iterdir() if path.suffix.lower() in _LOG_ENDINGS)
        logs = sorted(path.name for path in paths if path.stat().st_mtime >= since)
    for name in (*PRINTED, *logs[:10]):
        with contextlib.suppress(FileError), opened(folder / name) as file:
            lines = file.tail(_TAIL).split("\n")
            yield name, [line[: 4 * _LONGEST].rstrip() for line in lines if line.strip()]


def _python_exception(lines: list[str]) -> str | None:
    starts = [i for i, line in enumerate(lines) if line.startswith("Traceback (most recent call")]
    after = lines[starts[-1] + 1 :] if starts else []
    return next((line for line in after if not line[0].isspace()), None)
