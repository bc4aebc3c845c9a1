"""The best point by the emulator: a local search among neighbours, and then a polish of the reals.

A *neighbour* has one parameter moved, or one up and another down. A real parameter is moved by a
few step sizes, as if it too were whole.
"""

import functools
import warnings

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.emulator import Emulator
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.streams import Purpose, Stream

STEP_SIZES = (0.4, 0.1, 0.025)  # scales, of a move in one parameter; at least 1 if it is whole
WOKEN_MOVES = (-2, -1, -0.4, 0.4, 1, 2)  # scales, of a parameter that another category makes active
MOST_SWAPS = 150  # moves of two parameters that are compared at once
POLISH_REACH, POLISH_STEPS = 0.5, 15  # scales, within which the reals are polished; iterations
DIFFERENCE, INSIDE = 1e-4, 1e-6  # scales, for the slopes; and how far inside a limit it aims


def optimum(
    emulator: Emulator, margin: float, known: Array, starts: int = 1, steps: int = 12
) -> Array:
    """By so many steps of steepest descent, from the best few of the runs and the points `known`.

    Limits are kept by `margin` standard errors.
    """
    points, ends = np.vstack([known, emulator.points]), []
    for point in points[emulator.at(points).order(margin)[:starts]]:
        for _ in range(steps):
            near = neighbours(emulator.evidence, point)
            if not (best := emulator.at(near).order(margin)[0]):
                break
            point = near[best]
        ends.append(point)
    return np.array(ends[emulator.at(np.array(ends)).order(margin)[0]])


def neighbours(evidence: Evidence, point: Array) -> Array:
    """The point itself comes first."""
    domain, size, scale = evidence.domain, evidence.size, evidence.scale
    sizes = np.outer(STEP_SIZES, scale)
    sizes[:, domain.whole] = np.maximum(np.floor(sizes[:, domain.whole]), 1)
    sizes[:, domain.categories] = 0
    ups = np.unique(np.vstack([np.diag(own) for own in sizes]), axis=0)
    ups = ups[ups.any(axis=1)]
    first, second = np.nonzero((ups != 0).argmax(axis=1)[:, None] != (ups != 0).argmax(axis=1))
    if len(first) > MOST_SWAPS:  # a random few, of which most are short
        stream = Stream(evidence.setup.seed, Purpose.LATTICE)
        draws, lengths = (
            stream.uniforms(evidence.archive.count, 1, len(first))[0],
            ups @ (1 / scale),
        )
        kept = np.argsort(draws * (lengths[first] + lengths[second]), kind="stable")[:MOST_SWAPS]
        first, second = first[kept], second[kept]
    points = [*domain.clip(point + np.vstack([ups, -ups, ups[first] - ups[second]]))]
    for i in domain.categories:
        values = np.arange(min(domain.high[i] + 1, tuning.MOST_NEIGHBOURS))
        points += [np.where(np.arange(size) == i, value, point) for value in values]
        # A parameter that the other value wakes may be far from its best, so it is moved too.
        for own in points[-len(values) :] if domain.conditions else ():
            woken = np.diag(scale)[domain.inactive(point) & ~domain.inactive(own)]
            points += [*domain.allowed(own + np.vstack([size * woken for size in WOKEN_MOVES]))]
    near = domain.with_reals_projected(np.unique(points, axis=0), scale)
    return np.vstack([point, near[(near != point).any(axis=1) & are_safe(evidence, near)]])


def are_safe(evidence: Evidence, points: Array) -> Mask:
    """Where runs fail by their place, a point is safe if its nearest run has worked."""
    from scipy.spatial.distance import cdist

    hidden, scale = evidence.hidden, evidence.scale
    if hidden.safe_side:
        return hidden.safe_side.holds(points)
    if hidden.by_chance or not hidden.bad.any():
        return np.ones(len(points), bool)
    nearest = cdist(points / scale, evidence.archive.points / scale).argmin(axis=1)
    return np.asarray(~hidden.bad[nearest])


def polished(emulator: Emulator, margin: float, point: Array) -> Array:
    """With the reals moved by SLSQP, which can follow a limit where no single move does."""
    from scipy.optimize import minimize

    evidence, domain = emulator.evidence, emulator.evidence.domain
    if not len(reals := np.setdiff1d(np.arange(evidence.size), domain.whole)):
        return point
    units, feasible = np.diag(evidence.scale)[reals], domain.feasible_set
    stencil = DIFFERENCE * np.vstack([np.zeros(len(reals)), np.eye(len(reals))])

    @functools.cache
    def expansion(move: tuple[float, ...]) -> tuple[Array, Array]:
        """The values and slopes of the loss, the limits, and the constraints on parameters."""
        points = point + (move + stencil) @ units
        table, errors = emulator.at(points)
        table[:, 1:] += margin * errors[:, 1:]
        if feasible is not None:
            own = np.array([*map(feasible.excesses, points)])
            table = np.hstack([table, own, -own[:, feasible.equal]])
        return table[0], (table[1:] - table[0]).T / DIFFERENCE

    origin = np.zeros(len(reals))
    sizes = np.linalg.norm(expansion(tuple(origin))[1], axis=1)
    sizes[sizes == 0] = np.inf  # what the reals cannot move is left out
    inside = INSIDE * (np.arange(len(sizes)) < len(emulator.warps)) * np.isfinite(sizes)
    limits = {
        "type": "ineq",
        "fun": lambda move: -(expansion(tuple(move))[0] / sizes + inside)[1:],
        "jac": lambda move: -(expansion(tuple(move))[1] / sizes[:, None])[1:],
    }
    ends = [(end - point)[reals] / evidence.scale[reals] for end in (domain.low, domain.high)]
    with warnings.catch_warnings(action="ignore"):
        move = minimize(
            lambda move: tuple(own[0] / sizes[0] for own in expansion(tuple(move))),
            origin,
            jac=True,
            method="SLSQP",
            bounds=np.clip(ends, -POLISH_REACH, POLISH_REACH).T,
            constraints=[limits],
            options={"maxiter": POLISH_STEPS, "ftol": INSIDE / 10},
        ).x
    points = np.array([point, domain.allowed(point + np.nan_to_num(move) @ units)])
    order = emulator.at(points).order(margin)
    return np.array(points[order[0]] if are_safe(evidence, points)[1] else point)
