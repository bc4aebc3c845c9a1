"""What the papers' experiments share."""

import numpy as np

import asktell
from asktell.methods.contract import Allowance, Handout, Plan, Runs

from .. import losses


def _optimizer(start, box, budget, name, seed, options):
    """As in the papers: only the iterate is clipped, and every measurement has its own noise."""
    method = asktell.Method(name, probe_outside=True, **options)
    return asktell.Optimizer(
        start, bounds=[box] * len(start), budget=budget, method=method, seed=seed
    )


def last_iterate_by_optimizer(loss, start, box, budget, name, seed, **options):
    opt = _optimizer(start, box, budget, name, seed, options)
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, loss(trial.x))
    return opt.x


def last_iterate(loss, start, box, budget, name, seed, **options):
    """The same in half the time, without the state machine's record of each trial."""
    machine = _optimizer(start, box, budget, name, seed, options)._machine
    method, state, spent, nothing = machine.algorithm, machine.method_state, 0, np.zeros((0, 0))
    while isinstance(plan := method.propose(state, Allowance(spent, budget, spent)), Plan):
        handout = Handout(Allowance(spent, budget, spent), plan.roles, plan.memo, plan.cache)
        method.commit(state, handout)
        values = np.array([loss(x) for x in plan.points])
        runs = Runs(handout.ids, plan.roles, plan.points, (), values, nothing, nothing)
        with np.errstate(all="ignore"):
            method.observe(state, runs)
        spent += len(values)
    return method.status(state).iterate


def squared_error_ratio(optimize, loss_name, size, sigma, budget, name, options, run):
    """The score of the circulant and RDSA papers."""
    loss, rng = getattr(losses, loss_name), np.random.default_rng(run)
    start = np.full(size, 2.0 if loss_name == "rastrigin" else 1.0)
    best = losses.quadratic_minimiser(size) if loss_name == "quadratic" else 0
    x = optimize(
        lambda x: loss(x) + losses.noise(x, sigma, rng),
        start,
        losses.BOX,
        budget,
        name,
        run,
        **options,
    )
    return np.sum((x - best) ** 2) / np.sum((start - best) ** 2)
