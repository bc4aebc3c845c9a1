"""How often the 95 % intervals of the outputs hold the truth."""

import numpy as np

from ..tables import in_parallel, print_table
from . import whole_numbers
from .curves import outputs
from .ours import optimizer_for
from .whole_numbers import MODELS, scored

SEARCHES, BUDGET = 25, 100  # for each of the eight problems
_PLACES = (
    "At the answer",
    "A step away",
    "At the start",
    "Change from the start",
    "Change by a step",
)


def _bowl(x, seed):
    """In four reals. Part of the noise is the seed's, and part is the run's own."""
    shared, own = (
        np.random.default_rng(key).normal(size=2) for key in ([seed], [seed, *x.view("u8")])
    )
    luck = (0.3 * shared + 0.15 * own) * (seed > 0)
    return {
        "cost": np.sum((x - 2) ** 2 * [1, 2, 0.5, 1]) + luck[0],
        "service": np.sqrt(x).sum() + luck[1] / 3,
    }


def _problem(name, run):
    """Its optimizer, its simulator, its true means, and a step in each parameter."""
    import asktell

    if name in MODELS:
        level = MODELS[name].level
        question = {"objective": "cost", "constraints": [f"service >= {level}"]}
        opt = optimizer_for(whole_numbers.problem(name, BUDGET), run, **question)

        def truth(x):
            return scored(name, tuple(x))[0] * [1, -1] + [0, level]

        return opt, lambda x, seed: outputs(name, x, seed), truth, 1
    question = {"objective": "cost", "constraints": ["service >= 6.2"] * (name == "limited bowl")}
    opt = asktell.Optimizer([4.0] * 4, bounds=[(0, 6)] * 4, budget=BUDGET, seed=run, **question)
    return opt, _bowl, lambda x: np.array([*_bowl(x, 0).values()]), 0.3


def held(name, run):
    """As [place, output]: whether each interval holds; NaN where it is exact or infinite."""
    opt, simulate, truth, step = _problem(name, run)
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, simulate(trial.x, trial.seed))
    result, parameters = opt.result(), list(opt.parameters.values())
    x, start, i = (
        result.x,
        np.array([own.start for own in parameters], float),
        run % len(parameters),
    )
    near, side = x.copy(), (-1) ** (run // len(x))
    near[i] += step * (
        side if parameters[i].low <= x[i] + side * step <= parameters[i].high else -side
    )
    cases = [
        (result.outputs_interval, truth(x)),
        (result.predict(near), truth(near)),
        (result.predict(start), truth(start)),
        (result.outputs_change, truth(x) - truth(start)),
        (result.predict(near, versus=x), truth(near) - truth(x)),
    ]
    return [
        [
            low <= true <= high if 1e-6 < high - low < np.inf else np.nan
            for (*_, low, high), true in zip(said.values(), truths, strict=True)
        ]
        for said, truths in cases
    ]


def print_predictions(searches=SEARCHES):
    names, rows, every = [*MODELS, "bowl", "limited bowl"], [], []
    for name in names:
        every.append(
            np.array([*in_parallel(held, [(name, run) for run in range(searches)])], float)
        )
    for name, found in zip([*names, "All"], [*every, np.concatenate(every)], strict=True):
        rows.append([name, *(f"{share:.0%}" for share in np.nanmean(found, axis=(0, 2)))])
    print_table("The outputs' intervals that hold", ["Problem", *_PLACES], rows)
