"""One turn of the trust-region method: judge the last block, then propose the next.

Without noise the centre is the best run, and a step is judged by its own value. Under noise the
refitted model judges, and once it promises less than a run can show, runs go to averaging.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.knobs import K
from asktell.methods.auto.model import inference, subproblem, surrogate
from asktell.methods.auto.model.design import Design
from asktell.methods.auto.model.local import MOST_POINTS, Local
from asktell.methods.auto.model.region import Frame, Region
from asktell.methods.contract import Allowance, Setup

STEP, PROBE = "step", "probe"
FINAL_CAUTION = K("caution", 1.5)  # standard errors by which a noisy constraint is kept
_POOR, _GOOD = 0.1, 0.7  # shares of the promised gain
_REACHES = (1.0, 2.2, 0.4, 5.0)  # of the steps of one block, in radii
_LEAST_RADIUS, _MOST_RADIUS = 1e-9, 1e40
_MOST_SHAPED = 40  # parameters
_MOST_STRETCH = 1e4
_ROUNDS = 40  # of a long noisy search


class Proposal(NamedTuple):
    points: Array
    roles: list[str]
    groups: list[int] | None = None  # counted from 0; None leaves the seeds to the caller


class TrustRegion:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._task, self._workers = setup.domain, setup.task, setup.parallel
        self._design = Design(setup.seed, len(setup.domain.start))

    def _fitted(self, archive: Archive, region: Region, rounds: int) -> Local:
        local = Local(archive, self._domain, self._task, region, rounds)
        region.variances = local.variances
        return local

    def _resize(self, region: Region, factor: float) -> None:
        factor = min(max(factor, 1e-3), _MOST_RADIUS / region.radius)
        region.radius *= factor
        region.variances = [surrogate.rescaled(own, factor) for own in region.variances]

    # Judging.

    def review(self, archive: Archive, before: Region) -> tuple[Region, Local]:
        """The region after the runs that it has not seen, and the model there."""
        region = attrs.evolve(before, seen=archive.count, step=np.zeros(0))
        rows = np.arange(len(archive))[
            len(archive) - min(archive.count - before.seen, len(archive)) :
        ]
        rows = rows[archive.succeeded[rows]]
        if archive.noisy:
            self._judge_by_model(archive, region, before.step, rows)
        else:
            self._judge_by_value(archive, region, before.step, rows)
        return region, self._fitted(
            archive, region, int(K("rounds", 2)) if not archive.noisy else 1
        )

    def _judge_by_value(self, archive: Archive, region: Region, step: Array, rows: Array) -> None:
        frame = Frame(self._domain, region)
        local = self._fitted(archive, region, 1) if self._task.equalities else None
        merits = (
            archive.losses if local is None else local.penalised(archive.losses, archive.excesses)
        )
        merits = np.where(archive.succeeded, merits, np.inf)
        level = merits[archive.rows_at(region.centre)].min(initial=np.inf)
        for row in rows[np.argsort(merits[rows], kind="stable")]:
            if merits[row] < level and self._domain.admits(archive.points[row]):
                region.centre = archive.points[row].copy()
                break
        if not len(step):
            return
        ratio = (level - merits[archive.rows_at(step)].min(initial=np.inf)) / region.promised
        length = float(np.linalg.norm(frame.offsets(step)))
        moved = float(np.linalg.norm(frame.offsets(region.centre)))
        region.doubted = not ratio >= _POOR
        region.misses += bool((ratio < -10 and region.radius < 0.02) or not np.isfinite(ratio))
        if abs(ratio - 1) < K("exactly", 0.02) and length > 0.9:
            self._resize(region, K("leap", 4) * max(moved, 1))
        elif ratio >= _GOOD:
            self._resize(region, max(K("grow", 2) * max(length, moved), K("keep", 0.5)))
        elif ratio >= _POOR:
            self._resize(region, max(length, moved, K("mid", 0.6)))
        elif moved > 1.5:
            self._resize(region, moved / 2)
        else:
            wild = ratio < -K("wildr", 100) and np.isfinite(ratio)
            self._resize(
                region,
                K("wilds", 0.4)
                if wild
                else min(max(K("lenf", 2) * length, K("shrink0", 0.4)), K("shrink", 0.7)),
            )

    def _judge_by_model(self, archive: Archive, region: Region, step: Array, rows: Array) -> None:
        local = self._fitted(archive, region, 1)
        frame, noise = local.frame, local.noise()[0]
        points = archive.points[rows]
        inside = np.linalg.norm(frame.offsets(points), axis=1) <= 3
        # Far from the centre the model says nothing, so there a run must stand out by itself.
        level = local.merit(region.centre[None], region.caution)[0]
        alone = local.penalised(archive.losses[rows], archive.excesses[rows]) + 3 * noise
        merits = (
            np.where(inside, local.merit(points, region.caution) + K("probem", 0.5) * noise, alone)
            if len(rows)
            else alone
        )
        if len(step) and (
            not len(archive.rows_at(step)) or archive.succeeded[archive.rows_at(step)].any()
        ):
            points, merits = (
                np.vstack([step, points]),
                np.append(local.merit(step[None], region.caution), merits),
            )
            ratio = (level - merits[0]) / region.promised
        else:
            ratio = -math.inf
        for i in np.argsort(merits, kind="stable"):
            if merits[i] < level and self._domain.admits(points[i]):
                region.centre = points[i].copy()
                break
        model = local.noisiest
        rough = model.bending() * K("bendw", 0.0) + model.roughness() > K("rough", 0.3)
        if not len(step):
            return
        length = float(np.linalg.norm(frame.offsets(step)))
        widest = K("widest", 1.0) * math.sqrt(len(frame.moving) or 1)
        if region.stalls:  # averaging: as wide as a quadratic stays true within the noise
            rate = K("arate", 0.15) * min(1.0, max(len(rows), 1) / (len(frame.moving) + 1))
            change = float(np.clip(np.log(K("arough", 0.1) / model.roughness()), -2, 2))
            change = 2 if length > 0.9 and ratio > _GOOD else change
            crowded = len(rows) < 0.7 * min(archive.count - region.asked, len(archive))
            self._resize(
                region,
                0.8 if crowded else min(math.exp(rate * change), max(1, widest / region.radius)),
            )
        elif ratio >= _GOOD:
            region.doubted = False
            self._resize(region, max(K("ngrow", 2) * length, K("nkeep", 0.7) if rough else 1))
        else:
            region.doubted = ratio < _POOR
            if rough or ratio == -math.inf:
                self._resize(region, K("nshrink", 0.7) if region.doubted else max(length, 0.8))

    # Proposing.

    def converged(self, region: Region, local: Local) -> bool:
        frame = local.frame
        narrow = (
            region.radius * region.scale
            <= np.maximum(frame.finest / 8, _LEAST_RADIUS * region.scale)
        )[frame.moving]
        return not local.noisy and bool(region.stalls >= 3 or narrow.all())

    def propose(
        self, archive: Archive, region: Region, local: Local, allowance: Allowance
    ) -> Proposal:
        """Also notes in `region` what the block promises. It is empty if no new point is near."""
        count = min(self._workers, allowance.left)
        region.caution = FINAL_CAUTION * allowance.share if local.noisy else K("ecaution", 1.0)
        region.asked = archive.count
        taken = archive.points[:0]

        def is_new(point: Array) -> bool:
            return local.noisy or not (
                len(archive.rows_at(point)) or (point == taken).all(axis=1).any()
            )

        def probes(around: Array, count: int) -> tuple[Array, float]:
            return self._design.probes(local, taken, around, count, allowance.first_id, is_new)

        size = len(local.origin) - (int(p.equal.sum()) if (p := self._domain.polytope) else 0)
        is_ready = local.size > min(size, allowance.limit // 2)
        pull = inference.undetermined_sides(local, region) if self._task.matches else None
        step = subproblem.best_point(local, 1.0, region.caution, is_new, pull)
        level, merit = local.merit(np.array([region.centre, step]), region.caution)
        promised = float(level - merit)
        if local.noisy:
            worthwhile = promised > K("sig", 0.5) * self._noise_in_merit(local)
        else:
            gained = abs((archive.start_loss or 0) - level)
            moves = np.abs(step - region.centre) > _LEAST_RADIUS * region.scale
            worthwhile = promised > 1e-12 * abs(level) + 1e-22 * gained and moves.any()
            worthwhile = worthwhile and is_new(step)
        region.promised = max(promised, 1e-300)
        region.stalls = (region.stalls + 1) * (is_ready and not worthwhile)
        if local.noisy and self._long_block(allowance, size) > 3:
            region.step = step if is_ready else region.step
            return self._pairs(local, step if is_ready else region.centre, allowance)

        steps = []
        if is_ready and worthwhile:
            mend = False
            if region.doubted and count == 1 and allowance.left > 2:
                removed = probes(region.centre, 1)[1] * np.square(local.objective.sizes).sum()
                slopes = np.square(local.objective.jacobian(local.origin, local.frame.kind)).sum()
                mend = (
                    removed > (K("mendm", 1e-3) if self._task.matches else K("mend", 0.01)) * slopes
                )
            for reach in () if mend else _REACHES[: 1 + count // 3]:
                point = (
                    step
                    if reach == 1
                    else subproblem.best_point(local, reach, region.caution, is_new, pull)
                )
                gaps = np.linalg.norm(
                    local.frame.offsets(taken) - local.frame.offsets(point), axis=1
                )
                if (
                    is_new(point)
                    and not (gaps < 0.05 * np.linalg.norm(local.frame.offsets(point))).any()
                ):
                    steps.append(point)
                    taken = np.array(steps)
            region.step = step if steps else region.step
        elif is_ready and local.noisy:
            region.step = step
        region.doubted = False
        around = step if len(region.step) else region.centre
        more = probes(around, count - len(steps))[0] if count > len(steps) else taken[:0]
        if is_ready and not (worthwhile or local.noisy):
            self._resize(region, K("stallshrink", 0.3))
        elif is_ready:
            self._reshape(region, local)
        return Proposal(np.vstack([taken, more]), [STEP] * len(steps) + [PROBE] * len(more))

    def _noise_in_merit(self, local: Local) -> float:
        loss, *excesses = local.noise()
        if not excesses:
            return loss
        return math.hypot(
            loss, local.variation * float((excesses / local.spans * local.near_limits(1.0)).max())
        )

    def _long_block(self, allowance: Allowance, size: int) -> int:
        """With thousands of noisy runs, a step for each would be a waste of time."""
        wanted = (
            allowance.limit // _ROUNDS
            if allowance.limit > K("long", 300)
            and (self._task.equalities or allowance.limit > 1000 or len(self._domain.categories))
            else 0
        )
        if len(self._domain.categories) or self._workers > 16:
            wanted = max(wanted, 4)
        return min(math.ceil(wanted / self._workers) * self._workers, allowance.left)

    def _pairs(self, local: Local, around: Array, allowance: Allowance) -> Proposal:
        count = self._long_block(allowance, len(around))
        # Each point is run on several seeds, so that the model can hold all that are near.
        repeats = max(1, min(round(allowance.limit / K("cover", 1.3) / MOST_POINTS), count // 2))
        pairs = self._design.pairs(
            local, around, math.ceil(count / 2 / repeats), allowance.first_id
        )
        points = np.repeat(pairs.reshape(-1, 2, len(around)), repeats, axis=0).reshape(
            -1, len(around)
        )
        return Proposal(points[:count], [PROBE] * count, [i // 2 for i in range(count)])

    def _reshape(self, region: Region, local: Local) -> None:
        """Stretch the region a little along the directions in which the objective bends least."""
        frame = local.frame
        real = ~np.isin(frame.moving, self._domain.whole)
        rate = K("etam", 0.0) if self._task.matches else K("eta", 0.1)
        rate *= K("etan", 0.5) if local.noisy else 1
        if (
            not (real.sum() > 1 and len(region.centre) <= _MOST_SHAPED and rate)
            or self._task.equalities
        ):
            return
        values, axes = np.linalg.eigh(local.hessian[np.ix_(real, real)])
        values = np.abs(values) + K("gfloor", 0.3) * np.linalg.norm(local.gradient) + 1e-300
        logs = np.clip(np.log(values) - np.log(values).mean(), -4, 4)
        rate = min(rate * self._workers * (4 / (3 + real.sum())) ** K("etap", 0.5), 0.5)
        shape = region.shape.copy() if len(region.shape) else np.eye(len(region.centre))
        block = np.ix_(frame.moving[real], frame.moving[real])
        left, stretches, _ = np.linalg.svd(shape[block] @ (axes * np.exp(-rate * logs / 2)))
        stretches = np.maximum(stretches, stretches[0] / _MOST_STRETCH)
        shape[block] = left * (stretches / np.exp(np.log(stretches).mean())) @ left.T
        region.shape = shape
