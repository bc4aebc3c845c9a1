"""The first runs: one parameter at a time, which shows whether each guessed scale is of use."""

from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.region import FIRST_RADIUS, Region
from asktell.methods.domain import Domain

NO_LIMIT = 1e5  # times the start's size; a bound this far off only means "none"
_FROM_ZERO = 0.5  # the scale of an open parameter that starts at 0
_MOST_TRIES = 3
_FAINT, _GLARING = 1e-4, 1e3  # of the usual effect
_MOST_CATEGORIES = 20


def first_scale(domain: Domain) -> Array:
    """The domain's, but for bounds so far off that the start's own size says more."""
    size = np.maximum(np.abs(domain.start), 1)
    with np.errstate(over="ignore"):
        far = np.maximum(domain.start - domain.low, domain.high - domain.start) > NO_LIMIT * size
    far &= domain.guessed & np.isfinite(domain.low) & np.isfinite(domain.high)
    if not far.any():
        return domain.scale
    own = np.where(domain.start != 0, np.abs(domain.start) / 2, _FROM_ZERO)
    own[domain.whole] = np.maximum(own[domain.whole], 1)
    return np.where(far, own, domain.scale)


def along(domain: Domain, origin: Array, i: int, length: float) -> Array:
    """A probe in one coordinate, on the side with room; a negative length prefers the other."""
    point, size = origin.copy(), abs(length)
    least = np.broadcast_to(domain.least_change(origin), origin.shape)[i]
    size = max(round(size), 1) if i in domain.whole else max(size, 2 * least)
    up, down = domain.high[i] - origin[i], origin[i] - domain.low[i]
    # Sides alternate where both have room, or a slope would look like a round bowl.
    first = (-1) ** (i % 2) if min(up, down) >= 2 * size else 1 if up >= down else -1
    side = first if length > 0 else -first
    if length < 0 and (up if side > 0 else down) < size / 4:
        side, size = first, 2 * size
    point[i] += side * size
    return domain.nearest(point)


class Screening(NamedTuple):
    scale: Array
    idle: list[int]
    probes: list[Array]  # still to run
    effects: list[float]


def effects_from(archive: Archive, origin: int, rows: Indices) -> Array:
    """How much each of these runs differs from the origin's. NaN for a failure."""
    if archive.residuals:
        own = archive.residuals[origin]
        changes = np.array(
            [
                np.linalg.norm(archive.residuals[i] - own) if archive.succeeded[i] else np.nan
                for i in rows
            ]
        )
        changes[changes <= 1e-14 * np.linalg.norm(own)] = 0
    else:
        changes = np.abs(archive.losses[rows] - archive.losses[origin])
        changes[changes <= 1e-14 * abs(archive.losses[origin])] = 0
    if not archive.excesses.shape[1]:
        return changes
    # Outputs have units of their own, so each counts beside its largest change.
    table = np.column_stack([changes, np.abs(archive.excesses[rows] - archive.excesses[origin])])
    shares: Array = (table / (np.fmax.reduce(table, axis=0, initial=0) + 1e-300)).max(axis=1)
    return shares


def screen(archive: Archive, domain: Domain, scale: Array, every: bool) -> Screening:
    """What the probes so far show. Unless `every`, only scales that look too small are probed."""
    start, scale = domain.start, scale.copy()
    at_start = archive.rows_at(start)
    origin = int(at_start[archive.succeeded[at_start]][0])
    rows = np.flatnonzero((archive.points != start).sum(axis=1) == 1)
    rows = rows[np.sort(np.unique(archive.points[rows], axis=0, return_index=True)[1])]
    effects, moves = effects_from(archive, origin, rows), archive.points[rows] - start
    noise = (
        0.1 if archive.excesses.shape[1] else max(archive.scatter, default=0.0)
    ) * archive.noisy
    tries = {
        i: [(abs(moves[k, i]), effects[k]) for k in np.flatnonzero(moves[:, i])]
        for i in range(len(start))
        if i not in domain.categories
    }
    firsts = {i: own[0][1] for i, own in tries.items() if own and own[0][1] > 0}
    with np.errstate(over="ignore"):
        roomy = domain.guessed & ~domain.coordinates.log & (domain.high - domain.low > 40 * scale)
    idle, probes = [], []
    for i, own in tries.items():
        small = roomy[i] and scale[i] < _FROM_ZERO
        if not own:
            if every or small:
                probes.append(along(domain, start, i, FIRST_RADIUS * scale[i]))
            continue
        others = [effect for k, effect in firsts.items() if k != i]
        usual = max(float(np.quantile(others, 0.75, method="higher")) if others else 0.0, 4 * noise)
        worked = [(length, effect) for length, effect in own if effect >= 0]
        length, effect = max(worked, default=(0.0, np.nan))
        retry = None
        if not worked:
            retry = -own[0][0] if len(own) == 1 else own[-1][0] / 5
            scale[i] /= 5 ** (len(own) > 1)
        elif length < max(own)[0]:  # a wider probe failed
            scale[i] = max(scale[i], length / FIRST_RADIUS)
        elif archive.noisy and small:
            if length < FIRST_RADIUS * _FROM_ZERO / 1.5 and effect < max(
                4 * noise, usual / (1 if length < 5e-3 else 10)
            ):
                retry = FIRST_RADIUS * _FROM_ZERO
            narrowed = length * min(1.0, (2 * usual / max(effect, 1e-300)) ** 0.75)
            scale[i] = max(scale[i], narrowed / FIRST_RADIUS)
        elif not archive.noisy and domain.guessed[i]:
            widened = length > 3 * FIRST_RADIUS * scale[i]
            if roomy[i] and effect == 0 and not widened:
                retry = max(30 * length, FIRST_RADIUS * _FROM_ZERO)
            elif roomy[i] and 0 < effect < _FAINT * usual:
                retry = length * min(
                    0.03 * usual / effect, max(100, FIRST_RADIUS * _FROM_ZERO / length)
                )
            if effect > (10 if widened else _GLARING) * usual > 0:
                length *= (10 * usual / effect) ** 0.5
                scale[i] = max(length / FIRST_RADIUS, scale[i] * (1 if widened else 1e-4))
            elif widened and effect > 0:
                scale[i] = length / FIRST_RADIUS
        if retry is not None and len(own) < _MOST_TRIES + (len(start) < 3):
            probes.append(along(domain, start, i, retry))
        elif effect == 0 and others:
            idle.append(i)
    for i in domain.categories if every else ():
        for value in np.arange(min(domain.high[i] + 1, _MOST_CATEGORIES)):
            probes.append(start.copy())
            probes[-1][i] = value
    probes = [point for point in probes if not len(archive.rows_at(point))]
    seen = [
        float(own[-1][1] / (noise or 1e-300)) for own in tries.values() if own and own[-1][1] >= 0
    ]
    return Screening(scale, idle, probes, seen)


def still_idle(archive: Archive, region: Region) -> list[int]:
    """Of the region's idle parameters, those that no probe from its centre has woken."""
    if not region.idle:
        return []
    at_centre = archive.rows_at(region.centre)
    if not len(at_centre) or not archive.succeeded[origin := at_centre[-1]]:
        return region.idle
    differs = archive.points != region.centre
    rows = np.flatnonzero((differs.sum(axis=1) == 1) & differs[:, region.idle].any(axis=1))
    rows = rows[(archive.seeds[rows] == archive.seeds[origin]) | (not archive.noisy)]
    woken = differs[rows][effects_from(archive, origin, rows) > 0].any(axis=0)
    return [i for i in region.idle if not woken[i]]
