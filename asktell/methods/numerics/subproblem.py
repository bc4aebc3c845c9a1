"""The trust-region subproblem: the least of a quadratic within a ball and linear constraints.

See Conn, Gould and Toint (2000), chapters 6 and 7.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.numerics.guards import TINY
from asktell.methods.numerics.least_distance import constrained_move


class LinearConstraints(NamedTuple):
    """rows @ step <= room, or == where `equal`. Rows are [constraint, coordinate]."""

    rows: Array
    room: Array
    equal: Mask

    def plus(self, rows: Array, room: Array, equal: Mask | bool) -> "LinearConstraints":
        equal = np.append(self.equal, np.broadcast_to(equal, len(rows)))
        return LinearConstraints(np.vstack([self.rows, rows]), np.append(self.room, room), equal)

    def hold_at(self, step: Array) -> bool:
        excesses = self.rows @ step - self.room
        return bool((np.where(self.equal, np.abs(excesses), excesses) <= 1e-12).all())

    def cut_short(self, step: Array) -> Array:
        """As much of the step as keeps them, if a step of 0 does."""
        rates = np.where(self.equal, np.abs(self.rows @ step), self.rows @ step)
        rising = rates > 1e-12
        return step * float(np.clip(np.min(self.room[rising] / rates[rising], initial=1), 0, 1))

    def nearest(self, step: Array, root: Array) -> Array:
        """The nearest step that keeps them, where `root @ y` is |y| away; 0 if there is none."""
        move = constrained_move(self.rows @ root, self.room - self.rows @ step, self.equal)
        if move is None:
            return 0 * step
        # In a nearly singular metric it ends a little outside, so a plain projection follows.
        step = step + root @ move
        move = constrained_move(self.rows, self.room - self.rows @ step, self.equal)
        return step if move is None else step + move


def solve(gradient: Array, hessian: Array, radius: float, constraints: LinearConstraints) -> Array:
    """A step s with |s| <= radius that makes g's + s'Hs / 2 small. H may be indefinite.

    It is Newton's step with the least damping that keeps it in the ball (Moré and Sorensen, 1983),
    projected onto the constraints in the damped Hessian's metric. That is exact for a convex
    quadratic. For any other, the step gains at least as much as the Cauchy point.
    """
    if constraints.equal.any():
        return _in_null_space(gradient, hessian, radius, constraints)
    values, axes = np.linalg.eigh(hessian)
    turned = gradient @ axes
    size = float(np.linalg.norm(gradient)) / radius + float(np.abs(values).max()) + TINY
    convex = values + max(0.0, -float(values[0])) + 1e-15 * size

    def free(damping: float) -> Array:
        return np.asarray(-axes @ (turned / (convex + damping)))

    def held(damping: float) -> Array:
        root = axes / np.sqrt(convex + damping + 1e-10 * size)
        return constraints.nearest(-root @ (gradient @ root), root)

    step = _least_damped(free, radius, size, rounds=40)
    if values[0] < -1e-9 * size and (short := radius**2 - step @ step) > 0.1 * radius**2:
        # The hard case: no slope leads down this way, but the curvature does.
        side = -turned[0] if abs(turned[0]) > 1e-6 * size else axes[:, 0].sum()
        step = step + np.copysign(np.sqrt(short), side) * axes[:, 0]
    steps = [step if constraints.hold_at(step) else _least_damped(held, radius, size, rounds=9)]
    if gradient.any() and constraints.hold_at(0 * step):
        steps.append(cauchy_point(gradient, hessian, radius, constraints))
    return min(steps, key=lambda s: gradient @ s + s @ hessian @ s / 2)


def _in_null_space(
    gradient: Array, hessian: Array, radius: float, constraints: LinearConstraints
) -> Array:
    """The shortest step that keeps the equalities, and then the subproblem along them."""
    rows, room, equal = constraints
    left, values, axes = np.linalg.svd(rows[equal])
    rank = int((values > 1e-12 * values[0]).sum())
    shift, basis = (room[equal] @ left[:, :rank] / values[:rank]) @ axes[:rank], axes[rank:].T
    others = rows[~equal] @ basis, room[~equal] - rows[~equal] @ shift, equal[~equal]
    if not basis.size or (left_over := radius**2 - shift @ shift) <= 0:
        return constraints.nearest(0 * shift, np.eye(len(shift)))
    slope, curvature = (gradient + hessian @ shift) @ basis, basis.T @ hessian @ basis
    along = solve(slope, curvature, np.sqrt(left_over), LinearConstraints(*others))
    return np.asarray(shift + basis @ along)


def cauchy_point(
    gradient: Array, hessian: Array, radius: float, constraints: LinearConstraints
) -> Array:
    """The least of the quadratic along steepest descent, up to the ball or a constraint."""
    end = constraints.cut_short(-radius * gradient / np.linalg.norm(gradient))
    slope, curvature = float(gradient @ end), float(end @ hessian @ end)
    return end * min(-slope / curvature, 1) if curvature > 0 else end


def _least_damped(
    step_for: Callable[[float], Array], radius: float, most: float, rounds: int
) -> Array:
    """By bisection on the logarithm of the damping, until the step is nearly `radius` long."""
    step = step_for(0.0)
    if np.linalg.norm(step) <= radius:
        return step
    low, high = 1e-15 * most, most
    step = step_for(high)
    for _ in range(rounds):
        trial = step_for(middle := float(np.sqrt(low) * np.sqrt(high)))
        length = np.linalg.norm(trial)
        if length > radius:
            low = middle
        else:
            high, step = middle, trial
            if length > 0.97 * radius:
                break
    return step
