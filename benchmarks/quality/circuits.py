"""Two jobs for which people reach for plain SPSA and pycma: a quantum and an analogue circuit."""

import functools

import numpy as np
from scipy import linalg, optimize

from .parts import noise_free, synthetic

QUBITS, LAYERS, SHOTS = 4, 3, 256


def variational(box):
    """The energy of an Ising chain in a transverse field, from shots of a layered circuit."""
    spins = 1 - 2 * (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1)
    coupling, field = -(spins[:, 1:] * spins[:, :-1]).sum(axis=1), -spins.sum(axis=1)
    entangling = (-1) ** ((spins[:, 1:] < 0) & (spins[:, :-1] < 0)).sum(axis=1)
    hadamard = linalg.hadamard(2**QUBITS) / 2 ** (QUBITS / 2)

    def chances(x):
        state = np.eye(2**QUBITS)[0]
        for halves in x.reshape(LAYERS, QUBITS) / 2:
            turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in halves]
            state = functools.reduce(np.kron, turns) @ (entangling * state)
        return state**2, (hadamard @ state) ** 2

    def mean(x):
        along_z, along_x = chances(x)
        return float(along_z @ coupling + along_x @ field)

    def noise(x, rng):
        along_z, along_x = (rng.multinomial(SHOTS, p / p.sum()) / SHOTS for p in chances(x))
        return along_z @ coupling + along_x @ field - mean(x)

    starts = np.random.default_rng(12).uniform(-1, 1, (4, LAYERS * QUBITS))
    best = min(optimize.minimize(mean, start).fun for start in starts)
    return synthetic(mean, starts[0], box, noise, best, budget=100)


def amplifier():
    """A two-stage amplifier's power, by the square law, plus a penalty on missed specifications."""

    def power_and_shortfalls(x):
        tail, output, pair_ratio, driver_ratio, miller, length = x  # in µA, pF and µm
        first, second = np.sqrt(110 * pair_ratio * tail), np.sqrt(100 * driver_ratio * output)
        leak = 0.09 / length
        gain = 20 * np.log10(first / (leak * tail / 2) * second / (leak * output))
        load = 5 + 0.01 * driver_ratio * length**2
        unity = first / miller
        margin = 90 - np.degrees(np.arctan(unity * load / second) + np.arctan(first / second))
        area = (2 * pair_ratio + driver_ratio) * length**2 + 30 * miller
        met = [gain / 75, unity / (2 * np.pi) / 10, margin / 60, tail / miller / 10, 300 / area]
        return 3.3e-3 * (tail + output), 1 - np.array(met)

    def penalised(x):
        power, shortfalls = power_and_shortfalls(x)
        return float(power + 10 * np.maximum(shortfalls, 0).sum())

    start = np.array([50, 200, 10, 60, 3, 1.0])
    low, high = np.array([[5, 20, 1, 5, 0.5, 0.5], [150, 600, 40, 200, 8, 2]])
    best = optimize.minimize(
        lambda z: power_and_shortfalls(z * start)[0],
        np.ones(6),
        method="SLSQP",
        bounds=optimize.Bounds(low / start, high / start),
        constraints={"type": "ineq", "fun": lambda z: -power_and_shortfalls(z * start)[1]},
        tol=1e-10,
    )
    return noise_free(penalised, start, (low, high), penalised(best.x * start), budget=200)
