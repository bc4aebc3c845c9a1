"""Random numbers as a function of (seed, purpose, index).

Only raw PCG64 output is used, since NumPy may change what its `Generator` methods return.
"""

import enum
from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from asktell.checks import Array

_SIGNS_OF_BYTE = 1.0 - 2.0 * ((np.arange(256)[:, None] >> np.arange(8)) & 1)
LARGEST_SEED = 2**31 - 2


class Purpose(enum.IntEnum):
    """The numbers are part of the checkpoint format."""

    SEEDS = 0
    DIRECTIONS = 1
    SECOND_DIRECTIONS = 2
    DITHER = 3
    CALIBRATION = 4
    RECOMMENDATION = 5
    DESIGN = 7
    RESTARTS = 8
    PERTURBATIONS = 9
    LATTICE = 10
    THOMPSON = 11
    BLENDS = 12
    REALIZATIONS = 13
    SCENARIOS = 14


class Stream:
    """An endless table of random rows. A stream serves one kind and width of row."""

    def __init__(self, seed: int, purpose: Purpose) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
        self._position = 0  # only a cache: any row can be read at any time

    def words(self, first: int, rows: int, width: int) -> npt.NDArray[np.uint64]:
        if first * width != self._position:
            self._bits.advance((first * width - self._position) % 2**128)
        self._position = (first + rows) * width
        return self._bits.random_raw((rows, width))

    def signs(self, first: int, rows: int, width: int) -> Array:
        octets = self.words(first, rows, -(-width // 64)).astype("<u8", copy=False).view(np.uint8)
        return _SIGNS_OF_BYTE.take(octets, axis=0).reshape(rows, 8 * octets.shape[1])[:, :width]

    def uniforms(self, first: int, rows: int, width: int) -> Array:
        """Uniform on (0, 1), both ends left out."""
        return ((self.words(first, rows, width) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normals(self, first: int, rows: int, width: int) -> Array:
        pairs = self.uniforms(first, rows, 2 * width)
        normals: Array = np.sqrt(-2 * np.log(pairs[:, :width])) * np.cos(
            2 * np.pi * pairs[:, width:]
        )
        return normals


class TrialSeeds:
    """A keyed shuffle of 1 .. `largest`, so that no seed comes again until all have been used."""

    def __init__(self, seed: int, largest: int = LARGEST_SEED) -> None:
        self._count = largest - largest % 2 or 1  # even, so that odd and even numbers stay apart
        self._mask, self._shift = 2 ** largest.bit_length() - 1, largest.bit_length() // 2 or 1
        words = Stream(seed, Purpose.SEEDS).words(0, 1, 2)[0]
        self._keys = [int(word) & self._mask for word in words]

    def of(self, groups: Iterable[int], odd: bool) -> list[int]:
        seeds, last, seed = [], None, 0
        for group in groups:
            if group != last:
                last, seed = group, self._shuffled(1 + (2 * group + odd) % self._count)
            seeds.append(seed)
        return seeds

    def _shuffled(self, number: int) -> int:
        while True:  # each round permutes the bits; going round again skips what is out of range
            for key in self._keys:
                number = (number ^ key) * 0x2C1B3C6D & self._mask
                number ^= number >> self._shift
            if 0 < number <= self._count:
                return number
