"""Calibrate an aquifer of 400 cells, draw it, and find the most pumping that spares a wetland."""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg, ndimage

import asktell

SIDE = 20
WELLS = np.arange(2, SIDE, 4)
TESTS = {(6, 6): 10}, {(13, 13): 10}  # the rate at each cell that is pumped
NORTH, SOUTH, WETLAND = (3, 9), (16, 8), (8, 11)


def drawdowns(conductivities, pumping):
    """In each cell, under steady flow between two rivers."""
    cells = np.reshape(conductivities, (SIDE, SIDE))
    across, down = np.zeros((2, SIDE, SIDE))
    across[:, :-1] = 2 / (1 / cells[:, :-1] + 1 / cells[:, 1:])
    down[:-1] = 2 / (1 / cells[:-1] + 1 / cells[1:])
    total = across + down + np.roll(across, 1, axis=1) + np.roll(down, 1, axis=0)
    total[:, [0, -1]] += cells[:, [0, -1]]
    bands, sources = np.zeros((SIDE + 1, SIDE**2)), np.zeros((SIDE, SIDE))
    bands[0], bands[1], bands[SIDE] = total.ravel(), -across.ravel(), -down.ravel()
    for cell, rate in pumping.items():
        sources[cell] = rate
    return linalg.solveh_banded(bands, sources.ravel(), lower=True).reshape(SIDE, SIDE)


def readings(conductivities):
    """At 25 wells, in each of two pumping tests."""
    found = [drawdowns(conductivities, test)[np.ix_(WELLS, WELLS)] for test in TESTS]
    return np.stack(found, axis=-1).ravel()


rng = np.random.default_rng(1)
truth = ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), SIDE / 8)
truth = 0.8 * (truth - truth.mean()) / truth.std()
gauged = readings(np.exp(truth)) + rng.normal(0, 0.02, 2 * len(WELLS) ** 2)


places = {f"cell{i}": place for i, place in enumerate(np.ndindex(SIDE, SIDE))}
space = {name: asktell.Real(1.0, log=True) for name in places}
prior = asktell.Prior(places, places=[*places.values()], length=5, sd=0.8, kind="gaussian")
match = asktell.Match(gauged, sigma=0.02, prior=prior)
result = asktell.minimize(
    lambda x: readings([*x.values()]), space, budget=150, seed=1, objective=match
)
print(result.summary(3))

figure = Figure(figsize=(7.5, 3.2), layout="constrained")
fields = {"The truth": truth, "From 150 runs": np.log(result.x).reshape(SIDE, SIDE)}
for axes, (title, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
    image = axes.imshow(field, vmin=-2, vmax=2, cmap="BrBG")
    axes.plot(*np.meshgrid(WELLS, WELLS), "k.", ms=4)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, label="natural logarithm of the conductivity")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "aquifer.png", metadata={"Software": None})


def wetland(x):
    field = [x[name] for name in places]
    return {"drawdown": drawdowns(field, {NORTH: x["north"], SOUTH: x["south"]})[WETLAND]}


realizations = result.realizations(200)
plan = asktell.minimize(
    wetland,
    {"north": asktell.Real(1, 0, 4), "south": asktell.Real(1, 0, 4)},
    objective="north + south",
    maximize=True,
    constraints=["chance(drawdown <= 1) >= 0.9"],
    scenarios=realizations,
    budget=150,
    seed=1,
)
print(plan)
kept = np.mean([wetland(plan.params | own)["drawdown"] <= 1 for own in realizations])
print(f"The plan keeps the limit in {kept:.0%} of the 200 fields.")
