"""The descent among constraints on the parameters. Points are in scales from the start.

A pair must stay symmetric about its centre to give a slope and a bend. So directions are turned
into the equalities' plane, the centre steps back from the inequalities, and long pairs shrink.
"""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.descent.shape import Box, Shape
from asktell.methods.auto.descent.surface import Surface
from asktell.methods.polytope import constrained_move

_MARGINS = (1.0, 0.3, 0.1, 0.0)  # of a probe's usual reach across a constraint


def _linear(box: Box, x: Array) -> tuple[Array, Array, Mask]:
    """The constraints' gradients at x, their slacks, and which are equalities."""
    polytope, point = box.domain.polytope, box.outward(x)
    assert polytope is not None
    return polytope.gradients(point) * box.scale, -polytope.excesses(point), polytope.equal


def _with_ends(
    rows: Array, slacks: Array, equal: Mask, below: Array, above: Array
) -> tuple[Array, Array, Mask]:
    """The constraints on a move, and then its lower and upper ends."""
    unit = np.eye(rows.shape[1])
    return (
        np.vstack([rows, unit, -unit]),
        np.concatenate([slacks, above, -below]),
        np.append(equal, np.zeros(2 * len(unit), bool)),
    )


def make_room(box: Box, shape: Shape, x: Array, directions: Array) -> Array:
    """Move the shape's centre to where probes fit, and return directions that keep equalities."""
    rows, slacks, equal = _linear(box, x)
    across = shape.across(rows)
    for margin in _MARGINS:
        room = slacks - margin * np.linalg.norm(across, axis=1) * ~equal
        inward = margin * (shape.centre - x)
        below = np.where(inward > 0, inward, box.low - x)
        above = np.where(inward < 0, inward, box.high - x)
        sides, limits, equalities = _with_ends(rows, room, equal, below, above)
        move = constrained_move(sides * shape.widths, limits, equalities)
        if move is not None:
            break
    shape.recentre(x if move is None else box.clip(x + move * shape.widths))
    if not equal.any():
        return directions
    turned: Array = directions - directions @ np.linalg.pinv(across[equal]) @ across[equal]
    return turned


def offsets_within(box: Box, shape: Shape, offsets: Array) -> Array:
    rows, slacks, equal = _linear(box, shape.centre)
    # Clipping an offset to the bounds has taken it off the equalities' plane.
    plane = rows[equal] * shape.widths
    offsets = offsets - offsets / shape.widths @ np.linalg.pinv(plane) @ plane * shape.widths
    reaches = np.abs(np.hstack([offsets @ rows[~equal].T, offsets]))
    rooms = np.append(slacks[~equal], box.room(shape.centre))
    # Without a floor, a corner would leave no probe at all. What still sticks out is projected.
    shares = np.clip(np.fmin.reduce(rooms / reaches, axis=1, initial=1), 0.2, 1)
    shrunk: Array = offsets * shares[:, None]
    return shrunk


def step_within(box: Box, shape: Shape, x: Array, change: Array, low: Array, high: Array) -> Array:
    """Projected in the probes' own metric, so that only a true optimum is a fixed point."""
    rows, slacks, equal = _with_ends(*_linear(box, x), low - x, high - x)
    move = constrained_move(shape.across(rows), slacks - rows @ change, equal)
    end = x + change + (0 if move is None else shape.from_widths(move))
    return box.inward(box.domain.relaxed(box.outward(end), shape.widths * box.scale))


def newton_moves(box: Box, x: Array, widths: Array, fitted: Surface, ends: list[Array]) -> Array:
    """Damped Newton steps on the surface that keep the constraints, in widths."""
    rows, slacks, equal = _with_ends(*_linear(box, x), *ends)
    gradient, (values, axes) = fitted.gradient()[0], np.linalg.eigh(fitted.hessian())
    moves = [np.zeros(len(x))]
    for damping in np.abs(gradient).max() * 2.0 ** np.arange(-8, 7, 2):
        root = axes / np.sqrt(np.abs(values) + damping + 1e-300)
        free = -root @ (gradient @ root)
        move = constrained_move(rows * widths @ root, slacks - rows @ (widths * free), equal)
        if move is not None:
            moves.append(free + root @ move)
    return np.array(moves)
