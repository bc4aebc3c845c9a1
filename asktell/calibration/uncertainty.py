"""From the outputs' slopes at the answer to its errors, its intervals and its convergence."""

import functools
import math
from typing import Any

import numpy as np

from asktell.calibration import readings
from asktell.calibration.covariance import Covariance, LinearFit
from asktell.calibration.unrun import Unrun
from asktell.checks import Array, Mask
from asktell.methods.contract import Sensitivity
from asktell.methods.domain import Domain
from asktell.problem.scorer import Scorer
from asktell.problem.settings import Settings
from asktell.problem.space import CATEGORY

NORMAL = 1.96
MOST_CORRELATED = 1000  # parameters
_ON_BOUND = 1e-6  # scales
_RESOLUTIONS = 3.0  # standard deviations
_FAINT = 1e-6  # of the Jacobian's size, or of a scale
_CONVERGED = 0.1  # variances of a reading, which the next step would still take off the misfit
_ALL_BUT_NONE = 1e-9  # of what a move of one scale does to the misfit


class Uncertainty:
    """At the user's point `x`. `binding` says which constraints bind, by their text."""

    def __init__(
        self, settings: Settings, scorer: Scorer, x: Array, found: Sensitivity, binding: set[str]
    ) -> None:
        self.settings, self.scorer, self._x, self.found = settings, scorer, x, found
        domain, scale = settings.transform.domain, found.scale
        self.point = point = settings.transform.to_domain(x)
        self.count = count = sum(int(own.fitted.sum()) for own in scorer.targets.values())
        span = found.span
        self.units = span.basis if span else np.eye(len(point))  # each coordinate's slopes
        self._fit = LinearFit(
            found.values[:count],
            found.jacobian[:count],
            found.jacobian_error * (span is None),  # a prior leaves no direction unknown
            float(found.variances[:count].mean()),
            *((span.prior_residuals, span.prior_rows) if span else _of_prior(domain, point, scale)),
            settings.misfit,
            settings.task.knows_sigma,
            readings.residual_series(scorer.targets),
        )
        rows, is_equality = self._binding_rows(binding)
        fixed = np.vstack([rows[is_equality], self.units[domain.categories]])
        # The truth need not lie on a limit that the estimate does, so intervals leave it room.
        self.free = Covariance(self._fit, fixed)
        held = np.vstack([fixed, rows[~is_equality]])
        self._held = self.free if is_equality.all() else Covariance(self._fit, held)
        self._to_go, self._gain = self._step(rows[~is_equality], fixed)
        self.widened, self._deviations, self.drifts = self.free.widened()
        self.unrun = Unrun(span, self._fit, self.free)

    def _binding_rows(self, binding: set[str]) -> tuple[Array, Mask]:
        """The constraints' gradients, of length 1, and which of them are equalities."""
        settings, found = self.settings, self.found
        goal, transform = settings.goal, settings.transform
        rows = found.jacobian[self.count :][: len(goal.on_outputs)]
        if goal.rules is not None:
            slopes = transform.domain.coordinates.slopes(self.point) * found.scale
            matrix = goal.rules[0].slopes(transform.to_user(self.point.copy()))
            rows = np.vstack([rows, matrix[:, settings.space.free] * slopes @ self.units])
        constraints, lengths = [*goal.on_outputs, *goal.on_parameters], np.linalg.norm(rows, axis=1)
        kept = np.array([own.text in binding for own in constraints], bool) & (lengths > 0)
        is_equality = np.array([own.is_equality for own in constraints], bool)
        return rows[kept] / lengths[kept, None], is_equality[kept]

    def _step(self, limits: Array, fixed: Array) -> tuple[Array, float]:
        """To the best fit with the same whole numbers, along each limit that it would cross."""
        domain, (low, high) = self.settings.transform.domain, self.on_bounds
        limits = np.vstack([limits, -self.units[low], self.units[high]])
        fixed, is_held = np.vstack([fixed, self.units[domain.whole]]), np.zeros(len(limits), bool)
        move, gain = (Covariance(self._fit, fixed) if len(domain.whole) else self.free).step()
        while (crossed := (limits @ move > 1e-9 * np.abs(move).max()) & ~is_held).any():
            is_held |= crossed
            move, gain = Covariance(self._fit, np.vstack([fixed, limits[is_held]])).step()
        return move, gain

    @property
    def on_bounds(self) -> tuple[Mask, Mask]:
        """For each coordinate: whether it sits on its lower bound, and whether on its upper."""
        domain, near = self.settings.transform.domain, _ON_BOUND * self.found.scale
        is_ordered = ~np.isin(np.arange(len(near)), domain.categories)
        low, high = self.point - domain.low <= near, domain.high - self.point <= near
        return low & is_ordered, high & is_ordered

    @property
    def converged(self) -> bool | None:
        """Whether no step would gain what the data could show, and the runs suffice to tell."""
        from scipy.special import chdtri

        fit, free = self._fit, self.free
        scatter = max(free.usual_variance, free.pooled.variance) * free.has_scale
        rounding = _ALL_BUT_NONE**2 * float(np.square(fit.jacobian).sum())
        if self.found.is_noisy:  # the best fit lies within the answer's own 95 % region
            enough = (scatter + fit.simulator_variance) * chdtri(self.units.shape[1], 0.05)
        else:  # no search can see a gain that is lost in the resolution
            resolution = 2 * np.linalg.norm(fit.residuals) * math.sqrt(fit.simulator_variance)
            enough = _CONVERGED * scatter + _RESOLUTIONS * resolution + rounding
        faint = max(math.sqrt(scatter), _FAINT * float(np.linalg.norm(fit.jacobian)))
        hidden = self.unrun.gain(self.found.jacobian_error)
        return bool(self._gain + hidden <= enough and free.most_effect <= faint)

    def _variances(self, covariance: Array, slopes: Array, own: Covariance) -> Array:
        """Of quantities as [quantity, coordinate]. Infinite where nothing is known."""
        variances = np.maximum((slopes @ covariance * slopes).sum(axis=1), 0)
        variances += self.unrun.variances(
            slopes, self._unrun_of_coordinates if slopes is self.units else None
        )
        return np.where(own.is_loose(slopes) | (not own.has_scale), np.inf, variances)

    @functools.cached_property
    def _prior_errors(self) -> Array:
        """By coordinate, in scales, and infinite where there is no prior."""
        prior = self.settings.transform.domain.prior
        deviations = prior.deviations if prior else np.zeros(len(self.point))
        return np.where(deviations > 0, deviations / self.found.scale, np.inf)

    @functools.cached_property
    def _unrun_of_coordinates(self) -> Array:
        """The part of each one's prior variance that lies outside the span."""
        left = self._prior_errors**2 - np.einsum("ij,ij->i", self.units, self.units)
        return np.where(np.isfinite(left), np.maximum(left, 0), 0)

    def prior_variances(self, slopes: Array) -> Array:
        """Of quantities as [quantity, coordinate], without the data."""
        if not len(self._fit.prior_rows):
            return np.full(len(slopes), np.inf)
        alone = self._without_data
        variances = (slopes @ alone.plain * slopes).sum(axis=1) + self.unrun.prior_variances(slopes)
        return np.where(alone.is_loose(slopes), np.inf, variances)

    @functools.cached_property
    def _without_data(self) -> Covariance:
        fit = self._fit
        blind = fit._replace(jacobian=0 * fit.jacobian, jacobian_error=0 * fit.jacobian_error)
        return Covariance(blind, self.units[self.settings.transform.domain.categories])

    def _textbook(self) -> Array:
        """Under noise, the search's own error is part of what the simulator adds."""
        own = self.found.is_noisy * np.outer(self._to_go, self._to_go)
        return self._held.textbook(self.found.is_noisy) + own

    @functools.cached_property
    def errors(self) -> Array:
        """By coordinate. One that is wider than the range says that the data have no say."""
        domain = self.settings.transform.domain
        variances = self._variances(self._textbook(), self.units, self._held)
        errors = np.sqrt(variances) * self.found.scale
        errors[errors > domain.high - domain.low] = np.inf
        errors = np.minimum(errors, self._prior_errors * self.found.scale)
        errors[domain.categories] = 0
        return np.asarray(errors)

    def params_stderr(self) -> dict[str, float]:
        transform = self.settings.transform
        errors = transform.spread(
            self.errors * transform.domain.coordinates.slopes(self.point), 0.0
        )
        return dict(zip(self.settings.space.names, errors.tolist(), strict=True))

    def params_correlation(self) -> Array | None:
        """NaN beside a parameter without an error, and 0 beside one that is fixed."""
        covariance, free = self._textbook(), self.settings.space.free
        if len(self.point) > MOST_CORRELATED:
            return None
        if self.found.span:
            covariance = self.units @ covariance @ self.units.T + self._unrun_covariance()
        sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
        sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
        sizes[np.isinf(self.errors)] = np.nan
        full = np.zeros((len(free), len(free)))
        full[np.ix_(free, free)] = np.clip(
            (covariance + covariance.T) / 2 / np.outer(sizes, sizes), -1, 1
        )
        np.fill_diagonal(full, 1)
        return full

    def _unrun_covariance(self) -> Array:
        """Of the coordinates: what is left of the prior's outside the span."""
        prior = self.settings.transform.domain.prior
        assert prior is not None
        roots = prior.coloured(np.eye(len(self.point))) / self.found.scale
        return np.asarray(roots.T @ roots - self.units @ self.units.T)

    def _reaches(self, slopes: Array, more: Array | float = 0.0) -> Array:
        """Half of each quantity's interval, which also covers the way that is still to go."""
        variances = self._variances(self.widened, slopes, self.free) + (slopes @ self._to_go) ** 2
        most = self._prior_errors**2 if slopes is self.units else self.prior_variances(slopes)
        is_open = ~(variances < most) if slopes is self.units else ~np.isfinite(variances)
        reaches = np.where(
            is_open, NORMAL * np.sqrt(most + more), self._deviations * np.sqrt(variances + more)
        )
        return np.nan_to_num(reaches, nan=np.inf, posinf=np.inf)

    @property
    def widening(self) -> float:
        """The most by which the readings' errors make an interval wider than the textbook's."""
        usual = np.diag(self.free.textbook(True))
        ratios = np.diag(self.widened)[usual > _FAINT**2] / usual[usual > _FAINT**2]
        return math.sqrt(ratios.max(initial=1))

    def params_interval(self) -> dict[str, tuple[float, float] | None]:
        space, transform = self.settings.space, self.settings.transform
        reaches = self._reaches(self.units) * self.found.scale
        reaches[np.isinf(self.errors)] = np.inf
        reaches[transform.domain.categories] = 0
        ends = transform.domain.clip(self.point + np.outer([-1, 1], reaches))
        lows, highs = np.array(transform.to_user(np.nan_to_num(ends, posinf=1e300, neginf=-1e300)))
        is_open = transform.spread(np.isinf(reaches), 0) > 0
        lows = np.where(is_open, np.maximum(space.low, np.where(lows > 0, 0, -np.inf)), lows)
        highs = np.where(is_open, space.high, highs)
        pairs = zip(
            np.minimum(lows, self._x).tolist(), np.maximum(highs, self._x).tolist(), strict=True
        )
        return {
            name: None if kind == CATEGORY else pair
            for name, kind, pair in zip(space.names, space.kinds, pairs, strict=True)
        }

    def by_output(self, columns: Array) -> dict[str, Array]:
        """From an entry for each of the sensitivity's columns."""
        scorer, others = self.scorer, self.count + len(self.settings.goal.on_outputs)
        return readings.by_output(
            scorer.shapes, scorer.targets, columns[: self.count], columns[others:]
        )

    def _intervals(self, values: Array, halves: Array) -> dict[str, tuple[Any, Any]]:
        """An output with a transform has its interval on that scale, and so keeps its sign."""
        intervals, targets, reaches = {}, self.scorer.targets, self.by_output(halves)
        for name, middle in self.by_output(values).items():
            low, high = middle - reaches[name], middle + reaches[name]
            if name in targets:
                low, high = targets[name].interval(middle, reaches[name])
            low, high = (
                np.where(np.isnan(low), -np.inf, low),
                np.where(np.isnan(high), np.inf, high),
            )
            intervals[name] = (low, high) if middle.ndim else (float(low), float(high))
        return intervals

    def outputs_interval(self) -> dict[str, tuple[Any, Any]]:
        found = self.found
        return self._intervals(found.values, self._reaches(found.jacobian, found.variances))

    def outputs_prior_interval(self) -> dict[str, tuple[Any, Any]]:
        """Without the data. It is around the run at the prior's centre, if there is one."""
        found, fit = self.found, self._fit
        back = -self._without_data.plain @ (fit.prior_residuals @ fit.prior_rows)
        values = found.values + found.jacobian @ back if found.at_prior is None else found.at_prior
        return self._intervals(values, NORMAL * np.sqrt(self.prior_variances(found.jacobian)))


def _of_prior(domain: Domain, point: Array, scale: Array) -> tuple[Array, Array]:
    """Its residuals, and their slopes as [residual, coordinate]."""
    if (prior := domain.prior) is None:
        return np.zeros(0), np.zeros((0, len(point)))
    return prior.residuals(point)[prior.covers], prior.whitened(np.diag(scale)).T[prior.covers]
