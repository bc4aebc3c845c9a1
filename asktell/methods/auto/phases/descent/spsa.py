"""Simultaneous perturbation (Spall, 1992) with no gains to tune.

A step runs a centre and a few pairs of opposite probes around it, on one seed. Half of a pair's
difference is a directional *derivative*, and its sum less twice the centre is a *curvature*.
Derivatives move the iterate x, by the gains of `gains.py`. Curvatures give the Hessian of
`hessian.py`, which shapes the next probes in `probes.py`. The answer is a running average of the
iterates (Polyak and Juditsky, 1992). A step that went clearly wrong is undone, and now and then
`correction.py` looks at all the runs together.
"""

import math

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.archive import CENTRE, MINUS, NOISE_CHECK, PLUS, RIVAL, STEP
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.descent import correction, gains, rivals
from asktell.methods.auto.phases.descent.hessian import MOST_ROTATED, PAIRS_A_SEED, HessianFit
from asktell.methods.auto.phases.descent.multipliers import Multipliers
from asktell.methods.auto.phases.descent.probes import Box, Ellipsoid, without_categories
from asktell.methods.auto.phases.descent.state import PendingStep, Progress, check_step
from asktell.methods.auto.proposal import NOTHING, Proposal, Room
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Setup
from asktell.methods.domain import Domain
from asktell.methods.numerics.bases import orthonormal
from asktell.methods.numerics.guards import HUGE
from asktell.methods.placement import Rounder
from asktell.methods.streams import Purpose, Stream

FEWEST_RUNS = 3  # of a step
PAIRS_A_CHECK = 16  # between noise checks; more save runs, and notice a change later
CHECK_OFFSET = 1e-4  # of a probe's width, by which a noise check lies beside its centre
SECOND_CYCLE = 0.7  # of the width, for pairs on one seed beyond one for each parameter
UNEVEN_ENTRIES = 0.45  # the size of a perturbation's entry is 1 plus or minus this

# Wide probes drown the noise, and may meet steep walls or failures.
FIRST_REACH = 3.0  # radii of the region that the descent takes over from
REACH_RATES = (0.07, -0.22, 0.2)  # of its logarithm, a pair: any, a bad one, one with a bad centre
MOST_RATED_PAIRS, LEAST_REACH_FACTOR = 8, 0.05  # of a step, that count; the reach's least share
UNDOING_MARGIN, AFTER_UNDOING = 20, 0.3  # standard deviations of a rise; the reach's factor then
LEAST_CURVATURE = 1e-12  # of the loss, that a probe aims at, so that rounding does not hide it

AVERAGING = 5  # iterate k has a weight of about k to this power; more forgets the start sooner
STALEST_ROUNDS = 6  # of workers that do not wait, after which a step is given up
STALENESS = 2.0  # a derivative counts 1 / (1 + this times the widths that x has moved since)


def start(setup: Setup, standing: Standing) -> Progress:
    domain, multipliers = setup.domain, Multipliers.none(len(setup.task.equalities))
    scale, categories = (
        without_categories(domain, standing.scale),
        standing.centre[domain.categories],
    )
    box, size = Box(domain, scale, categories), len(scale)
    x, zeros = box.clip(box.inward(standing.centre)), np.zeros(size)
    hessian_fit, factor = HessianFit.empty(size), correction.usual_width_factor(size)
    reach_factor = min(FIRST_REACH * standing.radius, 1.0)
    return Progress(
        scale,
        x,
        x,
        zeros,
        zeros,
        zeros + 1,
        hessian_fit,
        factor,
        categories,
        multipliers,
        reach_factor=reach_factor,
    )


def outward(domain: Domain, progress: Progress, x: Array) -> Array:
    return Box(domain, progress.scale, progress.categories).outward(x)


def propose(evidence: Evidence, progress: Progress, room: Room, checks: int) -> Proposal:
    """The next step's runs, with at least so many noise checks; none if the budget has no room."""
    a_seed = 1 + 2 * min(len(progress.x), PAIRS_A_SEED)
    checks = checks or int(2 * progress.planned < a_seed or progress.planned >= progress.check_due)
    others = rivals.wanted(evidence, progress, a_seed // 2)
    if (count := room.count(a_seed + checks + len(others))) < FEWEST_RUNS:
        # Without noise, the last runs can still show how good the iterate is.
        ends = [outward(evidence.domain, progress, x) for x in (progress.average, progress.x)]
        return NOTHING if evidence.noisy else Proposal.of(map(evidence.domain.allowed, ends), STEP)
    count -= len(others := others[: count - FEWEST_RUNS])
    checks *= count >= FEWEST_RUNS + checks
    centres = max(1, (count - checks) // a_seed) if evidence.noisy else 1
    centres += (count - checks - centres) % 2
    roles = [CENTRE, *[NOISE_CHECK] * checks, *[RIVAL] * len(others)]
    for k, own in enumerate(np.array_split(range((count - checks - centres) // 2), centres)):
        roles += [CENTRE] * (k > 0) + [PLUS, MINUS] * len(own)
    step = StepOfPairs(
        evidence, progress, PendingStep(roles, list(room.allowance), progress.x, progress.planned)
    )
    points = step.points()
    for row, categories in enumerate(others, 1 + checks):
        points[row, evidence.domain.categories] = categories
    # A noise check is read beside the run before it, so it waits for a centre that is run.
    kept = [i for i, role in enumerate(roles) if role != NOISE_CHECK]
    if evidence.is_worth_running(points[0]):
        return Proposal(points, roles, step.groups)
    return Proposal(points[kept], [roles[i] for i in kept], [step.groups[i] for i in kept])


def awaiting(progress: Progress, roles: list[str], runs: Array, allowance: Allowance) -> Progress:
    """The progress once this step has been handed out."""
    check_step(roles, runs)
    step = PendingStep(roles, list(allowance), progress.x, progress.planned, runs)
    planned = progress.planned + roles.count(PLUS)
    check_due = planned + PAIRS_A_CHECK if NOISE_CHECK in roles else progress.check_due
    return attrs.evolve(
        progress, steps=[*progress.steps, step], planned=planned, check_due=check_due
    )


def withdraw(progress: Progress, steps: list[PendingStep]) -> None:
    """Do without these. What their runs give still serves the correction."""
    progress.steps = [step for step in progress.steps if step not in steps]
    progress.pairs += sum(step.roles.count(PLUS) for step in steps)


def update(evidence: Evidence, progress: Progress) -> None:
    """Take each step whose runs are now all in, unless so many have come since that it is stale."""
    archive, out = evidence.archive, set(evidence.archive.out)
    workers = max(evidence.setup.parallel, len(out))  # a caller may keep more out than it said
    oldest = archive.ids.max() - STALEST_ROUNDS * workers if out else -math.inf
    withdraw(progress, [own for own in progress.steps if max(own.ids) + len(own.ids) < oldest])
    while back := next((own for own in progress.steps if out.isdisjoint(own.ids)), None):
        progress.steps = [own for own in progress.steps if own is not back]
        _take(evidence, progress, back)


def _take(evidence: Evidence, progress: Progress, back: PendingStep) -> None:
    archive, allowance = evidence.archive, Allowance(*back.allowance)
    if not np.isin(back.runs, archive.ids).all():  # the archive no longer has them all
        return
    step, order = StepOfPairs(evidence, progress, back), np.argsort(archive.ids)
    rows = order[np.searchsorted(archive.ids[order], back.runs)]
    usable = (archive.believed & ~evidence.hidden.bad)[rows]
    usable &= ~archive.has_role(RIVAL)[rows]
    step.take(archive.points[rows], np.where(usable[:, None], archive.results(rows), np.nan))
    allowance = allowance._replace(spent=allowance.spent + len(rows))
    # The answer is fixed when the last run goes out, which may be some steps before it is back.
    ahead = 2 * (progress.planned - progress.pairs) + len(archive.pending)
    is_last = allowance.left < FEWEST_RUNS + ahead
    is_due = is_last or allowance.spent >= progress.correction_due
    if is_due and evidence.size <= correction.MOST_CORRECTED:
        correction.correct(evidence, progress, step.probes, allowance)
    progress.categories = rivals.winner(evidence, progress, allowance.share)


def perturbations(seed: int, size: int, first: int, count: int) -> Array:
    """So many rows of an endless table, as [pair, parameter], with a mean square of 1.

    For a few parameters, each cycle of rows is a random rotation. For many, a row has random signs,
    and entries of two sizes: one size could not tell the diagonal of the Hessian from its trace.
    """
    stream, uneven = Stream(seed, Purpose.DIRECTIONS), UNEVEN_ENTRIES
    if size > MOST_ROTATED:
        signs = stream.signs(2 * first, 2 * count, size)
        return (signs[::2] + uneven * signs[1::2]) / math.hypot(1, uneven)
    starts = range(first - first % size, first + count, size)
    cycles = [stream.normals(k, size, size) for k in starts]
    return math.sqrt(size) * np.vstack([*map(orthonormal, cycles)])[first % size :][:count]


class StepOfPairs:
    """Each centre is followed by the runs that share its seed: noise checks, and pairs."""

    def __init__(self, evidence: Evidence, progress: Progress, step: PendingStep) -> None:
        names, allowance = np.array(step.roles), Allowance(*step.allowance)
        self._evidence, self._progress, self._allowance = evidence, progress, allowance
        self._centres = np.flatnonzero(names == CENTRE)
        self._checks = np.flatnonzero(names == NOISE_CHECK)
        self._pairs = np.flatnonzero(names == PLUS)[:, None] + np.arange(2)  # [pair, side]
        self._centre_of = self._centres[np.cumsum(names == CENTRE) - 1]  # for every run
        self.groups: list[int] = (allowance.first_id + self._centre_of).tolist()
        self.probes = Ellipsoid(evidence.domain, progress, step.x, allowance.share)
        self._directions = perturbations(
            evidence.setup.seed, len(progress.x), step.first_pair, len(self._pairs)
        )

    def points(self) -> Array:
        domain, probes, pairs = self._evidence.domain, self.probes, self._pairs
        # A second cycle on one seed is narrower, or with one parameter it would be the first again.
        centres = self._centre_of[pairs[:, 0]]
        cycles = (np.arange(len(pairs)) - np.searchsorted(centres, centres)) // len(probes.centre)
        offsets = probes.offsets(self._directions) * SECOND_CYCLE ** cycles[:, None]
        points = np.zeros((len(self.groups), len(probes.centre)))
        points[pairs[:, 0]], points[pairs[:, 1]] = offsets, -offsets
        points[self._checks] = CHECK_OFFSET * points[pairs.ravel()[: len(self._checks)]]
        points = probes.box.outward(probes.centre + points)
        if len(domain.whole):
            rounder = Rounder(domain, self._evidence.setup.seed)
            rounder.round(points[:, None], self.groups)
            rounder.separate(paired := points[pairs], probes.box.widened(self._directions, 0))
            points[pairs] = paired
            points[:, domain.categories] = self._progress.categories
        return domain.allowed(points, probes.outward_widths)

    def take(self, points: Array, results: Array) -> None:
        """Move the state on by the step's runs, as [run, column]. NaN marks a bad run."""
        progress, pairs = self._progress, self._pairs
        # A seed's luck is in its level and its derivatives, so it must not set its own multipliers.
        losses = progress.multipliers.lagrangian(results)
        steps = self._allowance.limit / len(results)
        progress.multipliers.learn(
            results, pairs, self._centres, steps, self._evidence.active_limits
        )
        losses = losses if progress.averaged else progress.multipliers.lagrangian(results)
        progress.pairs += len(pairs)
        broken = np.isnan(losses[pairs]).any(axis=1).mean()
        lost = np.isnan(losses[self._centres]).mean()
        if np.isfinite(losses).any():
            progress.unit = progress.unit or float(np.nanmax(losses) - np.nanmin(losses))
            # Probes narrow while they go bad more often than the centre does, and else widen again.
            rate = np.dot(REACH_RATES, [1, broken, lost]) * min(len(pairs), MOST_RATED_PAIRS)
            progress.reach_factor = min(progress.reach_factor * math.exp(rate), 1.0)
        all_bad = lost == 1 and broken >= 0.5
        went_wrong = (
            self._is_stranded(losses)
            if all_bad
            else self._has_risen(progress.multipliers.penalised(results))
        )
        if progress.unit:
            sides = self.probes.box.inward(points[pairs])
            self._descend(sides, np.clip(losses / progress.unit, -HUGE, HUGE))
        if went_wrong:
            withdraw(progress, progress.steps)  # they were planned where it went wrong
            progress.x = progress.average = progress.safe
            progress.step_factor, progress.reach_factor = 1.0, progress.reach_factor * AFTER_UNDOING
        progress.reach_factor = max(progress.reach_factor, LEAST_REACH_FACTOR)

    def _is_stranded(self, losses: Array) -> bool:
        """The centre and most pairs were bad: whether the place is to blame, and not the seed."""
        progress, box, hidden = self._progress, self.probes.box, self._evidence.hidden
        if not len(progress.safe) or np.array_equal(
            self.probes.x, progress.safe
        ):  # there is no step to blame
            progress.safe = box.clip(box.inward(self._evidence.best_point))
        return bool(np.isfinite(losses).any() or hidden.safe_side or not hidden.by_chance)

    def _has_risen(self, losses: Array) -> bool:
        """Whether the last step clearly gave back half of all the gain. If not, x is now safe."""
        progress = self._progress
        probes = self.probes
        level = float(np.fmin.reduce(losses[self._centres]))
        if math.isnan(level):
            return False
        # Where some probes fall, the ground may be rough enough for a good step to rise.
        margin = 2 * (level - float(np.nanmin(losses)))
        noise = progress.multipliers.noise(self._evidence.noise)
        if len(progress.safe) and level <= progress.ceiling + UNDOING_MARGIN * noise:
            progress.ceiling = min(progress.ceiling, (progress.first_level + level) / 2 + margin)
        elif len(progress.safe) and not np.array_equal(probes.x, progress.safe):
            return True
        else:  # this is the start, though a bound may have pushed the centre off it
            pushed = probes.distance(probes.centre - probes.x)
            margin += 2 * (float(np.nanmax(losses)) - level) * pushed
            progress.first_level = progress.ceiling = level + margin
        progress.safe = probes.x
        return False

    def _descend(self, sides: Array, losses: Array) -> None:
        """`sides` are the pairs' points as [pair, side, parameter], as rounding has left them."""
        progress, probes, allowance, pairs = (
            self._progress,
            self.probes,
            self._allowance,
            self._pairs,
        )
        measured, centres = np.subtract(*losses[pairs].T) / 2, self._centre_of[pairs[:, 0]]
        curvatures = losses[pairs].sum(axis=1) - 2 * losses[centres]
        offsets = (sides[:, 0] - sides[:, 1]) / 2
        least_curvature = LEAST_CURVATURE * float(np.nanmin(np.abs(losses), initial=HUGE))
        if np.mean(measured == 0) >= 0.5:  # too narrow for the loss to notice, as with counts
            progress.most_curvature = least_curvature = min(2 * progress.most_curvature, HUGE)
        # The Hessian carries each derivative from the middle of its pair to x.
        middles = sides[:, 1] + offsets
        derivatives = measured - (probes.hessian.times(offsets) * (middles - progress.x)).sum(
            axis=1
        )
        if not (size := gains.derivative_size(progress, derivatives)):
            return
        if (known := np.isfinite(curvatures)).any():
            ids = allowance.first_id + centres[known]
            progress.hessian_fit.learn(
                curvatures[known], ids, offsets[known], probes.centre, size, probes.reach
            )
        derivatives, measured = np.clip(
            np.nan_to_num([derivatives, measured]) / size, -tuning.CLEARLY, tuning.CLEARLY
        )
        # The share of a derivative that is noise which narrower probes would not lessen.
        unshared = progress.multipliers.unshared_noise(self._evidence.noise)
        noise = float(self._evidence.noisy)
        if unshared is not None:
            noise = min(unshared / math.sqrt(2) / progress.unit / size, 1.0)
        gains.adapt_bound_widths(progress, probes, measured, self._directions, allowance.share)
        # Other steps may have moved x since these derivatives were planned, and then they say less.
        trust = 1 / (1 + STALENESS * probes.distance(progress.x - probes.x))
        gains.adapt_step_factor(progress, derivatives * trust, self._directions)
        gains.adapt_curvature(progress, size, noise, least_curvature)
        progress.step = gains.step_length(
            progress, probes, allowance, derivatives, offsets, size, noise
        )
        progress.x = probes.moved(
            progress.x, np.nan_to_num(-progress.step * trust * derivatives @ offsets)
        )
        progress.width, progress.averaged = (
            float(np.sqrt(np.mean(probes.widths**2))),
            progress.averaged + 1,
        )
        # Where runs go bad, only a point that has given a result is safe to recommend.
        x = progress.safe if self._evidence.hidden.bad.any() and len(progress.safe) else progress.x
        lag = (progress.average - x) * (progress.averaged - 1) / (progress.averaged + AVERAGING)
        # An iterate that has left its average a width behind is travelling, not jittering.
        progress.average = x + lag / max(1.0, probes.distance(lag))
