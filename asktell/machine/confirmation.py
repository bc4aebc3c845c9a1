"""The closing measurements: the recommendation against the start, on fresh seeds."""

import math

import attrs
import numpy as np

from asktell.checks import Array

# Student's t at 97.5 % for 1 to 5 degrees of freedom, where the series below is not yet exact.
_SMALL_T = (12.7062, 4.3027, 3.1824, 2.7764, 2.5706)


def default_count(budget: int, left: int, parallel: int) -> int:
    """About 2 % of the budget, in pairs, and no more than half of what is `left` to spend."""
    if budget < 20:
        return 0
    pairs = max(round(budget / 100), 3 if budget >= 100 else 2)  # fewer give a useless interval
    count = 2 * min(pairs, max(2, left // 4), 500_000)
    # Rounded up so that the search is whole rounds of the workers, if that costs little.
    rounded = count + (left - count) % parallel
    return min(rounded if rounded <= left // 8 else count, budget)


def t_quantile(freedom: int) -> float:
    if freedom <= len(_SMALL_T):
        return _SMALL_T[freedom - 1]
    return (
        1.959964
        + 2.372272 / freedom
        + 2.8225 / freedom**2
        + 2.5558 / freedom**3
        + 1.59 / freedom**4
    )


@attrs.frozen
class Estimate:
    mean: float | None = None
    stderr: float | None = None
    interval: tuple[float, float] | None = None

    @classmethod
    def of(cls, sample: Array, expected_sd: float = 0) -> "Estimate":
        sample = sample[np.isfinite(sample)]
        if len(sample) < 2:
            return cls(float(sample[0])) if len(sample) else cls()
        size = float(np.abs(sample).max()) or 1.0  # squares of the raw values may overflow
        spread = sample / size - sample[0] / size
        mean = float(sample[0]) + float(spread.mean()) * size
        stderr = float(spread.std(ddof=1)) * size / math.sqrt(len(sample))
        reach = t_quantile(len(sample) - 1) * stderr
        # A few draws of skewed noise tend to miss its tail, and so to agree too well.
        reach = max(reach, min(2 * expected_sd / math.sqrt(len(sample)), 3 * reach))
        return cls(mean, stderr, (mean - reach, mean + reach))


@attrs.define
class Confirmation:
    """`values` alternate between the recommendation and the start. NaN marks a failure."""

    values: Array = attrs.Factory(lambda: np.zeros(0))

    def value(self, expected_sd: float) -> Estimate:
        return Estimate.of(self.values[::2], expected_sd)

    def improvement(self, sign: float) -> Estimate:
        at_start = self.values[1::2]
        with np.errstate(over="ignore"):
            return Estimate.of(sign * (at_start - self.values[::2][: len(at_start)]))

    def shows_noise(self) -> bool | None:
        """None while there are too few values to tell."""
        errors = [Estimate.of(self.values[side::2]).stderr for side in (0, 1)]
        return True if any(errors) else None if None in errors else False
