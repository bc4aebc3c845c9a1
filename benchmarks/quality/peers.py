"""The peers: defaults, scaled coordinates, and shared seeds wherever their design allows them."""

import functools
import types

import numpy as np

from . import fields, model_peers, ours
from .scaled import Scaled


def cma_strategy(meter, **more):
    """pycma's strategy, and the map from its points to the problem's."""
    import cma

    problem = meter.problem
    # Integer handling needs the true coordinates; elsewhere the scaled ones serve.
    view = Scaled(meter)
    options = {"seed": meter.run + 1, "verbose": -9, "maxstd_boundrange": np.inf, **more}
    if np.all(problem.whole):
        start, point = problem.start, np.asarray
        options |= {
            "CMA_stds": problem.scale,
            "integer_variables": list(range(len(start))),
            "bounds": [list(problem.low), list(problem.high)],
        }
    else:
        start, point = view.origin, view.point
        options["bounds"] = [list(view.low), list(view.high)]
    if len(start) > 1:
        del options["maxstd_boundrange"]  # its default raises in one dimension
    return cma.CMAEvolutionStrategy(start, 1.0, options), point


def _has_converged(strategy):
    return bool({"tolx", "noeffectaxis", "conditioncov"} & set(strategy.stop()))


def pycma(meter):
    strategy, point = cma_strategy(meter)
    while not _has_converged(strategy):
        points = strategy.ask()
        values = [meter.measure_for_peer(point(z), strategy.countiter) for z in points]
        strategy.tell(points, values)
        meter.recommend(point(strategy.result.xfavorite))


def pycma_lagrangian(meter):
    import cma

    problem = meter.problem
    strategy, point = cma_strategy(meter)

    @functools.cache
    def run(z, generation):
        cost, *excesses = np.atleast_1d(meter.outputs_for_peer(point(z), generation))
        if total := problem.total:
            over = point(z).sum() / total.most - 1
            excesses += [over, -over] if total.exactly else [over]
        return cost, excesses

    fitness = cma.ConstrainedFitnessAL(
        lambda z: run(tuple(z), strategy.countiter)[0],
        lambda z: run(tuple(z), strategy.countiter)[1],
        logging=0,
    )
    while not _has_converged(strategy):
        points = strategy.ask()
        strategy.tell(points, [fitness(z) for z in points])
        fitness.update(strategy)
        # Without noise, a run that kept the limits is known to be feasible.
        best = None if problem.noisy else fitness.best_feas.x
        answer = strategy.result.xfavorite if best is None else best
        meter.recommend(problem.within_total(point(answer)))


def qiskit_spsa(meter):
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    view = Scaled(meter)
    algorithm_globals.random_seed = meter.run

    def keep_in_bounds(_, z, *rest):
        np.clip(z, view.low, view.high, out=z)
        view.recommend(z)

    # This hook, unlike `callback`, costs no evaluation.
    solver = SPSA(maxiter=meter.problem.budget, termination_checker=keep_in_bounds)
    solver.minimize(lambda z: view.measure(z, meter.used // 2), view.origin)


def nevergrad_ngopt(meter):
    import nevergrad as ng

    view = Scaled(meter)
    space = ng.p.Array(init=view.origin)
    if np.isfinite([view.low, view.high]).any():
        high = view.high if np.isfinite(view.high).all() else None
        space.set_bounds(view.low, high, method="clipping")
    space.random_state = np.random.RandomState(meter.run)
    np.random.seed(meter.run)
    budget = meter.problem.budget
    solver = ng.optimizers.NGOpt(space, budget=budget)
    for _ in range(budget):
        candidate = solver.ask()
        solver.tell(candidate, view.measure(candidate.value, meter.used))
        if meter.used % (budget // 10) == 0:
            view.recommend(solver.provide_recommendation().value)


def noisyopt_spsa(meter):
    import noisyopt

    view = Scaled(meter)
    np.random.seed(meter.run)
    noisyopt.minimizeSPSA(
        lambda z, seed=0: view.measure(z, meter.used // 2),
        view.origin.copy(),
        bounds=np.column_stack([view.low, view.high]),
        niter=meter.problem.budget // 2,
        callback=view.recommend,
    )


def box_for_tpe(view):
    """Each parameter's name and ends. An open end is closed four scales from the start."""
    low = np.where(np.isfinite(view.low), view.low, -4)
    high = np.where(np.isfinite(view.high), view.high, 4)
    return [(f"z{i}", *ends) for i, ends in enumerate(zip(low, high, strict=True))]


def optuna_tpe(meter):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    view = Scaled(meter)
    box = box_for_tpe(view)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=meter.run))
    study.enqueue_trial({name: 0.0 for name, *_ in box})
    while True:
        trial = study.ask()
        z = [trial.suggest_float(*entry) for entry in box]
        value = view.measure(z, meter.used)
        study.tell(trial, value)
        view.recommend_if_best(z, value)


class AsSimOptProblem:
    """As much of SimOpt's problem interface as its solvers use."""

    minmax = (-1,)
    n_objectives = 1
    n_stochastic_constraints = 0
    gradient_available = False
    model = types.SimpleNamespace(n_rngs=0)

    def __init__(self, view):
        self.view = view
        self.dim = len(view.origin)
        self.lower_bounds, self.upper_bounds = tuple(view.low), tuple(view.high)
        self.factors = {"initial_solution": tuple(view.origin), "budget": view.meter.problem.budget}

    def vector_to_factor_dict(self, vector):
        return {}

    def get_random_solution(self, rng):
        low = np.where(np.isfinite(self.view.low), self.view.low, -2)
        high = np.where(np.isfinite(self.view.high), self.view.high, 2)
        return tuple(a + (b - a) * rng.random() for a, b in zip(low, high, strict=True))

    def simulate(self, solution, num_macroreps=1):
        from simopt.base import Objective, RepResult

        for _ in range(num_macroreps):
            value = self.view.measure(solution.x, solution.n_reps)
            solution.add_replicate_result(RepResult([Objective(value)]))


def simopt_solver(name):
    def solve(meter):
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.directory import solver_directory

        view = Scaled(meter)
        solver = solver_directory[name]()
        if name == "NELDMD":
            if meter.problem.budget < solver.factors["r"] * (len(view.origin) + 1):
                return  # it refuses a budget below its first simplex, so the start stands
            # It raises if that simplex crosses an upper bound, so such axes are turned round.
            view.mirror(view.high < 0.5)
        solver.attach_rngs([MRG32k3a(s_ss_sss_index=[meter.run + 3, i, 0]) for i in range(3)])
        for row in solver.run(AsSimOptProblem(view)).itertuples():
            view.recommend(row.solution, row.budget)

    return solve


PEERS = {
    "pycma": pycma,
    "pycma AL": pycma_lagrangian,
    "Qiskit SPSA": qiskit_spsa,
    "NGOpt": nevergrad_ngopt,
    "noisyopt": noisyopt_spsa,
    "ASTRO-DF": simopt_solver("ASTRODF"),
    "Nelder-Mead": simopt_solver("NELDMD"),
    "Optuna TPE": optuna_tpe,
    "COBYQA": model_peers.cobyqa,
    "COBYQA, fixed seeds": model_peers.cobyqa_on_fixed_seeds,
    "Py-BOBYQA": model_peers.py_bobyqa,
    "PyBADS": model_peers.pybads,
    "DYCORS": model_peers.dycors,
    "DFO-LS": model_peers.dfo_ls,
    "ES-MDA": fields.es_mda,
    "plain SPSA": ours.plain_spsa,
    ours.RELEASE: ours.release,
    ours.LAST_RELEASE: ours.last_release,
    f"{ours.LAST_RELEASE} match": ours.last_release,
}
DETERMINISTIC = {"COBYQA", "COBYQA, fixed seeds", "Py-BOBYQA", "DFO-LS"}


def sees_all_outputs(solver):
    return solver in ("DFO-LS", "ES-MDA") or "match" in solver


def takes_part(peer, problem):
    """TPE's cost grows with the square of the budget, so it runs the smaller cases only."""
    if sees_all_outputs(peer):
        return problem.observed is not None
    return peer != "Optuna TPE" or len(problem.start) * problem.budget <= 3000
