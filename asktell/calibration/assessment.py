"""All that a `Result` says of a fit to data, with the notes that go with it."""

import math
from typing import Any

import attrs
import numpy as np

from asktell.calibration import agreement
from asktell.calibration.uncertainty import Uncertainty
from asktell.checks import Array, listed
from asktell.methods.contract import Sensitivity
from asktell.methods.extras import attempted
from asktell.methods.numerics.blas import one_thread
from asktell.problem.match import Match
from asktell.problem.scorer import Scorer
from asktell.problem.settings import Settings

ERRORS = "standard errors and intervals"
_WORTH_SAYING = 1.1  # times as wide


@attrs.frozen
class Assessment:
    params_stderr: dict[str, float] | None = None
    params_correlation: Array | None = None
    params_interval: dict[str, tuple[float, float] | None] | None = None
    outputs_interval: dict[str, tuple[Any, Any]] | None = None
    fit: dict[str, dict[str, Any]] | None = None
    converged: bool | None = None
    forecasts: dict[str, dict[str, Any]] | None = None
    notes: list[str] = attrs.Factory(list)
    analysis: Uncertainty | None = None  # for what is worked out on demand


def assessed(
    settings: Settings,
    scorer: Scorer,
    x: Array,
    outputs: dict[str, Array],
    slopes: Sensitivity | None,
    binding: set[str],
    can_go_on: bool,
) -> Assessment:
    """`outputs` are those at the answer `x`, and are empty if it has not been run.

    `can_go_on` says that the search has inputs left that it has not tried.
    """
    match = settings.objective
    assert isinstance(match, Match)
    with np.errstate(all="ignore"), one_thread():
        fit, notes = None, []
        if scorer.targets.keys() <= outputs.keys():
            fit = {
                name: agreement.fit_of(own, outputs[name])
                for name, own in scorer.targets.items()
                if (own.fitted | own.validating).any()
            }
            notes = _on_outliers(match, scorer, outputs)
        errors = slopes and attempted(
            ERRORS,
            lambda: _with_errors(
                Uncertainty(settings, scorer, x, slopes, binding), settings, can_go_on
            ),
            notes,
        )
    errors = errors or Assessment()
    forecasts = _forecasts(match, outputs, errors) if match.forecasts else None
    return attrs.evolve(errors, fit=fit, forecasts=forecasts, notes=notes + errors.notes)


def _forecasts(match: Match, outputs: dict[str, Array], errors: Assessment) -> dict[str, Any]:
    """A part that the runs cannot tell is None."""
    found, before = errors.analysis, None
    values = outputs or (found.by_output(found.found.values) if found else {})
    if found and found.settings.transform.domain.prior:
        with np.errstate(all="ignore"), one_thread():
            before = found.outputs_prior_interval()
    return {
        name: {
            "value": _plain(values[name]) if name in values else None,
            "interval": (errors.outputs_interval or {}).get(name),
            "prior_interval": before and before[name],
        }
        for name in match.forecasts
    }


def _plain(values: Array) -> Array | float:
    return values if values.ndim else float(values)


def _with_errors(found: Uncertainty, settings: Settings, can_go_on: bool) -> Assessment:
    assert isinstance(settings.objective, Match)
    stderr = found.params_stderr()
    return Assessment(
        stderr,
        found.params_correlation(),
        found.params_interval(),
        found.outputs_interval(),
        converged=found.converged,
        notes=[
            *_on_errors(found, stderr, can_go_on),
            *_on_widening(found, settings.objective),
            *_on_bounds(found, settings),
        ],
        analysis=found,
    )


def _on_outliers(match: Match, scorer: Scorer, outputs: dict[str, Array]) -> list[str]:
    far = [
        f"{match.reading(name, place)} ({target.observed.flat[place]:.6g})"
        for name, target in scorer.targets.items()
        for place in agreement.outlying(target, outputs[name], match.sigma is not None)
    ]
    needs = "" if match.sigma is not None else "give sigma and "
    remedy = (
        f"They pull it towards them. If they are wrong, make them gaps, "
        f'or {needs}set loss to "cauchy".'
        if match.loss == "squares"
        else f"The {match.loss} loss gives them less weight."
    )
    return [f"These readings lie far from the fit: {listed(far)}. {remedy}"] if far else []


def _on_errors(found: Uncertainty, stderr: dict[str, float], can_go_on: bool) -> list[str]:
    if not (found.converged or can_go_on):
        return [
            "A better fit may lie between the values that the parameters can take. Amend the "
            "campaign with finer steps or more digits. Until then its standard errors and "
            "intervals are rough."
        ]
    if not found.converged and found.units.shape[1] < len(found.point):
        return [
            f"The runs have tried {found.units.shape[1]:,} of the {len(found.point):,} directions "
            "in which the parameters can move, so a better fit may remain. The intervals allow for "
            "the others, and a larger budget would narrow them."
        ]
    if not found.converged:
        return [
            "The fit has not converged, and needs more runs: extend the budget. Until then its "
            "standard errors and intervals are rough."
        ]
    if not found.free.has_scale:
        return ["There are no more readings than parameters, so errors are known only with sigma."]
    loose = [name for name, error in stderr.items() if math.isinf(error)]
    return [f"The data do not determine {listed(loose)}."] if loose else []


def _on_widening(found: Uncertainty, match: Match) -> list[str]:
    """A fit that has not converged has a large misfit, and streaks, for that reason alone."""
    errors, reasons = found.free.errors, []
    if not found.converged or found.widening < _WORTH_SAYING:
        return []
    variance = max(own.variance for own in errors)
    if match.sigma is not None and variance > found.free.usual_variance * _WORTH_SAYING**2:
        reasons.append(
            f"The misfit contradicts sigma: residuals are up to {math.sqrt(variance):.3g} times as "
            "large as it says."
        )
    if correlation := max(own.correlation for own in errors):
        reasons.append(
            f"The residuals run in streaks, with a lag-1 correlation of up to {correlation:.2f}, "
            "so the readings are worth fewer independent ones. The model may lack something."
        )
    if found.drifts:
        reasons.append("Different stretches of the record call for different values.")
    reasons = reasons or ["Some series fit much worse than others; give sigma for each."]
    return [
        f"{' '.join(reasons)} The standard errors are therefore too small. Rely on the intervals, "
        f"which were widened up to {found.widening:.3g} times."
    ]


def _on_bounds(found: Uncertainty, settings: Settings) -> list[str]:
    space, places = settings.space, np.flatnonzero(settings.space.free)
    sides = zip(("lower", "upper"), (space.low, space.high), found.on_bounds, strict=True)
    named = [
        f"{space.names[i]} (its {side} bound, {ends[i]:.6g})"
        for side, ends, is_on in sides
        for i in places[is_on]
    ]
    remedy = "The interval ends there, and a wider range may fit better."
    return [f"The answer sits on a bound in {listed(named)}. {remedy}"] if named else []
