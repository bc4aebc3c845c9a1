"""The objective and the constraints near the centre, as the archive shows them."""

import functools

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model import blowups, hazards, surrogate, walls
from asktell.methods.auto.model.region import Frame, Region
from asktell.methods.auto.model.surrogate import Samples, Surrogate
from asktell.methods.contract import Task
from asktell.methods.domain import Domain

MOST_POINTS = 400
OVERRATED = 1.5  # fitted noise over measured, from which the rest is taken for misfit
_BESIDE = 0.3  # radii
_MOST_APART = 12  # constraints with a model each; more share one
_PENALTY = 30.0  # a radius beyond a constraint costs as much as this many radii of descent


def model_count(task: Task) -> int:
    count = len(task.equalities)
    return 1 + (count if count <= _MOST_APART else 1)


def points_wanted(size: int, task: Task, noisy: bool) -> int:
    """How many of the nearest points a model is fitted to."""
    wanted = 6 * size if task.matches else 1.3 * (size + 1) * (size + 2) / 2
    if noisy:
        return max(
            MOST_POINTS if task.equalities else 120,
            min(int(wanted), MOST_POINTS),
            int(2.5 * size),
        )
    return max(min(max(int(wanted), 30), 250), int(2.5 * size))


class Local:
    def __init__(
        self,
        archive: Archive,
        domain: Domain,
        task: Task,
        region: Region,
        rounds: int,
        apart: float = 0,
        by_height: bool = True,
    ) -> None:
        """Of runs that are within `apart` radii of one another, only one counts.

        With `by_height`, runs that are far above the best may count for less.
        """
        self.task, self.noisy = task, archive.noisy
        self.frame = frame = Frame(domain, region)
        self._equal = np.array(task.equalities, bool)
        offsets = np.clip(frame.offsets(archive.points), -1e12, 1e12)
        distances = np.sqrt(np.square(offsets).sum(axis=1))
        distances += (frame.kinds(archive.points) != frame.kind).sum(axis=1)
        barred = ~archive.succeeded | walls.spikes(archive, distances)
        self.hazard = hazard = hazards.find(archive, region.centre, region.scale)
        if hazard is None:
            self.wall = walls.plane(offsets, distances, barred)
        else:
            normal, barred = hazard.normal[frame.moving] @ frame.matrix, hazard.barred
            length = float(np.linalg.norm(normal)) + 1e-300
            self.wall = (
                normal / length,
                max(hazard.limit - float(hazard.normal @ frame.centre), 0) / length,
            )
        self.barred, self.distances = barred, distances
        wanted = points_wanted(len(frame.moving), task, self.noisy)
        rows, places = _nearest(
            archive, distances, _thinned(offsets, distances, apart, ~barred), wanted
        )
        self.size = count = int(places.max()) + 1
        firsts, counts = np.unique(places, return_index=True)[1], np.bincount(places)
        first = rows[firsts]

        def means(table: Array) -> Array:
            sums = table[firsts]
            for again in np.delete(np.arange(len(rows)), firsts):
                sums[places[again]] += table[again]
            found: Array = sums / counts[:, None]
            return found

        own = (
            np.array([archive.residuals[i] for i in rows])
            if task.matches
            else archive.losses[rows, None]
        )
        values = means(own)
        if task.matches:
            heights = np.linalg.norm(
                values - values[np.square(values).sum(axis=1).argmin()], axis=1
            )
        else:
            heights = values[:, 0] - values.min()
        if self.noisy:  # or else the lucky runs would pass for the exact ones
            heights = np.sqrt(
                np.maximum(heights**2 - np.quantile(heights, 0.1 if task.matches else 0.25) ** 2, 0)
            )
        heights *= by_height
        seeds = _seeds_in_common(archive.seeds[rows], places, counts) if self.noisy else None
        samples = Samples(
            offsets[first], frame.kinds(archive.points[first]), counts.astype(float), seeds, heights
        )
        self.points = archive.points[first]
        variances = region.variances or [surrogate.first_variances(self.noisy)] * model_count(task)
        rounds = rounds if region.variances else max(rounds, 2)
        self.objective, self.overrated = _fitted(
            archive, region, samples, values, variances[0], rounds
        )
        self._limits: list[Surrogate] = []
        ceilings = np.full(len(self._equal), np.inf)
        if task.equalities:
            if self.noisy:
                ceilings = blowups.ceilings(archive.excesses[archive.succeeded], self._equal)
            level = samples._replace(heights=np.zeros(count), is_limit=True)
            groups = np.array_split(np.arange(len(ceilings)), len(variances) - 1)
            for group, guess in zip(groups, variances[1:], strict=True):
                model, ceilings[group] = blowups.fitted(
                    functools.partial(Surrogate, level, variances=guess, rounds=rounds),
                    archive.excesses[rows][:, group],
                    ceilings[group],
                    blowups.Places(level.offsets, places, means),
                )
                self._limits.append(model)
        self.blown: Mask = np.any(archive.excesses > ceilings, axis=1)
        self.variances = [model.variances for model in (self.objective, *self._limits)]
        self.origin = np.zeros(len(frame.moving))
        self.gradient, self.hessian = self.quadratic(self.origin, frame.kind)
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            raise np.linalg.LinAlgError("the model is not finite")
        # How much each varies over a radius.
        bend = np.abs(self.hessian).max(initial=0) / 2
        self.variation = float(np.linalg.norm(self.gradient) + bend) or 1.0
        if task.equalities:
            slopes = np.linalg.norm(self.excess_slopes(self.origin, frame.kind), axis=1)
            spreads = [model.sizes * np.sqrt(0.01 + model.noise / 4) for model in self._limits]
            spans = np.hypot(slopes, np.concatenate(spreads))
            # One that hardly varies is in the units of its own distance from the limit.
            level = np.abs(self.excesses(self.origin[None], frame.kind[None])[0])
            self.spans = np.where(spans > 1e-9 * level, spans, level + (level == 0))

    def loss(self, offsets: Array, kinds: Array) -> Array:
        values = self.objective.values(offsets, kinds)
        found: Array = np.square(values).sum(axis=1) if self.task.matches else values[:, 0]
        return found

    def slope(self, offset: Array, kind: Array) -> Array:
        jacobian = self.objective.jacobian(offset, kind)
        if not self.task.matches:
            return np.asarray(jacobian[0])
        found: Array = 2 * self.objective.values(offset[None], kind[None])[0] @ jacobian
        return found

    def quadratic(self, offset: Array, kind: Array) -> tuple[Array, Array]:
        """The loss's gradient and Hessian."""
        model = self.objective
        jacobian = model.jacobian(offset, kind)
        if not self.task.matches:
            return jacobian[0], model.hessian(offset, kind, np.ones(1))
        residuals = model.values(offset[None], kind[None])[0]
        return 2 * residuals @ jacobian, 2 * (
            jacobian.T @ jacobian + model.hessian(offset, kind, residuals)
        )

    def excesses(self, offsets: Array, kinds: Array) -> Array:
        return np.hstack([model.values(offsets, kinds) for model in self._limits])

    def excess_slopes(self, offset: Array, kind: Array) -> Array:
        return np.vstack([model.jacobian(offset, kind) for model in self._limits])

    def margins(self, offsets: Array, kinds: Array, caution: float) -> Array:
        """So many standard errors of each excess. An equality has no safe side."""
        errors = [
            np.outer(np.sqrt(np.maximum(np.diag(model.covariance(offsets, kinds)), 0)), model.sizes)
            for model in self._limits
        ]
        # Even an exact model needs a little, or rounding decides the side.
        found: Array = (caution * np.hstack(errors) + 1e-8 * self.spans) * ~self._equal
        return found

    def noise(self) -> list[float]:
        """Standard deviations of one run: of the loss, then of each excess."""
        model = self.objective
        sds = model.sizes * np.sqrt(model.noise) / self.overrated
        if self.task.matches:
            residuals = model.values(self.origin[None], self.frame.kind[None])[0]
            sds = np.sqrt([np.sum(4 * (residuals * sds) ** 2 + 2 * sds**4)])
        return [*sds, *(sd for own in self._limits for sd in own.sizes * np.sqrt(own.noise))]

    def safe_centre(self) -> Array:
        """Beside a wall, only a point that has been run is known to be on the right side."""
        if self.wall is None:
            return self.frame.centre
        near = self.points[: len(self.origin) + 8]
        point: Array = self.frame.domain.nearest(near[np.argmin(self.merit(near, 1.0))])
        return point

    def is_lost(self, archive: Archive) -> bool:
        """Whether noise has let the centre stray to where runs are far worse than the start."""
        beside = (self.distances < _BESIDE) & self.noisy
        return bool(beside.sum() > 1 and hazards.far_worse(archive)[beside].mean() > 0.6)

    def clear_of_walls(self, archive: Archive, point: Array) -> Array:
        """The point; or, if a wall is right beside it, the nearest run on the safe side."""
        offsets = self.frame.offsets(archive.points) - self.frame.offsets(point)
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")
        is_clear = self.hazard.admits(point) if self.hazard else archive.flaky
        if is_clear or (self.barred[order[:8]].sum() < 2 and not self.hazard):
            return point
        return self.frame.domain.nearest(archive.points[order[~self.barred[order]][0]])

    def noise_floor(self) -> float:
        """What noise adds to one run's sum of squares."""
        model = self.objective
        return (
            float(np.square(model.sizes / self.overrated).sum() * model.noise) * self.task.matches
        )

    @property
    def noisiest(self) -> Surrogate:
        """The model in which noise weighs most against the slopes, among those that matter."""
        models = [self.objective]
        if self._limits:
            near = np.array_split(self.near_limits(3.0), len(self._limits))
            models += [model for model, own in zip(self._limits, near, strict=True) if own.any()]
        return max(
            models,
            key=lambda model: (
                model.variances[surrogate.NOISE]
                + model.variances[surrogate.SEED] * bool(self._limits)
            ),
        )

    def near_limits(self, radii: float) -> Mask:
        at = self.origin[None], self.frame.kind[None]
        found: Mask = (self.excesses(*at) + self.margins(*at, 3))[0] > -radii * self.spans
        return found

    def binding(self) -> Mask:
        """The constraints that even a small step farther would put in doubt."""
        frame, domain = self.frame, self.frame.domain
        lengths = 0.01 * domain.scale
        lengths[domain.whole] = 1
        slopes = self.excess_slopes(self.origin, frame.kind) @ np.linalg.inv(frame.matrix)
        at = self.origin[None], frame.kind[None]
        reach = np.abs(slopes * lengths[frame.moving]).max(axis=1, initial=0)
        found: Mask = (self.excesses(*at) + self.margins(*at, 3))[0] > -reach
        return found

    @property
    def penalty(self) -> float:
        return _PENALTY * self.variation

    def penalised(self, losses: Array, excesses: Array) -> Array:
        if not self._limits:
            return losses
        broken = np.where(self._equal, np.abs(excesses), excesses) / self.spans
        found: Array = losses + self.penalty * np.maximum(broken, 0).sum(axis=1)
        return found

    def merit(self, points: Array, caution: float = 0.0) -> Array:
        """The loss, with a penalty for breaking constraints on outputs."""
        at = self.frame.offsets(points), self.frame.kinds(points)
        if not self._limits:
            return self.loss(*at)
        return self.penalised(
            self.loss(*at), self.excesses(*at) + (self.margins(*at, caution) if caution else 0)
        )


def _fitted(
    archive: Archive, region: Region, samples: Samples, values: Array, guess: Array, rounds: int
) -> tuple[Surrogate, float]:
    """The objective's model, and its noise over that which repeats have shown."""
    count, size = samples.offsets.shape
    models = [Surrogate(samples, values, guess, rounds)]
    # The variances move by small steps, and can settle where a rival guess does much better.
    if not region.variances and count > 2 * size + 3:
        models.append(Surrogate(samples, values, surrogate.trusting_variances(guess), rounds))
    elif region.doubted and not (archive.noisy or archive.residuals) and count > size + 3:
        smooth = surrogate.smooth_variances(models[0].variances)
        models.append(Surrogate(samples, values, smooth, 3))
    model = max(models, key=Surrogate.evidence)

    def overrated() -> float:
        fitted = float(np.linalg.norm(model.sizes) * np.sqrt(model.noise))
        return max(1.0, fitted / (archive.most_noise() + 1e-300))

    if archive.noisy and overrated() >= OVERRATED:  # it has taken its own misfit for noise
        guess = model.variances.copy()
        guess[[surrogate.NOISE, surrogate.SEED]] /= min(overrated(), 1e3) ** 2
        model = Surrogate(samples, values, guess, rounds)
    return model, overrated()


def _thinned(offsets: Array, distances: Array, apart: float, usable: Mask) -> Mask:
    kept = usable.copy()
    for row in np.argsort(distances, kind="stable")[:MOST_POINTS] if apart else ():
        if kept[row]:
            kept &= (
                np.linalg.norm(offsets - offsets[row], axis=1) + np.abs(distances - distances[row])
                > apart
            )
            kept[row] = True
    return kept


def _nearest(
    archive: Archive, distances: Array, usable: Mask, wanted: int
) -> tuple[Indices, Indices]:
    """The rows at the nearest distinct points, and for each the number of its point."""
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(distances[rows], kind="stable")]
    numbers: dict[bytes, int] = {}
    places = []
    for row in rows:
        place = numbers.setdefault(archive.points[row].tobytes(), len(numbers))
        if place == wanted:
            break
        places.append(place)
    return rows[: len(places)], np.array(places)


def _seeds_in_common(seeds: Array, places: Indices, counts: Indices) -> Array:
    from scipy import sparse

    shares = sparse.csr_array(
        (1 / counts[places], (places, np.unique(seeds, return_inverse=True)[1]))
    )
    found: Array = (shares @ shares.T).toarray()
    return found
