"""The subspace phase: Gauss-Newton steps in the span of the runs, for a fit of many parameters.

It goes in *cycles* of probes, between which it steps while that is worth a run. Under a prior, the
probes' directions are its leading eigenvectors and then random blends of the rest. The first cycle
is short, and gets near the data. The last is as long as the budget allows. It ends with the first
directions again, so that the slopes which matter most are measured nearest to the answer.
"""

import contextlib
import functools
import math
from typing import Any, Self

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import PROBE, STEP, Archive
from asktell.methods.auto.evidence.evidence import Evidence, is_plain_fit
from asktell.methods.auto.evidence.span import MOST_LEADING, SpanModel
from asktell.methods.auto.phases.phase import Decision, Guess, Phase, PhaseState
from asktell.methods.auto.proposal import NOTHING, Proposal, Room, on_new_seeds
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Setup
from asktell.plain import require

FIRST_CYCLE, MOST_PROBES = 0.16, 600  # a share of the budget; and the most in any cycle
PROBES_BETWEEN_STEPS = 16  # after which steps are tried again; fewer spend more runs on steps
FOR_LAST_STEPS, LAST_ROUNDS = 0.06, 2  # a share of the budget, and at least so many rounds
WORTH_A_STEP, MOST_STALLS = 0.05, 2  # of the loss; and the rounds in a row that may gain less
WORTH_A_LAST_STEP, MOST_LAST_STALLS = 1e-4, 6  # the same, once no probe would teach more
STEP_REACHES = (1.0, 0.4, 2.5, 0.15)  # radii, of the steps that several workers run
WORKERS_A_STEP = 4  # the others run probes
POOR_RATIO, GOOD_RATIO, GROWTH, SHRINKING = 0.25, 0.7, 2.0, 0.5
WIDEST = 4.0  # scales, of the radius
_CYCLE_SEEDS = 2**26  # added to a cycle's first id, it is a group that no other phase has


@attrs.frozen(eq=False)
class Cycle(PhaseState):
    width: float = 0.0  # of the probes, in scales; 0 until it is measured
    first_id: int = 0
    length: int = 0  # in probes
    left: int = 0  # of those
    direction: int = 0  # the next of the list
    again: int = 0  # the first so many directions, with which the cycle ends
    loss: float = 0.0  # at its beginning
    pause: int = 0  # probes before the next step
    promised: float = 0.0  # by the latest step
    stalls: int = 0

    def check(self, setup: Setup, archive: Archive) -> None:
        require(is_plain_fit(setup) and 0 <= self.width <= 1, "the subspace")

    def advanced(self, count: int) -> tuple["Cycle", list[int]]:
        """After so many more probes; and their directions."""
        last = [n for n in range(self.left - 1, self.left - 1 - count, -1) if 0 <= n < self.again]
        new = count - len(last)
        following = attrs.evolve(
            self,
            left=max(self.left - count, 0),
            direction=self.direction + new,
            pause=max(self.pause - count, 0),
        )
        return following, [*range(self.direction, self.direction + new), *last]


def _short_cycle(evidence: Evidence) -> int:
    return min(math.ceil(FIRST_CYCLE * evidence.setup.budget), evidence.size, MOST_LEADING)


class Subspace(Phase[Cycle]):
    name, State, covers_every_direction = "subspace", Cycle, False

    @classmethod
    def enter(
        cls,
        evidence: Evidence,
        standing: Standing,
        last: Cycle,
        allowance: Allowance,
        **fields: Any,
    ) -> Self:
        """The probes that were run before it count towards its first cycle."""
        done = max(int(evidence.archive.has_role(PROBE).sum()) - sampling.ON_LINES, 0)
        left = max(_short_cycle(evidence) - done, 0)
        direction = done if sampling.follows_prior(evidence) else allowance.first_id
        state = Cycle(
            first_id=allowance.first_id, length=left, left=left, direction=direction, pause=left
        )
        return cls(evidence, standing, attrs.evolve(state, **fields))

    @functools.cached_property
    def span(self) -> SpanModel | None:
        with contextlib.suppress(np.linalg.LinAlgError):
            return SpanModel(self.evidence, self.standing.centre)
        return None

    # The review.

    def review(self) -> Self:
        """The centre goes to a better step, or to a better run of the user's, but never to a probe.

        A probe's random move would stay in the fitted field.
        """
        evidence, archive, standing = self.evidence, self.evidence.archive, self.standing
        news = archive.since(standing.seen)
        state = attrs.evolve(
            self.state, width=sampling.narrowed(evidence, self.state.width, standing.seen)
        )
        steps = news[archive.has_role(STEP)[news]]
        rivals = [*steps, *news[archive.from_the_user[news]]]
        standing = attrs.evolve(standing, seen=archive.count)
        if not rivals:
            return type(self)(evidence, standing, state)
        level, *losses = self._losses(np.vstack([standing.centre, archive.points[rivals]]))
        best, gain = rivals[int(np.argmin(losses))], level - min(losses)
        if len(steps) and (
            gain > 0 or not archive.failed[steps].all() or not evidence.hidden.by_chance
        ):
            lengths = np.sqrt(
                np.mean(
                    np.square((archive.points[[best, *steps]] - standing.centre) / standing.scale),
                    axis=1,
                )
            )
            radius = lengths[0] if gain > 0 else lengths.min()
            if gain > GOOD_RATIO * state.promised:
                radius = max(GROWTH * radius, standing.radius)
            radius *= 1 if gain > POOR_RATIO * state.promised else SHRINKING
            standing = attrs.evolve(standing, radius=float(np.clip(radius, 1e-12, WIDEST)))
            state = attrs.evolve(
                state, stalls=0 if gain > WORTH_A_STEP * level else state.stalls + 1
            )
        if gain > 0:
            standing = attrs.evolve(standing, centre=archive.points[best].copy())
        return type(self)(evidence, standing, state)

    def _losses(self, points: Array) -> list[float]:
        """Under noise, the model smooths each. A point without a usable run has an infinite one."""
        evidence, found = self.evidence, []
        losses = np.where(evidence.hidden.usable, evidence.means[:, 0], np.inf)
        if evidence.noisy and (span := self.span):
            own = evidence.loss.value(span.fit.smoothed(span.outputs)) - evidence.loss.value(
                span.outputs
            )
            losses[span.rows] = evidence.archive.losses[span.rows] + own
        for point in points:
            rows = evidence.paid.believed_at(point)
            found.append(
                float(losses[rows[0]]) if len(rows) and evidence.domain.admits(point) else np.inf
            )
        return found

    # What to run.

    def propose(self, room: Room) -> Decision:
        evidence, state = self.evidence, self.state
        width = state.width or sampling.best_width(
            evidence, evidence.domain.start, self.standing.scale
        )
        spare = max(room.allowance.left - self._for_last_steps, 0)
        state, steps = self._with_steps(
            attrs.evolve(state, width=width, left=min(state.left, spare)), room
        )
        wanted = len(steps) or min(
            max(state.pause, 1), max(spare, 1), sampling.PERTURBATIONS_A_BLOCK
        )
        count, anchors = room.count(1 if evidence.setup.asynchronous else wanted) - len(steps), []
        if count > 0 and not state.left and spare:
            if self._has_settled and not steps:
                return self.decision(NOTHING)
            state = self._next_cycle(state, spare)
        # Probes go where the centre will be, if the step that is run beside them is good.
        around = steps[0] if steps and not state.stalls else self.standing.centre
        if count > 0 and state.left == state.length:
            anchors = self._anchors(around, width)[:count]
        state, directions = state.advanced(max(count - len(anchors), 0))
        probes = [
            *anchors,
            *sampling.perturbed(evidence, around, self.standing.scale, width, directions),
        ]
        groups = on_new_seeds(steps, room, 1) + [_CYCLE_SEEDS + state.first_id] * len(probes)
        roles = [STEP] * len(steps) + [PROBE] * len(probes)
        return Decision(
            Proposal(steps + probes, roles, groups if evidence.noisy else None),
            state,
            self.standing,
        )

    def _with_steps(self, state: Cycle, room: Room) -> tuple[Cycle, list[Array]]:
        """The steps that are worth running now. If there are none, probes have a turn."""
        evidence = self.evidence
        is_last = not state.left and (
            state.length >= evidence.size or room.allowance.left <= self._for_last_steps
        )
        is_waiting = any(run.role == STEP for run in evidence.archive.expected)
        if (state.pause and state.left) or is_waiting or not (span := self.span):
            return state, []
        count = (
            1
            if evidence.setup.asynchronous
            else math.ceil(room.count(1) / (1 if is_last else WORKERS_A_STEP))
        )
        found = [span.step(reach * self.standing.radius) for reach in STEP_REACHES[:count]]
        steps = [
            *filter(evidence.is_worth_running, evidence.paid.distinct(own for own, _ in found))
        ]
        worth, stalls = (
            (WORTH_A_LAST_STEP, MOST_LAST_STALLS) if is_last else (WORTH_A_STEP, MOST_STALLS)
        )
        if steps and state.stalls < stalls and found[0][1] > worth * span.loss(np.zeros(span.size)):
            return attrs.evolve(state, promised=found[0][1], pause=0), steps
        return attrs.evolve(state, pause=PROBES_BETWEEN_STEPS, stalls=0), []

    @property
    def _for_last_steps(self) -> int:
        setup = self.evidence.setup
        rounds = 1 if setup.asynchronous or 8 * setup.parallel > setup.budget else LAST_ROUNDS
        return max(math.ceil(FOR_LAST_STEPS * setup.budget), rounds * setup.parallel)

    @property
    def _has_settled(self) -> bool:
        """Whether a cycle that probed every direction has gained next to nothing."""
        evidence, state = self.evidence, self.state
        gain = state.loss - self._losses(self.standing.centre[None])[0]
        is_whole = state.length >= evidence.size and not evidence.noisy
        return is_whole and 0 <= gain <= 10 * WORTH_A_LAST_STEP * state.loss

    def _next_cycle(self, state: Cycle, spare: int) -> Cycle:
        evidence, short = self.evidence, _short_cycle(self.evidence)
        whole, loss = min(evidence.size, MOST_PROBES), self._losses(self.standing.centre[None])[0]
        # One that comes before the last leaves that room for every direction.
        before_last = spare - whole - 2 * self._for_last_steps
        length = min(before_last if before_last > short / 2 else spare, whole)
        state = attrs.evolve(
            state, first_id=evidence.archive.count, length=length, left=length, loss=loss
        )
        if not sampling.follows_prior(evidence):
            return state
        return attrs.evolve(
            state, again=short, direction=short if length > short else state.direction
        )

    def _anchors(self, centre: Array, width: float) -> list[Array]:
        """The probes' middle, on their seed; and a move towards the prior's centre, to span it."""
        evidence, scale = self.evidence, self.standing.scale
        domain, points = evidence.domain, [sampling.middle(evidence, centre, scale, width)]
        if domain.prior and (domain.prior.centre != domain.start).any():
            move = (domain.prior.centre - centre) * domain.prior.covers
            points.append(centre + move * width / max(np.abs(move / scale).max(), width))
        return [*filter(evidence.is_worth_running, domain.allowed(np.array(points), scale))]

    def is_within(self, tolerance: float) -> bool:
        """Only after a cycle that has probed every direction can it tell."""
        state = self.state
        if state.left or state.length < self.evidence.size or not (span := self.span):
            return False
        return span.step(WIDEST)[1] < tolerance

    def candidates(self, final: bool) -> list[Guess]:
        """Under noise, one last step from all the runs."""
        if not self.evidence.noisy:
            return []
        span = self.span if final else None
        return [Guess(span.step(self.standing.radius)[0] if span else self.point)]

    @property
    def gains(self) -> dict[str, float]:
        return {"width": self.state.width, "step": self.standing.radius}
