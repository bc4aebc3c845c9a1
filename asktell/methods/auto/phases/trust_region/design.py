"""Design of experiments: the points that teach the local model most."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics.bases import orthonormal, signed
from asktell.methods.numerics.guards import TINY
from asktell.methods.streams import Purpose, Stream

# More candidates give better probes, and take longer to compare.
CANDIDATE_AXES, CANDIDATE_DRAWS, MOST_CANDIDATES = 30, 8, 256
MOST_DESIGNED = 64  # probes of a block that are chosen one by one
WORTH_BEYOND_WALL = 0.1  # of a probe's worth, if it is likely to fail


class ProbeDesign:
    """For the block that begins at `first_id`, which has random numbers of its own."""

    def __init__(self, model: LocalModel, first_id: int) -> None:
        self._model, self.frame, self._first = model, model.frame, first_id * 2**20
        self.first_id = first_id
        self._stream = Stream(model.evidence.setup.seed, Purpose.DESIGN)

    def probes(self, steps: list[Array], around: Array, count: int) -> Array:
        """Up to `count` points at one radius from `around`, as [probe, parameter].

        Each in turn removes most of the variance of the gradient at the centre (a greedy A-optimal
        design), given that `steps` will be run too, and the runs that are out.
        """
        model, frame = self._model, self.frame
        process = model.noisiest() if model.evidence.noisy else model.process
        out = [run.point for run in model.evidence.archive.expected][-MOST_DESIGNED:]
        taken = np.array([*out, *steps]).reshape(-1, len(around))
        if not (frame.size and count > 0):
            return taken[:0]
        candidates = self._candidates(process.gradient_covariance(frame.category), around, count)
        candidates, spare = np.vsplit(candidates, [MOST_CANDIDATES])
        points = np.vstack([taken, candidates])
        at = frame.inputs(points)
        among = process.covariance(*at)
        with_gradient = process.gradient_covariance_with(frame.category, *at)
        errors = process.error_variances(*at) + 1e-12 * np.abs(among).max(initial=0) + TINY
        preferences = np.where(model.wall.holds(at[0]), 1, WORTH_BEYOND_WALL) if model.wall else 1
        chosen: list[int] = []
        for turn in range(min(len(points), len(taken) + min(count, MOST_DESIGNED))):
            variances = np.maximum(np.diag(among), 0) + errors
            worth = np.square(with_gradient).sum(axis=0) / variances
            worth[chosen] = -1
            best = turn if turn < len(taken) else int(np.argmax(np.nan_to_num(worth * preferences)))
            chosen.append(best)
            # The posterior once that point is known, whatever its value.
            gain = among[best] / variances[best]
            with_gradient = with_gradient - np.outer(with_gradient[:, best], gain)
            among = among - np.outer(among[best], gain)
        rest = np.delete(points, chosen, axis=0)
        return np.vstack([points[chosen[len(taken) :]], rest, spare])[:count]

    def pairs(self, around: Array, count: int) -> Array:
        """Opposite points at one radius from `around`, as [pair, side, parameter]."""
        domain = self.frame.domain
        directions, dither = self._directions(count), self._uniforms(count)
        points = self.frame.points(np.stack([directions, -directions], axis=1), around)
        for k, i in enumerate(domain.categories):
            # One side of some pairs tries another category, which a shared seed makes a fair test.
            draws = dither[:, i] * 2 * len(domain.categories)
            others = (around[i] + 1 + np.floor(draws % 1 * domain.high[i])) % (domain.high[i] + 1)
            points[:, 0, i] = np.where(np.floor(draws) == k, others, around[i])
        dither = np.stack([dither, 1 - dither], axis=1)
        flat = self._placed(points.reshape(2 * count, -1), dither.reshape(2 * count, -1))
        return flat.reshape(points.shape)

    def _candidates(self, covariance: Array, around: Array, count: int) -> Array:
        """Both ways along the axes of the gradient's covariance, and along random directions."""
        size = len(covariance)
        # Where axes are equally uncertain, rounding would choose among them, and their signs.
        covariance = covariance + np.diag(np.linspace(1e-4, 0, size) * np.trace(covariance))
        axes = signed(np.linalg.eigh(covariance)[1].T[::-1][: max(CANDIDATE_AXES, count)])
        drawn = self._directions(max(CANDIDATE_DRAWS, count))
        offsets = np.vstack([axes, -axes, drawn, -drawn])
        points = self._placed(self.frame.points(offsets, around), self._uniforms(len(offsets)))
        distinct = self._model.evidence.paid.distinct(points)
        wanted = list(filter(self._model.evidence.is_worth_running, distinct))
        return np.array(wanted).reshape(-1, len(around))

    def _uniforms(self, count: int) -> Array:
        return self._stream.uniforms(self._first, count, len(self.frame.centre))

    def _directions(self, count: int) -> Array:
        """Unit offsets, orthogonal as far as there is room."""
        size = self.frame.size
        rows = self._stream.normals(self._first + 2**18, count, len(self.frame.centre))[:, :size]
        for begin in range(0, count if size else 0, size or 1):
            rows[begin : begin + size] = orthonormal(rows[begin : begin + size])
        return rows

    def _placed(self, points: Array, dither: Array) -> Array:
        """Integers are rounded at random, which is unbiased."""
        domain = self.frame.domain
        ordered = np.setdiff1d(domain.whole, domain.categories)
        points[:, ordered] = np.floor(points[:, ordered] + dither[:, ordered])
        return self.frame.allowed(points)
