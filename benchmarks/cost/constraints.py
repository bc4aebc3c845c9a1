"""Time to plan a run with whole numbers under a linear constraint, beside the time without it."""

import time

import numpy as np

import asktell

from ..tables import print_table

INTEGERS = {f"n{i}": asktell.Integer(5, 0, 10) for i in range(14)}
REALS = {"r": asktell.Real(0.5, 0, 1), "s": asktell.Real(0.5, 0, 1)}
TOTAL = " + ".join(INTEGERS)
WEIGHTED = " + ".join(f"{(2, 3, 5)[i % 3]} * {name}" for i, name in enumerate(INTEGERS))
CASES = {
    "An equality of two reals": (INTEGERS | REALS, "r + s == 1"),
    "An equality of integers and reals": (INTEGERS | REALS, f"{TOTAL} + r + s == 71"),
    "A cap on the integers' sum": (INTEGERS, f"{TOTAL} <= 70"),
    "A fixed sum of integers": (INTEGERS, f"{TOTAL} == 70"),
    "A fixed weighted sum": (INTEGERS, f"{WEIGHTED} == 225"),
}
TURNS = 3


def seconds_a_run(space, constraints, sd):
    opt = asktell.Optimizer(space, budget=100, seed=1, constraints=constraints)
    best, rng = np.append(np.linspace(2, 9, 14), [0.2, 0.3])[: len(space)], np.random.default_rng(0)
    started = time.process_time()
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, np.sum((trial.x - best) ** 2) + rng.normal(0, sd))
    return (time.process_time() - started) / opt.evaluations


def print_constraints():
    rows = []
    for label, (space, constraint) in CASES.items():
        rows.append([label])
        for sd in (0, 1):
            turns = [
                [seconds_a_run(space, own, sd) for own in ([], [constraint])] for _ in range(TURNS)
            ]
            free, constrained = np.min(turns, axis=0)
            rows[-1].append(f"{1e3 * constrained:.1f} ms, {constrained / free:.1f}x")
    print_table("Planning under a constraint", ["14 integers, and", "No noise", "Noise"], rows)
