"""The order of a block: its centres, its pairs, any twins of the first centre, and any repeat."""

from typing import NamedTuple, Self

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.scouting import TWIN_OFFSET


class Layout(NamedTuple):
    centres: int  # each has a seed, which its pairs share
    pairs: int
    twins: int
    repeats: int

    @classmethod
    def filling(cls, count: int, pairs_a_seed: int, twins: int, repeats: int) -> Self:
        if count < 3 + twins + repeats:
            twins = repeats = 0
        count -= twins + repeats
        centres = max(1, count // (1 + 2 * pairs_a_seed))
        centres += (count - centres) % 2
        return cls(centres, (count - centres) // 2, twins, repeats)

    @property
    def centre_of(self) -> Indices:
        """For each pair."""
        return np.arange(self.pairs) * self.centres // self.pairs

    @property
    def roles(self) -> list[str]:
        extras = ["calibration"] * (self.twins + self.repeats)
        return ["centre"] * self.centres + ["plus", "minus"] * self.pairs + extras

    def groups(self, first: int) -> list[int]:
        of_pairs = np.repeat(self.centre_of, 2).tolist()
        of_extras = [0] * self.twins + [self.centres] * self.repeats
        return [first + group for group in (*range(self.centres), *of_pairs, *of_extras)]

    def paired(self, rows: Array) -> Array:
        """A view of the pairs' rows, as [pair, side]."""
        chosen = rows[self.centres : self.centres + 2 * self.pairs]
        return chosen.reshape(self.pairs, 2, *rows.shape[1:])

    def twinned(self, rows: Array) -> Array:
        return rows[self.centres + 2 * self.pairs :][: self.twins]

    def moves(self, offsets: Array) -> Array:
        """From the centre to every point."""
        moves = np.zeros((len(self.roles), offsets.shape[1]))
        self.paired(moves)[:, 0], self.paired(moves)[:, 1] = offsets, -offsets
        self.twinned(moves)[:] = TWIN_OFFSET * moves[self.centres :][: self.twins]
        return moves
