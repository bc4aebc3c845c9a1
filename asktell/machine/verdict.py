"""What the confirmation runs show, and which of them come next."""

import functools
import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.machine.confirmation import Candidate, Confirmation
from asktell.machine.estimates import Estimate, Strata, t_quantile
from asktell.machine.measures import Measures
from asktell.machine.sample import Sample
from asktell.machine.scoring import Scoring
from asktell.plain import no_rows
from asktell.problem.match import Match

_RETREATS = (0.25, 0.5)  # of the way back to the start; after these, all of it
_FEWEST_FOR_RETREAT = 2
_SAME = 1e-10  # relative; sums taken on many threads differ by rounding
_LAST_DIGITS = 30  # times what the search saw of those, perhaps in one repeat
_EARLY_LOOK = 1.5  # times the 95 % interval, which makes it about 99.7 %
_EQUAL = 1e-6  # relative, for an equality on outputs without noise


class Slack(NamedTuple):
    estimate: Estimate
    holds: bool | None


class Verdict:
    """What the confirmation runs show."""

    def __init__(self, confirmation: Confirmation, scoring: Scoring) -> None:
        self._scoring, self._settings = scoring, (settings := scoring.settings)
        self._sign = settings.sign
        self._count = len(settings.goal.on_outputs)
        self.candidate, self.sample = confirmation.candidate, confirmation.at_candidate
        self._at_start = confirmation.at_start
        self.is_open = self.sample.size > 0 and not confirmation.stands  # to be judged by its runs
        self._noise = self.candidate.noise or [0.0] * (self._count + 1)
        self._own = Measures(self.sample, self.candidate.x, scoring)
        self.values, self.is_undefined = self._own.values, self._own.is_undefined
        self.is_start = np.array_equal(self.candidate.x, settings.space.start)
        self.is_exact = self._agrees_with_the_search()

    def _agrees_with_the_search(self) -> bool:
        if not self.candidate.exact:
            return False
        loss, _, *excesses = self.candidate.exact
        known = np.array([self._sign * loss, *excesses])
        found = self._own.results if len(self.values) else known
        room = _SAME * np.abs(known) + _LAST_DIGITS * np.array(self._noise)
        return bool((np.abs(found - known) <= room).all())

    def of_the_start(self) -> "Verdict":
        candidate = attrs.evolve(self.candidate, x=self._settings.space.start)
        candidate.exact, candidate.binding, candidate.prices = [], [], no_rows()
        candidate.excesses, candidate.shares, sample = no_rows(), no_rows(), self._at_start
        if not sample.size and self.candidate.exact and not self._count:
            known = self._sign * self.candidate.exact[1]
            sample = Sample(np.array([[0, known]]))
        return Verdict(Confirmation(candidate, sample), self._scoring)

    def of_a_later_run(self, later: Candidate) -> "Verdict | None":
        """Without noise, a run is its own evidence; unless it gains more than the search did."""
        if not later.exact or np.array_equal(later.x, self.candidate.x):
            return None
        (loss, _, *excesses), (own, start, *_) = later.exact, self.candidate.exact
        if own - loss > abs(start - own):
            return None
        row = [0, self._sign * loss, *excesses, *[0] * self._count]
        return Verdict(Confirmation(later, Sample(np.array([row]))), self._scoring)

    def value(self) -> Estimate:
        if self.is_exact and len(self.values):
            return Estimate.exactly(float(self.values[0]))
        found = Estimate.of(self.values, self._noise[0], self._own.strata)
        found = found.stretched(self._own.extremes(0))
        if isinstance(self._settings.objective, Match) and found.interval:
            # A sum of squares is never below 0, though an estimate without bias can be.
            low, high = found.interval
            mean = found.mean if (found.mean or 0) > 1e-12 * abs(high) else 0.0
            return Estimate(mean, found.stderr, (max(low, 0.0), max(high, 0.0)))
        return found

    def may_hide_noise(self) -> bool:
        """As where a penalty strikes only now and then."""
        is_noisy = self._noise[0] and not self._count  # or the noise may be a limit's alone
        return bool(
            is_noisy
            and not self.candidate.exact
            and len(self.values) > 1
            and not np.ptp(self.values)
        )

    def _paired(self) -> tuple[Indices, Indices]:
        """The rows, of the candidate and of the start, that share their seeds."""
        return np.intersect1d(self.sample.ids + 1, self._at_start.ids, return_indices=True)[1:]

    @functools.cached_property
    def _start(self) -> Measures:
        return Measures(self._at_start, self._settings.space.start, self._scoring)

    def _gains(self) -> tuple[Array, Strata]:
        at_start, (ours, theirs) = self._start.values, self._paired()
        with np.errstate(all="ignore"):
            if not len(ours) and self.candidate.exact:
                return self.candidate.exact[1] - self._sign * self.values, Strata()
            gains: Array = self._sign * (at_start[theirs] - self.values[ours])
        return gains, self._own.strata.of(ours)

    def improvement(self) -> Estimate:
        if self.is_start and len(self.values):
            return Estimate.exactly(0.0)
        gains, strata = self._gains()
        found = Estimate.of(gains, max(self.candidate.start_noise, self._noise[0]), strata)
        return Estimate.exactly(found.mean) if self.is_exact and found.mean is not None else found

    def slacks(self) -> list[Slack]:
        slacks = []
        for i, constraint in enumerate(self._settings.goal.on_outputs):
            found = self._slack(i)
            low, high = found.interval or (-math.inf, math.inf)
            if not constraint.is_equality:
                holds = True if low >= 0 else False if high < 0 else None
            else:
                size = self.candidate.sizes[i] if self.candidate.sizes else 1.0
                room = _EQUAL * max(size, abs(constraint.excess.formula.constant))
                holds = False if low > room or high < -room else True if low == high else None
            slacks.append(Slack(found, holds))
        return slacks

    def _slack(self, i: int) -> Estimate:
        """By the confirmation runs, together with what the search has lent them."""
        candidate = self.candidate
        for column, (limit, share, factor) in enumerate(self._settings.task.chances):
            if limit == i:
                lent = candidate.shares[column].tolist() if len(candidate.shares) else (0.0, 0.0)
                if (found := self._own.share(column, self.is_exact, *lent)).interval:
                    return found.scaled(-factor, share)
        gap = candidate.flag_gaps[i] if candidate.flag_gaps else 0.0
        found = self._own.slack(i, self._noise[1 + i], self.is_exact, gap)
        if not len(candidate.excesses):
            return found
        excess, error = candidate.excesses[i].tolist()
        return found.pooled(-excess, error)

    def is_settled(self) -> bool:
        """Whether the verdict is so clear that it may be given before all its runs are in.

        Each look is a chance to be wrong, so an early one needs a wider interval than the last
        does, as in the rule of Haybittle (1971) and Peto.
        """
        clear = []
        for found, holds in self.slacks():
            mean, (low, _) = found.mean or 0.0, found.interval or (-math.inf, math.inf)
            clear.append(holds if abs(mean) >= _EARLY_LOOK * (mean - low) else None)
        return self.objection() is None and (all(clear) or False in clear)

    def objection(self) -> str | None:
        """What is wrong with the candidate that is not wrong with the start."""
        if self.is_start or not self.is_open:
            return None
        failures, size = self.sample.failures, self.sample.size
        usual = self._at_start.failures / max(self._at_start.size, 1)
        warned = bool(self.candidate.replaces)
        # An exact result is known already, so runs that are lost by chance take nothing from it.
        fewest, share = (3, 1.0) if self.candidate.exact else (2 - warned, 0.5 + usual / 2)
        if failures >= fewest and failures / size >= share and usual < 1:
            return f"failed in {failures} of {size} confirmation runs"
        if self.is_undefined:
            return "has mean outputs for which an expression is undefined"
        if self._count:
            own, first = self.slacks(), self.of_the_start().slacks()
            kept = [self._start_seems_to_keep(i, s) for i, s in enumerate(first)]
            if all(kept) and any(s.holds is False for s in own):
                return "broke a constraint that the start keeps"
            if not all(s.holds or self._start_is_safer(i) for i, s in enumerate(first)):
                return None  # feasibility comes first, however cheap the start is
        gains, strata = self._gains()
        gain = Estimate.of(gains, strata=strata)
        if gain.mean is None or gain.mean >= 0 or strata.is_partial:
            return None
        # One huge loss among the gains widens their own interval, so the start's noise judges too.
        start, sds = Estimate.of(self._start.values), self.candidate.noise[:1]
        if start.stderr is not None:
            count = len(self._at_start.rows)
            sds = [*sds, start.stderr * math.sqrt(count) * t_quantile(count - 1) / 3]
        # A search that ended so badly may have mistaken its own swings for noise.
        sd = (min if warned else max)(sds, default=math.inf)
        beyond_noise = gain.mean < -3 * sd * math.sqrt(2 / len(gains))
        if beyond_noise or (gain.interval is not None and gain.interval[1] < 0):
            return f"was worse than the start by {-gain.mean:.3g} in the confirmation runs"
        return None

    def _start_seems_to_keep(self, limit: int, slack: Slack) -> bool:
        """A few runs at the start may not prove it feasible, and can still show it to be safer.

        Their share says little of a chance, since most often they all count.
        """
        is_a_chance = any(own.limit == limit for own in self._settings.task.chances)
        is_inside = (slack.estimate.mean or 0) > 0
        return bool(slack.holds or (is_inside and (not is_a_chance or self._start_is_safer(limit))))

    def _start_is_safer(self, limit: int) -> bool:
        """At least as far inside this limit as the candidate, on every seed that they share.

        Two flags may agree by luck, so there a tie is not enough.
        """
        ours, theirs = self._paired()
        leads = self._own.excesses(limit)[ours] - self._start.excesses(limit)[theirs]
        is_a_flag = bool(self.candidate.flag_gaps and self.candidate.flag_gaps[limit])
        return bool(len(ours) and (leads >= 0).all() and (leads.any() or not is_a_flag))

    def retreat(self, runs_left: int) -> Candidate:
        """After an objection: a point on the way back to the start."""
        candidate, objection = self.candidate, self.objection()
        if objection is None:
            return candidate
        transform, tried = self._settings.transform, len(candidate.replaces)
        point = transform.to_domain(candidate.x)
        safer = transform.domain.start
        if tried < len(_RETREATS) and runs_left >= _FEWEST_FOR_RETREAT:
            safer = transform.domain.nearest(point + _RETREATS[tried] * (safer - point))
            safer[transform.domain.categories] = point[transform.domain.categories]
        if np.array_equal(safer, point):
            safer = transform.domain.start
        x = transform.to_user(safer.copy())
        unknown: dict[str, Any] = {"exact": [], "binding": [], "prices": no_rows(), "notes": []}
        unknown["excesses"] = unknown["shares"] = no_rows()
        return attrs.evolve(candidate, x=x, replaces=[*candidate.replaces, objection], **unknown)


def sides_of_next_runs(
    confirmation: Confirmation,
    candidate: Candidate,
    scoring: Scoring,
    first_id: int,
    count: int,
    pairs_with_limits: int,
) -> list[int]:
    """For each of the next runs: 0 for the candidate, or 1 for the start, on the seed before."""
    kept = np.array_equal(candidate.x, confirmation.candidate.x)
    so_far = confirmation if kept else Confirmation(candidate)
    verdict = Verdict(attrs.evolve(so_far, candidate=candidate), scoring)
    pairs, settings = count, scoring.settings
    if verdict.is_start or (verdict.is_exact and settings.confirm is None):
        pairs = 0
    elif settings.goal.on_outputs:  # the verdict needs most of the runs
        pairs = pairs_with_limits - so_far.at_start.size
    begin = int(so_far.spent % 2 == 1 and first_id - 1 in so_far.at_candidate.ids)
    return [(begin + i) % 2 if i < 2 * pairs - begin else 0 for i in range(count)]
