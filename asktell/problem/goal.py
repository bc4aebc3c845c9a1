"""The objective and the constraints, and how a run's outputs score under them."""

import collections
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import SettingsError, TrialError
from asktell.methods.misfit import MISFITS, SQUARES
from asktell.methods.polytope import TOLERANCE
from asktell.problem import expressions
from asktell.problem.alignment import Alignment
from asktell.problem.formula import Name
from asktell.problem.match import Match
from asktell.problem.outputs import UNNAMED, Labelled, Shapes
from asktell.problem.prior import SpacePrior
from asktell.problem.series import Series
from asktell.problem.space import CATEGORY, Space
from asktell.problem.target import Target

MOST_CONSTRAINTS = 1000
MOST_OTHERS = 100_000  # numbers of a run that are not fitted and still get an interval
MOST_PREDICTED = 200  # the same in a search that is no fit
_MOST_CONSTRAINED = 1000  # parameters


class Linear(NamedTuple):
    terms: dict[Name, float]
    constant: float
    places: dict[Name, int]


def _linear(what: str, text: str, parsed: expressions.Parsed) -> Linear:
    if (factors := parsed.formula.factors) is None:
        raise SettingsError(expressions.pointing(what, text, 0, "it is not linear"))
    return Linear(factors, parsed.formula.constant, parsed.places)


class Constraint(NamedTuple):
    text: str
    excess: Linear
    is_equality: bool


class Score(NamedTuple):
    value: float
    excesses: Array  # over each constraint on outputs
    jumps: Array  # how far each would move if an output that is 0 or 1 changed, else 0
    residuals: Array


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
            self._check_parameters("objective", objective, self.parsed_objective({}))
        self.on_parameters: list[Constraint] = []
        self.on_outputs: list[Constraint] = []
        for text in texts:
            constraint = self.parsed_constraint(text, {})
            self._check_parameters("constraints", text, constraint.excess)
            strangers = [name for name in constraint.excess.terms if name.text not in space.places]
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

    def _known(self, shapes: Shapes) -> Mapping[str, Any]:
        return collections.ChainMap[str, Any](self.space.places, shapes)

    def parsed_objective(self, shapes: Shapes) -> Linear:
        text = str(self.objective)
        return _linear(
            "objective", text, expressions.expression("objective", text, self._known(shapes))
        )

    def parsed_constraint(self, text: str, shapes: Shapes) -> Constraint:
        parsed, is_equality = expressions.comparison("constraints", text, self._known(shapes))
        return Constraint(text, _linear("constraints", text, parsed), is_equality)

    def _check_parameters(self, what: str, text: str, linear: Linear) -> None:
        for name in linear.terms:
            i = self.space.places.get(name.text)
            if i is not None and (self.space.kinds[i] == CATEGORY or name.element is not None):
                kind = "a category" if name.element is None else "one number"
                fault = f"{name.text} is {kind}, so it cannot be used in this way"
                raise SettingsError(expressions.pointing(what, text, linear.places[name], fault))

    def needed_outputs(self, available: Iterable[str]) -> tuple[str, ...]:
        shapes: Shapes = dict.fromkeys(available, ())
        linears = [self.parsed_constraint(c.text, shapes).excess for c in self.on_outputs]
        names = [UNNAMED] * (not self.space.plan_names or UNNAMED in shapes or not shapes)
        if isinstance(self.objective, Match):
            observed = self.objective.observed
            names = [] if isinstance(observed.get(UNNAMED), float) else list(observed)
            names += self.objective.forecasts
        elif self.objective is not None:
            names, linears = [], [self.parsed_objective(shapes), *linears]
        named = (name.text for linear in linears for name in linear.terms)
        return tuple(dict.fromkeys([*names, *(n for n in named if n not in self.space.places)]))

    def rows(self) -> tuple[Array, Array, Mask] | None:
        """The constraints on parameters, as matrix @ x <= limits, and which are equalities."""
        if not self.on_parameters:
            return None
        if len({n for c in self.on_parameters for n in c.excess.terms}) > _MOST_CONSTRAINED:
            raise SettingsError(f"constraints name over {_MOST_CONSTRAINED:,} parameters")
        matrix = np.zeros((len(self.on_parameters), len(self.space.start)))
        for row, constraint in zip(matrix, self.on_parameters, strict=True):
            for name, factor in constraint.excess.terms.items():
                row[self.space.places[name.text]] = factor
        limits = np.array([-constraint.excess.constant for constraint in self.on_parameters])
        return matrix, limits, np.array([c.is_equality for c in self.on_parameters])

    def breaches(self, x: Array) -> Array:
        """By how much a point breaks each constraint on parameters; 0 within rounding."""
        if (rows := self.rows()) is None:
            return np.zeros(0)
        matrix, limits, equal = rows
        excesses = np.where(equal, np.abs(matrix @ x - limits), matrix @ x - limits)
        room = TOLERANCE * (np.abs(matrix) @ np.abs(x) + np.abs(limits))
        return np.where(excesses > room, excesses, 0.0)

    def paired(self, result: Labelled) -> tuple[dict[str, Array], dict[str, Series]]:
        """A run's outputs as those observed are laid out, and each labelled one whole."""
        return self._alignment.aligned(result) if self._alignment else (result.arrays, {})


class Scorer:
    """The goal, fitted to the outputs that the first run had. Every later run needs the same.

    `unreached` has, by output, the rows of readings that lay before or after that run's period.
    """

    def __init__(self, goal: Goal, shapes: Shapes, unreached: Mapping[str, Array]) -> None:
        self._space, self.shapes, self._prior = goal.space, shapes, goal.prior
        self._needed: Shapes = {}
        self._constraints = [
            self._bound("constraints", c.text, goal.parsed_constraint(c.text, shapes).excess)
            for c in goal.on_outputs
        ]
        self.targets: dict[str, Target] = {}
        self._misfit = SQUARES
        self._objective: Linear | None = None
        self._only: str | None = None
        if isinstance(goal.objective, Match):
            spare = {name: shape for name, shape in shapes.items() if name not in self._needed}
            for name in goal.objective.forecasts:
                if name not in shapes:
                    hint = checks.suggestion(name, shapes)
                    raise TrialError(f"the run has no output {name!r}, which is a forecast.{hint}")
                spare.pop(name, None)
            named = UNNAMED not in goal.objective.observed
            self.targets = goal.objective.fitted_to(shapes if named else spare or shapes)
            for name in unreached.keys() & self.targets.keys():
                self.targets[name] = self.targets[name].without(unreached[name].astype(int))
            self._needed |= {name: own.observed.shape for name, own in self.targets.items()}
            self._misfit = MISFITS[goal.objective.loss]
        elif goal.objective is not None:
            self._objective = self._bound(
                "objective", goal.objective, goal.parsed_objective(shapes)
            )
        elif UNNAMED in shapes or not self._space.plan_names:
            self._only = _only_number(shapes)
        # Plans may be run only to see their outputs. Every run's value is then 0.
        self.is_unranked = goal.objective is None and self._only is None
        is_a_fit = bool(self.targets) and not self._space.plan_names
        self.kept = shapes if is_a_fit else _first_numbers(shapes, self._needed)
        self.kept_targets = self.targets if is_a_fit else {}

    def _bound(self, what: str, text: str, linear: Linear) -> Linear:
        for name in linear.terms:
            if name.text in self._space.places:
                continue
            size = math.prod(self.shapes.get(name.text, (0,)))
            if name.text not in self.shapes:
                known = [*self.shapes, *self._space.names[:1000]]
                fault = (
                    f"{name.text!r} is neither a parameter nor among the run's outputs "
                    f"{checks.shown(list(self.shapes))}.{checks.suggestion(name.text, known)}"
                )
            elif name.element is None and size != 1:
                fault = f"{name.text} has {size} numbers; name one, as in {name.text}[0]"
            elif not -size <= (name.element or 0) < size:
                fault = f"{name.text} has only {size} numbers"
            else:
                self._needed[name.text] = self.shapes[name.text]
                continue
            raise TrialError(expressions.pointing(what, text, linear.places[name], fault))
        return linear

    def score(self, x: Array, arrays: dict[str, Array]) -> Score:
        for name, shape in self._needed.items():
            if name not in arrays:
                hint = checks.suggestion(name, arrays)
                raise TrialError(
                    f"the run has no output {name!r}, only {checks.shown(list(arrays))}.{hint}"
                )
            if arrays[name].shape != shape and _squeezed(arrays[name].shape) != _squeezed(shape):
                raise TrialError(
                    f"the output {name!r} has {_described(arrays[name].shape)}, where "
                    f"{_described(shape)} must be"
                )
        with np.errstate(all="ignore"):
            parts = [target.residuals(arrays[name]) for name, target in self.targets.items()]
            residuals = np.concatenate([np.zeros(0), *parts])
            if self._only is not None:
                shapes = {name: array.shape for name, array in arrays.items()}
                value = float(arrays[_only_number(shapes)].item())
            elif self.is_unranked:
                value = 0.0 if any(np.isfinite(own).any() for own in arrays.values()) else math.nan
            elif self._objective is not None:
                value = self._total(self._objective, x, arrays)
            else:
                value = float(self._misfit.terms(residuals).sum())
                value += self._prior.misfit(x) if self._prior else 0.0
        excesses = [self._total(excess, x, arrays) for excess in self._constraints]
        jumps = [self._jump(excess, x, arrays) for excess in self._constraints]
        return Score(value, np.array(excesses), np.array(jumps), residuals)

    def _number(self, name: Name, x: Array, arrays: dict[str, Array]) -> float:
        i = self._space.places.get(name.text)
        return float(arrays[name.text].flat[name.element or 0] if i is None else x[i])

    def _total(self, linear: Linear, x: Array, arrays: dict[str, Array]) -> float:
        terms = (factor * self._number(name, x, arrays) for name, factor in linear.terms.items())
        return sum(terms) + linear.constant

    def _jump(self, linear: Linear, x: Array, arrays: dict[str, Array]) -> float:
        own = {n: factor for n, factor in linear.terms.items() if n.text not in self._space.places}
        binary = all(self._number(name, x, arrays) in (0, 1) for name in own)
        return max(map(abs, own.values()), default=0.0) * binary

    def others(self, arrays: dict[str, Array]) -> Array:
        """The numbers of the `kept` outputs that are not fitted; none if they are many."""
        parts, targets = [np.zeros(0)], self.kept_targets
        for name, shape in self.kept.items():
            size, own = math.prod(shape), arrays.get(name)
            own = own.ravel() if own is not None and own.size == size else np.full(size, np.nan)
            parts.append(own[~targets[name].fitted.ravel()] if name in targets else own)
        others = np.concatenate(parts)
        return np.where(np.abs(others) < 1e50, others, np.nan)[
            : len(others) * (len(others) <= MOST_OTHERS)
        ]

    def unfit_value(self, arrays: dict[str, Array]) -> str | None:
        """What is wrong, if a matched value is finite and yet no number to fit."""
        for name, target in self.targets.items():
            if fault := target.fault(arrays[name]):
                return f"{_entry(name, arrays[name], fault[0])}, {fault[1]}"
        return None

    def fault(self, arrays: dict[str, Array]) -> str:
        """Why a score is not finite."""
        for name in self._needed or arrays:
            bad = ~np.isfinite(arrays[name]).ravel()
            if name in self.targets:
                bad &= self.targets[name].fitted.ravel()
            if bad.any():
                return _entry(name, arrays[name], int(bad.argmax()))
        return "the objective or a constraint was not finite"


def _first_numbers(shapes: Shapes, needed: Shapes) -> Shapes:
    """As many outputs as there is room for: the smallest first, and of those the needed ones."""
    names = sorted(shapes, key=lambda name: (math.prod(shapes[name]), name not in needed))
    totals = np.cumsum([math.prod(shapes[name]) for name in names])
    kept = {name for name, total in zip(names, totals, strict=True) if total <= MOST_PREDICTED}
    return {name: shape for name, shape in shapes.items() if name in kept}


def _entry(name: str, values: Array, place: int) -> str:
    return f"the output {name}{f'[{place}]' * (values.size > 1)} was {values.flat[place]}"


def _only_number(shapes: Shapes) -> str:
    name = UNNAMED if UNNAMED in shapes else next(iter(shapes))
    if name == UNNAMED and math.prod(shapes[name]) != 1:
        raise TrialError(
            f"the result has {_described(shapes[name])}, and there is no objective. Return one "
            "number; or for residuals set objective=asktell.Match(0)"
        )
    if math.prod(shapes[name]) != 1 or (len(shapes) > 1 and name != UNNAMED):
        raise TrialError(
            f"the result has the outputs {checks.shown(list(shapes))}, and there is no objective; "
            f"say what to optimize, as in objective={name!r}"
        )
    return name


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n != 1]


def _described(shape: tuple[int, ...]) -> str:
    if math.prod(shape) == 1:
        return "one number"
    return f"{shape[0]} numbers" if len(shape) == 1 else f"the shape {shape}"
