"""Points that several phases run, and that need no model. Tables are [point, parameter]."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.span import leading_count
from asktell.methods.domain import Domain
from asktell.methods.numerics.guards import TINY
from asktell.methods.streams import Purpose, Stream

# Scales in each parameter, at most and at least. Wide ones drown noise, and narrow ones curvature.
PERTURBATION_WIDTHS = (0.8, 0.05)
ON_LINES = 2 * len(PERTURBATION_WIDTHS)  # runs
UNMEASURED_WIDTH = math.sqrt(math.prod(PERTURBATION_WIDTHS))
WIDTH_BEYOND_BALANCE = 1.5  # since a model takes up some of the curvature
PEAK = 3.0  # widths, the most by which a direction of a prior moves any one parameter
PERTURBATIONS_A_BLOCK = 8  # more are planned quicker, and narrow later where they fail
DRAWS_A_POINT, SPARE_DRAWS = 8, 20  # in search of random points that are new; more take longer


def perturbed(
    evidence: Evidence, centre: Array, scale: Array, width: float, numbers: Sequence[int]
) -> Array:
    """Points that move every parameter at once, along these of a list of directions.

    A move has a root mean square of `width` scales. Beside a bound, the middle moves in.
    """
    moves = _directions(evidence, scale, numbers) * _widths(evidence.domain, centre, width * scale)
    return evidence.domain.allowed(middle(evidence, centre, scale, width) + moves, scale)


def middle(evidence: Evidence, centre: Array, scale: Array, width: float) -> Array:
    domain = evidence.domain
    room = _widths(domain, centre, width * scale) * (PEAK if follows_prior(evidence) else 0.5)
    room = np.minimum(room, domain.high / 2 - domain.low / 2)
    return np.clip(centre, domain.low + room, domain.high - room)


def follows_prior(evidence: Evidence) -> bool:
    """Whether probes go along the prior's own directions, and not by random signs."""
    prior = evidence.domain.prior
    return prior is not None and (bool(prior.groups) or evidence.size > tuning.MOST_DIFFERENCED)


def _directions(evidence: Evidence, scale: Array, numbers: Sequence[int]) -> Array:
    seed, prior, shape = evidence.setup.seed, evidence.domain.prior, (len(numbers), evidence.size)
    if not (prior and follows_prior(evidence)):
        stream = Stream(seed, Purpose.PERTURBATIONS)  # whose first two rows are the lines'
        return np.reshape([stream.signs(n + 2, 1, evidence.size) for n in numbers], shape)
    moves = [prior.direction(number, leading_count(evidence), seed) for number in numbers]
    return _of_unit_size(np.reshape(moves, shape) / scale)


def _of_unit_size(moves: Array) -> Array:
    sizes = np.maximum(np.sqrt(np.square(moves).mean(axis=1)), np.abs(moves).max(axis=1) / PEAK)
    return np.asarray(moves / sizes[:, None])


def lines(evidence: Evidence, centre: Array, scale: Array) -> Array:
    """The end and the middle of a wide line from the centre, and then those of a narrow one."""
    domain, stream = evidence.domain, Stream(evidence.setup.seed, Purpose.PERTURBATIONS)
    points = []
    for row, width in enumerate(PERTURBATION_WIDTHS):
        half = _widths(domain, centre, width * scale) / 2
        half[domain.whole] = np.ceil(half[domain.whole])
        signs = stream.signs(row, 1, len(half))
        if domain.prior and domain.prior.groups:
            signs = _of_unit_size(domain.prior.coloured(signs) / scale)
        half *= signs[0]
        half[domain.clip(centre + 2 * half) != centre + 2 * half] *= -1
        points += [centre + 2 * half, centre + half]
    return domain.allowed(np.array(points), scale)


def second_difference(evidence: Evidence, line: list[Array]) -> float | None:
    rows = [evidence.paid.believed_at(point) for point in line]
    return noise.second_difference(evidence.archive, evidence.loss, rows)


def best_width(evidence: Evidence, centre: Array, scale: Array) -> float:
    """The width at which curvature and noise spoil a derivative about equally.

    Along each of the `lines`, the outputs' second difference is noise, or rounding, plus a part
    that grows with the square of its length. If the narrow line shows the one and the wide line the
    other, this is the best interval for a difference (Gill, Murray, Saunders and Wright, 1983).
    """
    widest, narrowest = PERTURBATION_WIDTHS
    both = np.split(lines(evidence, centre, scale), 2)
    wide, narrow = (second_difference(evidence, [centre, *line]) for line in both)
    narrow = evidence.noise.in_second_difference if narrow is None else narrow
    if wide is None:  # it was lost, or went where runs fail
        return UNMEASURED_WIDTH if evidence.noisy else narrowest
    share = math.sqrt((narrow + TINY) / (wide + TINY))
    return float(np.clip(WIDTH_BEYOND_BALANCE * share * widest, narrowest, widest))


def narrowed(evidence: Evidence, width: float, seen: int) -> float:
    """Less than `width`, if most of the runs after the first `seen` went where runs fail."""
    if not evidence.hidden.mostly_bad(PERTURBATIONS_A_BLOCK):
        return width
    return width * math.pow(tuning.SHRINKING, len(evidence.archive.since(seen)) / 2)


def _widths(domain: Domain, centre: Array, wanted: Array) -> Array:
    """Wide enough for the simulator to see, and no wider than half of the range."""
    widths = np.maximum(wanted, 2 * domain.least_change(centre))
    widths = np.minimum(widths, domain.high / 2 - domain.low / 2)
    widths[domain.whole] = np.maximum(widths[domain.whole], 0.51)  # so that rounding keeps a move
    return widths


def within(domain: Domain, around: Array, reach: Array, shares: Array) -> Array:
    """From uniform numbers to points in a box, which holds every category."""
    reach = reach.copy()
    reach[domain.whole] = np.ceil(reach[domain.whole])
    reach[domain.categories] = np.inf
    low, high = np.maximum(domain.low, around - reach), np.minimum(domain.high, around + reach)
    high[..., domain.whole] += 1
    points: Array = low + shares * (high - low)
    points[:, domain.whole] = np.floor(points[:, domain.whole])
    return points


def uniform(
    evidence: Evidence, around: Array, reach: Array, count: int, first_id: int
) -> list[Array]:
    """Up to `count` points within `reach` of `around` that are worth running.

    If the draws find too few, a discrete space is listed, so none means that it is exhausted.
    """
    domain = evidence.domain
    stream = Stream(evidence.setup.seed, Purpose.RESTARTS)
    spare = SPARE_DRAWS * bool(len(domain.whole) or domain.feasible_set or domain.is_discrete)
    drawn = within(
        domain, around, reach, stream.uniforms(first_id * 2**16, count + spare, len(reach))
    )
    for i in domain.categories:  # the first point takes the category that has been tried least
        tried = evidence.archive.points[:, i].astype(int)
        drawn[0, i] = np.bincount(tried, minlength=int(domain.high[i]) + 1).argmin()
    found: dict[bytes, Array] = {}
    for point in itertools.chain(domain.allowed(drawn), evidence.paid.listed_around(around)):
        if evidence.is_worth_running(point):
            found.setdefault(evidence.paid.key(point), point)
        if len(found) == count:
            break
    return list(found.values())
