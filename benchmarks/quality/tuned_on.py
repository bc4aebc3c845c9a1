"""The synthetic problems that auto was developed on."""

import numpy as np
from scipy import optimize, stats

from .. import losses
from .parts import OPEN, bowl, noise_free, normal, rotated, rough, synthetic, tilted


def paper_noise(x, rng):
    return losses.noise(x, 0.1, rng)


def quadratic(p, budget):
    best = losses.quadratic(losses.quadratic_minimiser(p))
    start = np.linspace(-2, 2, p)
    return synthetic(losses.quadratic, start, losses.BOX, paper_noise, best, budget=budget)


def quartic():
    return synthetic(losses.fourth_order, np.ones(10), losses.BOX, paper_noise)


def units():
    unit, target = np.logspace(-4, 4, 20), np.linspace(2, 9, 20)
    weight = np.logspace(0, 2, 20)[7 * np.arange(20) % 20]

    def mean(x):
        return 1e6 + float(weight @ (x / unit - target) ** 2)

    return synthetic(mean, 5 * unit, (0, 10 * unit), normal(20), 1e6)


def valley():
    return synthetic(optimize.rosen, np.zeros(4), (-3, 3), tilted(0.02, 1))


def ellipsoid():
    mean = bowl(rotated(8, 1e4), np.linspace(-1, 2, 8))
    softest = np.linalg.eigh(rotated(8, 1e4))[1][:, 0]
    return synthetic(mean, np.linspace(-1, 2, 8) + 4 * softest + 0.02, (-5, 5), normal(0.1))


def plateau():
    def mean(x):
        return 1 - float(np.exp(-np.sum((x - [7, 6, 7, 3]) ** 2) / 4.5))

    return synthetic(mean, [2, 2, 2, 8], (0, 10), normal(0.02))


def heavy_tails():
    mean = bowl(rotated(8, 10), np.linspace(-1, 1, 8))
    return synthetic(mean, np.full(8, 2), (-4, 4), lambda x, rng: 3 * rng.standard_t(1.5))


def multiplicative():
    core = bowl(rotated(8, 10), np.linspace(-1, 1, 8))

    def noise(x, rng):
        return (1 + core(x)) * (rng.lognormal(-0.32, 0.8) - 1)

    return synthetic(lambda x: 1 + core(x), np.full(8, 2), (-4, 4), noise, 1.0)


def on_bounds():
    mean = bowl(rotated(12, 10), np.linspace(-0.8, 1.8, 12))
    best = optimize.minimize(mean, np.full(12, 0.5), bounds=[(0, 1)] * 12, tol=1e-12).fun
    return synthetic(mean, np.full(12, 0.5), (0, 1), tilted(0.3, 0.5), best)


def far_away():
    mean = bowl(rotated(5, 10) / 1e4, np.array([150, -200, 300, 80, -120]))
    return synthetic(mean, np.ones(5), OPEN, normal(0.05))


def crashing():
    centre = np.linspace(0, 1, 6)
    core = bowl(rotated(6, 10), centre)

    def crashes(x):
        return np.sum(x - centre) > 0.5

    def noise(x, rng):
        return np.nan if crashes(x) or rng.random() < 0.05 else 0.5 * rng.standard_normal()

    return synthetic(lambda x: np.inf if crashes(x) else core(x), np.full(6, -2), (-4, 4), noise)


def deterministic():
    return synthetic(optimize.rosen, np.zeros(6), (-2, 2), lambda x, rng: 0.0)


def small_integers():
    best = np.array([2, 7, 4, 1, 5])
    return synthetic(
        bowl(rotated(5, 10), best), np.full(5, 5), (0, 8), rough(3), whole=True, budget=400
    )


def lopsided():
    def mean(x):
        return float(np.sum(np.exp(x) - x - 1))

    return synthetic(mean, [2, -4, 1, -3, 2.5, -2], (-6, 6), rough(0.5))


def order_sizes():
    """Fifteen newsvendors with Poisson demand."""
    rates, margin = np.linspace(5, 60, 15), np.linspace(1, 8, 15)[4 * np.arange(15) % 15]
    demand = np.arange(200)[:, None]
    chance = stats.poisson.pmf(demand, rates)

    def cost(x, wanted):
        return np.maximum(x - wanted, 0) + margin * np.maximum(wanted - x, 0)

    def mean(x):
        return float(np.sum(chance * cost(x, demand)))

    def noise(x, rng):
        return cost(x, rng.poisson(rates)).sum() - mean(x)

    best = mean(stats.poisson.ppf(margin / (1 + margin), rates))
    return synthetic(mean, np.full(15, 30), (0, 100), noise, best, whole=True)


def kinks():
    matrix, centre = rotated(6, 5), np.linspace(1, 4, 6)
    return synthetic(
        lambda x: float(np.abs(matrix @ (x - centre)).sum()), np.full(6, 6), (0, np.inf), rough(1)
    )


def classifier():
    """Logistic loss on a batch of 32 from 500 rows, with 30 weights."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((500, 30)) * np.geomspace(0.3, 3, 30)
    rows *= np.sign(rows @ rng.standard_normal(30) / 4 + rng.logistic(size=500))[:, None]

    def mean(x, batch=slice(None)):
        return float(np.logaddexp(0, -rows[batch] @ x).mean())

    def noise(x, rng):
        return mean(x, rng.integers(500, size=32)) - mean(x)

    best = optimize.minimize(mean, np.zeros(30)).fun
    return synthetic(mean, np.zeros(30), OPEN, noise, best, budget=2000)


def service_rates():
    """Waiting plus capacity cost in seven queues, steep near saturation."""
    load, price = np.linspace(1, 4, 7), np.geomspace(0.5, 4, 7)

    def mean(x):
        return float(np.sum(load / (x - load) + price * x))

    def noise(x, rng):
        return np.sum(load / (x - load) * (rng.gamma(20, 1 / 20, 7) - 1))

    best = mean(load + np.sqrt(load / price))
    return synthetic(mean, np.full(7, 9), (load + 0.05, 20), noise, best, budget=500)


def decay_fit():
    """Least squares for two decaying exponentials against noisy readings."""
    times = np.linspace(0, 5, 25)

    def curve(x):
        return x[0] * np.exp(-x[1] * times) + x[2] * np.exp(-x[3] * times)

    def residual(x):
        return curve(x) - curve([4, 3, 2, 0.3])

    def noise(x, rng):
        error = 0.2 * rng.standard_normal(25)
        return np.mean(2 * residual(x) * error + error**2)

    return synthetic(lambda x: float(np.mean(residual(x) ** 2)), [1, 2, 1, 1], (0, 10), noise)


def ripples():
    def mean(x):
        return float(np.sum(x**2 + 2 * (1 - np.cos(4 * x))))

    return synthetic(mean, [3, -2, 4, 1.5, -3.5], (-4, 6), normal(1))


def good_start():
    """A start close to the optimum, in a range far too wide, with steep walls."""
    start = [0.4, 0.2, -0.3, 0.3, 0.1]
    return synthetic(lambda x: float(np.sum(np.cosh(2 * x) - 1)), start, (-10, 10), normal(0.02))


def steep_start():
    """The same with eight parameters, and noise that hides the first probes' effects."""
    best = np.linspace(-0.5, 0.5, 8)

    def mean(x):
        return float(np.sum(np.cosh(x - best) - 1))

    return synthetic(mean, best + 0.3 * (-1) ** np.arange(8), (-30, 30), normal(0.1), budget=400)


def failing_wall():
    """No noise, and the optimum is at the edge of a region where every run fails."""

    def mean(x):
        return float(np.sum((x - 3) ** 2)) if x.sum() <= 10 else np.nan

    return noise_free(mean, np.zeros(5), (-5, 8), 5.0, budget=100)


def rates():
    """Parameters that act by their logarithms, which the solver is not told."""

    def mean(x):
        return float(np.sum(np.log(x / [0.01, 0.5, 30, 200]) ** 2))

    return synthetic(mean, [1, 10, 1, 10], (1e-4, 1e3), normal(0.3))


def penalty():
    """The optimum is at the edge of a region that returns a million."""

    def mean(x):
        return 1e6 if x[0] + x[1] > 1 else float(np.sum((x - 1.5) ** 2))

    return synthetic(mean, np.full(3, -2), (-4, 4), normal(0.1), 2.0, budget=400)


def rugged():
    """Rastrigin's function."""

    def mean(x):
        return float(np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x))))

    return synthetic(mean, np.linspace(2, 4, 6), (-5, 5), normal(1))


def far_cone():
    def mean(x):
        return float(np.sqrt(1 + np.sum((x - [300, -200]) ** 2)) - 1)

    return synthetic(mean, np.ones(2), OPEN, normal(1))


def uneven():
    """Fifty parameters, some a thousand times as stiff as others."""
    weight = np.geomspace(1, 1e3, 50)
    start = 1 + 3 / np.sqrt(weight)
    return synthetic(lambda x: float(weight @ (x - 1) ** 2), start, (-5, 5), rough(1), budget=2000)
