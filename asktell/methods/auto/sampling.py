"""Points that several phases run, and that need no model. Tables are [point, parameter]."""

import itertools
import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.domain import Domain
from asktell.methods.streams import Purpose, Stream

# Scales in each parameter, at most and at least. Wide ones drown noise, and narrow ones curvature.
PERTURBATION_WIDTHS = (0.8, 0.05)
UNMEASURED_WIDTH = math.sqrt(math.prod(PERTURBATION_WIDTHS))
DRAWS_A_POINT, SPARE_DRAWS = 8, 20  # in search of random points that are new; more take longer


def perturbed(
    evidence: Evidence, centre: Array, scale: Array, width: float, first_id: int, count: int
) -> Array:
    """Points with every parameter `width` scales up or down. Beside a bound, both sides move in."""
    domain, stream = evidence.domain, Stream(evidence.setup.seed, Purpose.PERTURBATIONS)
    widths = _widths(domain, centre, width * scale)
    middle = np.clip(centre, domain.low + widths / 2, domain.high - widths / 2)
    signs = stream.signs(first_id + 2, count, len(widths))  # the first two rows are the lines'
    return domain.allowed(middle + widths * signs, scale)


def lines(evidence: Evidence, centre: Array, scale: Array) -> Array:
    """The end and the middle of a wide line from the centre, and then those of a narrow one."""
    domain, stream = evidence.domain, Stream(evidence.setup.seed, Purpose.PERTURBATIONS)
    points = []
    for row, width in enumerate(PERTURBATION_WIDTHS):
        half = _widths(domain, centre, width * scale) / 2
        half[domain.whole] = np.ceil(half[domain.whole])
        half *= stream.signs(row, 1, len(half))[0]
        half[domain.clip(centre + 2 * half) != centre + 2 * half] *= -1
        points += [centre + 2 * half, centre + half]
    return domain.allowed(np.array(points), scale)


def _widths(domain: Domain, centre: Array, wanted: Array) -> Array:
    """Wide enough for the simulator to see, and no wider than half of the range."""
    widths = np.maximum(wanted, 2 * domain.least_change(centre))
    widths = np.minimum(widths, domain.high / 2 - domain.low / 2)
    widths[domain.whole] = np.maximum(widths[domain.whole], 0.51)  # so that rounding keeps a move
    return widths


def uniform(
    evidence: Evidence, around: Array, reach: Array, count: int, first_id: int
) -> list[Array]:
    """Up to `count` points within `reach` of `around` that are worth running.

    If the draws find too few, a discrete space is listed, so none means that it is exhausted.
    """
    domain = evidence.domain
    reach[domain.whole] = np.ceil(reach[domain.whole])
    reach[domain.categories] = np.inf
    low, high = np.maximum(domain.low, around - reach), np.minimum(domain.high, around + reach)
    high[domain.whole] += 1
    stream = Stream(evidence.setup.seed, Purpose.RESTARTS)
    spare = SPARE_DRAWS * bool(len(domain.whole) or domain.polytope or domain.is_discrete)
    drawn = low + stream.uniforms(first_id * 2**16, count + spare, evidence.size) * (high - low)
    drawn[:, domain.whole] = np.floor(drawn[:, domain.whole])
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
