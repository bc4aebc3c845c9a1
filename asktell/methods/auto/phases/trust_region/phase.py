"""The trust region: steps to the least of a local model, within a radius that adapts.

`review.py` judges the last step and sets the centre and the radius. `steps.py` says what to run
next. See Conn, Scheinberg and Vicente (2009), chapter 10.
"""

import contextlib
import copy
from typing import Any, Self

import attrs
import numpy as np

from asktell.methods.auto import stopping, tuning
from asktell.methods.auto.evidence.archive import PROBE
from asktell.methods.auto.evidence.effects import along, still_idle
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.phase import Decision, Phase
from asktell.methods.auto.phases.trust_region import review, steps
from asktell.methods.auto.phases.trust_region.region import Premises, R, Region
from asktell.methods.auto.proposal import NOTHING, Proposal, Room
from asktell.methods.auto.standing import FIRST_RADIUS, Standing
from asktell.methods.contract import Allowance
from asktell.plain import no_rows

# It has converged once more runs would only measure rounding.
FINEST_RADIUS = 1 / 8  # of the least change that the simulator can see
CONVERGED_STALLS = 3  # fewer would stop at a model that is merely poor
EDGE_ROUGHNESS, EDGE_RADIUS = 0.9, 1e-3  # so rough and so narrow, the centre lies on a jump
PATIENCE = 3  # blocks before noise is measured again, times the square of the repeats so far
SPARE_SWAPS = 20  # neighbours on the lattice that are tried at the end, beyond the single moves


class RegionPhase(Phase[R]):
    """What the two forms of the trust region share."""

    @classmethod
    def enter(
        cls, evidence: Evidence, standing: Standing, last: R, allowance: Allowance, **fields: Any
    ) -> Self:
        """Nothing of an earlier region is kept."""
        region = type(last)(began=allowance.spent, premises=Premises.of(evidence), **fields)
        return cls(evidence, standing, region)

    def review(self) -> Self:
        """If the runs allow no model, it tries again with a round region of the first radius."""
        standing = attrs.evolve(self.standing, idle=still_idle(self.evidence, self.standing))
        reviewed = copy.copy(self)
        reviewed.standing = standing
        plain = attrs.evolve(self.state, shape=no_rows(), variances=[], steps=[], stalls=0)
        for attempt in (
            (standing, self.state),
            (attrs.evolve(standing, radius=FIRST_RADIUS), plain),
        ):
            with contextlib.suppress(np.linalg.LinAlgError):
                reviewed.standing, reviewed.state, reviewed.model = review.reviewed(
                    self.evidence, *attempt
                )
                break
        return reviewed

    @property
    def has_converged(self) -> bool:
        """Whether the region is too narrow to matter, promises nothing, or lies across a jump.

        Under noise it never has, since more runs would average more of it away.
        """
        if self.model is None or self.evidence.noisy:
            return False
        frame, radius, region = self.model.frame, self.standing.radius, self.state
        least = np.maximum(FINEST_RADIUS * frame.finest / frame.scale, steps.LEAST_RADIUS)
        is_on_an_edge = region.roughness > EDGE_ROUGHNESS and radius < EDGE_RADIUS
        is_narrow = bool((radius <= least)[frame.moving].all())
        return is_narrow or region.stalls >= CONVERGED_STALLS or is_on_an_edge

    def propose(self, room: Room) -> Decision:
        """The idle parameters if they are due; else a step or probes; in the end, neighbours."""
        evidence, model, standing = self.evidence, self.model, self.standing
        if model is None:
            return self.decision(NOTHING)
        count, converged = evidence.archive.count, self.has_converged
        if count > 2 * standing.idle_probed_at or (converged and not evidence.later_searches.any()):
            standing = attrs.evolve(standing, idle_probed_at=count)
            if (probes := _probes_of_idle(evidence, standing, room)).roles:
                return Decision(probes, self.state, standing)
        if converged:
            return Decision(_untried_neighbours(model, room), self.state, standing)
        return steps.Stepper(model, standing, self.state, room).decision()

    def run_to_measure_noise(self) -> int | None:
        """A model that stalls may take misfit for noise, and one that keeps failing the reverse."""
        evidence, model, region = self.evidence, self.model, self.state
        if model is None or model.limits or not evidence.noisy:
            return None
        recent = evidence.noise.recent_repeats
        patience = PATIENCE * recent**2
        is_due = region.stalls > patience or region.failed_steps >= PATIENCE + patience
        has_waited = evidence.archive.runs_since_repeat > evidence.size + PATIENCE
        return (
            int(model.sample.rows[0])
            if is_due and has_waited and recent < tuning.ENOUGH_REPEATS
            else None
        )

    def is_within(self, tolerance: float) -> bool:
        return stopping.is_within(tolerance, self.model, self.state.margin)


class TrustRegion(RegionPhase[Region]):
    name, State = "trust region", Region


def _probes_of_idle(evidence: Evidence, standing: Standing, room: Room) -> Proposal:
    """A parameter may have had no effect only where it was probed, as when a queue was short."""
    side, domain = (-1) ** evidence.archive.count.bit_length(), evidence.domain
    points = [along(domain, standing.centre, i, side * standing.scale[i]) for i in standing.idle]
    if not (points and evidence.noisy):
        return Proposal.of(filter(evidence.is_new, points), PROBE)
    # Under noise, only a run of the centre on the same seed can show that there is no effect.
    groups = [room.allowance.first_id] * (1 + len(points))
    return Proposal.of([standing.centre, *points], PROBE)._replace(groups=groups)


def _untried_neighbours(model: LocalModel, room: Room) -> Proposal:
    """The centre's most promising neighbours in its integers and categories."""
    frame = model.frame
    if not len(frame.lattice):
        return NOTHING
    points = minimiser.neighbours(frame, frame.centre, swaps=frame.domain.feasible_set is not None)
    points = points[np.argsort(model.merits(points), kind="stable")]
    points = points[: 2 * len(frame.lattice) + SPARE_SWAPS]
    return Proposal.of(list(filter(model.evidence.is_new, points))[: room.count(1)], PROBE)
