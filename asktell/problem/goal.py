"""The objective and the constraints, as the user stated them."""

import collections
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import SettingsError
from asktell.methods.contract import ChanceLimit
from asktell.methods.feasible_set import TOLERANCE
from asktell.problem import expressions
from asktell.problem.alignment import Alignment
from asktell.problem.expressions import Parsed
from asktell.problem.formula import AMONG, ROUNDED, Call, Formula, Name, Term, called
from asktell.problem.functions import VectorFormulas
from asktell.problem.match import Match
from asktell.problem.outputs import UNNAMED, Labelled, Shapes
from asktell.problem.prior import SpacePrior
from asktell.problem.series import Series
from asktell.problem.space import CATEGORY, LOG_INTEGER, Space

MOST_CONSTRAINTS = 1000
_MOST_CONSTRAINED = 1000  # parameters
_MOST_MODELLED = 50  # chances, and outputs in expressions that are not linear; each needs a model


class Constraint(NamedTuple):
    text: str
    excess: Parsed
    is_equality: bool


def constraint_texts(given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    texts = list(given) if isinstance(given, Iterable) else [given]
    if isinstance(given, Mapping | set) or not all(isinstance(text, str) for text in texts):
        raise SettingsError(
            f'constraints must be a list of texts such as "a + b <= 20", not {checks.shown(given)}'
        )
    if len(texts) > MOST_CONSTRAINTS:
        raise SettingsError(f"constraints has over {MOST_CONSTRAINTS:,} entries")
    return tuple(dict.fromkeys(map(str, texts)))


class Goal:
    """A name that is no parameter's is taken for an output's, until the first run shows."""

    def __init__(self, space: Space, objective: str | Match | None, texts: tuple[str, ...]) -> None:
        self.space, self.objective = space, objective
        self._alignment = Alignment(objective) if isinstance(objective, Match) else None
        self.priors = objective.prior if isinstance(objective, Match) else ()
        self.prior = SpacePrior(space, self.priors) if self.priors or len(space.priors) else None
        if isinstance(objective, str):
            self._check("objective", objective, self.parsed_objective({}))
        self.on_parameters: list[Constraint] = []
        self.on_outputs: list[Constraint] = []
        for text in texts:
            constraint = self.parsed_constraint(text, {})
            self._check("constraints", text, constraint.excess)
            strangers = self._outputs_in(constraint.excess.formula)
            (self.on_outputs if strangers else self.on_parameters).append(constraint)
            for name in strangers if objective is None and not space.plan_names else ():
                if name.text != UNNAMED:
                    fault = (
                        f"{name.text!r} is not a parameter."
                        f"{checks.suggestion(name.text, space.names[:1000])} If it is an output, "
                        "say with objective which output to optimize"
                    )
                    place = constraint.excess.places[name]
                    raise SettingsError(expressions.pointing("constraints", text, place, fault))
        limits = map(self._chance_limit, range(len(self.on_outputs)))
        self.chance_limits = tuple(filter(None, limits))
        if len(self.chance_limits) + len(self.terms_of_means(self.formulas({}))) > _MOST_MODELLED:
            raise SettingsError(
                f"over {_MOST_MODELLED} outputs are in chances, or in expressions that are not "
                "linear; have the simulator return fewer that sum them up"
            )

    def _known(self, shapes: Shapes) -> Mapping[str, Any]:
        return collections.ChainMap[str, Any](self.space.places, shapes)

    def parsed_objective(self, shapes: Shapes) -> Parsed:
        return expressions.expression("objective", str(self.objective), self._known(shapes))

    def parsed_constraint(self, text: str, shapes: Shapes) -> Constraint:
        return Constraint(text, *expressions.comparison("constraints", text, self._known(shapes)))

    def formulas(self, shapes: Shapes) -> list[Formula | None]:
        """The objective's, if it has one, and then that of each constraint on outputs."""
        first = self.parsed_objective(shapes).formula if isinstance(self.objective, str) else None
        others = (self.parsed_constraint(own.text, shapes).excess for own in self.on_outputs)
        return [first, *(own.formula for own in others)]

    def is_parameter(self, term: Term) -> bool:
        return isinstance(term, Name) and term.text in self.space.places

    def _outputs_in(self, formula: Formula) -> list[Name]:
        return [name for name in formula.names if not self.is_parameter(name)]

    def terms_of_means(self, formulas: Iterable[Formula | None]) -> set[Term]:
        """The outputs and chances of those formulas that are not linear in them."""
        return {
            term
            for own in formulas
            if own and own.degree(lambda name: not self.is_parameter(name)) > 1
            for term in own.leaves(into_chances=False)
            if not self.is_parameter(term)
        }

    def _check(self, what: str, text: str, parsed: Parsed) -> None:
        space, formula = self.space, parsed.formula
        places = {
            name: space.places[name.text] for name in formula.names if self.is_parameter(name)
        }
        for name, i in places.items():
            if name.element is not None or (space.kinds[i] == CATEGORY and not space.is_boolean(i)):
                kind = "a category" if name.element is None else "one number"
                fault = f"{name.text} is {kind}, so it cannot be used in this way"
                raise SettingsError(expressions.pointing(what, text, parsed.places[name], fault))
        if not all(self._outputs_in(own.arguments[0]) for own in formula.chances):
            fault = "a chance must name an output, since parameters are the same in every run"
            raise SettingsError(expressions.pointing(what, text, text.find("chance"), fault))
        start = {name: Formula((), float(space.start[i])) for name, i in places.items()}
        if formula.factors is None and not _is_defined(self.of_points(formula).substituted(start)):
            raise SettingsError(f"{what}: {text!r} is undefined at the start; move the start")

    def _chance_limit(self, limit: int) -> ChanceLimit | None:
        """If this constraint on outputs holds one chance against a number."""
        text, (formula, _), is_equality = self.on_outputs[limit]
        (term, factor), *others = formula.terms
        if others or not (isinstance(term, Call) and term.is_a_chance):
            return None
        share = -formula.constant / factor + 0.0
        if not 0 <= share <= 1 or share == (factor > 0):
            raise SettingsError(
                f"constraints: {text!r} is true always or never, since a chance is a share from 0 "
                "to 1. Write 90 % as 0.9"
            )
        if is_equality:
            raise SettingsError(f"constraints: a chance cannot be tuned to ==, as in {text!r}")
        return ChanceLimit(limit, share, factor)

    def of_points(self, formula: Formula) -> Formula:
        """With each parameter's name standing for its entry in a point, and not for its value."""
        if not (self.space.choices or LOG_INTEGER in self.space.kinds):
            return formula
        names = filter(self.is_parameter, formula.names)
        return formula.substituted({name: self._value_of(name) for name in names})

    def _value_of(self, name: Name) -> Formula:
        space, i = self.space, self.space.places[name.text]
        entry, start = Formula(((name, 1.0),)), float(space.start[i])
        if space.kinds[i] == LOG_INTEGER:
            entry = called(ROUNDED, entry)
        if i in space.conditions:
            entry = entry._replace(constant=-start)
            for parent, entries in space.conditions[i].items():
                own = Formula(((Name(space.names[parent]), 1.0),))
                entry = called("*", entry, called(AMONG, own, *(Formula((), e) for e in entries)))
            entry = entry._replace(constant=start)
        if space.is_boolean(i) and space.choices[i][0]:  # true comes first, and so has the index 0
            entry = Formula(tuple((term, -own) for term, own in entry.terms), 1 - entry.constant)
        return entry

    def needed_outputs(self, available: Iterable[str]) -> tuple[str, ...]:
        shapes: Shapes = dict.fromkeys(available, ())
        names = [UNNAMED] * (not self.space.plan_names or UNNAMED in shapes or not shapes)
        if isinstance(self.objective, Match):
            observed = self.objective.observed
            names = [] if isinstance(observed.get(UNNAMED), float) else list(observed)
            names += self.objective.forecasts
        elif self.objective is not None:
            names = []
        named = (name.text for own in self.formulas(shapes) if own for name in own.names)
        return tuple(dict.fromkeys([*names, *(n for n in named if n not in self.space.places)]))

    def _of_parameters(self, formulas: Iterable[Formula]) -> VectorFormulas:
        own = [self.of_points(formula) for formula in formulas]
        places: dict[Term, int] = {n: self.space.places[n.text] for f in own for n in f.names}
        return VectorFormulas.of(own, places, len(self.space.start))

    @functools.cached_property
    def rules(self) -> tuple[VectorFormulas, Mask] | None:
        """The excess of each constraint on parameters at a point, and which are equalities."""
        if not (formulas := [own.excess.formula for own in self.on_parameters]):
            return None
        if len({name for own in formulas for name in own.names}) > _MOST_CONSTRAINED:
            raise SettingsError(f"constraints name over {_MOST_CONSTRAINED:,} parameters")
        return self._of_parameters(formulas), np.array([c.is_equality for c in self.on_parameters])

    def known_loss(self, sign: float) -> VectorFormulas | None:
        """The objective times `sign`, if it names parameters alone."""
        formula = self.formulas({})[0]
        if formula is None or self._outputs_in(formula):
            return None
        terms = tuple((term, sign * factor) for term, factor in formula.terms)
        return self._of_parameters([Formula(terms, sign * formula.constant)])

    def breaches(self, x: Array) -> Array:
        """By how much a point breaks each constraint on parameters; 0 within rounding."""
        if self.rules is None:
            return np.zeros(0)
        functions, equal = self.rules
        excesses = np.where(equal, np.abs(functions.values(x)), functions.values(x))
        is_kept = excesses <= TOLERANCE * functions.sizes(x)
        return np.where(is_kept, 0.0, np.nan_to_num(excesses, nan=np.inf))

    def paired(self, result: Labelled) -> tuple[dict[str, Array], dict[str, Series]]:
        """A run's outputs as those observed are laid out, and each labelled one whole."""
        return self._alignment.aligned(result) if self._alignment else (result.arrays, {})


def _is_defined(formula: Formula) -> bool:
    """Whether each part that has no names has a value, and nothing is divided by a constant 0."""
    calls = [term for term, _ in formula.terms if isinstance(term, Call)]
    if any(own.function == "/" and own.arguments[1] == Formula(()) for own in calls):
        return False
    parts = (argument for own in calls for argument in own.arguments)
    return bool(np.isfinite(formula.constant)) and all(map(_is_defined, parts))
