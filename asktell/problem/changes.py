"""What differs between two statements of the same parameters, in words."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from asktell.checks import Array, Mask
from asktell.problem.prior import Prior, deviations_of
from asktell.problem.space import KIND_NAMES, Space


def changes_of_parameters(
    old: Space, new: Space, ignored: Collection[str], priors: Sequence[Sequence[Prior]]
) -> list[str]:
    """For two spaces with the same names. A `Choice` has values, and no bounds of the user's."""
    chosen = sorted(old.choices.keys() | new.choices.keys())
    has_bounds = ~np.isin(np.arange(len(old.start)), chosen)
    starts = [space.params(space.start) if chosen else {} for space in (old, new)]
    changes: dict[str, list[tuple[int, object, object]]] = {}
    arrays: list[tuple[str, Array, Array, Mask | bool]] = [
        ("kind", _kinds(old), _kinds(new), True),
        ("start", old.start, new.start, has_bounds),
        ("low in bounds", old.low, new.low, has_bounds),
        ("high in bounds", old.high, new.high, has_bounds),
        ("scale", old.scale, new.scale, True),
        ("preferred", _centres(old, priors[0]), _centres(new, priors[1]), True),
        (
            "prior",
            np.resize(old.priors, len(old.start)),
            np.resize(new.priors, len(new.start)),
            True,
        ),
    ]
    for label, was, now, compared in arrays:
        changes[label] = [(i, was[i], now[i]) for i in np.flatnonzero((was != now) & compared)[:3]]
    changes["kind"] = [
        (i, KIND_NAMES[old.kinds[i]], KIND_NAMES[new.kinds[i]]) for i, *_ in changes["kind"]
    ]
    for i in chosen:
        before, after = (own[old.names[i]] for own in starts)
        changes["start"] += [(i, repr(before), repr(after))] * (before != after)
    lists: list[tuple[str, Mapping[int, object], Mapping[int, object]]] = [
        ("step", old.steps, new.steps),
        ("values", old.choices, new.choices),
        ("when", old.whens, new.whens),
    ]
    for label, earlier, later in lists:
        places = sorted(earlier.keys() | later.keys())
        changes[label] = [
            (i, earlier.get(i), later.get(i)) for i in places if earlier.get(i) != later.get(i)
        ]
    return [
        f"in space, {label} of {old.names[i]} was {before} and is now {after}"
        for label, own in changes.items()
        if label not in ignored
        for i, before, after in own
    ]


def _kinds(space: Space) -> Array:
    return np.frombuffer(space.kinds, np.uint8).astype(float)


def _centres(space: Space, priors: Sequence[Prior]) -> Array:
    """Of the priors, and 0 where there is none."""
    return space.centres * (deviations_of(space, priors) > 0)
