"""Where runs fail or meet a penalty, which no polynomial should try to follow."""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.archive import Archive
from asktell.methods.polytope import least_distance

_JUMP = 60  # times all the rises below it
_FLAT = 0.2  # a penalty's values differ by less than this share
_FEWEST = 2  # one failure may be chance
_NEAR = 6.0  # radii


def spikes(archive: Archive, distances: Array) -> Mask:
    """Runs on a shelf far above the others, whatever their distance, as a flat penalty is."""
    marked = np.zeros(len(archive), bool)
    rows = np.flatnonzero(archive.succeeded)
    rows = rows[np.argsort(archive.losses[rows], kind="stable")]
    rises = archive.losses[rows] - archive.losses[rows[0]]
    for place in np.flatnonzero((rises[1:] > _JUMP * rises[:-1]) & (rises[:-1] > 0)) + 1:
        above, below = rows[place:], rows[:place]
        among = distances[above].min() <= distances[below].max()
        if among and rises[-1] < (1 + _FLAT) * rises[place] and len(below) > 2:
            marked[above] = True
    return marked


def divide(offsets: Array, barred: Mask) -> tuple[Array, float] | None:
    """The widest divide between the runs that worked and the rest: normal @ offset <= room."""
    # The last unknown is the offset, which a large column leaves all but free.
    sides = np.column_stack([offsets, np.full(len(barred), -30.0)])
    found = least_distance(np.where(barred[:, None], -sides, sides), -np.ones(len(barred)))
    if found is None or not (length := float(np.linalg.norm(found[:-1]))):
        return None
    return found[:-1] / length, max(30 * float(found[-1]) - 0.3, 0) / length


def plane(offsets: Array, distances: Array, barred: Mask) -> tuple[Array, float] | None:
    """The divide among as many of the nearest runs as have one."""
    if (barred & (distances < _NEAR)).sum() < _FEWEST:
        return None
    order = np.argsort(distances, kind="stable")
    size = offsets.shape[1]
    for count in (12 * (size + 1), 5 * (size + 1), 2 * (size + 1)):
        rows = order[:count]
        if barred[rows].sum() < _FEWEST:
            return None
        if found := divide(offsets[rows], barred[rows]):
            return found
    # No plane divides them. If they are many, the way towards them is barred all the same.
    rows = order[: 5 * (size + 1)]
    if not 0.3 < barred[rows].mean() < 1:
        return None
    towards = offsets[rows][barred[rows]].mean(axis=0) - offsets[rows][~barred[rows]].mean(axis=0)
    return towards / (np.linalg.norm(towards) + 1e-300), 0.0
