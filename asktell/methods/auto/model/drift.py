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
    point, gain = frame.centre, (findings.start_loss or -np.inf) - model.level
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


def is_all_noise(findings: Findings) -> bool:
    """Whether no parameter has shown an effect, among all runs or among those on one seed."""
    rows = np.flatnonzero(findings.hidden.usable)
    points, losses = findings.archive.points[rows], findings.archive.losses[rows]
    if len(rows) < 8 * findings.size or not losses.std() < tuning.CLEARLY * findings.noise.level:
        return False
    moves = (points - points.mean(axis=0)) / findings.scale
    table = np.column_stack([moves, moves**2, losses])
    tables = findings.within_seeds(rows, table), (table - table.mean(axis=0), len(rows) - 1)
    return not findings.noise.is_patchy and all(_is_chance(*each) for each in tables)


def _is_chance(table: Array, freedom: int) -> bool:
    """The F test of the regression of a centred table's last column on its others."""
    terms, losses = table.shape[1] - 1, table[:, -1]
    fitted = table[:, :-1] @ np.linalg.lstsq(table[:, :-1], losses, rcond=None)[0]
    variance = np.square(losses - fitted).sum() / max(freedom - terms, 1)
    return bool(
        fitted @ fitted <= variance * (terms + tuning.ALL_NOISE_WITHIN * (2 * terms) ** 0.5)
    )
