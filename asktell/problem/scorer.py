"""How a run's outputs score under the objective and the constraints."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import TrialError
from asktell.methods.misfit import MISFITS, SQUARES
from asktell.problem import expressions
from asktell.problem.expressions import Parsed
from asktell.problem.formula import Formula, Name, Term
from asktell.problem.goal import Goal
from asktell.problem.match import Match
from asktell.problem.of_means import FormulasOfMeans
from asktell.problem.outputs import UNNAMED, Shapes
from asktell.problem.target import Target

MOST_OTHERS = 100_000  # numbers of a run that are not fitted and still get an interval
MOST_PREDICTED = 200  # the same in a search that is no fit


class Score(NamedTuple):
    """An expression that is undefined for this one run is NaN, and may be defined for the means."""

    value: float
    excesses: Array  # over each constraint on outputs
    jumps: Array  # how far each would move if an output that is 0 or 1 changed, else 0
    residuals: Array
    measured: Array = np.zeros(0)  # as `FormulasOfMeans` takes it


class Scorer:
    """The goal, fitted to the outputs that the first run had. Every later run needs the same.

    `unreached` has, by output, the rows of readings that lay before or after that run's period.
    """

    def __init__(self, goal: Goal, shapes: Shapes, unreached: Mapping[str, Array]) -> None:
        self._goal, self._space, self.shapes, self._prior = goal, goal.space, shapes, goal.prior
        self._needed: Shapes = {}
        self._constraints = [
            self._bound("constraints", c.text, goal.parsed_constraint(c.text, shapes).excess)
            for c in goal.on_outputs
        ]
        self.targets: dict[str, Target] = {}
        self._misfit = SQUARES
        self._objective: Formula | None = None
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
        self.of_means = FormulasOfMeans.of(goal, shapes)

    def _bound(self, what: str, text: str, parsed: Parsed) -> Formula:
        for name in parsed.formula.names:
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
            raise TrialError(expressions.pointing(what, text, parsed.places[name], fault))
        return self._goal.of_points(parsed.formula)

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
        found = Score(value, np.array(excesses), np.array(jumps), residuals)
        if self.of_means is None:
            return found
        names = (name for own in self.of_means.formulas for name in own.names)
        values = {name: self._number(name, x, arrays) for name in names}
        return found._replace(measured=self.of_means.measured(values))

    def is_usable(self, score: Score, x: Array, arrays: dict[str, Array]) -> bool:
        """Whether the score is finite, or is not only because an expression is undefined."""
        results = [score.value, *score.excesses]
        formulas = [self._objective, *self._constraints]
        return all(
            math.isfinite(result)
            if own is None or own.factors is not None
            else all(math.isfinite(self._number(name, x, arrays)) for name in own.names)
            for own, result in zip(formulas, results, strict=True)
        )

    def _number(self, name: Name, x: Array, arrays: dict[str, Array]) -> float:
        i = self._space.places.get(name.text)
        return float(arrays[name.text].flat[name.element or 0] if i is None else x[i])

    def _total(self, formula: Formula, x: Array, arrays: dict[str, Array]) -> float:
        return float(formula.value({name: self._number(name, x, arrays) for name in formula.names}))

    def _jump(self, formula: Formula, x: Array, arrays: dict[str, Array]) -> float:
        values: dict[Term, float] = {name: self._number(name, x, arrays) for name in formula.names}
        values |= {own: self._total(Formula(((own, 1.0),)), x, arrays) for own in formula.chances}
        slopes: dict[Term, float] = {}
        with np.errstate(all="ignore"):
            formula.add_slopes(values, 1.0, slopes)
        own = [term for term in slopes if not self._goal.is_parameter(term)]
        is_binary = all(values[term] in (0, 1) for term in own)
        return float(np.nan_to_num(max((abs(slopes[t]) for t in own), default=0.0))) * is_binary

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
