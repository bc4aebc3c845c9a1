"""Expressions of outputs that are not linear. They apply to the outputs' means.

A ratio of means is not the mean of each run's ratio. So a run is scored by the expression's tangent
at the means: these *linearised* scores have the expression's value as their mean, and its error by
the delta method as their scatter.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.contract import LARGEST_MEASURED
from asktell.problem.formula import STRICT_CHANCE, Call, Formula, Name, Term, Values
from asktell.problem.functions import VectorFormulas
from asktell.problem.goal import Goal
from asktell.problem.outputs import Shapes


class FormulasOfMeans:
    """Tables of what was `measured` are [run, column], and points are the user's.

    The first columns are those of the goal's `chance_limits`. A chance's column has the amount by
    which a run breaks its comparison.
    """

    def __init__(self, goal: Goal, formulas: dict[int, Formula]) -> None:
        self.results = np.array([*formulas], int)  # the objective is 0, and the limits follow
        terms = [formulas[1 + own.limit].terms[0][0] for own in goal.chance_limits]
        leaves = dict.fromkeys(term for own in formulas.values() for term in own.leaves(False))
        terms += [term for term in leaves if term not in terms and not goal.is_parameter(term)]
        functions = np.array([own.function if isinstance(own, Call) else "" for own in terms])
        self._is_chance, self._is_strict = functions != "", functions == STRICT_CHANCE
        self.width = len(terms)
        self.formulas = [
            own.arguments[0] if isinstance(own, Call) else Formula(((own, 1.0),)) for own in terms
        ]
        curved = goal.terms_of_means(formulas.values())
        self.needs_mean = np.array([term in curved for term in terms], bool)
        names = [own for own in leaves if isinstance(own, Name) and goal.is_parameter(own)]
        self._parameters = [goal.space.places[name.text] for name in names]
        inputs: list[Term] = [*terms, *names]
        places = {term: place for place, term in enumerate(inputs)}
        self._functions = VectorFormulas.of([*formulas.values()], places, len(inputs))

    @classmethod
    def of(cls, goal: Goal, shapes: Shapes) -> Self | None:
        """None if every expression is linear, or names no output."""
        formulas = {
            result: goal.of_points(own)
            for result, own in enumerate(goal.formulas(shapes))
            if own and own.factors is None and not all(map(goal.is_parameter, own.names))
        }
        return cls(goal, formulas) if formulas else None

    def measured(self, values: Values) -> Array:
        """Of one run. A comparison that is undefined is broken, and so is a strict one at 0."""
        found = np.array([own.value(values) for own in self.formulas], float)
        found[self._is_strict & (found == 0)] = 1e-300
        return np.asarray(np.clip(np.nan_to_num(found, nan=np.inf), -1e100, LARGEST_MEASURED))

    def numbers(self, measured: Array) -> Array:
        """What means are taken of: each output, and 0 or 1 for each chance."""
        return np.where(self._is_chance, measured <= 0, measured)

    def _inputs(self, points: Array, means: Array) -> Array:
        values = np.broadcast_to(points[..., self._parameters], (len(means), len(self._parameters)))
        return np.hstack([means, values])

    def values(self, points: Array, means: Array) -> Array:
        """As [run, result]."""
        with np.errstate(all="ignore"):
            return self._functions.values(self._inputs(points, means))

    def linearised(self, points: Array, numbers: Array, means: Array) -> Array:
        """As [run, result]; NaN where an expression is undefined for the means."""
        slopes = self._functions.slopes(self._inputs(points, means))[..., : self.width]
        with np.errstate(all="ignore"):
            found = self.values(points, means) + (slopes @ (numbers - means)[..., None])[..., 0]
        return np.asarray(np.clip(found, -1e100, 1e100))


class InTheDomain(NamedTuple):
    """Implements `OfMeans`, whose points are a method's."""

    formulas: FormulasOfMeans
    to_user: Callable[[Array], Array]
    sign: float  # which makes the objective a loss

    @property
    def results(self) -> Indices:
        return self.formulas.results

    @property
    def needs_mean(self) -> Mask:
        return self.formulas.needs_mean

    def numbers(self, measured: Array) -> Array:
        return self.formulas.numbers(measured)

    def linearised(self, points: Array, numbers: Array, means: Array) -> Array:
        found = self.formulas.linearised(self.to_user(points.copy()), numbers, means)
        return found * np.where(self.results == 0, self.sign, 1.0)
