"""More parameters than runs: perturb them all at once, and recover a sparse Jacobian.

Each output is taken to depend on few parameters, which orthogonal matching pursuit picks one at a
time. Steps are damped Gauss-Newton steps, and every fit uses all the runs.
"""

import math
from typing import NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.archive import Archive
from asktell.methods.auto.model.region import Region
from asktell.methods.auto.proposal import PROBE, STEP, Proposal
from asktell.methods.contract import Allowance, Setup
from asktell.methods.domain import Domain
from asktell.methods.streams import Purpose, Stream

WIDTH = 0.8  # scales
FEWEST_RUNS = 8
_SHARES = (0.45, 0.65, 0.82, 1.0)  # of the budget, at which steps are taken
_REACH = 2.0  # scales, of a step
_MOST_TERMS = 40
_CHUNK = 2**22  # floats


class Perturbations:
    def __init__(self, setup: Setup) -> None:
        self._domain, self._workers = setup.domain, setup.parallel
        self._stream = Stream(setup.seed, Purpose.PERTURBATIONS)

    def points(self, around: Array, scale: Array, first_id: int, count: int) -> Array:
        """Every parameter moved at once. Beside a bound, both sides move in."""
        domain = self._domain
        widths = np.minimum(WIDTH * scale, domain.high / 2 - domain.low / 2)
        widths[domain.whole] = np.maximum(widths[domain.whole], 0.51)
        middle = np.clip(around, domain.low + widths / 2, domain.high - widths / 2)
        return domain.nearest(
            middle + widths * self._stream.signs(first_id, count, len(scale)), scale
        )

    def block(
        self, archive: Archive, region: Region, allowance: Allowance, stepped: bool
    ) -> Proposal:
        """The runs up to the next step, which is noted in `region`."""
        spent, limit, first_id = allowance
        if stepped or archive.count >= region.sparse_due:
            last = limit - self._workers * (not archive.noisy)  # so that the last step is run
            due = next((n for share in _SHARES if (n := round(share * last)) > spent), limit)
            rounds = math.ceil((due - spent) / self._workers)
            region.sparse_due = archive.count + min(rounds * self._workers, allowance.left)
        count = min(region.sparse_due - archive.count, max(self._workers, 64))
        block = Proposal.of(self.points(region.centre, region.scale, first_id, count), PROBE)
        if stepped and not archive.noisy and not len(archive.rows_at(region.centre)):
            block.points[0], block.roles[0] = region.centre, STEP
        return block


class SparseFit(NamedTuple):
    centre: Array
    residuals: Array  # there
    jacobian: Array  # by moves in scales
    scatter: Array  # each output's variance about the fit
    errors: Array  # roughly, the variance of an entry in each row
    beats_dense: bool


def fit(archive: Archive, centre: Array, scale: Array) -> SparseFit:
    rows = np.flatnonzero(archive.succeeded)
    rows = rows[np.sort(np.unique(archive.points[rows], axis=0, return_index=True)[1])]
    offsets = (archive.points[rows] - centre) / scale
    data = np.array([archive.residuals[i] for i in rows])
    # A seed may shift all its runs, so slopes come from the differences within each.
    _, groups, counts = np.unique(archive.seeds[rows], return_inverse=True, return_counts=True)
    groups = np.unique(
        np.where(counts[groups] > 3, groups, -1) * archive.noisy, return_inverse=True
    )[1]
    members = np.eye(groups.max() + 1)[groups]
    averaging = members / members.sum(axis=0) @ members.T
    columns, targets = offsets - averaging @ offsets, data - averaging @ data
    freedom = len(rows) - members.shape[1]
    chunks = math.ceil(data.shape[1] * (len(rows) + len(centre)) * _MOST_TERMS / _CHUNK)
    parts = [
        _pursuit(columns, part.T, freedom)
        for part in np.array_split(targets, min(chunks, data.shape[1]), axis=1)
    ]
    jacobian, scatter, left_out = (np.concatenate(each) for each in zip(*parts, strict=True))
    errors = scatter / max(float(np.square(columns).sum(axis=0).mean()), 1e-300)
    # Picking terms flatters the fit, so the dense one need only come close.
    beats_dense = left_out.sum() < _dense_error(columns, targets, freedom)
    return SparseFit(
        centre,
        data.mean(axis=0) - jacobian @ offsets.mean(axis=0),
        jacobian,
        scatter,
        errors,
        bool(beats_dense),
    )


def _pursuit(columns: Array, targets: Array, freedom: int) -> tuple[Array, Array, Array]:
    """For each row of `targets`: coefficients, the variance left, and the error on a new run."""
    count, size = len(targets), columns.shape[1]
    most = max(0, min(_MOST_TERMS, size, freedom // 2))
    threshold = max(2 * math.log(size) - 3, 4)  # squared; chance adds about one term
    rest, lengths = targets.copy(), np.tile(np.square(columns).sum(axis=0), (count, 1))
    floor = 1e-9 * lengths[0] + 1e-300
    basis, picked = np.zeros((count, most, len(columns))), np.zeros((count, most), int)
    scores = np.zeros((count, most + 1))
    active, sums = np.arange(count), np.square(targets).sum(axis=1)
    for k in range(most):
        gains = np.where(
            lengths[active] > floor,
            (rest[active] @ columns) ** 2 / np.maximum(lengths[active], floor),
            0,
        )
        best, total = gains.argmax(axis=1), np.square(rest[active]).sum(axis=1)
        gain = gains[np.arange(len(active)), best]
        ratios = gain * (freedom - k - 1) / np.maximum(total - gain, 1e-300)
        scores[:, k + 1] = -np.inf
        scores[active, k + 1] = (
            scores[active, k] + (freedom - k - 1) * np.log1p(ratios / (freedom - k - 1)) - threshold
        )
        # Several true terms hide one another, so the pursuit goes on a little past a weak one.
        going = (
            (scores[active, k + 1] > scores[active, : k + 1].max(axis=1) - 8)
            & (total > 1e-20 * sums[active])
            & (gain > 0)
        )
        scores[active[~going], k + 1] = -np.inf
        active, best = active[going], best[going]
        vectors, before = columns.T[best], basis[active, :k]
        vectors = vectors - np.einsum(
            "okr,ok->or", before, np.einsum("okr,or->ok", before, vectors)
        )
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        basis[active, k], picked[active, k] = vectors, best
        rest[active] -= vectors * (vectors * rest[active]).sum(axis=1, keepdims=True)
        lengths[active] -= (vectors @ columns) ** 2
    coefficients, scatter, left_out = np.zeros((count, size)), np.zeros(count), np.zeros(count)
    for i, terms in enumerate(scores.argmax(axis=1)):
        chosen = _pruned(columns, targets[i], picked[i, :terms], threshold, freedom)
        coefficients[i, chosen] = np.linalg.lstsq(columns[:, chosen], targets[i], rcond=None)[0]
        total = np.square(targets[i] - columns @ coefficients[i]).sum()
        scatter[i] = total / max(freedom - len(chosen), 1)
        left_out[i] = scatter[i] * freedom / max(freedom - len(chosen), 1)
    return coefficients, scatter, left_out


def _pruned(
    columns: Array, target: Array, chosen: Indices, threshold: float, freedom: int
) -> Indices:
    """Without the terms that later ones have made needless."""
    while len(chosen):
        inverse = np.linalg.pinv(columns[:, chosen].T @ columns[:, chosen], hermitian=True)
        coefficients = inverse @ (target @ columns[:, chosen])
        variance = np.square(target - columns[:, chosen] @ coefficients).sum() / (
            freedom - len(chosen)
        )
        gains = coefficients**2 / np.diag(inverse)
        if gains.min() >= threshold * max(variance, 1e-24 * (target @ target)):
            break
        chosen = np.delete(chosen, gains.argmin())
    return chosen


def _dense_error(columns: Array, targets: Array, freedom: int) -> float:
    """On a new run, of the best ridge regression, by generalised cross-validation."""
    values, axes = np.linalg.eigh(columns @ columns.T)
    values, axes = values[len(values) - freedom :], axes[:, len(values) - freedom :]
    energies = np.square(axes.T @ targets).sum(axis=1)
    ridges = (
        (values.mean() + 1e-300) * np.logspace(-6, 3, 10)[:, None] if freedom else np.ones((1, 1))
    )
    kept = ridges / (np.maximum(values, 0) + ridges)
    return float((freedom * (kept**2 @ energies) / (kept.sum(axis=1) ** 2 + 1e-300)).min())


def step(found: SparseFit, domain: Domain, scale: Array) -> Array:
    from scipy.optimize import lsq_linear

    centre = found.centre
    # An entry's error acts as a ridge, and so does a weak belief in the start.
    ridge = (found.errors @ (found.jacobian != 0)).mean()
    ridge += 1e-4 * np.square(found.jacobian).sum(axis=0).mean() + 1e-300
    normal = found.jacobian.T @ found.jacobian + ridge * np.eye(len(centre))
    slope = found.residuals @ found.jacobian + 0.3 * ridge * (centre - domain.start) / scale
    root = np.linalg.cholesky(normal).T
    low, high = (
        np.clip((end - centre) / scale, -_REACH, _REACH) for end in (domain.low, domain.high)
    )
    move = lsq_linear(root, -np.linalg.solve(root.T, slope), (low, high), max_iter=30).x
    return domain.nearest(centre + scale * move, scale)


def standard_errors(found: SparseFit, knows_sigma: bool, runs: int, scale: Array) -> Array:
    squares, axes = np.linalg.eigh(found.jacobian.T @ found.jacobian)
    known = squares > 1e-10 * squares[-1]
    freedom = len(found.residuals) - known.sum()
    if not knows_sigma and freedom <= 0:
        return np.full(len(scale), np.inf)
    # What the fit leaves unexplained is counted too, since few runs leave much unexplained.
    left = found.residuals @ found.residuals / max(freedom, 1)
    variance = (
        max(left, float(knows_sigma))
        + found.scatter.mean() / runs
        + found.errors @ (found.jacobian != 0).sum(axis=1) / len(found.errors)
    )
    errors = np.sqrt(variance * (axes[:, known] ** 2 / squares[known]).sum(axis=1))
    return np.where(np.linalg.norm(axes[:, ~known], axis=1) > 0.1, np.inf, errors * scale)
