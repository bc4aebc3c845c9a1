"""The best point by the local model, within so many radii of the centre."""

from collections.abc import Callable

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.evidence.local_model.programme import Programme
from asktell.methods.numerics import subproblem
from asktell.methods.numerics.subproblem import LinearConstraints

LATTICE_REACH = 1.3  # times the reach, for a walk on the lattice
NEWTON_ITERATIONS, NEWTON_TOLERANCE = 3, 0.01  # it ends once one adds this share of the gain
BACKTRACKING = (1, 0.5, 0.2)  # shares of a Newton step that are tried


def best_point(
    model: LocalModel,
    reach: float,
    margin: float,
    is_wanted: Callable[[Array], bool] = lambda _: True,
    more: LinearConstraints | None = None,
    categories: bool = True,
) -> Array:
    """A point that could be run, with limits kept by `margin` standard errors.

    Integers are rounded, and improved by a local search that prefers a point that `is_wanted`.
    That search may also change the `categories`.
    """
    frame, domain, constraints = model.frame, model.frame.domain, _constraints(model)
    if more is not None:
        constraints = constraints.plus(*more)
    rounded = frame.allowed(_relaxed(model, frame.category, reach, constraints, margin))
    if not len(frame.lattice):
        return rounded
    # Rounding may go a little beyond the region, but a walk from there may not.
    farthest = max(LATTICE_REACH * reach, float(np.linalg.norm(frame.offsets(rounded))))

    def merits(points: Array) -> Array:
        offsets = frame.offsets(points)
        near = np.linalg.norm(offsets, axis=1) <= farthest
        near &= True if model.wall is None else model.wall.holds(offsets)
        return np.where(near, model.merits(points, margin), np.inf)

    best, tried = rounded, [frame.centre[None]]
    for _ in range(2 * len(domain.whole) + 2):
        tried.append(points := neighbours(frame, best, True, categories))
        if np.array_equal(better := points[merits(points).argmin()], best):
            break
        best = better
    if not np.isin(frame.moving, domain.whole).all():
        # The reals are set again, for the whole numbers as they came out, and as they were.
        for whole in {best.tobytes(): best, frame.centre.tobytes(): frame.centre}.values():
            tried.append(with_best_reals(model, whole, reach, margin, constraints)[None])
    points = np.vstack(tried[-3:])
    ranked = points[np.argsort(merits(points), kind="stable")]
    return np.asarray(next(filter(is_wanted, ranked), ranked[0]))


def with_best_reals(
    model: LocalModel,
    point: Array,
    reach: float,
    margin: float,
    constraints: LinearConstraints | None = None,
) -> Array:
    """The best point with the same whole numbers and categories."""
    frame, domain = model.frame, model.frame.domain
    if (ordered := np.isin(frame.moving, domain.whole)).all():
        return point
    rows = frame.matrix[ordered] / frame.widths[frame.moving][ordered, None]
    pinned = rows @ frame.offsets(point)
    held = (constraints or _constraints(model)).plus(rows, pinned, True)
    radius = float(np.hypot(reach, np.linalg.norm(pinned)))
    found = _relaxed(model, point[domain.categories], radius, held, margin)
    found[domain.whole] = point[domain.whole]
    return frame.allowed(found)


def _constraints(model: LocalModel) -> LinearConstraints:
    constraints, wall = model.frame.constraints(), model.wall
    return (
        constraints.plus(wall.normal[None], np.array([wall.limit]), False) if wall else constraints
    )


def neighbours(frame: Frame, point: Array, swaps: bool, categories: bool = True) -> Array:
    """One step away in an integer or a category; with `swaps`, also one up and another down.

    The reals move as the constraints require. A neighbour for which they cannot is left out.
    """
    domain, ordered = frame.domain, np.intersect1d(frame.domain.whole, frame.moving)
    units = np.zeros((len(ordered), len(point)))
    units[np.arange(len(ordered)), ordered] = 1
    found = [point, *(point + units), *(point - units)]
    for i in domain.categories if categories else ():
        for value in np.arange(min(domain.high[i] + 1, tuning.MOST_NEIGHBOURS)):
            found.append(point.copy())
            found[-1][i] = value
    if swaps and len(units) ** 2 <= tuning.MOST_NEIGHBOURS:
        found += list((point + units[:, None] - units).reshape(-1, len(point)))
    points = np.unique(found, axis=0)
    points = points[((domain.low <= points) & (points <= domain.high)).all(axis=1)]
    points = domain.with_reals_projected(points, frame.widths)
    return points if len(points) else point[None]


def _relaxed(
    model: LocalModel, category: Array, reach: float, constraints: LinearConstraints, margin: float
) -> Array:
    """The best point in one category, with integers taken for reals."""
    feasible = model.frame.domain.feasible_set
    if not model.frame.size:
        offset = model.frame.origin
    elif model.limits is None and not (feasible and feasible.is_curved):
        offset = _by_newton(model, category, reach, constraints)
    else:
        offset = Programme(model, category, reach, constraints).solved(margin)
    return model.frame.point(offset, category)


def _by_newton(
    model: LocalModel, category: Array, reach: float, constraints: LinearConstraints
) -> Array:
    """The offset of least loss. The model is more than quadratic, so Newton's method iterates."""
    offset = model.frame.origin
    level = least = model.losses(offset[None], category[None])[0]
    for turn in range(NEWTON_ITERATIONS):
        is_known = not turn and np.array_equal(category, model.frame.category)
        gradient, hessian = (
            (model.gradient, model.hessian) if is_known else model.expansion(offset, category)
        )
        target = subproblem.solve(gradient - hessian @ offset, hessian, reach, constraints)
        trials = offset + np.outer(BACKTRACKING, target - offset)
        losses = model.losses(trials, np.tile(category, (len(trials), 1)))
        if not losses.min() < least:
            break
        offset, gain, least = trials[losses.argmin()], least - losses.min(), losses.min()
        if gain < NEWTON_TOLERANCE * (level - least):
            break
    return offset
