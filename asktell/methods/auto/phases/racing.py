"""Racing: a choice among categories alone, such as a list of plans (Maron and Moore, 1997).

A plan's k-th run is on the race's k-th seed, so that any two plans share all the seeds that they
can. Every plan is run once, and two of them again, which shows whether there is noise. From then on
the runs go to the plans that are still in the race. A plan is out while the emulator has it plainly
behind the leader, or plainly beyond a limit, and later runs can bring it back.

If the loss is 0 in every run, there is no objective, and all plans are run equally often.
"""

import functools
import heapq

import attrs
import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.archive import PROBE, REPEAT, START, Archive
from asktell.methods.auto.evidence.emulator import Emulator
from asktell.methods.auto.phases.phase import Decision, EmulatorPhase, Guess, PhaseState
from asktell.methods.auto.proposal import NOTHING, Proposal, Room
from asktell.methods.contract import Setup
from asktell.methods.numerics.guards import TINY
from asktell.plain import require

# Standard errors, at the budget's start and at its end. Fewer drop the best plan by bad luck, and
# more spend runs on plans that have no time left to catch up.
PLAINLY = (2.5, 1.0)
CLEAR, FEWEST_FOR_CLEAR = 3.5, 4  # the same, for the search to end; and the leader's runs by then
RARE_RUNS = 3  # that are to be expected by then on the rare side of a chance: the rule of three
CHECKS, CHECKS_OF_A_FLAG = 2, 8  # repeats that must all agree, for a simulator to count as exact
ROOM_FOR_SECOND_RUNS = 4  # runs a plan in the budget, from which none is dropped on a single one
MOST_FAILURES = 3  # after which a plan that has never worked is given up
LEAST_BLOCK = 0.05  # of the runs so far; smaller blocks learn sooner, and take longer to plan
_RACE_SEEDS = 2**27  # added to the number of a round, it is a group that no other phase has


@attrs.frozen(eq=False)
class Rounds(PhaseState):
    first_id: int = 0  # so that the seeds are new after an amendment
    handed_out: list[int] = attrs.Factory(list)  # the runs of each plan; empty before the first

    def check(self, setup: Setup, archive: Archive) -> None:
        require(len(self.handed_out) in (0, np.prod(setup.domain.high + 1)), "the race")


class Racing(EmulatorPhase[Rounds]):
    name, State = "racing", Rounds
    covers_every_direction = allows_repeats = False

    def propose(self, room: Room) -> Decision:
        if not len(wanted := self._wanted(room)):
            waits = bool(self.evidence.archive.out)
            return self.decision(NOTHING._replace(waits=waits))
        rounds = list(self.state.handed_out or [0] * len(self._plans))
        roles, groups, runs = [], [], self._runs.copy()
        for plan in wanted:
            is_start = (self._plans[plan] == self.evidence.domain.start).all()
            roles.append(REPEAT if runs[plan] else START if is_start else PROBE)
            groups.append(_RACE_SEEDS + self.state.first_id + rounds[plan])
            rounds[plan], runs[plan] = rounds[plan] + 1, runs[plan] + 1
        return self.decision(Proposal(self._plans[wanted], roles, groups), handed_out=rounds)

    def candidates(self, final: bool) -> list[Guess]:
        if self.evidence.noise.is_rounding or self._is_unranked or not self.emulator:
            return []
        return [Guess(self._leader(self.emulator), emulator=self.emulator)]

    @property
    def point(self) -> Array:
        return next((guess.point for guess in self.candidates(False)), self.evidence.best_point)

    @property
    def iterate(self) -> Array:
        return self.evidence.best_point

    def is_within(self, tolerance: float) -> bool:
        """Whether the leader is known, and no plan may beat it by more than this."""
        is_due = not (self.evidence.noise.is_rounding or self._is_unranked or self._lacking.any())
        if not (is_due and self.emulator):
            return False
        distances = self._distances(self.emulator, tolerance)
        leaders = distances == -np.inf
        is_known = (self._worked[leaders] >= self._fewest_runs).all()
        return bool(is_known and (distances[~leaders] > CLEAR).all() and self._is_settled)

    @property
    def _fewest_runs(self) -> float:
        """Of a leader, for the race to end. A chance needs enough to meet its rare side."""
        task = self.evidence.task
        rarest = min((min(own.share, 1 - own.share) for own in task.chances), default=np.inf)
        return max(FEWEST_FOR_CLEAR, 2 * len(task.strata), RARE_RUNS / max(rarest, TINY))

    # What has been run.

    @functools.cached_property
    def _plans(self) -> Array:
        return np.array([*np.ndindex(*self._shape)], float)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(int(high) + 1 for high in self.evidence.domain.high)

    def _counts(self, points: Array) -> Indices:
        places = np.ravel_multi_index(
            points.reshape(-1, len(self._shape)).T.astype(int), self._shape
        )
        return np.bincount(places, minlength=len(self._plans))

    @functools.cached_property
    def _worked(self) -> Indices:
        return self._counts(self.evidence.archive.points[self.evidence.archive.believed])

    @functools.cached_property
    def _out(self) -> Indices:
        return self._counts(np.array([run.point for run in self.evidence.archive.pending]))

    @functools.cached_property
    def _runs(self) -> Indices:
        """Of each plan: finished, failed or out."""
        return self._counts(self.evidence.archive.points) + self._out

    @property
    def _lacking(self) -> Mask:
        """For each plan, whether it has no result yet, and may still get one."""
        return np.asarray((self._worked == 0) & (self._runs - self._out < MOST_FAILURES))

    @property
    def _is_unranked(self) -> bool:
        return not self.evidence.archive.losses[self.evidence.archive.believed].any()

    @property
    def has_shown_noise(self) -> bool:
        evidence = self.evidence
        varies = noise.varying(evidence.archive, evidence.others)
        return not evidence.noise.is_rounding or (self._is_unranked and bool(varies.any()))

    # What to run.

    def _wanted(self, room: Room) -> Indices:
        """The plans of the next block, by their numbers."""
        evidence, left = self.evidence, room.allowance.left
        first = np.flatnonzero(self._lacking & (self._out == 0))
        is_start = (self._plans[first] == evidence.domain.start).all(axis=1)
        first = first[np.lexsort((~is_start, self._runs[first]))]
        alive = np.flatnonzero((self._worked > 0) | self._lacking)
        if len(first) or not self._worked.any():
            return self._in_turns(first, min(room.count(len(first)), len(first)))
        if self._is_unranked and not np.ptp(self._runs[alive]) and left < len(alive):
            return first
        if not self.has_shown_noise:
            return self._checks()[:left]
        if self._is_unranked or not self.emulator:
            fewest = alive[self._runs[alive] == self._runs[alive].min()]
            is_last = left < len(fewest) + len(alive)
            count = min(room.count(len(fewest)), len(fewest) if is_last else left)
            return self._in_turns(alive, count)
        distances = self._distances(self.emulator, evidence.task.tolerance or 0.0)
        is_racing = distances < np.interp(room.allowance.share, (0, 1), PLAINLY)
        if room.allowance.limit >= ROOM_FOR_SECOND_RUNS * len(self._plans):
            is_racing |= (self._worked == 1) & (self._runs <= MOST_FAILURES)
        order = np.argsort(distances, kind="stable")
        is_racing[order[:2]] = True  # the budget is there to be spent until the choice is clear
        racing = order[(is_racing & (self._worked > 0))[order]]
        least = int(LEAST_BLOCK * room.allowance.spent)
        in_the_round = int((self._runs[racing] == self._runs[racing].min()).sum())
        count = 1 if evidence.setup.asynchronous else in_the_round
        return self._in_turns(racing, room.count(max(count, least)))

    def _in_turns(self, plans: Indices, count: int) -> Indices:
        """So many runs, each to the plan that has the fewest, and else to the first in the list."""
        waiting, chosen = [(self._runs[plan], place) for place, plan in enumerate(plans)], []
        heapq.heapify(waiting)
        for _ in range(count if waiting else 0):
            runs, place = waiting[0]
            heapq.heapreplace(waiting, (runs + 1, place))
            chosen.append(plans[place])
        return np.array(chosen, int)

    def _checks(self) -> Indices:
        """Repeats of the best run and of those of least loss, until enough have agreed."""
        evidence, archive = self.evidence, self.evidence.archive
        enough = CHECKS_OF_A_FLAG if evidence.two_valued.any() else CHECKS
        missing = enough - evidence.noise.repeats - int(self._out[self._worked > 0].sum())
        rows = np.flatnonzero(archive.believed)
        rows = np.append(
            evidence.ranking[:1], rows[np.argsort(archive.losses[rows], kind="stable")]
        )
        plans = np.ravel_multi_index(archive.points[rows].T.astype(int), self._shape)
        plans = np.array(list(dict.fromkeys(plans.tolist())), int)
        if self._out[self._worked == 0].any():  # those can take a check too, once they are back
            return np.compress(self._runs[plans] == 1, plans)[: max(missing, 0)]
        return self._in_turns(plans[self._runs[plans] < MOST_FAILURES], max(missing, 0))

    # Where the race stands.

    def _leader(self, emulator: Emulator) -> Array:
        plans = self._plans[self._worked > 0]
        return np.array(plans[emulator.at(plans).order(tuning.PROVING_MARGIN)[0]])

    def _at_each_level(self, emulator: Emulator) -> list[Emulator]:
        return [emulator.tightened(amount) for amount in self.evidence.tightenings]

    @property
    def _is_settled(self) -> bool:
        """Whether each leader plainly keeps the limits, or plainly breaks one."""
        assert self.emulator
        forecasts = (own.at(self._leader(own)[None]) for own in self._at_each_level(self.emulator))
        return all(own.keeps(CLEAR)[0] or not own.keeps(-CLEAR)[0] for own in forecasts)

    def _distances(self, emulator: Emulator, tolerance: float) -> Array:
        """For each plan, the standard errors by which it is out; minus infinity for a leader."""
        found, plans = np.full(len(self._plans), np.inf), self._plans[self._worked > 0]
        for own in self._at_each_level(emulator):
            leader = self._leader(own)
            forecast, (gaps, errors) = own.at(plans), own.behind(plans, leader)
            is_leader = (plans == leader).all(axis=1)
            level = forecast.means[is_leader, 0].item()
            slight = level - own.warps[0].forward(
                own.warps[0].back(np.array(level)).item() - tolerance
            )
            # Plans that tie on an exact objective are not worth more runs.
            behind = (gaps + max(slight, 0) + 1e-4 * np.ptp(gaps)) / (errors + TINY)
            # While the leader itself may break a limit, a dearer plan is not behind.
            if not forecast.keeps(tuning.PROVING_MARGIN)[is_leader].all():
                behind = np.zeros(len(plans))
            beyond = (forecast.means / (forecast.errors + TINY))[:, 1:].max(axis=1, initial=-np.inf)
            distances = np.where(is_leader, -np.inf, np.maximum(behind, beyond))
            found[self._worked > 0] = np.minimum(found[self._worked > 0], distances)
        return found
