"""An aquifer with a conductivity in every cell: more parameters than runs, and no sparsity."""

import functools

import numpy as np
from scipy import linalg, ndimage

from .parts import calibration

GAUGE_NOISE = 0.02
SOURCE = 10.0


def heads(log_conductivities, wells=5, tests=2):
    """Steady flow on a square grid, between rivers left and right. Each test pumps one cell."""
    side = round(len(log_conductivities) ** 0.5)
    cells = np.exp(log_conductivities).reshape(side, side)
    across, down = np.zeros((2, side, side))
    across[:, :-1] = 2 / (1 / cells[:, :-1] + 1 / cells[:, 1:])
    down[:-1] = 2 / (1 / cells[:-1] + 1 / cells[1:])
    total = across + down + np.roll(across, 1, axis=1) + np.roll(down, 1, axis=0)
    total[:, [0, -1]] += cells[:, [0, -1]]
    bands = np.zeros((side + 1, side**2))
    bands[0], bands[1], bands[side] = total.ravel(), -across.ravel(), -down.ravel()
    sources = np.zeros((side**2, tests))
    pumped = np.arange(1, tests + 1) * side // (tests + 1)
    sources[pumped * (side + 1), np.arange(tests)] = SOURCE
    found = linalg.solveh_banded(bands, sources, lower=True).reshape(side, side, tests)
    gauged = ((np.arange(wells) + 0.5) * side / wells).astype(int)
    return found[np.ix_(gauged, gauged)].ravel()


def aquifer(side, budget, noise=0.0, **layout):
    """`noise` is the simulator's own, beside that of the gauges."""
    rng, model = np.random.default_rng(side), functools.partial(heads, **layout)
    truth = ndimage.gaussian_filter(rng.standard_normal((side, side)), side / 8).ravel()
    means = model(0.8 * truth / truth.std())
    errors = rng.normal(0, GAUGE_NOISE, len(means))

    def scatter(means, rng):
        return rng.normal(0, noise, len(means))

    start, least = np.zeros(side**2), float(errors @ errors)
    return calibration(
        model, means + errors, start, (-4, 4), least, budget, scatter if noise else None
    )


def es_mda(meter):
    """The peer, with a third of the budget in its ensemble, which is half a scale wide.

    It is told the gauges' noise. Its answer is the last ensemble's mean, which costs it no run.
    """
    from iterative_ensemble_smoother import ESMDA

    problem, rng = meter.problem, np.random.default_rng(meter.run)
    variances = np.full(len(problem.observed), GAUGE_NOISE**2 * (1 + problem.noisy))
    smoother = ESMDA(variances, problem.observed, alpha=3, seed=rng)
    draws = rng.standard_normal((problem.budget // 3, len(problem.start)))
    ensemble = problem.boxed(problem.start + problem.scale / 2 * draws)
    for turn in range(smoother.num_assimilations()):
        outputs = np.array([meter.outputs_for_peer(x, turn) for x in ensemble])
        smoother.prepare_assimilation(Y=outputs.T)
        ensemble = problem.boxed(smoother.assimilate_batch(X=ensemble.T).T)
        meter.recommend(ensemble.mean(axis=0))
