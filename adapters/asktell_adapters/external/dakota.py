"""Dakota's parameters and results files, so that an existing analysis driver runs unchanged."""

from collections.abc import Mapping

from asktell_adapters.files.numbers import read_number
from asktell_adapters.files.text import FileError, TextFile

PARAMETERS, RESULTS = "params.in", "results.out"
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}


def parameters_file(params: Mapping[str, float], trial_id: int, aprepro: bool) -> str:
    """A request for one function value. As in Dakota, real variables come before whole ones."""
    reals = [
        (name, f"{value:.16e}") for name, value in params.items() if not isinstance(value, int)
    ]
    wholes = [(name, str(value)) for name, value in params.items() if isinstance(value, int)]

    def count(tag: str, number: int) -> tuple[str, str]:
        return _APREPRO_TAGS[tag] if aprepro else tag, str(number)

    entries = [
        count("variables", len(params)),
        *reals,
        *wholes,
        count("functions", 1),
        ("ASV_1:obj_fn", "1"),
        count("derivative_variables", len(reals)),
        *((f"DVV_{i}:{name}", str(i)) for i, (name, _) in enumerate(reals, 1)),
        count("analysis_components", 0),
        count("eval_id", trial_id + 1),
        count("metadata", 0),
    ]
    if aprepro:
        return "".join(f"{'':20}{{ {tag:<15} = {value:>23} }}\n" for tag, value in entries)
    return "".join(f"{value:>43} {tag}\n" for tag, value in entries)


def read_results(file: TextFile, decimal: str) -> float:
    words = file.part(0, 2**16).split(maxsplit=1)
    if not words:
        raise FileError("it is empty")
    if words[0].lower().startswith("fail"):
        raise FileError("the driver wrote 'fail'")
    return read_number(words[0], decimal)
