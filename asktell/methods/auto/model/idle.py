"""Under noise, parameters with no measurable effect drift. This puts them back at the start."""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.region import Region

_WORTH_KEEPING = 0.02  # of the gain; no more may be risked
_FEWEST_WITNESSES = 3


def _changes(local: Local, points: Array) -> tuple[Array, Array]:
    """From the centre: the most that the loss may rise, and whether any output clearly changes."""
    frame, model = local.frame, local.objective
    both = np.vstack([frame.centre, points])
    at = frame.offsets(both), frame.kinds(both)
    among, values, losses = model.covariance(*at), model.values(*at), local.loss(*at)
    errors = np.sqrt(np.maximum(np.diag(among)[1:] + among[0, 0] - 2 * among[0, 1:], 1e-300))
    clearest = (np.abs(values[1:] - values[0]) / (model.sizes + 1e-300)).max(axis=1) / errors
    doubt = errors * model.sizes[0]
    if local.task.matches:
        doubt = 2 * errors * np.linalg.norm(values[0] * model.sizes)
        doubt += errors**2 * np.square(model.sizes).sum()
    return losses[1:] - losses[0] + 2 * doubt, clearest**2 > 8 + 2 * math.log(len(model.sizes))


def _moved(local: Local, i: int, value: float) -> Array:
    point = local.frame.centre.copy()
    point[i] = value
    return local.frame.domain.clip(point)


def _has_witnesses(local: Local, i: int, noise: float) -> bool:
    """Whether runs with this parameter near its start bear the model out, within true noise."""
    start, points = local.frame.domain.start[i], local.points
    near = np.abs(points[:, i] - start) <= 0.3 * abs(local.frame.centre[i] - start)
    near |= (points[:, i] - start) * (local.frame.centre[i] - start) < 0
    misses = np.linalg.norm(local.objective.misses[near], axis=1)
    return bool(near.sum() >= _FEWEST_WITNESSES and np.median(misses) < 2 * noise)


def without_idle_moves(archive: Archive, near: Local) -> Array:
    frame, domain = near.frame, near.frame.domain
    point, start = frame.centre.copy(), domain.start
    moved = np.flatnonzero(point != start).tolist()
    if near.task.equalities or archive.start_loss is None:
        return point
    reach = frame.widths / math.sqrt(len(point))
    reach[domain.categories] = 1
    flat = [
        i
        for i in moved
        if not _changes(
            near, np.array([_moved(near, i, point[i] + d) for d in (-reach[i], reach[i])])
        )[1].any()
    ]
    if not flat:
        return point
    # A second model reaches back to the start in those parameters, and heeds every run.
    widths = frame.widths.copy()
    widths[flat] = np.maximum(widths, np.abs(point - start))[flat]
    wide = Local(archive, domain, near.task, Region(point, widths, 1.0), 8, by_height=False)
    noise = min(near.noise()[0], wide.noise()[0])
    own = (
        float(np.linalg.norm(near.objective.sizes))
        * math.sqrt(near.objective.noise)
        / near.overrated
    )
    gain = archive.start_loss - float(near.loss(near.origin[None], frame.kind[None])[0])
    rises, clear = _changes(wide, np.array([_moved(wide, i, start[i]) for i in flat]))
    idle = [
        i for k in np.argsort(rises) if not clear[k] and _has_witnesses(wide, i := flat[k], own)
    ]
    if len(idle) == len(moved) and np.nanstd(archive.losses) < 1.4 * noise:
        return start  # nothing has had any effect
    for i in idle:
        back = point.copy()
        back[i] = start[i]
        if _changes(wide, back[None])[0][0] < min(
            _WORTH_KEEPING * gain, 2 * noise
        ) and domain.admits(back):
            point = back
    return point
