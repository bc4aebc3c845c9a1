"""The best point within the trust region, by the model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.model.local import Local
from asktell.methods.polytope import constrained_move

Filter = Callable[[Array], bool]
Sides = tuple[Array, Array, Mask]
_MOST_NEIGHBOURS = 300


def in_ball(gradient: Array, hessian: Array, reach: float, sides: Sides) -> Array:
    """The least of a quadratic within `reach` of 0 and within the sides."""
    values, axes = np.linalg.eigh(hessian)
    turned = gradient @ axes
    size = float(np.linalg.norm(gradient)) / reach + float(np.abs(values).max()) + 1e-300
    lowest = max(0.0, -float(values[0])) + 1e-15 * size

    def free(damping: float) -> Array:
        found: Array = -axes @ (turned / (values + lowest + damping))
        return found

    step = _damped(free, reach, size, 40)
    if values[0] < -1e-9 * size and (short := reach**2 - step @ step) > 0.1 * reach**2:
        # No slope leads down this way, but a bend does.
        side = -turned[0] if abs(turned[0]) > 1e-6 * size else axes[:, 0].sum()
        step = step + np.copysign(np.sqrt(short), side) * axes[:, 0]
    rows, room, equal = sides
    if not (equal.any() or (rows @ step > room).any()):
        return step

    def held(damping: float) -> Array:
        root = axes / np.sqrt(values + lowest + damping + 1e-10 * size)
        loose = -root @ (gradient @ root)
        move = constrained_move(rows @ root, room - rows @ loose, equal)
        found: Array = 0 * loose if move is None else loose + root @ move
        return found

    return _damped(held, reach, size, 9)


def _damped(step_for: Callable[[float], Array], reach: float, size: float, rounds: int) -> Array:
    """The step of the least damping that keeps it within reach."""
    step = step_for(0.0)
    if np.linalg.norm(step) <= reach:
        return step
    low, high = 1e-15 * size, size
    step = step_for(high)
    for _ in range(rounds):
        trial = step_for(middle := float(np.sqrt(low) * np.sqrt(high)))
        length = np.linalg.norm(trial)
        if length > reach:
            low = middle
        else:
            high, step = middle, trial
            if length > 0.97 * reach:
                break
    return step


def joined(sides: Sides, rows: Array, room: Array, equal: Mask | bool) -> Sides:
    more = np.broadcast_to(equal, len(rows))
    return np.vstack([sides[0], rows]), np.append(sides[1], room), np.concatenate([sides[2], more])


def sides_of(local: Local) -> Sides:
    rows, room, equal = local.frame.sides()
    if local.wall is None:
        return rows, room, equal
    return joined((rows, room, equal), local.wall[0][None], np.array([local.wall[1]]), False)


def _by_newton(local: Local, kind: Array, reach: float, sides: Sides) -> Array:
    """The model is more than quadratic, so it is expanded again where each step ends."""
    offset, least = local.origin, local.loss(local.origin[None], kind[None])[0]
    for turn in range(3):
        same = not turn and np.array_equal(kind, local.frame.kind)
        gradient, hessian = (
            (local.gradient, local.hessian) if same else local.quadratic(offset, kind)
        )
        target = in_ball(gradient - hessian @ offset, hessian, reach, sides)
        trials = offset + np.outer([1, 0.5, 0.2], target - offset)
        losses = local.loss(trials, np.tile(kind, (len(trials), 1)))
        if not losses.min() < least:
            break
        offset, least = trials[losses.argmin()], losses.min()
    return offset


def _by_sqp(local: Local, kind: Array, reach: float, sides: Sides, caution: float) -> Array:
    """After the offset, the unknowns are the constraints' excesses, so that there is a solution."""
    from scipy.linalg import orth
    from scipy.optimize import minimize

    kinds, (rows, room, equal), size = kind[None], sides, len(local.origin)
    equalities = np.flatnonzero(local.task.equalities)
    near = np.union1d(np.flatnonzero(local.near_limits(10 * reach)), equalities)
    # An equality is two inequalities that share an excess.
    which, owner = np.append(near, equalities), np.searchsorted(near, np.append(near, equalities))
    factors = np.append(np.ones(len(near)), -np.ones(len(equalities))) / local.spans[which]
    unit, level = np.eye(size + len(near)), local.loss(local.origin[None], kinds)[0]
    weights = local.penalty / local.variation * unit[size:].sum(axis=0)
    flat = np.vstack([unit[size:], -rows[~equal] @ unit[:size]])
    ends = np.append(np.zeros(len(near)), room[~equal])

    def cost(u: Array) -> tuple[float, Array]:
        loss = (local.loss(u[None, :size], kinds)[0] - level) / local.variation
        slope = local.slope(u[:size], kind) / local.variation
        return loss + weights @ u, slope @ unit[:size] + weights

    def excesses(offset: Array, margins: Array) -> Array:
        found: Array = (local.excesses(offset[None], kinds)[0] + margins)[which] * factors
        return found

    def slacks(u: Array, margins: Array) -> Array:
        ball = (reach**2 - u[:size] @ u[:size]) / (2 * reach)
        return np.concatenate(
            [u[size:][owner] - excesses(u[:size], margins), flat @ u + ends, [ball]]
        )

    def slopes(u: Array, _: Array) -> Array:
        own = local.excess_slopes(u[:size], kind)[which] * factors[:, None]
        return np.vstack(
            [unit[size:][owner] - own @ unit[:size], flat, -u[:size] / reach @ unit[:size]]
        )

    offset, planes = local.origin, []
    if equal.any():
        plane = orth(rows[equal].T).T
        height = plane @ np.linalg.lstsq(rows[equal], room[equal], rcond=None)[0]
        across = plane @ unit[:size]
        planes = [{"type": "eq", "fun": lambda u: across @ u - height, "jac": lambda u: across}]
    for _ in range(2):  # the margins depend on where the step ends
        margins = local.margins(offset[None], kinds, caution)[0]
        first = np.append(offset, np.zeros(len(near)))
        np.maximum.at(first, size + owner, excesses(offset, margins))
        limits: dict[str, Any] = {"type": "ineq", "fun": slacks, "jac": slopes, "args": (margins,)}
        options = {"maxiter": 25, "ftol": 1e-5 if local.noisy else 1e-10}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = minimize(
                cost,
                first,
                jac=True,
                method="SLSQP",
                constraints=[limits, *planes],
                options=options,
            ).x[:size]
        if np.isfinite(found).all():
            offset = found * min(1, reach / (np.linalg.norm(found) + 1e-300))
    return offset


def _continuous(local: Local, kind: Array, reach: float, sides: Sides, caution: float) -> Array:
    if not len(local.origin):
        offset = local.origin
    elif local.task.equalities:
        offset = _by_sqp(local, kind, reach, sides, caution)
    else:
        offset = _by_newton(local, kind, reach, sides)
    point = local.frame.points(offset)
    point[local.frame.domain.categories] = kind
    return point


def neighbours(local: Local, point: Array, swaps: bool, kinds: bool = True) -> Array:
    """One step away in an integer or a category; with `swaps`, also one up and another down."""
    frame = local.frame
    domain, found = frame.domain, [point]
    ordered = np.intersect1d(domain.whole, frame.moving)
    unit = np.zeros((len(ordered), len(point)))
    unit[np.arange(len(ordered)), ordered] = 1
    found += [*(point + unit), *(point - unit)]
    for i in domain.categories if kinds else ():
        for value in np.arange(min(domain.high[i] + 1, _MOST_NEIGHBOURS)):
            found.append(point.copy())
            found[-1][i] = value
    if swaps and len(unit) ** 2 <= _MOST_NEIGHBOURS:
        found += list((point + unit[:, None] - unit).reshape(-1, len(point)))
    points = np.unique([p for p in found if domain.holds(p)], axis=0)
    if domain.polytope is None:
        return points
    if len(domain.whole) == len(point):
        return points[[domain.polytope.holds(p) for p in points]]
    return frame.allowed(points)


def best_point(
    local: Local,
    reach: float,
    caution: float,
    is_new: Filter,
    more: Sides | None = None,
) -> Array:
    """Whole in its integers. Where there is a choice of such points, one that `is_new`."""
    frame, sides = local.frame, sides_of(local)
    if more is not None:
        sides = joined(sides, *more)
    domain = frame.domain
    point = frame.allowed(_continuous(local, frame.kind, reach, sides, caution))
    if not len(domain.whole):
        return point

    def merits(points: Array) -> Array:
        offsets = frame.offsets(points)
        # Rounding may go a little beyond the region, but a walk from there may not.
        far = np.linalg.norm(offsets, axis=1) > max(
            1.3 * reach, np.linalg.norm(frame.offsets(point))
        )
        if local.wall is not None:
            far |= offsets @ local.wall[0] > local.wall[1]
        return np.where(far, np.inf, local.merit(points, caution))

    best, tried = point, [frame.centre[None]]
    for _ in range(2 * len(domain.whole) + 2):
        tried.append(points := neighbours(local, best, True, not frame.keeps_kind))
        if np.array_equal(better := points[merits(points).argmin()], best):
            break
        best = better
    ordered = np.isin(frame.moving, domain.whole)
    if not ordered.all():
        # The reals are set again, for the integers and categories as they came out.
        rows = frame.matrix[ordered] / frame.widths[frame.moving][ordered, None]
        for whole in {best.tobytes(): best, frame.centre.tobytes(): frame.centre}.values():
            pinned = rows @ frame.offsets(whole)
            held = joined(sides, rows, pinned, True)
            radius = float(np.hypot(reach, np.linalg.norm(pinned)))
            found = _continuous(local, frame.kinds(whole), radius, held, caution)
            found[domain.whole] = whole[domain.whole]
            tried.append(frame.allowed(found)[None])
    points = np.vstack(tried[-3:])
    ranked = points[np.argsort(merits(points), kind="stable")]
    chosen: Array = next(filter(is_new, ranked), ranked[0])
    return chosen
