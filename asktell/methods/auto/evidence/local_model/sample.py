"""The runs that a local model is fitted to: those nearest to the centre, averaged by point."""

import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.loss import Loss
from asktell.methods.numerics.gaussian_process import TrainingInputs

# More points average more noise, and reach where the model fits less well.
POINTS_WITHOUT_NOISE, POINTS_UNDER_NOISE = (30, 250), (120, 400)  # at least and at most
POINTS_A_PARAMETER = 2.5  # at least, even beyond those


def points_wanted(loss: Loss, size: int, noisy: bool = False, limited: bool = False) -> int:
    """For a model over `size` parameters. Noise takes more, and a noisy limit most."""
    fewest, most = POINTS_UNDER_NOISE if noisy else POINTS_WITHOUT_NOISE
    fewest = most if noisy and limited else fewest
    wanted = np.clip(loss.runs_for_model(size), fewest, most)
    return int(max(wanted, POINTS_A_PARAMETER * size))


class NearestRuns:
    """Of `usable` runs within `apart` radii of one another, only the nearest counts.

    A run counts for less the farther its outputs lie from the best run's. Thinned runs are exact,
    and all count alike.
    """

    def __init__(self, evidence: Evidence, frame: Frame, usable: Mask, apart: float = 0) -> None:
        archive, self.is_thinned = evidence.archive, apart > 0
        distances = frame.distances(archive.points)
        # A run of another branch has moved parameters that this model cannot see.
        usable = usable & (archive.points[:, frame.inactive] == frame.centre[frame.inactive]).all(1)
        if apart:
            usable = _thinned(frame.offsets(archive.points), distances, apart, usable)
        rows = np.flatnonzero(usable)
        if not len(rows):
            raise np.linalg.LinAlgError("there is no run to fit")
        rows = rows[np.argsort(distances[rows], kind="stable")]
        _, firsts, own = np.unique(
            archive.design_points[rows], return_index=True, return_inverse=True
        )
        places = np.argsort(np.argsort(firsts))[own]
        near = places < points_wanted(
            evidence.loss, frame.size, evidence.noisy, any(evidence.active_limits)
        )
        self.rows, self.places = rows[near], places[near]  # of each run, and its point's number
        self._firsts = np.unique(self.places, return_index=True)[1]
        self._counts = np.bincount(self.places).astype(float)
        self.points: Array = archive.points[self.rows[self._firsts]]
        seeds = self._shared_seeds(archive.seeds[self.rows]) if evidence.noisy else None
        heights = np.zeros(len(self.points))
        self.inputs = TrainingInputs(*frame.inputs(self.points), self._counts, seeds, heights)

    def means(self, table: Array) -> Array:
        """From [run, column] to [point, column]."""
        sums = table[self._firsts]
        for again in np.delete(np.arange(len(table)), self._firsts):
            sums[self.places[again]] += table[again]
        return np.asarray(sums / self._counts[:, None])

    def _shared_seeds(self, seeds: Array) -> Array:
        """As [point, point]: the chance that a run of one and a run of the other share a seed."""
        numbers = np.unique(seeds, return_inverse=True)[1]
        shares = np.zeros((len(self._counts), numbers.max() + 1))
        np.add.at(shares, (self.places, numbers), 1 / self._counts[self.places])
        return shares @ shares.T


def _thinned(offsets: Array, distances: Array, apart: float, usable: Mask) -> Mask:
    kept = usable.copy()
    for row in np.argsort(distances, kind="stable")[: max(POINTS_UNDER_NOISE)]:
        if kept[row]:
            gaps = np.linalg.norm(offsets - offsets[row], axis=1)
            kept &= gaps + np.abs(distances - distances[row]) > apart
            kept[row] = True
    return kept
