"""Names whose values are linear in the parameters, and are filled in as parameters are."""

from collections.abc import Collection, Mapping
from typing import Any

from asktell import SettingsError
from asktell.problem import expressions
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
        self.terms: dict[str, dict[str, float]] = {}  # the factor of each parameter
        self._constants: dict[str, float] = {}

    def bind(self, extremes: Mapping[str, Collection[Value]]) -> None:
        """To the parameters, each with some of its values."""
        for name, text in self._texts.items():
            what = f"{name} in derived"
            linear = expressions.expression(what, text, extremes)
            for term, place in linear.places.items():
                fault = ""
                if term.text not in extremes or term.element is not None:
                    fault = f"{term.text!r} is not a parameter.{suggestion(term.text, extremes)}"
                elif any(isinstance(value, str | bool) for value in extremes[term.text]):
                    fault = f"{term.text} is a category, and no number"
                if fault:
                    raise SettingsError(expressions.pointing(what, text, place, fault))
            self.terms[name] = {term.text: factor for term, factor in linear.terms.items()}
            self._constants[name] = linear.constant

    def values(self, params: Mapping[str, Any]) -> dict[str, Value]:
        return {name: self._value(name, params) for name in self.terms}

    def _value(self, name: str, params: Mapping[str, Any]) -> Value:
        """Whole numbers with whole factors stay whole."""
        terms, constant = self.terms[name], self._constants[name]
        total = float(sum(factor * params[own] for own, factor in terms.items()) + constant)
        is_whole = all(type(params[own]) is int and not f % 1 for own, f in terms.items())
        return round(total) if is_whole and not constant % 1 else total

    def extremes(self, of_parameters: Mapping[str, Any]) -> dict[str, list[Value]]:
        """The least and the most of each, as far as those of the parameters are known."""
        found: dict[str, list[Value]] = {name: [] for name in self.terms}
        for name, terms in self.terms.items():
            for sign in (-1, 1) if all(of_parameters[own] for own in terms) else ():
                ends = {
                    own: (max if sign * f > 0 else min)(of_parameters[own])
                    for own, f in terms.items()
                }
                found[name].append(self._value(name, ends))
        return found
