"""Filling `{name}` in arguments and input decks. Every other brace is left alone."""

import difflib
import logging
import re
from collections.abc import Collection, Mapping

from asktell import SettingsError

_BRACED = re.compile(r"\{([^{}\n]{1,200})\}")
_DOUBLED = re.compile(r"\{\{([^{}\n]{1,200})\}\}")

_log = logging.getLogger("asktell")


def filled(text: str, values: Mapping[str, str]) -> str:
    return _BRACED.sub(lambda match: values.get(match[1], match[0]), text)


def check_placeholders(
    sources: Mapping[str, str], needed: Collection[str], known: Collection[str]
) -> None:
    """Refuse a placeholder that looks like an unused name, and warn of other unused parameters."""
    used = {match[1] for text in sources.values() for match in _BRACED.finditer(text)}
    for source, text in sources.items():
        if doubled := [name for name in _DOUBLED.findall(text) if name in known]:
            _log.warning(
                "%s: {{%s}} keeps its outer braces; one pair is enough", source, doubled[0]
            )
    unused = {name.lower(): name for name in known if name not in used}
    if not unused:
        return
    for source, text in sources.items():
        strangers = {match[1]: match for match in _BRACED.finditer(text) if match[1] not in known}
        for word, match in list(strangers.items())[:1000]:
            bare = word.partition(":")[0].strip().lower()
            near = difflib.get_close_matches(bare, unused, n=1, cutoff=0.75)
            is_shell_variable = text[: match.start()].endswith("$")
            if (
                near
                and not is_shell_variable
                and (unused[near[0]] in needed or source == "command")
            ):
                line = (
                    ""
                    if source == "command"
                    else f", line {text.count(chr(10), 0, match.start()) + 1}"
                )
                raise SettingsError(
                    f"{source}{line}: {match[0]!r} is not a known name. "
                    f"Did you mean {{{unused[near[0]]}}}?"
                )
    if idle := [name for name in needed if name not in used]:
        _log.warning("neither the command nor a template uses {%s}", "}, {".join(idle[:10]))
