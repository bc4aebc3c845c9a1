"""Dakota's parameters and results files, so that an existing analysis driver runs unchanged."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import asktell
from asktell import SettingsError
from asktell_adapters.external.inputs.fields import Value, plain
from asktell_adapters.files.keys import texts_of
from asktell_adapters.files.numbers import is_number, read_number
from asktell_adapters.files.text import FileError, quoted

PARAMETERS, RESULTS = "params.in", "results.out"
ABORT_STATUS = 255  # after any other, Dakota reads the results file
_MOST_RESPONSES = 10**6
_SET_OF_REALS = 4
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}

Response = tuple[float, str | None]  # with its label, if it has one


def descriptors_of(responses: object) -> tuple[str, ...]:
    """A count stands for so many calibration terms, under Dakota's names for them."""
    if type(responses) is int and 1 <= responses <= _MOST_RESPONSES:
        return tuple(f"least_sq_term_{i}" for i in range(1, responses + 1))
    if isinstance(responses, list | tuple):
        names = texts_of(responses, "responses")
        if names and len({name for name in names if len(name.split()) == 1}) == len(names):
            return names
    raise SettingsError(
        'responses must be their number, or their names without spaces, as in ["mass", "stress"]'
    )


def environment(folder: Path, here: Path, path: str) -> dict[str, str]:
    return {
        "DAKOTA_PARAMETERS_FILE": PARAMETERS,
        "DAKOTA_RESULTS_FILE": RESULTS,
        "PATH": os.pathsep.join([str(folder), os.curdir, str(here), path]),
    }


def rank_of(parameter: object) -> int:
    """Dakota lists reals, ranges of integers, and then sets of integers, of texts and of reals."""
    if isinstance(parameter, asktell.Choice):
        kinds = {type(value) for value in parameter.values}
        return 2 if kinds == {int} else _SET_OF_REALS if parameter.ordered else 3
    if isinstance(parameter, str | bool):
        return 3
    return int(isinstance(parameter, int | asktell.Integer))


def parameters_file(
    params: Mapping[str, Value],
    ranks: Mapping[str, int],
    descriptors: Sequence[str],
    trial_id: int,
    aprepro: bool,
) -> str:
    """A request for function values."""
    ranks = {name: ranks.get(name, rank_of(value)) for name, value in params.items()}
    reals = [name for name in params if ranks[name] == 0]

    def written(name: str) -> str:
        value = params[name]
        if ranks[name] in (0, _SET_OF_REALS):
            return f"{value:.16e}"
        return f'"{plain(value)}"' if aprepro and isinstance(value, str | bool) else plain(value)

    descriptors = descriptors or ["obj_fn"]

    def count(tag: str, number: int) -> tuple[str, str]:
        return _APREPRO_TAGS[tag] if aprepro else tag, str(number)

    entries = [
        count("variables", len(params)),
        *((name, written(name)) for name in sorted(params, key=ranks.__getitem__)),
        count("functions", len(descriptors)),
        *((f"ASV_{i}:{name}", "1") for i, name in enumerate(descriptors, 1)),
        count("derivative_variables", len(reals)),
        *((f"DVV_{i}:{name}", str(i)) for i, name in enumerate(reals, 1)),
        count("analysis_components", 0),
        count("eval_id", trial_id + 1),
        count("metadata", 0),
    ]
    if aprepro:
        return "".join(f"{'':20}{{ {tag:<15} = {value:>23} }}\n" for tag, value in entries)
    return "".join(f"{value:>43} {tag}\n" for tag, value in entries)


def read_responses(text: str, strict: bool) -> list[Response]:
    """The function values. Without `strict`, the first word out of place ends them."""
    words = re.split(r"(?<!\S)\[", text, maxsplit=1)[0].split()  # derivatives are in brackets
    if not words:
        raise FileError("it is empty")
    if words[0].lower().startswith("fail"):
        raise FileError("the driver wrote 'fail'")
    responses: list[Response] = []
    for word in words:
        if not responses or is_number(word) or not word.strip("*"):
            try:
                responses.append((read_number(word), None))
            except FileError:
                if strict or not responses:
                    raise
                break
        elif responses[-1][1] is None and not (strict and re.match(r"[-+]?\.?\d[\d.,]*$", word)):
            responses[-1] = responses[-1][0], word
        elif strict:
            raise FileError(f"{quoted(word)} is not a number")
        else:
            break
    return responses


def by_name(responses: list[Response], descriptors: Sequence[str]) -> dict[str, float]:
    """By their labels if these are the names wanted, and otherwise in order."""
    labelled = {label: value for value, label in responses if label}
    if descriptors and len(responses) != len(descriptors):
        raise FileError(
            f"it has {len(responses)} values, and responses asks for {len(descriptors)}"
        )
    if len(labelled) == len(responses) and (not descriptors or set(labelled) == set(descriptors)):
        return {name: labelled[name] for name in descriptors or labelled}
    names = descriptors or [f"response_fn_{i}" for i in range(1, len(responses) + 1)]
    return {name: value for name, (value, _) in zip(names, responses, strict=True)}
