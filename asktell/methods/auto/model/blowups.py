"""A queue's wait blows up not far beyond its limit. A model would take that for noise, lose its
slope, and let the objective pull the search in. So it sees such values cut down.

Rare bad runs on the safe side are another matter: they are part of the mean, and count in full.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.model.surrogate import Surrogate

_DEPTHS = 2.0  # times the most by which the limit has been kept
_FEWEST_BY_LUCK, _SHARE_BY_LUCK = 2, 0.2
_NEIGHBOURS = 5


class Places(NamedTuple):
    """The distinct points of some runs."""

    offsets: Array
    of_runs: Indices
    means: Callable[[Array], Array]  # from a row for each run to one for each point


def ceilings(excesses: Array, equal: Mask) -> Array:
    """For each constraint, the excess above which a run may have blown up."""
    least, most = excesses.min(axis=0), excesses.max(axis=0)
    depths = np.maximum(np.abs(least), np.quantile(np.abs(excesses), 0.2, axis=0))
    is_binary = ((excesses == least) | (excesses == most)).all(axis=0)
    return np.where(equal | is_binary | (depths == 0), np.inf, _DEPTHS * depths)


def fitted(
    fit: Callable[[Array], Surrogate], excesses: Array, ceilings: Array, places: Places
) -> tuple[Surrogate, Array]:
    """The model, and the ceilings: raised if many runs pass them where the limit should hold."""
    values, high = places.means(_cut_down(excesses, ceilings)), excesses > ceilings
    model = fit(values)
    if not high.any():
        return model, ceilings
    nearby = _means_around(places.offsets, places.means(excesses))
    by_luck = high & (np.maximum(values - model.misses, nearby)[places.of_runs] < 0)
    many = by_luck.sum(axis=0) >= np.maximum(_FEWEST_BY_LUCK, _SHARE_BY_LUCK * high.sum(axis=0))
    if not many.any():
        return model, ceilings
    ceilings = np.where(many, np.max(excesses * by_luck, axis=0), ceilings)
    return fit(places.means(_cut_down(excesses, ceilings))), ceilings


def _cut_down(excesses: Array, ceilings: Array) -> Array:
    """Smoothly, to less than twice the ceiling."""
    above = np.maximum(excesses / ceilings, 1)
    return np.where(above > 1, ceilings * (2 - 1 / above), excesses)


def _means_around(offsets: Array, excesses: Array) -> Array:
    apart = np.square(offsets).sum(axis=1) - 2 * offsets @ offsets.T
    np.fill_diagonal(apart, np.inf)
    means: Array = excesses[np.argsort(apart, axis=1, kind="stable")[:, :_NEIGHBOURS]].mean(axis=1)
    return means
