"""What the runs have measured beside their results, as evidence of its own."""

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.evidence.emulator import MOST_EMULATED
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.contract import Task


class Measured:
    """Of the `rows` nearest to a point, and of those from `first_new` on. Tables are [run, column].

    `results` are as told. `evidence` has these runs alone, with the `table` in place of the limits.
    """

    def __init__(self, evidence: Evidence, around: Array, first_new: int) -> None:
        archive, setup = evidence.archive, evidence.setup
        rows = np.flatnonzero([len(own) for own in archive.as_told])
        distances = np.linalg.norm((archive.points[rows] - around) / evidence.scale, axis=1)
        most = len(rows) if evidence.is_a_list else MOST_EMULATED
        self.rows: Indices = np.sort(rows[np.lexsort((distances, rows < first_new))[:most]])
        width = max(map(len, archive.as_told), default=0)
        told = np.reshape([archive.as_told[row] for row in self.rows], (len(self.rows), width))
        self.results, self.table = np.hsplit(told, [1 + evidence.limit_count])
        own = archive.snapshot()
        own.keep(self.rows)
        losses = np.zeros(len(own))
        own = attrs.evolve(own, losses=losses, excesses=self.table, residuals=[], as_told=[])
        task = Task(equalities=(False,) * self.table.shape[1])
        self.evidence, self.around = (
            Evidence(attrs.evolve(setup, task=task), own, evidence.scale),
            around,
        )
