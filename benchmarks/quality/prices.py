"""The price of a constraint, against the slope of the least cost by SciPy."""

import itertools

import numpy as np
from scipy import optimize

from ..tables import in_parallel, print_table

KINDS = ("A limit on an output", "An equality on an output", "A constraint on parameters")
SIZES, RUNS_A_PARAMETER = (2, 2, 3, 5), (15, 20, 30)
NOISE, NOISY_BUDGET = {"cost": 0.1, "use": 0.05}, 100


def priced(kind, is_noisy, seed):
    """The true price, the reported one, and its interval, on a random convex problem."""
    import asktell

    rng = np.random.default_rng(seed)
    size, is_equality = rng.choice(SIZES), kind == KINDS[1]
    bowl = np.square if rng.random() < 0.5 else lambda moves: np.cosh(moves / 2)
    bend = 0.1 * (rng.random() < 0.5 and kind != KINDS[2])
    centre, weights = rng.uniform(1, 4, size), rng.uniform(0.5, 2, size)
    slopes = rng.uniform(0.5, 2, size).round(2)

    def run(x):
        return {"cost": weights @ bowl(x - centre), "use": slopes @ x + bend * x @ x}

    def simulate(x):
        return {name: rng.normal(mean, is_noisy * NOISE[name]) for name, mean in run(x).items()}

    def least_cost(limit):
        on_limit = {"type": "eq", "fun": lambda x: run(x)["use"] - limit}
        found = optimize.minimize(lambda x: run(x)["cost"], centre, constraints=on_limit, tol=1e-13)
        return found.fun

    limit = round(run(centre)["use"] * (1.6 if is_equality else 0.4), 3)
    use = " + ".join(f"{a} * x{i}" for i, a in enumerate(slopes)) if kind == KINDS[2] else "use"
    text = f"{use} {'==' if is_equality else '<='} {limit}"
    start, budget = rng.uniform(-1, 0, size), int(size * rng.choice(RUNS_A_PARAMETER))
    budget = NOISY_BUDGET if is_noisy else budget
    result = asktell.minimize(
        simulate, start, objective="cost", constraints=[text], budget=budget, seed=seed
    )
    entry = result.constraints[text]
    truth = (least_cost(limit - 1e-3) - least_cost(limit + 1e-3)) / 2e-3
    return truth, entry["price"], *(entry["price_interval"] or (None, None))


def print_prices(runs=100):
    rows = []
    for is_noisy, kind in itertools.product((False, True), KINDS):
        jobs = [(kind, is_noisy, seed) for seed in range(runs)]
        truth, price, low, high = np.array(list(in_parallel(priced, jobs)), float).T
        is_close = np.abs(price / truth - 1) < 0.01
        is_held = ~is_close & (low <= truth) & (truth <= high)
        counts = is_close.sum(), is_held.sum(), np.isnan(price).sum()
        rows.append([kind, "yes" if is_noisy else "no", *counts, runs - sum(counts)])
    print_table(
        f"The prices of {runs} problems",
        ["Constraint", "Noise", "Within 1 %", "Else in its interval", "None given", "Wrong"],
        rows,
    )
