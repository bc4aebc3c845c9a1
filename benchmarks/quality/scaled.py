"""The coordinates in which every peer works."""

import numpy as np


class Scaled:
    """The problem with its start at 0 and its scale at 1."""

    def __init__(self, meter):
        problem = meter.problem
        self.meter, self.start, self.scale = meter, problem.start, problem.scale
        self.low = (problem.low - self.start) / self.scale
        self.high = (problem.high - self.start) / self.scale
        self.origin = np.zeros(len(self.start))
        self.best = np.inf

    def mirror(self, axes):
        self.scale = np.where(axes, -self.scale, self.scale)
        self.low, self.high = np.where(axes, [-self.high, -self.low], [self.low, self.high])

    def measure(self, z, group):
        return self.meter.measure_for_peer(self.point(z), group)

    def point(self, z):
        return self.start + self.scale * np.asarray(z)

    def recommend(self, z, used=None):
        self.meter.recommend(self.meter.problem.within_total(self.point(z)), used)

    def recommend_if_best(self, z, value):
        if value < self.best:
            self.best = value
            self.recommend(z)
