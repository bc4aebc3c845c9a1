"""A control file's prior covariance and prior information, in natural logarithms."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

import asktell
from asktell_adapters.files.numbers import is_number, read_number
from asktell_adapters.files.text import FileError, quoted
from asktell_adapters.pest import syntax
from asktell_adapters.pest.control_file import ControlFile, SectionRow

Parameters = dict[str, dict[str, Any]]  # as in the TOML file

PARCOV = ("parcov", "parameter_covariance", "parcov_filename")
_TERM = re.compile(r"\s*([+-]?)\s*([^\s*]+)\s*\*\s*(?:log\s*\(\s*([^\s()]+)\s*\)|([^\s()]+))\s*")
_LN10 = math.log(10)  # PEST's logarithms are to the base 10


def of_parcov(
    control: ControlFile, parameters: Parameters, tied: Collection[str]
) -> Iterator[asktell.Prior]:
    """One for each set of parameters that are correlated. Any other gets a `prior` of its own."""
    from asktell_adapters.pest.matrices import read_covariance

    for key in control.options.keys() & PARCOV:
        path = control.path.parent / syntax.path(control.options[key])
        found = read_covariance(path)
        for name in (own for own in found.names if own not in parameters and own not in tied):
            raise FileError(f"{path}: {quoted(name)} is no parameter of {control.path}")
        free = {name for name, own in parameters.items() if own["low"] < own["high"]}
        for names, matrix in found.blocks(free):
            factors = np.where([parameters[name].get("log", False) for name in names], _LN10, 1)
            try:
                prior = asktell.Prior(names, covariance=matrix * np.outer(factors, factors))
            except asktell.SettingsError as error:
                raise FileError(f"{path}: {error}") from None
            if len(names) > 1:
                yield prior
            else:
                parameters[names[0]]["prior"] = float(prior.sd[0])


def equation(entry: SectionRow, parameters: Parameters) -> tuple[dict[str, float], float]:
    """The factor of each parameter, or of its natural logarithm; and the right-hand side."""
    left, _, right = entry.text("equation").lower().rpartition("=")
    terms, factors = list(_TERM.finditer(left)), dict[str, float]()
    if "".join(own[0] for own in terms) != left or not all(
        map(is_number, [right, *(own[2] for own in terms)])
    ):
        terms = []
    for sign, factor, logged, plain in (own.groups() for own in terms):
        own = parameters.get(name := logged or plain)
        if not own or bool(logged) != own.get("log", False) or own["low"] == own["high"]:
            raise FileError(
                f"{entry.where}: {quoted(name)} must be an adjustable parameter, with log just if "
                "it is log-transformed"
            )
        number = read_number(factor) * (-1 if sign == "-" else 1) / (_LN10 if logged else 1)
        factors[name] = factors.get(name, 0) + number
    if not any(factors.values()):
        raise FileError(
            f"{entry.where}: write prior information as in 1.0 * log(k1) - 2.0 * s = 0.5"
        )
    return {name: own for name, own in factors.items() if own}, read_number(right)


def prefer(own: dict[str, Any], factor: float, value: float, weight: float) -> None:
    """Give a parameter the prior that an equation of it alone states."""
    preferred, own["prior"] = value / factor, 1 / abs(weight * factor)
    preferred = math.exp(min(preferred, 690)) if own.get("log") else preferred
    if not math.isclose(preferred, own["start"], rel_tol=1e-12):
        own["preferred"] = preferred


def expression(factors: dict[str, float], parameters: Parameters) -> str:
    terms = (
        f"{'+-'[factor < 0]} {abs(factor)!r} * {'log' * parameters[name].get('log', 0)}(`{name}`)"
        for name, factor in factors.items()
    )
    return " ".join(terms).removeprefix("+ ")
