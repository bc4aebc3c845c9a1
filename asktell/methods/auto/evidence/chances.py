"""A limit on the share of runs that keep a comparison, by the amount by which each breaks it.

A flag would say only on which side a run fell. Here the amount is warped until its noise is about
the same everywhere, and is then its emulated mean plus a residual. The share is p just where that
mean, plus the p-quantile of the residuals, is 0. So the limit becomes one on a mean.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.emulator import emulated
from asktell.methods.auto.evidence.measured import Measured
from asktell.methods.contract import LARGEST_MEASURED, ChanceLimit
from asktell.methods.numerics.guards import TINY

FEWEST_RUNS = 8  # for a quantile
NEAR_THE_LIMIT = 2.0  # standard deviations of a run, within which a residual counts in full
BANDWIDTH = 1.0  # normal scores around the quantile's; wider is steadier, and follows skew less
QUANTILE_MARGIN = 0.6  # standard errors of the quantile; more is safer and dearer
ROUNDS = 2  # of finding the limit, and the runs near it
TREND_SHRINKAGE, LEAST_NOISE = 5.0, 0.25  # runs that speak for even noise; a share of the usual
FARTHEST_SCORE = 3.0  # beyond which the residuals say nothing of the tail


class Chance:
    """Raises `LinAlgError` if the runs allow no model, or if the amount is little but a flag."""

    def __init__(self, measured: Measured, column: int, limit: ChanceLimit) -> None:
        from scipy.special import ndtri

        evidence, amounts = measured.evidence, measured.table[:, column]
        amounts = np.minimum(amounts, np.abs(amounts[amounts < LARGEST_MEASURED]).max(initial=1))
        kept, broken = amounts[amounts <= 0], amounts[amounts > 0]
        is_at_a_floor = len(kept) > 2 and (kept == kept.max()).mean() > 0.5
        if len(amounts) < FEWEST_RUNS or len(np.unique(amounts)) < 3 or is_at_a_floor:
            raise np.linalg.LinAlgError("the amounts say no more than flags")
        if (emulator := emulated(evidence, measured.around, amounts[:, None])) is None:
            raise np.linalg.LinAlgError("the amounts allow no emulator")
        self._emulator, self._factor, [warp] = emulator, limit.factor, emulator.warps
        self._aim = float(np.clip(ndtri(limit.share), -FARTHEST_SCORE, FARTHEST_SCORE))
        # Whole numbers pass the limit halfway between two of them.
        zero = (kept.max() + broken.min()) / 2 if len(kept) and len(broken) else 0.0
        warped = np.arcsinh((np.append(amounts, zero) - warp.centre) / warp.width) - warp.shift
        self._warped, self._zero = warped[:-1], warped[-1]

        fitted, noise = emulator.at(evidence.archive.points).means[:, 0], emulator.noise[0]
        residuals = self._warped - fitted
        # The fit has taken up some of the noise.
        residuals *= np.clip(noise / (residuals.std() + TINY), 1, 2)
        self._critical, weights = self._zero - self._aim * noise, np.ones(len(fitted))
        for _ in range(ROUNDS):
            distances = np.abs(fitted - self._critical) / (noise + TINY)
            distances = np.maximum(distances - np.sort(distances)[FEWEST_RUNS - 1], 0)
            weights = np.exp(-np.square(distances / NEAR_THE_LIMIT) / 2) + 1e-9
            self._critical, self._spread = self._solved(fitted, residuals, weights)
        by_seed = np.bincount(np.unique(evidence.archive.seeds, return_inverse=True)[1], weights)
        self._seeds = float(by_seed.sum() ** 2 / (by_seed @ by_seed))

    def _solved(self, fitted: Array, residuals: Array, weights: Array) -> tuple[float, float]:
        """The mean at which the share is the limit's, and the change in it for one normal score.

        What the warp has left of a trend in the noise is a straight line in the mean.
        """
        offsets, sizes = fitted - (middle := np.average(fitted, weights=weights)), np.abs(residuals)
        usual = np.average(sizes, weights=weights) + TINY
        squares = weights @ np.square(offsets) + TREND_SHRINKAGE * usual**2
        trend = weights @ (offsets * sizes) / squares / usual
        factors = np.maximum(1 + trend * offsets, LEAST_NOISE)
        quantile, spread = _quantile(residuals / factors, weights, self._aim)
        steepness = max(1 + trend * quantile, LEAST_NOISE)
        offset = (self._zero - middle - quantile) / steepness
        return middle + offset, spread * max(1 + trend * offset, LEAST_NOISE) / steepness

    def _scores(self, warped: Array) -> Array:
        """The normal score of the share, where the warped amount has this mean."""
        return np.asarray(self._aim - (warped - self._critical) / self._spread)

    def _error(self, score: float) -> float:
        """What the residuals' unknown spread and shape add to a score's standard error."""
        return math.sqrt((score**2 / 2 + 0.3) / self._seeds)

    def excesses(self) -> Array:
        """One for each run, whose mean is 0 at the limit, and near it is the limit's excess."""
        density = math.exp(-(self._aim**2) / 2) / math.sqrt(2 * math.pi)
        margin = abs(self._factor) * QUANTILE_MARGIN * self._error(self._aim)
        return density * (self._factor * (self._scores(self._warped) - self._aim) + margin)

    def share_at(self, point: Array) -> tuple[float, float]:
        """The share, and the number of flags that would tell it as well."""
        from scipy.special import ndtr

        means, errors = self._emulator.at(point[None])
        score = float(np.clip(self._scores(means)[0, 0], -FARTHEST_SCORE, FARTHEST_SCORE))
        error = math.hypot(errors[0, 0] / self._spread, self._error(score))
        share, density = float(ndtr(score)), math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        return share, min(share * (1 - share) / (density * error) ** 2, len(self._warped))


def _quantile(residuals: Array, weights: Array, score: float) -> tuple[float, float]:
    """The height and the slope of the normal quantile plot at this score, by local regression."""
    from scipy.special import ndtri

    order = np.argsort(residuals, kind="stable")
    heights = residuals[order] - np.average(residuals, weights=weights)
    weights = weights[order] / weights.sum()
    scores = ndtri(np.clip(np.cumsum(weights) - weights / 2, 1e-9, 1 - 1e-9)) - score
    roots = np.sqrt(weights * np.exp(-np.square(scores / BANDWIDTH) / 2))
    terms = np.column_stack([roots, roots * scores])
    height, slope = np.linalg.lstsq(terms, roots * heights, rcond=None)[0]
    if not slope > 0:
        raise np.linalg.LinAlgError("the residuals do not vary")
    return float(height), float(slope)
