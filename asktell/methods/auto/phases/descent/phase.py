"""The descent as a phase. `spsa.py` has the algorithm.

Its progress is too large to be saved with every block. A block records only the `Episode`, and
each step is taken as soon as its runs are observed.
"""

import functools
from typing import Any, Self

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import stopping
from asktell.methods.auto.evidence import plateaus
from asktell.methods.auto.evidence.archive import CENTRE, PLUS, Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.descent import spsa
from asktell.methods.auto.phases.descent.state import Progress
from asktell.methods.auto.phases.phase import Commit, Decision, Guess, Phase, PhaseState
from asktell.methods.auto.proposal import Room, unpaid
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Setup, unscaled
from asktell.plain import from_plain, no_numbers, to_plain

LATEST_CENTRES = 6  # whose losses give its level; more are less noisy, and lag further behind
CYCLES_BEFORE_STOPPING = 4  # pairs for each parameter; sooner, it knows too little of its gains


@attrs.frozen(eq=False)
class Episode:
    number: int = 0  # with each new number, the progress begins afresh at the standing's centre
    began: int = 0  # evaluations before it
    until: int = 0  # the count of finished runs at which it ends; 0 if it lasts to the end
    tests_for_plateau: bool = False  # by running more noise checks at first
    # The step that is being proposed. An input that was paid for has the id of that earlier run.
    step_roles: list[str] = attrs.Factory(list)
    step_runs: Array = attrs.Factory(no_numbers)

    def share_of(self, allowance: Allowance, finished: int) -> Allowance:
        """Its part of the budget, by which it paces itself."""
        spent, limit, first_id = allowance
        began, end = min(self.began, spent), spent + max(self.until - finished, 1)
        limit = min(end, limit) if self.until else limit
        return Allowance(spent - began, limit - began, first_id)


@attrs.frozen(eq=False)
class DescentState(PhaseState):
    episode: Episode
    progress: Progress

    @classmethod
    def blank(cls, setup: Setup, standing: Standing) -> Self:
        return cls(Episode(), spsa.start(setup, standing))

    def check(self, setup: Setup, archive: Archive) -> None:
        self.progress.check(setup.domain, len(setup.task.equalities))

    def recorded(self) -> dict[str, Any]:
        return to_plain(self.episode)

    def adopted(self, recorded: Any, context: Commit) -> Self:
        episode, progress = from_plain(recorded, Episode()), self.progress
        if episode.number != self.episode.number:
            progress = spsa.start(context.setup, context.standing)
        if episode.step_roles:
            allowance = episode.share_of(context.allowance, context.finished)
            progress = spsa.awaiting(progress, episode.step_roles, episode.step_runs, allowance)
        return type(self)(attrs.evolve(episode, step_roles=[], step_runs=no_numbers()), progress)

    def observe(self, evidence: Evidence) -> None:
        if self.progress.steps:
            spsa.update(evidence, self.progress)

    def withdraw(self, run_id: int | None) -> None:
        steps = [step for step in self.progress.steps if run_id is None or run_id in step.ids]
        spsa.withdraw(self.progress, steps)

    @property
    def awaited(self) -> list[int]:
        return [run_id for step in self.progress.steps for run_id in step.ids]


class Descent(Phase[DescentState]):
    name, State = "descent", DescentState

    @classmethod
    def enter(
        cls,
        evidence: Evidence,
        standing: Standing,
        last: DescentState,
        allowance: Allowance,
        **fields: Any,
    ) -> Self:
        """`fields` are the episode's. With the last one's `number`, it goes on where that was."""
        episode = attrs.evolve(Episode(last.episode.number + 1, allowance.spent), **fields)
        is_new = episode.number != last.episode.number
        progress = spsa.start(evidence.setup, standing) if is_new else last.progress
        return cls(evidence, standing, DescentState(episode, progress))

    def propose(self, room: Room) -> Decision:
        evidence, episode, first = self.evidence, self.state.episode, room.allowance.first_id
        checks = 0
        if episode.tests_for_plateau:
            checks = plateaus.noise_checks_wanted(evidence, self.standing, room.allowance.limit)
        own = room._replace(allowance=episode.share_of(room.allowance, evidence.archive.count))
        step = spsa.propose(evidence, self.state.progress, own, checks)
        proposal, places = unpaid(evidence, step)
        if PLUS not in step.roles or not proposal.roles:
            return self.decision(proposal)
        ids = [
            evidence.paid.id_at(point) if place is None else first + place
            for point, place in zip(step.points, places, strict=True)
        ]
        episode = attrs.evolve(episode, step_roles=step.roles, step_runs=np.array(ids, float))
        return self.decision(proposal, episode=episode)

    def candidates(self, final: bool) -> list[Guess]:
        """Its average, which may be better than any run even where the noise is slight."""
        if self.evidence.noise.is_exact:
            return []
        losses = self._centre_losses
        return [
            Guess(self.point, float(np.median(losses)) if len(losses) else self.evidence.start_loss)
        ]

    @property
    def point(self) -> Array:
        progress = self.state.progress
        return spsa.outward(self.evidence.domain, progress, progress.average)

    @property
    def iterate(self) -> Array:
        return spsa.outward(self.evidence.domain, self.state.progress, self.state.progress.x)

    @property
    def gains(self) -> dict[str, float]:
        progress = self.state.progress
        return {"width": progress.width, "step": progress.step} if progress.averaged else {}

    @functools.cached_property
    def _centre_losses(self) -> Array:
        """At the latest centres of this episode."""
        archive = self.evidence.archive
        rows = archive.since(self.standing.seen)
        rows = rows[(archive.has_role(CENTRE) & self.evidence.hidden.usable)[rows]]
        return np.asarray(archive.losses[rows[-LATEST_CENTRES:]])

    @property
    def loss_to_beat(self) -> float:
        return float(min(self._centre_losses, default=-np.inf))

    def run_to_measure_noise(self) -> int | None:
        """The best run, if the last repeat was at a far higher loss, and half of all runs ago."""
        archive, found = self.evidence.archive, self.evidence.noise
        is_due = 2 * archive.runs_since_repeat > archive.count
        return (
            self.evidence.best
            if is_due and not (found.is_rounding or found.recent_repeats)
            else None
        )

    def is_within(self, tolerance: float) -> bool:
        evidence, losses = self.evidence, self._centre_losses
        is_early = self.state.progress.pairs < CYCLES_BEFORE_STOPPING * evidence.size
        if is_early or len(losses) < LATEST_CENTRES:
            return False
        if not evidence.can_model:
            return float(np.ptp(losses)) < tolerance
        model = LocalModel.around(evidence, self.standing, self.point)
        return stopping.is_within(tolerance, model, margin=0.0)

    def own_hessian(self) -> Array | None:
        """Not that of a short episode, which has seen only rough ground."""
        progress, fit = self.state.progress, self.state.progress.hessian_fit
        is_known = len(fit.rows) and len(fit.hessian) == self.evidence.size
        if self.state.episode.until or not is_known:
            return None
        return unscaled(fit.hessian * progress.unit, progress.scale)
