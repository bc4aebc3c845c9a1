"""The loss and the limits near the centre, from Gaussian processes on the runs' outputs."""

import functools
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model import gaussian_process as gp
from asktell.methods.auto.model.gaussian_process import GaussianProcess
from asktell.methods.auto.model.limits import Limits, kernel_groups
from asktell.methods.auto.model.region import Frame, Region
from asktell.methods.auto.model.sample import Sample, points_wanted
from asktell.methods.auto.tuning import TINY
from asktell.methods.misfit import Prior


class PriorTerm(NamedTuple):
    """What a prior adds to the loss, which is a quadratic in the offsets."""

    level: float
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, prior: Prior | None, frame: Frame) -> "PriorTerm":
        if prior is None:
            return cls(0.0, frame.origin, np.zeros((frame.size, frame.size)))
        away, rows = prior.residuals(frame.centre), prior.weights[frame.moving, None] * frame.matrix
        return cls(float(away @ away), 2 * away[frame.moving] @ rows, 2 * rows.T @ rows)

    def value(self, offsets: Array) -> Array:
        return np.asarray(
            self.level + (offsets * (self.gradient + offsets @ self.hessian / 2)).sum(-1)
        )

    def slope(self, offset: Array) -> Array:
        return self.gradient + self.hessian @ offset


class LocalModel:
    """Raises `LinAlgError` if the runs allow none. Gradients and Hessians are by offsets.

    The kernels' variances go on from the region's, with `rounds` updates. It models the limits
    that are `chosen`, or else the active ones. With `trusts_all`, a run that is far above the best
    counts as much as any other.
    """

    def __init__(
        self,
        findings: Findings,
        region: Region,
        rounds: int,
        apart: float = 0,
        chosen: Mask | None = None,
        trusts_all: bool = False,
    ) -> None:
        self.findings, self.region, self.loss = findings, region, findings.loss
        self.frame = frame = findings.frame(region)
        among = findings.spanning if region.is_spanned else findings.hidden.usable
        self.sample, self.wall = Sample(findings, frame, among, apart), findings.hidden.wall(frame)
        kernels = 1 + len(kernel_groups(findings.limit_count))
        guess, *others = region.variances or [gp.first_variances(findings.noisy)] * kernels
        rounds = rounds if region.variances else max(rounds, 2)
        self.process, self.noise_inflation = self._fitted(guess, rounds, trusts_all)
        self.limits: Limits | None = None
        if (chosen := findings.active_limits if chosen is None else chosen).any():
            self.limits = Limits(findings, frame, self.sample, chosen, others, rounds)
            others = self.limits.next_variances
        self.next_variances = [self.process.next_variances, *others]

        self.outputs = self.process.mean(frame.origin[None], frame.category[None])[0]
        self.prior = PriorTerm.of(self.loss.prior, frame)
        self.level = self.loss.value(self.outputs) + self.prior.level  # the loss at the centre
        self.gradient, self.hessian = self.expansion(frame.origin, frame.category)
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            raise np.linalg.LinAlgError("the model is not finite")
        # How much the loss varies over a radius.
        bend = np.abs(self.hessian).max(initial=0) / 2
        self.variation = float(np.linalg.norm(self.gradient) + bend) or 1.0
        first = self.loss.derivatives(self.outputs)[0]
        # The standard deviation of the loss that a variance of 1 in the outputs' model stands for.
        self.amplitude = float(np.linalg.norm(first * self.process.amplitudes))
        deviations = self.process.noise / self.noise_inflation
        self.noise_bias, self.noise = self.loss.noise(self.outputs, deviations)

    @classmethod
    def around(
        cls,
        findings: Findings,
        region: Region,
        point: Array,
        rounds: int = tuning.FINAL_ROUNDS,
    ) -> "LocalModel | None":
        """A model from scratch around any point, with every limit, as wide as the runs near it."""
        points = findings.archive.points[findings.hidden.usable]
        if len(points) < 3 or not findings.can_model:
            return None
        point = findings.domain.allowed(point)
        distances = np.sort(np.linalg.norm((points - point) / region.scale, axis=1))
        near = distances[distances > 0][: points_wanted(findings.loss, len(point), findings.noisy)]
        radius = max(float(np.median(near)) if len(near) else 1.0, tuning.LEAST_FINAL_RADIUS)
        # A search without noise ends in a huddle, where only an output's last digits vary.
        apart = 0 if findings.noisy else tuning.HUDDLE / radius
        region, every = region.afresh(point, 0, radius), np.ones(findings.limit_count, bool)
        try:
            return cls(findings, region, rounds, apart, every, not findings.noisy)
        except np.linalg.LinAlgError:
            return None

    def _fitted(self, guess: Array, rounds: int, trusts_all: bool) -> tuple[GaussianProcess, float]:
        """The outputs' model, and how many times its noise exceeds what repeats have shown."""
        findings, sample = self.findings, self.sample
        values = sample.means(self.loss.outputs(findings.archive, sample.rows))
        heights = np.linalg.norm(values - values[self.loss.value(values).argmin()], axis=1)
        if findings.noisy:  # or else the lucky runs would pass for the exact ones
            luck = np.quantile(heights, self.loss.lucky_share)
            heights = np.sqrt(np.maximum(heights**2 - luck**2, 0))
        heights *= not (trusts_all or findings.is_binary)  # a 1 is as true as a 0
        fit = functools.partial(GaussianProcess, sample.inputs._replace(heights=heights), values)

        process = fit(guess, rounds)

        def inflation() -> float:
            fitted = float(np.linalg.norm(process.noise))
            return max(1.0, fitted / (findings.noise.output_bound + TINY))

        if findings.noisy and inflation() >= tuning.INFLATED_NOISE:  # it is the model's own misfit
            guess = process.next_variances.copy()
            guess[[gp.NOISE, gp.SEED]] /= min(inflation(), 1e3) ** 2
            process = fit(guess, rounds)
        return process, inflation()

    def losses(self, offsets: Array, categories: Array) -> Array:
        return self.loss.value(self.process.mean(offsets, categories)) + self.prior.value(offsets)

    def losses_at(self, points: Array) -> Array:
        return self.losses(*self.frame.inputs(np.atleast_2d(points)))

    def slope(self, offset: Array, category: Array) -> Array:
        """The loss's gradient at one point."""
        first = self.loss.derivatives(self.process.mean(offset[None], category[None])[0])[0]
        return np.asarray(
            first @ self.process.jacobian(offset, category) + self.prior.slope(offset)
        )

    def expansion(self, offset: Array, category: Array) -> tuple[Array, Array]:
        """The loss's gradient and Hessian at one point: Gauss-Newton's, plus the rest."""
        outputs = self.process.mean(offset[None], category[None])[0]
        gradient, matrix = self.loss.gauss_newton(outputs, self.process.jacobian(offset, category))
        rest = self.process.hessian(offset, category, self.loss.derivatives(outputs)[0])
        return gradient + self.prior.slope(offset), matrix + rest + self.prior.hessian

    def to_offsets(self) -> Array:
        """From a move in scales, as [coordinate of an offset, parameter]."""
        frame, scale = self.frame, self.findings.scale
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
        return losses + tuning.LIMIT_PENALTY * self.variation * self.limits.violation(excesses)

    def merits(self, points: Array, caution: float = 0.0) -> Array:
        """The penalised loss at each point, with limits tightened by `caution` standard errors."""
        at = self.frame.inputs(points)
        if self.limits is None:
            return self.losses(*at)
        margins = self.limits.margins(*at, caution) if caution else 0
        return self.penalised(self.losses(*at), self.limits.excesses(*at) + margins)

    def noisiest(self) -> GaussianProcess:
        """The model in which noise weighs most against the slopes, among those that matter."""
        if self.limits is None:
            return self.process
        near = self.limits.within(tuning.NEAR_RADII * self.limits.spans)
        groups = zip(
            self.limits.processes, np.array_split(near, len(self.limits.processes)), strict=True
        )
        processes = [self.process, *(process for process, own in groups if own.any())]
        return max(processes, key=lambda process: process.next_variances[[gp.NOISE, gp.SEED]].sum())

    @property
    def takes_misfit_for_noise(self) -> bool:
        return self.noise_inflation > tuning.INFLATED_NOISE and self.noisiest() is self.process

    def safe_centre(self) -> Array:
        """Beside a wall, only a point that has been run is known to be on the right side."""
        if self.wall is None:
            return self.frame.centre
        near = self.sample.points[: self.frame.size + tuning.SPARE_NEIGHBOURS]
        return self.frame.domain.allowed(near[np.argmin(self.merits(near, 1.0))])
