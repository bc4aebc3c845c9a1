"""What the trust-region search runs next: a step, or probes that mend the model or average noise.

`trust_region.py` reviews the step once it has been run.
"""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import PROBE, STEP
from asktell.methods.auto.model import identifiability, minimiser, settling
from asktell.methods.auto.model.design import Design
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.model.region import Region, Step
from asktell.methods.auto.proposal import Proposal, Slots, on_shared_seeds
from asktell.methods.auto.tuning import TINY


def has_converged(model: LocalModel, region: Region) -> bool:
    """Whether the region is too narrow to matter, promises nothing, or lies across an edge.

    Under noise it never has, since more runs would average more of it away.
    """
    frame = model.frame
    least = np.maximum(tuning.FINEST_RADIUS * frame.finest / region.scale, tuning.LEAST_RADIUS)
    is_narrow = bool((region.radius <= least)[frame.moving].all())
    is_on_an_edge = region.roughness > tuning.EDGE_ROUGHNESS and region.radius < tuning.EDGE_RADIUS
    has_stalled = region.stalls >= tuning.CONVERGED_STALLS
    return not model.findings.noisy and (is_narrow or has_stalled or is_on_an_edge)


def untried_neighbours(model: LocalModel, slots: Slots) -> Proposal:
    """The centre's most promising neighbours in its integers and categories."""
    frame, domain = model.frame, model.frame.domain
    points = minimiser.neighbours(frame, frame.centre, swaps=domain.polytope is not None)
    points = points[np.argsort(model.merits(points), kind="stable")]
    points = points[: 2 * len(domain.whole) + tuning.SPARE_SWAPS]
    return Proposal.of(list(filter(model.findings.is_new, points))[: slots.count(1)], PROBE)


def propose(model: LocalModel, region: Region, slots: Slots) -> tuple[Proposal, Region]:
    """The next runs, which are none if no new point is near, and the region that awaits them.

    The model has too few points     Probes.
    The last step failed             With one worker, a probe to mend the model.
    The step is worth a run          The step; for more workers, other steps and probes.
    It is not, without noise         Probes, and the region shrinks. This is a *stall*.
    It is not, under noise           Probes, around a step that is taken without a run. A stall too.
    The search is long and noisy     Opposite pairs, around a step that is taken without a run.
    Whole numbers are being settled  The leading plan and its challengers, on one seed.
    """
    findings, allowance, count = model.findings, slots.allowance, slots.count(1)
    design, in_pairs = Design(model, allowance.first_id), _runs_in_pairs(model, slots)
    caution = tuning.FINAL_CAUTION * allowance.share if findings.noisy else 1.0
    held = identifiability.towards_start(model) if findings.task.matches else None

    def best_point(reach: float) -> Array:
        return minimiser.best_point(model, reach, caution, findings.is_worth_running, held)

    step = best_point(tuning.REACH_AMONG_PAIRS if in_pairs else 1.0)
    level, merit = model.merits(np.array([region.centre, step]), caution).tolist()
    promised, is_ready = max(level - merit, TINY), _is_determined(model, allowance.limit)
    worthwhile = _is_worthwhile(model, step, level, promised)
    steps = []
    must_mend = region.step_failed and count == 1 and allowance.left > 2
    if is_ready and worthwhile and not (in_pairs or must_mend):
        further = map(best_point, tuning.STEP_REACHES)
        steps = _steps_apart(model, step, further, slots)
    # Under noise, a step that promises too little to be worth a run is taken without one.
    untried = is_ready and findings.noisy and (in_pairs or (not worthwhile and model.wall is None))
    is_run = bool(steps) and steps[0] is step
    judged = Step(
        step, region.centre, region.radius, promised, allowance.first_id if is_run else None
    )
    first, last = tuning.WIDEST_PAIRS
    if in_pairs:
        judged = attrs.evolve(judged, widest_pairs=first * (last / first) ** allowance.share)
    region = attrs.evolve(
        region,
        steps=region.steps + [judged] * bool(is_run or untried),
        caution=caution,
        step_failed=False,
        stalls=(region.stalls + 1) * (is_ready and not worthwhile),
    )
    around = region.steps[-1].point if region.steps else region.centre
    if in_pairs:
        return _pairs(design, around, in_pairs, slots), region
    if is_ready and settling.is_due(findings, allowance):
        around = steps[0] if steps else around
        plans = [around, *settling.challengers(model, around, caution)]
        points = [*plans, *design.probes(plans, around, slots.count(len(plans)) - len(plans))]
        roles = [STEP if steps else PROBE] + [PROBE] * (len(points) - 1)
        return Proposal(points, roles, on_shared_seeds(findings, points, slots)), region
    probes = design.probes(steps, around, count - len(steps))
    proposal = Proposal([*steps, *probes], [STEP] * len(steps) + [PROBE] * len(probes))
    if is_ready:
        return proposal, _adapted(model, region, slots, worthwhile)
    return proposal, region.resized(tuning.SHRINKING) if findings.hidden.mostly_bad(1) else region


def _steps_apart(
    model: LocalModel, step: Array, further: Iterator[Array], slots: Slots
) -> list[Array]:
    """The step, and for more workers longer and shorter ones; each apart from the others."""
    findings, count = model.findings, slots.count(1)
    out = [run.point for run in findings.archive.expected if run.role == STEP]
    tries, most, apart = count // tuning.RUNS_A_FURTHER_STEP, count, tuning.STEPS_APART
    if findings.archive.pending:
        most = min(count, math.ceil(tuning.SHARE_OF_STEPS * findings.setup.parallel) - len(out))
        tries, apart = len(tuning.STEP_REACHES), tuning.APART_FROM_PENDING
    steps: list[Array] = []
    for point in itertools.chain([step], itertools.islice(further, tries)) if most > 0 else ():
        *others, own = model.frame.offsets(np.array([*out, *steps, point]))
        gap = min((np.linalg.norm(other - own) for other in others), default=math.inf)
        if findings.is_worth_running(point) and gap > apart * np.linalg.norm(own):
            steps.append(point)
        if len(steps) == most:
            break
    return steps


def _is_determined(model: LocalModel, budget: int) -> bool:
    """Whether it has the points for a linear model, or half of the budget has gone to that."""
    polytope = model.frame.domain.polytope
    freedom = model.frame.size - (0 if polytope is None else int(polytope.equal.sum()))
    return len(model.sample.points) > min(freedom, budget // 2)


def _is_worthwhile(model: LocalModel, step: Array, level: float, promised: float) -> bool:
    """Whether a step promises a gain that its run could show beside noise and rounding."""
    findings, region = model.findings, model.region
    if not findings.noisy:
        rounding = 1e-12 * abs(level) + 1e-22 * abs((findings.start_loss or 0) - level)
        moves = (np.abs(step - region.centre) > tuning.LEAST_RADIUS * region.scale).any()
        return bool(promised > rounding and moves and findings.is_unknown(step))
    noise = model.noise
    if limits := model.limits:  # a near limit's noise blurs the way by so many radii
        radii = float((limits.noise / limits.spans * limits.within(limits.spans)).max())
        noise = math.hypot(noise, model.variation * radii)
    return promised > tuning.WORTH_A_RUN * noise


def _runs_in_pairs(model: LocalModel, slots: Slots) -> int:
    """The size of a block of opposite pairs, or 0. With many noisy runs, steps can be rare."""
    findings, budget = model.findings, slots.allowance.limit
    has_categories = len(findings.domain.categories) > 0
    is_coarse = has_categories or model.limits is not None or findings.is_binary
    is_long = budget > (tuning.LONG_AND_COARSE if is_coarse else tuning.LONG_SEARCH)
    wanted = budget // tuning.ROUNDS_OF_PAIRS * is_long
    if has_categories or slots.workers > tuning.MANY_WORKERS:
        wanted = max(wanted, tuning.FEWEST_IN_PAIRS)
    is_apt = findings.noisy and not settling.is_due(findings, slots.allowance)
    return slots.count(wanted) if wanted and is_apt else 0


def _pairs(design: Design, around: Array, count: int, slots: Slots) -> Proposal:
    """Each pair has a seed. In a long search it is run on several, so that the model holds all."""
    seeds = max(1, min(round(slots.allowance.limit / tuning.RUNS_A_SEED_OF_PAIRS), count // 2))
    pairs = np.repeat(design.pairs(around, math.ceil(count / 2 / seeds)), seeds, axis=0)
    alike = (pairs[:, 0] == pairs[:, 1]).all(axis=1)  # on one seed they would be one run
    groups = [slots.allowance.first_id + (i if alike[i // 2] else i - i % 2) for i in range(count)]
    return Proposal(list(pairs.reshape(-1, len(around))[:count]), [PROBE] * count, groups)


def _adapted(model: LocalModel, region: Region, slots: Slots, worthwhile: bool) -> Region:
    if not model.findings.noisy:
        weight = min(1, slots.count(1) / (model.frame.size + tuning.ROUGHNESS_MEMORY))
        seen = min(1.0, model.process.unexplained_share() / tuning.WHOLLY_ROUGH)
        region = attrs.evolve(region, roughness=(1 - weight) * region.roughness + weight * seen)
        if not worthwhile:
            return region.resized(tuning.SHRINKING_AT_A_STALL)
    if model.loss.curves_by_itself or model.limits:
        return region
    return attrs.evolve(region, shape=_stretched(model, region.shape, slots.workers))


def _stretched(model: LocalModel, shape: Array, runs: int) -> Array:
    """The shape, a little longer along the directions in which the loss curves least."""
    frame, findings = model.frame, model.findings
    real = ~np.isin(frame.moving, frame.domain.whole)
    if real.sum() < 2 or findings.size > tuning.MOST_SHAPED:
        return shape
    values, axes = np.linalg.eigh(model.hessian[np.ix_(real, real)])
    logs = np.log(
        np.abs(values) + tuning.SLOPE_AS_CURVATURE * np.linalg.norm(model.gradient) + TINY
    )
    logs = np.clip(logs - logs.mean(), -tuning.MOST_LOG_CURVATURE, tuning.MOST_LOG_CURVATURE)
    rate = tuning.SHAPING * runs / math.sqrt(3 + real.sum()) / (1 + findings.noisy)
    factors = np.exp(-min(rate, tuning.MOST_SHAPING) * logs)
    shape = shape.copy() if len(shape) else np.eye(findings.size)
    block = np.ix_(frame.moving[real], frame.moving[real])
    left, stretches, _ = np.linalg.svd(shape[block] @ (axes * factors))
    stretches = np.maximum(stretches, stretches[0] / tuning.MOST_STRETCH)
    shape[block] = left * (stretches / np.exp(np.log(stretches).mean())) @ left.T
    return shape
