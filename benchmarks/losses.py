"""The test losses of the circulant and RDSA papers, shared by the benchmarks."""

import math

import numpy as np

BOX = (-2.048, 2.047)


def _triangular(x):
    """T x, for T the upper-triangular matrix of ones over p."""
    return x[::-1].cumsum()[::-1] / len(x)


def polynomial(z):
    return float((z**2 + 0.1 * z**3 + 0.01 * z**4).sum())


def quadratic(x):
    return float(x @ _triangular(x) + x.sum())


def quadratic_minimiser(p):
    return np.full(p, -p / (p + 1))


def fourth_order(x):
    return polynomial(_triangular(x))


def rastrigin(x):
    return float((x**2 - 10 * np.cos(2 * np.pi * x)).sum() + 10 * len(x) + 1)


def noise(x, sigma, rng):
    """Normal, with a variance that grows with the measured point."""
    return sigma * math.sqrt(1 + x @ x) * rng.standard_normal()
