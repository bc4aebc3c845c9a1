"""The answer of a run, at its end or at any moment before."""

from typing import Any

import attrs
import numpy as np

from asktell.calibration import posterior
from asktell.calibration.uncertainty import Uncertainty
from asktell.checks import Array
from asktell.errors import AskTellError
from asktell.machine import summary
from asktell.machine.what_if import Entry, Triples, WhatIf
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
    _fit_interval: dict[str, tuple[Any, Any]] | None = attrs.field(default=None, eq=_SAME_NUMBERS)
    fit: dict[str, dict[str, Any]] | None = None
    converged: bool | None = None
    forecasts: dict[str, dict[str, Any]] | None = attrs.field(default=None, eq=_SAME_NUMBERS)
    by_scenario: dict[str, dict[str, Any]] | None = attrs.field(default=None, eq=_SAME_NUMBERS)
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
    _what_if: WhatIf = attrs.field(eq=False)
    _analysis: Uncertainty | None = attrs.field(eq=False)
    _is_fit: bool = attrs.field(eq=False)

    @property
    def params(self) -> dict[str, Any]:
        """The recommendation by name."""
        return self._space.params(self.x)

    @property
    def outputs(self) -> dict[str, Any]:
        """Each output's mean at the recommendation, once that has been run."""
        return self._outputs.by_name()

    @property
    def plan(self) -> str | None:
        """The recommendation's name, if the space is a `Plans`."""
        return self._space.plan_of(self.x)

    @property
    def outputs_interval(self) -> dict[str, tuple[Any, Any]] | None:
        """By output, the 95 % interval of its mean at the recommendation."""
        return self._fit_interval if self._is_fit else self._what_if.outputs_interval

    @property
    def outputs_change(self) -> Triples | None:
        """By output, its change from the start to the recommendation, with a 95 % interval."""
        return self._what_if.outputs_change

    @property
    def alternatives(self) -> list[Entry]:
        """The answer first, and then the runners-up and the start; or every plan of a `Plans`."""
        return self._what_if.alternatives

    @property
    def curve(self) -> list[Entry] | None:
        """A trade-off's efficient plans from its first level on, each with the `level` it keeps."""
        return self._what_if.curve

    @property
    def jacobian(self) -> dict[str, Array] | None:
        """A fit's slopes at the answer, by output. The last axis has the parameters."""
        return posterior.jacobian(self._analysis) if self._analysis else None

    def realizations(self, n: int, seed: int = 0) -> list[dict[str, Any]]:
        """Parameter sets from a fit's linearized posterior, within the bounds."""
        points = posterior.realizations(self._linear_analysis("realizations"), n, seed)
        return [self._space.params(x) for x in points]

    def data_worth(self, forecast: str, sigma: Any = None) -> dict[str, Any]:
        """By output and entry, the share of the forecast's variance that one more reading removes.

        `sigma` is that reading's error, or a mapping of it by output. By default it is its own.
        """
        return posterior.data_worth(self._linear_analysis("data worth"), forecast, sigma)

    def _linear_analysis(self, purpose: str) -> Uncertainty:
        if self._analysis is None:
            need = "more runs, or a prior on its parameters" if self._is_fit else "a Match"
            need = need if self.method == "auto" else "the method auto"
            raise AskTellError(f"for {purpose}, this search needs {need}")
        return self._analysis

    def predict(self, params: Any, versus: Any = None) -> Triples:
        """By output, `(mean, low, high)` at these parameters, or the difference from `versus`.

        Parameters that are left out are the recommendation's, and a plan may go by its name. The
        interval is that of the mean, at 95 %. It is infinite where the runs cannot tell.
        """
        return self._what_if.predicted(params, versus)

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain Python data, ready for JSON."""
        fields = attrs.asdict(self, filter=lambda field, _: field.name[0] != "_", recurse=False)
        names = ["outputs", "outputs_interval", "plan", "curve"]
        names += ["outputs_change", "alternatives"] * (not self._is_fit)  # a fit's can be vast
        fields |= {name: getattr(self, name) for name in names}
        return {"params": self.params, **_plain(fields)}

    def __repr__(self) -> str:
        return self.summary(_MOST_LINES)

    def summary(self, most: int | None = None) -> str:
        """As text, with all parameters, or with `most` of them."""
        # A long vector is cut before it is named, since naming a million entries takes a while.
        named = self._space.given_names
        params = (
            self.params if named else {f"x{i}": v for i, v in enumerate(self.x[:most].tolist())}
        )
        return summary.text_of(self, params, self._is_fit, most)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
