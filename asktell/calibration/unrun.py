"""What the directions that were never run add to a fit's errors.

The blends are a random sample of those directions. Left out in turn, each shows the error that a
truth along it would cause: its own effect, less what the other directions make up for when they fit
the data. As in ridge regression, that has a closed form, and needs no new fit.
"""

import numpy as np

from asktell.calibration.covariance import Covariance, LinearFit
from asktell.checks import Array
from asktell.methods.contract import Span


class Unrun:
    """Slopes are [quantity, direction]. Without a `span`, every direction was run."""

    def __init__(self, span: Span | None, fit: LinearFit, free: Covariance) -> None:
        self._span, self._fit, self._plain = span, fit, free.plain
        self._ratio, size = span.unrun if span else 0.0, len(self._plain)
        self._blends = np.arange(size - (span.blends if span else 0), size)
        self._own = np.maximum(np.diag(self._plain)[self._blends], 1e-300)
        # The error in the offsets that each blend causes if it is left out: [direction, blend].
        self.errors: Array = np.sqrt(self._ratio) * self._plain[:, self._blends] / self._own

    def prior_variances(self, slopes: Array) -> Array:
        return np.asarray(self._ratio * np.square(slopes[:, self._blends]).sum(axis=1))

    def variances(self, slopes: Array, known: Array | None = None) -> Array:
        """Prior variances outside the span may be `known`, and then replace the sample's."""
        found = np.square(slopes @ self.errors).sum(axis=1)
        if known is None or not self._ratio:
            return np.asarray(found)
        return np.asarray(np.maximum(found + known - self.prior_variances(slopes), 0))

    def gain(self, jacobian_error: Array) -> float:
        """What a step could still take off the misfit, along them or by errors in the slopes."""
        if self._span is None:
            return 0.0
        fit = self._fit
        offsets = (fit.prior_residuals @ fit.prior_rows)[self._blends]
        of_errors = np.mean(np.square(fit.residuals)) * np.sum(self._plain * jacobian_error)
        return float(self._ratio * np.sum(offsets**2 / self._own) + of_errors)
