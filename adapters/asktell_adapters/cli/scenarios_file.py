"""The scenarios of a TOML file, which are a table there or a file of their own."""

from pathlib import Path
from typing import Any

import asktell
from asktell_adapters.files.named_rows import read_named_rows
from asktell_adapters.files.text import FileError


def scenarios_of(given: Any, here: Path, parameters: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """By name, and checked. A file has the names in `scenario` or `plan`, or else numbers them."""
    if not isinstance(given, str):
        return _checked(given, parameters)
    read = read_named_rows(here / given, "scenario", "plan", is_optional=True)
    try:
        return _checked(read.rows, parameters)
    except asktell.SettingsError as error:
        places = (at for name, at in read.places.items() if f"scenario {name}:" in str(error))
        is_a_column = "is a parameter" in str(error)
        raise FileError(
            f"{read.header if is_a_column else next(places, read.header)}: {error}"
        ) from None


def _checked(given: Any, parameters: dict[str, Any]) -> dict[str, dict[str, Any]]:
    names = dict.fromkeys(parameters, asktell.Real(0.0))
    return asktell.Optimizer(names, budget=1, scenarios=given).scenarios


def as_choices(scenarios: dict[str, dict[str, Any]]) -> dict[str, asktell.Choice]:
    """Each setting as if it were a parameter, for what reads or writes those."""
    rows = list(scenarios.values())
    return {key: asktell.Choice.among([own[key] for own in rows]) for key in (rows or [{}])[0]}
