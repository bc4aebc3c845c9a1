"""Under noise, a parameter with no effect drifts. A user would rather see it at its start."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.numerics import regression

# A parameter that is put back wrongly loses some of the gain.
RUNS_BACK_THERE, SHARE_OF_WAY_BACK = 3, 0.7  # so many runs must lie so far towards its start
WORTH_KEEPING = 0.02  # of the gain; a parameter that may be worth more stays where it is
ALL_NOISE_WITHIN = 1.0  # standard deviations of chi-squared


def undone(model: LocalModel) -> Array:
    """The model's centre, with each parameter back at its start if that changes nothing.

    The model must have runs back there, and be sure that the change is lost in the noise.
    """
    evidence, frame, start = model.evidence, model.frame, model.evidence.domain.start
    point, gain = frame.centre, (evidence.start_loss or -np.inf) - model.level
    ways_back = (model.sample.points - point) / (start - point)
    runs_back = (ways_back > SHARE_OF_WAY_BACK).sum(axis=0) * (start != point)
    most = min(WORTH_KEEPING * float(gain), min(evidence.noise.level, model.noise) / 2)
    for i in np.flatnonzero(runs_back >= RUNS_BACK_THERE):
        back = np.where(np.arange(len(point)) == i, start, point)
        at = frame.inputs(np.array([frame.centre, back]))
        variance = model.amplitude**2 * abs([1, -1] @ model.process.covariance(*at) @ [1, -1])
        if np.ptp(model.losses(*at)) + variance**0.5 < most and evidence.domain.admits(back):
            point = back
    return point


def is_all_noise(evidence: Evidence) -> bool:
    """Whether no parameter has shown an effect, among all runs or among those on one seed."""
    rows = np.flatnonzero(evidence.hidden.usable)
    points, losses = evidence.archive.points[rows], evidence.archive.losses[rows]
    if len(rows) < 8 * evidence.size or not losses.std() < tuning.CLEARLY * evidence.noise.level:
        return False
    moves = (points - points.mean(axis=0)) / evidence.scale
    groupings = evidence.seed_groups(rows), np.zeros(len(rows), int)
    chi_square = max(regression.parabolas(moves, losses, own).chi_square for own in groupings)
    terms = 2 * evidence.size
    is_chance = chi_square <= terms + ALL_NOISE_WITHIN * (2 * terms) ** 0.5
    return is_chance and not evidence.noise.is_partly_exact
