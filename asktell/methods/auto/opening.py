"""The first blocks, and what they say of how to go on."""

import itertools

import numpy as np

from asktell.checks import Array
from asktell.errors import SettingsError
from asktell.methods.auto import screening
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import sparse
from asktell.methods.auto.model.region import FIRST_RADIUS, Region
from asktell.methods.auto.proposal import PROBE, REPEAT, START, Packer, Proposal
from asktell.methods.auto.state import DESCENT, MODEL, SCREENING, SPARSE, Course
from asktell.methods.contract import Allowance, Setup

MOST_FOR_ONE_OUTPUT, MOST_MODELLED = 128, 1000  # parameters
_MOST_FOR_NOISE = 24  # parameters; with more, a noisy quadratic takes too many runs
_FEWEST_FOR_SPARSE = 12
_TRIALS = 5
_CLEAR = 6  # times the noise, for a first probe's effect to speak for the model


class Opening:
    def __init__(self, setup: Setup, packer: Packer) -> None:
        self._setup, self._domain, self._packer = setup, setup.domain, packer
        self._size = size = len(setup.domain.start)
        self._perturbations = sparse.Perturbations(setup)
        limited = bool(setup.task.equalities or len(setup.domain.categories))
        if limited and size > MOST_MODELLED:
            raise SettingsError(
                "constraints on outputs, and categories, go with at most "
                f"{MOST_MODELLED:,} parameters"
            )
        self._may_be_sparse = (
            setup.task.matches and not limited and _FEWEST_FOR_SPARSE <= size <= MOST_MODELLED
        )
        self.needs_model = limited or (setup.task.matches and size <= MOST_MODELLED)
        self.can_model = self.needs_model or size <= MOST_FOR_ONE_OUTPUT

    def _is_sparse(self, noisy: bool, runs: int) -> bool:
        return self._may_be_sparse and self._size + 1 > runs * (0.17 if noisy else 0.6)

    def first_block(self, archive: Archive, scale: Array, allowance: Allowance) -> Proposal:
        domain, first = self._domain, allowance.first_id
        informed = archive.succeeded.sum() > 2 * self._size
        count = self._packer.rounds(3 if informed else min(_TRIALS, 2 * self._size + 2), allowance)
        wanted, candidates = max(count - 2, 0), []
        if self._is_sparse(False, allowance.limit):
            candidates = list(self._perturbations.points(domain.start, scale, first, wanted))
        elif self.can_model:
            axes = itertools.product(
                (1, -1, 2, -2), np.setdiff1d(range(self._size), domain.categories)
            )
            candidates = [
                screening.along(domain, domain.start, i, FIRST_RADIUS * times * scale[i])
                for times, i in itertools.islice(axes, 2 * wanted)
            ]
        distinct = {
            p.tobytes(): p
            for p in [domain.start, *candidates]
            if p is domain.start or not len(archive.rows_at(p))
        }
        points = [domain.start, *list(distinct.values())[1 : 1 + wanted]]
        points += self._packer.nearby(
            archive, points, 1 + wanted - len(points), domain.start, FIRST_RADIUS * scale, first
        )
        roles = [START, *[PROBE] * (len(points) - 1), REPEAT]
        # A start such as 0 may be the one point without noise, so a probe is repeated. All else is
        # on one seed, so that the probes show effects and not luck.
        return Proposal([*points, points[len(points) > 1]], roles, [0] * len(points) + [1])

    def next_block(
        self, archive: Archive, scale: Array, course: Course, allowance: Allowance
    ) -> Proposal | None:
        """More probes; or None, with `course` set for what follows."""
        domain, size, noisy = self._domain, self._size, archive.noisy
        oblique = ((archive.points != domain.start).sum(axis=1) > 1)[archive.succeeded].sum()
        informed = oblique > size + self._setup.parallel + _TRIALS  # by runs made elsewhere
        is_sparse = self._is_sparse(noisy, allowance.left + archive.count)
        enough = informed or allowance.limit > 1.5 * size + 4
        modelled = self.needs_model or (self.can_model and enough and bool(archive.succeeded.any()))
        start_works = archive.succeeded[archive.rows_at(domain.start)].any()
        can_screen = self.can_model and start_works and domain.polytope is None
        idle: list[int] = []
        if noisy and not (self.needs_model or informed):
            effects = screening.screen(archive, domain, scale, False).effects if can_screen else []
            clear = max(effects, default=0) > _CLEAR
            modelled = modelled and clear and size <= min(_MOST_FOR_NOISE, allowance.limit / 6)
        if can_screen and not (informed or is_sparse):
            scale, idle, probes, _ = screening.screen(archive, domain, scale, modelled)
            if probes and allowance.spent < allowance.limit * (0.6 if modelled else 0.1):
                course.phase, course.region = SCREENING, Region(domain.start, scale)
                probes = probes[: allowance.limit // 2 if modelled else 4]
                on_first_seed = [-allowance.first_id] * len(probes)
                return Proposal(probes, [PROBE] * len(probes), on_first_seed if noisy else None)
        centre = domain.start
        if not start_works and archive.succeeded.any():
            centre = domain.nearest(archive.best_point)
        course.region, course.noisy, course.woken_at = (
            Region(centre, scale, idle=idle),
            noisy,
            archive.count,
        )
        course.phase = SPARSE if is_sparse else MODEL if modelled else DESCENT
        if not modelled:
            course.descents, course.region.seen = course.descents + 1, archive.count
        return None
