"""Too few runs to probe each parameter: probes that move all at once, and how wide those are.

A few times in the budget the runs are fitted. If each output proves to depend on few parameters,
`sparse_jacobian.py` takes a step. If not, the trust region goes on within `model/span.py`.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import noise, tuning
from asktell.methods.auto.archive import PROBE, STEP
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import FIRST_SEED, Proposal, Slots, with_own_seeds
from asktell.methods.auto.tuning import TINY
from asktell.methods.streams import Purpose, Stream

UNMEASURED_WIDTH = math.sqrt(math.prod(tuning.PERTURBATION_WIDTHS))


def perturbed(findings: Findings, region: Region, width: float, first_id: int, count: int) -> Array:
    """Points with every parameter `width` scales up or down. Beside a bound, both sides move in."""
    domain, stream = findings.domain, Stream(findings.setup.seed, Purpose.PERTURBATIONS)
    widths = _widths(findings, region, width)
    middle = np.clip(region.centre, domain.low + widths / 2, domain.high - widths / 2)
    signs = stream.signs(first_id + 2, count, len(widths))  # the first two rows are the lines'
    return domain.allowed(middle + widths * signs, region.scale)


def _widths(findings: Findings, region: Region, width: float) -> Array:
    domain = findings.domain
    widths = np.maximum(width * region.scale, 2 * domain.least_change(region.centre))
    widths = np.minimum(widths, domain.high / 2 - domain.low / 2)
    widths[domain.whole] = np.maximum(widths[domain.whole], 0.51)  # so that rounding keeps a move
    return widths


def lines(findings: Findings, region: Region) -> Array:
    """The end and the middle of a wide line from the centre, and then those of a narrow one."""
    domain, stream = findings.domain, Stream(findings.setup.seed, Purpose.PERTURBATIONS)
    points = []
    for row, width in enumerate(tuning.PERTURBATION_WIDTHS):
        half = _widths(findings, region, width) / 2
        half[domain.whole] = np.ceil(half[domain.whole])
        half *= stream.signs(row, 1, len(half))[0]
        half[domain.clip(region.centre + 2 * half) != region.centre + 2 * half] *= -1
        points += [region.centre + 2 * half, region.centre + half]
    return domain.allowed(np.array(points), region.scale)


def best_width(findings: Findings, region: Region) -> float:
    """The width at which curvature and noise spoil a slope about equally.

    Along each line, the outputs' second difference is noise, or grain, plus a part that grows with
    the square of its length. So this is the best interval for a finite difference (Gill, Murray,
    Saunders and Wright, 1983), if the narrow line shows the one and the wide line the other.
    """
    widest, narrowest = tuning.PERTURBATION_WIDTHS
    wide, narrow = (
        _second_difference(findings, [region.centre, *line])
        for line in np.split(lines(findings, region), 2)
    )
    narrow = findings.noise.in_second_difference if narrow is None else narrow
    if wide is None:  # it was lost, or went where runs fail
        return UNMEASURED_WIDTH if findings.noisy else narrowest
    share = math.sqrt((narrow + TINY) / (wide + TINY))
    return float(np.clip(tuning.WIDTH_BEYOND_BALANCE * share * widest, narrowest, widest))


def _second_difference(findings: Findings, line: list[Array]) -> float | None:
    rows = [findings.paid.believed_at(point) for point in line]
    return noise.second_difference(findings.archive, findings.loss, rows)


def propose_lines(findings: Findings, region: Region, slots: Slots) -> Proposal:
    """What `best_width` still needs, and probes for the workers that this leaves idle."""
    points = [region.centre, *lines(findings, region)]
    waits = any(map(findings.paid.is_expected, points))
    points = [
        p for p in points if not (len(findings.paid.rows_at(p)) or findings.paid.is_pending(p))
    ]
    spare = max(slots.count(len(points) or int(waits)) - len(points), 0)
    points += list(perturbed(findings, region, UNMEASURED_WIDTH, slots.allowance.first_id, spare))
    groups = [FIRST_SEED] * len(points) if findings.noisy else None
    return Proposal(points, [PROBE] * len(points), groups)


def next_fit(findings: Findings, slots: Slots) -> int:
    """The archive's count at which the runs are next fitted."""
    spent, budget, _ = slots.allowance
    last = budget - findings.setup.parallel * (not findings.noisy)  # so that its step is run
    due = next((n for share in tuning.FITS_AT if (n := round(share * last)) > spent), budget)
    runs = math.ceil(min(due - spent, tuning.MOST_RUNS_TO_A_FIT) / slots.workers) * slots.workers
    return findings.archive.count + min(runs, budget - spent)


def propose(findings: Findings, region: Region, slots: Slots, width: float, until: int) -> Proposal:
    """Probes up to the count `until`, after the centre if it has moved and is worth a run."""
    wanted = min(until - findings.archive.count, tuning.PERTURBATIONS_A_BLOCK)
    count = slots.count(1 if findings.setup.asynchronous else wanted)
    block = Proposal.of(perturbed(findings, region, width, slots.allowance.first_id, count), PROBE)
    is_local = not findings.noisy or width < UNMEASURED_WIDTH
    if is_local and findings.is_new(region.centre):
        block.points[0], block.roles[0] = region.centre, STEP
    return block if _seeds_help(findings, region) else with_own_seeds(block, slots)


def _seeds_help(findings: Findings, region: Region) -> bool:
    """Whether the narrow line, which is on one seed, shows less noise than repeats do.

    Each seed that is shared costs the fit a degree of freedom.
    """
    start = findings.domain.start
    narrow = lines(findings, attrs.evolve(region, centre=start))[2:]
    left = _second_difference(findings, [start, *narrow])
    return left is None or left < tuning.LEFT_BY_A_SEED * findings.noise.in_second_difference


def narrowed(findings: Findings, region: Region, width: float) -> float:
    """Less than `width` if most of the new runs went where the simulator fails."""
    is_failing = findings.hidden.mostly_bad(tuning.PERTURBATIONS_A_BLOCK)
    news = len(region.news(findings.archive))
    return width * math.pow(tuning.SHRINKING, news / 2) if is_failing else width
