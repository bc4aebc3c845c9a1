"""Under noise, a parameter with no effect drifts. A user would rather see it at its start."""

import numpy as np

from asktell.checks import Array
from asktell.methods import regression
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
    groupings = findings.seed_groups(rows), np.zeros(len(rows), int)
    chi_square = max(regression.parabolas(moves, losses, own).chi_square for own in groupings)
    terms = 2 * findings.size
    is_chance = chi_square <= terms + tuning.ALL_NOISE_WITHIN * (2 * terms) ** 0.5
    return is_chance and not findings.noise.is_patchy
