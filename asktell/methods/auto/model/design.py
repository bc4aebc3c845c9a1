"""Points that teach the model most."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.subproblem import Filter
from asktell.methods.streams import Purpose, Stream

_MOST_AXES = 30
_MOST_CHOSEN = 64  # by their worth; any more are drawn at random
_BEYOND_A_WALL = 0.1  # of a point's worth


class Design:
    def __init__(self, seed: int, size: int) -> None:
        self._stream, self._size = Stream(seed, Purpose.DESIGN), size

    def uniforms(self, first_id: int, count: int) -> Array:
        """A block's own numbers, a row for each point and one for each parameter."""
        return self._stream.uniforms(first_id * 2**20, count, self._size)

    def directions(self, first_id: int, count: int, size: int) -> Array:
        """Unit vectors, orthogonal as far as there is room."""
        rows = self._stream.normals(first_id * 2**20 + 2**18, count, self._size)[:, :size]
        for begin in range(0, count if size else 0, size or 1):
            turned, triangle = np.linalg.qr(rows[begin : begin + size].T)
            rows[begin : begin + size] = (turned * np.sign(np.diag(triangle))).T
        return rows

    def _placed(self, local: Local, points: Array, dither: Array) -> Array:
        frame = local.frame
        whole = np.setdiff1d(frame.domain.whole, frame.domain.categories)
        points[:, whole] = np.floor(points[:, whole] + dither[:, whole])
        return frame.allowed(points)

    def pairs(self, local: Local, around: Array, count: int, first_id: int) -> Array:
        """Opposite points, one after the other, for averaging noise away."""
        frame, size = local.frame, len(local.origin)
        offsets = np.repeat(self.directions(first_id, count, size), 2, axis=0)
        offsets[1::2] *= -1
        dither = np.repeat(self.uniforms(first_id, count), 2, axis=0)
        dither[1::2] = 1 - dither[1::2]
        points = frame.points(offsets, around)
        for k, i in enumerate(frame.domain.categories):
            # One side of some pairs tries another category, which a shared seed makes a fair test.
            draws = dither[::2, i] * 2 * len(frame.domain.categories)
            others = (around[i] + 1 + np.floor(draws % 1 * frame.domain.high[i])) % (
                frame.domain.high[i] + 1
            )
            points[::2, i] = np.where(np.floor(draws) == k, others, around[i])
        return self._placed(local, points, dither)

    def probes(
        self,
        local: Local,
        steps: list[Array],
        around: Array,
        count: int,
        first_id: int,
        is_new: Filter,
    ) -> tuple[Array, float]:
        """Points that lessen the gradient's variance most, once the `steps` are known too.

        Also the variance that the first removes, in the square of the objective's `sizes`.
        """
        frame, model, size = (
            local.frame,
            local.noisiest if local.noisy else local.objective,
            len(local.origin),
        )
        taken = np.array(steps).reshape(-1, len(around))
        if not (size and count):
            return taken[:0], 0.0
        own = model.slope_covariances(frame.kind, local.origin[None], frame.kind[None])[0]
        # Where axes are equally uncertain, rounding would choose among them.
        own = own + np.diag(np.linspace(1e-4, 0, size) * np.trace(own))
        axes = np.linalg.eigh(own)[1].T[::-1][: max(_MOST_AXES, count)]
        axes = axes * np.where(axes @ np.sqrt(np.arange(2, size + 2)) < 0, -1, 1)[:, None]
        drawn = self.directions(first_id, max(8, count), size)
        offsets = np.vstack([axes, -axes, drawn, -drawn])
        dither = self.uniforms(first_id, len(offsets))
        points = self._placed(local, frame.points(offsets, around), dither)
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        fresh = [is_new(point) for point in points]
        spare, points = (
            points[fresh][4 * _MOST_CHOSEN :],
            np.vstack([taken, points[fresh][: 4 * _MOST_CHOSEN]]),
        )
        at = frame.offsets(points), frame.kinds(points)
        among, with_slopes = model.covariance(*at), model.slope_covariances(frame.kind, *at)[1]
        errors = model.error(*at) + 1e-12 * np.abs(among).max(initial=0) + 1e-300
        # Of two points that teach alike, the one that may also be an improvement.
        merits = local.merit(points) if len(points) else np.zeros(0)
        rises = merits - merits.min(initial=np.inf)
        liking = 1 - 0.3 * np.minimum(rises / (2 * np.median([*rises, 0]) + 1e-300), 1)
        if local.wall is not None:
            liking[at[0] @ local.wall[0] > local.wall[1]] *= _BEYOND_A_WALL
        chosen: list[int] = []
        first = 0.0
        for turn in range(min(len(points), len(taken) + min(count, _MOST_CHOSEN))):
            variances = np.maximum(np.diag(among), 0) + errors
            worth = np.square(with_slopes).sum(axis=0) / variances
            worth[chosen] = -1
            best = turn if turn < len(taken) else int(np.argmax(np.nan_to_num(worth * liking)))
            first = float(worth[best]) if turn == len(taken) else first
            chosen.append(best)
            with_slopes = with_slopes - np.outer(
                with_slopes[:, best], among[best] / variances[best]
            )
            among = among - np.outer(among[best], among[best] / variances[best])
        rest = np.delete(points, chosen, axis=0)
        return np.vstack([points[chosen[len(taken) :]], rest, spare])[:count], first
