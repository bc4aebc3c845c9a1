"""From a block's slopes to the next iterate, and to the average that is recommended."""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.descent import constraints
from asktell.methods.auto.descent.shape import FARTHEST, Box, Curvature, Shape
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.contract import Allowance, largest

_PACE = 1.6  # widths a cycle, times the square root of the number of cycles
_PACE_DECAY = 0.8
_LONGEST_STEP = 2.0  # widths a cycle
_TO_BOUND = 0.6  # of the way in one step, since the objective may blow up there
_DRIFT_MEMORY = 6  # cycles
_AGREEMENT = 0.1  # standard errors either way, within which step_factor returns to 1
_ADAPTATION_RATE = 0.55
_LEAST_STEP_FACTOR, _MOST_STEP_FACTOR = 0.75, 4.0
_BOUND_NARROWING = 0.7  # in a cycle, as a logarithm
_PRESSING = (1.2, -0.3)  # standard errors of slope at which the bound_widths holds, first and last
_AVERAGING = 5  # iterate k has a weight of about k to this power


def _blended(running: Array, slopes: Array, directions: Array) -> tuple[Array, Array, float]:
    """A running mean of gradients in standard errors, the newest gradient, and its weight."""
    pairs, size = directions.shape
    gradient = slopes @ directions / math.sqrt(pairs)
    rate = min(0.5, pairs / size / _DRIFT_MEMORY)
    return (1 - rate) * running + math.sqrt(rate * (2 - rate)) * gradient, gradient, rate


def adapt_step_size(state: DescentState, slopes: Array, directions: Array) -> None:
    """Slopes that agree with the drift mean far to go; slopes that oppose it, steps too long."""
    drift, gradient, rate = _blended(state.drift, slopes, directions)
    agreement = float(np.clip(gradient @ state.drift / math.sqrt(len(drift)), -2, 2))
    growth = math.exp(
        _ADAPTATION_RATE
        * (agreement - _AGREEMENT * np.sign(state.step_factor - 1))
        * math.sqrt(rate)
    )
    state.drift, state.step_factor = (
        drift,
        min(max(state.step_factor * growth, _LEAST_STEP_FACTOR), _MOST_STEP_FACTOR),
    )


def adapt_bound_widths(
    state: DescentState, shape: Shape, slopes: Array, directions: Array, spent: float
) -> None:
    """Where a bound has pushed the centre in and the slope there points back, narrow the probes."""
    state.lean = _blended(state.lean, slopes, directions)[0]
    pushed = np.sign(shape.centre - state.x)
    excess = state.lean * pushed - np.abs(pushed) * np.interp(spent, (0, 1), _PRESSING)
    cycles = min(len(slopes) / len(pushed), 1)
    state.bound_widths = np.clip(
        state.bound_widths * np.exp(-_BOUND_NARROWING * excess * cycles), 1e-9, 1
    )


def move(
    state: DescentState,
    box: Box,
    shape: Shape,
    allowance: Allowance,
    slopes: Array,
    offsets: Array,
    slope_size: float,
) -> None:
    """Step against the slopes, which are in multiples of `slope_size`."""
    pairs, size = offsets.shape
    cycles, all_cycles = pairs / size, allowance.limit / 2 / size

    # Stochastic descent wants steps of 1 / (noise * sqrt(cycles)), but none beyond Newton's.
    pace = (
        _PACE
        / math.sqrt(all_cycles)
        / max(state.memory.noise_share, state.noise_over(slope_size), 1e-3)
    )
    pace = min(pace, _LONGEST_STEP / max(1, cycles))
    pace *= max(state.step_factor, 1) * (1 - allowance.share) ** _PACE_DECAY / math.sqrt(size)
    direction = slopes @ offsets
    stiffness = direction @ Curvature(state.memory.hessian, shape.widest).times(direction)
    step = float(np.fmin(pace, slope_size * (slopes @ slopes) / stiffness)) * min(
        state.step_factor, 1
    )

    x = moved(state.x, -step * direction, box, shape)
    if largest(x) < FARTHEST:
        state.x, state.step, state.width = x, step, float(np.sqrt(np.mean(shape.widths**2)))
        _update_average(state, shape)


def moved(x: Array, change: Array, box: Box, shape: Shape) -> Array:
    slack = shape.floor / 20  # lets the iterate arrive on a bound in the end
    low = np.maximum(x - _TO_BOUND * (x - box.low) - slack, box.low)
    high = np.minimum(x + _TO_BOUND * (box.high - x) + slack, box.high)
    if box.domain.polytope is not None:
        return constraints.step_within(box, shape, x, change, low, high)
    return np.clip(x + change, low, high)


def _update_average(state: DescentState, shape: Shape) -> None:
    # Where probes fail, only a point that has given a value is safe to recommend.
    x = state.measurable if state.has_failed and len(state.measurable) else state.x
    state.averaged += 1
    lag = (state.average - x) * (1 - (1 + _AVERAGING) / (state.averaged + _AVERAGING))
    # An iterate that has left its average a width behind is travelling, not jittering.
    state.average = x + lag / max(1.0, shape.distance(lag))
