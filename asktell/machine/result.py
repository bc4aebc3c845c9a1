"""The answer of a run, at its end or at any moment before."""

from typing import Any

import attrs
import numpy as np

from asktell.checks import Array
from asktell.problem.outputs import Outputs
from asktell.problem.space import Space

_MOST_LINES = 20
_SAME_ARRAY = attrs.cmp_using(eq=np.array_equal)
_SAME_NUMBERS = attrs.cmp_using(eq=lambda a, b: repr(_plain(a)) == repr(_plain(b)))  # NaN too


@attrs.frozen(kw_only=True, repr=False)
class Result:
    """The recommendation, how good it is, and what it cost.

    `value` and `improvement` (over the start; above 0 is better) are means of the confirmation
    runs at `params`, with 95 % intervals, and None without them. `estimate` is the search's own
    figure until then. `best_seen` is the best single value told, which noise flatters; if any run
    kept the limits, it is one of those. `gains` are in units of `scale`. `stop_reason` is None
    until the end. `notes` are warnings.

    A `Match` also has `fit`, `converged` and the errors. `params_stderr` is the textbook's figure,
    and `params_interval` and `outputs_interval` are the 95 % intervals to rely on.
    """

    x: Array = attrs.field(eq=_SAME_ARRAY)
    value: float | None
    stderr: float | None
    interval: tuple[float, float] | None
    improvement: float | None
    improvement_stderr: float | None
    improvement_interval: tuple[float, float] | None
    estimate: float | None
    best_seen: float | None
    feasible: bool | None
    constraints: dict[str, dict[str, Any]]
    params_stderr: dict[str, float] | None
    params_correlation: Array | None = attrs.field(default=None, eq=_SAME_NUMBERS)
    params_interval: dict[str, tuple[float, float] | None] | None = None
    outputs_interval: dict[str, tuple[Any, Any]] | None = attrs.field(
        default=None, eq=_SAME_NUMBERS
    )
    fit: dict[str, dict[str, Any]] | None = None
    converged: bool | None = None
    notes: list[str]
    evaluations: int
    failures: int
    added: int
    iterations: int
    budget: int
    stop_reason: str | None
    method: str
    seed: int
    maximize: bool
    gains: dict[str, float]
    scale: Array = attrs.field(eq=_SAME_ARRAY)
    hessian: Array | None = attrs.field(eq=_SAME_ARRAY)
    _outputs: Outputs
    _space: Space = attrs.field(eq=False)

    @property
    def params(self) -> dict[str, Any]:
        """The recommendation by name."""
        return self._space.params(self.x)

    @property
    def outputs(self) -> dict[str, Any]:
        """Each output's mean at the recommendation, once that has been run."""
        return self._outputs.by_name()

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain Python data, ready for JSON."""
        fields = attrs.asdict(self, filter=lambda field, _: field.name[0] != "_", recurse=False)
        return {"params": self.params, **_plain(fields), "outputs": _plain(self.outputs)}

    def __repr__(self) -> str:
        return self.summary(_MOST_LINES)

    def summary(self, most: int | None = None) -> str:
        """As text, with all parameters, or with `most` of them."""
        added = f", {self.added} added" * bool(self.added)
        lines = [
            f"{self.method}: {self.evaluations} of {self.budget} evaluations{added}, "
            f"{self.failures} failed, {self.iterations} iterations",
            f"  {'status':<12} {self.stop_reason or 'not finished'}",
        ]
        for label, mean, stderr, interval in (
            ("value", self.value, self.stderr, self.interval),
            ("improvement", self.improvement, self.improvement_stderr, self.improvement_interval),
        ):
            if mean is not None:
                lines.append(f"  {label:<12} {_estimate(mean, stderr, interval)}")
        if self.value is None and self.estimate is not None:
            lines.append(f"  {'estimate':<12} {self.estimate:.6g} (not confirmed)")
        if self.value is None and self.best_seen is not None:
            lines.append(f"  {'best seen':<12} {self.best_seen:.6g} (one run, so perhaps lucky)")
        if self.constraints:
            verdict = {True: "yes", False: "no", None: "not known"}[self.feasible]
            lines.append(f"  {'feasible':<12} {verdict}")
        if self.converged is not None:
            lines.append(f"  {'converged':<12} {'yes' if self.converged else 'no'}")
        lines += [f"  {'note':<12} {note}" for note in self.notes]
        if self.constraints:
            entries = {text: _slack(**entry) for text, entry in self.constraints.items()}
            lines += ["constraints:", *_table(entries, len(entries), most)]
        if fits := {name: _fit(own) for name, own in (self.fit or {}).items() if own["count"] > 1}:
            lines += ["fit:", *_table(fits, len(fits), most)]
        return "\n".join([*lines, "recommendation:", *_table(self._shown(most), len(self.x), most)])

    def _shown(self, most: int | None) -> dict[str, str]:
        # A long vector is cut before it is named, since naming a million entries takes a while.
        params = (
            self.params
            if self._space.given_names
            else {f"x{i}": value for i, value in enumerate(self.x[:most].tolist())}
        )
        entries = {}
        for name, value in list(params.items())[:most]:
            entries[name] = (
                f"{value:.{15 if value % 1 == 0 else 6}g}"
                if isinstance(value, float)
                else str(value)
            )
            error = (self.params_stderr or {}).get(name)
            interval = (self.params_interval or {}).get(name)
            if error == np.inf:
                entries[name] += " (not determined)" if self.converged else " (error not known)"
            elif error and interval:
                digits = int(np.clip(np.log10(max(abs(value), error) / error) + 3, 3, 15))
                low, high = (f"{end:.{digits}g}" for end in interval)
                entries[name] += f" (standard error {error:.2g}, 95 % interval {low} to {high})"
        return entries


def _table(entries: dict[str, str], count: int, most: int | None) -> list[str]:
    shown = list(entries.items())[:most]
    width = max([12, *(len(name) for name, _ in shown)])
    lines = [f"  {name:<{width}} {text}" for name, text in shown]
    return lines + [f"  ... and {count - len(shown)} more"] * (count > len(shown))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _fit(scores: dict[str, Any]) -> str:
    names = {"rmse": "RMSE", "bias": "bias", "nse": "NSE", "autocorrelation": "autocorrelation"}
    figures = [
        f"{label} {scores[key]:.3g}" for key, label in names.items() if scores[key] is not None
    ]
    text = ", ".join([f"{scores['count']} readings", *figures])
    return f"{text}; validation: {_fit(scores['validation'])}" if scores.get("validation") else text


def _slack(
    slack: float | None,
    interval: tuple[float, float] | None,
    binds: bool,
    holds: bool | None,
    price: float | None,
    price_interval: tuple[float, float] | None,
) -> str:
    if slack is None:
        return "not measured yet"
    text = f"slack {slack:.4g}"
    if interval is not None and interval[0] < interval[1]:
        text += f" (95 % interval {interval[0]:.4g} to {interval[1]:.4g})"
    text += {True: ", holds", False: ", broken", None: ", in doubt"}[holds] + ", binds" * binds
    if price and price_interval:
        low, high = (f"{end:.3g}" for end in price_interval)
        text += f", price {price:.3g}" + f" ({low} to {high})" * (low != high)
    return text


def _estimate(mean: float, stderr: float | None, interval: tuple[float, float] | None) -> str:
    if interval is None or stderr is None or not 1e-13 * abs(mean) < stderr < np.inf:
        return f"{mean:.8g}"
    # Enough digits to resolve the error, however large the mean is beside it.
    digits = int(np.clip(np.log10(max(abs(mean), stderr)) - np.log10(stderr) + 3, 4, 15))
    low, high = (f"{end:.{digits}g}" for end in interval)
    return f"{mean:.{digits}g} (standard error {stderr:.3g}, 95 % interval {low} to {high})"
