"""Many points at once, moved to keep linear constraints, at a small share of the exact cost.

`Polytope.nearest` solves a least-distance problem for each point, and an integer programme if
rounding fails. A search only needs a point nearby, for hundreds of candidates at a time. So the
reals are projected by an active-set iteration, and the integers follow by a greedy local search.
Points are [point, coordinate] throughout.
"""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.polytope import INSIDE, Polytope

_ROUNDS = 6  # of the active set; a point that needs more goes to the exact solver
_MOST_MOVES = 12  # of the local search, for the same reason
_MOST_PAIRED = 40  # integers, among which two may move at once; the pairs grow with their square


def projected(polytope: Polytope, points: Array, lengths: Array) -> tuple[Array, Mask]:
    """Nearby points with whole integers, and which of them keep the constraints.

    The points are within the bounds, and distance is in units of `lengths`.
    """
    found, holds = with_reals_projected(polytope, _rounded(polytope, points), lengths)
    if polytope.whole.any() and not holds.all():
        every = np.ones(len(polytope.columns), bool)
        relaxed = _active_set(polytope, points[~holds], lengths, every)
        whole = _local_search(polytope, _rounded(polytope, relaxed), relaxed, lengths)
        found[~holds], holds[~holds] = with_reals_projected(polytope, whole, lengths)
    return found, holds


def relaxed(polytope: Polytope, points: Array, lengths: Array) -> tuple[Array, Mask]:
    """As `projected`, with integers taken for reals."""
    return _moved(polytope, points, lengths, np.ones(len(polytope.columns), bool))


def with_reals_projected(polytope: Polytope, points: Array, lengths: Array) -> tuple[Array, Mask]:
    """As `projected`, but the integers stay as they are."""
    return _moved(polytope, points, lengths, ~polytope.whole)


def _moved(polytope: Polytope, points: Array, lengths: Array, moving: Mask) -> tuple[Array, Mask]:
    points, holds = points.copy(), polytope.hold(points, clearly=True)
    holds |= (points == polytope.start)[:, polytope.columns].all(axis=1)
    if moving.any() and not holds.all():
        points[~holds] = _active_set(polytope, points[~holds], lengths, moving)
        holds[~holds] = polytope.hold(points[~holds], clearly=True)
    return points, holds


def _rounded(polytope: Polytope, points: Array) -> Array:
    points, whole = points.copy(), polytope.columns[polytope.whole]
    points[:, whole] = np.rint(points[:, whole]) + 0.0
    return points


def _active_set(polytope: Polytope, points: Array, lengths: Array, moving: Mask) -> Array:
    """Shortest moves onto the broken constraints, without the values that have met a bound."""
    maps, columns, matrix = polytope.coordinates, polytope.columns, polytope.matrix
    everything, (low, high) = maps.values(points), polytope.ends(points)
    values, units = everything[:, columns], (maps.slopes(points) * lengths)[:, columns] * moving
    active = np.tile(polytope.equal, (len(points), 1))
    for _ in range(_ROUNDS):
        margins = INSIDE * (np.abs(values) @ np.abs(matrix).T + np.abs(polytope.limits))
        excesses = values @ matrix.T - polytope.limits + margins * ~polytope.equal
        broken = np.where(polytope.equal, np.abs(excesses), excesses) > margins / 2
        if not broken.any():
            break
        active |= broken
        rows = matrix * units[:, None] * active[..., None]  # [point, constraint, column]
        sizes = np.linalg.norm(rows, axis=2) + 1e-300
        rows, excesses = rows / sizes[..., None], np.where(sizes > 1e-300, excesses, 0) / sizes
        gram = rows @ rows.transpose(0, 2, 1) + 1e-14 * np.eye(len(matrix))
        multipliers = np.linalg.solve(gram, excesses[..., None])
        wanted = values - units * (multipliers * rows).sum(axis=1)
        values = np.clip(np.where(np.isfinite(wanted), wanted, values), low, high)
        units = units * (values == wanted)
    everything[:, columns], found = values, points.copy()
    found[:, columns[moving]] = np.clip(maps.points(everything), polytope.low, polytope.high)[
        :, columns[moving]
    ]
    return found


def _local_search(polytope: Polytope, points: Array, targets: Array, lengths: Array) -> Array:
    """Unit moves of one integer, or of two, for as long as they lessen the violation.

    Of equally good moves, it takes the one that strays least from the `targets`.
    """
    maps, whole = polytope.coordinates, polytope.columns[polytope.whole]
    weights = 1 / (np.abs(polytope.matrix).max(axis=1) + 1e-300)
    slopes = polytope.matrix[:, polytope.whole].T * weights  # [integer, constraint]
    which, signs = np.tile(np.arange(len(whole)), 2), np.repeat([1.0, -1.0], len(whole))

    def violations(excesses: Array) -> Array:
        return np.asarray(np.where(polytope.equal, abs(excesses), excesses.clip(0)).sum(axis=-1))

    going = np.arange(len(points))
    for _ in range(_MOST_MOVES):
        if not len(going := going[~polytope.hold(points[going])]):
            break
        own = points[going]
        values = maps.values(own)
        excesses = (values[:, polytope.columns] @ polytope.matrix.T - polytope.limits) * weights
        steps = np.hstack([(maps.values(own + side) - values)[:, whole] for side in (1, -1)])
        changes = steps[..., None] * slopes[which]  # [point, move, constraint]
        ends = own[:, whole[which]] + signs
        offsets = (own - targets[going])[:, whole[which]]
        strays = (2 * offsets * signs + 1) / np.square(lengths[whole[which]])
        strays = 1e-6 * (1 + strays / np.abs(strays).max(axis=1, keepdims=True).clip(1e-300))
        strays[(ends < polytope.low[whole[which]]) | (ends > polytope.high[whole[which]])] = np.inf
        before = violations(excesses)
        costs = violations(excesses[:, None] + changes) + strays
        moves = np.column_stack([costs.argmin(axis=1), np.full(len(own), -1)])
        least = costs.min(axis=1)
        if (stuck := least >= before).any() and len(whole) <= _MOST_PAIRED:
            both = changes[stuck, :, None] + changes[stuck, None] + excesses[stuck, None, None]
            costs = violations(both) + strays[stuck, :, None] + strays[stuck, None]
            costs = np.where(which[:, None] == which, np.inf, costs).reshape(len(both), -1)
            moves[stuck] = np.column_stack(np.divmod(costs.argmin(axis=1), len(which)))
            least[stuck] = costs.min(axis=1)
        going, moves = going[least < before], moves[least < before]
        for move in moves.T:
            points[going, whole[which[move]]] += signs[move] * (move >= 0)
    return points
