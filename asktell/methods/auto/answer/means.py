"""The means of some outputs at any point, with 95 % intervals, in the outputs' own units.

An output that never varies with the seed is known exactly where it was run. Elsewhere the emulator
speaks, as far as the runs reach. Many outputs are emulated by their principal components, as in
Higdon et al. (2008). The last axis of a result has the mean, and the two ends of the interval.
"""

import functools

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.emulator import ByPoint, Emulator, can_krige, emulated
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.numerics import regression
from asktell.methods.numerics.guards import TINY

NORMAL = 1.96
# Kriging takes its variances for known, and the search has chosen points by their luck. This factor
# on its errors makes the intervals hold about 95 % of the time on the benchmark's searches.
WIDENING = 1.1
MOST_SEPARATE, COMPONENTS = 64, 12  # outputs with a model each; components that stand for more
REPEATS_FOR_EXACT = 5  # that must agree in an output, where others vary
LEAST_REACH = 1e-6  # of an output's spread, by which even the model of a plane may be off


class Means:
    """Of the `table` as [run, column]; or without one, of the loss and the excesses."""

    def __init__(self, evidence: Evidence, around: Array, table: Array | None = None) -> None:
        self._evidence, self._around, self._is_own = evidence, around, table is not None
        archive = evidence.archive
        self._table = archive.results(np.arange(len(archive))) if table is None else table
        self._table = np.where(archive.believed[:, None], self._table, np.nan)

    @functools.cached_property
    def is_exact(self) -> Mask:
        """By column. Under noise a flag never counts as exact, since its repeats agree by luck."""
        evidence, is_steady = self._evidence, ~noise.varying(self._evidence.archive, self._table)
        if evidence.noise.is_rounding:
            return np.asarray(is_steady & evidence.noise.is_exact)
        points = evidence.archive.design_points[evidence.archive.believed]
        distinct = len(np.unique(points))
        has_repeats = len(points) - distinct >= REPEATS_FOR_EXACT
        values = (np.diff(np.sort(self._table, axis=0), axis=0) > 0).sum(axis=0) + 1
        is_a_flag = (values == 2) & (distinct > 2)
        return np.asarray(is_steady & has_repeats & ~is_a_flag)

    @functools.cached_property
    def emulator(self) -> Emulator | None:
        """Of the loss and the excesses."""
        return emulated(self._evidence, self._around)

    @functools.cached_property
    def _parts(self) -> list["_Part"]:
        """One for each set of columns that the same runs have."""
        if not self._is_own:
            return [_Part(self.emulator, np.arange(self._table.shape[1]))]
        known = np.isfinite(self._table)
        patterns = np.unique(np.packbits(known, axis=0), axis=1, return_inverse=True)[1].ravel()
        largest = np.argsort(-np.bincount(patterns), kind="stable")[:MOST_SEPARATE]
        groups = [np.flatnonzero(patterns == pattern) for pattern in largest]
        return [_Part.of(self._evidence, self._around, self._table, own) for own in groups]

    def _measured(self, points: Array) -> Array:
        """As [point, column]: the first run there; or else what an exact plane gives, or NaN."""
        found, evidence = np.full((len(points), self._table.shape[1]), np.nan), self._evidence
        columns = np.flatnonzero(self.is_exact)
        rows = np.flatnonzero(np.isfinite(self._table[:, columns]).all(axis=1))
        if len(columns) and can_krige(evidence) and not evidence.is_a_list:
            runs, own = (
                (x - self._around) / evidence.scale for x in (evidence.archive.points, points)
            )
            found[:, columns] = regression.exact_planes(
                runs[rows], self._table[rows][:, columns], own
            )
        for own, point in zip(found, points, strict=True):
            for row in self._evidence.paid.believed_at(point)[:1]:
                own[:] = self._table[row]
        return found

    def at(self, points: Array) -> Array:
        return self._found(points, None)

    def changes(self, points: Array, reference: Array) -> Array:
        found = self._found(points, reference)
        found[(points == reference).all(axis=1)] = 0
        return found

    def _found(self, points: Array, reference: Array | None) -> Array:
        measured = self._measured(points)
        measured -= 0 if reference is None else self._measured(reference[None])
        is_known = self.is_exact & np.isfinite(measured)
        found = np.stack([measured, 0 * is_known - np.inf, 0 * is_known + np.inf], axis=-1)
        # Without a repeat, nothing tells noise from the points' own differences.
        if not is_known.all() and self._evidence.noise.repeats:
            for part in self._parts:
                part.fill(found, points, reference)
            spread = np.nan_to_num(np.fmax.reduce(self._table) - np.fmin.reduce(self._table))
            found += LEAST_REACH * spread[:, None] * np.array([0, -1, 1])
        found[np.isnan(found).any(axis=-1), 1:] = -np.inf, np.inf
        return np.where(is_known[..., None], measured[..., None], found)


class _Part:
    """The emulator of some `columns`, or else of components with these `loadings`."""

    def __init__(self, emulator: Emulator | None, columns: Indices) -> None:
        self._emulator, self._columns = emulator, columns
        self._loadings: Array | None = None  # [component, column]
        self._middle = self._left = np.zeros(len(columns))

    @classmethod
    def of(cls, evidence: Evidence, around: Array, table: Array, columns: Indices) -> "_Part":
        own = table[:, columns]
        known = own[np.isfinite(own[:, 0])]
        if len(columns) <= MOST_SEPARATE or len(known) < 2:
            return cls(emulated(evidence, around, own), columns)
        middle = np.median(known, axis=0)
        sizes = np.abs(known - middle).mean(axis=0) + TINY
        axes = np.linalg.svd((known - middle) / sizes, full_matrices=False)[2][:COMPONENTS]
        scores = (own - middle) / sizes @ axes.T
        part = cls(emulated(evidence, around, scores), columns)
        part._loadings, part._middle = axes * sizes, middle
        part._left = np.sqrt(np.nanmean(np.square(own - middle - scores @ part._loadings), axis=0))
        return part

    def fill(self, found: Array, points: Array, reference: Array | None) -> None:
        """Write its columns of `found`, for the points that the runs reach."""
        if (emulator := self._emulator) is None:
            return
        deviations = NORMAL * (1 if isinstance(emulator, ByPoint) else WIDENING)
        if reference is None:
            means, errors = emulator.at(points)
            own, reached = _levels(emulator, means, deviations * errors), emulator.reaches(points)
        else:
            own = _changes(emulator, points, reference, deviations)
            reached = emulator.reaches(points) & emulator.reaches(reference[None])
        if self._loadings is not None:
            means = own[..., 0] @ self._loadings + self._middle * (reference is None)
            squares = np.square(own[..., 1:] - own[..., :1]).max(axis=-1) @ self._loadings**2
            reaches = np.sqrt(squares + (1 + (reference is not None)) * (NORMAL * self._left) ** 2)
            own = np.stack([means, means - reaches, means + reaches], axis=-1)
        own[~reached, :, 1:] = -np.inf, np.inf
        if isinstance(emulator, ByPoint):
            own[~reached, :, 0] = np.nan
        found[:, self._columns] = own


def _levels(emulator: Emulator, means: Array, reaches: Array) -> Array:
    return np.stack([emulator.back(means + side * reaches) for side in (0, -1, 1)], axis=-1)


def _changes(emulator: Emulator, points: Array, reference: Array, deviations: float) -> Array:
    """Each end combines the two points' own, by the method of Zou and Donner (2008)."""
    means, covariances = emulator.jointly(np.vstack([reference, points]))
    errors = np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
    levels = _levels(emulator, means, deviations * errors.T)
    correlations = np.clip(covariances[:, 0] / (errors[:, :1] * errors + TINY), -1, 1).T[
        1:, :, None
    ]
    own, other = (
        np.abs(levels[1:, :, 1:] - levels[1:, :, :1]),
        levels[0, :, :0:-1] - levels[0, :, :1],
    )
    squares = own**2 + other**2 - 2 * correlations * own * np.abs(other)
    change = (levels[1:] - levels[0])[..., :1]
    return np.concatenate([change, change + np.sqrt(np.maximum(squares, 0)) * [-1, 1]], axis=-1)
