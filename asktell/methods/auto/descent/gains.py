"""SPSA's gains, set from the measurements: the length of a step, and the width of the probes.

Here `slopes` has one entry for each pair, in multiples of the recent size of a slope, and
`directions` and `offsets` are [pair, parameter]. A *cycle* is one pair for each parameter.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.descent.probes import Curvature, Ellipsoid
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.contract import Allowance


def slope_size(state: DescentState, slopes: Array) -> float:
    """Note these raw slopes. Returns the root mean square of the latest, outliers cut down."""
    new = np.minimum(np.abs(slopes[np.isfinite(slopes)]), tuning.HUGE).tolist()
    window = max(np.clip(len(state.x), *tuning.LATEST_SLOPES), len(new))
    state.slope_sizes = (state.slope_sizes + new)[-window:]
    if not new or max(state.slope_sizes) < 1 / tuning.HUGE:
        return 0.0
    usual = np.quantile(state.slope_sizes, 0.75, method="lower")
    most = 2 * usual if usual > 1 / tuning.HUGE else np.inf
    return math.sqrt(np.mean(np.minimum(state.slope_sizes, most) ** 2))


def step_length(
    state: DescentState,
    probes: Ellipsoid,
    allowance: Allowance,
    slopes: Array,
    offsets: Array,
    size: float,
    noise_share: float,
) -> float:
    """The gain a, for a step of -a * slopes @ offsets, where a slope of 1 stands for `size`.

    Stochastic descent wants steps of 1 / (noise * sqrt(cycles)), as in Nemirovski et al. (2009),
    and none beyond Newton's.
    """
    pairs, parameters = offsets.shape
    noise_share = max(state.curvature.noise_share, noise_share, tuning.LEAST_NOISE_FOR_STEPS)
    pace = tuning.PACE / math.sqrt(allowance.limit / 2 / parameters) / noise_share
    pace = min(pace, tuning.LONGEST_STEP / max(1, pairs / parameters)) / math.sqrt(parameters)
    pace *= max(state.step_factor, 1) * (1 - allowance.share) ** tuning.PACE_DECAY
    pace *= tuning.PRICED_PACE if state.prices.binding.any() else 1
    direction = slopes @ offsets
    stiffness = direction @ Curvature(state.curvature.hessian, probes.curvature.lengths).times(
        direction
    )
    return float(np.fmin(pace, size * (slopes @ slopes) / stiffness)) * min(state.step_factor, 1)


def adapt_step_factor(state: DescentState, slopes: Array, directions: Array) -> None:
    """Slopes that agree with the drift mean far to go; slopes that oppose it, steps too long.

    This is Kesten's (1958) rule, in the form of cumulative step-size adaptation.
    """
    drift, gradient, rate = _blended(state.drift, slopes, directions)
    agreement = np.clip(gradient @ state.drift / math.sqrt(len(drift)), -2, 2)
    agreement -= tuning.RETURN_TO_ONE * np.sign(state.step_factor - 1)
    factor = state.step_factor * math.exp(tuning.STEP_ADAPTATION * agreement * math.sqrt(rate))
    state.drift, state.step_factor = drift, float(np.clip(factor, *tuning.STEP_FACTORS))


def adapt_bound_widths(
    state: DescentState, probes: Ellipsoid, slopes: Array, directions: Array, share: float
) -> None:
    """Where a bound has pushed the centre in and the slope there points back, narrow the probes."""
    state.lean = _blended(state.lean, slopes, directions)[0]
    pushed = np.sign(probes.centre - probes.x)
    pressure = state.lean * pushed - np.abs(pushed) * np.interp(share, (0, 1), tuning.PRESSURES)
    factors = np.exp(-tuning.BOUND_NARROWING * pressure * min(len(slopes) / len(pushed), 1))
    state.bound_widths = np.clip(state.bound_widths * factors, 1e-9, 1)


def adapt_bend(state: DescentState, size: float, noise_share: float, least: float) -> None:
    """Probes are just wide enough for their bends to stand clear of the noise in a slope.

    The multiple falls as averaging beats that noise down. With little noise, probes narrow as the
    slopes do, though not for both reasons at once: most simulators are rough at a fine scale.
    """
    averaging = (1 + state.pairs / len(state.x)) ** (1 / 3)
    noise_share = max(
        math.sqrt(2) * noise_share, tuning.LEAST_NOISE, tuning.LEAST_LATE_NOISE * averaging
    )
    wanted = (
        tuning.BEND_OVER_NOISE * size * min(noise_share, 1) * math.sqrt(len(state.x)) / averaging
    )
    narrowing, widening = tuning.BEND_CHANGES
    wanted = max(state.width_factor * wanted, least, narrowing * state.bend)
    state.bend = min(wanted, widening * state.bend or math.inf)


def _blended(running: Array, slopes: Array, directions: Array) -> tuple[Array, Array, float]:
    """A running mean of gradients in standard errors, the newest gradient, and its weight."""
    pairs, parameters = directions.shape
    gradient = slopes @ directions / math.sqrt(pairs)
    rate = min(0.5, pairs / parameters / tuning.DRIFT_CYCLES)
    return (1 - rate) * running + math.sqrt(rate * (2 - rate)) * gradient, gradient, rate
