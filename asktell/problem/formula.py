"""A parsed expression: a sum of terms, each a name or a function of further sums.

Values may be numbers or arrays. Where an expression is undefined, its value is NaN.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

CHANCE, STRICT_CHANCE = "chance", "strict chance"  # 1 where the argument is at most 0, or below 0
ROUNDED, AMONG = "rounded", "among"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    CHANCE: lambda excess: 1.0 * (excess <= 0),
    STRICT_CHANCE: lambda excess: 1.0 * (excess < 0),
    # No user writes these two. They stand for a parameter that is rounded, or is conditional.
    ROUNDED: np.rint,
    AMONG: lambda value, *others: 1.0 * np.isin(value, others),
}


def _of_the_first_equal(result: Any, *arguments: Any) -> Iterator[Any]:
    is_open = np.True_
    for own in arguments:
        yield is_open & (own == result)
        is_open = is_open & (own != result)


# The derivatives by each argument, from the result and the arguments. A step has none.
_DERIVATIVES: dict[str, Callable[..., Iterable[Any]]] = {
    "*": lambda _, a, b: (b, a),
    "/": lambda result, _, b: (1 / b, -result / b),
    "**": lambda result, a, b: (b * a ** (b - 1), result * np.log(a)),
    "sqrt": lambda result, _: (0.5 / result,),
    "exp": lambda result, _: (result,),
    "log": lambda _, a: (1 / a,),
    "abs": lambda _, a: (np.where(a < 0, -1.0, 1.0),),
    "min": _of_the_first_equal,
    "max": _of_the_first_equal,
    ROUNDED: lambda *_: (1.0,),
}


class Name(NamedTuple):
    text: str
    element: int | None = None  # of a series


class Call(NamedTuple):
    function: str
    arguments: tuple["Formula", ...]
    depth: int  # of the calls within it, itself included

    @property
    def is_a_chance(self) -> bool:
        return self.function in (CHANCE, STRICT_CHANCE)

    def value(self, values: "Values") -> Any:
        arguments = (np.asarray(own.value(values), float) for own in self.arguments)
        found = FUNCTIONS[self.function](*arguments)
        return np.where(np.isfinite(found), found, np.nan)


Term = Name | Call
Values = Mapping[Any, Any]  # by name; and by call, where that is not to be worked out


class Formula(NamedTuple):
    terms: tuple[tuple[Term, float], ...]  # each with its factor
    constant: float = 0.0

    def value(self, values: Values) -> Any:
        with np.errstate(all="ignore"):
            parts = (
                factor
                * (values[own] if isinstance(own, Name) or own in values else own.value(values))
                for own, factor in self.terms
            )
            return sum(parts) + self.constant

    def add_slopes(self, values: Values, weight: Any, slopes: dict[Any, Any]) -> None:
        """Add `weight` times its derivative by each key of `values`, by the chain rule."""
        for term, factor in self.terms:
            if isinstance(term, Name) or term in values:
                slopes[term] = slopes.get(term, 0.0) + weight * factor
            elif term.function in _DERIVATIVES:
                arguments = [np.asarray(own.value(values), float) for own in term.arguments]
                result = FUNCTIONS[term.function](*arguments)
                by_each = _DERIVATIVES[term.function](result, *arguments)
                for argument, slope in zip(term.arguments, by_each, strict=True):
                    argument.add_slopes(values, weight * factor * slope, slopes)

    def substituted(self, formulas: Mapping[Name, "Formula"]) -> "Formula":
        """With these formulas in the place of their names."""
        terms, constant = dict[Term, float](), self.constant
        for term, factor in self.terms:
            if isinstance(term, Name):
                part = formulas.get(term, Formula(((term, 1.0),)))
            else:
                part = called(term.function, *(own.substituted(formulas) for own in term.arguments))
            constant += factor * part.constant
            for own, more in part.terms:
                terms[own] = terms.get(own, 0.0) + factor * more
        return Formula(tuple(terms.items()), constant)

    def degree(self, counts: Callable[[Name], bool]) -> int:
        """In its chances and the names that count: 0, 1 if it is linear in them, or else 2."""

        def of(term: Term) -> int:
            if isinstance(term, Name):
                return int(counts(term))
            degrees = [own.degree(counts) for own in term.arguments]
            if term.function == "*" or (term.function == "/" and not degrees[1]):
                return min(sum(degrees), 2)
            return 1 if term.is_a_chance else 2 * any(degrees)

        return max((of(term) for term, _ in self.terms), default=0)

    @property
    def chances(self) -> list[Call]:
        return [own for own in dict.fromkeys(self.leaves(False)) if isinstance(own, Call)]

    def leaves(self, into_chances: bool = True) -> Iterator[Term]:
        """Its names; and, unless it looks into them, its chances."""
        for term, _ in self.terms:
            if isinstance(term, Name) or (term.is_a_chance and not into_chances):
                yield term
            else:
                for argument in term.arguments:
                    yield from argument.leaves(into_chances)

    @property
    def names(self) -> list[Name]:
        return [own for own in dict.fromkeys(self.leaves()) if isinstance(own, Name)]

    @property
    def factors(self) -> dict[Name, float] | None:
        """None unless it is linear."""
        factors = {term: factor for term, factor in self.terms if isinstance(term, Name)}
        return factors if len(factors) == len(self.terms) else None

    @property
    def depth(self) -> int:
        return max((term.depth for term, _ in self.terms if isinstance(term, Call)), default=0)


def called(function: str, *arguments: Formula) -> Formula:
    """A call; or its value, if the arguments are constants."""
    call = Call(function, arguments, 1 + max(own.depth for own in arguments))
    found = Formula(((call, 1.0),))
    return found if any(own.terms for own in arguments) else Formula((), float(found.value({})))
