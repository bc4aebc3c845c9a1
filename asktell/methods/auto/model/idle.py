"""Under noise, parameters with no measurable effect drift. This puts them back at the start."""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.region import Region

_WORTH_KEEPING = 0.02  # of the gain; no more may be risked
_UNSEEN = 0.3  # of the gain; what nearby runs may leave in doubt, if the others settle it
_FEWEST_WITNESSES = 3
_BY_CHANCE = 7.0  # chi-squared of a slope and a bend, which luck passes once in 30
_PLAIN = 60.0  # the same for a usual parameter, if one that shows nothing is to stand out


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


def _effects_in_all_runs(archive: Archive, point: Array, start: Array) -> tuple[Array, Array]:
    """From a slope and a bend in each parameter: their chi-squared, and the most that its return
    may cost. That is infinite unless it has shown no effect, among others that plainly have.
    """
    points, losses = archive.points[archive.succeeded], archive.losses[archive.succeeded]
    size, unit = len(start), float(np.ptp(losses)) + 1e-300
    moves = (np.vstack([start, points]) - point) / (points.std(axis=0) + 1e-300)
    terms, heights = np.hstack([moves, moves**2]), (losses - losses.min()) / unit
    weights = 1 / np.square(heights + np.quantile(heights, 0.75) + 1e-100)
    # Each shared seed has a level of its own, and the other runs have one together.
    _, group, counts = np.unique(
        archive.seeds[archive.succeeded], return_inverse=True, return_counts=True
    )
    group = np.unique(np.where(counts[group] > 1, group, -1), return_inverse=True)[1]
    table = np.column_stack([terms[1:], heights])
    levels = np.zeros((group.max() + 1, table.shape[1]))
    np.add.at(levels, group, table * (weights / np.bincount(group, weights)[group])[:, None])
    table = (table - levels[group]) * np.sqrt(weights)[:, None]
    design, freedom = table[:, :-1], max(len(table) - len(levels) - 2 * size, 1e-300)
    covariance = np.linalg.pinv(design.T @ design, hermitian=True)
    fitted = covariance @ (design.T @ table[:, -1])
    covariance *= np.square(table[:, -1] - design @ fitted).sum() / freedom + 1e-100

    pairs = np.arange(2 * size).reshape(2, size).T
    blocks, own, back = (
        covariance[pairs[:, :, None], pairs[:, None]],
        fitted[pairs],
        terms[0, pairs],
    )
    evidence = np.einsum("ij,ijk,ik->i", own, np.linalg.pinv(blocks, hermitian=True), own)
    silent = evidence < _BY_CHANCE
    if silent.all() or np.median(evidence[~silent]) < _PLAIN:
        return evidence, np.full(size, np.inf)
    errors = np.sqrt(np.abs(np.einsum("ij,ijk,ik->i", back, blocks, back)))
    rises = unit * np.maximum((own * back).sum(axis=1) + 2 * errors, 0)
    return evidence, np.where(silent, rises, np.inf)


def _is_all_noise(archive: Archive, evidence: Array, noise: float) -> bool:
    losses, seeds = archive.losses[archive.succeeded], archive.seeds[archive.succeeded]
    changes = np.diff(losses)[np.diff(seeds) == 0]
    # Where a shared seed cancels much of the noise, what it leaves may be an effect.
    cancels = changes.any() and np.mean(changes**2) < losses.var()
    is_quiet = evidence.mean() < 2 + 5 / math.sqrt(len(evidence))
    return bool(is_quiet and not cancels and losses.std() < 1.4 * noise)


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
    unclear = [flat[k] for k in np.argsort(rises) if not clear[k]]
    witnessed = [i for i in unclear if _has_witnesses(wide, i, own)]
    evidence, risks = _effects_in_all_runs(archive, point, start)
    if len(witnessed) == len(moved) and _is_all_noise(archive, evidence, noise):
        return start
    # One noisy number says little of a weak parameter nearby, so there all runs must agree.
    allowed = _WORTH_KEEPING * gain
    for i in unclear:
        back = point.copy()
        back[i] = start[i]
        rise, risk = _changes(wide, back[None])[0][0], risks[back != frame.centre].sum()
        if i in witnessed and rise < min(allowed, 2 * noise):
            is_safe = near.task.matches or math.isfinite(risk)
        else:
            is_safe = not near.task.matches and risk < allowed and rise < _UNSEEN * gain
        if is_safe and domain.admits(back):
            point = back
    return point
