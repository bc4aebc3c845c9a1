"""With whole numbers under noisy limits: the cheaper plans that might keep them too.

A model is least sure of a step of a whole unit, and its margin then keeps staff that could be
spared. So later in the search, such *challengers* are run on the seed of the plan that leads.
"""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model import minimiser
from asktell.methods.auto.model.local_model import LocalModel
from asktell.methods.auto.tuning import FINAL_CAUTION, SETTLING_REACH
from asktell.methods.contract import Allowance


def applies(findings: Findings) -> bool:
    has_integers = len(findings.domain.whole) > len(findings.domain.categories)
    return has_integers and findings.noisy and bool(findings.active_limits.any())


def is_due(findings: Findings, allowance: Allowance) -> bool:
    runs = np.clip(tuning.SETTLING_RUNS, *np.multiply(tuning.SETTLING_SHARES, allowance.limit))
    return bool(allowance.left < runs) and applies(findings)


def challengers(model: LocalModel, leader: Array, caution: float) -> list[Array]:
    """The cheaper neighbours that may keep the limits, the likeliest first.

    Beside the model's error, each has the doubt that its own few runs would leave.
    """
    assert model.limits
    archive, whole = model.findings.archive, model.frame.domain.whole
    points = _cheaper_neighbours(model, leader, caution)
    tries = (archive.points[:, None, whole] == points[:, whole]).all(axis=2).sum(axis=0)
    at = model.frame.inputs(points)
    doubts = model.limits.margins(*at, 1.0) + model.limits.noise / np.sqrt(1 + tries[:, None])
    shortfalls = (model.limits.excesses(*at) / doubts).max(axis=1)
    likeliest = np.argsort(shortfalls, kind="stable")[: tuning.CHALLENGERS_A_SEED]
    return [points[i] for i in likeliest if shortfalls[i] < 1]


def settled(model: LocalModel, leader: Array) -> Array:
    """The answer: from the best of the leader and the runs, down through cheaper neighbours."""
    runs = model.sample.points[[*map(model.frame.domain.admits, model.sample.points)]]
    runs = runs[np.argsort(_merits(model, list(runs)), kind="stable")[: tuning.FINALISTS]]
    plans = [minimiser.with_best_reals(model, run, SETTLING_REACH, FINAL_CAUTION) for run in runs]
    plans = [leader, *plans, *runs]
    best = plans[_merits(model, plans).argmin()]
    for _ in model.frame.domain.whole:
        plans = [best, *_cheaper_neighbours(model, best, FINAL_CAUTION)]
        if not (place := _merits(model, plans).argmin()):
            break
        best = plans[place]
    return _with_spare_margin(model, best)


def _merits(model: LocalModel, plans: list[Array]) -> Array:
    """At the full margin. A plan with many runs of its own is judged by those."""
    assert model.limits
    archive = model.findings.archive
    at = model.frame.inputs(np.reshape(plans, (-1, model.findings.size)))
    excesses = model.limits.excesses(*at) + model.limits.margins(*at, FINAL_CAUTION)
    smooth = model.limits.smooth
    for row, plan in zip(excesses, plans, strict=True):
        own = archive.excesses[model.findings.paid.believed_at(plan)][:, model.limits.chosen]
        if len(own) >= tuning.RUNS_TO_SPEAK:
            errors = own.std(axis=0, ddof=1) / np.sqrt(len(own))
            row[smooth] = (own.mean(axis=0) + FINAL_CAUTION * errors)[smooth]
    return np.nan_to_num(model.penalised(model.losses(*at), excesses), nan=np.inf)


def _with_spare_margin(model: LocalModel, point: Array) -> Array:
    """The reals buy a margin that a few runs can prove, if it costs little beside a whole step."""
    loss = model.losses_at(point)[0]
    steps = model.losses_at(minimiser.neighbours(model.frame, point, swaps=False)) - loss
    most = loss + tuning.SPARE_MARGIN_COST * np.median(np.abs(steps))
    for caution in tuning.SPARE_CAUTIONS:
        safer = minimiser.with_best_reals(model, point, SETTLING_REACH, caution)
        merits = model.merits(np.array([safer, point]), caution)
        if model.losses_at(safer)[0] <= most and merits[0] < merits[1]:
            return safer
    return point


def _cheaper_neighbours(model: LocalModel, point: Array, caution: float) -> Array:
    """Those that come nearest to keeping the limits, each with its best reals."""
    points = minimiser.neighbours(model.frame, point, swaps=False)
    points = points[
        (points != point).any(axis=1) & (model.losses_at(points) < model.losses_at(point))
    ]
    points = points[np.argsort(model.merits(points), kind="stable")[: tuning.FINALISTS]]
    found = [minimiser.with_best_reals(model, own, SETTLING_REACH, caution) for own in points]
    return np.array(found).reshape(-1, len(point))
