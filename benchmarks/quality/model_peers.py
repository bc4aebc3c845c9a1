"""The peers that fit models: defaults, a first radius of half a scale, and told of any noise.

They compare all their runs with each other, so all runs share one seed.
"""

import functools

import numpy as np
from scipy import optimize

from .scaled import Scaled

RADIUS = 0.5
# That are left when each is a mean over fixed seeds. On the limits suite, 5 beats 10 and 20.
EVALUATIONS_PER_PARAMETER = 5


def _objective(view):
    def measure(z):
        value = view.measure(z, 0)
        view.recommend_if_best(z, value)
        return value

    return measure


def _cobyqa(view, objective, evaluations, constraints=()):
    result = optimize.minimize(
        objective,
        view.origin,
        method="COBYQA",
        bounds=optimize.Bounds(view.low, view.high),
        constraints=constraints,
        options={"maxfev": evaluations, "initial_tr_radius": RADIUS},
    )
    view.recommend(result.x)


def cobyqa(meter):
    view = Scaled(meter)
    _cobyqa(view, _objective(view), meter.problem.budget)


def cobyqa_on_fixed_seeds(meter):
    """Sample-average approximation, with the limits as constraints."""
    problem, view = meter.problem, Scaled(meter)
    evaluations = EVALUATIONS_PER_PARAMETER * (len(view.origin) + 1)
    seeds = max(1, problem.budget // evaluations) if problem.noisy else 1

    @functools.cache
    def means(x):
        runs = [meter.outputs_for_peer(np.array(x), seed) for seed in range(seeds)]
        return np.atleast_1d(np.mean(runs, axis=0))

    def at(z):
        return means(tuple(problem.boxed(view.point(z))))

    constraints = []
    if problem.excesses:
        constraints.append(optimize.NonlinearConstraint(lambda z: at(z)[1:], -np.inf, 0))
    if total := problem.total:
        room = total.most - view.start.sum()
        least = room if total.exactly else -np.inf
        constraints.append(optimize.LinearConstraint(view.scale, least, room))
    _cobyqa(view, lambda z: at(z)[0], problem.budget // seeds, constraints)


def _solve(package, view, objective):
    """Py-BOBYQA and DFO-LS are called alike."""
    problem = view.meter.problem
    np.random.seed(view.meter.run)
    bounded = np.isfinite([view.low, view.high]).any()
    result = package.solve(
        objective,
        view.origin,
        bounds=(np.maximum(view.low, -1e20), np.minimum(view.high, 1e20)) if bounded else None,
        rhobeg=RADIUS,
        maxfun=problem.budget,
        objfun_has_noise=problem.noisy,
        do_logging=False,
    )
    view.recommend(result.x)


def py_bobyqa(meter):
    import pybobyqa

    view = Scaled(meter)
    _solve(pybobyqa, view, _objective(view))


def dfo_ls(meter):
    import dfols

    view = Scaled(meter)

    def residuals(z):
        values = meter.outputs_for_peer(view.point(z), 0) - meter.problem.observed
        view.recommend_if_best(z, values @ values)
        return values

    _solve(dfols, view, residuals)


def pybads(meter):
    from pybads import BADS

    view = Scaled(meter)
    options = {
        "max_fun_evals": meter.problem.budget,
        "uncertainty_handling": meter.problem.noisy,
        "random_seed": meter.run,
        "display": "off",
        "show_tips": False,
    }
    # It wants a box that probably holds the optimum: two scales either way.
    plausible = np.maximum(view.low, -2), np.minimum(view.high, 2)
    solver = BADS(_objective(view), view.origin, view.low, view.high, *plausible, options=options)
    view.recommend(np.ravel(solver.optimize()["x"]))


def dycors(meter):
    """As pySOT's manual sets it up, with the start among its first points."""
    from poap.controller import SerialController
    from pySOT import experimental_design, optimization_problems, strategy, surrogate

    view, problem = Scaled(meter), optimization_problems.OptimizationProblem()
    size = len(view.origin)
    problem.dim, problem.lb, problem.ub = size, view.low, view.high
    problem.int_var, problem.cont_var = np.array([], int), np.arange(size)
    np.random.seed(meter.run)
    controller = SerialController(_objective(view))
    controller.strategy = strategy.DYCORSStrategy(
        max_evals=meter.problem.budget,
        opt_prob=problem,
        exp_design=experimental_design.SymmetricLatinHypercube(size, 2 * (size + 1)),
        surrogate=surrogate.RBFInterpolant(size, view.low, view.high),
        extra_points=view.origin[None],
        extra_vals=np.full((1, 1), np.nan),
    )
    controller.run()
