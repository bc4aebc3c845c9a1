"""A parsed expression: a sum of terms, each a name or a function of further sums.

Values may be numbers or arrays. Where an expression is undefined, its value is NaN.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

CHANCE, STRICT_CHANCE = "chance", "strict chance"  # 1 where the argument is at most 0, or below 0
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
