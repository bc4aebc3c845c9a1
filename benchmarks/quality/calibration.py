"""How often a calibration's intervals hold the truth, and how right its errors are."""

import numpy as np

from ..tables import in_parallel, print_table
from .suites import cases, problem_named

DATA_SETS = 200
TRUTH = np.array([8.0, 0.3, 1.0])
SIGMA = 0.1
SITUATIONS = {
    "independent errors": {},
    "no sigma": {"sigma": None},
    "lag-1 correlation 0.5": {"correlation": 0.5},
    "lag-1 correlation 0.8": {"correlation": 0.8},
    "lag-1 correlation 0.9": {"correlation": 0.9},
    "0.9, no sigma": {"correlation": 0.9, "sigma": None},
    "0.8, 60 readings": {"correlation": 0.8, "count": 60},
    "sigma ten times too small": {"sigma": SIGMA / 10},
    "spikes, huber": {"spikes": 0.05, "loss": "huber"},
    "spikes, cauchy": {"spikes": 0.05, "loss": "cauchy"},
    "a noisy simulator": {"noise": SIGMA},
    "a very noisy simulator": {"noise": 5 * SIGMA},
}


def _decay(x, hours):
    return x[0] * np.exp(-x[1] * hours) + x[2]


def _held(situation, seed):
    """The shares of the parameters, of the fitted outputs and of a forecast; and any notes."""
    import asktell

    given = {"count": 200, "correlation": 0, "spikes": 0, "noise": 0} | SITUATIONS[situation]
    rng, hours = np.random.default_rng(seed), np.linspace(0, 12, given["count"])
    errors, correlation = rng.normal(0, SIGMA, len(hours)), given["correlation"]
    for i in range(1, len(hours)):
        errors[i] = correlation * errors[i - 1] + np.sqrt(1 - correlation**2) * errors[i]
    errors += (rng.random(len(hours)) < given["spikes"]) * rng.normal(0, 50 * SIGMA, len(hours))
    match = asktell.Match(
        {"level": _decay(TRUTH, hours) + errors},
        given.get("sigma", SIGMA),
        loss=given.get("loss", "squares"),
    )

    def simulate(x):
        level = _decay(x, np.append(hours, 20)) + rng.normal(0, given["noise"], len(hours) + 1)
        return {"level": level[:-1], "forecast": level[-1]}

    bounds = [(1, 20), (0.01, 2), (-2, 4)]
    result = asktell.minimize(
        simulate, [5, 0.5, 0.5], bounds=bounds, budget=50, seed=seed, objective=match
    )
    pairs = [
        (np.transpose(list(result.params_interval.values())), TRUTH),
        (result.outputs_interval["level"], _decay(TRUTH, hours)),
        (result.outputs_interval["forecast"], _decay(TRUTH, 20)),
    ]
    shares = [np.mean((low <= truth) & (truth <= high)) for (low, high), truth in pairs]
    return situation, [*shares, result.converged, any("widened" in note for note in result.notes)]


def coverage():
    jobs = [(situation, seed) for situation in SITUATIONS for seed in range(DATA_SETS)]
    found = list(in_parallel(_held, jobs))
    rows = [
        [
            name,
            *(f"{100 * share:.0f} %" for share in np.mean([r for n, r in found if n == name], 0)),
        ]
        for name in SITUATIONS
    ]
    columns = ["The data", "Parameters", "Outputs", "A forecast", "Converged", "Called widened"]
    print_table(f"95 % intervals that held the truth, of {DATA_SETS} data sets", columns, rows)


def _against_the_formula(case, seed):
    """The largest relative miss of a standard error, and whether the Jacobian is regular."""
    import asktell

    problem, rng = case.problem, np.random.default_rng(seed)

    def model(x):
        return problem.simulate(x, 0)

    sigma = 1e-3 * np.sqrt(np.mean(model(problem.start) ** 2))
    match = asktell.Match(rng.normal(0, sigma, len(problem.observed)), sigma)
    result = asktell.minimize(
        model, problem.start, budget=problem.budget, seed=seed, objective=match
    )
    errors = np.array(list((result.params_stderr or {}).values()))
    if not result.converged:
        return None
    steps = np.diag(1e-4 * result.scale)
    slopes = [
        8 * (model(result.x + h) - model(result.x - h))
        - model(result.x + 2 * h)
        + model(result.x - 2 * h)
        for h in steps
    ]
    jacobian = np.transpose(slopes) / (12e-4 * sigma)
    exact = np.linalg.norm(np.linalg.pinv(jacobian, 1e-11), axis=1) * result.scale
    known, is_regular = np.isfinite(errors), np.linalg.cond(jacobian) < 1e6
    return float(np.abs(errors / exact - 1)[known].max()) if known.any() else np.inf, is_regular


def standard_errors():
    """Where the Jacobian is all but singular, the formula itself has no right digit."""
    jobs = [(case, seed) for case in cases("exact") for seed in range(DATA_SETS // 50)]
    found = list(in_parallel(_against_the_formula, jobs))
    converged = [(case.name, *own) for (case, _), own in zip(jobs, found, strict=True) if own]
    misses = np.array([miss for _, miss, is_regular in converged if is_regular])
    row = [
        len(jobs),
        len(converged),
        len(misses),
        (misses <= 0.02).sum(),
        f"{np.median(misses):.1g}",
    ]
    columns = ["Data sets", "Converged", "Condition under 1e6", "Within 2 %", "The median miss"]
    print_table("Standard errors against the formula with an exact Jacobian", columns, [row])
    beyond = [
        [name, f"{miss:.2g}", is_regular] for name, miss, is_regular in converged if miss > 0.02
    ]
    print_table("Those beyond 2 %", ["Problem", "Miss", "Condition under 1e6"], beyond)


def _held_by_a_sparse_fit(name, seed):
    """The data are one more run, so they have the simulator's own noise."""
    import asktell

    problem, rng = problem_named(name), np.random.default_rng(seed)
    truth = np.random.default_rng(len(problem.start)).uniform(20, 300, len(problem.start))
    match = asktell.Match(problem.simulate(truth, seed), np.sqrt(np.maximum(problem.observed, 1)))
    result = asktell.minimize(
        lambda x: problem.simulate(x, rng.integers(2**31)),
        problem.start,
        bounds=np.column_stack([problem.low, problem.high]),
        budget=problem.budget,
        seed=seed,
        objective=match,
    )
    low, high = np.transpose(list(result.params_interval.values()))
    known = np.isfinite(list(result.params_stderr.values()))
    return ((low <= truth) & (truth <= high))[known].sum(), known.sum(), len(truth)


def sparse_coverage(runs=10):
    rows = []
    for name in ("counts40", "counts300"):
        found = in_parallel(_held_by_a_sparse_fit, [(name, seed) for seed in range(runs)])
        held, known, every = np.sum(list(found), axis=0)
        rows.append([name, f"{100 * known / every:.0f} %", f"{100 * held / max(known, 1):.0f} %"])
    print_table(
        f"Sparse fits of {runs} data sets", ["Problem", "With errors", "Held the truth"], rows
    )
