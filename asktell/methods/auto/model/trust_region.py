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
        local = self._fitted(archive, region, 1) if archive.noisy or self._task.equalities else None
        frame = Frame(self._domain, region) if local is None else local.frame
        points = np.vstack(
            [region.centre, *[before.step] * bool(len(before.step)), archive.points[rows]]
        )
        merits = self._merits(archive, local, points, region.caution)
        ranks = merits.copy()
        if local is not None and local.noisy:  # of many probes, one is always lucky
            ranks[1 + bool(len(before.step)) :] += K("probem", 0.5) * local.noise()[0]
        better = (i for i in np.argsort(ranks, kind="stable") if ranks[i] < ranks[0])
        region.centre = next(
            (points[i].copy() for i in better if self._domain.admits(points[i])), region.centre
        )
        if len(before.step):
            ratio = float((merits[0] - merits[1]) / region.promised)
            length, moved = np.linalg.norm(
                frame.offsets(np.array([before.step, region.centre])), axis=1
            ).tolist()
            region.doubted = not ratio >= _POOR
            if local is not None and local.noisy:
                region.setbacks += region.doubted and not region.stalls
                crowded = len(rows) < 0.7 * min(archive.count - before.seen, len(archive))
                self._resize(
                    region, self._noisy_factor(region, local, ratio, length, len(rows), crowded)
                )
            else:
                region.misses += bool(
                    not np.isfinite(ratio) or (ratio < -10 and region.radius < 0.02)
                )
                self._resize(region, _exact_factor(ratio, length, moved))
        return region, self._fitted(archive, region, 1 if archive.noisy else int(K("rounds", 2)))

    def _merits(
        self, archive: Archive, local: Local | None, points: Array, caution: float
    ) -> Array:
        """By the model, as far as each point's own runs allow: without noise, not at all."""
        losses, counts = np.full(len(points), np.inf), np.zeros(len(points))
        excesses, tried = (
            np.zeros((len(points), len(self._task.equalities))),
            np.zeros(len(points), bool),
        )
        for i, point in enumerate(points):
            rows = archive.rows_at(point)
            tried[i], rows = len(rows) > 0, rows[archive.succeeded[rows]]
            if len(rows):
                counts[i], losses[i], excesses[i] = (
                    len(rows),
                    archive.losses[rows].mean(),
                    archive.excesses[rows].mean(axis=0),
                )
        if local is None or not local.noisy:
            return losses if local is None else local.penalised(losses, excesses)
        at = local.frame.offsets(points), local.frame.kinds(points)
        room = K("room", 3) * local.noise()[0] / np.sqrt(np.maximum(counts, 1))
        # Far from the centre the model says nothing, so there a run must stand out by itself.
        near = np.linalg.norm(at[0], axis=1) <= 3
        modelled = np.where(near, local.loss(*at), np.inf)
        low = losses - room - local.noise_floor()
        losses = np.where(tried, np.clip(modelled, low, losses + room), modelled)
        if self._task.equalities:
            excesses = np.where(
                near[:, None],
                local.excesses(*at) + local.margins(*at, caution),
                excesses + 2 * np.array(local.noise()[1:]),
            )
        return local.penalised(losses, excesses)

    def _noisy_factor(
        self, region: Region, local: Local, ratio: float, length: float, runs: int, crowded: bool
    ) -> float:
        model, size = local.noisiest, len(local.origin)
        overrated = model is local.objective and local.overrated > K("over", 1.5)
        if crowded or (overrated and not ratio >= _POOR):
            return K("nshrink", 0.7)
        if region.stalls or region.share:  # averaging: as wide as a quadratic stays true
            rate = K("arate", 0.4) * min(1.0, max(runs, 1) / (size + 1))
            change = float(
                np.clip(
                    np.log(
                        (K("lrough", 0.1) if region.share else K("arough", 0.5)) / model.roughness()
                    ),
                    -2,
                    2,
                )
            )
            change = -2 if overrated else 2 if length > 0.65 and ratio > _GOOD else change
            travelled = np.sqrt(np.mean(((region.centre - self._domain.start) / region.scale) ** 2))
            widest = math.sqrt(size or 1) * max(1, travelled / 2)
            if region.share:
                widest *= K("w0", 0.25) * (K("w1", 0.1) / K("w0", 0.25)) ** region.share
                return min(
                    max(
                        math.exp(rate * change),
                        K("wmin", 0.3) * widest / region.radius if not overrated else 0,
                    ),
                    widest / region.radius,
                )
            return min(math.exp(rate * change), max(1, K("widest", 1.0) * widest / region.radius))
        rough = overrated or model.roughness() + K("bendw", 0.0) * model.bending() > K("rough", 1)
        if ratio >= _GOOD:
            return max(K("ngrow", 2) * length, K("nkeep", 0.7) if rough else 1)
        return 1.0 if not rough else max(length, 0.8) if ratio >= _POOR else K("nshrink", 0.7)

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
        taken, region.share = archive.points[:0], 0.0

        def is_new(point: Array) -> bool:
            return local.noisy or not (
                len(archive.rows_at(point)) or (point == taken).all(axis=1).any()
            )

        def probes(around: Array, count: int) -> tuple[Array, float]:
            return self._design.probes(local, taken, around, count, allowance.first_id, is_new)

        size = len(local.origin) - (int(p.equal.sum()) if (p := self._domain.polytope) else 0)
        is_ready = local.size > min(size, allowance.limit // 2)
        pull = inference.undetermined_sides(local, region) if self._task.matches else None
        is_coarse = bool(self._task.equalities or len(self._domain.categories) or archive.is_binary)
        is_long = local.noisy and self._long_block(allowance, is_coarse) > 3
        step = subproblem.best_point(
            local, K("lreach", 0.7) if is_long else 1.0, region.caution, is_new, pull
        )
        level, merit = local.merit(np.array([region.centre, step]), region.caution)
        promised = float(level - merit)
        if local.noisy:
            worthwhile = promised > K("sig", 0.15) * self._noise_in_merit(local)
        else:
            gained = abs((archive.start_loss or 0) - level)
            moves = np.abs(step - region.centre) > _LEAST_RADIUS * region.scale
            worthwhile = promised > 1e-12 * abs(level) + 1e-22 * gained and moves.any()
            worthwhile = worthwhile and is_new(step)
        region.promised = max(promised, 1e-300)
        region.stalls = (region.stalls + 1) * (is_ready and not worthwhile)
        if is_long:
            region.step, region.share = step if is_ready else region.step, allowance.share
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
        if not local.noisy and is_ready:
            seen = min(1.0, local.objective.unexplained() / K("unex", 0.02))
            region.unexplained += (seen - region.unexplained) * min(
                1, count / (K("umem", 1) * size + 4)
            )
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

    def _long_block(self, allowance: Allowance, is_coarse: bool) -> int:
        """With thousands of noisy runs, a step for each would be a waste of time."""
        wanted = (
            allowance.limit // _ROUNDS
            if allowance.limit > K("long", 300) and (is_coarse or allowance.limit > 1000)
            else 0
        )
        if len(self._domain.categories) or self._workers > 16:
            wanted = max(wanted, 4)
        return min(math.ceil(wanted / self._workers) * self._workers, allowance.left)

    def _pairs(self, local: Local, around: Array, allowance: Allowance) -> Proposal:
        count = self._long_block(allowance, True)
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
        rate *= (
            K("etan", 0.5)
            if local.noisy
            else K("etar", 1)
            if region.unexplained > K("uthr", 0.3)
            else 1
        )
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


def _exact_factor(ratio: float, length: float, moved: float) -> float:
    """By which the radius changes, after a step of `length` radii won `ratio` of its promise."""
    if abs(ratio - 1) < 0.02 and length > 0.9:  # the scale may be far too small
        return 4 * max(moved, 1)
    if ratio >= _GOOD:
        return max(2 * length, 2 * moved, 0.5)
    if ratio >= _POOR:
        return max(length, moved, 0.6)
    if moved > 1.5:  # a longer step of the same block did better
        return moved / 2
    return 0.4 if -math.inf < ratio < -100 else min(max(2 * length, 0.4), 0.7)
