"""How well the outputs at the answer agree with the readings, and which readings stand out."""

import math
from typing import Any

import numpy as np

from asktell.calibration.readings import series_of
from asktell.calibration.streaks import FEWEST_READINGS, lag_correlation
from asktell.checks import Array, Mask
from asktell.problem.target import Target

_OUTLYING = 5.0  # times the residuals' usual spread, and times sigma
_APART, _GROSS = 2.0, 20.0  # times the next residual; or else times that spread
_MOST_OUTLYING = 0.15  # of an output's readings; more are a misfit, and no outliers
_VISIBLE = 0.02  # of the readings' range, where there is no sigma


def scores(observed: Array, simulated: Array, chosen: Mask) -> dict[str, Any]:
    """Over the chosen readings, in the user's units. A figure that has no meaning is None."""
    misses = np.where(chosen & np.isfinite(simulated), simulated - observed, np.nan)
    known = ~np.isnan(misses)
    found: dict[str, Any] = {"count": int(known.sum())}
    found |= dict.fromkeys(["rmse", "bias", "nse", "autocorrelation", "kge", "percent_bias"])
    if not known.any():
        return found
    data, model, square = observed[known], simulated[known], float(np.mean(misses[known] ** 2))
    found |= {"rmse": math.sqrt(square), "bias": float(misses[known].mean())}
    each = [lag_correlation(own[~np.isnan(own)]) for own in series_of(misses) if (own == own).any()]
    if correlations := [own for own in each if own is not None]:
        found["autocorrelation"] = float(np.mean(correlations))
    if np.ptp(data):
        found["nse"] = 1 - square / float(data.var())
    if abs(data.mean()) > 1e-9 * np.abs(data).max():
        found["percent_bias"] = 100 * found["bias"] / abs(float(data.mean()))
        if np.ptp(data) and np.ptp(model):  # Gupta, Kling, Yilmaz and Martinez (2009)
            parts = (
                np.corrcoef(data, model)[0, 1],
                model.std() / data.std(),
                model.mean() / data.mean(),
            )
            found["kge"] = 1 - math.hypot(*(float(part) - 1 for part in parts))
    return found


def fit_of(target: Target, simulated: Array) -> dict[str, Any]:
    simulated = simulated.reshape(target.observed.shape)
    validation = scores(target.observed, simulated, target.validating)
    found = scores(target.observed, simulated, target.fitted)
    return found | {"validation": validation if target.validating.any() else None}


def outlying(target: Target, simulated: Array, knows_sigma: bool) -> list[int]:
    """The flat places of the few readings that lie far beyond the rest, the farthest first."""
    residuals = target.residuals(simulated)
    if len(residuals) < FEWEST_READINGS or not np.isfinite(residuals).all():
        return []
    distances = np.abs(residuals - np.median(residuals))
    data = target.transformed(target.observed[target.fitted])
    least = _OUTLYING if knows_sigma else _VISIBLE * float(np.ptp(data)) or math.inf
    # A normal deviation, from the quantile that the outliers just leave alone.
    spread = np.quantile(distances, 1 - _MOST_OUTLYING) / 1.44
    far = np.flatnonzero((distances > _OUTLYING * spread) & (np.abs(residuals) > least))
    # The floods of a river fit worse by degrees, and a faulty reading stands apart.
    ladder = np.sort(distances)[-len(far) - 1 :]
    if not ((ladder[1:] > _APART * ladder[:-1]).any() or ladder[-1] > _GROSS * spread):
        return []
    places = np.flatnonzero(target.fitted)[far[np.argsort(-distances[far], kind="stable")]]
    return [int(place) for place in places]
