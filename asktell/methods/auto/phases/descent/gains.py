"""SPSA's gains, set from the measurements: the length of a step, and the width of the probes.

`derivatives` has one entry for each pair, in multiples of the recent size of a derivative.
`directions` and `offsets` are [pair, parameter]. A *cycle* is one pair for each parameter.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.phases.descent.hessian import LATEST_DERIVATIVES
from asktell.methods.auto.phases.descent.probes import Ellipsoid, PositiveHessian
from asktell.methods.auto.phases.descent.state import Progress
from asktell.methods.contract import Allowance
from asktell.methods.numerics.guards import HUGE

# Long steps travel, and short ones settle.
PACE, PACE_DECAY = 1.6, 0.8  # the gain's factor; its power of the share of the budget that is left
PACE_AT_A_LIMIT = 0.7  # jitter raises a convex violation, then its multiplier, and so the jitter
LONGEST_STEP, LEAST_NOISE_FOR_STEPS = 2.0, 1e-3  # in widths for a cycle; of a derivative
CYCLES_OF_MEAN = 6  # over which gradients are averaged
STEP_ADAPTATION, RETURN_TO_ONE, STEP_FACTORS = 0.55, 0.1, (0.75, 4.0)  # of the step factor

# Wide probes drown the noise, and narrow ones have less bias.
CURVATURE_OVER_NOISE = 4.0  # at the start, for one parameter
CURVATURE_CHANGES = (0.3, 1.3)  # the least and the most factor in one step
LEAST_NOISE, LEAST_LATE_NOISE = 0.16, 1 / 12  # of a derivative, that is assumed
BOUND_NARROWING = 0.7  # the rate, for a cycle, at which probes narrow beside a bound
INWARD_THRESHOLDS = (1.2, -0.3)  # standard errors of the gradient that start it: first and last


def derivative_size(progress: Progress, derivatives: Array) -> float:
    """Note these raw derivatives. Returns the root mean square of the latest, outliers cut down."""
    new = np.minimum(np.abs(derivatives[np.isfinite(derivatives)]), HUGE).tolist()
    window = max(np.clip(len(progress.x), *LATEST_DERIVATIVES), len(new))
    progress.derivative_sizes = (progress.derivative_sizes + new)[-window:]
    if not new or max(progress.derivative_sizes) < 1 / HUGE:
        return 0.0
    usual = np.quantile(progress.derivative_sizes, 0.75, method="lower")
    most = 2 * usual if usual > 1 / HUGE else np.inf
    return math.sqrt(np.mean(np.minimum(progress.derivative_sizes, most) ** 2))


def step_length(
    progress: Progress,
    probes: Ellipsoid,
    allowance: Allowance,
    derivatives: Array,
    offsets: Array,
    size: float,
    noise_share: float,
) -> float:
    """The gain a of the step -a * derivatives @ offsets. A derivative of 1 stands for `size`.

    Stochastic descent wants steps of 1 / (noise * sqrt(cycles)), as in Nemirovski et al. (2009),
    and none beyond Newton's.
    """
    pairs, parameters = offsets.shape
    noise_share = max(progress.hessian_fit.noise_share, noise_share, LEAST_NOISE_FOR_STEPS)
    pace = PACE / math.sqrt(allowance.limit / 2 / parameters) / noise_share
    pace = min(pace, LONGEST_STEP / max(1, pairs / parameters)) / math.sqrt(parameters)
    pace *= max(progress.step_factor, 1) * (1 - allowance.share) ** PACE_DECAY
    pace *= PACE_AT_A_LIMIT if progress.multipliers.binding.any() else 1
    direction = derivatives @ offsets
    stiffness = direction @ PositiveHessian(
        progress.hessian_fit.hessian, probes.hessian.lengths
    ).times(direction)
    return float(np.fmin(pace, size * (derivatives @ derivatives) / stiffness)) * min(
        progress.step_factor, 1
    )


def adapt_step_factor(progress: Progress, derivatives: Array, directions: Array) -> None:
    """Longer steps while gradients agree with their running mean, and shorter while they oppose it.

    This is Kesten's (1958) rule, in the form of cumulative step-size adaptation.
    """
    running_mean, gradient, rate = _blended(progress.mean_gradient, derivatives, directions)
    agreement = np.clip(gradient @ progress.mean_gradient / math.sqrt(len(running_mean)), -2, 2)
    agreement -= RETURN_TO_ONE * np.sign(progress.step_factor - 1)
    factor = progress.step_factor * math.exp(STEP_ADAPTATION * agreement * math.sqrt(rate))
    progress.mean_gradient, progress.step_factor = (
        running_mean,
        float(np.clip(factor, *STEP_FACTORS)),
    )


def adapt_bound_widths(
    progress: Progress, probes: Ellipsoid, derivatives: Array, directions: Array, share: float
) -> None:
    """Narrow the probes where a bound has pushed the centre in, and the gradient points back."""
    progress.mean_centre_gradient = _blended(
        progress.mean_centre_gradient, derivatives, directions
    )[0]
    pushed = np.sign(probes.centre - probes.x)
    pull = progress.mean_centre_gradient * pushed - np.abs(pushed) * np.interp(
        share, (0, 1), INWARD_THRESHOLDS
    )
    factors = np.exp(-BOUND_NARROWING * pull * min(len(derivatives) / len(pushed), 1))
    progress.bound_widths = np.clip(progress.bound_widths * factors, 1e-9, 1)


def adapt_curvature(progress: Progress, size: float, noise_share: float, least: float) -> None:
    """Probes are just wide enough for their curvatures to stand clear of a derivative's noise.

    The multiple falls as averaging beats that noise down. With little noise, probes narrow as the
    derivatives do, though not for both reasons at once: most simulators are rough at a fine scale.
    """
    averaging = (1 + progress.pairs / len(progress.x)) ** (1 / 3)
    noise_share = max(math.sqrt(2) * noise_share, LEAST_NOISE, LEAST_LATE_NOISE * averaging)
    wanted = (
        CURVATURE_OVER_NOISE * size * min(noise_share, 1) * math.sqrt(len(progress.x)) / averaging
    )
    narrowing, widening = CURVATURE_CHANGES
    wanted = max(progress.width_factor * wanted, least, narrowing * progress.most_curvature)
    progress.most_curvature = min(wanted, widening * progress.most_curvature or math.inf)


def _blended(running: Array, derivatives: Array, directions: Array) -> tuple[Array, Array, float]:
    """A running mean of gradients in standard errors, the newest gradient, and its weight."""
    pairs, parameters = directions.shape
    gradient = derivatives @ directions / math.sqrt(pairs)
    rate = min(0.5, pairs / parameters / CYCLES_OF_MEAN)
    return (1 - rate) * running + math.sqrt(rate * (2 - rate)) * gradient, gradient, rate
