"""The Hessian, from a Bayesian regression on the bends of pairs that are already paid for.

A pair's bend is y+ + y- - 2 y0, which is d'H d for its offset d. Bends are modelled as a sum of
independent parts: H's mean, its diagonal and the rest of it; the error of a shared centre; and
three errors of a single bend (noise, misfit, and the change in H since it was measured). The size
of each part is fitted by maximum likelihood, so H is believed only as far as the data carry it.
"""

from typing import Self

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning, variance_components

_PARTS = 7
_BEND, _CENTRE_ID, _SLOPE_SIZE, _BEND_SIZE, _OFFSET = range(5)


@attrs.define
class HessianState:
    rows: (
        Array  # a bend, its centre's id, the sizes of slopes and bends then, its offset, its centre
    )
    hessian: Array  # a matrix for few parameters, a diagonal for more, and one number for very many
    variances: Array = attrs.Factory(lambda: np.zeros(_PARTS))
    unfitted: int = 0  # rows
    noise_share: float = 1.0  # roughly, the noise in a slope over the size of a slope

    @classmethod
    def empty(cls, size: int) -> Self:
        width = size if size <= tuning.MOST_DIAGONAL else 1
        shape = (width,) * (1 + (size <= tuning.MOST_ROTATED))
        return cls(np.zeros((0, _OFFSET + 2 * width)), np.zeros(shape))

    def learn(
        self,
        bends: Array,
        centre_ids: Indices,
        offsets: Array,
        centre: Array,
        slope_size: float,
        reach: Array,
    ) -> None:
        """Add pairs with `offsets` [pair, parameter]. The prior is alike in units of `reach`."""
        width = len(self.hessian)
        if width < len(centre):
            offsets = np.linalg.norm(offsets, axis=1, keepdims=True)
            centre, reach = np.zeros(1), np.ones(1)
        # One wild centre spoils every bend around it, so their size may only grow by stages.
        bend_size = float(
            np.median(np.abs(np.append(self.rows[-tuning.PAIRS_A_SEED :, _BEND], bends)))
        )
        earlier = self.rows[-1, _BEND_SIZE] if len(self.rows) else 0.0
        bend_size = min(bend_size, tuning.BEND_GROWTH * max(earlier, 2 * slope_size))
        most = tuning.OUTLYING_BEND * max(bend_size, 2 * slope_size)
        sizes, centres = (
            np.tile(row, (len(bends), 1)) for row in ([slope_size, bend_size], centre)
        )
        rows = np.column_stack([np.clip(bends, -most, most), centre_ids, sizes, offsets, centres])
        self.rows = np.vstack([self.rows, rows])[
            -np.clip(2 * width * (width + 1), *tuning.BENDS_KEPT) :
        ]
        self.unfitted += len(bends)
        is_due = self.unfitted >= min(tuning.REFIT_AFTER, tuning.PAIRS_A_SEED * width)
        if is_due or len(self.rows) < tuning.ALWAYS_REFIT_BELOW:
            self.unfitted = 0
            try:
                self._fit(centre, reach)
            except np.linalg.LinAlgError:
                self.variances = np.zeros(_PARTS)  # the last Hessian stands, and sizes start anew

    def _fit(self, centre: Array, reach: Array) -> None:
        bends, ids, slope_sizes, bend_sizes = self.rows[:, :_OFFSET].T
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
                np.outer(slope_sizes, slope_sizes) * (ids[:, None] == ids),
            ]
        )
        diagonals = np.array([slope_sizes**2, bend_sizes**2, lengths**2 * (distances + lengths)])
        variances = self.variances
        if not variances.any():
            traces = np.append(np.trace(matrices, axis1=1, axis2=2), diagonals.sum(axis=1))
            variances = (bends @ bends + slope_sizes @ slope_sizes) / np.where(
                traces > 0, traces, 1
            )
            variances[1:] *= tuning.FIRST_SHARE_BESIDE_MEAN
        # Each fit goes on from the last, so two rounds are enough.
        fit = variance_components.fit(matrices, diagonals, bends[:, None], variances, rounds=2)
        (mean, diagonal, coupled, *_), precision = fit.variances, fit.cholesky.precision
        weights = precision @ bends

        hessian = (mean * (weights @ lengths) + diagonal * (weights @ squares)) / reach**2
        if is_full:
            hessian = np.diag(hessian) + coupled * (offsets.T * weights) @ offsets / np.outer(
                reach, reach
            )
        misses = np.abs(weights / np.diag(precision) / slope_sizes)  # each against all the others
        if not (
            np.abs(hessian).max() < 1e100 and np.isfinite([*fit.next_variances, *misses]).all()
        ):
            raise np.linalg.LinAlgError
        self.hessian, self.variances = hessian, fit.next_variances
        self.noise_share = min(float(np.median(misses[-max(tuning.LATEST_SLOPES) :])) / 2, 1.0)
