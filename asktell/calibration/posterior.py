"""What a fit's linear analysis gives on demand: its Jacobian, draws, and the worth of data."""

import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.calibration.uncertainty import Uncertainty
from asktell.checks import Array
from asktell.errors import AskTellError, SettingsError
from asktell.methods.streams import Purpose, Stream
from asktell.problem.match import Match
from asktell.problem.space import CATEGORY

MOST_DRAWN = 2**27  # numbers in all the realizations


def _rows(fit: Uncertainty) -> dict[str, Array]:
    """By output, each entry's slopes along the fit's directions, as the last axis."""
    table = np.vstack([fit.found.jacobian, np.full(fit.units.shape[1], np.nan)])
    numbers = fit.by_output(np.arange(len(fit.found.values), dtype=float))
    return {name: table[np.nan_to_num(own, nan=-1).astype(int)] for name, own in numbers.items()}


def _to_residuals(fit: Uncertainty, name: str) -> Array:
    """How fast each entry's residual changes with its value, in the output's shape."""
    target, middles = fit.scorer.targets[name], fit.by_output(fit.found.values)[name]
    return target.residual_slopes(target.values(middles, is_change=False)).reshape(middles.shape)


def jacobian(fit: Uncertainty) -> dict[str, Array] | None:
    """By output, with the parameter as the last axis; None unless every direction was run."""
    space, transform = fit.settings.space, fit.settings.transform
    if fit.units.shape[1] < len(fit.point):
        return None
    units = fit.found.scale * transform.domain.coordinates.slopes(fit.point)
    to_user = np.full((len(units), len(space.start)), np.nan)
    to_user[:, space.free] = np.linalg.inv(fit.units) / units
    to_user[:, space.of_kind(CATEGORY)] = np.nan
    slopes = {name: own @ to_user for name, own in _rows(fit).items()}
    for name, target in fit.scorer.targets.items():
        own = _to_residuals(fit, name)
        slopes[name] /= np.where(target.fitted.reshape(own.shape), own, 1)[..., None]
    return slopes


def realizations(fit: Uncertainty, count: int, seed: int) -> Array:
    """As [draw, parameter]. Outside the span of the runs they follow the prior."""
    transform, size = fit.settings.transform, len(fit.point)
    domain, span = transform.domain, fit.found.span
    count = checks.whole("n", count, 1, max(MOST_DRAWN // size, 1))
    names = np.array(fit.settings.space.names)[fit.settings.space.free]
    if len(loose := names[np.isinf(fit.errors)]):
        raise AskTellError(
            f"there are no realizations, since the data do not determine "
            f"{checks.listed(loose.tolist())}; give each a prior, or fix it"
        )
    stream = Stream(checks.whole("seed", seed), Purpose.REALIZATIONS)
    own, outside = np.hsplit(stream.normals(0, count, 2 * size), 2)
    values, axes = np.linalg.eigh(fit.widened)
    moves = own[:, : len(axes)] * np.sqrt(np.maximum(values, 0)) @ axes.T @ fit.units.T
    moves *= fit.found.scale
    if domain.prior and (span or fit.free.unknown.size):
        known = (
            fit.units
            if span
            else np.linalg.svd(fit.free.unknown)[0][:, fit.free.unknown.shape[1] :]
        )
        white = np.linalg.qr(domain.prior.whitened(known.T * fit.found.scale).T)[0]
        moves += domain.prior.coloured((outside - outside @ white @ white.T) * domain.prior.covers)
    return transform.to_user(domain.allowed(fit.point + moves))


def data_worth(fit: Uncertainty, forecast: str, sigma: Any) -> dict[str, Any]:
    """One more reading of y takes cov(f, y)² / (var(y) + sigma²) off the variance of f."""
    rows, match = _rows(fit), fit.settings.objective
    assert isinstance(match, Match)
    gradient = _entry(rows, forecast)
    covariance = fit.widened + fit.unrun.errors @ fit.unrun.errors.T
    with_forecast, found = covariance @ gradient, {}
    for name, slopes in rows.items():
        noise = _noise(fit, match, name, slopes.shape[:-1], sigma)
        variances = (slopes @ covariance * slopes).sum(axis=-1) + noise**2
        with np.errstate(all="ignore"):
            shares = (slopes @ with_forecast) ** 2 / variances / (gradient @ with_forecast)
        found[name] = np.minimum(shares, 1) if shares.ndim else float(np.minimum(shares, 1))
    return found


def _entry(rows: dict[str, Array], forecast: str) -> Array:
    """The slopes of one number, such as "drawdown" or "drawdown[3]"."""
    named = None if forecast in rows else re.fullmatch(r"(.+)\[(-?\d{1,9})\]", str(forecast))
    name, place = (named[1], int(named[2])) if named else (forecast, None)
    if name not in rows:
        hint = checks.suggestion(str(name), rows)
        raise SettingsError(f"there is no output {checks.shown(name)}.{hint}")
    table = rows[name].reshape(-1, rows[name].shape[-1])
    if (place is None and len(table) > 1) or not -len(table) <= (place or 0) < len(table):
        raise SettingsError(f"{name} has {len(table)} numbers; name one, as in {name}[0]")
    return np.asarray(table[place or 0])


def _noise(fit: Uncertainty, match: Match, name: str, shape: tuple[int, ...], sigma: Any) -> Array:
    """Of a new reading of each entry, in the unit of its slopes.

    An entry without a sigma of its own takes the median of its output's, or else of all readings.
    """
    targets, given = fit.scorer.targets, sigma.get(name) if isinstance(sigma, Mapping) else sigma
    every = {key: np.broadcast_to(own.sigma, own.observed.shape) for key, own in targets.items()}
    own = every[name].reshape(shape) if name in every else np.full(shape, np.inf)
    if given is None:
        usual = own if np.isfinite(own).any() else np.concatenate([*map(np.ravel, every.values())])
        noise = np.where(np.isfinite(own), own, np.median(usual[np.isfinite(usual)]))
        noise = noise * np.sqrt(fit.free.usual_variance if match.sigma is None else 1)
    else:
        noise = checks.floats("sigma", given)
        if noise.shape not in ((), shape) or not (noise >= 0).all():
            raise SettingsError(
                f"sigma must be 0 or more: one number, or one for each entry of {name}"
            )
    if name not in targets:
        return np.asarray(noise)
    # A sigma is on the scale of the transform, and slopes are of a residual or else of a value.
    unit = attrs.evolve(targets[name], sigma=np.ones(()))
    values = targets[name].values(fit.by_output(fit.found.values)[name], is_change=False)
    slopes = unit.residual_slopes(values).reshape(shape)
    return np.asarray(noise / np.where(targets[name].fitted.reshape(shape), own, slopes))
