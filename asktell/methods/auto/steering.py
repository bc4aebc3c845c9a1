"""What auto runs next, and when it changes course.

opening    The start, a few probes, and one of those again on another seed, which shows any noise.
screening  One parameter at a time, to mend scales that were guessed badly.
sparse     For a Match with more parameters than runs: all of them perturbed at once.
model      Trust-region steps. With one noisy output, only while they gain more than the noise.
descent    For noise that drowns a model's steps, for very many parameters, and to pass over ripples.

A search without noise that has converged starts again elsewhere, and the best run is kept.
"""

import copy
import itertools
import math
from typing import NamedTuple

import attrs
import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.auto import screening
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.descent.blocks import Descent
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.knobs import K
from asktell.methods.auto.model import inference, sparse, subproblem
from asktell.methods.auto.model.local import Local
from asktell.methods.auto.model.region import FIRST_RADIUS, Region
from asktell.methods.auto.model.trust_region import PROBE, STEP, Proposal, TrustRegion
from asktell.methods.auto.state import DESCENT, MODEL, OPENING, SCREENING, SPARSE, AutoState, Course
from asktell.methods.contract import Allowance, Plan, Setup, block_limit
from asktell.methods.streams import Purpose, Stream
from asktell.plain import to_plain

START, REPEAT, RESTART = "start", "repeat", "restart"
_MOST_FOR_ONE_OUTPUT, _MOST_MODELLED = 128, 1000  # parameters
_MOST_FOR_NOISE = 24  # parameters; with more, a noisy quadratic takes too many runs
_FEWEST_FOR_SPARSE = 12
_OPENING = 5  # trials
_MOST_LISTED = 100_000  # points of a space that is all whole
_WITHIN_TOLERANCE = "early: no more than the tolerance is left to gain"
_EXHAUSTED = "early: every point has been tried"


class Review(NamedTuple):
    """The course after the latest runs, and the model at its centre, if it has one."""

    course: Course
    local: Local | None = None
    fit: sparse.SparseFit | None = None


class Steering:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._domain, self._task = setup, setup.domain, setup.task
        self._size, self._workers = len(setup.domain.start), setup.parallel
        self.descent, self._model = Descent(setup), TrustRegion(setup)
        self._signs, self._places = (
            Stream(setup.seed, Purpose.SECOND_DIRECTIONS),
            Stream(setup.seed, Purpose.RESTARTS),
        )
        self._model_only = bool(setup.task.equalities or len(setup.domain.categories))
        if self._model_only and self._size > _MOST_MODELLED:
            raise SettingsError(
                f"constraints on outputs, and categories, go with at most {_MOST_MODELLED:,} parameters"
            )
        self._model_only |= setup.task.matches and self._size <= _MOST_MODELLED
        self.can_model = self._model_only or self._size <= _MOST_FOR_ONE_OUTPUT
        self._reviewed: tuple[Archive, int, Course, Review] | None = None

    # Looking back, which needs no budget, so that an answer can be had from it at any moment.

    def review(self, state: AutoState) -> Review:
        archive, last = state.archive, self._reviewed
        if (
            last is None
            or last[0] is not archive
            or last[1] != archive.count
            or last[2] is not state.course
        ):
            last = self._reviewed = (archive, archive.count, state.course, self._look_back(state))
        return last[3]

    def _look_back(self, state: AutoState) -> Review:
        archive, course = state.archive, _copied(state.course)
        if course.phase == SPARSE:
            return self._sparse_review(archive, course)
        if course.phase != MODEL:
            return Review(course)
        if archive.noisy and not course.noisy:
            # The region has shrunk around a lucky run, and what seemed idle may not be.
            course.noisy, course.region = True, self._region_at(course.region.centre, course.region)
            course.region.idle, course.kept_loss = [], None
        course.region.idle = screening.still_idle(archive, course.region)
        return self._modelled(archive, course)

    def _modelled(self, archive: Archive, course: Course) -> Review:
        for region in (course.region, self._region_at(course.region.centre, course.region)):
            try:
                course.region, local = self._model.review(archive, region)
                return Review(course, local)
            except np.linalg.LinAlgError:
                continue
        return Review(course)

    def _region_at(self, centre: Array, like: Region, seen: int | None = None) -> Region:
        seen = like.seen if seen is None else seen
        return Region(centre, like.scale, idle=like.idle, seen=seen, misses=like.misses)

    def _sparse_review(self, archive: Archive, course: Course) -> Review:
        region = course.region
        if archive.count < region.sparse_due or archive.succeeded.sum() < 8:
            return Review(course)
        found = sparse.fit(archive, region.centre, region.scale)
        if not found.beats_dense:
            course.phase, course.noisy = MODEL, archive.noisy
            region.radius, region.seen = sparse.WIDTH * math.sqrt(self._size) / 2, 0
            return self._modelled(archive, course)
        region.centre = sparse.step(found, self._domain, region.centre, region.scale)
        return Review(course, fit=found)

    def is_rough(self, course: Course) -> bool:
        """Whether steps have failed in ways that noise near a limit would explain."""
        return course.region.misses >= 2

    # Looking ahead.

    def plan(self, state: AutoState, allowance: Allowance) -> Plan | str | None:
        course, local, found = self.review(state)
        course, archive = _copied(course), state.archive
        if course.phase == OPENING and not state.blocks:
            return self._planned(course, archive, self._opening(state, allowance), allowance)
        if not archive.succeeded.any() and (self._model_only or state.blocks < 2):
            return self._planned(course, archive, self._elsewhere(state, allowance), allowance)
        if course.phase in (OPENING, SCREENING):
            if (proposal := self._screen(state, course, allowance)) is not None:
                return self._planned(course, archive, proposal, allowance)
            course, local, _ = (
                self._modelled(archive, course) if course.phase == MODEL else Review(course)
            )
        if course.phase == DESCENT:
            self._watch_descent(state, course, allowance)
            course, local, _ = (
                self._modelled(archive, course) if course.phase == MODEL else Review(course)
            )
        if course.phase == SPARSE:
            return self._planned(
                course,
                archive,
                self._perturbations(archive, course, allowance, found is not None),
                allowance,
            )
        if course.phase == MODEL:
            outcome = self._by_model(state, course, local, allowance)
            if outcome is not None:
                return (
                    outcome
                    if isinstance(outcome, str)
                    else self._planned(course, archive, outcome, allowance)
                )
        return self._by_descent(state, course, allowance)

    def _rounds(self, wanted: int, allowance: Allowance) -> int:
        """Whole rounds of the workers, as far as memory and the budget go."""
        most = 2 * block_limit(self._size, 2 * self._workers, 2) + 1
        return min(math.ceil(wanted / self._workers) * self._workers, most, allowance.left)

    def _planned(
        self, course: Course, archive: Archive, proposal: Proposal, allowance: Allowance
    ) -> Plan:
        first, count = allowance.first_id, len(proposal.roles)
        if proposal.groups is not None:
            groups = [first + group for group in proposal.groups]
        elif not archive.noisy:
            groups = list(range(first, first + count))  # so that noise has every chance to show
        else:
            # Runs near in time share a seed, so that they compare well; but no point twice.
            span = 2 if self._task.equalities else max(self._size + 2, allowance.limit // 12)
            groups = [i - i % span for i in range(first, first + count)]
            for k, point in enumerate(proposal.points):
                if len(archive.rows_at(point)) or (point == proposal.points[:k]).all(axis=1).any():
                    groups[k] = _SPARE_GROUPS + first + k
        return Plan(
            proposal.points, proposal.roles, groups, {"course": to_plain(course), "descent": None}
        )

    def _is_underdetermined(self, noisy: bool, limit: int) -> bool:
        plain = (
            self._task.matches
            and self.can_model
            and not (self._task.equalities or len(self._domain.categories))
        )
        return (
            plain
            and self._size >= _FEWEST_FOR_SPARSE
            and self._size + 1 > limit * (K("sparsen", 0.17) if noisy else 0.6)
        )

    def _opening(self, state: AutoState, allowance: Allowance) -> Proposal:
        domain, archive, scale = self._domain, state.archive, state.descent.scale
        informed = archive.succeeded.sum() > 2 * self._size
        count = self._rounds(2 if informed else min(_OPENING, 2 * self._size + 2), allowance)
        if self.can_model and not self._is_underdetermined(False, allowance.limit):
            lengths = itertools.product((1, -1, 2, -2), range(self._size))
            points = [
                screening.along(domain, domain.start, i, FIRST_RADIUS * times * scale[i])
                for times, i in itertools.islice(lengths, 2 * count)
                if i not in domain.categories
            ]
        else:
            points = []
        probes = self._filled(
            archive, points, max(count - 2, 0), domain.start, scale, allowance, [domain.start]
        )
        repeats = count - 1 - len(probes)
        points = [domain.start, *probes, *[(probes or [domain.start])[0]] * min(repeats, 1)]
        roles = [START, *[PROBE] * len(probes), *[REPEAT] * min(repeats, 1)]
        # A start such as 0 may be the one point without noise, so a probe is repeated. All else is
        # on one seed, so that the probes show effects and not luck.
        return Proposal(np.array(points), roles, [int(role == REPEAT) for role in roles])

    def _signed(self, around: Array, scale: Array, first: int, count: int) -> Array:
        """Every parameter moved at once. Beside a bound, both sides move in."""
        widths = np.minimum(sparse.WIDTH * scale, self._domain.high / 2 - self._domain.low / 2)
        widths[self._domain.whole] = np.maximum(widths[self._domain.whole], 0.51)
        middle = np.clip(around, self._domain.low + widths / 2, self._domain.high - widths / 2)
        return self._domain.nearest(
            middle + widths * self._signs.signs(first, count, self._size), scale
        )

    def _filled(
        self,
        archive: Archive,
        points: list[Array],
        count: int,
        around: Array,
        scale: Array,
        allowance: Allowance,
        taken: list[Array],
    ) -> list[Array]:
        """Up to `count` distinct new points: those given, and then random ones nearby."""
        found: list[Array] = []
        known = {point.tobytes() for point in taken}

        def drawn(k: int) -> Array:
            shrink = (
                1.0
                if self._is_underdetermined(False, allowance.limit)
                else (1 + k % 7 / 7) * FIRST_RADIUS / math.sqrt(self._size)
            )
            point: Array = self._signed(around, scale * shrink, allowance.first_id * 2**16 + k, 1)[
                0
            ]
            return point

        for point in itertools.chain(points, map(drawn, range(3 * count))):
            if len(found) == count:
                break
            if point.tobytes() not in known and not len(archive.rows_at(point)):
                found.append(point)
                known.add(point.tobytes())
        return found

    def _screen(self, state: AutoState, course: Course, allowance: Allowance) -> Proposal | None:
        """The next probes; or None, with the course set for what follows."""
        archive, domain, size = state.archive, self._domain, self._size
        scale, idle, noisy = state.descent.scale, [], archive.noisy
        informed = ((archive.points != domain.start).sum(axis=1) > 1)[
            archive.succeeded
        ].sum() > size + self._workers
        is_sparse = self._is_underdetermined(
            noisy, allowance.limit + archive.count - allowance.spent
        )
        modelled = self._model_only or (
            self.can_model
            and archive.succeeded.any()
            and (informed or allowance.limit > 1.5 * size + 4)
        )
        can_screen = (
            archive.succeeded[archive.rows_at(domain.start)].any() and domain.polytope is None
        )
        modelled = modelled and not K("nomodel", 0)
        if can_screen and self.can_model and not (informed or is_sparse):
            if noisy and not self._model_only:
                effects = screening.screen(archive, domain, scale, False).effects
                modelled = (
                    modelled
                    and max(effects, default=0) > K("snr", 6)
                    and size <= min(_MOST_FOR_NOISE, allowance.limit / 6)
                )
            scale, idle, probes, _ = screening.screen(archive, domain, scale, modelled)
            if probes and allowance.spent < (
                allowance.limit * 0.6 if modelled else allowance.limit / 10
            ):
                course.phase, course.region = SCREENING, Region(domain.start, scale)
                count = self._rounds(
                    min(len(probes), allowance.limit // 2 if modelled else 4), allowance
                )
                points = self._filled(archive, probes, count, domain.start, scale, allowance, [])
                if points:
                    # On the opening's seed.
                    return Proposal(
                        np.array(points),
                        [PROBE] * len(points),
                        [-allowance.first_id] * len(points) if noisy else None,
                    )
        elif noisy and not (self._model_only or informed):
            modelled = False
        centre = domain.start
        if not archive.succeeded[archive.rows_at(centre)].any() and archive.succeeded.any():
            centre = domain.nearest(archive.points[np.nanargmin(archive.losses)])
        course.region, course.noisy, course.woken_at = (
            Region(centre, scale, idle=idle),
            noisy,
            archive.count,
        )
        course.phase = SPARSE if is_sparse else MODEL
        if not modelled:
            self._hand_to_descent(course, allowance, 0, archive.count)
            course.begun = 0
        return None

    def _perturbations(
        self, archive: Archive, course: Course, allowance: Allowance, stepped: bool
    ) -> Proposal:
        region, spent = course.region, allowance.spent
        last = allowance.limit - self._workers * (not archive.noisy)  # so that the last step is run
        due = next(
            (n for share in sparse.SHARES if (n := round(share * last)) > spent), allowance.limit
        )
        due = min(spent + math.ceil((due - spent) / self._workers) * self._workers, allowance.limit)
        if stepped or not region.sparse_due:
            region.sparse_due = archive.count + due - spent
        count = self._rounds(max(region.sparse_due - archive.count, 1), allowance)
        points, roles = (
            self._signed(region.centre, region.scale, allowance.first_id * 2**16, count),
            [PROBE] * count,
        )
        if stepped and not archive.noisy and not len(archive.rows_at(region.centre)):
            points[0], roles[0] = region.centre, STEP
        return Proposal(points, roles)

    def _by_model(
        self, state: AutoState, course: Course, local: Local | None, allowance: Allowance
    ) -> Proposal | str | None:
        """None hands over to the descent."""
        archive, region, tolerance = state.archive, course.region, self._task.tolerance
        is_flat = not self._model_only and np.nanmax(archive.losses) == np.nanmin(archive.losses)
        if local is None or is_flat:
            return self._restart(state, course, allowance)
        if archive.noisy and not (self._model_only or archive.is_binary):
            # Where noise is slight beside the first probes' effects, only a long run pays for a descent.
            slight = local.noise()[0] < K("slight", 0.02) * (
                np.nanquantile(archive.losses[: 3 * self._size + 3], 0.8)
                - np.nanmin(archive.losses)
            )
            long_enough = allowance.left > (K("handn", 50) if slight else K("handm", 8)) * (
                self._size + 2
            )
            if long_enough and (
                region.stalls >= K("stalls", 4) or allowance.share > K("mshare", 1.0)
            ):
                course.kept, course.kept_loss = (
                    region.centre,
                    float(local.merit(region.centre[None])[0]),
                )
                self._hand_to_descent(course, allowance, 0, archive.count)
                return None
        converged = self._model.converged(region, local)
        if (
            not (archive.noisy or self._model_only or course.descents)
            and region.unexplained > K("hthr", 0.4)
            and allowance.left > K("hleft", 12) * self._size
        ):
            self._hand_to_descent(
                course,
                allowance,
                allowance.spent + int(K("hshare", 0.4) * allowance.left),
                archive.count,
            )
            return None
        if tolerance and not converged and self._is_within(tolerance, archive, local, region):
            if archive.noisy:
                return _WITHIN_TOLERANCE
            converged = True
        extras = self._checks(archive, course, local, allowance, converged)
        if extras:
            points = [point for point, _ in extras]
            points += self._filled(
                archive,
                [],
                self._rounds(len(points), allowance) - len(points),
                region.centre,
                local.frame.widths,
                allowance,
                points,
            )
            roles = [role for _, role in extras] + [PROBE] * (len(points) - len(extras))
            return Proposal(np.array(points[: allowance.left]), roles[: allowance.left])
        if not converged:
            proposal = self._model.propose(archive, region, local, allowance)
            if proposal.roles:
                return proposal
        return _WITHIN_TOLERANCE if tolerance else self._restart(state, course, allowance)

    def _is_within(self, tolerance: float, archive: Archive, local: Local, region: Region) -> bool:
        if local.size < 2 * len(local.origin) + 2 or archive.count < 3 * self._size + 4:
            return False
        if self._task.equalities or self._domain.polytope is not None:
            feasible = (
                not self._task.equalities
                or local.merit(region.centre[None], region.caution)[0]
                <= local.loss(local.origin[None], local.frame.kind[None])[0]
            )
            step = subproblem.best_point(local, 4.0, 0.0, lambda _: True)
            gain = -float(np.diff(local.merit(np.array([region.centre, step])))[0])
            if not feasible or 2 * gain > tolerance:
                return False
        elif inference.expected_gain(local) > tolerance / 2:
            return False
        # A curved valley hides its gains from a model, so the last runs must have gained little too.
        earlier = archive.losses[: -(self._size + 2)]
        return (
            archive.noisy
            or bool(self._task.equalities)
            or np.nanmin(earlier, initial=np.inf) - np.nanmin(archive.losses) < tolerance
        )

    def _checks(
        self, archive: Archive, course: Course, local: Local, allowance: Allowance, converged: bool
    ) -> list[tuple[Array, str]]:
        """Runs that test what the model takes for granted."""
        region, domain = course.region, self._domain
        if archive.noisy:
            # A model that stalls may be taking its misfit for noise, and one that keeps failing
            # its noise for misfit.
            known = len(archive.fresh_scatter())
            due = region.stalls >= 1 + 3 * known**2 or region.setbacks >= K("setb", 3) * (
                1 + known**2
            )
            if not due or known > 3 or self._task.equalities:
                return []
            region.setbacks, region.stalls = 0, region.stalls * (known > 0)
            distances = np.linalg.norm(local.frame.offsets(archive.points), axis=1)
            nearest = archive.points[np.where(archive.succeeded, distances, np.inf).argmin()]
            return [(domain.nearest(nearest), REPEAT)]
        if not archive.repeats and course.checks < 2:  # the opening's repeat failed
            course.checks += 1
            return [(region.centre, REPEAT)]
        if self.is_rough(course) and course.checks < 1 + (allowance.share > 0.6):
            # Noise may show only near a limit: at the best run, or at the worst one beside it.
            course.checks += 1
            near = np.argsort(np.linalg.norm(local.frame.offsets(archive.points), axis=1))[
                : self._size + 3
            ]
            worst = archive.points[near[np.nan_to_num(archive.losses[near], nan=np.inf).argmax()]]
            return [(region.centre, REPEAT), (domain.nearest(worst), REPEAT)]
        if region.idle and (converged or archive.count > 2 * course.woken_at):
            # A parameter may have been idle only because another was 0.
            probes = {
                i: screening.along(
                    domain, region.centre, i, (-1) ** archive.count.bit_length() * region.scale[i]
                )
                for i in region.idle
            }
            course.woken_at = archive.count
            if fresh := [(p, PROBE) for p in probes.values() if not len(archive.rows_at(p))]:
                if not course.restarts or not converged:
                    return fresh
        if converged and len(domain.whole):
            points = subproblem.neighbours(local, region.centre, swaps=domain.polytope is not None)
            points = points[np.argsort(local.merit(points), kind="stable")][
                : 2 * len(domain.whole) + 20
            ]
            fresh = [(point, PROBE) for point in points if not len(archive.rows_at(point))]
            return fresh[: self._workers]
        return []

    def _restart(
        self, state: AutoState, course: Course, allowance: Allowance
    ) -> Proposal | str | None:
        archive, region, size = state.archive, course.region, self._size
        if (
            not len(course.kept)
            and len(rows := archive.rows_at(region.centre))
            and archive.succeeded[rows[0]]
        ):
            course.kept, course.kept_loss = region.centre, float(archive.losses[rows[0]])
        course.restarts += 1
        stint = max(int(K("stint", 10)) * size + 20, allowance.left // 3)
        smooths = not self._model_only and len(self._domain.whole) < size
        if smooths and course.restarts % int(K("every", 3)) == 1 and allowance.left > 1.5 * stint:
            region.centre = self._domain.nearest(archive.points[np.nanargmin(archive.losses)])
            self._hand_to_descent(course, allowance, allowance.spent + stint, archive.count)
            return None
        proposal = self._elsewhere(state, allowance, course)
        if not proposal.roles:
            return _EXHAUSTED
        course.region = self._region_at(proposal.points[0], region, archive.count)
        return proposal

    def _elsewhere(
        self, state: AutoState, allowance: Allowance, course: Course | None = None
    ) -> Proposal:
        """Points that have not been run: around the best, and farther with each restart."""
        archive, domain = state.archive, self._domain
        around = (
            archive.points[np.nanargmin(archive.losses)]
            if archive.succeeded.any()
            else domain.start
        )
        scale = state.descent.scale if course is None else course.region.scale
        turn = state.blocks if course is None else course.restarts
        reach = scale * (K("re0", 0.5), K("re1", 1.0), K("re2", 2.5))[turn % 3]
        reach[domain.whole] = np.maximum(reach[domain.whole], 1.5)
        reach[domain.categories] = np.inf
        reach[[] if course is None else course.region.idle] = 0
        low, high = np.maximum(domain.low, around - reach), np.minimum(domain.high, around + reach)
        count = self._rounds(1, allowance)
        shares = self._places.uniforms(allowance.first_id * 2**16, count + 20, self._size)
        spans = high - low
        spans[domain.whole] += 1
        points = low + shares * spans
        points[:, domain.whole] = np.floor(points[:, domain.whole])
        found: dict[bytes, Array] = {}
        for point in itertools.chain(map(domain.nearest, points), self._lattice()):
            if len(found) < count and not (len(archive.rows_at(point)) and archive.is_exact):
                found[point.tobytes()] = point
            if len(found) == count:
                break
        return Proposal(
            np.array(list(found.values())), [RESTART] * len(found), list(range(len(found)))
        )

    def _lattice(self) -> "itertools.chain[Array] | filter[Array]":
        """Every point of a space that is all whole, or of as much as can be listed."""
        domain = self._domain
        if len(domain.whole) < self._size:
            return itertools.chain()
        ends = zip(
            np.maximum(domain.low, domain.start - _MOST_LISTED),
            np.minimum(domain.high, domain.start + _MOST_LISTED),
            strict=True,
        )
        points = itertools.product(*(range(int(low), int(high) + 1) for low, high in ends))
        return filter(
            domain.admits,
            (np.array(point, float) for point in itertools.islice(points, _MOST_LISTED)),
        )

    # The descent.

    def _hand_to_descent(self, course: Course, allowance: Allowance, until: int, seen: int) -> None:
        course.phase, course.descents, course.region.seen = DESCENT, course.descents + 1, seen
        course.begun, course.until = allowance.spent, until

    def descent_for(self, state: AutoState, course: Course) -> DescentState:
        if course.descents == state.course.descents:
            return state.descent
        return self.descent.start(course.region.centre, course.region.scale)

    def descent_allowance(self, course: Course, allowance: Allowance) -> Allowance:
        """The descent paces itself by its own part of the budget."""
        begun = min(course.begun, allowance.spent)
        limit = min(course.until or allowance.limit, allowance.limit)
        return Allowance(
            allowance.spent - begun, max(limit, allowance.spent + 1) - begun, allowance.first_id
        )

    def _watch_descent(self, state: AutoState, course: Course, allowance: Allowance) -> None:
        archive, region, own = state.archive, course.region, self.descent_for(state, course)
        point = self._domain.nearest(self.descent.recommendation(own))
        region.centre, region.scale = (
            (region.centre, region.scale) if len(region.centre) else (point, own.scale)
        )
        if archive.noisy and archive.is_binary and self.can_model:
            # Differences of 0s and 1s are mostly 0, and only their means say anything.
            best = archive.points[archive.losses == np.nanmin(archive.losses)].mean(axis=0)
            course.phase, course.noisy = MODEL, True
            course.region = self._region_at(self._domain.nearest(best), region, archive.count)
            return
        if archive.noisy:
            course.until = 0
        elif (
            self.can_model
            and course.until
            and (allowance.left < 3 or course.until - allowance.spent < max(3, self._workers))
        ):
            point[region.idle] = self._domain.start[region.idle]
            course.phase, course.region = (
                MODEL,
                self._region_at(self._domain.nearest(point), region, archive.count),
            )
            course.region.radius = K("backr", 0.3)
            return
        news = archive.losses[len(archive) - min(archive.count - region.seen, len(archive)) :]
        if np.isfinite(news).any():
            # Runs from elsewhere may show a better place than the descent has reached.
            best = archive.points[len(archive) - len(news) + np.nanargmin(news)]
            level = min(own.centres[-4:] or [archive.start_loss or np.inf])
            is_far = np.abs((best - point) / own.scale).max() > own.width
            if is_far and np.nanmin(news) < level - 3 * max(own.noise(), archive.spread):
                region.centre = self._domain.nearest(best)
                self._hand_to_descent(course, allowance, course.until, archive.count)

    def _by_descent(
        self, state: AutoState, course: Course, allowance: Allowance
    ) -> Plan | str | None:
        archive, own = state.archive, self.descent_for(state, course)
        if allowance.left < 3:
            return None
        if self._task.tolerance and self._has_settled(archive, own, self._task.tolerance):
            return _WITHIN_TOLERANCE
        # The best point again, on a new seed, shows whether there is noise. It is ever rarer.
        unsure = not (archive.noisy or course.until) and archive.succeeded.any()
        repeat = None
        if unsure and own.blocks.bit_count() == 1:
            repeat = self._domain.nearest(archive.points[np.nanargmin(archive.losses)])
        plan = self.descent.plan(own, self.descent_allowance(course, allowance), repeat)
        return plan._replace(memo={"course": to_plain(course), "descent": plan.memo})

    def _has_settled(self, archive: Archive, own: DescentState, tolerance: float) -> bool:
        if own.pairs < 4 * self._size or len(own.centres) < 6:
            return False
        if not self.can_model or self._domain.polytope is not None:
            return float(np.ptp(own.centres)) < tolerance
        point = self._domain.clip(self.descent.recommendation(own))
        try:
            local = inference.local_at(archive, self._domain, self._task, point, own.scale, [])
        except np.linalg.LinAlgError:
            return False
        return inference.expected_gain(local) < tolerance / 2


_SPARE_GROUPS = 2**28


def _copied(course: Course) -> Course:
    return attrs.evolve(course, region=copy.copy(course.region))
