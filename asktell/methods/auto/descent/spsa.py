"""Simultaneous perturbation (Spall, 1992) with no gains to tune.

A step runs a centre and a few pairs of opposite probes around it, on one seed. Half of a pair's
difference is a *slope*, and its sum less twice the centre is a *bend*. Slopes move the iterate x,
by the gains of `gains.py`. Bends give the Hessian of `hessian.py`, which shapes the next probes in
`probes.py`. The answer is a running average of the iterates (Polyak and Juditsky, 1992). A step
that went clearly wrong is undone, and now and then `correction.py` looks at all the runs together.
"""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.archive import CENTRE, MINUS, NOISE_CHECK, PLUS, RIVAL, STEP
from asktell.methods.auto.descent import correction, gains, rivals
from asktell.methods.auto.descent.hessian import HessianState
from asktell.methods.auto.descent.prices import Prices
from asktell.methods.auto.descent.probes import Box, Ellipsoid, without_categories
from asktell.methods.auto.descent.state import DescentState, OpenStep
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.design import orthonormal
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import NOTHING, Proposal, Slots
from asktell.methods.auto.tuning import HUGE
from asktell.methods.contract import Allowance, Setup
from asktell.methods.domain import Domain
from asktell.methods.placement import Rounder
from asktell.methods.streams import Purpose, Stream

FEWEST_RUNS = 3  # of a step


def start(setup: Setup, region: Region) -> DescentState:
    domain, prices = setup.domain, Prices.none(len(setup.task.equalities))
    scale, categories = without_categories(domain, region.scale), region.centre[domain.categories]
    box, size = Box(domain, scale, categories), len(scale)
    x, zeros = box.clip(box.inward(region.centre)), np.zeros(size)
    curvature, factor = HessianState.empty(size), correction.usual_width_factor(size)
    reach_factor = min(tuning.FIRST_REACH * region.radius, 1.0)
    return DescentState(
        scale,
        x,
        x,
        zeros,
        zeros,
        zeros + 1,
        curvature,
        factor,
        categories,
        prices,
        reach_factor=reach_factor,
    )


def outward(domain: Domain, state: DescentState, x: Array) -> Array:
    return Box(domain, state.scale, state.categories).outward(x)


def propose(findings: Findings, state: DescentState, slots: Slots, checks: int) -> Proposal:
    """The next step's runs, with at least so many noise checks; none if the budget has no room."""
    a_seed = 1 + 2 * min(len(state.x), tuning.PAIRS_A_SEED)
    checks = checks or int(2 * state.planned < a_seed or state.planned >= state.check_due)
    others = rivals.wanted(findings, state, a_seed // 2)
    if (count := slots.count(a_seed + checks + len(others))) < FEWEST_RUNS:
        # Without noise, the last runs can still show how good the iterate is.
        ends = [outward(findings.domain, state, x) for x in (state.average, state.x)]
        return NOTHING if findings.noisy else Proposal.of(map(findings.domain.allowed, ends), STEP)
    count -= len(others := others[: count - FEWEST_RUNS])
    checks *= count >= FEWEST_RUNS + checks
    centres = max(1, (count - checks) // a_seed) if findings.noisy else 1
    centres += (count - checks - centres) % 2
    roles = [CENTRE, *[NOISE_CHECK] * checks, *[RIVAL] * len(others)]
    for k, own in enumerate(np.array_split(range((count - checks - centres) // 2), centres)):
        roles += [CENTRE] * (k > 0) + [PLUS, MINUS] * len(own)
    step = StepOfPairs(
        findings, state, OpenStep(roles, list(slots.allowance), state.x, state.planned)
    )
    points = step.points()
    for row, categories in enumerate(others, 1 + checks):
        points[row, findings.domain.categories] = categories
    # A noise check is read beside the run before it, so it waits for a centre that is run.
    kept = [i for i, role in enumerate(roles) if role != NOISE_CHECK]
    if findings.is_worth_running(points[0]):
        return Proposal(points, roles, step.groups)
    return Proposal(points[kept], [roles[i] for i in kept], [step.groups[i] for i in kept])


def commit(state: DescentState, roles: list[str], runs: Array, allowance: Allowance) -> None:
    if roles:
        step = OpenStep(roles, list(allowance), state.x, state.planned, runs)
        state.steps = [*state.steps, step]
        state.planned += roles.count(PLUS)
        if NOISE_CHECK in roles:
            state.check_due = state.planned + tuning.PAIRS_A_CHECK


def withdraw(state: DescentState, steps: list[OpenStep]) -> None:
    """Do without these. What their runs give still serves the correction."""
    state.steps = [step for step in state.steps if step not in steps]
    state.pairs += sum(step.roles.count(PLUS) for step in steps)


def update(findings: Findings, state: DescentState) -> None:
    """Take each step whose runs are now all in, unless so many have come since that it is stale."""
    archive, out = findings.archive, set(findings.archive.out)
    workers = max(findings.setup.parallel, len(out))  # a caller may keep more out than it said
    oldest = archive.ids.max() - tuning.STALEST_ROUNDS * workers if out else -math.inf
    withdraw(state, [own for own in state.steps if max(own.ids) + len(own.ids) < oldest])
    while back := next((own for own in state.steps if out.isdisjoint(own.ids)), None):
        state.steps = [own for own in state.steps if own is not back]
        _take(findings, state, back)


def _take(findings: Findings, state: DescentState, back: OpenStep) -> None:
    archive, allowance = findings.archive, Allowance(*back.allowance)
    if not np.isin(back.runs, archive.ids).all():  # the archive no longer has them all
        return
    step, order = StepOfPairs(findings, state, back), np.argsort(archive.ids)
    rows = order[np.searchsorted(archive.ids[order], back.runs)]
    usable = (archive.believed & ~findings.hidden.bad)[rows]
    usable &= ~archive.has_role(RIVAL)[rows]
    step.take(archive.points[rows], np.where(usable[:, None], archive.results(rows), np.nan))
    allowance = allowance._replace(spent=allowance.spent + len(rows))
    # The answer is fixed when the last run goes out, which may be some steps before it is back.
    ahead = 2 * (state.planned - state.pairs) + len(archive.pending)
    is_last = allowance.left < FEWEST_RUNS + ahead
    is_due = is_last or allowance.spent >= state.correction_due
    if is_due and findings.size <= tuning.MOST_CORRECTED:
        correction.correct(findings, state, step.probes, allowance)
    state.categories = rivals.winner(findings, state, allowance.share)


def perturbations(seed: int, size: int, first: int, count: int) -> Array:
    """So many rows of an endless table, as [pair, parameter], with a mean square of 1.

    For a few parameters, each cycle of rows is a random rotation. For many, a row has random signs,
    and entries of two sizes: one size could not tell the diagonal of the Hessian from its trace.
    """
    stream, uneven = Stream(seed, Purpose.DIRECTIONS), tuning.UNEVEN_ENTRIES
    if size > tuning.MOST_ROTATED:
        signs = stream.signs(2 * first, 2 * count, size)
        return (signs[::2] + uneven * signs[1::2]) / math.hypot(1, uneven)
    starts = range(first - first % size, first + count, size)
    cycles = [stream.normals(k, size, size) for k in starts]
    return math.sqrt(size) * np.vstack([*map(orthonormal, cycles)])[first % size :][:count]


class StepOfPairs:
    """Each centre is followed by the runs that share its seed: noise checks, and pairs."""

    def __init__(self, findings: Findings, state: DescentState, step: OpenStep) -> None:
        names, allowance = np.array(step.roles), Allowance(*step.allowance)
        self._findings, self._state, self._allowance = findings, state, allowance
        self._centres = np.flatnonzero(names == CENTRE)
        self._checks = np.flatnonzero(names == NOISE_CHECK)
        self._pairs = np.flatnonzero(names == PLUS)[:, None] + np.arange(2)  # [pair, side]
        self._centre_of = self._centres[np.cumsum(names == CENTRE) - 1]  # for every run
        self.groups: list[int] = (allowance.first_id + self._centre_of).tolist()
        self.probes = Ellipsoid(findings.domain, state, step.x, allowance.share)
        self._directions = perturbations(
            findings.setup.seed, len(state.x), step.first_pair, len(self._pairs)
        )

    def points(self) -> Array:
        domain, probes, pairs = self._findings.domain, self.probes, self._pairs
        # A second cycle on one seed is narrower, or with one parameter it would be the first again.
        centres = self._centre_of[pairs[:, 0]]
        cycles = (np.arange(len(pairs)) - np.searchsorted(centres, centres)) // len(probes.centre)
        offsets = probes.offsets(self._directions) * tuning.SECOND_CYCLE ** cycles[:, None]
        points = np.zeros((len(self.groups), len(probes.centre)))
        points[pairs[:, 0]], points[pairs[:, 1]] = offsets, -offsets
        points[self._checks] = tuning.CHECK_OFFSET * points[pairs.ravel()[: len(self._checks)]]
        points = probes.box.outward(probes.centre + points)
        if len(domain.whole):
            rounder = Rounder(domain, self._findings.setup.seed)
            rounder.round(points[:, None], self.groups)
            rounder.separate(paired := points[pairs], probes.box.widened(self._directions, 0))
            points[pairs] = paired
            points[:, domain.categories] = self._state.categories
        return domain.allowed(points, probes.outward_widths)

    def take(self, points: Array, results: Array) -> None:
        """Move the state on by the step's runs, as [run, column]. NaN marks a bad run."""
        state, pairs = self._state, self._pairs
        # A seed's luck is in its level and its slopes alike, so it must not set its own prices.
        losses = state.prices.lagrangian(results)
        steps = self._allowance.limit / len(results)
        state.prices.learn(results, pairs, self._centres, steps, self._findings.active_limits)
        losses = losses if state.averaged else state.prices.lagrangian(results)
        state.pairs += len(pairs)
        broken = np.isnan(losses[pairs]).any(axis=1).mean()
        lost = np.isnan(losses[self._centres]).mean()
        if np.isfinite(losses).any():
            state.unit = state.unit or float(np.nanmax(losses) - np.nanmin(losses))
            # Probes narrow while they go bad more often than the centre does, and else widen again.
            rate = np.dot(tuning.REACH_RATES, [1, broken, lost]) * min(
                len(pairs), tuning.MOST_RATED_PAIRS
            )
            state.reach_factor = min(state.reach_factor * math.exp(rate), 1.0)
        all_bad = lost == 1 and broken >= 0.5
        went_wrong = (
            self._is_stranded(losses)
            if all_bad
            else self._has_risen(state.prices.penalised(results))
        )
        if state.unit:
            sides = self.probes.box.inward(points[pairs])
            self._descend(sides, np.clip(losses / state.unit, -HUGE, HUGE))
        if went_wrong:
            withdraw(state, state.steps)  # they were planned where it went wrong
            state.x = state.average = state.safe
            state.step_factor, state.reach_factor = 1.0, state.reach_factor * tuning.AFTER_UNDOING
        state.reach_factor = max(state.reach_factor, tuning.LEAST_REACH_FACTOR)

    def _is_stranded(self, losses: Array) -> bool:
        """The centre and most pairs were bad: whether the place is to blame, and not the seed."""
        state, box, hidden = self._state, self.probes.box, self._findings.hidden
        if not len(state.safe) or np.array_equal(
            self.probes.x, state.safe
        ):  # there is no step to blame
            state.safe = box.clip(box.inward(self._findings.best_point))
        return bool(np.isfinite(losses).any() or hidden.safe_side or not hidden.by_chance)

    def _has_risen(self, losses: Array) -> bool:
        """Whether the last step clearly gave back half of all the gain. If not, x is now safe."""
        state = self._state
        probes = self.probes
        level = float(np.fmin.reduce(losses[self._centres]))
        if math.isnan(level):
            return False
        # Where some probes fall, the ground may be rough enough for a good step to rise.
        margin = 2 * (level - float(np.nanmin(losses)))
        noise = state.prices.noise(self._findings.noise)
        if len(state.safe) and level <= state.ceiling + tuning.UNDOING_MARGIN * noise:
            state.ceiling = min(state.ceiling, (state.first_level + level) / 2 + margin)
        elif len(state.safe) and not np.array_equal(probes.x, state.safe):
            return True
        else:  # this is the start, though a bound may have pushed the centre off it
            pushed = probes.distance(probes.centre - probes.x)
            margin += 2 * (float(np.nanmax(losses)) - level) * pushed
            state.first_level = state.ceiling = level + margin
        state.safe = probes.x
        return False

    def _descend(self, sides: Array, losses: Array) -> None:
        """`sides` are the pairs' points as [pair, side, parameter], as rounding has left them."""
        state, probes, allowance, pairs = self._state, self.probes, self._allowance, self._pairs
        measured, centres = np.subtract(*losses[pairs].T) / 2, self._centre_of[pairs[:, 0]]
        bends = losses[pairs].sum(axis=1) - 2 * losses[centres]
        offsets = (sides[:, 0] - sides[:, 1]) / 2
        least_bend = tuning.LEAST_BEND * float(np.nanmin(np.abs(losses), initial=HUGE))
        if np.mean(measured == 0) >= 0.5:  # too narrow for the loss to notice, as with counts
            state.bend = least_bend = min(2 * state.bend, HUGE)
        # The Hessian carries each slope from the middle of its pair to x.
        middles = sides[:, 1] + offsets
        slopes = measured - (probes.curvature.times(offsets) * (middles - state.x)).sum(axis=1)
        if not (size := gains.slope_size(state, slopes)):
            return
        if (known := np.isfinite(bends)).any():
            ids = allowance.first_id + centres[known]
            state.curvature.learn(
                bends[known], ids, offsets[known], probes.centre, size, probes.reach
            )
        slopes, measured = np.clip(
            np.nan_to_num([slopes, measured]) / size, -tuning.CLEARLY, tuning.CLEARLY
        )
        # The share of a slope that is noise which narrower probes would not lessen.
        unshared = state.prices.unshared_noise(self._findings.noise)
        noise = float(self._findings.noisy)
        if unshared is not None:
            noise = min(unshared / math.sqrt(2) / state.unit / size, 1.0)
        gains.adapt_bound_widths(state, probes, measured, self._directions, allowance.share)
        # Other steps may have moved x since these slopes were planned, and then they say less.
        trust = 1 / (1 + tuning.DISTRUST * probes.distance(state.x - probes.x))
        gains.adapt_step_factor(state, slopes * trust, self._directions)
        gains.adapt_bend(state, size, noise, least_bend)
        state.step = gains.step_length(state, probes, allowance, slopes, offsets, size, noise)
        state.x = probes.moved(state.x, np.nan_to_num(-state.step * trust * slopes @ offsets))
        state.width, state.averaged = float(np.sqrt(np.mean(probes.widths**2))), state.averaged + 1
        # Where runs go bad, only a point that has given a result is safe to recommend.
        x = state.safe if self._findings.hidden.bad.any() and len(state.safe) else state.x
        lag = (state.average - x) * (state.averaged - 1) / (state.averaged + tuning.AVERAGING)
        # An iterate that has left its average a width behind is travelling, not jittering.
        state.average = x + lag / max(1.0, probes.distance(lag))
