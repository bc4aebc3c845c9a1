"""The loss and the limits near the centre, from Gaussian processes on the runs' outputs."""

import functools
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.limits import LIMIT_PENALTY, Limits, kernel_groups
from asktell.methods.auto.evidence.local_model.sample import NearestRuns, points_wanted
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics import gaussian_process as gp
from asktell.methods.numerics.gaussian_process import GaussianProcess
from asktell.methods.numerics.guards import TINY
from asktell.methods.prior import NormalPrior

# For a model from scratch.
FINAL_ROUNDS = 8  # updates of the variances; more fit better and take longer
LEAST_FINAL_RADIUS = 0.03  # scales; in a narrower region, rounding would pass for curvature
CLUSTER = 2e-3  # scales, within which exact runs count as one

INFLATED_NOISE = 1.5  # fitted over measured noise, from which the rest is taken for misfit
DIFFERENCE = 1e-4  # radii, for the Hessian of a loss that is known
NEAR_RADII = 3.0  # within which the model is believed


class PriorTerm(NamedTuple):
    """What a prior adds to the loss, which is a quadratic in the offsets."""

    level: float
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, prior: NormalPrior | None, frame: Frame) -> "PriorTerm":
        if prior is None:
            return cls(0.0, frame.origin, np.zeros((frame.size, frame.size)))
        moves = np.zeros((frame.size, len(frame.centre)))
        moves[:, frame.moving] = frame.matrix.T
        away, rows = prior.residuals(frame.centre), prior.whitened(moves) * prior.covers
        return cls(float(away @ away), 2 * rows @ away, 2 * rows @ rows.T)

    def value(self, offsets: Array) -> Array:
        return np.asarray(
            self.level + (offsets * (self.gradient + offsets @ self.hessian / 2)).sum(-1)
        )

    def gradient_at(self, offset: Array) -> Array:
        return self.gradient + self.hessian @ offset


class LocalModel:
    """Raises `LinAlgError` if the runs allow none. Gradients and Hessians are by offsets.

    The kernels' `variances` are first guesses, if there are any, and get `rounds` updates. It
    models the limits that are `chosen`, or else the active ones.
    """

    def __init__(
        self,
        evidence: Evidence,
        frame: Frame,
        sample: NearestRuns,
        variances: list[Array],
        rounds: int,
        chosen: Mask | None = None,
    ) -> None:
        self.evidence, self.frame, self.sample = evidence, frame, sample
        self.loss, self.wall = evidence.loss, evidence.hidden.wall(frame)
        kernels = 1 + len(kernel_groups(evidence.limit_count))
        guess, *others = variances or [gp.first_variances(evidence.noisy)] * kernels
        rounds = rounds if variances else max(rounds, 2)
        self.process, self.noise_inflation = self._fitted(guess, rounds)
        self.limits: Limits | None = None
        if (chosen := evidence.active_limits if chosen is None else chosen).any():
            self.limits = Limits(evidence, frame, self.sample, chosen, others, rounds)
            others = self.limits.next_variances
        self.next_variances = [self.process.next_variances, *others]

        self.outputs = self.process.mean(frame.origin[None], frame.category[None])[0]
        self.prior = PriorTerm.of(self.loss.prior, frame)
        self.level = self.loss.value(self.outputs) + self.prior.level  # the loss at the centre
        self.known_loss = evidence.domain.known_loss  # the process then serves only the design
        if self.known_loss:
            self.level = self.known_loss.values(frame.centre)
        self.gradient, self.hessian = self.expansion(frame.origin, frame.category)
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            raise np.linalg.LinAlgError("the model is not finite")
        # How much the loss varies over a radius.
        curvature = np.abs(self.hessian).max(initial=0) / 2
        self.variation = float(np.linalg.norm(self.gradient) + curvature) or 1.0
        first = self.loss.derivatives(self.outputs)[0]
        # The standard deviation of the loss that a variance of 1 in the outputs' model stands for.
        self.amplitude = float(np.linalg.norm(first * self.process.amplitudes))
        deviations = self.process.noise / self.noise_inflation
        self.noise_bias, self.noise = self.loss.noise(self.outputs, deviations)
        if self.known_loss:
            self.amplitude = self.noise = 0.0

    @classmethod
    def around(
        cls,
        evidence: Evidence,
        standing: Standing,
        point: Array,
        rounds: int = FINAL_ROUNDS,
    ) -> "LocalModel | None":
        """A model from scratch around any point, with every limit, as wide as the runs near it."""
        points = evidence.archive.points[evidence.hidden.usable]
        if len(points) < 3 or not evidence.can_model:
            return None
        point = evidence.domain.allowed(point)
        distances = np.sort(np.linalg.norm((points - point) / standing.scale, axis=1))
        near = distances[distances > 0][: points_wanted(evidence.loss, len(point), evidence.noisy)]
        radius = max(float(np.median(near)) if len(near) else 1.0, LEAST_FINAL_RADIUS)
        # A search without noise ends in a cluster, where only an output's last digits vary.
        apart = 0 if evidence.noisy else CLUSTER / radius
        frame = Frame(evidence.domain, standing.moved(point, 0, radius))
        try:
            sample = NearestRuns(evidence, frame, evidence.hidden.usable, apart)
            return cls(evidence, frame, sample, [], rounds, np.ones(evidence.limit_count, bool))
        except np.linalg.LinAlgError:
            return None

    def _fitted(self, guess: Array, rounds: int) -> tuple[GaussianProcess, float]:
        """The outputs' model, and how many times its noise exceeds what repeats have shown."""
        evidence, sample = self.evidence, self.sample
        values = sample.means(self.loss.outputs(evidence.archive, sample.rows))
        heights = np.linalg.norm(values - values[self.loss.value(values).argmin()], axis=1)
        if evidence.noisy:  # or else the lucky runs would pass for the exact ones
            luck = np.quantile(heights, self.loss.lucky_share)
            heights = np.sqrt(np.maximum(heights**2 - luck**2, 0))
        heights *= not (sample.is_thinned or evidence.is_binary)  # a flag's 1 is as exact as its 0
        fit = functools.partial(GaussianProcess, sample.inputs._replace(heights=heights), values)

        process = fit(guess, rounds)

        def inflation() -> float:
            fitted = float(np.linalg.norm(process.noise))
            return max(1.0, fitted / (evidence.noise.output_bound + TINY))

        if evidence.noisy and inflation() >= INFLATED_NOISE:  # it is the model's own misfit
            guess = process.next_variances.copy()
            guess[[gp.NOISE, gp.SEED]] /= min(inflation(), 1e3) ** 2
            process = fit(guess, rounds)
        return process, inflation()

    def losses(self, offsets: Array, categories: Array) -> Array:
        if self.known_loss:
            return self.known_loss.values(self.frame.point(offsets, categories))
        return self.loss.value(self.process.mean(offsets, categories)) + self.prior.value(offsets)

    def losses_at(self, points: Array) -> Array:
        return self.losses(*self.frame.inputs(np.atleast_2d(points)))

    def gradient_at(self, offset: Array, category: Array) -> Array:
        """The loss's gradient at one point."""
        if self.known_loss:
            gradients = self.known_loss.gradients(self.frame.point(offset, category))
            return gradients[..., self.frame.moving] @ self.frame.matrix
        first = self.loss.derivatives(self.process.mean(offset[None], category[None])[0])[0]
        return np.asarray(
            first @ self.process.jacobian(offset, category) + self.prior.gradient_at(offset)
        )

    def expansion(self, offset: Array, category: Array) -> tuple[Array, Array]:
        """The loss's gradient and Hessian at one point: Gauss-Newton's, plus the rest."""
        if self.known_loss:
            moves = DIFFERENCE * np.eye(self.frame.size)
            up, down = (self.gradient_at(offset + side * moves, category) for side in (1, -1))
            change = (up - down) / (2 * DIFFERENCE)
            return self.gradient_at(offset, category), (change + change.T) / 2
        outputs = self.process.mean(offset[None], category[None])[0]
        gradient, matrix = self.loss.gauss_newton(outputs, self.process.jacobian(offset, category))
        rest = self.process.hessian(offset, category, self.loss.derivatives(outputs)[0])
        return gradient + self.prior.gradient_at(offset), matrix + rest + self.prior.hessian

    def to_offsets(self) -> Array:
        """From a move in scales, as [coordinate of an offset, parameter]."""
        frame, scale = self.frame, self.evidence.scale
        matrix = np.zeros((frame.size, len(scale)))
        matrix[:, frame.moving] = np.linalg.inv(frame.matrix) * scale[frame.moving]
        return matrix

    def hessian_by_parameters(self) -> Array:
        frame = self.frame
        inverse, hessian = np.linalg.inv(frame.matrix), np.zeros((len(frame.centre),) * 2)
        hessian[np.ix_(frame.moving, frame.moving)] = inverse.T @ self.hessian @ inverse
        return np.asarray(np.nan_to_num(hessian))

    def penalised(self, losses: Array, excesses: Array) -> Array:
        """The exact (l1) penalty function, for excesses as [point, modelled limit]."""
        if self.limits is None:
            return losses
        return losses + LIMIT_PENALTY * self.variation * self.limits.violation(excesses)

    def merits(self, points: Array, margin: float = 0.0) -> Array:
        """The penalised loss at each point, with limits tightened by `margin` standard errors."""
        at = self.frame.inputs(points)
        if self.limits is None:
            return self.losses(*at)
        margins = self.limits.margins(*at, margin) if margin else 0
        return self.penalised(self.losses(*at), self.limits.excesses(*at) + margins)

    def noisiest(self) -> GaussianProcess:
        """The model in which noise weighs most against the slopes, among those that matter."""
        if self.limits is None:
            return self.process
        near = self.limits.within(NEAR_RADII * self.limits.variations)
        groups = zip(
            self.limits.processes, np.array_split(near, len(self.limits.processes)), strict=True
        )
        processes = [process for process, own in groups if own.any()]
        if not (self.known_loss and processes):
            processes.insert(0, self.process)
        return max(processes, key=lambda process: process.next_variances[[gp.NOISE, gp.SEED]].sum())

    @property
    def takes_misfit_for_noise(self) -> bool:
        return self.noise_inflation > INFLATED_NOISE and self.noisiest() is self.process

    def safe_centre(self) -> Array:
        """Beside a wall, only a point that has been run is known to be on the right side."""
        if self.wall is None:
            return self.frame.centre
        near = self.sample.points[: self.frame.size + tuning.SPARE_NEIGHBOURS]
        return self.frame.domain.allowed(near[np.argmin(self.merits(near, 1.0))])
