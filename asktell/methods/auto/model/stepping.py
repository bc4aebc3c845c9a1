"""The second half of a trust-region turn: a step, or runs that mend the model or average noise."""

import math

import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import inference, subproblem
from asktell.methods.auto.model.design import Design
from asktell.methods.auto.model.local import MOST_POINTS, Local
from asktell.methods.auto.model.region import LEAST_RADIUS, Region
from asktell.methods.auto.proposal import PROBE, STEP, Proposal
from asktell.methods.contract import Allowance, Setup

FINAL_CAUTION = 1.5  # standard errors by which a noisy constraint is kept
MOST_SHAPED = 40  # parameters
_REACHES = (1.0, 2.2, 0.4, 5.0)  # of the steps of one block, in radii
_REACH_FOR_PAIRS = 0.7
_WORTH_A_RUN = 0.15  # of the noise; a step that promises less is taken untried
_WORTH_MENDING = {False: 1e-2, True: 1e-3}  # of the squared slopes; for one output, and a Match
_ROUNDS = 40  # of a long noisy search
_SHAPING, _MOST_STRETCH = 0.1, 1e4


class Stepper:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._task, self._workers = setup.domain, setup.task, setup.parallel
        self._design = Design(setup.seed, len(setup.domain.start))
        polytope = setup.domain.polytope
        self._equalities = 0 if polytope is None else int(polytope.equal.sum())

    def propose(
        self, archive: Archive, region: Region, local: Local, allowance: Allowance
    ) -> Proposal:
        """Also notes in `region` what the block promises. It is empty if no new point is near."""
        count, first_id = min(self._workers, allowance.left), allowance.first_id
        in_pairs = self._runs_in_pairs(archive, allowance)
        region.caution = FINAL_CAUTION * allowance.share if local.noisy else 1.0
        region.share = allowance.share * bool(in_pairs)
        steps: list[Array] = []

        def is_new(point: Array) -> bool:
            taken = any(np.array_equal(point, step) for step in steps)
            return not taken and (local.noisy or not len(archive.rows_at(point)))

        pull = inference.undetermined_sides(local, region) if self._task.matches else None
        reach = _REACH_FOR_PAIRS if in_pairs else 1.0
        step = subproblem.best_point(local, reach, region.caution, is_new, pull)
        level, merit = local.merit(np.array([region.centre, step]), region.caution).tolist()
        region.promised = max(level - merit, 1e-300)
        is_ready = local.size > min(len(local.origin) - self._equalities, allowance.limit // 2)
        worthwhile = _is_worthwhile(archive, region, local, step, level) and is_new(step)
        region.stalls = (region.stalls + 1) * (is_ready and not worthwhile)
        doubted, region.doubted = region.doubted, False
        if is_ready and worthwhile and not in_pairs:
            if not (
                doubted
                and count == 1
                and allowance.left > 2
                and self._needs_mending(local, first_id, is_new)
            ):
                region.step = step
                steps.append(step)
            for reach in _REACHES[1 : 1 + count // 3]:
                point = subproblem.best_point(local, reach, region.caution, is_new, pull)
                *others, own = local.frame.offsets(np.array([*steps, point]))
                if (
                    is_new(point)
                    and np.linalg.norm(others - own, axis=1).min() > np.linalg.norm(own) / 20
                ):
                    steps.append(point)
        elif is_ready and local.noisy and (in_pairs or local.wall is None):
            region.step = step
        around = region.step if len(region.step) else region.centre
        if in_pairs:
            return self._pairs(local, around, in_pairs, allowance)
        probes = self._design.probes(local, steps, around, count - len(steps), first_id, is_new)[0]
        if is_ready:
            self._adapt(region, local, count, worthwhile)
        return Proposal([*steps, *probes], [STEP] * len(steps) + [PROBE] * len(probes))

    def _needs_mending(self, local: Local, first_id: int, is_new: subproblem.Filter) -> bool:
        """Whether one probe would remove a fair part of the gradient's error."""
        model, frame = local.objective, local.frame
        removed = self._design.probes(local, [], frame.centre, 1, first_id, is_new)[1]
        slopes = np.square(model.jacobian(local.origin, frame.kind)).sum()
        return bool(
            removed * np.square(model.sizes).sum() > _WORTH_MENDING[self._task.matches] * slopes
        )

    def _runs_in_pairs(self, archive: Archive, allowance: Allowance) -> int:
        """The size of a block of opposite pairs, or 0. With many noisy runs, steps are rare."""
        has_categories = len(self._domain.categories) > 0
        is_coarse = bool(self._task.equalities) or has_categories or archive.is_binary
        wanted = allowance.limit // _ROUNDS * (allowance.limit > (300 if is_coarse else 1000))
        wanted = max(wanted, 4 * (has_categories or self._workers > 16)) * archive.noisy
        return min(math.ceil(wanted / self._workers) * self._workers, allowance.left)

    def _pairs(self, local: Local, around: Array, count: int, allowance: Allowance) -> Proposal:
        # Each point is run on several seeds, so that the model can hold all that are near.
        repeats = max(1, min(round(allowance.limit / 1.3 / MOST_POINTS), count // 2))
        pairs = self._design.pairs(
            local, around, math.ceil(count / 2 / repeats), allowance.first_id
        )
        points = np.repeat(pairs.reshape(-1, 2, len(around)), repeats, axis=0).reshape(
            -1, len(around)
        )
        alike = (points[::2] == points[1::2]).all(axis=1)  # on one seed they would be one run
        groups = [i if alike[i // 2] else i - i % 2 for i in range(count)]
        return Proposal(list(points[:count]), [PROBE] * count, groups)

    def _adapt(self, region: Region, local: Local, count: int, worthwhile: bool) -> None:
        if not local.noisy:
            weight = min(1, count / (len(local.origin) + 4))
            seen = min(1.0, 50 * local.objective.unexplained())
            region.unexplained += weight * (seen - region.unexplained)
        if not (worthwhile or local.noisy):
            region.resize(0.3)
        elif not (self._task.matches or self._task.equalities):
            self._reshape(region, local)

    def _reshape(self, region: Region, local: Local) -> None:
        """Stretch the region a little along the directions in which the objective bends least."""
        frame = local.frame
        real = ~np.isin(frame.moving, self._domain.whole)
        if real.sum() < 2 or len(region.centre) > MOST_SHAPED:
            return
        values, axes = np.linalg.eigh(local.hessian[np.ix_(real, real)])
        logs = np.log(np.abs(values) + 0.3 * np.linalg.norm(local.gradient) + 1e-300)
        rate = _SHAPING * self._workers * 2 / math.sqrt(3 + real.sum()) / (1 + local.noisy)
        factors = np.exp(-min(rate, 0.5) * np.clip(logs - logs.mean(), -4, 4) / 2)
        shape = region.shape.copy() if len(region.shape) else np.eye(len(region.centre))
        block = np.ix_(frame.moving[real], frame.moving[real])
        left, stretches, _ = np.linalg.svd(shape[block] @ (axes * factors))
        stretches = np.maximum(stretches, stretches[0] / _MOST_STRETCH)
        shape[block] = left * (stretches / np.exp(np.log(stretches).mean())) @ left.T
        region.shape = shape


def _is_worthwhile(
    archive: Archive, region: Region, local: Local, step: Array, level: float
) -> bool:
    if not local.noisy:
        rounding = 1e-12 * abs(level) + 1e-22 * abs((archive.start_loss or 0) - level)
        moves = (np.abs(step - region.centre) > LEAST_RADIUS * region.scale).any()
        return bool(region.promised > rounding and moves)
    noise, *noises = local.noise()
    if noises:
        in_radii = float((noises / local.spans * local.near_limits(1.0)).max())
        noise = math.hypot(noise, local.variation * in_radii)
    return region.promised > _WORTH_A_RUN * noise
