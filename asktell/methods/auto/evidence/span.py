"""A fit's outputs as linear in the span of the runs, for more parameters than a model can take.

*Offsets* are moves from the centre along an orthonormal basis of that span. Under a prior the basis
is orthonormal once whitened, so an offset is in standard deviations.
"""

import functools
import math

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.numerics import secants
from asktell.methods.numerics.bases import orthonormalising
from asktell.methods.numerics.guards import TINY

REWEIGHTINGS = 4  # of a step: for a robust loss, and for the bounds that it meets
BOUND_WEIGHT = 1e3  # on a bound that a step would cross, over the step's stiffest direction
# The prior variance of a slope goes with this power of its direction's variance, down to a floor.
SMOOTHNESS, LEAST_SHARE = 0.5, 1e-3
LEADING_SHARE, MOST_LEADING = 0.3, 150  # of the budget: the prior's directions that are run singly


def leading_count(evidence: Evidence) -> int:
    """It goes by the first budget, so that the list of directions never changes."""
    return min(int(LEADING_SHARE * evidence.setup.budget), MOST_LEADING)


class SpanModel:
    """Of the usable runs nearest to `centre`, which are the archive's `rows`."""

    def __init__(self, evidence: Evidence, centre: Array) -> None:
        archive, scale, prior = evidence.archive, evidence.scale, evidence.domain.prior
        self.evidence, self.centre = evidence, centre
        rows = np.flatnonzero(evidence.hidden.usable)
        if len(rows) > tuning.MOST_SPANNING:
            distances = [np.linalg.norm((archive.points[i] - centre) / scale) for i in rows]
            rows = np.sort(rows[np.argsort(distances, kind="stable")[: tuning.MOST_SPANNING]])
        if len(np.unique(archive.design_points[rows])) < 2:
            raise np.linalg.LinAlgError("there is no move to span")
        self.rows, self._moves = rows, archive.points[rows]
        self._moves -= centre
        white = prior.whitened(self._moves) if prior else None
        self._moves /= scale
        self._gram = self._moves @ self._moves.T / evidence.size  # in mean squares
        products = self._gram * evidence.size if white is None else white @ white.T
        self._weights = weights = orthonormalising(products)
        self.size = weights.shape[1]
        self.mean_squares = weights.T @ self._gram @ weights  # of an offset's move, in scales
        # The prior's term is level + 2 gradient . offset + offset . matrix . offset.
        self.prior_gradient, self.prior_matrix = np.zeros(self.size), np.zeros((self.size,) * 2)
        self.leading = np.zeros((0, self.size))  # the offsets of the prior's leading directions
        if prior and white is not None:
            free = weights.T @ white[:, ~prior.covers]
            self.prior_gradient = weights.T @ (white @ prior.residuals(centre))
            self.prior_matrix = np.eye(self.size) - free @ free.T
            normals, shares = prior.leading(leading_count(evidence))
            along = normals @ white.T
            self.leading = along @ weights
            # Outputs change most along the smooth directions, so runs are farther apart in those.
            least = max(shares.min(initial=1), LEAST_SHARE * shares.max(initial=0))
            stretches = np.maximum(shares / least, 1) ** SMOOTHNESS
            self._gram = (self._gram + along.T * shares * (stretches - 1) @ along) / stretches.max(
                initial=1
            )
        self.outputs = evidence.loss.outputs(archive, rows)
        self._seeds = np.unique(archive.seeds[rows], return_inverse=True)[1]
        seeds = None if evidence.noise.is_rounding else self._seeds
        self._kernel = secants.likeliest(self._gram, self.outputs, seeds)

    @functools.cached_property
    def fit(self) -> secants.Secants:
        return secants.Secants(self._gram, self._seeds, self._kernel, self._weights)

    def fit_to(self, kept: Mask) -> secants.Secants:
        """For a column that only these of the runs have."""
        return secants.Secants(self._gram, self._seeds, self._kernel, self._weights, kept)

    def moves(self, offsets: Array) -> Array:
        """In scales."""
        return np.asarray(offsets @ self._weights.T @ self._moves)

    @functools.cached_property
    def level(self) -> Array:
        return self.fit.level(self.outputs)

    @functools.cached_property
    def jacobian(self) -> Array:
        return self.fit.slopes(self.outputs)

    @functools.cached_property
    def _prior_level(self) -> float:
        prior = self.evidence.loss.prior
        return float(prior.value(self.centre)) if prior else 0.0

    def loss(self, offset: Array) -> float:
        of_prior = self._prior_level + offset @ (
            2 * self.prior_gradient + self.prior_matrix @ offset
        )
        return float(self.evidence.loss.value(self.level + self.jacobian @ offset) + of_prior)

    def step(self, radius: float) -> tuple[Array, float]:
        """Levenberg and Marquardt's point within `radius`, and what it should gain.

        The radius is a root mean square, in scales. A bound that would be crossed is held by a
        penalty, so that the other parameters make up for it.
        """
        evidence, offset = self.evidence, np.zeros(self.size)
        domain, scale = evidence.domain, evidence.scale
        low, high = ((end - self.centre) / scale for end in (domain.low, domain.high))
        held = np.full(evidence.size, np.nan)
        for _ in range(REWEIGHTINGS):
            weights = evidence.loss.derivatives(self.level + self.jacobian @ offset)[1] / 2
            matrix = self.jacobian.T * weights @ self.jacobian + self.prior_matrix
            gradient = (weights * self.level) @ self.jacobian + self.prior_gradient
            if len(columns := np.flatnonzero(np.isfinite(held))):
                rows = self._moves[:, columns].T @ self._weights
                penalty = BOUND_WEIGHT * np.trace(matrix) / np.square(rows).sum(axis=1).max()
                matrix, gradient = (
                    matrix + penalty * rows.T @ rows,
                    gradient - penalty * held[columns] @ rows,
                )
            offset = self._damped(matrix, gradient, radius)
            move = self.moves(offset)
            held = np.where(move < low, low, np.where(move > high, high, held))
        gain = self.loss(0 * offset) - self.loss(offset)
        return domain.allowed(self.centre + scale * move, scale), gain

    def _damped(self, matrix: Array, gradient: Array, radius: float) -> Array:
        """With the least damping of a geometric series that keeps it within the radius."""
        values, axes = np.linalg.eigh(matrix)
        longest = np.linalg.norm(gradient) * math.sqrt(np.trace(self.mean_squares)) / radius
        dampings = np.geomspace(1e-12 * values[-1] + TINY, longest + 1e-12 * values[-1] + TINY, 200)
        offsets = -(gradient @ axes) / (np.maximum(values, 0) + dampings[:, None]) @ axes.T
        is_within = (offsets @ self.mean_squares * offsets).sum(axis=1) <= radius**2
        return np.asarray(offsets[is_within.argmax() if is_within.any() else -1])
