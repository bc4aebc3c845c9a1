"""The TOML file and the data file that say what a control file says."""

import csv
import glob
import io
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

import asktell
from asktell_adapters.files.tables import as_text
from asktell_adapters.files.text import FileError, printable
from asktell_adapters.pest import syntax
from asktell_adapters.pest.control_file import ControlFile
from asktell_adapters.pest.problem import Problem

_MOST_IN_TEXT = 500  # parameters of a covariance
_PESTS_OWN = re.compile(r"\.(rei|rec|res|rst|rmr|rns|sen|seo|iobj|ipar|isen)")


def translated(source: Path, settings: Path, data: Path) -> tuple[dict[Path, bytes], list[str]]:
    """The contents of `settings`, of `data` and of any files of priors; and what they leave out."""
    problem, here = Problem(ControlFile(source)), source.absolute().parent
    free = sum(own["low"] < own["high"] for own in problem.parameters.values())
    has_braces = any("{" in command for command in problem.commands)
    home = "<<here>>" if has_braces else "{here}"
    simulator: dict[str, Any] = {
        "command": [syntax.command(own, here, home) for own in problem.commands]
    }
    if has_braces:
        simulator["markers"] = ["<<", ">>"]
    if not problem.allows_exponents:
        simulator["exponents"] = False
    if here.resolve() != settings.absolute().parent.resolve():
        simulator["here"] = _relative(here, settings.absolute().parent)
    simulator["templates"] = {target: template for template, target in problem.templates}
    if len(simulator["templates"]) < len(problem.templates):
        raise FileError(f"{source}: two templates write one file")
    simulator["copy"] = _to_copy(problem, here, settings)
    outputs = {
        f"{PurePath(pif).name} {number}": {"file": file, "pif": pif}
        for number, (pif, file) in enumerate(problem.instructions, 1)
    }
    outputs |= {name: {"expression": text} for name, text in problem.computed.items()}
    match: dict[str, Any] = {
        "file": _relative(data.absolute(), here),
        "on": "name",
        "group": "group",
        "sigma": "sigma",
    }
    match |= {"forecasts": problem.forecasts} if problem.forecasts else {}
    tables: dict[str, Any] = {
        "parameters": problem.parameters,
        "derived": problem.derived,
        "simulator": simulator,
    }
    lines = [
        f"# From {_comment(source.name)}. Not carried over:",
        *(f"# - {_comment(left)}" for left in problem.left),
        "",
        f"budget = {min(max(100, 10 * free), 300)}  # simulator runs in all; raise it to go on",
        "workers = 1  # at a time",
    ]
    tables |= {"outputs": outputs, "match": match}
    for title, table in tables.items():
        lines += ["", f"[{title}]", *(f"{_key(k)} = {_toml(v)}" for k, v in table.items())] * bool(
            table
        )
    files = {data: _csv([("name", "group", "value", "sigma"), *problem.readings])}
    for number, prior in enumerate(problem.priors, 1):
        suffix, contents = _covariance_file(prior)
        files[path := settings.with_suffix(f".prior{number}{suffix}")] = contents
        lines += ["", "[[prior]]", f"covariance = {_toml(_relative(path.absolute(), here))}"]
    return files | {settings: "\n".join([*lines, ""]).encode()}, problem.left


def _csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(as_text, row) for row in rows)
    return text.getvalue().encode()


def _covariance_file(prior: asktell.Prior) -> tuple[str, bytes]:
    assert prior.covariance is not None
    if len(prior.names) <= _MOST_IN_TEXT:
        rows = zip(prior.names, prior.covariance.tolist(), strict=True)
        return ".csv", _csv([("name", *prior.names), *((name, *row) for name, row in rows)])
    np.savez(packed := io.BytesIO(), names=prior.names, covariance=prior.covariance)
    return ".npz", packed.getvalue()


def _comment(text: str) -> str:
    return " ".join(printable(text).split())


def _relative(path: Path, start: Path) -> str:
    return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()


def _to_copy(problem: Problem, here: Path, settings: Path) -> list[str]:
    """The model may read anything in its folder, but for PEST's files and asktell's."""
    made = {PurePath(name) for pair in (*problem.templates, *problem.instructions) for name in pair}
    cases = tuple(f"{own.stem.lower()}." for own in here.iterdir() if own.suffix.lower() == ".pst")
    return [
        glob.escape(path.name)
        for path in sorted(here.iterdir())
        if PurePath(path.name) not in made and not path.name.startswith(".")
        if not _is_a_tools(path, cases) and path != settings.absolute().parent
    ]


def _is_a_tools(path: Path, cases: tuple[str, ...]) -> bool:
    """PEST names its files after the case. Models use some of the same endings."""
    is_of_a_case = path.name.lower().startswith(cases) and _PESTS_OWN.fullmatch(path.suffix.lower())
    return bool(is_of_a_case) or path.suffix.lower() in (".pst", ".jco", ".jcb", ".campaign")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(own)}" for key, own in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
