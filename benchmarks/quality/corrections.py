"""What a correction at half of the budget is worth, beside beginning anew."""

import logging
import tempfile

import numpy as np

from ..tables import in_parallel, print_table

RUNS, FLOOR = 20, 1e-6
SIZE = 6
HOURS = np.linspace(0, 1, 30)
BUDGETS = {"a curved valley": 80, "a noisy bowl": 120, "a calibration": 40}
CHANGES = ("a wider bound", "one more parameter", "revised data", "a false best run")


def _series(x):
    return sum(
        a * np.exp(-b * k * HOURS) for k, (a, b) in zip((0.3, 2, 9), x.reshape(3, 2), strict=True)
    )


def _loss(kind, x, best):
    move = x - best
    if kind == "a calibration":
        return np.sum((_series(x) - _series(best)) ** 2)
    bend = 3 * np.sum((move[1:] - move[:-1] ** 2 / 2) ** 2) * (kind == "a curved valley")
    return np.arange(1, SIZE + 1) @ move**2 / SIZE + bend


def _gaps(kind, change, seed):
    """Of the corrected campaign, and of the one that it is held against."""
    import asktell

    logging.disable(logging.WARNING)
    rng, half, start = np.random.default_rng(seed), BUDGETS[kind] // 2, np.ones(SIZE)
    # Without noise the path hardly depends on the seed, so each seed has an optimum of its own.
    best = np.linspace(1.5, 2.5, SIZE) * rng.uniform(0.8, 1.2, SIZE)

    def point(params):
        return np.array([params.get(f"p{i}", 1.0) for i in range(SIZE)])

    def simulate(params):
        if kind == "a calibration":
            return _series(point(params))
        return _loss(kind, point(params), best) + (kind == "a noisy bowl") * rng.normal(0, 0.05)

    def solve(space, budget, truth=best, simulate=simulate, **more):
        match = asktell.Match(_series(truth), 0.01) if kind == "a calibration" else None
        return asktell.minimize(simulate, space, budget=budget, seed=seed, objective=match, **more)

    def false_once(params, trial_id):
        lie = _series(best) if kind == "a calibration" else -1.0
        return lie if trial_id == half // 2 else simulate(params)

    space = {f"p{i}": asktell.Real(1.0, 0.1, 4) for i in range(SIZE)}
    with tempfile.TemporaryDirectory() as folder:
        if change == "a false best run":
            halfway = {"callback": lambda result: result.evaluations >= half, "campaign": folder}
            solve(space, 2 * half, simulate=false_once, **halfway)
            with asktell.Campaign.open(folder) as campaign:
                campaign.discard(half // 2, "false")
            ends = solve(space, 2 * half, campaign=folder), solve(space, 2 * half)
        else:
            old = dict(space)
            if change == "a wider bound":
                old["p5"] = asktell.Real(1.0, 0.1, 1.8)
            elif change == "one more parameter":
                del old["p5"]
            first = solve(old, half, best * (1 + 0.1 * (change == "revised data")), campaign=folder)
            ends = solve(space, 2 * half, campaign=folder, amend=True), solve(space, half)
            ends += (solve(space, half, start_from=first),)
    whole = _loss(kind, start, best)
    return [max(_loss(kind, point(end.params), best) / whole, FLOOR) for end in ends]


def print_corrections():
    rows = []
    for kind in BUDGETS:
        for change in [own for own in CHANGES if own != "revised data" or kind == "a calibration"]:
            logs = np.log(list(in_parallel(_gaps, [(kind, change, seed) for seed in range(RUNS)])))
            ratios = (logs[:, :1] - logs[:, 1:]).T
            figures = [
                f"{np.exp(own.mean()):.2g} ± {np.exp(own.mean()) * own.std(ddof=1) / RUNS**0.5:.1g}"
                for own in ratios
            ]
            rows.append([kind, change, f"{np.exp(logs[:, 0].mean()):.2g}", *[*figures, ""][:2]])
    columns = ["Problem", "Change", "Gap", "Of a new campaign's", "Of one with start_from"]
    print_table("After a correction; a false run is held against a whole campaign", columns, rows)
