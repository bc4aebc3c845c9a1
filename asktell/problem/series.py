"""A simulated series whole, with its labels, as a campaign records it beside the paired rows."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from asktell.checks import Array, Indices
from asktell.plain import no_numbers, require

MOST_NUMBERS = 1_000_000  # of all a run's whole series
_LONGEST_LABEL = 64


class Series(NamedTuple):
    labels: Sequence[str]
    values: Array
    rows: Indices  # for each row that was observed: its place here, or -1


@attrs.frozen
class PackedSeries:
    """Labels and rows are regular, so they take little room when compressed."""

    name: str = ""
    labels: bytes = b""
    rows: bytes = b""
    # Flat, and empty if the paired output has them all in their order.
    values: Array = attrs.field(factory=no_numbers, eq=False)

    @classmethod
    def of(cls, name: str, series: Series) -> Self:
        text = "\0".join(label[:_LONGEST_LABEL].replace("\0", " ") for label in series.labels)
        is_whole = np.array_equal(series.rows, np.arange(len(series.labels)))
        return cls(
            name,
            zlib.compress(text.encode(errors="replace")),
            zlib.compress(np.diff(series.rows, prepend=0).astype("<i4").tobytes()),
            no_numbers() if is_whole else np.ravel(series.values).astype(float),
        )

    def unpacked(self, paired: Any) -> Series:
        text, steps = _inflated(self.labels, 4 * _LONGEST_LABEL + 1), _inflated(self.rows, 4)
        labels = text.decode(errors="replace").split("\0")
        rows = np.cumsum(np.frombuffer(steps[: len(steps) // 4 * 4], "<i4"), dtype=np.int64)
        values, shape = self.values if len(self.values) else np.ravel(paired), np.shape(paired)
        shape = (len(labels), *shape[1:])
        is_placed = ((rows >= -1) & (rows < len(labels))).all() and len(rows) == len(paired)
        require(is_placed and values.size == np.prod(shape), "a series")
        return Series(labels, values.reshape(shape).copy(), rows)


def _inflated(data: bytes, bytes_a_row: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, MOST_NUMBERS * bytes_a_row)
    except zlib.error:
        require(False, "a series")
        raise


def packed(series: dict[str, Series]) -> list[PackedSeries]:
    """As many as the limit on size allows. Of any other, only the paired rows are kept."""
    sizes = np.cumsum([own.values.size for own in series.values()])
    kept = (
        entry for entry, size in zip(series.items(), sizes, strict=True) if size <= MOST_NUMBERS
    )
    return [PackedSeries.of(*entry) for entry in kept]
