"""Time for one evaluation of a free objective. Contenders take turns, and the best turn counts."""

import time

import nevergrad as ng
import noisyopt
import numpy as np

import asktell

from ..tables import print_table

TURNS = 7


def ours(size, count, method):
    opt = asktell.Optimizer(np.ones(size), budget=count, seed=1, method=method)
    started = time.perf_counter()
    while not opt.done:
        for trial in opt.ask():
            opt.tell(trial, trial.x[0] ** 2)
    return (time.perf_counter() - started) / count


def nevergrad(size, count):
    opt = ng.optimizers.SPSA(ng.p.Array(init=np.ones(size)), budget=count)
    started = time.perf_counter()
    for _ in range(count):
        candidate = opt.ask()
        opt.tell(candidate, candidate.value[0] ** 2)
    return (time.perf_counter() - started) / count


def bare_loop(size, count):
    start = np.ones(size)
    started = time.perf_counter()
    noisyopt.minimizeSPSA(lambda x: x[0] ** 2, start, niter=count // 2, paired=False, a=0.01, c=0.1)
    return (time.perf_counter() - started) / count


def print_overhead():
    rows = []
    given = asktell.Method("SPSA", a=0.01, c=0.1)
    for size, count, peer, label in (
        (10, 300, nevergrad, "nevergrad SPSA"),
        (1000, 1000, nevergrad, "nevergrad SPSA"),
        (100_000, 400, bare_loop, "noisyopt"),
    ):
        turns = [
            [peer(size, count), *(ours(size, count, m) for m in (given, "SPSA", "auto"))]
            for _ in range(TURNS)
        ]
        theirs, *times = np.min(turns, axis=0) * 1e6
        rows.append(
            [
                f"{size:,}",
                f"{label}, {theirs:.0f} µs",
                *(f"{t:.0f} µs, {t / theirs:.2f}x" for t in times),
            ]
        )
    print_table(
        "Ask and tell",
        ["Parameters", "Peer", "SPSA, gains given", "SPSA, gains found", "auto"],
        rows,
    )
