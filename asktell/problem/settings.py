"""What is fixed for the whole of a run, checked once."""

import functools
from collections.abc import Collection, Mapping
from typing import Any, Self

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.contract import Setup, Task
from asktell.methods.method import Method
from asktell.methods.misfit import MISFITS, SQUARES, Misfit
from asktell.methods.streams import LARGEST_SEED
from asktell.problem.changes import changes_of_parameters
from asktell.problem.goal import Goal, constraint_texts
from asktell.problem.match import Match
from asktell.problem.prior import deviations_of
from asktell.problem.space import Space
from asktell.problem.trade_off import TradeOff
from asktell.problem.transform import PlanTransform, Transform

MOST_PARALLEL = 10_000
_OTHER_DATA = "objective: the data to match, or their options, were changed"
_COMPARED = (
    *("method", "seed", "maximize", "parallel", "common_seeds", "confirm"),
    *("objective", "constraints", "trade_off", "tolerance", "max_seed"),
)


@attrs.frozen(eq=False, slots=False)
class Settings:
    space: Space
    first_budget: int
    method: Method
    seed: int
    maximize: bool
    parallel: int
    common_seeds: bool
    confirm: int | None
    objective: str | Match | None
    constraints: tuple[str, ...]
    tolerance: float | None
    max_seed: int
    resolution: dict[str, tuple[float, float]]
    asynchronous: bool
    trade_off: str | None = None

    @classmethod
    def checked(cls, space: Space, **given: Any) -> Self:
        method, seed, confirm = given["method"], given["seed"], given["confirm"]
        objective, tolerance, max_seed = given["objective"], given["tolerance"], given["max_seed"]
        if seed is None:
            seed = np.random.SeedSequence().generate_state(1)[0]
        if not isinstance(objective, str | Match | None):
            raise SettingsError(
                "objective must be an output's name, an expression as text, or a Match, "
                f"not {checks.shown(objective)}"
            )
        if max_seed is not None:
            max_seed = min(checks.whole("max_seed", max_seed, 1, 2**1024), LARGEST_SEED)
        priors = objective.prior if isinstance(objective, Match) else ()
        return cls(
            space.with_centres(deviations_of(space, priors) > 0),
            checks.whole("budget", given["first_budget"], 1),
            method if isinstance(method, Method) else Method(method),
            checks.whole("seed", seed, high=2**1024),
            checks.flag("maximize", given["maximize"]),
            checks.whole("parallel", given["parallel"], 1, MOST_PARALLEL),
            checks.flag("common_seeds", given["common_seeds"]),
            None if confirm is None else checks.whole("confirm", confirm, high=1_000_000),
            objective,
            constraint_texts(given["constraints"]),
            None if tolerance is None else checks.positive("tolerance", tolerance),
            max_seed or LARGEST_SEED,
            _resolution(given["resolution"], space),
            checks.flag("asynchronous", given["asynchronous"]),
            given.get("trade_off"),  # formats 1 to 3 have none
        )

    def __attrs_post_init__(self) -> None:
        if self.confirm and self.confirm >= self.first_budget:
            raise SettingsError(
                f"confirm ({self.confirm}) leaves nothing of the budget ({self.first_budget}) "
                "for the search; lower it"
            )
        if self.maximize and isinstance(self.objective, Match):
            raise SettingsError("maximize does not go with a Match, whose misfit is minimized")
        if self.space.plan_names and self.goal.priors:
            raise SettingsError("a Prior is on parameters that are fitted, and not on Plans")
        if len(self.space.priors) and not isinstance(self.objective, Match):
            name = self.space.names[int(np.argmax(self.space.priors > 0))]
            raise SettingsError(
                f"parameter {name} has a prior, which is weighed against data, so the objective "
                "must be a Match"
            )
        if self.swept and self.swept.constraint not in (own.text for own in self.goal.on_outputs):
            raise SettingsError(
                f"trade_off must name an output, and {self.swept.quantity!r} has only parameters"
            )
        if self.method.name != "auto" and self.goal.terms_of_means(self.goal.formulas({})[:1]):
            raise SettingsError(
                f"{self.method.name} sees one run at a time, and the objective is no linear "
                "function of the outputs' means; leave method out"
            )
        self._check_start()
        if self.space.plan_names:
            self._check_plans()

    def _check_plans(self) -> None:
        if self.method.name != "auto":
            raise SettingsError(f"{self.method.name} cannot compare plans; leave method out")
        if any(own.is_equality for own in self.goal.on_outputs):
            raise SettingsError("constraints: no plan can be tuned to an equality; write <= or >=")
        if not self.transform.domain.high[0]:
            raise SettingsError(
                "constraints: only the first plan keeps them, so there is no choice"
            )
        if self.swept and self.objective is None:
            raise SettingsError("trade_off needs an objective to weigh the limit against")

    def _check_start(self) -> None:
        if (rules := self.goal.rules) is None:
            return
        involves, excesses = rules[0].involves, self.goal.breaches(self.space.start)
        for i in np.flatnonzero(excesses):
            text = self.goal.on_parameters[i].text
            if self.space.plan_names:
                raise SettingsError(
                    f"constraints: the first plan is the start, and breaks {text!r}; put another "
                    "plan first"
                )
            domain = self.transform.domain
            feasible = domain.feasible_set if involves[i, self.space.free].any() else None
            if feasible is None or feasible.is_empty(domain.scale):
                raise SettingsError(
                    "constraints leave no feasible point within the bounds; the start breaks "
                    f"{text!r}. Loosen a constraint or a bound"
                )
            raise SettingsError(
                f"constraints: the start breaks {text!r}, by {excesses[i]:.3g}; move the start"
            )

    @functools.cached_property
    def goal(self) -> Goal:
        return Goal(self.space, self.objective, self.all_constraints)

    @functools.cached_property
    def swept(self) -> TradeOff | None:
        return None if self.trade_off is None else TradeOff.of(self.trade_off)

    @property
    def all_constraints(self) -> tuple[str, ...]:
        """With a trade-off's limit at its first level, which comes last."""
        last = (self.swept.constraint,) if self.swept else ()
        return (*(text for text in self.constraints if text not in last), *last)

    @functools.cached_property
    def transform(self) -> Transform:
        if self.space.plan_names:
            allowed = [not self.goal.breaches(x).any() for x in self.space.plans]
            return PlanTransform(self.space, np.array(allowed))
        goal = self.goal
        return Transform(
            self.space, goal.rules, self.resolution, goal.prior, goal.known_loss(self.sign)
        )

    @property
    def sign(self) -> float:
        """Times a value, it gives a loss."""
        return -1.0 if self.maximize else 1.0

    @property
    def misfit(self) -> Misfit:
        return MISFITS[self.objective.loss] if isinstance(self.objective, Match) else SQUARES

    @property
    def round_size(self) -> int:
        """How many trials it takes to keep the workers busy until a block ends."""
        return 1 if self.asynchronous else self.parallel

    @functools.cached_property
    def task(self) -> Task:
        match = self.objective if isinstance(self.objective, Match) else None
        match = None if self.space.plan_names else match  # among plans, only the misfit counts
        return Task(
            match is not None,
            match is not None and match.sigma is not None,
            tuple(constraint.is_equality for constraint in self.goal.on_outputs),
            self.tolerance,
            self.misfit,
            self.swept.sweep if self.swept else 0.0,
            self.goal.chance_limits,
            len(self.space.scenarios) > 1,
            tuple(self.space.scenarios.strata.tolist()),
        )

    def setup(self, search_budget: int) -> Setup:
        domain = self.transform.domain
        return Setup(
            domain,
            self.seed,
            self.parallel,
            self.common_seeds,
            search_budget,
            self.task,
            self.asynchronous,
        )

    def starting_at(self, params: Mapping[str, Any]) -> Self:
        """With the start as near to `params` as bounds, steps and constraints allow."""
        transform, x = self.transform, self.space.carried_over(params)
        if self.space.plan_names:
            start = x if transform.covers(x) else self.space.start
            return attrs.evolve(self, space=attrs.evolve(self.space, start=start))
        point = transform.to_domain(x)
        allowed = transform.domain.nearest(point)
        # A value that needs no change is kept to its last digit.
        kept = transform.spread((allowed == point) & transform.domain.coordinates.log, 0) > 0
        start = np.where(kept, x, transform.to_user(allowed))
        centres = self.space.centres
        if self.goal.prior:
            centres = np.where(self.goal.prior.deviations > 0, centres, start)
        moved = attrs.evolve(
            self.space, start=start, prior_centres=centres[: len(self.space.prior_centres)]
        )
        return attrs.evolve(self, space=moved)

    def fault_of(self, x: Array) -> str | None:
        """Why no trial could be at this point, if none could."""
        space, transform = self.space, self.transform
        if not space.holds(x):
            return "it is no point of this space"
        for i in np.flatnonzero(self.goal.breaches(x)):
            return f"it breaks {self.goal.on_parameters[i].text!r}"
        if space.plan_names:
            return None if transform.covers(x) else "it is none of the plans"
        for i in np.flatnonzero((x < space.low) | (x > space.high)):
            return f"{space.names[i]} = {x[i]:g} is outside [{space.low[i]:g}, {space.high[i]:g}]"
        point, whole = transform.to_domain(x), transform.domain.whole
        for i in np.flatnonzero(space.free)[whole[point[whole] != np.rint(point[whole])]]:
            return f"{space.names[i]} = {x[i]:g} lies between the values that it can take"
        return None

    def to_plain(self) -> dict[str, Any]:
        objective = self.objective
        return attrs.asdict(self, recurse=False) | {
            "space": self.space.to_plain(),
            "method": {"name": self.method.name, "options": dict(self.method.options)},
            "seed": str(self.seed),  # msgpack's integers end at 64 bits
            "objective": objective.to_plain() if isinstance(objective, Match) else objective,
            "resolution": list(self.resolution.items()),
        }

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        objective = data["objective"]
        rebuilt: dict[str, Any] = {
            "space": Space.restored(data["space"]),
            "method": Method(data["method"]["name"], **data["method"]["options"]),
            "seed": int(data["seed"]),
            "objective": Match.restored(objective) if isinstance(objective, dict) else objective,
            "resolution": dict(data["resolution"]),
        }
        return cls.checked(**data | rebuilt)

    def differences(self, other: Self, ignored: Collection[str]) -> list[str]:
        """Each setting, the budget aside, that `other` would change."""
        found = [
            f"{name} was {_as_given(self, name)} and is now {_as_given(other, name)}"
            for name in _COMPARED
            if name not in ignored and getattr(self, name) != getattr(other, name)
        ]
        if isinstance(self.objective, Match) and isinstance(other.objective, Match):
            found = [_OTHER_DATA if own.startswith("objective") else own for own in found]
        old, new = self.space, other.space
        found += ["the scenarios, or their weights, were changed"] * (
            old.scenarios != new.scenarios
        )
        if old.plan_names or new.plan_names:
            plans = [
                dict(zip(s.plan_names, map(s.params, s.plans), strict=True)) for s in (old, new)
            ]
            is_same = [*plans[0].items()] == [*plans[1].items()]
            return found + ["the plans were changed"] * (not is_same)
        # Before 0.3.0 a pandas Series as the start lost its names.
        renamed = old.given_names != new.given_names and not (
            old.given_names is None and "labels" in ignored
        )
        if renamed or len(old.kinds) != len(new.kinds):
            names = f"{checks.shown(old.names)} and now has {checks.shown(new.names)}"
            return [*found, f"space had the parameters {names}"]
        return found + changes_of_parameters(
            old, new, ignored, [self.goal.priors, other.goal.priors]
        )


def _as_given(settings: Settings, name: str) -> str:
    value = getattr(settings, name)
    return repr(list(value) if isinstance(value, tuple) else value)


def _resolution(given: Any, space: Space) -> dict[str, tuple[float, float]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        name in space.places and isinstance(pair, list | tuple) and len(pair) == 2
        for name, pair in given.items()
    ):
        raise SettingsError("resolution must map parameters' names to (absolute, relative) pairs")
    return {
        name: (
            checks.within("resolution", absolute, 0),
            checks.within("resolution", relative, 0, 1),
        )
        for name, (absolute, relative) in given.items()
    }
