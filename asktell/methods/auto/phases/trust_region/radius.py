"""By how much the radius changes after a step, given its ratio and its length in radii."""

import math

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.trust_region.region import Region, Step
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics.guards import HUGE

# Shrinking fast converges sooner, and shrinking slowly loses fewer valleys.
DISASTROUS_RATIO, POOR_RATIO, GOOD_RATIO = -100, 0.1, 0.7
TRAVELLING_STEP, LONGER_STEP = 0.65, 1.5  # radii
GROWTH, MILD_SHRINKING = 2.0, 0.8  # factors of the radius
LEAST_FACTORS = (0.5, 0.6, 0.4)  # after a good, a fair and a poor step
MOST_DESIGNS = 3  # times that those apply after one large block
SLOW_SHRINKING = 0.95  # the factor of the radius while the runs nearby are too few for a model
POISED_WITHIN = 4.0  # radii that should hold a linear model's runs; more make it shrink sooner

# Under noise, wide runs average it away, and narrow ones have less bias.
REFUTED = 4.0  # times the noise; a step that comes out so much worse shrinks the region
MISFIT_AIM, MISFIT_AIM_FOR_MEANS = 0.5, 0.1  # the model's misfit over the noise, as variances
WIDTH_ADAPTATION = 0.8  # the log of the largest change towards that aim, for one design of runs
MOST_SPOILT = 0.3  # the share of a block that may fail or blow up before the region shrinks
RADIUS_AFTER_BLOWUP = 0.1  # scales, the least that blow-ups shrink it to
NARROWEST_PAIRS = 0.3  # of the widest that pairs may be


def factor_without_noise(ratio: float, length: float, moved: float, designs: float) -> float:
    """The centre has `moved` so many radii.

    The region may shrink further if the block had runs enough for several new linear models, which
    is the number of `designs`.
    """
    least = np.power(LEAST_FACTORS, np.clip(designs, 1, MOST_DESIGNS))
    after_good, after_fair, after_poor = least.tolist()
    if ratio >= GOOD_RATIO:
        return float(max(GROWTH * max(length, moved), after_good))
    if ratio >= POOR_RATIO:
        return float(max(length, moved, after_fair))
    if moved > LONGER_STEP:  # another step of the same block did better
        return moved / GROWTH
    if -math.inf < ratio < DISASTROUS_RATIO:
        return float(after_poor)
    return float(min(max(GROWTH * length, after_poor), tuning.SHRINKING))


def least_factor(frame: Frame, points: Array) -> float:
    """Without noise, for runs at these points. Shrinking does not cure a lack of runs nearby."""
    distances = np.sort(np.linalg.norm(frame.offsets(points), axis=1))
    return min(float(distances[: frame.size + 2][-1]) / POISED_WITHIN, SLOW_SHRINKING)


def least_under_noise(frame: Frame, step: Step) -> float:
    """The radius below which no width would change, and so the kernel must not be rescaled.

    Nor can shrinking shorten a step of whole numbers that are at their finest width already. It
    would only freeze the real parameters.
    """
    finest = frame.finest / frame.scale
    whole = np.intersect1d(frame.moving, frame.domain.whole)
    if ((step.point != step.origin) & (finest >= frame.radius))[whole].any():
        return frame.radius
    return float(finest[frame.moving].min(initial=HUGE))


def factor_under_noise(
    model: LocalModel,
    standing: Standing,
    region: Region,
    step: Step,
    ratio: float,
    length: float,
    news: Indices,
) -> float:
    """The region shrinks only where the model's misfit, and not noise, is what hurts."""
    evidence, process, hidden = model.evidence, model.noisiest(), model.evidence.hidden
    lost = evidence.archive.failed[news] & (hidden.by_chance and not hidden.safe_side)
    spoilt = ~hidden.usable[news] & ~lost
    if model.limits and standing.radius > RADIUS_AFTER_BLOWUP:
        spoilt |= model.limits.blown_up[news]
    inflated = model.takes_misfit_for_noise
    # Whether the step's own run is far above the centre, by the noise that repeats have shown.
    measured = evidence.means[evidence.paid.believed_at(step.point), 0] - model.noise_bias
    is_refuted = any(measured > model.losses_at(standing.centre) + REFUTED * evidence.noise.level)
    is_misled = region.step_failed and (inflated or is_refuted)
    if is_misled or spoilt.sum() > MOST_SPOILT * len(news):
        return tuning.SHRINKING
    if region.stalls or step.widest_pairs:
        return _factor_for_averaging(model, standing, step, ratio, length, len(news))
    misfits = inflated or process.misfit_over_noise() > 1
    if ratio >= GOOD_RATIO:
        return max(GROWTH * length, tuning.SHRINKING if misfits else 1)
    if misfits:
        return tuning.SHRINKING if region.step_failed else max(length, MILD_SHRINKING)
    return 1.0


def _factor_for_averaging(
    model: LocalModel, standing: Standing, step: Step, ratio: float, length: float, runs: int
) -> float:
    """Runs now serve to average noise away, so they go as wide as a quadratic stays true."""
    process, size, inflated = (
        model.noisiest(),
        max(model.frame.size, 1),
        model.takes_misfit_for_noise,
    )
    is_plain = process is model.process and not step.widest_pairs
    aim = MISFIT_AIM if is_plain else MISFIT_AIM_FOR_MEANS
    change = float(np.clip(np.log(aim / process.misfit_over_noise()) / 2, -1, 1))
    is_travelling = length > TRAVELLING_STEP and ratio > GOOD_RATIO
    change = -1 if inflated else 1 if is_travelling else change
    designs = min(1.0, max(runs, 1) / (size + 1))
    factor = math.exp(WIDTH_ADAPTATION * change * designs)
    moves = (standing.centre - model.frame.domain.start) / standing.scale
    travelled = float(np.sqrt(np.mean(moves**2)))
    most = math.sqrt(size) * max(1, tuning.SCALE_GROWTH * travelled) / standing.radius
    if not step.widest_pairs:
        return min(factor, max(1, most))
    most *= step.widest_pairs
    return float(np.clip(factor, 0 if inflated else NARROWEST_PAIRS * most, most))
