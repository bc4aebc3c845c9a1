"""The Hessian, from a Bayesian regression on the curvatures of pairs that are already paid for.

A pair's curvature is y+ + y- - 2 y0, which is d'H d for its offset d. Curvatures are modelled as a
sum of independent parts: H's mean, its diagonal and the rest of it; the error of a shared centre;
and three errors of a single curvature (noise, misfit, and the change in H since it was measured).
The size of each part is fitted by maximum likelihood, so H is believed only as far as the data
carry it.
"""

from typing import Self

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics import variance_components

PAIRS_A_SEED = 4  # more share a centre's cost, and fewer average more seeds
LATEST_DERIVATIVES = (8, 16)  # that give their usual size: at least and at most
MOST_ROTATED, MOST_DIAGONAL = 32, 256  # parameters of a full Hessian, and of a diagonal one
CURVATURES_KEPT = (72, 200)  # at least and at most; more are surer, older and slower
REFIT_AFTER, ALWAYS_REFIT_BELOW = 12, 48  # new pairs; pairs in all
CURVATURE_GROWTH, OUTLYING_CURVATURE = 4, 8  # factors of the usual size: its own growth, and a clip
FIRST_SHARE_BESIDE_MEAN = 0.1  # of the variance, for each part other than H's mean

_PARTS = 7
_CURVATURE, _CENTRE_ID, _DERIVATIVE_SIZE, _CURVATURE_SIZE, _OFFSET = range(5)


@attrs.define
class HessianFit:
    # For each pair: its curvature, its centre's id, the usual derivative and curvature at the time,
    # its offset, and its centre.
    rows: Array
    hessian: Array  # a matrix for few parameters, a diagonal for more, and one number for very many
    variances: Array = attrs.Factory(lambda: np.zeros(_PARTS))
    unfitted: int = 0  # rows
    noise_share: float = 1.0  # roughly, the noise in a derivative over the size of a derivative

    @classmethod
    def empty(cls, size: int) -> Self:
        width = size if size <= MOST_DIAGONAL else 1
        shape = (width,) * (1 + (size <= MOST_ROTATED))
        return cls(np.zeros((0, _OFFSET + 2 * width)), np.zeros(shape))

    def learn(
        self,
        curvatures: Array,
        centre_ids: Indices,
        offsets: Array,
        centre: Array,
        derivative_size: float,
        reach: Array,
    ) -> None:
        """Add pairs with `offsets` [pair, parameter]. The prior is alike in units of `reach`."""
        width = len(self.hessian)
        if width < len(centre):
            offsets = np.linalg.norm(offsets, axis=1, keepdims=True)
            centre, reach = np.zeros(1), np.ones(1)
        # One wild centre spoils every curvature around it, so their size may only grow by stages.
        curvature_size = float(
            np.median(np.abs(np.append(self.rows[-PAIRS_A_SEED:, _CURVATURE], curvatures)))
        )
        earlier = self.rows[-1, _CURVATURE_SIZE] if len(self.rows) else 0.0
        curvature_size = min(curvature_size, CURVATURE_GROWTH * max(earlier, 2 * derivative_size))
        most = OUTLYING_CURVATURE * max(curvature_size, 2 * derivative_size)
        sizes, centres = (
            np.tile(row, (len(curvatures), 1))
            for row in ([derivative_size, curvature_size], centre)
        )
        rows = np.column_stack(
            [np.clip(curvatures, -most, most), centre_ids, sizes, offsets, centres]
        )
        self.rows = np.vstack([self.rows, rows])[
            -np.clip(2 * width * (width + 1), *CURVATURES_KEPT) :
        ]
        self.unfitted += len(curvatures)
        is_due = self.unfitted >= min(REFIT_AFTER, PAIRS_A_SEED * width)
        if is_due or len(self.rows) < ALWAYS_REFIT_BELOW:
            self.unfitted = 0
            try:
                self._fit(centre, reach)
            except np.linalg.LinAlgError:
                self.variances = np.zeros(_PARTS)  # the last Hessian stands, and sizes start anew

    def _fit(self, centre: Array, reach: Array) -> None:
        curvatures, ids, derivative_sizes, curvature_sizes = self.rows[:, :_OFFSET].T
        offsets, centres = np.hsplit(self.rows[:, _OFFSET:], 2)
        offsets, squares, is_full = (
            offsets / reach,
            np.square(offsets / reach),
            self.hessian.ndim == 2,
        )
        lengths, distances = squares.sum(axis=1), np.square((centres - centre) / reach).sum(axis=1)
        matrices = np.array(
            [
                np.outer(lengths, lengths),
                squares @ squares.T,
                np.square(offsets @ offsets.T) * is_full,
                np.outer(derivative_sizes, derivative_sizes) * (ids[:, None] == ids),
            ]
        )
        diagonals = np.array(
            [derivative_sizes**2, curvature_sizes**2, lengths**2 * (distances + lengths)]
        )
        variances = self.variances
        if not variances.any():
            traces = np.append(np.trace(matrices, axis1=1, axis2=2), diagonals.sum(axis=1))
            variances = (curvatures @ curvatures + derivative_sizes @ derivative_sizes) / np.where(
                traces > 0, traces, 1
            )
            variances[1:] *= FIRST_SHARE_BESIDE_MEAN
        # Each fit goes on from the last, so two rounds are enough.
        fit = variance_components.fit(matrices, diagonals, curvatures[:, None], variances, rounds=2)
        (mean, diagonal, coupled, *_), precision = fit.variances, fit.cholesky.precision
        weights = precision @ curvatures

        hessian = (mean * (weights @ lengths) + diagonal * (weights @ squares)) / reach**2
        if is_full:
            hessian = np.diag(hessian) + coupled * (offsets.T * weights) @ offsets / np.outer(
                reach, reach
            )
        misses = np.abs(
            weights / np.diag(precision) / derivative_sizes
        )  # each against all the others
        if not (
            np.abs(hessian).max() < 1e100 and np.isfinite([*fit.next_variances, *misses]).all()
        ):
            raise np.linalg.LinAlgError
        self.hessian, self.variances = hessian, fit.next_variances
        self.noise_share = min(float(np.median(misses[-max(LATEST_DERIVATIVES) :])) / 2, 1.0)
