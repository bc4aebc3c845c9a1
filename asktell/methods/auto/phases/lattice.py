"""The lattice: the best plan in whole numbers and categories under noisy limits, by the emulator.

A local search on the emulator finds the *leader*. Each run is a Thompson draw among the leader's
neighbours: the one that is best if the outputs are as one draw from the posterior has them. At
first runs share seeds, which teaches the outputs' shape. Later each has its own, which teaches
their level. A real parameter is moved by a few step sizes, as if it too were whole.

It keeps no state: the leader is the standing's centre.
"""

import attrs
import numpy as np

from asktell.checks import Array, Mask
from asktell.methods import projection
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.evidence.emulator import PLAUSIBLE, Emulator, Forecast
from asktell.methods.auto.phases.phase import Decision, EmulatorPhase, Guess
from asktell.methods.auto.proposal import NOTHING, Proposal, Room, on_new_seeds
from asktell.methods.streams import Purpose, Stream

RUNS_A_SEED, SHARING_UNTIL = 4, 0.6  # until this share of the budget
RUNS_A_LATE_BLOCK = 2  # more are planned quicker, and learn later
STEP_SIZES = (0.4, 0.1, 0.025)  # scales, of a move in one parameter; at least 1 if it is whole
MOST_SWAPS = 150  # moves of two parameters that are compared at once
STEPS_A_BLOCK, STEPS_AT_THE_END, FINAL_STARTS = 3, 12, 3  # of the local search
PERTURBED, PERTURBATION = 60, 0.4  # further points to draw among, and their most move in scales
MOST_DRAWN = 80  # neighbours, the likeliest, among which runs are drawn


class Lattice(EmulatorPhase):
    name = "lattice"

    def propose(self, room: Room) -> Decision:
        if self.emulator is None:
            return self.decision(NOTHING)
        allowance, is_sharing = room.allowance, room.allowance.share < SHARING_UNTIL
        margin = tuning.PROVING_MARGIN * allowance.share
        leader = self._leader(self.emulator, margin, 1, STEPS_A_BLOCK)
        count = room.count(RUNS_A_SEED if is_sharing else RUNS_A_LATE_BLOCK)
        a_seed = RUNS_A_SEED if is_sharing else 1
        points = self._drawn(self.emulator, leader, margin, count, a_seed, allowance.first_id)
        proposal = Proposal(points, [PROBE] * count, on_new_seeds(points, room, a_seed))
        standing = attrs.evolve(self.standing, centre=leader, seen=self.evidence.archive.count)
        return Decision(proposal, self.state, standing)

    def candidates(self, final: bool) -> list[Guess]:
        if self.emulator is None:
            return []
        leader = self._leader(self.emulator, tuning.PROVING_MARGIN, FINAL_STARTS, STEPS_AT_THE_END)
        return [Guess(leader, emulator=self.emulator)]

    def is_within(self, tolerance: float) -> bool:
        """Whether the answer is safe, and no plan that may keep the limits gains more than this."""
        if (emulator := self.emulator) is None:
            return False
        leader = self._leader(emulator, tuning.PROVING_MARGIN, 1, STEPS_A_BLOCK)
        if not emulator.at(leader[None]).keeps(tuning.PROVING_MARGIN)[0]:
            return False
        boldest = self._leader(emulator, -PLAUSIBLE, 1, STEPS_AT_THE_END)
        return emulator.may_gain(np.vstack([boldest, self._neighbours(leader)]), leader) < tolerance

    def _leader(self, emulator: Emulator, margin: float, starts: int, steps: int) -> Array:
        """By steepest descent, from the best of the last leader and the runs."""
        points = np.vstack([self.standing.centre, emulator.points])
        ends = []
        for point in points[emulator.at(points).order(margin)[:starts]]:
            for _ in range(steps):
                near = self._neighbours(point)
                if not (best := emulator.at(near).order(margin)[0]):
                    break
                point = near[best]
            ends.append(point)
        return np.array(ends[emulator.at(np.array(ends)).order(margin)[0]])

    def _neighbours(self, point: Array) -> Array:
        """The point, and then those with one parameter moved, or with one up and another down."""
        domain, size = self.evidence.domain, self.evidence.size
        sizes = np.outer(STEP_SIZES, self.standing.scale)
        sizes[:, domain.whole] = np.maximum(np.floor(sizes[:, domain.whole]), 1)
        sizes[:, domain.categories] = 0
        ups = np.unique(np.vstack([np.diag(own) for own in sizes]), axis=0)
        ups = ups[ups.any(axis=1)]
        swaps = (ups[:, None] - ups).reshape(-1, size)
        swaps = swaps[np.count_nonzero(swaps, axis=1) == 2]
        if len(swaps) > MOST_SWAPS:
            stream = Stream(self.evidence.setup.seed, Purpose.LATTICE)
            draws = stream.uniforms(self.evidence.archive.count, 1, len(swaps))[0]
            lengths = np.abs(swaps / self.standing.scale).sum(axis=1)
            swaps = swaps[np.argsort(draws * lengths, kind="stable")[:MOST_SWAPS]]
        points = [*domain.clip(point + np.vstack([ups, -ups, swaps]))]
        for i in domain.categories:
            values = np.arange(min(domain.high[i] + 1, tuning.MOST_NEIGHBOURS))
            points += [np.where(np.arange(size) == i, value, point) for value in values]
        near = np.unique(points, axis=0)
        if domain.polytope is not None:
            near, holds = projection.with_reals_projected(
                domain.polytope, near, self.standing.scale
            )
            near = near[holds]
        return np.vstack([point, near[(near != point).any(axis=1) & self._are_safe(near)]])

    def _perturbed(self, point: Array, first_id: int) -> Array:
        """Points with every ordered parameter moved at once, so that one run tells of them all."""
        domain, stream = self.evidence.domain, Stream(self.evidence.setup.seed, Purpose.DESIGN)
        widths = PERTURBATION * self.standing.scale
        widths[domain.whole] = np.maximum(widths[domain.whole], 0.75)
        widths[domain.categories] = 0
        moves = widths * (2 * stream.uniforms(first_id * 2**20, PERTURBED, len(point)) - 1)
        points = np.unique(domain.allowed(point + moves, self.standing.scale), axis=0)
        return np.asarray(points[(points != point).any(axis=1) & self._are_safe(points)])

    def _are_safe(self, points: Array) -> Mask:
        """Where runs fail by their place, a point is safe if its nearest run has worked."""
        from scipy.spatial.distance import cdist

        hidden, scale = self.evidence.hidden, self.standing.scale
        if hidden.safe_side:
            return hidden.safe_side.holds(points)
        if hidden.by_chance or not hidden.bad.any():
            return np.ones(len(points), bool)
        nearest = cdist(points / scale, self.evidence.archive.points / scale).argmin(axis=1)
        return np.asarray(~hidden.bad[nearest])

    def _drawn(
        self,
        emulator: Emulator,
        leader: Array,
        margin: float,
        count: int,
        a_seed: int,
        first_id: int,
    ) -> list[Array]:
        """So many Thompson draws, of which each `a_seed` in a row differ."""
        near = np.vstack([self._neighbours(leader), self._perturbed(leader, first_id)])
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
