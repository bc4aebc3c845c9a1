"""Thompson sampling on the emulator: for noisy limits, conditional parameters and a trade-off.

A local search on the emulator finds the *leader*. Each run is a Thompson draw among the leader's
neighbours: the one that is best if the outputs are as one draw from the posterior has them. At
first runs share seeds, which teaches the outputs' shape. Later each has its own, which teaches
their level. Neither phase keeps a state: the latest leader is the standing's centre.
"""

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.evidence.emulated_optimum import are_safe, neighbours, optimum, polished
from asktell.methods.auto.evidence.emulator import PLAUSIBLE, Emulator, Forecast
from asktell.methods.auto.phases.phase import Decision, EmulatorPhase, Guess, PhaseState
from asktell.methods.auto.proposal import NOTHING, Proposal, Room, on_new_seeds
from asktell.methods.streams import Purpose, Stream

RUNS_A_SEED, SHARING_UNTIL = 4, 0.6  # until this share of the budget
RUNS_A_LATE_BLOCK = 2  # more are planned quicker, and learn later
STEPS_A_BLOCK, FINAL_STARTS = 3, 3  # of the local search
PERTURBED, PERTURBATION = 60, 0.4  # further points to draw among, and their most move in scales
MOST_DRAWN = 80  # neighbours, the likeliest, among which runs are drawn
AT_FIRST_LEVEL = 0.15  # the further share of a sweep's runs there, since that is the answer's
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, modulo 1


class Lattice(EmulatorPhase[PhaseState]):
    name = "lattice"

    def propose(self, room: Room) -> Decision:
        if self.emulator is None:
            return self.decision(NOTHING)
        allowance = room.allowance
        is_sharing = allowance.share < SHARING_UNTIL / (1 + self.evidence.needs_many_seeds)
        count = room.count(RUNS_A_SEED if is_sharing else RUNS_A_LATE_BLOCK)
        a_seed = RUNS_A_SEED if is_sharing and self.evidence.noisy else 1
        margin = tuning.PROVING_MARGIN * allowance.share
        leader, points = self._runs(self.emulator, margin, count, a_seed, allowance.first_id)
        proposal = Proposal(points, [PROBE] * len(points), on_new_seeds(points, room, a_seed))
        standing = attrs.evolve(self.standing, centre=leader, seen=self.evidence.archive.count)
        return Decision(proposal, self.state, standing)

    def candidates(self, final: bool) -> list[Guess]:
        if self.emulator is None:
            return []
        leader = optimum(self.emulator, tuning.PROVING_MARGIN, self.point, FINAL_STARTS)
        return [
            Guess(polished(self.emulator, tuning.PROVING_MARGIN, leader), emulator=self.emulator)
        ]

    def is_within(self, tolerance: float) -> bool:
        """Whether the answer is safe, and no plan that may keep the limits gains more than this."""
        if (emulator := self.emulator) is None:
            return False
        leader = optimum(emulator, tuning.PROVING_MARGIN, self.point, steps=STEPS_A_BLOCK)
        if not emulator.at(leader[None]).keeps(tuning.PROVING_MARGIN)[0]:
            return False
        rivals = np.vstack(
            [optimum(emulator, -PLAUSIBLE, leader), neighbours(self.evidence, leader)]
        )
        return emulator.may_gain(rivals, leader) < tolerance

    def _runs(
        self, emulator: Emulator, margin: float, count: int, a_seed: int, first_id: int
    ) -> tuple[Array, list[Array]]:
        """The leader, and the points of the next block."""
        leader = optimum(emulator, margin, self.point, steps=STEPS_A_BLOCK)
        return leader, self._drawn(emulator, leader, margin, count, a_seed, first_id)

    def _perturbed(self, point: Array, first_id: int) -> Array:
        """Points with every ordered parameter moved at once, so that one run tells of them all."""
        domain, stream = self.evidence.domain, Stream(self.evidence.setup.seed, Purpose.DESIGN)
        widths = PERTURBATION * self.standing.scale
        widths[domain.whole] = np.maximum(widths[domain.whole], 0.75)
        widths[domain.categories] = 0
        moves = widths * (2 * stream.uniforms(first_id * 2**20, PERTURBED, len(point)) - 1)
        points = np.unique(domain.some_allowed(point + moves, self.standing.scale), axis=0)
        return np.asarray(points[(points != point).any(axis=1) & are_safe(self.evidence, points)])

    def _drawn(
        self,
        emulator: Emulator,
        leader: Array,
        margin: float,
        count: int,
        a_seed: int,
        first_id: int,
    ) -> list[Array]:
        """Up to so many Thompson draws, of which each `a_seed` in a row differ."""
        near = np.vstack([neighbours(self.evidence, leader), self._perturbed(leader, first_id)])
        if not len(near := near[[*map(self.evidence.is_worth_running, near)]]):
            return []
        forecast = emulator.at(near)
        hopeful = forecast._replace(means=forecast.means - tuning.CLEARLY * forecast.errors)
        near = near[np.union1d([0], hopeful.order(0)[:MOST_DRAWN])]
        means, covariances = emulator.jointly(near)
        values, axes = np.linalg.eigh(covariances)
        roots = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.transpose(0, 2, 1)
        # The limits are tightened by the margin that the leader needs.
        means[:, 1:] += margin * forecast.errors[0, 1:]
        stream = Stream(self.evidence.setup.seed, Purpose.THOMPSON)
        chosen: list[int] = []
        for k in range(count):
            normals = stream.normals((first_id + k) * 2**10, len(roots), MOST_DRAWN + 1)
            drawn = means + np.einsum("cij,cj->ic", roots, normals[:, : len(near)])
            order, taken = Forecast(drawn, 0 * drawn).order(0), chosen[k - k % a_seed :]
            chosen.append(int(next((i for i in order if i not in taken), order[0])))
        return list(near[chosen])


class Sweep(Lattice):
    """For a trade-off: the last limit's level goes round, from one pair of runs to the next."""

    name = "sweep"

    def candidates(self, final: bool) -> list[Guess]:
        return [] if self.evidence.noise.is_rounding else super().candidates(final)

    def _runs(
        self, emulator: Emulator, margin: float, count: int, a_seed: int, first_id: int
    ) -> tuple[Array, list[Array]]:
        evidence, amounts = self.evidence, self.evidence.tightenings
        points, leader = list[Array](), self.point
        # Without noise a level may have no new point left, and then the next one has its turn.
        for turn in range(first_id, first_id + count + len(amounts)):
            place = (turn * _GOLDEN % 1 - AT_FIRST_LEVEL) / (1 - AT_FIRST_LEVEL)
            own = emulator.tightened(amounts[max(int(place * len(amounts)), 0)])
            leader = polished(own, margin, optimum(own, margin, leader, steps=STEPS_A_BLOCK))
            drawn = self._drawn(own, leader, margin, 2, 2, turn * 2)
            if not evidence.noisy:  # the leader's own run is then the only proof of it
                drawn = [*filter(evidence.is_new, [leader]), *drawn][:2]
            points = points + drawn if evidence.noisy else evidence.paid.distinct(points + drawn)
            if len(points) >= count:
                break
        return leader, points[:count]
