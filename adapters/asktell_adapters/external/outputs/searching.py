"""The user's regular expressions, which may be neither huge nor endless."""

import re
import time
from collections.abc import Iterator

import regex

from asktell import SettingsError
from asktell_adapters.files.text import WINDOW, FileError

_SEARCH_SECONDS = 10  # for up to 16 MiB; only a runaway pattern needs as long


def count_groups(pattern: str, what: str) -> int:
    """Refuses a pattern that is not valid."""
    try:
        # The standard module's limits on repeats come first: `regex` would expand them.
        groups = re.compile(pattern).groups
        if any(int(n) > 1000 for n in re.findall(r"\{(\d{1,10})", pattern)):
            raise ValueError("a repeat count is over 1000")
        regex.compile(pattern)
    except (re.error, regex.error, ValueError, OverflowError, RecursionError) as error:
        raise SettingsError(f"{what} is not valid: {error}") from error
    return groups


def matches(pattern: str, text: str) -> "Iterator[regex.Match[str]]":
    seconds = _SEARCH_SECONDS * max(1, len(text) // (8 * WINDOW))
    deadline = time.monotonic() + seconds
    try:
        compiled = regex.compile(pattern, regex.MULTILINE)
        for match in compiled.finditer(text, timeout=seconds, concurrent=True):
            yield match
            if time.monotonic() > deadline:
                raise TimeoutError
    except TimeoutError:
        raise FileError(
            "the regex takes too long on this output; begin it with fixed text"
        ) from None
