"""Formulas as functions of a vector, with their slopes."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.problem.formula import Formula, Name, Term

_STEEPEST = 1e100  # a square root's slope is infinite at 0


@attrs.frozen(eq=False)
class VectorFormulas:
    """Implements `Functions`. Each is matrix @ values - limits, plus any terms that are `curved`.

    `places` has the column of each name, and of each chance, that those terms hold.
    """

    matrix: Array
    limits: Array
    curved: dict[int, Formula]  # by row
    places: dict[Term, int]

    @classmethod
    def of(cls, formulas: Sequence[Formula], places: Mapping[Term, int], width: int) -> Self:
        matrix, curved = np.zeros((len(formulas), width)), {}
        for row, formula in enumerate(formulas):
            for term, factor in formula.terms:
                if term in places:
                    matrix[row, places[term]] += factor
            if rest := tuple(own for own in formula.terms if own[0] not in places):
                curved[row] = Formula(rest)
        used = {own: places[own] for rest in curved.values() for own in rest.leaves(False)}
        return cls(matrix, np.array([-own.constant for own in formulas]), curved, used)

    def restricted(self, rows: Indices, columns: Indices, free: Mask, fixed: Array) -> Self:
        """These functions of these columns. Those that are not `free` keep their `fixed` values."""
        constants = {
            name: Formula((), float(fixed[i]))
            for name, i in self.places.items()
            if isinstance(name, Name) and not free[i]
        }
        curved = {
            place: self.curved[row].substituted(constants)
            for place, row in enumerate(rows.tolist())
            if row in self.curved
        }
        numbers = {column: place for place, column in enumerate(columns.tolist())}
        places = {term: numbers[i] for term, i in self.places.items() if i in numbers}
        limits = self.limits - self.matrix[:, ~free] @ fixed[~free]
        return type(self)(self.matrix[rows][:, columns], limits[rows], curved, places)

    @property
    def is_curved(self) -> Mask:
        found = np.zeros(len(self.limits), bool)
        found[[*self.curved]] = True
        return found

    @property
    def involves(self) -> Mask:
        found: Mask = self.matrix != 0
        for row, formula in self.curved.items():
            found[row, [self.places[own] for own in formula.leaves(False)]] = True
        return found

    def _by_term(self, values: Array) -> dict[Term, Array]:
        return {term: values[..., i] for term, i in self.places.items()}

    def values(self, values: Array) -> Array:
        found, by_term = _product(self.matrix, values) - self.limits, self._by_term(values)
        for row, formula in self.curved.items():
            found[..., row] += formula.value(by_term)
        return found

    def sizes(self, values: Array) -> Array:
        found = _product(np.abs(self.matrix), np.abs(values)) + np.abs(self.limits)
        by_term = self._by_term(values)
        for row, formula in self.curved.items():
            parts = (Formula((own,)).value(by_term) for own in formula.terms)
            found[..., row] += sum(map(np.abs, parts))
        return found

    def slopes(self, values: Array) -> Array:
        if not self.curved:
            return self.matrix
        found, by_term = np.tile(self.matrix, (*values.shape[:-1], 1, 1)), self._by_term(values)
        with np.errstate(all="ignore"):
            for row, formula in self.curved.items():
                slopes: dict[Term, Any] = {}
                formula.add_slopes(by_term, 1.0, slopes)
                for term, slope in slopes.items():
                    found[..., row, self.places[term]] += slope
        return np.asarray(np.clip(np.nan_to_num(found), -_STEEPEST, _STEEPEST))


def _product(matrix: Array, values: Array) -> Array:
    return np.asarray(matrix @ values if values.ndim == 1 else values @ matrix.T)
