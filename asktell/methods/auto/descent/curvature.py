"""The Hessian, from a Bayesian regression on the bends of pairs that are already paid for.

A pair's bend is y+ + y- - 2 y0, which is d'H d for its offset d. Bends are modelled as a sum of
independent parts: H's mean, its diagonal and the rest of it; the error of a shared centre; and
three errors of a single bend (noise, misfit, and the change in H since it was measured). The size
of each part is fitted by maximum likelihood, so H is believed only as far as the data carry it.
"""

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import regression
from asktell.methods.auto.descent.frames import MOST_ROTATED
from asktell.plain import require

MOST_DIAGONAL = 256  # beyond this, only the mean curvature is learned
_FEWEST_ROWS, _MOST_ROWS = 72, 200
_REFIT_AFTER = 12  # pairs
_PARTS = 7
_BEND, _GROUP, _SLOPE_SIZE, _BEND_SIZE, _OFFSET = range(5)


@attrs.define
class Memory:
    rows: Array  # a bend, its group, the sizes of slopes and bends then, its offset, its centre
    hessian: Array  # a matrix, a diagonal, or one number
    variances: Array = attrs.Factory(lambda: np.zeros(_PARTS))
    unfitted: int = 0
    noise_share: float = 1.0  # roughly, the noise in a slope over the size of a slope


class CurvatureModel:
    def __init__(self, size: int) -> None:
        self._full = size <= MOST_ROTATED
        self._width = size if size <= MOST_DIAGONAL else 1
        self._capacity = min(max(_FEWEST_ROWS, 2 * self._width * (self._width + 1)), _MOST_ROWS)

    def start(self) -> Memory:
        shape = (self._width,) * (1 + self._full)
        return Memory(np.zeros((0, _OFFSET + 2 * self._width)), np.zeros(shape))

    def check(self, memory: Memory) -> None:
        require(len(memory.rows) <= self._capacity and np.isfinite(memory.rows).all(), "the bends")
        require(
            np.abs(memory.hessian).max() < 1e100 and 0 <= memory.noise_share <= 1, "the Hessian"
        )

    def learn(
        self,
        memory: Memory,
        bends: Array,
        groups: Indices,
        offsets: Array,
        centre: Array,
        slope_size: float,
        reach: Array,
    ) -> None:
        """Add pairs around `centre`. The prior treats coordinates alike in units of `reach`."""
        if self._width < len(centre):
            offsets = np.sqrt(np.square(offsets).sum(axis=1, keepdims=True))
            centre, reach = np.zeros(1), np.ones(1)
        bend_size = float(np.median(np.abs(np.concatenate([memory.rows[-4:, _BEND], bends]))))
        # One wild centre spoils every bend of its group, so their size may only grow by stages.
        earlier = memory.rows[-1, _BEND_SIZE] if len(memory.rows) else 0.0
        bend_size = min(bend_size, 4 * max(earlier, 2 * slope_size))
        limit = 8 * max(bend_size, 2 * slope_size)
        shared = np.tile([slope_size, bend_size], (len(bends), 1))
        rows = np.column_stack(
            [
                np.clip(bends, -limit, limit),
                groups,
                shared,
                offsets,
                np.tile(centre, (len(bends), 1)),
            ]
        )
        memory.rows = np.concatenate([memory.rows, rows])[-self._capacity :]
        memory.unfitted += len(bends)
        if len(memory.rows) < 4 * _REFIT_AFTER or memory.unfitted >= min(
            _REFIT_AFTER, 4 * self._width
        ):
            memory.unfitted = 0
            try:
                self._fit(memory, centre, reach)
            except np.linalg.LinAlgError:
                memory.variances = np.zeros(_PARTS)  # the last Hessian stands, and sizes start anew

    def _fit(self, memory: Memory, centre: Array, reach: Array) -> None:
        bends, groups, slope_sizes, bend_sizes = memory.rows[:, :_OFFSET].T
        offsets, centres = np.hsplit(memory.rows[:, _OFFSET:], 2)
        offsets, squares = offsets / reach, np.square(offsets / reach)
        lengths, distances = squares.sum(axis=1), np.square((centres - centre) / reach).sum(axis=1)
        shared = np.array(
            [
                np.outer(lengths, lengths),
                squares @ squares.T,
                np.square(offsets @ offsets.T) * self._full,
                np.outer(slope_sizes, slope_sizes) * (groups[:, None] == groups),
            ]
        )
        own = np.array([slope_sizes**2, bend_sizes**2, lengths**2 * (distances + lengths)])
        variances = memory.variances
        if not variances.any():
            traces = np.concatenate([np.trace(shared, axis1=1, axis2=2), own.sum(axis=1)])
            variances = (bends @ bends + slope_sizes @ slope_sizes) / np.where(
                traces > 0, traces, 1
            )
            variances[1:] /= 10
        # Each fit goes on from the last, so two rounds are enough.
        used, variances, _, factor = regression.fit(
            shared, own, bends[:, None], variances, rounds=2
        )
        weights, diagonal = factor.precision @ bends, np.diag(factor.precision)

        hessian = (used[0] * (weights @ lengths) + used[1] * (weights @ squares)) / reach**2
        if self._full:
            hessian = np.diag(hessian) + used[2] * (offsets.T * weights) @ offsets / np.outer(
                reach, reach
            )
        surprises = np.abs(weights / diagonal / slope_sizes)[
            -16:
        ]  # each bend against all the others
        if not (np.abs(hessian).max() < 1e100 and np.isfinite([*variances, *surprises]).all()):
            raise np.linalg.LinAlgError
        memory.hessian, memory.variances = hessian, variances
        memory.noise_share = min(float(np.median(surprises)) / 2, 1.0)
