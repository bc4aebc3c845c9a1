"""What the papers' experiments share."""

import numpy as np

import asktell

from .. import losses


def last_iterate(loss, start, box, budget, name, seed, **options):
    """As in the papers: only the iterate is clipped, and every measurement has its own noise."""
    method = asktell.Method(name, probe_outside=True, **options)
    opt = asktell.Optimizer(
        start, bounds=[box] * len(start), budget=budget, method=method, seed=seed
    )
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, loss(trial.x))
    return opt.x


def squared_error_ratio(loss_name, size, sigma, budget, name, options, run):
    """The score of the circulant and RDSA papers."""
    loss, rng = getattr(losses, loss_name), np.random.default_rng(run)
    start = np.full(size, 2.0 if loss_name == "rastrigin" else 1.0)
    best = losses.quadratic_minimiser(size) if loss_name == "quadratic" else 0
    x = last_iterate(
        lambda x: loss(x) + losses.noise(x, sigma, rng),
        start,
        losses.BOX,
        budget,
        name,
        run,
        **options,
    )
    return np.sum((x - best) ** 2) / np.sum((start - best) ** 2)
