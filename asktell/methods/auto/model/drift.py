"""Under noise, a parameter with no effect drifts. A user would rather see it at its start."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.findings import Findings
from asktell.methods.auto.model.local_model import LocalModel


def undone(model: LocalModel) -> Array:
    """The model's centre, with each parameter back at its start if that changes nothing.

    The model must have runs back there, and be sure that the change is lost in the noise.
    """
    findings, frame, start = model.findings, model.frame, model.findings.domain.start
    if _is_all_noise(findings):
        return start
    point, gain = frame.centre, (findings.start_loss or -np.inf) - model.loss.value(model.outputs)
    ways_back = (model.sample.points - point) / (start - point)
    witnesses = (ways_back > tuning.WITNESSED_FROM).sum(axis=0) * (start != point)
    most = min(tuning.WORTH_KEEPING * float(gain), min(findings.noise.level, model.noise) / 2)
    for i in np.flatnonzero(witnesses >= tuning.WITNESSES):
        back = np.where(np.arange(len(point)) == i, start, point)
        at = frame.inputs(np.array([frame.centre, back]))
        variance = model.amplitude**2 * abs([1, -1] @ model.process.covariance(*at) @ [1, -1])
        if np.ptp(model.losses(*at)) + variance**0.5 < most and findings.domain.admits(back):
            point = back
    return point


def _is_all_noise(findings: Findings) -> bool:
    """By the F test of a slope and a curvature in each parameter, over all the runs."""
    rows = np.flatnonzero(findings.hidden.usable)
    points, losses = findings.archive.points[rows], findings.archive.losses[rows]
    moves, terms = (points - points.mean(axis=0)) / findings.scale, 2 * findings.size
    table, freedom = findings.within_seeds(rows, np.column_stack([moves, moves**2, losses]))
    if freedom < 2 * terms or not losses.std() < tuning.CLEARLY * findings.noise.level:
        return False
    fitted = table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]
    variance = np.square(table[:, -1] - fitted).sum() / (freedom - terms)
    return bool(
        fitted @ fitted <= variance * (terms + tuning.ALL_NOISE_WITHIN * (2 * terms) ** 0.5)
    )
