"""The tables `[[prior]]`, and the files of places or covariances that they name."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import asktell
from asktell_adapters.files import sources, summaries, tables
from asktell_adapters.files.keys import table_of, text_of
from asktell_adapters.files.numbers import Numbers
from asktell_adapters.files.text import FileError, quoted, suggestion

_FILES = ("file", "covariance", "places")
_OPTIONS = ("length", "sd", "kind")
_AXES = ("x", "y", "z")
_MOST_BYTES = 2**28


def priors_of(given: object, here: Path, parameters: Collection[str]) -> list[asktell.Prior]:
    return [
        _prior(own, here, parameters) for own in (given if isinstance(given, list) else [given])
    ]


def _prior(table: object, here: Path, parameters: Collection[str]) -> asktell.Prior:
    example = '{ places = "points.csv", length = 250, sd = 0.8 }'
    given = table_of(table, "prior", (*_FILES, *_OPTIONS), example)
    if len(keys := given.keys() & _FILES) != 1:
        raise asktell.SettingsError("a prior names one file, as its covariance or as its places")
    [key] = keys
    path = here / text_of(given.pop(key), f"{key} in prior")
    is_of_places = key == "places" or (key == "file" and "length" in given)
    if is_of_places:
        names, stated = _places(path, parameters)
    else:
        names, stated = (_packed if path.suffix == ".npz" else _covariance)(path, parameters)
    try:
        return asktell.Prior(names, **stated | given)
    except asktell.SettingsError as error:
        raise FileError(f"{path}: {error}") from None


def _table(path: Path, parameters: Collection[str]) -> tuple[tables.Table, list[str]]:
    """Also the name of each row, from the column `name` or else the first."""

    def header_of(text: str) -> tables.Header:
        return tables.first_header(text, str(path))

    text = sources.table_text(path, str(path), None, header_of, _MOST_BYTES)
    table = tables.Table(text, header_of(text), str(path), align=True)
    column = table.header.place("name", table.name) or 0
    summaries.drop(table)
    spellings = {tables.key_of(name): name for name in parameters}
    names = [tables.from_text(row[column]) for row in table.rows]
    for i, name in enumerate(names):
        if name not in parameters and tables.key_of(name) not in spellings:
            hint = suggestion(name, [*parameters][:1000])
            raise FileError(f"{table.where(i)}: {quoted(name)} is no parameter.{hint}")
    return table, [n if n in parameters else spellings[tables.key_of(n)] for n in names]


def _numbers(table: tables.Table, columns: list[str]) -> Numbers:
    found = np.column_stack([table.numbers(column) for column in columns])
    for row, column in np.argwhere(~np.isfinite(found))[:1]:
        raise FileError(f"{table.where(row)}: there is no value for {columns[column]}")
    return found


def _places(path: Path, parameters: Collection[str]) -> tuple[list[str], dict[str, Any]]:
    table, names = _table(path, parameters)
    if not (axes := tables.present(table.header, _AXES)):
        raise FileError(f"{path}, line {table.header.line}: there is no column x, y or z")
    stated = {"places": _numbers(table, axes)}
    if tables.present(table.header, ["sd"]):
        stated["sd"] = _numbers(table, ["sd"])[:, 0]
    return names, stated


def _covariance(path: Path, parameters: Collection[str]) -> tuple[list[str], dict[str, Any]]:
    table, names = _table(path, parameters)
    if len(table.header.names) > len(names) + 1:
        raise FileError(f"{path} has more columns than rows; a covariance has one of each by name")
    return names, {"covariance": _numbers(table, names or ["name"])}


def _packed(path: Path, parameters: Collection[str]) -> tuple[list[str], dict[str, Any]]:
    """NumPy's archive, for a matrix that is too large for text."""
    try:
        with np.load(path) as archive:
            return archive["names"].tolist(), {"covariance": archive["covariance"]}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise FileError(
            f"cannot read the arrays names and covariance from {path}: {error}"
        ) from None
