"""Questions as users state them: curved constraints, chances, scenarios, conditions and decades."""

import math
import warnings

import numpy as np
from scipy import optimize, stats

from ..tables import in_parallel, print_table

# Problems of Hock and Schittkowski (1981), by their numbers, from feasible starts. Each has
# a loss, its constraints, a start, the bounds, and the least loss.
CURVED = {
    "6": (lambda a, b: (1 - a) ** 2, ["10 * (b - a**2) == 0"], [-1.2, 1.44], (-5, 5), 0),
    "12": (
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        ["4 * a**2 + b**2 <= 25"],
        [0, 0],
        (-5, 5),
        -30,
    ),
    "29": (
        lambda a, b, c: -a * b * c,
        ["a**2 + 2 * b**2 + 4 * c**2 <= 48"],
        [1] * 3,
        (0, 8),
        -(512**0.5),
    ),
    "31": (lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2, ["a * b >= 1"], [2, 2, 1], (0, 10), 6),
    "43": (
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [
            "a**2 + b**2 + c**2 + d**2 + a - b + c - d <= 8",
            "a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d <= 10",
            "2 * a**2 + b**2 + c**2 + 2 * a - b - d <= 5",
        ],
        [0] * 4,
        (-4, 4),
        -44,
    ),
    "65": (
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        ["a**2 + b**2 + c**2 <= 48"],
        [-4, 4, 0],
        (-4.5, 5),
        0.9535288567,
    ),
    "71": (
        lambda a, b, c, d: a * d * (a + b + c) + c,
        ["a * b * c * d >= 25", "a**2 + b**2 + c**2 + d**2 == 40"],
        [2, 4, 4, 2],
        (1, 5),
        17.0140172892,
    ),
    "100": (
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
            + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
        ),
        [
            "2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e <= 127",
            "7 * a + 3 * b + 10 * c**2 + d - e <= 282",
            "23 * a + b**2 + 6 * f**2 - 8 * g <= 196",
            "4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g <= 0",
        ],
        [1, 2, 0, 4, 0, 1, 1],
        (-5, 5),
        680.6300573,
    ),
}  # fmt: skip
FLOOR, KEPT_WITHIN = 1e-8, 1e-6


def excess(text, x):
    """By Python's own arithmetic, so that it also checks the parser."""
    sign = next(own for own in ("<=", ">=", "==") if own in text)
    left, right = (eval(side, dict(zip("abcdefg", x, strict=False))) for side in text.split(sign))
    return right - left if sign == ">=" else left - right


def breaks(texts, x):
    return any((abs if "==" in own else float)(excess(own, x)) > KEPT_WITHIN for own in texts)


def curved_run(solver, name, runs_a_parameter, seed):
    """The share of the gap that the best feasible run leaves, and the share of the others."""
    loss, texts, start, ends, least = CURVED[name]
    budget, tried = runs_a_parameter * (len(start) + 1), []

    def simulate(x):
        tried.append(x := [*x.values()] if isinstance(x, dict) else x.tolist())
        return loss(*x)

    if solver == "auto":
        import asktell

        space = {key: asktell.Real(own, *ends) for key, own in zip("abcdefg", start, strict=False)}
        asktell.minimize(simulate, space, budget=budget, seed=seed, constraints=texts)
    else:
        sides = [
            optimize.NonlinearConstraint(
                lambda x, own=own: excess(own, x), 0 if "==" in own else -np.inf, 0
            )
            for own in texts
        ]
        with warnings.catch_warnings(action="ignore"):
            options = {"maxfev": budget, "final_tr_radius": 1e-10}
            bounds = [ends] * len(start)
            optimize.minimize(
                simulate, start, method=solver, bounds=bounds, constraints=sides, options=options
            )
    kept = [loss(*x) for x in tried if not breaks(texts, x)]
    gap = (min([loss(*start), *kept]) - least) / (loss(*start) - least)
    return max(gap, FLOOR), 1 - len(kept) / len(tried)


def print_curved(runs=5):
    rows = []
    for each in (5, 10, 25):
        for solver, seeds in (("auto", runs), ("COBYQA", 1)):
            jobs = [(solver, name, each, seed) for name in CURVED for seed in range(seeds)]
            found = np.reshape([*in_parallel(curved_run, jobs)], (len(CURVED), seeds, 2))
            gaps = np.median(found[..., 0], axis=1)
            figures = (f"{own:.1g}" for own in (*gaps, stats.gmean(gaps)))
            rows.append([f"{each} (p + 1)", solver, *figures, f"{found[..., 1].mean():.0%}"])
    header = ["Budget", "Solver", *CURVED, "Score", "Runs that break one"]
    print_table("The gap left under curved constraints on parameters", header, rows)


# An output as a function of the load and of a standard normal. It rises with both.
OUTPUTS = {
    "normal": lambda load, z: load + 1.2 * z,
    "a little skewed": lambda load, z: load * np.exp(0.3 * z),
    "skewed": lambda load, z: load * np.exp(0.6 * z),
    "very skewed": lambda load, z: -load * np.log(stats.norm.sf(z)),
    "often 0": lambda load, z: np.maximum(load * (z + 0.3), 0),
    "a count": lambda load, z: stats.poisson.ppf(stats.norm.cdf(z), load),
}
WEIGHTS, MOST = np.array([1.0, 2.0, 3.0]), 10


def chance_run(name, share, seed, is_a_flag=False):
    """The share of the best gain, whether it is kept, the verdict, and if its interval holds."""
    import asktell

    def simulate(x, seed):
        x, z = np.array([*x.values()]), np.random.default_rng(seed).normal()
        wait = OUTPUTS[name](x @ x, z)
        return {"gain": WEIGHTS @ x, "wait": wait, "ok": wait <= MOST}

    def chance(load):
        scores = np.linspace(-5, 5, 2001)
        return stats.norm.cdf(scores[OUTPUTS[name](load, scores) <= MOST].max(initial=-9))

    text = f"ok >= {share}" if is_a_flag else f"chance(wait <= {MOST}) >= {share}"
    space = {key: asktell.Real(0.7, 0.1, 3) for key in "abc"}
    question = {"objective": "gain", "maximize": True, "constraints": [text]}
    result = asktell.minimize(simulate, space, budget=150, seed=seed, **question)
    best = optimize.bisect(lambda load: chance(load) - share, 0.5, 12) ** 0.5 * np.linalg.norm(
        WEIGHTS
    )
    truth, (low, high) = (
        chance(result.x @ result.x),
        result.constraints[text]["interval"] or (-1, 1),
    )
    verdict = {True: 1, None: 0, False: -1}[result.feasible]
    return WEIGHTS @ result.x / best, truth >= share, verdict, low <= truth - share <= high


def print_chances(runs=20):
    rows = []
    for name, share, is_a_flag in [
        *((name, 0.9, False) for name in OUTPUTS),
        *((name, 0.95, False) for name in ("normal", "skewed")),
        *((name, 0.9, True) for name in ("normal", "skewed")),
    ]:
        jobs = [(name, share, seed, is_a_flag) for seed in range(runs)]
        gains, kept, verdicts, held = np.array([*in_parallel(chance_run, jobs)]).T
        shares = (
            np.median(gains),
            *map(np.mean, (kept, verdicts > 0, verdicts == 1 - 2 * kept, held)),
        )
        rows.append([name + ", as a flag" * is_a_flag, share, *(f"{own:.0%}" for own in shares)])
    header = [
        "The output",
        "Share",
        "Of the best",
        "Truly kept",
        "Called feasible",
        "Wrong verdicts",
    ]
    print_table(f"A chance in 150 runs, over {runs} searches", [*header, "Interval holds"], rows)


DEMANDS = {"low": {"demand": 0.7}, "usual": {"demand": 1.0}, "high": {"demand": 1.6}}
SHARES = np.array([0.3, 0.5, 0.2])
COSTS = {
    "bowl": lambda x, demand: np.square(x - demand * np.array([2, 3, 4, 5])) @ [1, 2, 0.5, 1],
    "capacity": lambda x, demand: np.sum(
        x + 2 * np.exp(np.minimum(demand * np.arange(2, 6) - x, 4) / 1.5)
    ),
}


def scenario_run(name, noise, budget, is_wrapped, seed):
    """The share of the gap that is left."""
    import asktell

    def mean(x):
        return SHARES @ [COSTS[name](x, own["demand"]) for own in DEMANDS.values()]

    def simulate(params, seed):
        *x, demand = params.values()
        shared, own = np.random.default_rng(seed).normal(size=2)[0], rng.normal()
        return COSTS[name](np.array(x), demand) + noise * (shared + 0.5 * own)

    def wrapped(params, seed):
        return SHARES @ [
            simulate(params | own, [seed, k]) for k, own in enumerate(DEMANDS.values())
        ]

    rng, space = np.random.default_rng(seed), {key: asktell.Real(7.5, 0, 12) for key in "abcd"}
    if is_wrapped:
        result = asktell.minimize(wrapped, space, budget=budget // 3, seed=seed)
    else:
        stated = {"scenarios": DEMANDS, "scenario_weights": SHARES}
        result = asktell.minimize(simulate, space, budget=budget, seed=seed, **stated)
    least, first = optimize.minimize(mean, np.full(4, 5.0)).fun, mean(np.full(4, 7.5))
    return max((mean(result.x) - least) / (first - least), 1e-6)


def print_scenarios(runs=10):
    rows = []
    for name in COSTS:
        for noise, budget in ((0, 90), (0.1, 90), (1, 90), (1, 240)):
            jobs = [
                (name, noise, budget, way, seed) for way in (False, True) for seed in range(runs)
            ]
            gaps = np.reshape([*in_parallel(scenario_run, jobs)], (2, runs))
            logs = np.log(gaps[0] / gaps[1])
            ratio = f"{np.exp(logs.mean()):.2f} ± {np.exp(logs.mean()) * stats.sem(logs):.2f}"
            rows.append([name, noise, budget, *(f"{stats.gmean(own):.2g}" for own in gaps), ratio])
    header = ["Cost", "Noise", "Runs", "Scenarios", "A wrapper", "Ratio"]
    print_table(f"The gap left under three scenarios, over {runs} searches", header, rows)


def rules_run(noise, budget, seed):
    """How far above the least cost the answer is. Each rule's floor and best setting are random."""
    import asktell

    rng, rules = np.random.default_rng(seed), ("fifo", "edd", "spt")
    floors, ideals = rng.permutation([5, 8, 10]), rng.uniform(1, 9, 3)

    def cost(x):
        k = rules.index(x["rule"])
        return floors[k] + (x["abc"[k]] - ideals[k]) ** 2

    space = {
        key: asktell.Real(5, 0, 10, when={"rule": own})
        for key, own in zip("abc", rules, strict=True)
    }
    space["rule"] = asktell.Choice("fifo", rules)
    result = asktell.minimize(
        lambda x: cost(x) + noise * rng.normal(), space, budget=budget, seed=seed
    )
    return cost(result.params) - 5


def decades_run(budget, seed):
    import asktell

    ideals = np.rint(10 ** np.random.default_rng(seed).uniform(0.3, 5.7, 3))

    def cost(x):
        return sum(
            math.log(own / ideal) ** 2 for own, ideal in zip(x.values(), ideals, strict=True)
        )

    space = {key: asktell.Integer(1000, 1, 10**6, log=True) for key in "abc"}
    return asktell.minimize(cost, space, budget=budget, seed=seed).value


def print_parameters(runs=40):
    cases = {
        "Three rules with a setting each, in 50 runs": (rules_run, 0, 50, 0.01),
        "The same with noise of 0.5, in 100": (rules_run, 0.5, 100, 0.5),
        "Three integers over six decades, in 70": (decades_run, 70, 0.01),
    }
    rows = []
    for name, (run, *arguments, within) in cases.items():
        gaps = np.array([*in_parallel(run, [(*arguments, seed) for seed in range(runs)])])
        rows.append([name, within, f"{np.mean(gaps <= within):.0%}", f"{gaps.max():.2g}"])
    print_table(f"Over {runs} searches", ["Problem", "Within", "Solved", "The worst"], rows)
