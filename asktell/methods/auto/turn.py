"""One turn of the search: what each phase would run, and which phases suit the problem."""

import functools
from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import (
    differences,
    exploration,
    opening,
    perturbation,
    tuning,
)
from asktell.methods.auto.archive import ADDED, PLUS
from asktell.methods.auto.descent import spsa
from asktell.methods.auto.findings import is_plain_fit
from asktell.methods.auto.model import settling, steps
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import NOTHING, Proposal, Slots, unpaid
from asktell.methods.auto.screening import Screening, waking
from asktell.methods.auto.situation import Situation
from asktell.methods.auto.state import Course, Phase
from asktell.plain import no_numbers


class Turn:
    """A situation, and the room that there is to act in it."""

    def __init__(self, now: Situation, slots: Slots) -> None:
        self.now, self.slots, self.left = now, slots, slots.allowance.left
        self.findings, self.archive, self.course = now.findings, now.archive, now.course
        self.region, self.size = now.course.region, now.findings.size

    @functools.cached_property
    def proposed(self) -> tuple[Proposal, Course]:
        """What the present phase would run that is not paid for, and the course if it does."""
        wanted, course = self._wanted()
        proposal, places = unpaid(self.findings, wanted)
        if PLUS not in wanted.roles:
            return proposal, attrs.evolve(course, step_roles=[], step_runs=no_numbers())
        first, paid = self.slots.allowance.first_id, self.findings.paid
        ids = [
            paid.id_at(point) if place is None else first + place
            for point, place in zip(wanted.points, places, strict=True)
        ]
        return proposal, attrs.evolve(
            course, step_roles=wanted.roles, step_runs=np.array(ids, float)
        )

    def _wanted(self) -> tuple[Proposal, Course]:
        course, given = self.course, (self.findings, self.region, self.slots)
        match Phase(course.phase):
            case Phase.OPENING:
                return opening.propose(*given, at_once=self.suits_sparse(noisy=False)), course
            case Phase.SCREENING:
                found = self.screening
                return found.propose(self.slots, self.suits_model) if found else NOTHING, course
            case Phase.MODEL:
                return self._of_model()
            case Phase.DIFFERENCES:
                return differences.propose(self.findings, course, self.slots)
            case Phase.SPARSE:
                return self._of_perturbation()
            case Phase.DESCENT:
                checks = (
                    0
                    if course.has_explored
                    else exploration.noise_checks_wanted(*given[:2], self.slots.allowance.limit)
                )
                slots = self.slots._replace(
                    allowance=course.own(self.slots.allowance, self.archive)
                )
                return spsa.propose(self.findings, self.now.descent, slots, checks), course
            case Phase.EXPLORATION:
                return exploration.far_points(*given), course
            case Phase.RESTART:
                course = attrs.evolve(course, restarts=course.restarts + 1)
                return exploration.restart_points(*given, course.restarts), course

    def _of_perturbation(self) -> tuple[Proposal, Course]:
        findings, region, slots, course = self.findings, self.region, self.slots, self.course
        if (
            not course.width
            and (lines := perturbation.propose_lines(findings, region, slots)).roles
        ):
            return lines, course
        width = course.width or perturbation.best_width(findings, region)
        width = perturbation.narrowed(findings, region, width) if course.width else width
        until = course.until
        if self.archive.count >= until:
            until = perturbation.next_fit(findings, slots)
        region = attrs.evolve(region, seen=self.archive.count)
        course = attrs.evolve(course, region=region, width=width, until=until)
        return perturbation.propose(findings, region, slots, width, until), course

    def _of_model(self) -> tuple[Proposal, Course]:
        """Idle parameters if they are due; else a step or probes; in the end, neighbours."""
        model, course = self.now.model, self.course
        if model is None:
            return NOTHING, course
        converged = steps.has_converged(model, self.region)
        if self.archive.count > 2 * course.woken_at or (
            converged and not self.findings.later_searches.any()
        ):
            course = attrs.evolve(course, woken_at=self.archive.count)
            if (probes := waking(self.findings, self.region, self.slots)).roles:
                return probes, course
        if converged and self.region.is_spanned:
            return NOTHING, course
        if converged:
            return steps.untried_neighbours(model, self.slots), course
        proposal, region = steps.propose(model, self.region, self.slots)
        return proposal, attrs.evolve(course, region=region)

    def region_at(self, point: Array, radius: float = tuning.FIRST_RADIUS) -> Region:
        """A point that was run is not moved, even if it lies right on a constraint."""
        domain = self.findings.domain
        is_a_run = len(self.findings.paid.rows_at(point)) and domain.admits(point)
        return self.region.afresh(
            point if is_a_run else domain.allowed(point), self.archive.count, radius
        )

    def entering(
        self, phase: Phase, region: Region | None = None, spell: int = 0, **more: Any
    ) -> Course:
        """The course of a phase that begins now, for so many runs; 0 for no set end."""
        changes: dict[str, Any] = {
            "phase": phase.value,
            "region": region or self.region_at(self.region.centre),
            "began": self.slots.allowance.spent,
            "until": spell and self.archive.count + spell,
            "units": no_numbers(),
            "descents": self.course.descents + (phase == Phase.DESCENT),
            "had_noise": not self.now.untempered.noise.is_rounding,
            "set_aside": int(self.archive.set_aside.sum()),
            "lost_its_centre": False,
        }
        return attrs.evolve(self.course, **changes | more)

    def stepping_aside(self, phase: Phase) -> Course:
        """Into a phase or back from it, with everything else as it is."""
        return attrs.evolve(self.course, phase=phase.value)

    @property
    def needs_model(self) -> bool:
        """Whether there is something that the descent cannot heed, or would waste."""
        findings, side = self.findings, self.findings.hidden.safe_side
        categories = len(findings.domain.categories)
        cannot_race = categories == self.size or (categories > 0 and not findings.noisy)
        is_chancy = findings.is_binary or (side is not None and not side.holds(self.now.point))
        has_more = cannot_race or self._limits_need_model or findings.loss.curves_by_itself
        return (findings.can_model or self.region.is_spanned) and (has_more or is_chancy)

    @property
    def _limits_need_model(self) -> bool:
        """Prices settle only over many steps, and only on a smooth inequality under noise."""
        findings, allowance = self.findings, self.slots.allowance
        if not (limits := findings.active_limits).any():
            return False
        is_coarse = (limits & (findings.is_equality | findings.two_valued[1:])).any()
        is_short = self._is_small and allowance.limit <= tuning.LONG_AND_COARSE
        # A limit that is only in doubt is no reason to leave another phase.
        is_short &= self.course.phase == Phase.MODEL or findings.is_at_a_limit
        return bool(
            is_coarse or is_short or not findings.noisy or settling.is_due(findings, allowance)
        )

    @functools.cached_property
    def suits_model(self) -> bool:
        """Whether the first search should be the model's, and not the descent."""
        findings, budget = self.findings, self.slots.allowance.limit
        if self.needs_model or (findings.can_model and self._is_informed):
            return True
        if not findings.noisy:
            return findings.can_model and budget > tuning.RUNS_TO_MODEL * (self.size + 3)
        return bool(self._is_small and self.screening and self.screening.has_clear_effect)

    @property
    def _is_small(self) -> bool:
        """Whether a noisy search has few enough parameters and runs to begin with a model."""
        budget = self.slots.allowance.limit
        most = min(tuning.MOST_MODELLED_UNDER_NOISE, budget / tuning.RUNS_TO_MODEL_NOISE)
        return self.size <= most and budget < tuning.BUDGET_FOR_DESCENT

    def suits_sparse(self, noisy: bool) -> bool:
        """Whether it is a fit with too few runs to probe each parameter and still take steps."""
        findings, runs = self.findings, self.left + self.archive.count
        share = tuning.SPARSE_UNDER_NOISE if noisy else tuning.SPARSE_WITHOUT_NOISE
        is_many = self.size >= tuning.FEWEST_FOR_SPARSE and self.size + 1 > share * runs
        return is_plain_fit(findings.setup) and (is_many or not findings.can_model)

    @functools.cached_property
    def screening(self) -> Screening | None:
        """None where probes of one parameter are impossible or needless."""
        findings = self.findings
        is_free = findings.domain.polytope is None and findings.start_loss is not None
        is_needless = self._is_informed or self.suits_sparse(findings.noisy)
        is_due = findings.can_model and is_free and not is_needless
        return Screening(findings, self.region.scale) if is_due else None

    @property
    def may_take_a_spell(self) -> bool:
        """Of descent. With integers alone and no noise, that would run points again."""
        return len(self.findings.domain.whole) < self.size and not self.needs_model

    @property
    def _is_informed(self) -> bool:
        """Whether runs made elsewhere are enough for a model to begin with."""
        added = (self.archive.has_role(ADDED) & self.archive.believed).sum()
        return bool(added > self.size + tuning.OPENING_RUNS)
