"""Results that one run cannot give alone. They are worked out anew whenever runs come in.

Every phase takes the mean of the results at a point for that point's loss and excesses. Three
things would make that untrue, or very noisy, and each is mended here, so that no phase knows of it.

    an expression of means    A run gets its tangent at the emulated means.
    a limit on a chance       A run gets its distance from the quantile: see `chances.py`.
    a few scenarios           What a run owes to its scenario is taken off.
"""

import contextlib

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.evidence import noise
from asktell.methods.auto.evidence.chances import Chance
from asktell.methods.auto.evidence.emulator import MOST_EMULATED, can_krige, emulated, kernel_of
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.measured import Measured
from asktell.methods.contract import ChanceLimit, OfMeans
from asktell.methods.numerics.control_variates import scenario_effects

MOST_BALANCED = 12  # results with a control variate, each of which takes a fit


def adjust(evidence: Evidence, of_means: OfMeans | None, around: Array, first_new: int) -> None:
    """Changes the archive. Runs that are far from the point keep the results that they had."""
    archive, task = evidence.archive, evidence.task
    measured = Measured(evidence, around, first_new)
    results = archive.results(np.arange(len(archive)))
    if len(measured.rows):
        own = measured.results.copy()
        if of_means is not None:
            own[:, of_means.results] = _linearised(measured, of_means)
        if task.strata and can_krige(evidence):
            own -= _scenario_effects(evidence, measured, own)
        for column, limit in _modelled_chances(evidence):
            with contextlib.suppress(np.linalg.LinAlgError):  # and the flags stay
                own[:, 1 + limit.limit] = _of_a_chance(measured, column, limit)
        results[measured.rows] = np.clip(own, -1e100, 1e100)
    # Where a limit is undefined, it is broken by as much as any run has kept or broken it.
    worst = np.fmax.reduce(np.abs(results[:, 1:]), initial=0)
    archive.excesses = np.where(np.isnan(results[:, 1:]), worst + (worst == 0), results[:, 1:])
    archive.losses = results[:, 0].copy()


def shares(evidence: Evidence, point: Array) -> Array:
    """As in `Advice`."""
    measured = Measured(evidence, point, len(evidence.archive))
    found = np.zeros((len(evidence.task.chances), 2))
    is_steady = noise.steady(measured.evidence.archive, measured.table)
    for column, limit in enumerate(evidence.task.chances):
        is_sampled = evidence.task.has_scenarios and not evidence.task.strata
        with contextlib.suppress(np.linalg.LinAlgError):
            is_known = is_steady[column] and not is_sampled
            found[column] = (
                (0, np.inf) if is_known else Chance(measured, column, limit).share_at(point)
            )
    return found


def _modelled_chances(evidence: Evidence) -> list[tuple[int, ChanceLimit]]:
    """A trade-off needs the share at every level, which only the flags give."""
    swept = evidence.limit_count - 1 if evidence.task.sweep else None
    return [(i, own) for i, own in enumerate(evidence.task.chances) if own.limit != swept]


def _linearised(measured: Measured, of_means: OfMeans) -> Array:
    archive, numbers = measured.evidence.archive, of_means.numbers(measured.table)
    means, is_noisy = numbers.copy(), of_means.needs_mean & noise.varying(archive, measured.table)
    if is_noisy.any() and (
        emulator := emulated(measured.evidence, measured.around, numbers[:, is_noisy])
    ):
        means[:, is_noisy] = emulator.back(emulator.at(archive.points).means)
    return of_means.linearised(archive.points, numbers, means)


def _of_a_chance(measured: Measured, column: int, limit: ChanceLimit) -> Array:
    amounts = measured.table[:, [column]]
    if noise.varying(measured.evidence.archive, amounts)[0]:
        return Chance(measured, column, limit).excesses()
    # Without noise, every run at a point counts, or none does.
    return np.asarray(amounts if limit.factor < 0 else np.nextafter(-amounts, np.inf))[:, 0]


def _scenario_effects(evidence: Evidence, measured: Measured, results: Array) -> Array:
    """As [run, result]. A fit's misfit has none, since its model is of the residuals."""
    archive, effects = measured.evidence.archive, np.zeros(results.shape)
    is_wanted = noise.varying(archive, results)
    is_wanted[0] &= not evidence.task.matches
    is_wanted[[1 + limit.limit for _, limit in _modelled_chances(evidence)]] = False
    rows: Indices = np.flatnonzero(np.isfinite(results).all(axis=1))[-MOST_EMULATED:]
    scenarios, weights = archive.scenarios[rows].astype(int), np.array(evidence.task.strata)
    if len(rows) > 2 and is_wanted.any():
        kernel = kernel_of(measured.evidence, measured.around, rows)
        for column in np.flatnonzero(is_wanted)[:MOST_BALANCED]:
            with contextlib.suppress(np.linalg.LinAlgError):
                own = scenario_effects(kernel, scenarios, weights, results[rows, column])
                effects[rows, column] = np.nan_to_num(own)
    return effects
