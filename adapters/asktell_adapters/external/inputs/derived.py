"""Names whose values are expressions of the parameters, and are filled in as parameters are."""

from collections.abc import Collection, Mapping
from typing import Any

from asktell import SettingsError
from asktell.problem import expressions
from asktell.problem.formula import Formula, Name, Term
from asktell_adapters.external.inputs.fields import Value
from asktell_adapters.external.inputs.templates import OWN_NAMES
from asktell_adapters.files.text import suggestion


class Derived:
    """One may have a parameter's name. The simulator then gets it in that parameter's place."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping):
            raise SettingsError('derived must be a table, such as { k2 = "0.5 * k1 + 3" }')
        for name, text in given.items():
            if not (isinstance(name, str) and name and isinstance(text, str)) or name in OWN_NAMES:
                fault = (
                    "has its own placeholder"
                    if name in OWN_NAMES
                    else 'must be text, such as "0.5 * k1 + 3"'
                )
                raise SettingsError(f"{name} in derived {fault}")
        self._texts: dict[str, str] = dict(given)
        self._formulas: dict[str, Formula] = {}
        self.terms: dict[str, list[str]] = {}  # the parameters that each is made of, once bound

    def bind(self, extremes: Mapping[str, Collection[Value]]) -> None:
        """To the parameters, each with some of its values."""
        for name, text in self._texts.items():
            self._formulas[name] = of_parameters(f"{name} in derived", text, extremes)
            self.terms[name] = [own.text for own in self._formulas[name].names]

    def values(self, params: Mapping[str, Any]) -> dict[str, Value]:
        return {name: self._value(name, params) for name in self._formulas}

    def undefined(self, params: Mapping[str, Any]) -> str | None:
        """What is wrong, if one has no value at this point."""
        for name, value in self.values(params).items():
            if value != value:
                return f"{name} in derived, {self._texts[name]}, is undefined"
        return None

    def _value(self, name: str, params: Mapping[str, Any]) -> Value:
        formula = self._formulas[name]
        total = value_of(formula, params)
        return round(total) if total == total and _is_whole(formula, params) else total

    def extremes(self, of_parameters: Mapping[str, Any]) -> dict[str, list[Value]]:
        """Each one's values where every parameter is at the end that raises it, or lowers it."""
        found: dict[str, list[Value]] = {name: [] for name in self._formulas}
        for name, sources in self.terms.items():
            if not all(of_parameters[own] for own in sources):
                continue
            lows, highs = ({k: end(of_parameters[k]) for k in sources} for end in (min, max))
            level = value_of(self._formulas[name], lows)
            rises = {
                k: value_of(self._formulas[name], lows | {k: highs[k]}) > level for k in sources
            }
            for side in (False, True):
                ends = {k: (highs if rises[k] == side else lows)[k] for k in sources}
                found[name] += [own for own in [self._value(name, ends)] if own == own]
        return found


def of_parameters(what: str, text: str, extremes: Mapping[str, Collection[Value]]) -> Formula:
    """An expression of the parameters alone, each of which comes with some of its values."""
    formula, places = expressions.expression(what, text, extremes)
    for term, place in places.items():
        fault = ""
        if term.text not in extremes or term.element is not None:
            fault = f"{term.text!r} is not a parameter.{suggestion(term.text, extremes)}"
        elif any(isinstance(value, str) for value in extremes[term.text]):
            fault = f"{term.text} is a category, and no number"
        if fault:
            raise SettingsError(expressions.pointing(what, text, place, fault))
    if formula.chances:
        raise SettingsError(f"{what}: a chance is a share of the runs, and has no value in one")
    return formula


def value_of(formula: Formula, params: Mapping[str, Any]) -> float:
    return float(formula.value({name: params[name.text] for name in formula.names}))


def _is_whole(formula: Formula, params: Mapping[str, Any]) -> bool:
    """Whole numbers stay whole, unless they are divided, or have a factor that is not whole."""

    def is_whole(term: Term) -> bool:
        if isinstance(term, Name):
            return isinstance(params[term.text], int)
        keeps = term.function in ("*", "abs", "min", "max")
        if term.function == "**":
            keeps = not term.arguments[1].terms and term.arguments[1].constant >= 0
        return keeps and all(_is_whole(own, params) for own in term.arguments)

    return not formula.constant % 1 and all(is_whole(own) and not f % 1 for own, f in formula.terms)
