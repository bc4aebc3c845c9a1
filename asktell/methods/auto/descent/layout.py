"""The order of a block: its centres, its pairs, any checks of noise, and any repeat."""

from typing import NamedTuple, Self

import numpy as np

from asktell.checks import Array, Indices, Mask
from asktell.methods.auto.descent.scouting import CHECK_OFFSET

_PAIRS_A_SEED = 4


def group_size(cycle: int) -> int:
    """The points on one seed, if `cycle` pairs can share it."""
    return 1 + 2 * min(cycle, _PAIRS_A_SEED)


class Layout(NamedTuple):
    centres: int  # each has a seed, which its pairs share
    pairs: int
    checks: int  # points right beside the first centre, on its seed
    repeats: int
    cycle: int

    @classmethod
    def filling(cls, count: int, cycle: int, checks: int, repeats: int) -> Self:
        if count < 3 + checks + repeats:
            checks = repeats = 0
        count -= checks + repeats
        centres = max(1, count // group_size(cycle))
        centres += (count - centres) % 2
        return cls(centres, (count - centres) // 2, checks, repeats, cycle)

    @property
    def centre_of(self) -> Indices:
        """For each pair."""
        return np.arange(self.pairs) * self.centres // self.pairs

    @property
    def alone(self) -> Mask:
        """Pairs past a whole cycle, which on their centre's seed would repeat what is known."""
        rank = np.arange(self.pairs) - np.searchsorted(self.centre_of, self.centre_of)
        return rank >= self.cycle

    @property
    def roles(self) -> list[str]:
        extras = ["calibration"] * (self.checks + self.repeats)
        return ["centre"] * self.centres + ["plus", "minus"] * self.pairs + extras

    def groups(self, first: int) -> list[int]:
        own = self.centres + 1 + np.arange(self.pairs)
        of_pairs = np.repeat(np.where(self.alone, own, self.centre_of), 2).tolist()
        of_extras = [0] * self.checks + [self.centres] * self.repeats
        return [first + group for group in (*range(self.centres), *of_pairs, *of_extras)]

    def paired(self, rows: Array) -> Array:
        """A view of the pairs' rows, as [pair, side]."""
        chosen = rows[self.centres : self.centres + 2 * self.pairs]
        return chosen.reshape(self.pairs, 2, *rows.shape[1:])

    def rises(self, losses: Array) -> Array:
        """From the centre to each side of each pair; NaN where the two are not on one seed."""
        return self.paired(losses) - np.where(self.alone, np.nan, losses[self.centre_of])[:, None]

    def noise_checks(self, rows: Array) -> Array:
        return rows[self.centres + 2 * self.pairs :][: self.checks]

    def moves(self, offsets: Array) -> Array:
        """From the centre to every point."""
        moves = np.zeros((len(self.roles), offsets.shape[1]))
        self.paired(moves)[:, 0], self.paired(moves)[:, 1] = offsets, -offsets
        self.noise_checks(moves)[:] = CHECK_OFFSET * moves[self.centres :][: self.checks]
        return moves
