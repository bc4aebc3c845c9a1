"""Archives that are made by hand, so that each part can be held against what is known."""

import numpy as np

import asktell
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.noise import set_aside_outliers
from asktell.methods.contract import Runs


class Planted:
    """Runs are observed one by one, each on a seed of its own unless one is given."""

    def __init__(self, size, **settings):
        opt = asktell.Optimizer(np.zeros(size), budget=200, seed=1, scale=1, **settings)
        self.setup = opt._reading().settings.setup(200)
        self.archive = Archive.empty(size, len(self.setup.task.equalities))

    def run(self, point, loss, role="probe", seed=None, excesses=(), residuals=()):
        count = self.archive.count
        run_id, seed = -1 - count if role == "added" else count, seed or 1000 + count
        point, excesses, residuals = (
            np.array([row], float) for row in (point, excesses, residuals)
        )
        runs = Runs([run_id], [role], point, [seed], np.array([loss], float), excesses, residuals)
        self.archive.add(runs, self.setup.task.matches)
        if self.evidence.paid.number_design_points(len(self.archive) - 1):
            set_aside_outliers(self.archive)

    @property
    def evidence(self):
        return Evidence(self.setup, self.archive, np.ones(self.archive.points.shape[1]))

    @property
    def set_aside(self):
        return np.flatnonzero(self.archive.set_aside).tolist()


def differences(function, point, step=1e-5):
    """Central differences, with the derivative's direction on the last axis."""
    units = step * np.eye(len(point))
    return np.stack([function(point + u) - function(point - u) for u in units], -1) / (2 * step)
