"""A new method, stated as data, against three named ones. It prints a table and draws a plot."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import asktell

SIZE, BUDGET = 10, 2000
GAINS = {"a": 0.5, "A": 50, "c": 0.8}

# Each direction moves about half of the parameters, and four points cancel the bias of order c².
sparse = asktell.Method(
    "custom",
    entries={"values": [-1, 0, 1], "chances": [0.25, 0.5, 0.25]},
    stencil={"offsets": [1, -1, 2, -2], "weights": [2 / 3, -2 / 3, -1 / 12, 1 / 12]},
    **GAINS,
)
METHODS = [sparse, *(asktell.Method(name, **GAINS) for name in ("SPSA", "FDSA", "B-G-SPSA"))]


def errors(method, seed):
    """The distance to the minimum, which is at 0, after each evaluation."""
    noise, path = np.random.default_rng(seed), []
    opt = asktell.Optimizer(np.ones(SIZE), budget=BUDGET, method=method, seed=seed)
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, np.sum(np.exp(trial.x) - trial.x) + noise.normal(0, 0.02))
            path.append(np.linalg.norm(opt.x))
    return path


replications = int(sys.argv[1]) if len(sys.argv) > 1 else 30
figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
print(f"{'Method':<10} Mean final distance ± its standard error, of {replications} replications")
for method in METHODS:
    paths = np.array([errors(method, seed) for seed in range(replications)])
    ends = paths[:, -1]
    print(f"{method.name:<10} {ends.mean():.4f} ± {ends.std(ddof=1) / replications**0.5:.4f}")
    low, median, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=0)
    axes.plot(median, label=method.name)
    axes.fill_between(range(BUDGET), low, high, alpha=0.2)
axes.set(xlabel="Evaluations", ylabel="Distance to the minimum", yscale="log")
axes.legend(title="Median, and 80 % of the runs")
figure.savefig("convergence.png", dpi=110)
