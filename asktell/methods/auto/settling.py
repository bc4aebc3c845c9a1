"""With whole numbers under noisy limits: the cheaper plans that might keep them too.

A model is least sure of a step of a whole unit, and its margin then keeps staff that could be
spared. So later in the search, such *challengers* are run on the seed of the plan that leads.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model import minimiser
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.contract import Allowance

# Early challengers hinder the search, and late ones prove little.
SETTLING_RUNS, SETTLING_SHARES = 80, (0.2, 0.6)  # the last so many, within these of the budget
CHALLENGERS_A_SEED = 2
SETTLING_REACH = 2.0  # radii, for the reals
FINALISTS = 4  # plans whose reals are set again
RUNS_FOR_A_MEAN = 10  # at one plan, for their mean to outrank the model
SPARE_MARGINS = (4, 3.25, 2.5)  # standard errors that the reals may buy, the dearest first
SPARE_MARGIN_COST = 0.3  # of a whole step, at most


def applies(evidence: Evidence) -> bool:
    has_integers = len(evidence.domain.whole) > len(evidence.domain.categories)
    return has_integers and evidence.noisy and bool(evidence.active_limits.any())


def is_due(evidence: Evidence, allowance: Allowance) -> bool:
    runs = np.clip(SETTLING_RUNS, *np.multiply(SETTLING_SHARES, allowance.limit))
    return bool(allowance.left < runs) and applies(evidence)


def challengers(model: LocalModel, leader: Array, margin: float) -> list[Array]:
    """The cheaper neighbours that may keep the limits, the likeliest first.

    Beside the model's error, each has the doubt that its own few runs would leave.
    """
    assert model.limits
    archive, whole = model.evidence.archive, model.frame.domain.whole
    points = _cheaper_neighbours(model, leader, margin)
    tries = (archive.points[:, None, whole] == points[:, whole]).all(axis=2).sum(axis=0)
    at = model.frame.inputs(points)
    doubts = model.limits.margins(*at, 1.0) + model.limits.noise / np.sqrt(1 + tries[:, None])
    shortfalls = (model.limits.excesses(*at) / doubts).max(axis=1)
    likeliest = np.argsort(shortfalls, kind="stable")[:CHALLENGERS_A_SEED]
    return [points[i] for i in likeliest if shortfalls[i] < 1]


def settled(model: LocalModel, leader: Array) -> Array:
    """The answer: from the best of the leader and the runs, down through cheaper neighbours."""
    runs = model.sample.points[[*map(model.frame.domain.admits, model.sample.points)]]
    runs = runs[np.argsort(_merits(model, list(runs)), kind="stable")[:FINALISTS]]
    plans = [
        minimiser.with_best_reals(model, run, SETTLING_REACH, tuning.FINAL_MARGIN) for run in runs
    ]
    plans = [leader, *plans, *runs]
    best = plans[_merits(model, plans).argmin()]
    for _ in model.frame.domain.whole:
        plans = [best, *_cheaper_neighbours(model, best, tuning.FINAL_MARGIN)]
        if not (place := _merits(model, plans).argmin()):
            break
        best = plans[place]
    return _with_spare_margin(model, best)


def _merits(model: LocalModel, plans: list[Array]) -> Array:
    """At the full margin. A plan with many runs of its own is judged by those."""
    assert model.limits
    archive = model.evidence.archive
    at = model.frame.inputs(np.reshape(plans, (-1, model.evidence.size)))
    excesses = model.limits.excesses(*at) + model.limits.margins(*at, tuning.FINAL_MARGIN)
    smooth = model.limits.smooth
    for row, plan in zip(excesses, plans, strict=True):
        own = archive.excesses[model.evidence.paid.believed_at(plan)][:, model.limits.chosen]
        if len(own) >= RUNS_FOR_A_MEAN:
            errors = own.std(axis=0, ddof=1) / np.sqrt(len(own))
            row[smooth] = (own.mean(axis=0) + tuning.FINAL_MARGIN * errors)[smooth]
    return np.nan_to_num(model.penalised(model.losses(*at), excesses), nan=np.inf)


def _with_spare_margin(model: LocalModel, point: Array) -> Array:
    """The reals buy a margin that a few runs can prove, if it costs little beside a whole step."""
    loss = model.losses_at(point)[0]
    steps = model.losses_at(minimiser.neighbours(model.frame, point, swaps=False)) - loss
    most = loss + SPARE_MARGIN_COST * np.median(np.abs(steps))
    for margin in SPARE_MARGINS:
        safer = minimiser.with_best_reals(model, point, SETTLING_REACH, margin)
        merits = model.merits(np.array([safer, point]), margin)
        if model.losses_at(safer)[0] <= most and merits[0] < merits[1]:
            return safer
    return point


def _cheaper_neighbours(model: LocalModel, point: Array, margin: float) -> Array:
    """Those that come nearest to keeping the limits, each with its best reals."""
    points = minimiser.neighbours(model.frame, point, swaps=False)
    points = points[
        (points != point).any(axis=1) & (model.losses_at(points) < model.losses_at(point))
    ]
    points = points[np.argsort(model.merits(points), kind="stable")[:FINALISTS]]
    found = [minimiser.with_best_reals(model, own, SETTLING_REACH, margin) for own in points]
    return np.array(found).reshape(-1, len(point))
