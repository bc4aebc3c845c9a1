"""What the model says of an answer: its standard errors, and which parameters do not matter."""

import math

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.local import Local, points_wanted
from asktell.methods.auto.model.region import Region
from asktell.methods.contract import Task
from asktell.methods.domain import Domain

_RANK = 1e-7  # of the largest singular value
_FAINT = 1e-2  # likewise, for one that noise hides
_WHOLE_RANGE = 4.0  # scales
_LEAST_RADIUS, _APART = 0.03, 2e-3  # scales


def local_at(
    archive: Archive, domain: Domain, task: Task, point: Array, scale: Array, idle: list[int]
) -> Local:
    """A model of its own around any point, as wide as the runs that are near it."""
    distances = np.sort(np.linalg.norm((archive.points[archive.succeeded] - point) / scale, axis=1))
    near = distances[distances > 0][: points_wanted(len(point), task, archive.noisy)]
    radius = max(float(np.median(near)) if len(near) else 1.0, _LEAST_RADIUS)
    # A search without noise ends in a huddle, where an output's last digits are all that varies.
    apart = 0 if archive.noisy else _APART / radius
    return Local(archive, domain, task, Region(point, scale, radius, idle=idle), 8, apart)


def _scatter(local: Local, residuals: Array, explained: Array, rank: int) -> float | None:
    """The standard deviation of one observation, in the residuals' units."""
    if local.task.knows_sigma:
        return 1.0
    freedom = len(residuals) - rank
    return (
        math.sqrt(max(float(residuals @ residuals - explained @ explained), 0) / freedom)
        if freedom > 0
        else None
    )


def _decomposed(local: Local, scale: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Residuals; the Jacobian's singular values and axes, by moves in scales; the residuals' part
    along each; and the matrix from such moves to offsets."""
    frame, model = local.frame, local.objective
    to_offsets = np.linalg.inv(frame.matrix / scale[frame.moving, None])
    residuals = model.values(local.origin[None], frame.kind[None])[0]
    jacobian = model.jacobian(local.origin, frame.kind) @ to_offsets
    squares, axes = np.linalg.eigh(jacobian.T @ jacobian)
    values = np.sqrt(np.maximum(squares, 0))
    along = residuals @ jacobian @ axes / np.maximum(values, _RANK * values[-1] + 1e-300)
    return residuals, values, axes, along, to_offsets


def _blur(local: Local, axes: Array, to_offsets: Array) -> Array:
    """What the model's own error adds to each singular value."""
    model, kind = local.objective, local.frame.kind
    covariance = model.slope_covariances(kind, local.origin[None], kind[None])[0]
    turned = to_offsets @ axes
    variances = np.maximum((covariance @ turned * turned).sum(axis=0), 0)
    blur: Array = np.sqrt(variances * np.square(model.sizes).sum())
    return blur


def _has_ranges(domain: Domain) -> bool:
    return bool((~domain.guessed | np.isfinite(domain.high - domain.low)).all())


def undetermined_sides(local: Local, region: Region) -> tuple[Array, Array, Mask] | None:
    """Equalities that lead a step back to the start along what the data do not determine."""
    frame, domain = local.frame, local.frame.domain
    if not len(local.origin) or len(domain.whole) or domain.polytope or local.task.equalities:
        return None
    residuals, values, axes, along, to_offsets = _decomposed(local, region.scale)
    least = 1e-7 * values[-1]
    scatter = _scatter(local, residuals, along, len(values))
    if scatter and (local.task.knows_sigma or _has_ranges(domain)):
        least = max(least, scatter / _WHOLE_RANGE)
    # Only where moving is also of no use that the data could show.
    useless = np.abs(along) < max(2 * (scatter or 0), 1e-4 * float(np.linalg.norm(along)))
    unseen = local.noisy & (values < _blur(local, axes, to_offsets))  # there it only stays put
    loose = ((values < least) & useless) | (unseen & (values < _FAINT * values[-1]))
    if not loose.any() or loose.all():
        return None
    rows = axes[:, loose].T @ np.linalg.inv(to_offsets)
    back = axes[:, loose].T @ ((domain.start - frame.centre) / region.scale)[frame.moving]
    back *= (values < least)[loose]
    lengths = np.linalg.norm(rows, axis=1)
    rows, back = rows / lengths[:, None], back / lengths
    back *= min(1.0, 0.6 / (np.linalg.norm(np.linalg.pinv(rows) @ back) + 1e-300))
    return rows, back, np.ones(len(rows), bool)


def standard_errors(local: Local, scale: Array) -> Array:
    """Of each coordinate of a fit to data. Infinite where the data do not determine it."""
    frame, model = local.frame, local.objective
    errors = np.full(len(scale), np.inf)
    errors[frame.domain.categories] = 0
    if not len(local.origin):
        return errors
    residuals, values, axes, along, to_offsets = _decomposed(local, scale)
    if frame.domain.polytope is not None and frame.domain.polytope.equal.any():
        from scipy.linalg import null_space

        polytope = frame.domain.polytope
        plane = null_space(
            (polytope.gradients(frame.centre) * scale)[polytope.equal][:, frame.moving]
        )
        root = (plane.T @ axes) * values
        squares, turned = np.linalg.eigh(root @ root.T)
        slopes = axes @ (values * along)
        values, axes = np.sqrt(np.maximum(squares, 0)), plane @ turned
        along = slopes @ axes / np.maximum(values, 1e-300)
    blur = _blur(local, axes, to_offsets)
    known = values > np.maximum(_RANK * values.max(initial=0), 1.2 * blur)
    scatter = _scatter(local, residuals, along[known], int(known.sum()))
    if scatter is None:
        return errors
    freedom = len(residuals) - known.sum()
    at = local.origin[None], frame.kind[None]
    unsure = max(float(model.covariance(*at)[0, 0]), 0) * np.square(model.sizes).mean()
    # To the data's own error come the simulator's noise, and the way that is still to go.
    sds = (
        math.sqrt(scatter**2 * (1 if local.task.knows_sigma else 1 + 2.5 / freedom) + unsure)
        / values[known]
    )
    inside = ((frame.centre > frame.domain.low) & (frame.centre < frame.domain.high))[frame.moving]
    to_go = axes[:, known] @ (along[known] / values[known]) * inside.all()
    found = np.sqrt(np.square(axes[:, known] * sds).sum(axis=1) + to_go**2)
    loose = np.linalg.norm(axes[:, ~known], axis=1) > 0.1
    span = (frame.domain.high - frame.domain.low)[frame.moving]
    found *= scale[frame.moving]
    errors[frame.moving] = np.where(loose | (found > span), np.inf, found)
    return errors


def expected_gain(local: Local) -> float:
    """What more runs may still win: the model's own next gain, and what its error may hide."""
    frame, model = local.frame, local.objective
    low, high = frame.domain.low[frame.moving], frame.domain.high[frame.moving]
    centre, slopes = frame.centre[frame.moving], np.linalg.solve(frame.matrix.T, local.gradient)
    free = ~(((centre <= low) & (slopes > 0)) | ((centre >= high) & (slopes < 0)))
    basis = np.linalg.qr(np.linalg.inv(frame.matrix)[:, free])[0]
    values, axes = np.linalg.eigh(basis.T @ local.hessian @ basis)
    axes = basis @ axes
    covariance = model.slope_covariances(frame.kind, local.origin[None], frame.kind[None])[0]
    unit = np.square(model.sizes).sum()
    if local.task.matches:
        unit = np.square(
            2 * model.values(local.origin[None], frame.kind[None])[0] * model.sizes
        ).sum()
    squares = (local.gradient @ axes) ** 2 + unit * np.maximum(
        (covariance @ axes * axes).sum(axis=0), 0
    )
    # Where it hardly bends, a slope is trusted for ten radii.
    return float(
        np.minimum(squares / (2 * np.maximum(values, 1e-300)), 10 * np.sqrt(squares)).sum()
    )
