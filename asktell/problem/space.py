"""The user's parameters as arrays, and their values by name."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np
import numpy.typing as npt

from asktell import checks
from asktell.checks import Array, Mask
from asktell.errors import SettingsError, TrialError
from asktell.methods.conditions import Table, inactive
from asktell.plain import no_numbers, no_rows, require
from asktell.problem import conditions
from asktell.problem.parameters import Choice, Integer, Parameter, Real, Value, When
from asktell.problem.plans import Plans
from asktell.problem.scenarios import Scenarios

MOST_PARAMETERS = 10_000_000
MOST_NAMES = 1_000_000
REAL, INTEGER, LOG, ORDERED, CATEGORY, LOG_INTEGER = _KINDS = b"rilocj"
KIND_NAMES = {
    REAL: "real",
    INTEGER: "integer",
    LOG: "real on a log scale",
    ORDERED: "a choice of numbers",
    CATEGORY: "a choice of categories",
    LOG_INTEGER: "integer on a log scale",
}

SpaceLike = Mapping[str, Parameter] | Plans | npt.ArrayLike
BoundsLike = Sequence[Sequence[float | None]] | npt.NDArray[Any]


@attrs.frozen(eq=False, slots=False)
class Space:
    """In a point, a category is its index, and every other parameter its value."""

    given_names: list[str] | None  # None for a start vector
    kinds: bytes
    start: Array
    low: Array
    high: Array
    scale: Array  # 0 where the user gave none
    steps: dict[int, float] = attrs.Factory(dict)
    choices: dict[int, tuple[Value, ...]] = attrs.Factory(dict)
    priors: Array = attrs.Factory(no_numbers)  # standard deviations, 0 for none; or empty
    prior_centres: Array = attrs.Factory(no_numbers)  # start_from leaves them as they are
    plan_names: list[str] = attrs.Factory(list)  # if only a list of plans may be run
    plans: Array = attrs.Factory(no_rows)  # their points
    whens: dict[int, When] = attrs.Factory(dict)  # as they were given
    conditions: Table = attrs.Factory(dict)  # the same, by entries of a point
    scenarios: Scenarios = attrs.Factory(Scenarios)

    def __attrs_post_init__(self) -> None:
        if not 0 < len(self.start) <= MOST_PARAMETERS:
            raise SettingsError(f"space must have from 1 to {MOST_PARAMETERS:,} parameters")
        inside = (self.low <= self.start) & (self.start <= self.high)
        usable = (self.scale == 0) | ((self.scale >= 1e-100) & (self.scale <= 1e100))
        for good, fault in (
            (np.abs(self.start) <= 1e300, "start is not a finite number"),
            (self.low <= self.high, "low is above high in bounds; swap them"),
            (inside, "start is outside the bounds; move it or widen them"),
            (usable, "scale must be between 1e-100 and 1e100"),
        ):
            if not good.all():
                i = int(good.argmin())
                entry = f"start {self.start[i]}, bounds [{self.low[i]}, {self.high[i]}]"
                raise SettingsError(f"parameter {self.names[i]} ({entry}): {fault}")
        if not self.free.any():
            raise SettingsError("every parameter is fixed (low == high); free at least one")

    @classmethod
    def of(cls, space: SpaceLike, bounds: BoundsLike | None, scale: npt.ArrayLike | None) -> Self:
        if isinstance(space, Mapping):
            if bounds is not None or scale is not None:
                raise SettingsError(
                    "bounds and scale go with a start vector; "
                    "in a named space, give them to each Real or Integer"
                )
            return cls._listed(space) if isinstance(space, Plans) else cls._named(space)
        start = checks.floats("space", space)
        if start.ndim != 1:
            raise SettingsError(
                "space must be a start vector such as [1.0, 2.0], "
                f"or a mapping of names to Real, Integer and Choice, not {checks.shown(space)}"
            )
        names = labels_of(space)
        if names is not None:
            _check_names(names)
            bounds, scale = _by_label(bounds, names, "bounds"), _by_label(scale, names, "scale")
        low, high = _ends(bounds, len(start))
        return cls(names, bytes([REAL]) * len(start), start, low, high, _scales(scale, len(start)))

    @classmethod
    def _listed(cls, plans: Plans) -> Self:
        space = cls._named(plans.parameters)
        points = np.array([space.point_of(params) for params in plans.values()])
        return attrs.evolve(space, plan_names=list(plans), plans=points)

    @classmethod
    def _named(cls, space: Mapping[str, Parameter]) -> Self:
        _check_names(list(space))
        for name, entry in space.items():
            if not isinstance(entry, Real | Integer | Choice):
                raise SettingsError(
                    f"parameter {name} must be an asktell.Real, Integer or Choice, "
                    f"not {checks.shown(entry)}"
                )
        entries = list(space.values())
        table = np.array([_row(entry) for entry in entries], float).reshape(-1, 5)
        kinds, start, low, high, scale = table.T.copy()
        preferred = np.array([getattr(entry, "preferred", None) for entry in entries], float)
        priors = np.array([getattr(entry, "prior", None) or 0 for entry in entries], float)
        return cls(
            [str(name) for name in space],
            bytes(map(int, kinds)),
            start,
            low,
            high,
            scale,
            steps={i: float(s) for i, e in enumerate(entries) if (s := getattr(e, "step", None))},
            choices={i: e.values for i, e in enumerate(entries) if isinstance(e, Choice)},
            priors=priors if priors.any() else no_numbers(),
            prior_centres=np.where(np.isnan(preferred), start, preferred)
            if np.isfinite(preferred).any()
            else no_numbers(),
            whens={i: e.when for i, e in enumerate(entries) if e.when},
            conditions=conditions.table_of(space),
        )

    def with_scenarios(self, given: Any, weights: Any) -> Self:
        names = () if given is None else self.places
        return attrs.evolve(self, scenarios=Scenarios.of(given, weights, names))

    def to_plain(self) -> dict[str, Any]:
        arrays = {"start": self.start, "low": self.low, "high": self.high, "scale": self.scale}
        arrays |= {"priors": self.priors, "prior_centres": self.prior_centres}
        arrays |= {"plans": self.plans}
        lists: dict[str, Any] = {
            "steps": list(self.steps.items()),
            "choices": list(self.choices.items()),
        }
        lists |= {"plan_names": self.plan_names, "scenarios": self.scenarios.to_plain()}
        lists |= {"whens": [(i, [*own.items()]) for i, own in self.whens.items()]}
        return {"names": self.given_names, "kinds": self.kinds.decode(), **arrays, **lists}

    @classmethod
    def restored(cls, data: dict[str, Any]) -> Self:
        """Formats 1 to 3 have no plans, conditions or scenarios."""
        space = cls._without_scenarios(data)
        if not ("scenarios" in data and data["scenarios"]["names"]):
            return space
        return attrs.evolve(space, scenarios=Scenarios.restored(data["scenarios"], space.places))

    @classmethod
    def _without_scenarios(cls, data: dict[str, Any]) -> Self:
        names, kinds = data["names"], data["kinds"].encode()
        start, low, high, scale = (data[key] for key in ("start", "low", "high", "scale"))
        require(all(a.shape == (len(kinds),) for a in (start, low, high, scale)), "the space")
        steps, choices = dict(data["steps"]), dict(data["choices"])
        priors, centres = data["priors"], data["prior_centres"]
        require(priors.shape in ((0,), start.shape if names else ()), "a prior")
        require(centres.shape in ((0,), start.shape) and np.isfinite(centres).all(), "a prior")
        if names is None:
            require(not (kinds.strip(bytes([REAL])) or steps or choices), "a kind of parameter")
            return cls(None, kinds, start, low, high, scale, prior_centres=centres)
        require(type(names) is list and len(set(names)) == len(kinds), "the list of names")
        require(set(kinds) <= set(_KINDS), "a kind of parameter")
        # Through the user's own classes, which make every check.
        saved = cls(names, kinds, start, low, high, scale, steps, choices, priors, centres)
        saved = attrs.evolve(saved, whens={i: dict(own) for i, own in data.get("whens", ())})
        if not data.get("plan_names"):
            return cls._named(saved.parameters())
        require(saved.holds(data["plans"]), "a plan")
        plans = Plans(dict(zip(data["plan_names"], map(saved.params, data["plans"]), strict=True)))
        listed = attrs.evolve(cls._listed(plans), start=start)
        require(listed.plan_of(start) and np.array_equal(listed.plans, data["plans"]), "a plan")
        return listed

    @functools.cached_property
    def names(self) -> list[str]:
        return self.given_names or [f"x{i}" for i in range(len(self.start))]

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @functools.cached_property
    def free(self) -> Mask:
        free = self.low < self.high
        for i in self.steps:
            free[i] = len(set(self.step_counts(i))) > 1
        return free

    @functools.cached_property
    def _plan_names(self) -> dict[bytes, str]:
        return {
            (x + 0.0).tobytes(): name for x, name in zip(self.plans, self.plan_names, strict=True)
        }

    def plan_of(self, x: Array) -> str | None:
        """The name of the plan that this point is, if it is one."""
        return self._plan_names.get((x + 0.0).tobytes()) if self.plan_names else None

    def step_counts(self, i: int) -> tuple[float, float]:
        """The fewest and most steps from the start that stay within the bounds."""
        with np.errstate(over="ignore"):
            low, high = (np.array([self.low[i], self.high[i]]) - self.start[i]) / self.steps[i]
        return float(np.ceil(low - 1e-9)), float(np.floor(high + 1e-9))

    def of_kind(self, *kinds: int) -> Mask:
        return np.isin(np.frombuffer(self.kinds, np.uint8), kinds)

    def is_boolean(self, i: int) -> bool:
        return i in self.choices and all(isinstance(value, bool) for value in self.choices[i])

    def parameters(self) -> dict[str, Parameter]:
        parameters: dict[str, Parameter] = {}
        columns = (array.tolist() for array in (self.start, self.low, self.high, self.scale))
        rows = zip(self.names, self.kinds, *columns, strict=True)
        for i, (name, kind, *entries, scale) in enumerate(rows):
            ends: list[Any] = [None if abs(end) == np.inf else end for end in entries]
            step: Any = self.steps.get(i)
            when = self.whens.get(i)
            if kind in (ORDERED, CATEGORY):
                parameters[name] = Choice.stored(self._chosen(i, entries[0]), self.choices[i], when)
            elif kind in (INTEGER, LOG_INTEGER):
                *ends, step = (n if n is None or n % 1 else int(n) for n in (*ends, step))
                parameters[name] = Integer(
                    *ends, scale=scale or None, step=step, log=kind == LOG_INTEGER, when=when
                )
            else:
                more: dict[str, Any] = {"scale": scale or None, "log": kind == LOG, "step": step}
                if len(self.priors) and self.priors[i]:
                    more["prior"] = float(self.priors[i])
                if self.centres[i] != ends[0]:
                    more["preferred"] = float(self.centres[i])
                parameters[name] = Real(*ends, **more, when=when)
        return parameters

    @property
    def centres(self) -> Array:
        """Of the priors."""
        return self.prior_centres if len(self.prior_centres) else self.start

    def with_centres(self, has_prior: Mask) -> Self:
        """With a centre of its own for each of these parameters, whatever becomes of the start."""
        centres = np.where(has_prior, self.centres, self.start)
        return attrs.evolve(self, prior_centres=centres if has_prior.any() else no_numbers())

    def _chosen(self, i: int, entry: float) -> Value:
        if self.kinds[i] == CATEGORY:
            return self.choices[i][int(entry)]
        return next((value for value in self.choices[i] if value == entry), entry)

    def params(self, x: Array) -> dict[str, Any]:
        values = x.tolist()
        if values[0] != values[0]:  # NaN: the point is unknown
            return dict.fromkeys(self.names)
        if INTEGER in self.kinds or LOG_INTEGER in self.kinds:
            values = [
                int(v) if k in (INTEGER, LOG_INTEGER) else v
                for v, k in zip(values, self.kinds, strict=True)
            ]
        for i in self.choices:
            values[i] = self._chosen(i, values[i])
        return dict(zip(self.names, values, strict=True))

    def holds(self, points: Array) -> bool:
        """Whether these are finite points of this space's size, with categories that exist."""
        if points.shape[-1:] != self.start.shape or not np.isfinite(points).all():
            return False
        kinds = [i for i in self.choices if self.kinds[i] == CATEGORY]
        return not kinds or bool(
            ((points[..., kinds] >= 0) & (points[..., kinds] <= self.high[kinds])).all()
        )

    def point_of(self, given: Any) -> Array:
        """A point from values by name or in order. It may lie outside the bounds."""
        if not isinstance(given, Mapping) and labels_of(given) is None:
            try:
                x = checks.floats("a point", given)
            except SettingsError as error:
                raise TrialError(f"{error}; or give the parameters by name") from None
            if not (x.ndim == 1 and self.holds(x)):
                raise TrialError(
                    f"a point must be {len(self.start)} finite numbers, not {checks.shown(given)}"
                )
        else:
            given, x = dict(given), self.start.copy()
            for name in given.keys() - self.places.keys():
                hint = checks.suggestion(str(name), self.names[:1000])
                raise TrialError(f"there is no parameter {checks.shown(name)}.{hint}")
            for i, name in enumerate(self.names):
                x[i] = self._entry(i, given[name]) if name in given else x[i]
            is_needed = self.free & ~inactive(self.conditions, x)
            for name in (n for i, n in enumerate(self.names) if is_needed[i] and n not in given):
                raise TrialError(f"the run has no value for the parameter {name}")
        x = np.where(inactive(self.conditions, x), self.start, x)
        for wrong, fault in (
            (self.of_kind(INTEGER, LOG_INTEGER, CATEGORY) & (x != np.rint(x)), "a whole number"),
            (self.of_kind(LOG, LOG_INTEGER) & (x <= 0), "above 0"),
        ):
            for i in np.flatnonzero(wrong).tolist():
                raise TrialError(f"parameter {self.names[i]} must be {fault}, not {x[i]}")
        return x

    def point_like(self, given: Any, base: Array) -> Array:
        """As `point_of`, with `base` for the values left out. A plan may go by its name."""
        if isinstance(given, str) and self.plan_names:
            if given not in self.plan_names:
                hint = checks.suggestion(given, self.plan_names)
                raise TrialError(f"there is no plan {checks.shown(given)}.{hint}")
            return np.array(self.plans[self.plan_names.index(given)])
        is_named = isinstance(given, Mapping) or labels_of(given) is not None
        return self.point_of(self.params(base) | dict(given) if is_named else given)

    def _entry(self, i: int, value: object) -> float:
        if self.kinds[i] == CATEGORY:
            index = Choice.stored(self.choices[i][0], self.choices[i]).index(value)
            if index is not None:
                return index
        elif isinstance(value, numbers.Real) and -1e300 <= value <= 1e300:  # type: ignore[operator]
            return float(value)
        wanted = f"one of {list(self.choices[i])}" if i in self.choices else "a finite number"
        raise TrialError(f"parameter {self.names[i]} must be {wanted}, not {checks.shown(value)}")

    def carried_over(self, params: Mapping[str, Any]) -> Array:
        """The start, with what it can take of another space's answer."""
        shared = [name in params for name in self.names]
        if not any(shared) or (self.given_names is None and len(params) != len(shared)):
            raise SettingsError(
                f"start_from has the parameters {checks.shown(list(params))}, "
                f"which do not match {checks.shown(self.names)}"
            )
        x = self.start.copy()
        for i in np.flatnonzero(shared).tolist():
            try:
                x[i] = self._entry(i, params[self.names[i]])
            except TrialError:
                continue  # a category that is gone
        x = np.clip(x, self.low, self.high)
        return np.where(self.of_kind(LOG) & (x <= 0), self.start, x)


def labels_of(vector: object) -> list[str] | None:
    """The labels of a pandas Series, if they are all text."""
    if not hasattr(vector, "iloc") or getattr(vector, "ndim", 0) != 1:
        return None
    labels = list(vector.index)  # type: ignore[attr-defined]
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def _by_label(given: Any, names: list[str], what: str) -> Any:
    if not hasattr(given, "iloc") or not any(label in names for label in given.index):
        return given
    if missing := [name for name in names if name not in given.index]:
        raise SettingsError(f"{what} has no entry for {missing[0]}")
    return given.loc[names]


def _check_names(names: list[Any]) -> None:
    if len(names) > MOST_NAMES:
        raise SettingsError(f"space has over {MOST_NAMES:,} names; use a start vector")
    for name in names:
        if not (isinstance(name, str) and name and name.isprintable()):
            raise SettingsError(f"a name in space must be printable text: {checks.shown(name)}")
    if len(set(names)) < len(names):
        raise SettingsError("space has a name twice")


def _row(entry: Parameter) -> tuple[Any, ...]:
    """Kind, start, low, high and scale."""
    if isinstance(entry, Choice):
        if entry.ordered:
            return ORDERED, entry.start, min(entry.values), max(entry.values), 0
        return CATEGORY, entry.index(entry.start), 0, len(entry.values) - 1, 0
    low = -np.inf if entry.low is None else entry.low
    high = np.inf if entry.high is None else entry.high
    if isinstance(entry, Integer) and entry.log:
        return LOG_INTEGER, entry.start, max(low, 1), high, entry.scale or 0
    kind = INTEGER if isinstance(entry, Integer) else LOG if entry.log else REAL
    return kind, entry.start, low, high, entry.scale or 0


def _ends(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    pairs = checks.floats("bounds", bounds)
    if pairs.shape != (size, 2):
        raise SettingsError(f"bounds must be one (low, high) pair for each of the {size} entries")
    unset = np.isnan(pairs)
    if unset.any() and any(end is not None for end in np.array(bounds, object)[unset]):
        raise SettingsError("bounds hold NaN; use None for an open end")
    low, high = np.where(unset, [-np.inf, np.inf], pairs).T
    return low.copy(), high.copy()


def _scales(scale: npt.ArrayLike | None, size: int) -> Array:
    if scale is None:
        return np.zeros(size)
    scales = checks.floats("scale", scale)
    if scales.shape not in ((), (size,)) or not (scales > 0).all():
        raise SettingsError(
            f"scale must be a number above 0, or one for each of the {size} entries"
        )
    return np.full(size, scales)
