"""Fields with a geostatistical prior: the field's error, and whether forecasts can be trusted.

The figures are ratios to Gauss-Newton with whole Jacobians and linear analysis. The interval score
is an interval's width plus 40 times any miss.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from ..tables import in_parallel, print_table

SIDE, BUDGET, TRUTHS = 20, 200, 30
PLACES = np.array([*np.ndindex(SIDE, SIDE)], float)
NAMES = [f"k{i}" for i in range(SIDE**2)]
GAUGED = np.ix_(*[np.arange(2, SIDE, 4)] * 2)


def _steady(field, sources):
    """Heads as [row, column, source], between heads of 0 beyond the left and the right edge."""
    cells = np.exp(field).reshape(SIDE, SIDE)
    across, down = np.zeros((2, SIDE, SIDE))
    across[:, :-1] = 2 / (1 / cells[:, :-1] + 1 / cells[:, 1:])
    down[:-1] = 2 / (1 / cells[:-1] + 1 / cells[1:])
    total = across + down + np.roll(across, 1, axis=1) + np.roll(down, 1, axis=0)
    total[:, [0, -1]] += cells[:, [0, -1]]
    bands = np.zeros((SIDE + 1, SIDE**2))
    bands[0], bands[1], bands[SIDE] = total.ravel(), -across.ravel(), -down.ravel()
    return linalg.solveh_banded(bands, sources, lower=True).reshape(SIDE, SIDE, -1)


def flow(field, tests=0):
    """Heads under recharge, and under so many pumping tests. The forecasts are for a new well."""
    sources = np.zeros((SIDE**2, 2 + tests))
    sources[:, 0], sources[8 * SIDE + 12, 1] = 0.1, 5
    sources[np.arange(tests) * 37 % SIDE**2, 2 + np.arange(tests)] = 3
    heads = _steady(field, sources)
    drawdown, edge = heads[..., 1], np.exp(field).reshape(SIDE, SIDE)[:, 0]
    forecasts = [drawdown[9, 13], drawdown[15, 5], edge @ drawdown[:, 0], heads[12, 8, 0]]
    return np.delete(heads[GAUGED], 1, axis=2).T.ravel(), np.array(forecasts)


@functools.cache
def _diffusion():
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (SIDE, SIDE))
    return sparse.kronsum(line, line, "csc")


def light(field):
    """Light that diffuses through tissue which absorbs it: the logarithm of what six lamps send to
    eight sensors. The forecasts are the doses from a lamp in the middle."""
    lamps = np.zeros((SIDE**2, 7))
    lamps[[23, 36, 201, 218, 363, 376, 210], range(7)] = 1
    absorbed = 0.03 * np.exp(field)
    flux = splu(_diffusion() + sparse.diags(absorbed, format="csc")).solve(lamps)
    sensors, dose = [29, 101, 118, 281, 298, 370, 146, 253], flux[:, 6]
    return np.log(flux[sensors, :6]).ravel(), np.array(
        [*np.log(dose[[90, 305, 215]]), absorbed @ dose]
    )


class Case(NamedTuple):
    physics: Callable = flow
    parallel: int = 1
    lost: float = 0.0  # the share of the runs that fail
    noise: float = 0.0  # of the simulator, on each reading, whatever the seed
    is_whitened: bool = False  # the parameters are the prior's modes, each with a prior of its own
    sigma: float = 0.05


CASES = {
    "flow": Case(),
    "8 workers": Case(parallel=8),
    "32 workers": Case(parallel=32),
    "one run in ten fails": Case(lost=0.1),
    "noise of half of sigma": Case(noise=0.025),
    "a prior on each parameter": Case(is_whitened=True),
    "1,000 readings": Case(functools.partial(flow, tests=39)),
    "light, held out": Case(light, sigma=0.03),
}


@functools.cache
def _root():
    values, axes = np.linalg.eigh(0.8**2 * np.exp(-cdist(PLACES, PLACES) / 5))
    return (axes * np.sqrt(values))[:, ::-1]


@functools.cache
def _truth(physics, sigma, number):
    rng = np.random.default_rng(number)
    field = _root() @ rng.standard_normal(SIDE**2)
    readings, forecasts = physics(field)
    return field, readings + rng.normal(0, sigma, len(readings)), forecasts


def gauss_newton(case, number, data):
    """Five whole Jacobians, with each step halved until it gains."""

    def run(modes):
        readings, forecasts = case.physics(_root() @ modes)
        return np.append((readings - data) / case.sigma, forecasts)

    def loss(modes):
        return np.square(run(modes)[: len(data)]).sum() + modes @ modes

    modes, unit = np.zeros(SIDE**2), np.eye(SIDE**2)
    for _ in range(5):
        here = run(modes)
        slopes = np.array([run(modes + 1e-5 * own) - here for own in unit]).T / 1e-5
        jacobian, gradients = np.split(slopes, [len(data)])
        covariance = np.linalg.inv(jacobian.T @ jacobian + unit)
        step = -covariance @ (here[: len(data)] @ jacobian + modes)
        modes = min((modes + step / 2**k for k in range(6)), key=loss)
    reaches = 1.96 * np.sqrt((gradients @ covariance * gradients).sum(axis=1))
    return _root() @ modes, run(modes)[len(data) :] + np.outer([-1, 1], reaches)


def es_mda(case, number, data):
    """50 members, through three assimilations, and a last run of each for the forecasts."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng([number, 1])
    smoother = ESMDA(np.full(len(data), case.sigma**2), data, alpha=3, seed=rng)
    ensemble = _root() @ rng.standard_normal((SIDE**2, BUDGET // 4))
    for _ in range(smoother.num_assimilations()):
        smoother.prepare_assimilation(Y=np.array([case.physics(own)[0] for own in ensemble.T]).T)
        ensemble = smoother.assimilate_batch(X=ensemble)
    forecasts = np.array([case.physics(own)[1] for own in ensemble.T])
    return ensemble.mean(axis=1), forecasts.mean(0) + np.outer(
        [-1.96, 1.96], forecasts.std(0, ddof=1)
    )


def auto(case, number, data):
    import asktell

    rng, to_field = (
        np.random.default_rng([number, 2]),
        _root() if case.is_whitened else np.eye(SIDE**2),
    )
    prior = None if case.is_whitened else asktell.Prior(NAMES, places=PLACES, length=5, sd=0.8)
    match = asktell.Match({"readings": data}, case.sigma, prior=prior, forecasts=["forecasts"])
    space = dict.fromkeys(NAMES, asktell.Real(0.0, prior=1.0 if case.is_whitened else None))
    opt = asktell.Optimizer(
        space, budget=BUDGET, seed=number, objective=match, parallel=case.parallel
    )
    while not opt.done:
        for trial in opt.ask():
            readings, forecasts = case.physics(to_field @ trial.x)
            outputs = {
                "readings": readings + rng.normal(0, case.noise, len(data)),
                "forecasts": forecasts,
            }
            opt.tell(trial, None if rng.random() < case.lost else outputs)
    result = opt.result()
    return to_field @ result.x, np.array(result.outputs_interval["forecasts"])


def judged(solver, name, number):
    """The field's error; and for each forecast, whether its interval holds, and its score."""
    case = CASES[name]
    field, data, forecasts = _truth(case.physics, case.sigma, number)
    found, (low, high) = solver(case, number, data)
    misses = np.maximum(np.maximum(low - forecasts, forecasts - high), 0)
    return [np.sqrt(np.mean(np.square(found - field))), *(misses == 0), *(high - low + 40 * misses)]


@functools.cache
def _means(solver, name, truths):
    return np.mean([*in_parallel(judged, [(solver, name, k) for k in range(truths)])], axis=0)


def print_forecasts(names=CASES, truths=TRUTHS):
    rows = []
    for name in names:
        plain = next(key for key, own in CASES.items() if own.physics is CASES[name].physics)
        best = _means(gauss_newton, plain, truths)
        for solver in (auto, es_mda, gauss_newton)[: 1 + 2 * (name == plain)]:
            own = _means(solver, name, truths)
            figures = (
                f"{own[0] / best[0]:.2f}",
                f"{own[1:5].mean():.0%}",
                f"{np.mean(own[5:] / best[5:]):.2f}",
            )
            rows.append([name, solver.__name__, *figures])
    header = ["Case", "Solver", "The field's error", "Intervals that hold", "Interval score"]
    print_table(f"Fields of {SIDE**2} cells in {BUDGET} runs, on {truths} truths", header, rows)
