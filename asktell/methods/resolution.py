"""The values that a number format can write.

A resolution is an absolute step, as of `%.4f`, and a relative one, as of `%.3e`, which is the step
between values from 1 to 10. The coarser of the two counts.
"""

import numpy as np

from asktell.checks import Array


def _steps(values: Array, absolute: Array | float, relative: Array | float) -> Array:
    decades = 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-280)))
    return np.asarray(np.maximum(absolute, relative * decades))


def written(values: Array, absolute: Array | float, relative: Array | float) -> Array:
    """Each value rounded to its step, with ties decided as Python's formats decide them."""
    steps = _steps(values, absolute, relative)
    # 2.45 is a little above its tie, which only an exact factor and a longer float can show.
    factors = 1 / steps
    factors = np.where(np.isclose(factors, np.rint(factors), 1e-12, 0), np.rint(factors), factors)
    return np.asarray(np.rint(values.astype(np.longdouble) * factors) / factors, float)


def written_around(marks: Array, resolution: Array, most: int) -> Array:
    """A value for each that can be written, up to `most` on either side of a middle.

    `marks` are the lower bound, that middle, and the upper bound.
    """
    (low, middle, high), (absolute, relative) = marks, resolution
    found = [written(np.array([middle]), absolute, relative)]
    ends = written(np.clip([low, high], -1e280, 1e280), absolute, relative)
    for side, end in zip((-1, 1), ends, strict=True):
        last, count = found[0][0], 0
        while count < most and side * (end - last) > 0:
            # As far as this step holds, which is to the edge of the decade.
            beyond = np.array(last + side * 1e-9 * abs(last))
            step = float(_steps(beyond, absolute, relative)) if last or absolute else abs(end)
            values = last + side * step * np.arange(1, most - count + 1)
            holds = _steps(values - side * step / 2, absolute, relative) == step
            values = values[: max(int(np.cumprod(holds).sum()), 1)]
            found.append(written(values, absolute, relative))
            last, count = found[-1][-1], count + len(values)
    values = np.unique(np.concatenate(found))
    return np.asarray(np.clip(values[(ends[0] <= values) & (values <= ends[1])], low, high))
