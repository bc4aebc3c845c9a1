"""From the outputs' slopes at the answer to its errors, its intervals and its convergence."""

import math
from typing import Any

import numpy as np

from asktell.calibration import readings
from asktell.calibration.covariance import Covariance, LinearFit
from asktell.checks import Array, Mask
from asktell.methods.contract import Sensitivity
from asktell.problem.goal import Scorer
from asktell.problem.settings import Settings
from asktell.problem.space import CATEGORY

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
        self._settings, self._scorer, self._x, self._found = settings, scorer, x, found
        domain, scale = settings.transform.domain, found.scale
        self._point = point = settings.transform.to_domain(x)
        self._count = count = sum(int(own.fitted.sum()) for own in scorer.targets.values())
        prior, none = domain.prior, np.zeros(len(point))
        self._fit = LinearFit(
            found.values[:count],
            found.jacobian[:count],
            found.jacobian_error,
            float(found.variances[:count].mean()),
            prior.residuals(point) if prior else none,
            prior.weights * scale if prior else none,
            settings.misfit,
            settings.task.knows_sigma,
            readings.residual_series(scorer.targets),
        )
        self._units, (rows, is_equality) = np.eye(len(point)), self._binding_rows(binding)
        fixed = np.vstack([rows[is_equality], self._units[domain.categories]])
        # The truth need not lie on a limit that the estimate does, so intervals leave it room.
        self.free = Covariance(self._fit, fixed)
        held = np.vstack([fixed, rows[~is_equality]])
        self._held = self.free if is_equality.all() else Covariance(self._fit, held)
        self._to_go, self._gain = self._step(rows[~is_equality], fixed)
        self._widened, self._deviations, self.drifts = self.free.widened()

    def _binding_rows(self, binding: set[str]) -> tuple[Array, Mask]:
        """The constraints' gradients, of length 1, and which of them are equalities."""
        settings, found = self._settings, self._found
        goal, transform = settings.goal, settings.transform
        rows = found.jacobian[self._count :][: len(goal.on_outputs)]
        if (linear := goal.rows()) is not None:
            slopes = transform.domain.coordinates.slopes(self._point) * found.scale
            rows = np.vstack([rows, linear[0][:, settings.space.free] * slopes])
        constraints, lengths = [*goal.on_outputs, *goal.on_parameters], np.linalg.norm(rows, axis=1)
        kept = np.array([own.text in binding for own in constraints], bool) & (lengths > 0)
        is_equality = np.array([own.is_equality for own in constraints], bool)
        return rows[kept] / lengths[kept, None], is_equality[kept]

    def _step(self, limits: Array, fixed: Array) -> tuple[Array, float]:
        """To the best fit with the same whole numbers, along each limit that it would cross."""
        domain, (low, high) = self._settings.transform.domain, self.on_bounds
        limits = np.vstack([limits, -self._units[low], self._units[high]])
        fixed, is_held = np.vstack([fixed, self._units[domain.whole]]), np.zeros(len(limits), bool)
        move, gain = (Covariance(self._fit, fixed) if len(domain.whole) else self.free).step()
        while (crossed := (limits @ move > 1e-9 * np.abs(move).max()) & ~is_held).any():
            is_held |= crossed
            move, gain = Covariance(self._fit, np.vstack([fixed, limits[is_held]])).step()
        return move, gain

    @property
    def on_bounds(self) -> tuple[Mask, Mask]:
        """For each coordinate: whether it sits on its lower bound, and whether on its upper."""
        domain, near = self._settings.transform.domain, _ON_BOUND * self._found.scale
        is_ordered = ~np.isin(np.arange(len(near)), domain.categories)
        low, high = self._point - domain.low <= near, domain.high - self._point <= near
        return low & is_ordered, high & is_ordered

    @property
    def converged(self) -> bool | None:
        """Whether no step would gain what the data could show, and the runs suffice to tell."""
        from scipy.special import chdtri

        fit, free = self._fit, self.free
        scatter = max(free.usual_variance, free.pooled.variance) * free.has_scale
        rounding = _ALL_BUT_NONE**2 * float(np.square(fit.jacobian).sum())
        if self._found.is_noisy:  # the best fit lies within the answer's own 95 % region
            enough = (scatter + fit.simulator_variance) * chdtri(len(self._point), 0.05)
        else:  # no search can see a gain that is lost in the resolution
            resolution = 2 * np.linalg.norm(fit.residuals) * math.sqrt(fit.simulator_variance)
            enough = _CONVERGED * scatter + _RESOLUTIONS * resolution + rounding
        faint = max(math.sqrt(scatter), _FAINT * float(np.linalg.norm(fit.jacobian)))
        return bool(self._gain <= enough and free.most_effect <= faint)

    def _variances(self, covariance: Array, slopes: Array, own: Covariance) -> Array:
        """Of quantities as [quantity, coordinate]. Infinite where nothing is known."""
        variances = np.maximum((slopes @ covariance * slopes).sum(axis=1), 0)
        return np.where(own.is_loose(slopes) | (not own.has_scale), np.inf, variances)

    def _textbook(self) -> Array:
        """Under noise, the search's own error is part of what the simulator adds."""
        own = self._found.is_noisy * np.outer(self._to_go, self._to_go)
        return self._held.textbook(self._found.is_noisy) + own

    def _errors(self) -> Array:
        """By coordinate. One that is wider than the range says that the data have no say."""
        domain = self._settings.transform.domain
        variances = self._variances(self._textbook(), self._units, self._held)
        errors = np.sqrt(variances) * self._found.scale
        errors[errors > domain.high - domain.low] = np.inf
        errors[domain.categories] = 0
        return np.asarray(errors)

    def params_stderr(self) -> dict[str, float]:
        transform = self._settings.transform
        errors = transform.spread(
            self._errors() * transform.domain.coordinates.slopes(self._point), 0.0
        )
        return dict(zip(self._settings.space.names, errors.tolist(), strict=True))

    def params_correlation(self) -> Array:
        """NaN beside a parameter without an error, and 0 beside one that is fixed."""
        covariance, free = self._textbook(), self._settings.space.free
        sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
        sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, np.inf)
        sizes[np.isinf(self._errors())] = np.nan
        full = np.zeros((len(free), len(free)))
        full[np.ix_(free, free)] = np.clip(
            (covariance + covariance.T) / 2 / np.outer(sizes, sizes), -1, 1
        )
        np.fill_diagonal(full, 1)
        return full

    def _reaches(self, slopes: Array, more: Array | float = 0.0) -> Array:
        """Half of each quantity's interval, which also covers the way that is still to go."""
        variances = self._variances(self._widened, slopes, self.free) + more
        return np.asarray(self._deviations * np.sqrt(variances + (slopes @ self._to_go) ** 2))

    @property
    def widening(self) -> float:
        """The most by which the readings' errors make an interval wider than the textbook's."""
        usual = np.diag(self.free.textbook(True))
        ratios = np.diag(self._widened)[usual > _FAINT**2] / usual[usual > _FAINT**2]
        return math.sqrt(ratios.max(initial=1))

    def params_interval(self) -> dict[str, tuple[float, float] | None]:
        space, transform = self._settings.space, self._settings.transform
        reaches = self._reaches(self._units) * self._found.scale
        reaches[np.isinf(self._errors())] = np.inf
        reaches[transform.domain.categories] = 0
        ends = transform.domain.clip(self._point + np.outer([-1, 1], reaches))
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

    def jacobian(self) -> dict[str, Array]:
        """By output, with the parameter as the last axis, in the user's units of both."""
        found, scorer, transform = self._found, self._scorer, self._settings.transform
        others = self._count + len(self._settings.goal.on_outputs)
        numbers = np.arange(len(found.values), dtype=float)
        rows, middles = (
            readings.by_output(scorer.shapes, scorer.targets, own[: self._count], own[others:])
            for own in (numbers, found.values)
        )
        table = np.zeros((len(numbers) + 1, len(self._x)))
        units = found.scale * transform.domain.coordinates.slopes(self._point)
        table[:-1, self._settings.space.free], table[-1] = found.jacobian / units, np.nan
        table[:, ~self._settings.space.free | self._settings.space.of_kind(CATEGORY)] = np.nan
        slopes = {name: table[np.nan_to_num(own, nan=-1).astype(int)] for name, own in rows.items()}
        for name, target in scorer.targets.items():
            own = target.residual_slopes(target.values(middles[name], is_change=False))
            slopes[name] /= np.where(target.fitted, own, 1).reshape(*rows[name].shape, 1)
        return slopes

    def outputs_interval(self) -> dict[str, tuple[Any, Any]]:
        """An output with a transform has its interval on that scale, and so keeps its sign."""
        found, scorer = self._found, self._scorer
        others = self._count + len(self._settings.goal.on_outputs)
        middles, reaches = (
            readings.by_output(scorer.shapes, scorer.targets, own[: self._count], own[others:])
            for own in (found.values, self._reaches(found.jacobian, found.variances))
        )
        intervals = {}
        for name, middle in middles.items():
            low, high = middle - reaches[name], middle + reaches[name]
            if name in scorer.targets:
                low, high = scorer.targets[name].interval(middle, reaches[name])
            intervals[name] = (low, high) if middle.ndim else (float(low), float(high))
        return intervals
