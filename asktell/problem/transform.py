"""From the user's space to the domain that methods search, and back."""

import decimal
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.conditions import Table
from asktell.methods.contract import LARGEST_MATRIX
from asktell.methods.coordinates import Coordinates
from asktell.methods.domain import Domain
from asktell.methods.feasible_set import FeasibleSet
from asktell.methods.known import KnownLoss
from asktell.methods.prior import NormalPrior
from asktell.problem.functions import VectorFormulas
from asktell.problem.prior import SpacePrior
from asktell.problem.space import CATEGORY, INTEGER, LOG, LOG_INTEGER, ORDERED, Space

_MOST_DECIMALS = 15


class Transform:
    """The domain has the free parameters only. `rules` are constraints on the parameters."""

    def __init__(
        self,
        space: Space,
        rules: tuple[VectorFormulas, Mask] | None = None,
        resolution: Mapping[str, Any] | None = None,
        prior: SpacePrior | None = None,
        known_loss: VectorFormulas | None = None,
    ) -> None:
        self._space, free = space, space.free
        self._is_direct = bool(free.all()) and not (
            LOG in space.kinds or LOG_INTEGER in space.kinds or space.steps or space.choices
        )
        places = np.cumsum(free) - 1 if space.steps or space.choices else np.zeros(0, int)
        self._stepped = {int(places[i]): i for i in space.steps if free[i]}
        self._coordinates = Coordinates(
            space.of_kind(LOG, LOG_INTEGER)[free],
            {k: (space.start[i], space.steps[i]) for k, i in self._stepped.items()},
            {
                int(places[i]): np.sort(np.array(values, float))
                for i, values in space.choices.items()
                if free[i] and space.kinds[i] == ORDERED
            },
        )
        self.domain = self._box()
        if prior and prior.deviations[free].any():
            self.domain = self._with_prior(prior)
        if resolution or LOG_INTEGER in space.kinds:
            table = np.array([(resolution or {}).get(name, (0, 0)) for name in space.names], float)
            table[:, 0] = np.maximum(table[:, 0], space.of_kind(LOG_INTEGER))
            self.domain = attrs.evolve(self.domain, resolution=table[free].T)
        if rules is not None and rules[0].involves[:, free].any():
            self.domain = attrs.evolve(self.domain, feasible_set=self._feasible_set(*rules))
        if known_loss is not None and known_loss.involves[:, free].any():
            _, columns, function = self._restricted(known_loss)
            own = KnownLoss(self._coordinates, columns, function)
            self.domain = attrs.evolve(self.domain, known_loss=own)

    def _box(self) -> Domain:
        space, free, coordinates = self._space, self._space.free, self._coordinates
        log, whole = coordinates.log, space.of_kind(INTEGER, ORDERED, CATEGORY)[free]
        start, low, high, given = (
            a[free] for a in (space.start, space.low, space.high, space.scale)
        )
        for array in (start, low, high):
            array[log] = np.log(np.maximum(array[log], 1e-305))
            for k, table in coordinates.tables.items():
                array[k] = np.searchsorted(table, array[k])
        with np.errstate(over="ignore"):
            span = high - low
            nearest = np.minimum(start - low, high - start)
        size = np.where(start != 0, np.abs(start), np.where(np.isfinite(nearest), nearest, 0))
        guess = np.where(np.isfinite(span), span / 4, np.where(size > 0, size / 2, 0.5))
        guess[log & (np.isinf(space.low) | np.isinf(space.high))[free]] = 0.5
        high[log] = np.minimum(high[log], 700)  # exp must stay finite
        guessed, unit = given == 0, np.where(given > 0, given, 1.0)
        for k, i in self._stepped.items():
            start[k], (low[k], high[k]), whole[k] = 0, space.step_counts(i), True
            guess[k], unit[k] = guess[k] / space.steps[i], unit[k] / space.steps[i]
        guess[whole] = np.maximum(guess[whole], 1)
        return Domain(
            start=start,
            low=low,
            high=high,
            scale=np.where(guessed, np.clip(guess, 1e-150, 1e150), unit),
            given_scale=unit,
            guessed=guessed,
            whole=np.flatnonzero(whole),
            categories=np.flatnonzero(space.of_kind(CATEGORY)[free]),
            coordinates=coordinates,
            conditions=self._conditions(),
            log_integers=np.flatnonzero(space.of_kind(LOG_INTEGER)[free]),
        )

    def _with_prior(self, prior: SpacePrior) -> Domain:
        """A prior also says how large a meaningful change is, unless the bounds say less."""
        space, domain = self._space, self.domain
        deviations = prior.deviations[space.free]
        for k, i in self._stepped.items():
            deviations[k] /= space.steps[i]
        with np.errstate(over="ignore"):
            lengths = np.minimum(deviations, (domain.high - domain.low) / 4)
        lengths[domain.whole] = np.maximum(lengths[domain.whole], 1)
        scale = np.where(domain.guessed & (deviations > 0), lengths, domain.scale)
        scale, places = np.maximum(scale, 1e-150), np.cumsum(space.free) - 1
        groups = [own._replace(columns=places[own.columns]) for own in prior.groups]
        own = NormalPrior(self.to_domain(space.centres), deviations, scale, groups)
        return attrs.evolve(domain, scale=scale, prior=own)

    def _conditions(self) -> Table:
        """A choice that is fixed has the one value that a condition can name."""
        space, tables, found = self._space, self._coordinates.tables, Table()
        places = np.cumsum(space.free) - 1
        for i in filter(space.free.__getitem__, space.conditions):
            own = found[int(places[i])] = {}
            for parent in filter(space.free.__getitem__, space.conditions[i]):
                k, entries = int(places[parent]), space.conditions[i][parent]
                own[k] = np.searchsorted(tables[k], entries).tolist() if k in tables else entries
        return found

    def _restricted(self, functions: VectorFormulas) -> tuple[Indices, Indices, VectorFormulas]:
        """The functions that a free parameter moves, the coordinates that do, and that part."""
        free, involves = self._space.free, functions.involves[:, self._space.free]
        rows, columns = np.flatnonzero(involves.any(axis=1)), np.flatnonzero(involves.any(axis=0))
        part = functions.restricted(rows, np.flatnonzero(free)[columns], free, self._space.start)
        return rows, columns, part

    def _feasible_set(self, functions: VectorFormulas, equal: Mask) -> FeasibleSet:
        (rows, columns, part), domain = self._restricted(functions), self.domain
        ends, whole = (domain.start, domain.low, domain.high), np.isin(columns, domain.whole)
        return FeasibleSet(self._coordinates, columns, part, equal[rows], *ends, whole)

    def to_domain(self, points: Array) -> Array:
        if self._is_direct:
            return points
        values = points[..., self._space.free]
        found = self._coordinates.points(values)
        for ours, theirs in self._landmarks():
            found = np.where(values == theirs, ours, found)
        return found

    def to_user(self, points: Array) -> Array:
        """Points of the domain (the last axis) as read-only points of the user's space."""
        if not self._is_direct:
            points = self._expanded(points)
        points.flags.writeable = False
        return points

    def _landmarks(self) -> list[tuple[Array, Array]]:
        """Points that must go there and back exactly, though exp(log(v)) can miss v."""
        space, domain, log = self._space, self.domain, self._coordinates.log
        ends = [(domain.low, space.low), (domain.high, space.high), (domain.start, space.start)]
        return [
            (ours, np.where(log & np.isfinite(theirs[space.free]), theirs[space.free], np.nan))
            for ours, theirs in ends
        ]

    def _expanded(self, points: Array) -> Array:
        space, domain = self._space, self.domain
        points = domain.canonical(points)
        values = self._coordinates.values(points)
        values[..., domain.log_integers] = np.rint(values[..., domain.log_integers])
        for k, i in self._stepped.items():
            decimals = max(_decimals(space.start[i]), _decimals(space.steps[i]))
            if decimals <= _MOST_DECIMALS:
                values[..., k] = np.round(values[..., k], decimals) + 0.0
        inside = (points >= domain.low) & (points <= domain.high)
        within = np.clip(values, space.low[space.free], space.high[space.free])
        values = np.where(inside, within, values)
        for ours, theirs in self._landmarks():
            values = np.where((points == ours) & np.isfinite(theirs), theirs, values)
        full = np.tile(space.start, (*points.shape[:-1], 1))
        full[..., space.free] = values
        return full

    def covers(self, x: Array) -> bool:
        """Whether the domain has a place for this point, if perhaps outside its bounds."""
        space = self._space
        pinned = ~space.free | space.of_kind(ORDERED)
        return bool(
            np.isfinite(x[0])
            and ((space.low <= x) & (x <= space.high))[pinned].all()
            and (x == space.start)[~space.free].all()
        )

    def spread(self, entries: Array, for_fixed: float) -> Array:
        """One entry for each coordinate, as one for each parameter."""
        full = np.full(len(self._space.start), for_fixed)
        full[self._space.free] = entries
        return full

    def hessian_to_user(self, hessian: Array | None, sign: float) -> Array | None:
        """A matrix with zeros for fixed parameters; only its diagonal if that is too large."""
        if hessian is None:
            return None
        size = len(self._space.start)
        if (hessian.ndim == 1) == (size <= LARGEST_MATRIX):
            hessian = np.diag(hessian)
        if self._stepped:
            steps = np.ones(len(hessian))
            steps[list(self._stepped)] = [self._space.steps[i] for i in self._stepped.values()]
            hessian = hessian / (np.outer(steps, steps) if hessian.ndim == 2 else steps**2)
        full = np.zeros((size,) * hessian.ndim)
        full[np.ix_(*[self._space.free] * hessian.ndim)] = sign * hessian
        return full


class PlanTransform(Transform):
    """For a list of plans, the domain is one category. It has the plans that are `allowed`."""

    def __init__(self, space: Space, allowed: Mask) -> None:
        self._space, self._plans = space, space.plans[allowed]
        self._numbers = {space.plan_of(x): float(i) for i, x in enumerate(self._plans)}
        one, first = np.ones(1), np.zeros(1, int)
        start, high = self.to_domain(space.start), one * (len(self._plans) - 1)
        self.domain = Domain(
            start, 0 * one, high, one, one, one > 0, first, first, Coordinates(one < 0)
        )

    def to_domain(self, points: Array) -> Array:
        """NaN for a point that is no plan."""
        found = [self._numbers.get(self._space.plan_of(x), np.nan) for x in np.atleast_2d(points)]
        return np.reshape(found, (*points.shape[:-1], 1))

    def to_user(self, points: Array) -> Array:
        found = np.array(self._plans[points[..., 0].astype(int)])
        found.flags.writeable = False
        return found

    def covers(self, x: Array) -> bool:
        return self._space.plan_of(x) in self._numbers

    def spread(self, entries: Array, for_fixed: float) -> Array:
        return np.full(len(self._space.start), for_fixed)

    def hessian_to_user(self, hessian: Array | None, sign: float) -> Array | None:
        return None


def _decimals(number: float) -> int:
    return max(0, -int(decimal.Decimal(repr(float(number))).normalize().as_tuple().exponent))
