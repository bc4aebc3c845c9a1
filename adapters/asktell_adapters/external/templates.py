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
            _log.warning("%s: {{%s}} keeps its outer braces; use one pair", source, doubled[0])
        # A deck has braces of its own, so there only a likeness to a parameter is suspect.
        unused = [name for name in (known if source == "command" else needed) if name not in used]
        strangers = {match[1]: match for match in _BRACED.finditer(text) if match[1] not in known}
        for word, match in list(strangers.items())[:1000]:
            meant = _meant(word, unused, "seed" not in used)
            if meant and not text.endswith("$", 0, match.start()):  # ${word} is the shell's
                line = text.count("\n", 0, match.start()) + 1
                where = source if source == "command" else f"{source}, line {line}"
                raise SettingsError(
                    f"{where}: {match[0]!r} is not a known name. Did you mean {{{meant}}}?"
                )
    if idle := [name for name in needed if name not in used]:
        _log.warning("neither the command nor a template uses {%s}", "}, {".join(idle[:10]))


def _meant(word: str, unused: list[str], lacks_seed: bool) -> str | None:
    bare = word.partition(":")[0].strip().lower()
    spellings = {name.lower(): name for name in unused}
    if near := difflib.get_close_matches(bare, spellings, n=1, cutoff=0.75):
        return spellings[near[0]]
    return "seed" if lacks_seed and "seed" in bare and bare.isidentifier() else None
