"""The ground around the best run, by the emulator: its valleys, and where a better may be.

A trust region leaves its runs in tight clusters, which say nothing of the ground between them. So
the runs are thinned to the best of each cluster. The *reach* is how far the view goes, in scales:
a wide one sees valleys, and a narrow one sees the trend under ripples and terraces.
"""

import functools

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.emulated_optimum import are_safe
from asktell.methods.auto.evidence.emulator import can_krige, emulated
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.numerics.guards import TINY
from asktell.methods.streams import Purpose, Stream

REACHES = (4.0, 1.0, 0.25)  # the first covers the bounds
KERNEL_UNIT = 0.25  # of the reach; the next two are in this unit
CLUSTER, NEW = 0.08, 0.15  # within which runs are thinned; and how far from any run a point must be
MOST_RUNS, CANDIDATES = 150, 250  # more of either see more, and take longer
WARP = 1.0  # median heights above the best run, beyond which a height counts by its logarithm
REFINED, REFINING_REACH = 5, 0.15  # the best candidates, and the share of the reach around them
NO_PROSPECT = 1e-3  # of that median height; a smaller expected improvement is as good as none
LEAST_RIDGE = 0.02  # of that height too; a lower ridge may be the emulator's own error
MOST_BOTTOMS, LINES_TO_BETTER = 40, 2  # runs that are tested; and the nearest better ones for each


class Landscape:
    """Its `rows` are the runs that it rests on, best first."""

    def __init__(self, evidence: Evidence, reach: float) -> None:
        self._evidence, self._reach = evidence, reach * evidence.scale
        self._unit = KERNEL_UNIT * self._reach
        self._unit[evidence.domain.categories] = 1
        self.rows = self._best_of_clusters()
        archive = evidence.archive.snapshot()
        archive.keep(self.rows)
        heights = archive.losses - evidence.means[evidence.ranking[0], 0]
        self._width = WARP * float(np.median(np.abs(heights))) + TINY
        archive = attrs.evolve(archive, losses=np.arcsinh(heights / self._width), residuals=[])
        setup = attrs.evolve(
            evidence.setup,
            task=attrs.evolve(evidence.task, matches=False, sweep=0.0),
            domain=attrs.evolve(evidence.domain, prior=None, known_loss=None),
        )
        if not (found := emulated(Evidence(setup, archive, self._unit), evidence.best_point)):
            raise np.linalg.LinAlgError("the runs allow no emulator")
        self._emulator = found

    @staticmethod
    def suits(evidence: Evidence) -> bool:
        """Not under noise, where other phases put the runs to better use."""
        has_runs = evidence.best is not None and not evidence.is_a_list
        return has_runs and can_krige(evidence) and not evidence.noisy

    @classmethod
    def of(cls, evidence: Evidence, reach: float = REACHES[0]) -> "Landscape | None":
        try:
            return cls(evidence, reach) if cls.suits(evidence) else None
        except np.linalg.LinAlgError:
            return None

    def _best_of_clusters(self) -> Indices:
        rows = self._evidence.ranking
        points, kept = self._evidence.archive.points[rows] / self._unit, list[int]()
        left = np.arange(len(rows))
        while len(left):
            kept.append(left[0])
            left = left[np.linalg.norm(points[left] - points[left[0]], axis=1) > CLUSTER]
        nearest = np.argsort(np.linalg.norm(points[kept] - points[0], axis=1), kind="stable")
        return np.asarray(rows[kept][np.sort(nearest[:MOST_RUNS])])

    def heights(self, points: Array) -> Array:
        """Above the best run, in the loss's own unit."""
        warped = self._emulator.back(self._emulator.at(points).means)[:, 0]
        return np.asarray(self._width * np.sinh(np.clip(warped, -99, 99)))

    def _improvements(self, points: Array) -> Array:
        """The expected improvement (Jones, Schonlau and Welch, 1998) that keeps the limits."""
        from scipy.special import ndtr

        (means, errors), warp = self._emulator.at(points), self._emulator.warps[0]
        means[:, 0] -= warp.forward(0.0)
        scores = np.clip(-means / (errors + TINY), -40, 1e100)
        density = np.exp(-np.square(scores[:, 0]) / 2) / np.sqrt(2 * np.pi)
        gains = (errors[:, 0] + TINY) * (scores[:, 0] * ndtr(scores[:, 0]) + density)
        chances = ndtr(scores[:, 1:]).prod(axis=1) * (self._apart(points) > NEW)
        return np.asarray(warp.width * self._width * gains * chances)

    def _apart(self, points: Array) -> Array:
        """From the nearest run."""
        from scipy.spatial.distance import cdist

        runs = self._evidence.archive.points
        return np.asarray(cdist(points / self._unit, runs / self._unit).min(axis=1))

    def _drawn(self, centres: Array, reach: Array, number: int, count: int) -> Array:
        """Most move only a few parameters, as in DYCORS (Regis and Shoemaker, 2013)."""
        evidence, size = self._evidence, self._evidence.size
        draws = Stream(evidence.setup.seed, Purpose.RESTARTS).uniforms(number, count, 2 * size + 1)
        centres = centres[np.arange(count) % len(centres)]
        moved = draws[:, size:-1].argsort(axis=1) < np.floor((size + 1) ** draws[:, -1:])
        others = sampling.within(evidence.domain, centres, reach, draws[:, :size])
        points = evidence.domain.some_allowed(np.where(moved, others, centres))
        return np.vstack([centres[:1], points[are_safe(evidence, points)]])

    @functools.cached_property
    def prospects(self) -> tuple[Array, Array]:
        """Random points and their expected improvements, best first."""
        number = self._evidence.archive.count * 2**24
        points = self._drawn(self._evidence.best_point[None], self._reach, number, CANDIDATES)
        gains = self._improvements(points)
        best = points[np.argsort(-gains, kind="stable")[:REFINED]]
        more = self._drawn(best, REFINING_REACH * self._reach, number + 2**16, CANDIDATES // 2)
        points, gains = np.vstack([points, more]), np.append(gains, self._improvements(more))
        order = np.argsort(-gains, kind="stable")
        return points[order], gains[order]

    @property
    def has_prospects(self) -> bool:
        """A fit has none here: its own model has seen all that an emulator of its misfit can."""
        is_a_fit = self._evidence.task.matches
        return not is_a_fit and bool(self.prospects[1][0] > NO_PROSPECT * self._width)

    def best_prospects(self, count: int) -> list[Array]:
        """Up to so many, which are apart from each other and from the runs that are out.

        An emulator that expects nothing may have missed a valley, so then the emptiest places do.
        """
        points = self.prospects[0]
        if not self.has_prospects:
            points = points[np.argsort(-self._apart(points), kind="stable")]
        taken = [run.point for run in self._evidence.archive.expected]
        found: list[Array] = []
        for point in filter(self._evidence.is_new, points):
            if all(np.linalg.norm((point - own) / self._unit) > 0.5 for own in taken + found):
                found.append(point)
            if len(found) == count:
                break
        return found

    def ridges(self, point: Array, others: Array) -> Array:
        """How far the straight way to each of the others rises above this point."""
        categories = self._evidence.domain.categories
        lines = point + np.linspace(0, 0.8, 5)[:, None, None] * (others - point)
        heights = self.heights(lines.reshape(-1, len(point))).reshape(-1, len(others))
        is_apart = (others != point)[:, categories].any(axis=1)
        return np.where(is_apart, np.inf, heights[1:].max(axis=0) - heights[0])

    def bottoms(self) -> list[int]:
        """The best run of each valley, best first, by the hill-valley test of Ursem (1999)."""
        points, found = self._evidence.archive.points[self.rows], [int(self.rows[0])]
        for i, point in enumerate(points[1:MOST_BOTTOMS], 1):
            nearest = np.argsort(np.linalg.norm((points[:i] - point) / self._unit, axis=1))
            ridges = self.ridges(point, points[nearest[:LINES_TO_BETTER]])
            is_apart = ridges.min() > LEAST_RIDGE * self._width
            found += [int(self.rows[i])] * bool(is_apart and self._evidence.domain.admits(point))
        return found
