"""Where each residual and each other number of a run belongs: its output, and its place there."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asktell.checks import Array, Indices
from asktell.problem.outputs import Shapes
from asktell.problem.target import Target


def residual_numbers(targets: dict[str, Target]) -> dict[str, Indices]:
    """For each matched output, in its shape: the number of each reading's residual, or -1."""
    numbers, count = {}, 0
    for name, target in targets.items():
        numbers[name] = own = np.full(target.observed.shape, -1)
        own[target.fitted] = count + np.arange(target.fitted.sum())
        count += int(target.fitted.sum())
    return numbers


def series_of(table: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """An output's series: itself if it has one axis, and else each column along the first."""
    table = np.atleast_1d(table.squeeze())
    yield from table.reshape(len(table), -1).T


def residual_series(targets: dict[str, Target]) -> list[Indices]:
    """The numbers of the residuals that follow one another. A gap is passed over."""
    every = (own for table in residual_numbers(targets).values() for own in series_of(table))
    return [own[own >= 0].astype(int) for own in every]


def by_output(
    shapes: Shapes, targets: dict[str, Target], of_residuals: Array, of_others: Array
) -> dict[str, Array]:
    """Undoes the split of a run's numbers into residuals and others. What is missing is NaN."""
    numbers, found, begin = residual_numbers(targets), {}, 0
    for name, shape in shapes.items():
        own = numbers[name].ravel() if name in numbers else np.full(math.prod(shape), -1)
        values, count = np.full(len(own), np.nan), int((own < 0).sum())
        values[own >= 0] = of_residuals[own[own >= 0]]
        if len(of_others):
            values[own < 0] = of_others[begin : (begin := begin + count)]
        found[name] = values.reshape(shape)
    return found
