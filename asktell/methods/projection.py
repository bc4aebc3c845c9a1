"""Many points at once, moved to keep the constraints, at a small share of the exact cost.

`FeasibleSet.nearest` solves a least-distance problem for each point, and an integer programme if
rounding fails. A search only needs a point nearby, for hundreds of candidates at a time. So the
reals are projected by an active-set iteration, and the integers follow by a greedy local search.
Points are [point, coordinate] throughout.
"""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.feasible_set import INSIDE, FeasibleSet

# Of the active set, for linear and curved constraints. If more are needed, the exact solver serves.
_ROUNDS, _CURVED_ROUNDS = 6, 16
_MOST_MOVES = 12  # of the local search, for the same reason
_MOST_PAIRED = 40  # integers, among which two may move at once; the pairs grow with their square


def projected(feasible: FeasibleSet, points: Array, lengths: Array) -> tuple[Array, Mask]:
    """Nearby points with whole integers, and which of them keep the constraints.

    The points are within the bounds, and distance is in units of `lengths`.
    """
    found, holds = with_reals_projected(feasible, _rounded(feasible, points), lengths)
    if feasible.whole.any() and not holds.all():
        every = np.ones(len(feasible.columns), bool)
        relaxed = _active_set(feasible, points[~holds], lengths, every)
        whole = _local_search(feasible, _rounded(feasible, relaxed), relaxed, lengths)
        found[~holds], holds[~holds] = with_reals_projected(feasible, whole, lengths)
    return found, holds


def relaxed(feasible: FeasibleSet, points: Array, lengths: Array) -> tuple[Array, Mask]:
    """As `projected`, with integers taken for reals."""
    return _moved(feasible, points, lengths, np.ones(len(feasible.columns), bool))


def with_reals_projected(
    feasible: FeasibleSet, points: Array, lengths: Array
) -> tuple[Array, Mask]:
    """As `projected`, but the integers stay as they are."""
    return _moved(feasible, points, lengths, ~feasible.whole)


def _moved(
    feasible: FeasibleSet, points: Array, lengths: Array, moving: Mask
) -> tuple[Array, Mask]:
    points, holds = points.copy(), feasible.hold(points, clearly=True)
    holds |= (points == feasible.start)[:, feasible.columns].all(axis=1)
    if moving.any() and not holds.all():
        points[~holds] = _active_set(feasible, points[~holds], lengths, moving)
        holds[~holds] = feasible.hold(points[~holds], clearly=True)
    return points, holds


def _rounded(feasible: FeasibleSet, points: Array) -> Array:
    points, whole = points.copy(), feasible.columns[feasible.whole]
    points[:, whole] = np.rint(points[:, whole]) + 0.0
    return points


def _active_set(feasible: FeasibleSet, points: Array, lengths: Array, moving: Mask) -> Array:
    """Shortest moves onto the broken constraints, without the values that have met a bound."""
    maps, columns, functions = feasible.coordinates, feasible.columns, feasible.functions
    everything, (low, high) = maps.values(points), feasible.ends(points)
    values, units = everything[:, columns], (maps.slopes(points) * lengths)[:, columns] * moving
    active = np.tile(feasible.equal, (len(points), 1))
    for _ in range(_CURVED_ROUNDS if feasible.is_curved else _ROUNDS):
        margins = INSIDE * functions.sizes(values)
        excesses = np.nan_to_num(functions.values(values) + margins * ~feasible.equal)
        broken = np.where(feasible.equal, np.abs(excesses), excesses) > margins / 2
        if not broken.any():
            break
        active |= broken
        # As [point, constraint, column].
        rows = functions.slopes(values) * units[:, None] * active[..., None]
        sizes = np.linalg.norm(rows, axis=2) + 1e-300
        rows, excesses = rows / sizes[..., None], np.where(sizes > 1e-300, excesses, 0) / sizes
        gram = rows @ rows.transpose(0, 2, 1) + 1e-14 * np.eye(len(feasible.equal))
        multipliers = np.linalg.solve(gram, excesses[..., None])
        wanted = values - units * (multipliers * rows).sum(axis=1)
        values = np.clip(np.where(np.isfinite(wanted), wanted, values), low, high)
        units = units * (values == wanted)
    everything[:, columns], found = values, points.copy()
    found[:, columns[moving]] = np.clip(maps.points(everything), feasible.low, feasible.high)[
        :, columns[moving]
    ]
    return found


def _local_search(feasible: FeasibleSet, points: Array, targets: Array, lengths: Array) -> Array:
    """Unit moves of one integer, or of two, for as long as they lessen the violation.

    Of equally good moves, it takes the one that strays least from the `targets`.
    """
    maps, whole = feasible.coordinates, feasible.columns[feasible.whole]
    functions = feasible.functions
    which, signs = np.tile(np.arange(len(whole)), 2), np.repeat([1.0, -1.0], len(whole))

    def violations(excesses: Array) -> Array:
        return np.asarray(np.where(feasible.equal, abs(excesses), excesses.clip(0)).sum(axis=-1))

    going = np.arange(len(points))
    for _ in range(_MOST_MOVES):
        if not len(going := going[~feasible.hold(points[going])]):
            break
        own = points[going]
        values = maps.values(own)
        slopes = functions.slopes(values[:, feasible.columns])
        weights = 1 / (np.abs(slopes).max(axis=-1) + 1e-300)
        excesses = functions.values(values[:, feasible.columns]) * weights
        slopes = np.swapaxes(slopes[..., feasible.whole] * weights[..., None], -1, -2)
        steps = np.hstack([(maps.values(own + side) - values)[:, whole] for side in (1, -1)])
        changes = steps[..., None] * slopes[..., which, :]  # [point, move, constraint]
        ends = own[:, whole[which]] + signs
        offsets = (own - targets[going])[:, whole[which]]
        strays = (2 * offsets * signs + 1) / np.square(lengths[whole[which]])
        strays = 1e-6 * (1 + strays / np.abs(strays).max(axis=1, keepdims=True).clip(1e-300))
        strays[(ends < feasible.low[whole[which]]) | (ends > feasible.high[whole[which]])] = np.inf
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
