"""The answer of a run, at its end or at any moment before."""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.problem.space import Space

_MOST_LINES = 20
_SAME_ARRAY = attrs.cmp_using(eq=np.array_equal)


@attrs.frozen(kw_only=True, repr=False)
class Result:
    """The recommendation, how good it is, and what it cost.

    `value` and `improvement` (over the start; above 0 is better) are means of the confirmation
    runs, with 95 % intervals, and None without them. `best_seen` is the best single value told,
    which noise flatters. `gains` are in units of `scale`. `stop_reason` is None until the end.
    """

    x: Array = attrs.field(eq=_SAME_ARRAY)
    value: float | None
    stderr: float | None
    interval: tuple[float, float] | None
    improvement: float | None
    improvement_stderr: float | None
    improvement_interval: tuple[float, float] | None
    best_seen: float | None
    evaluations: int
    failures: int
    iterations: int
    budget: int
    stop_reason: str | None
    method: str
    seed: int
    maximize: bool
    gains: dict[str, float]
    scale: Array = attrs.field(eq=_SAME_ARRAY)
    hessian: Array | None = attrs.field(eq=_SAME_ARRAY)
    _space: Space = attrs.field(eq=False)

    @property
    def params(self) -> dict[str, Any]:
        """The recommendation by name."""
        return self._space.params(self.x)

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain Python data, ready for JSON."""
        fields = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name != "_space")
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields.items()}
        return {"params": self.params, **plain}

    def __repr__(self) -> str:
        lines = [
            f"{self.method}: {self.evaluations} of {self.budget} evaluations, "
            f"{self.failures} failed, {self.iterations} iterations",
            f"  {'status':<12} {self.stop_reason or 'not finished'}",
        ]
        for label, mean, stderr, interval in (
            ("value", self.value, self.stderr, self.interval),
            ("improvement", self.improvement, self.improvement_stderr, self.improvement_interval),
        ):
            if mean is not None:
                lines.append(f"  {label:<12} {_estimate(mean, stderr, interval)}")
        if self.value is None and self.best_seen is not None:
            lines.append(f"  {'best seen':<12} {self.best_seen:.6g} (one run, so perhaps lucky)")
        lines.append("recommendation:")
        shown = list(zip(self._space.names, self.x[:_MOST_LINES].tolist(), strict=False))
        width = max(12, *(len(name) for name, _ in shown))
        lines += [
            f"  {name:<{width}} {value:.{15 if value % 1 == 0 else 6}g}" for name, value in shown
        ]
        if len(self.x) > _MOST_LINES:
            lines.append(f"  ... and {len(self.x) - _MOST_LINES} more")
        return "\n".join(lines)


def _estimate(mean: float, stderr: float | None, interval: tuple[float, float] | None) -> str:
    if interval is None or stderr is None or not 1e-13 * abs(mean) < stderr < np.inf:
        return f"{mean:.8g}"
    # Enough digits to resolve the error, however large the mean is beside it.
    digits = int(np.clip(np.log10(max(abs(mean), stderr)) - np.log10(stderr) + 3, 4, 15))
    low, high = (f"{end:.{digits}g}" for end in interval)
    return f"{mean:.{digits}g} (standard error {stderr:.3g}, 95 % interval {low} to {high})"
