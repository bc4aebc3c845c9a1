"""One matched output: from its simulated values to residuals, and which values cannot be fitted."""

import functools
from collections.abc import Callable

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.problem import missing_codes

TRANSFORMS: dict[str, Callable[[Array], Array]] = {"log": np.log, "sqrt": np.sqrt}
# The inverse of each, and its own slope.
_BACK: dict[str | None, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    None: (np.positive, np.ones_like),
    "log": (np.exp, np.reciprocal),
    "sqrt": (lambda roots: np.maximum(roots, 0) ** 2, lambda values: 0.5 / np.sqrt(values)),
}
TAKEN = {"log": "values above 0", "sqrt": "values of 0 or more"}

# A simulator may well compute -99 at a bad point, so among its outputs that is no code.
_CODES = [code for code in missing_codes.NINES if code <= -999]
_BEYOND_DATA, _FAR_BEYOND_DATA = 5, 1e10  # times the largest reading


@attrs.frozen(eq=False, slots=False)
class Target:
    observed: Array  # NaN for a gap
    sigma: Array  # one number or the same shape; infinite for a reading that is not fitted
    transform: str | None = None
    warm_up: Mask | np.bool_ = np.False_

    @functools.cached_property
    def fitted(self) -> Mask:
        return ~np.isnan(self.observed) & np.isfinite(self.sigma)

    @functools.cached_property
    def validating(self) -> Mask:
        return ~np.isnan(self.observed) & ~self.fitted & ~self.warm_up

    def without(self, rows: Indices) -> "Target":
        """With these rows neither fitted nor scored."""
        left_out = np.zeros(self.observed.shape, bool)
        left_out[rows] = True
        sigma = np.where(left_out, np.inf, self.sigma)
        return attrs.evolve(self, sigma=sigma, warm_up=self.warm_up | left_out)

    def transformed(self, values: Array) -> Array:
        """Not finite where the transform cannot take a value."""
        with np.errstate(all="ignore"):
            return TRANSFORMS[self.transform](values) if self.transform else values

    def residuals(self, simulated: Array) -> Array:
        """Of the fitted readings, in units of sigma."""
        own = self.transformed(simulated.reshape(self.observed.shape))
        return np.asarray((own - self.transformed(self.observed)) / self.sigma)[self.fitted]

    def residual_slopes(self, simulated: Array) -> Array:
        """Of each reading's residual by its simulated value, in the shape of what was observed."""
        with np.errstate(all="ignore"):
            return _BACK[self.transform][1](simulated.reshape(self.observed.shape)) / self.sigma

    def values(self, entries: Array, is_change: bool) -> Array:
        """The output, from a residual where there is one and else a value; or a change in it."""
        own = entries.reshape(self.fitted.shape)
        level = 0 if is_change else self.transformed(self.observed)
        with np.errstate(all="ignore"):
            found = np.where(self.fitted, _BACK[self.transform][0](level + self.sigma * own), own)
        return found.reshape(entries.shape)

    def interval(self, middles: Array, reaches: Array) -> tuple[Array, Array]:
        """Of the output. Arguments are of a residual where there is one, and else of a value."""
        shape, fitted = middles.shape, self.fitted
        middles, reaches = middles.reshape(fitted.shape), reaches.reshape(fitted.shape)
        own, (back, slope) = self.transformed(middles), _BACK[self.transform]
        is_taken = fitted | np.isfinite(own * slope(middles))
        centres = np.where(fitted, self.transformed(self.observed) + self.sigma * middles, own)
        halves = reaches * np.where(fitted, self.sigma, slope(middles))
        low, high = (
            np.where(is_taken, back(centres + side * halves), middles + side * reaches).reshape(
                shape
            )
            for side in (-1, 1)
        )
        return low, high

    def fault(self, simulated: Array) -> tuple[int, str] | None:
        """The flat place of the first fitted value that is finite and yet of no use, and why."""
        values, fitted = simulated.ravel(), self.fitted.ravel()
        if (coded := fitted & self._is_code(values)).any():
            return int(coded.argmax()), "which is a code for a missing value, or else an overflow"
        lost = fitted & np.isfinite(values) & ~np.isfinite(self.transformed(values))
        if self.transform and lost.any():
            return int(lost.argmax()), f"and {self.transform} takes only {TAKEN[self.transform]}"
        return None

    def _is_code(self, values: Array) -> Mask:
        """Where the data are all 0 they give no size, so only the usual codes can be known."""
        sizes, largest = np.abs(values), np.abs(self.observed[self.fitted]).max(initial=0)
        if not (sizes >= -max(_CODES)).any():
            return np.zeros(len(values), bool)
        usual = np.isclose(sizes[:, None], missing_codes.HUGE, 1e-6, 0).any(axis=1)
        if not largest:
            return np.asarray(usual)
        huge = usual | ((sizes >= min(missing_codes.HUGE)) & np.isfinite(sizes))
        nines = np.isclose(values[:, None], _CODES, 1e-7, 0).any(axis=1)
        return np.asarray(
            (huge & (sizes > _FAR_BEYOND_DATA * largest))
            | (nines & (sizes > _BEYOND_DATA * largest))
        )
