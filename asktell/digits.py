"""Numbers as text, with only the digits that their errors justify."""

import math

_FINEST = 1e-13  # relative; a smaller error is rounding


def rounded(value: float, error: float | None = None, exact_digits: int = 6) -> str:
    """To the error's first digit, or its second below 3.5; without one, to `exact_digits`."""
    if error is None or not (_FINEST * abs(value) < error < math.inf):
        is_whole = abs(value) < 1e15 and value == round(value)
        return f"{value + 0.0:.{15 if is_whole else exact_digits}g}"
    if not math.isfinite(value):
        return f"{value}"
    place = math.floor(math.log10(error / 3.5))
    value = round(value, -place) + 0.0
    if place > -10 and max(abs(value), error) < 1e12:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value) or error)) - place, 0)}e}"


def with_interval(mean: float, low: float, high: float) -> tuple[str, str]:
    """A mean, and its 95 % interval in words. That is empty if the mean is exact."""
    if not math.isfinite(high - low):
        return "not known" if math.isnan(mean) else f"{mean:.3g}", "error not known"
    if high - low <= 1e-5 * max(abs(mean), abs(high), abs(low)) and f"{low:.6g}" == f"{high:.6g}":
        return rounded(float(f"{mean:.12g}" if low == high else f"{mean:.6g}")), ""
    error = (high - low) / 2
    return rounded(mean, error), f"{rounded(low, error)} to {rounded(high, error)}"
