"""Series that jump where something switches. Each model takes multiples of its usual values."""

import numpy as np

from .parts import calibration

STEPS = 200


def _to_hidden_truth(model, size, noise, truth_seed):
    rng = np.random.default_rng(truth_seed)
    means = model(np.clip(1 + rng.normal(0, 0.15, size), 0.6, 1.4))
    errors = rng.normal(0, noise, len(means))
    return calibration(model, means + errors, np.ones(size), (0.5, 1.5), errors @ errors, 100)


def thermostat(truth_seed):
    """A room and its wall, with a heater that is on or off. Its power is metered too."""

    def series(x):
        room, wall, is_on, rows = 17.0, 12.0, True, []
        for t in np.arange(5 * STEPS) / 5:
            outside = 5 + 4 * x[0] * np.sin(t / 30)
            is_on = room < (22 if is_on else 18)
            power, to_wall = 3 * x[1] * is_on, 0.25 * x[2] * (room - wall)
            room += (power - to_wall) / (5 * x[3]) / 5
            wall += (to_wall - 0.15 * x[4] * (wall - outside)) / (12 * x[5]) / 5
            rows.append((room, wall, 2 * power))
        return np.ravel(rows[::10], order="F")

    return _to_hidden_truth(series, 6, 0.02, truth_seed)


def siphon(truth_seed):
    """A catchment drains into a tank, which a siphon empties whenever it is full."""
    rain = np.repeat(np.random.default_rng(0).exponential(1, STEPS // 10) ** 2, 50)

    def series(x):
        soil, level, is_running, rows = 5.0, 1.0, False, []
        for fallen in rain:
            drained = 0.05 * x[0] * soil ** (1.2 * x[1])
            soil += (0.4 * x[2] * fallen - drained) / 5
            is_running = level > (1 if is_running else 12)
            outflow = 4 * x[3] * is_running + 0.01 * x[4] * level
            level += (drained + 0.1 * x[5] * fallen - outflow) / 5
            rows.append((drained, level / 4, outflow))
        return np.ravel(rows[::10], order="F")

    return _to_hidden_truth(series, 6, 0.02, truth_seed)


def neuron(truth_seed):
    """A cell that fires and is reset, with a slow current that adapts."""

    def series(x):
        voltage, current, rows = 0.0, 0.0, []
        for t in np.arange(10 * STEPS) / 10:
            drive = 0.9 * x[0] + 0.45 * x[1] * np.sin(t / 9)
            voltage += (drive - voltage - current) / (8 * x[2]) / 10
            current += (0.1 * x[3] * voltage - current) / (25 * x[4]) / 10
            if voltage > 1:
                voltage, current = 0.0, current + 0.05
            rows.append((voltage, current))
        return np.ravel(rows[::10], order="F")

    return _to_hidden_truth(series, 5, 0.003, truth_seed)


def depot(truth_seed):
    """Two shops that order a lorry load from a depot when their stock runs low."""

    def series(x):
        stocks, rows = np.array([70.0, 50.0]), []
        for day in range(STEPS // 2):
            sales = np.array([3 * x[0], 2 * x[1]]) * (1 + 0.4 * x[2] * np.sin(day / 6))
            stocks = (stocks - sales) * (1 - 0.004 * x[3])
            loads = (stocks < 20) * np.array([80 * x[4], 60 * x[5]])
            stocks = stocks + loads
            rows.append((*stocks, loads.sum(), 5 * sales.sum()))
        return np.ravel(rows, order="F")

    return _to_hidden_truth(series, 6, 0.2, truth_seed)
