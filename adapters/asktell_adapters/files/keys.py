"""Tables of settings, whose keys match in any letter case and are never ignored."""

from collections.abc import Collection, Mapping
from typing import Any

from asktell import SettingsError
from asktell_adapters.files.text import suggestion


def table_of(value: object, where: str, known: Collection[str], example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise SettingsError(f"{where} must be a table, such as {example}")
    table: dict[str, Any] = {}
    for key, entry in value.items():
        name = str(key).lower()
        if name not in known:
            raise SettingsError(
                f"{where} has no key {key!r}.{suggestion(name, known)} It takes {', '.join(known)}."
            )
        if name in table:
            raise SettingsError(f"{where} has {key!r} twice")
        table[name] = entry
    return table


def text_of(value: object, what: str) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise SettingsError(f"{what} must be text")
    return value


def texts_of(value: object, what: str) -> tuple[str, ...]:
    """One text stands for a list of one."""
    entries = value if isinstance(value, list | tuple) else [value]
    return tuple(text_of(entry, f"each entry of {what}") for entry in entries)
