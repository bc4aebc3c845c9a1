"""Points that a phase wants to run, and how they become a block with seeds."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import PROBE, REPEAT, SEED_REPEAT, START
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Plan, block_limit
from asktell.methods.streams import Purpose, Stream

# In the whole budget. More runs on a seed compare better, and more seeds average their luck.
FEWEST_SEEDS, FEWEST_SEEDS_WITH_LIMITS = 12, 20

FIRST_SEED = 0  # the group of the start and of the probes that are compared with it
_OWN_SEED = 2**28  # added to a trial's id, it is a group that no other trial has


class Proposal(NamedTuple):
    """Points with the same number in `groups` share a seed. None leaves that to `packed`."""

    points: list[Array] | Array
    roles: list[str]
    groups: list[int] | None = None
    waits: bool = False  # for runs that are out, so that the phase is not over

    @classmethod
    def of(cls, points: Iterable[Array], role: str) -> "Proposal":
        points = list(points)
        return cls(points, [role] * len(points))


NOTHING = Proposal([], [])


class Repeat(NamedTuple):
    point: Array
    seed: int | None = None  # that of an earlier run; None for a new one


class Room(NamedTuple):
    """The room in the next block, for so many idle `workers`. Repeats have `taken` some."""

    allowance: Allowance
    workers: int
    size: int  # parameters
    taken: int = 0

    @property
    def has_space(self) -> bool:
        """Whether the repeats leave a worker idle. With one worker, a repeat never does."""
        return not self.taken or self.count(0) > 0

    def count(self, wanted: int) -> int:
        """`wanted`, rounded up to whole rounds of the workers, and capped by memory and budget."""
        rounds = math.ceil((wanted + self.taken) / self.workers)
        most = 2 * block_limit(self.size, 2 * self.workers, 2) + 1
        return min(rounds * self.workers, most, self.allowance.left) - self.taken


def unpaid(evidence: Evidence, proposal: Proposal) -> tuple[Proposal, list[int | None]]:
    """The proposal less each input that is paid for, or comes twice, unless noise gives it worth.

    Also, for each of its points as they were, the place in the new proposal of the run that will
    give its result; None if an earlier run does. The start and repeats are asked for on purpose.
    """
    if evidence.noisy:
        return proposal, list(range(len(proposal.roles)))
    kept: list[int] = []
    places: dict[bytes, int] = {}
    keys = [evidence.paid.key(point) for point in proposal.points]
    for i, (key, role) in enumerate(zip(keys, proposal.roles, strict=True)):
        if role in (START, REPEAT) or (key not in places and evidence.is_new(proposal.points[i])):
            places.setdefault(key, len(kept))
            kept.append(i)
    points, roles = [proposal.points[i] for i in kept], [proposal.roles[i] for i in kept]
    groups = None if proposal.groups is None else [proposal.groups[i] for i in kept]
    return Proposal(points, roles, groups, proposal.waits), [places.get(key) for key in keys]


def packed(
    evidence: Evidence, standing: Standing, proposal: Proposal, repeats: list[Repeat], room: Room
) -> Plan:
    """The proposal, random probes for any workers that it leaves idle, and then the repeats."""
    first, count = room.allowance.first_id, room.count(len(proposal.roles) or int(proposal.waits))
    points, roles = list(proposal.points[:count]), proposal.roles[:count]
    domain = evidence.domain
    if domain.feasible_set:  # a phase that has changed a category may have broken a constraint
        points = [own if domain.feasible_set.holds(own) else domain.nearest(own) for own in points]
    points += nearby(evidence, standing, points, count - len(points), first)
    roles += [PROBE] * (len(points) - len(roles))
    seeds = {len(roles) + i: own.seed for i, own in enumerate(repeats) if own.seed}
    roles += [SEED_REPEAT if own.seed else REPEAT for own in repeats]
    groups = _groups(evidence, points, room) if proposal.groups is None else proposal.groups[:count]
    groups += [_OWN_SEED + first + i for i in range(len(groups), len(roles))]
    block = np.array(points + [own.point for own in repeats]).reshape(-1, evidence.size)
    np.clip(block, evidence.domain.low, evidence.domain.high, out=block)
    return Plan(block, roles, groups, seeds=seeds)


def nearby(
    evidence: Evidence, standing: Standing, taken: list[Array], count: int, first_id: int
) -> list[Array]:
    """Up to `count` random points near the centre; new ones, unless noise gives a repeat worth."""
    if count <= 0:
        return []
    domain, stream = evidence.domain, Stream(evidence.setup.seed, Purpose.SECOND_DIRECTIONS)
    widths = standing.radius * standing.scale / math.sqrt(evidence.size)
    widths[domain.whole] = np.maximum(widths[domain.whole], 1)
    found, known = list[Array](), set(map(evidence.paid.key, taken))
    for k in range(sampling.DRAWS_A_POINT * count):
        draws = 2 * stream.uniforms(first_id * 2**20 + k, 1, evidence.size)[0] - 1
        point = domain.allowed(standing.centre + (1 + k / count) * widths * draws, widths)
        is_new = evidence.paid.key(point) not in known and evidence.is_new(point)
        if is_new or (evidence.noisy and k >= 2 * count):
            found.append(point)
            known.add(evidence.paid.key(point))
        if len(found) == count:
            break
    return found


def _groups(evidence: Evidence, points: list[Array], room: Room) -> list[int]:
    """Under noise, runs near in time share a seed, so that they compare well."""
    archive, (_, budget, first) = evidence.archive, room.allowance
    if not evidence.noisy or evidence.noise.is_partly_exact:
        return list(range(first, first + len(points)))  # so that noise has every chance to show
    shared = _runs_a_seed(evidence, budget)
    # A seed may be what made a run fail, so it is not used after that.
    after_failure = int(archive.ids[archive.failed].max(initial=-1)) + 1
    groups, known = [], set()
    for i, point in enumerate(points, first):
        again = evidence.paid.key(point) in known or evidence.paid.id_at(point) is not None
        groups.append(_OWN_SEED + i if again else max(i - i % shared, after_failure))
        known.add(evidence.paid.key(point))
    return groups


def with_own_seeds(proposal: Proposal, room: Room) -> Proposal:
    first = _OWN_SEED + room.allowance.first_id
    return proposal._replace(groups=list(range(first, first + len(proposal.roles))))


def on_new_seeds(points: list[Array], room: Room, shared: int) -> list[int]:
    """Groups of so many points in a row, each on a seed that no earlier run has had."""
    places = [i - i % shared for i in range(len(points))]
    for i, point in enumerate(points):  # a point that comes twice needs a seed of its own
        if any((point == other).all() for other in points[places[i] : i]):
            places[i] = i
    return [_OWN_SEED + room.allowance.first_id + place for place in places]


def _runs_a_seed(evidence: Evidence, budget: int) -> int:
    """Slopes want many runs on a seed, but the level of a limit's mean wants many seeds."""
    if evidence.active_limits.any():
        return max(min(evidence.size, budget // FEWEST_SEEDS_WITH_LIMITS), 2)
    for_slopes = evidence.size + 2
    if evidence.task.matches:  # or a fit of many parameters would be to one seed's luck
        for_slopes = min(for_slopes, max(budget // FEWEST_SEEDS, 2))
    return max(for_slopes, budget // FEWEST_SEEDS)
