"""Sparse linear regression of many targets on the same columns."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.numerics.guards import TINY

MOST_TERMS = 40  # of one target
# In units of chi-squared. A low threshold keeps false terms, and a high one loses weak ones.
TERM_DISCOUNT, LEAST_TERM_GAIN, PURSUIT_SLACK = 3, 4, 8
USUAL_FLOATS = 2**22  # in memory at once
MOST_TESTED, ROWS_A_HELD_ROW = 100, 8  # targets, and the share of rows held out, in the test

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Pursuit(NamedTuple):
    coefficients: "csr_array"  # [target, column]
    variances: Array  # of each target about its fit


def fit(columns: Array, targets: Array, freedom: int) -> Pursuit:
    """Orthogonal matching pursuit (Tropp and Gilbert, 2007), and then backward elimination.

    `columns` is [row, column], and `targets` is [target, row] with `freedom` degrees of freedom.
    A term must gain more in likelihood than the best of so many columns would by chance.
    """
    from scipy.sparse import csr_array

    size = columns.shape[1]
    threshold = max(2 * math.log(size) - TERM_DISCOUNT, LEAST_TERM_GAIN)
    floats = 4 * size + len(columns) * MOST_TERMS  # for each target
    chunks = math.ceil(len(targets) * floats / USUAL_FLOATS)
    parts = np.array_split(targets, min(chunks, len(targets)))
    picks = (chosen for part in parts for chosen in _forward(columns, part, freedom, threshold))
    fits = (
        _backward(columns, *own, freedom, threshold) for own in zip(targets, picks, strict=True)
    )
    chosen, found, variances = zip(*fits, strict=True)
    entries = np.concatenate(found), np.concatenate(chosen), np.cumsum([0, *map(len, chosen)])
    return Pursuit(csr_array(entries, shape=(len(targets), size)), np.array(variances))


def _forward(columns: Array, targets: Array, freedom: int, threshold: float) -> list[Indices]:
    """For each target, the columns that were picked, up to the best penalised likelihood."""
    count, most = len(targets), max(0, min(MOST_TERMS, columns.shape[1], freedom // 2))
    rest, lengths = targets.copy(), np.tile(np.square(columns).sum(axis=0), (count, 1))
    floor, sums = 1e-9 * lengths[0] + TINY, np.square(targets).sum(axis=1)
    basis, picked = np.zeros((count, most, len(columns))), np.zeros((count, most), int)
    scores, active = np.full((count, most + 1), -np.inf), np.arange(count)
    scores[:, 0] = 0
    for k in range(most):
        gains = (rest[active] @ columns) ** 2 / np.where(
            lengths[active] > floor, lengths[active], np.inf
        )
        best = gains.argmax(axis=1)
        gain = gains.max(axis=1)
        total = np.square(rest[active]).sum(axis=1)
        score = scores[active, k] - threshold
        score += (freedom - k - 1) * np.log1p(gain / np.maximum(total - gain, TINY))
        # Several true terms hide one another, so the pursuit goes on a little past a weak one.
        going = score > scores[active].max(axis=1) - PURSUIT_SLACK
        going &= (total > 1e-20 * sums[active]) & (gain > 0)
        active, best = active[going], best[going]
        vectors, before = columns.T[best], basis[active, :k]
        vectors -= np.einsum("tkr,tk->tr", before, np.einsum("tkr,tr->tk", before, vectors))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        scores[active, k + 1], basis[active, k], picked[active, k] = score[going], vectors, best
        rest[active] -= vectors * (vectors * rest[active]).sum(axis=1, keepdims=True)
        lengths[active] -= (vectors @ columns) ** 2
    return [own[:terms] for own, terms in zip(picked, scores.argmax(axis=1), strict=True)]


def _backward(
    columns: Array, target: Array, chosen: Indices, freedom: int, threshold: float
) -> tuple[Indices, Array, float]:
    """The columns that later ones have not made needless, their coefficients, and the variance."""
    while True:
        own = columns[:, chosen]
        inverse = np.linalg.pinv(own.T @ own, hermitian=True)
        coefficients = inverse @ (target @ own)
        variance = np.square(target - own @ coefficients).sum() / max(freedom - len(chosen), 1)
        gains = coefficients**2 / np.diag(inverse)
        if gains.min(initial=np.inf) >= threshold * max(variance, 1e-24 * (target @ target)):
            return chosen, coefficients, float(variance)
        chosen = np.delete(chosen, gains.argmin())


def beats_dense(columns: Array, targets: Array, freedom: int) -> bool:
    """Whether `fit` predicts rows that it has not seen better than the best ridge regression does.

    On its own rows it would flatter itself, since it picks its terms from so many. A sample of
    the targets is enough, drawn by their sizes.
    """
    sizes = np.cumsum(np.square(targets).sum(axis=1))
    marks = sizes[-1] * np.linspace(0, 1, 2 * MOST_TESTED + 1)[1::2]
    targets = targets[np.unique(np.searchsorted(sizes, marks))]
    held = np.arange(len(columns))[::-1] % ROWS_A_HELD_ROW == 1
    seen, known, unknown = columns[~held], targets[:, ~held], targets[:, held]
    sparse = fit(seen, known, max(freedom - int(held.sum()), 1)).coefficients @ columns[held].T
    values, axes = np.linalg.eigh(seen @ seen.T)
    turned, across = known @ axes, axes.T @ (seen @ columns[held].T)
    ridges = (values.mean() + TINY) * np.logspace(-6, 3, 10)
    dense = (turned / (np.maximum(values, 0) + ridge) @ across for ridge in ridges)
    return bool(
        np.square(sparse - unknown).sum() < min(np.square(d - unknown).sum() for d in dense)
    )
