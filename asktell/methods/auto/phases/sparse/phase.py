"""The sparse phase: probes that move all parameters at once, and a fit a few times in the budget.

If each output proves to depend on few parameters, `jacobian.py` recovers the Jacobian and gives a
step. If not, the controller hands over to a trust region.
"""

import copy
import math
from typing import Any, Self

import attrs

from asktell.checks import Array
from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import PROBE, STEP, Archive
from asktell.methods.auto.evidence.evidence import Evidence, is_plain_fit
from asktell.methods.auto.phases.phase import Decision, Guess, Phase, PhaseState
from asktell.methods.auto.phases.sparse import jacobian
from asktell.methods.auto.phases.sparse.jacobian import Dense, SparseFit
from asktell.methods.auto.proposal import FIRST_SEED, Proposal, Room, with_own_seeds
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Sensitivity, Setup
from asktell.plain import require

# Probes show more directions, and steps follow more of the curvature.
FITS_AT = (0.45, 0.65, 0.82, 1.0)  # shares of the budget
MOST_RUNS_TO_A_FIT = 240  # the probes between two fits
LEFT_BY_A_SEED = 0.8  # probes share seeds only if that leaves less than this share of the noise


@attrs.frozen(eq=False)
class Probing(PhaseState):
    width: float = 0.0  # of the probes, in scales; 0 until it is measured
    fit_due: int = 0  # the count of finished runs at which they are next fitted

    def check(self, setup: Setup, archive: Archive) -> None:
        require(is_plain_fit(setup) and 0 <= self.width <= 1, "the sparse phase")


class Sparse(Phase[Probing]):
    name, State, covers_every_direction = "sparse", Probing, False
    fit: SparseFit | Dense | None = None  # after a review at which one was due

    @classmethod
    def enter(
        cls, evidence: Evidence, standing: Standing, last: Probing, allowance: Allowance, **_: Any
    ) -> Self:
        return cls(evidence, standing, Probing())

    def review(self) -> Self:
        if not self.evidence.archive.count >= self.state.fit_due > 0:
            return self
        reviewed = copy.copy(self)
        reviewed.fit = jacobian.fit(self.evidence, self.standing)
        if isinstance(reviewed.fit, SparseFit):
            reviewed.standing = attrs.evolve(self.standing, centre=reviewed.fit.step(self.evidence))
        return reviewed

    def propose(self, room: Room) -> Decision:
        """The lines that measure the width; then any new centre, and probes up to the next fit."""
        evidence, standing, count = self.evidence, self.standing, self.evidence.archive.count
        if not self.state.width and (lines := self._missing_lines(room)).roles:
            return self.decision(lines)
        width = sampling.narrowed(evidence, self.state.width, standing.seen)
        width = width or sampling.best_width(evidence, self.point, standing.scale)
        fit_due = self._next_fit(room) if count >= self.state.fit_due else self.state.fit_due
        wanted = (
            1
            if evidence.setup.asynchronous
            else min(fit_due - count, sampling.PERTURBATIONS_A_BLOCK)
        )
        block = Proposal.of(self._perturbed(width, room, room.count(wanted)), PROBE)
        is_local = not evidence.noisy or width < sampling.UNMEASURED_WIDTH
        if is_local and evidence.is_new(standing.centre):
            block.points[0], block.roles[0] = standing.centre, STEP
        block = block if self._shared_seeds_help() else with_own_seeds(block, room)
        return Decision(block, Probing(width, fit_due), attrs.evolve(standing, seen=count))

    def candidates(self, final: bool) -> list[Guess]:
        """Under noise, one last step from all the runs."""
        if not self.evidence.noisy:
            return []
        fit = jacobian.fit(self.evidence, self.standing) if final and self.fit is None else None
        return [Guess(fit.step(self.evidence) if isinstance(fit, SparseFit) else self.point)]

    def own_sensitivity(self, point: Array, final: bool) -> Sensitivity | None:
        """It knows nothing of outputs that are not fitted, of which a prior lets the span tell."""
        evidence = self.evidence
        if not (final and evidence.can_model) or (evidence.loss.prior and evidence.others.size):
            return None
        fit = jacobian.fit(evidence, self.standing)
        return fit.sensitivity(point) if isinstance(fit, SparseFit) else None

    def _perturbed(self, width: float, room: Room, count: int) -> Array:
        centre, scale, first_id = self.standing.centre, self.standing.scale, room.allowance.first_id
        return sampling.perturbed(
            self.evidence, centre, scale, width, range(first_id, first_id + count)
        )

    def _lines(self, centre: Array) -> Array:
        return sampling.lines(self.evidence, centre, self.standing.scale)

    def _missing_lines(self, room: Room) -> Proposal:
        """What `best_width` still needs, and probes for the workers that this leaves idle."""
        paid, points = self.evidence.paid, [self.point, *self._lines(self.point)]
        waits = any(map(paid.is_expected, points))
        points = [point for point in points if paid.id_at(point) is None]
        spare = max(room.count(len(points) or int(waits)) - len(points), 0)
        points += list(self._perturbed(sampling.UNMEASURED_WIDTH, room, spare))
        groups = [FIRST_SEED] * len(points) if self.evidence.noisy else None
        return Proposal(points, [PROBE] * len(points), groups)

    def _next_fit(self, room: Room) -> int:
        """The count of finished runs at which they are next fitted."""
        evidence, (spent, budget, _) = self.evidence, room.allowance
        last = budget - evidence.setup.parallel * (not evidence.noisy)  # so that its step is run
        due = next((n for share in FITS_AT if (n := round(share * last)) > spent), budget)
        runs = math.ceil(min(due - spent, MOST_RUNS_TO_A_FIT) / room.workers) * room.workers
        return evidence.archive.count + min(runs, budget - spent)

    def _shared_seeds_help(self) -> bool:
        """Whether the first narrow line, which is on one seed, shows less noise than repeats do."""
        start = self.evidence.domain.start
        left = sampling.second_difference(self.evidence, [start, *self._lines(start)[2:]])
        return left is None or left < LEFT_BY_A_SEED * self.evidence.noise.in_second_difference
