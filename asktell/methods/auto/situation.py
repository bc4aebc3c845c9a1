"""Where the search stands once the latest runs have been reviewed. It needs no budget."""

import functools

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto import jumps, screening, sparse_jacobian, tuning
from asktell.methods.auto.archive import ADDED, CENTRE, OTHER, RESTART
from asktell.methods.auto.descent import spsa
from asktell.methods.auto.descent.state import DescentState
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model import trust_region
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.sparse_jacobian import Dense, SparseFit
from asktell.methods.auto.state import Course, Phase


class Situation:
    """Making one is the review: `course` is the one given, moved on by the runs it had not seen."""

    def __init__(self, findings: Findings, course: Course, descent: DescentState) -> None:
        self.untempered = findings
        findings = jumps.tempered(findings, course.units) if course.is_tempered else findings
        self.findings, self.archive, self.descent = findings, findings.archive, descent
        self.model: LocalModel | None = None  # in the model's phase, unless the runs allow none
        self.sparse_fit: SparseFit | Dense | None = None  # in the sparse phase, when it is due
        region = course.region
        if course.phase == Phase.MODEL:
            region = attrs.evolve(region, idle=screening.still_idle(findings, region))
            afresh = region.afresh(region.centre, region.seen)
            for attempt in (region, attrs.evolve(afresh, is_spanned=region.is_spanned)):
                try:
                    region, self.model = trust_region.review(findings, attempt)
                    break
                except np.linalg.LinAlgError:
                    continue
        elif course.phase == Phase.SPARSE and self.archive.count >= course.until > 0:
            self.sparse_fit = sparse_jacobian.fit(findings, region)
            if isinstance(self.sparse_fit, SparseFit):
                region = attrs.evolve(region, centre=self.sparse_fit.step(findings))
        self.course = attrs.evolve(course, region=region)

    def on_course(self, course: Course) -> "Situation":
        """After a change of phase."""
        is_same = course.descents == self.course.descents
        descent = self.descent if is_same else spsa.start(self.findings.setup, course.region)
        return Situation(self.untempered, course, descent)

    @functools.cached_property
    def under_own_loss(self) -> "Situation":
        """As it would be if a tempered spell ended now."""
        if not self.course.is_tempered:
            return self
        region = self.course.region
        region = region.afresh(self.untempered.best_point, self.archive.count, region.radius)
        return self.on_course(attrs.evolve(self.course, region=region, units=np.zeros(0)))

    @property
    def point(self) -> Array:
        """The search's own guess."""
        if self.course.phase != Phase.DESCENT:
            return self.course.region.centre
        return spsa.outward(self.findings.domain, self.descent, self.descent.average)

    @functools.cached_property
    def centre_losses(self) -> Array:
        """At the latest centres of this descent."""
        rows = self.archive.since(self.course.region.seen)
        rows = rows[(self.archive.has_role(CENTRE) & self.findings.hidden.usable)[rows]]
        return np.asarray(self.archive.losses[rows[-tuning.LATEST_CENTRES :]])

    @functools.cached_property
    def better_run_elsewhere(self) -> int | None:
        """The best run, if no search of ours made it, and it is clearly better than here."""
        findings, archive, best = self.findings, self.archive, self.findings.best
        if self.course.phase not in (Phase.DESCENT, Phase.EXPLORATION) or best is None:
            return None
        foreign = archive.has_role(ADDED) | archive.has_role(RESTART) | archive.has_role(OTHER)
        is_here = np.array_equal(archive.points[best], self.course.region.centre)
        if is_here or archive.sites[best] not in archive.sites[foreign]:
            return None
        level = min(self.centre_losses, default=-np.inf)
        if self.course.phase == Phase.EXPLORATION:  # most runs are on the plateau
            level = np.median(archive.losses[archive.believed])
        margin = tuning.CLEARLY * findings.noise.level
        return best if findings.means[best, 0] < level - margin else None
