"""What the trust region runs next: a step, or probes that mend the model or average noise."""

import itertools
import math
from typing import Generic

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import PROBE, STEP
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.frame import STEP_REACHES
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.phase import Decision
from asktell.methods.auto.phases.trust_region import identifiability
from asktell.methods.auto.phases.trust_region.design import ProbeDesign
from asktell.methods.auto.phases.trust_region.region import R, Step, resized
from asktell.methods.auto.phases.trust_region.shape import stretched
from asktell.methods.auto.proposal import Proposal, Room
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics.guards import TINY

LEAST_RADIUS = 1e-9  # scales; a shorter step changes only a result's last digits
WORTH_A_RUN = 0.15  # of the noise; a step that promises less is taken without a run
SHRINKING_AT_A_STALL = 0.3  # without noise; the model can only be wrong nearer to the centre
WHOLLY_ROUGH = 0.02  # the share of the variance that is unexplained at a roughness of 1
ROUGHNESS_MEMORY = 4  # runs, beyond one a parameter, over which the roughness is averaged

# More workers run longer and shorter steps too, which leaves fewer of them for probes.
RUNS_A_FURTHER_STEP = 3
STEPS_APART, APART_FROM_PENDING = 0.05, 0.2  # of a step's length, from the other steps
SHARE_OF_STEPS = 0.5  # of workers that do not wait

# Opposite pairs average noise best, but take a step only once a block.
LONG_SEARCH, MANY_WORKERS = 1000, 16  # the budget, or the workers, from which they are run
ROUNDS_OF_PAIRS, FEWEST_IN_PAIRS = 40, 4  # blocks in the budget; runs in a block
RUNS_A_SEED_OF_PAIRS = 520  # of the budget; a pair on several seeds is still one point of the model
REACH_AMONG_PAIRS = 0.7  # radii, of a step, which stays inside the pairs that it rests on
# Scales, at the budget's start and end. A wide quadratic takes a probability's tail for a slope.
WIDEST_PAIRS = (0.25, 0.1)


class Stepper(Generic[R]):
    """Plans one block from the reviewed model.

    If                               Then it runs
    the model has too few points     probes.
    the last step failed             with one worker, a probe to mend the model.
    the step is worth a run          the step; for more workers, other steps and probes.
    it is not, without noise         probes, and the region shrinks. This is a *stall*.
    it is not, under noise           probes, around a step that is taken without a run. A stall too.
    the search is long and noisy     opposite pairs, around a step that is taken without a run.
    """

    def __init__(self, model: LocalModel, standing: Standing, region: R, room: Room) -> None:
        self._model, self._evidence = model, model.evidence
        self._standing, self._region, self._room = standing, region, room
        self._design = ProbeDesign(model, room.allowance.first_id)
        self._held = identifiability.towards_start(model) if model.evidence.task.matches else None
        self._margin = tuning.FINAL_MARGIN * room.allowance.share if model.evidence.noisy else 1.0

    def decision(self) -> Decision:
        """No runs at all means that no new point is near."""
        evidence, model, standing, region = (
            self._evidence,
            self._model,
            self._standing,
            self._region,
        )
        room, allowance, in_pairs = self._room, self._room.allowance, self._runs_in_pairs()
        point = self._best_point(REACH_AMONG_PAIRS if in_pairs else 1.0)
        level, merit = model.merits(np.array([standing.centre, point]), self._margin).tolist()
        promised, is_ready = max(level - merit, TINY), self._is_determined()
        worthwhile = self._is_worthwhile(point, level, promised)
        must_mend = region.step_failed and room.count(1) == 1 and allowance.left > 2
        is_stepping = is_ready and worthwhile and not (in_pairs or must_mend)
        steps = self._steps_apart(point) if is_stepping else []

        is_run = bool(steps) and steps[0] is point
        needs_no_run = in_pairs or (not worthwhile and model.wall is None)
        run_id, (first, last) = allowance.first_id if is_run else None, WIDEST_PAIRS
        widest = first * (last / first) ** allowance.share if in_pairs else 0.0
        step = Step(point, standing.centre, standing.radius, promised, run_id, widest)
        region = attrs.evolve(
            region,
            steps=region.steps
            + [step] * bool(is_run or (is_ready and evidence.noisy and needs_no_run)),
            margin=self._margin,
            step_failed=False,
            stalls=(region.stalls + 1) * (is_ready and not worthwhile),
        )

        around = region.steps[-1].point if region.steps else standing.centre
        if in_pairs:
            return Decision(self._pairs(around, in_pairs), region, standing)
        probes = self._design.probes(steps, around, room.count(1) - len(steps))
        proposal = Proposal([*steps, *probes], [STEP] * len(steps) + [PROBE] * len(probes))
        if is_ready:
            standing, region = self._adapted(region, worthwhile)
        elif evidence.hidden.mostly_bad(1):
            standing, region = resized(standing, region, tuning.SHRINKING)
        return Decision(proposal, region, standing)

    def _best_point(self, reach: float) -> Array:
        is_wanted, categories = self._evidence.is_worth_running, not self._region.keeps_category
        return minimiser.best_point(
            self._model, reach, self._margin, is_wanted, self._held, categories
        )

    def _is_determined(self) -> bool:
        """Whether a linear model has its points, or half of the budget has gone on them."""
        frame, feasible = self._model.frame, self._evidence.domain.feasible_set
        freedom = frame.size - (0 if feasible is None else int(feasible.equal.sum()))
        return len(self._model.sample.points) > min(freedom, self._room.allowance.limit // 2)

    def _is_worthwhile(self, point: Array, level: float, promised: float) -> bool:
        """Whether a step promises a gain that its run could show beside noise and rounding."""
        evidence, model, standing = self._evidence, self._model, self._standing
        if not evidence.noisy:
            rounding = 1e-12 * abs(level) + 1e-22 * abs((evidence.start_loss or 0) - level)
            moves = (np.abs(point - standing.centre) > LEAST_RADIUS * standing.scale).any()
            return bool(promised > rounding and moves and evidence.is_unknown(point))
        noise = model.noise
        if (
            limits := model.limits
        ):  # a near limit's noise leaves its place in doubt by so many radii
            radii = float(
                (limits.noise / limits.variations * limits.within(limits.variations)).max()
            )
            noise = math.hypot(noise, model.variation * radii)
        return promised > WORTH_A_RUN * noise

    def _steps_apart(self, first: Array) -> list[Array]:
        """The step, and for more workers longer and shorter ones; each apart from the others."""
        evidence, count = self._evidence, self._room.count(1)
        out = [run.point for run in evidence.archive.expected if run.role == STEP]
        tries, most, apart = count // RUNS_A_FURTHER_STEP, count, STEPS_APART
        if evidence.archive.pending:
            most = min(count, math.ceil(SHARE_OF_STEPS * evidence.setup.parallel) - len(out))
            tries, apart = len(STEP_REACHES), APART_FROM_PENDING
        steps: list[Array] = []
        further = map(self._best_point, STEP_REACHES[:tries])
        for point in itertools.chain([first], further) if most > 0 else ():
            *others, own = self._model.frame.offsets(np.array([*out, *steps, point]))
            gap = min((np.linalg.norm(other - own) for other in others), default=math.inf)
            if evidence.is_worth_running(point) and gap > apart * np.linalg.norm(own):
                steps.append(point)
            if len(steps) == most:
                break
        return steps

    def _runs_in_pairs(self) -> int:
        """The size of a block of opposite pairs, or 0 if the runs are not to go in pairs."""
        evidence, room, budget = self._evidence, self._room, self._room.allowance.limit
        has_categories = len(evidence.domain.categories) > 0
        is_coarse = has_categories or self._model.limits is not None or evidence.is_binary
        is_long = budget > (tuning.LONG_BUDGET if is_coarse else LONG_SEARCH)
        wanted = budget // ROUNDS_OF_PAIRS * is_long
        if has_categories or room.workers > MANY_WORKERS:
            wanted = max(wanted, FEWEST_IN_PAIRS)
        return room.count(wanted) if wanted and evidence.noisy else 0

    def _pairs(self, around: Array, count: int) -> Proposal:
        """Each pair has a seed; or in a long search several, so that the model holds all runs."""
        allowance = self._room.allowance
        seeds = max(1, min(round(allowance.limit / RUNS_A_SEED_OF_PAIRS), count // 2))
        pairs = np.repeat(self._design.pairs(around, math.ceil(count / 2 / seeds)), seeds, axis=0)
        alike = (pairs[:, 0] == pairs[:, 1]).all(axis=1)  # on one seed they would be one run
        groups = [allowance.first_id + (i if alike[i // 2] else i - i % 2) for i in range(count)]
        return Proposal(list(pairs.reshape(-1, len(around))[:count]), [PROBE] * count, groups)

    def _adapted(self, region: R, worthwhile: bool) -> tuple[Standing, R]:
        """With the roughness that the model shows, and a smaller radius or a new shape."""
        model, room = self._model, self._room
        if not self._evidence.noisy:
            weight = min(1, room.count(1) / (model.frame.size + ROUGHNESS_MEMORY))
            seen = min(1.0, model.process.unexplained_share() / WHOLLY_ROUGH)
            region = attrs.evolve(region, roughness=(1 - weight) * region.roughness + weight * seen)
            if not worthwhile:
                return resized(self._standing, region, SHRINKING_AT_A_STALL)
        if model.loss.has_gauss_newton or model.limits:
            return self._standing, region
        return self._standing, attrs.evolve(
            region, shape=stretched(model, region.shape, room.workers)
        )
