"""What the runs say beside the answer: any point's outputs, the runners-up, a trade-off's curve."""

import functools
from typing import Any

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.answer import other_valleys
from asktell.methods.auto.answer.means import WIDENING, Means
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.emulated_optimum import optimum, polished
from asktell.methods.auto.evidence.emulator import ByKriging, Emulator, Forecast
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.contract import Comparison, Setup
from asktell.methods.numerics.blas import quietly
from asktell.methods.streams import Purpose, Stream

DISTINCT = 0.25  # scales in some real parameter; nearer points are the same plan to a user
DRAWS, MOST_CONTENDERS = 2000, 300  # from the posterior; and the points among which they choose
CURVE_MARGIN = 1.645  # standard errors by which each point of the curve keeps its level


class EmulatedFindings:
    """Implements `Findings`."""

    def __init__(self, setup: Setup, archive: Archive, scale: Array, answer: Array) -> None:
        self._evidence, self._answer = Evidence(setup, archive, scale), answer

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the models, which are large and can be fitted again."""
        evidence = self._evidence
        return type(self), (evidence.setup, evidence.archive, evidence.scale, self._answer)

    @functools.cached_property
    def _results(self) -> Means:
        return Means(self._evidence, self._answer)

    @functools.cached_property
    def _outputs(self) -> Means:
        evidence, archive = self._evidence, self._evidence.archive
        table = np.full((len(archive), max(map(len, archive.residuals), default=0)), np.nan)
        for row, own in zip(table, archive.residuals, strict=False):
            row[: len(own)] = own
        table = np.hstack([table, evidence.others])
        return Means(evidence, self._answer, table if table.size else archive.losses[:, None])

    @property
    def _emulator(self) -> Emulator | None:
        """None where the runs speak for themselves."""
        return None if self._evidence.noise.is_rounding else self._results.emulator

    @quietly()
    def outputs(self, points: Array) -> Array:
        return self._outputs.at(points)

    @quietly()
    def changes(self, points: Array, reference: Array) -> Array:
        return self._outputs.changes(points, reference)

    @quietly()
    def compared(self, points: Array) -> Comparison:
        runs = [len(self._evidence.paid.believed_at(point)) for point in points]
        levels, behind = self._results.at(points), self._results.changes(points, self._answer)
        return Comparison(runs, behind[:, 0], levels[:, 1:], self._chances(points, levels).tolist())

    def _chances(self, points: Array, levels: Array) -> Array:
        """By draws from the posterior. In a draw where no point keeps the limits, none is best."""
        known, drawn = np.flatnonzero(np.isfinite(levels[..., 0]).all(axis=1)), levels[None, ..., 0]
        if (emulator := self._emulator) is None:
            drawn = drawn[:, known]
        else:
            forecast = emulator.at(points[known])
            hopeful = forecast._replace(means=forecast.means - tuning.CLEARLY * forecast.errors)
            known = known[hopeful.order(0)[:MOST_CONTENDERS]]
            means, covariances = emulator.jointly(points[known])
            values, axes = np.linalg.eigh(covariances)
            roots = axes * np.sqrt(np.maximum(values, 0))[:, None]
            roots *= WIDENING if isinstance(emulator, ByKriging) else 1
            stream = Stream(self._evidence.setup.seed, Purpose.RECOMMENDATION)
            normals = stream.normals(0, means.size, DRAWS).reshape(*means.T.shape, DRAWS)
            drawn = means + (roots @ normals).T
            is_exact = self._results.is_exact & (levels[known, :, 1] == levels[known, :, 2]).all(0)
            drawn = np.where(is_exact, levels[known, :, 0], drawn)
        excesses = np.where(self._evidence.is_equality, 0, drawn[..., 1:])
        losses = np.where((excesses <= 0).all(axis=-1), drawn[..., 0], np.inf)
        wins = (losses == losses.min(axis=1, keepdims=True, initial=np.inf)) & np.isfinite(losses)
        chances = np.zeros(len(points))
        chances[known] = (wins / np.maximum(wins.sum(axis=1, keepdims=True), 1)).mean(axis=0)
        return chances

    @quietly()
    def runners_up(self, most: int) -> Array:
        evidence, domain = self._evidence, self._evidence.domain
        if (emulator := self._emulator) and len(points := emulator.points):
            points = points[emulator.at(points).order(0)]
        else:
            points = evidence.archive.points[[*other_valleys.searched(evidence), *evidence.ranking]]
        apart, found = DISTINCT * evidence.scale, [self._answer, domain.start]
        apart[domain.whole] = 0.5
        for point in points:
            if len(found) == most + 2:
                break
            if (np.abs(point - found) >= apart).any(axis=1).all() and domain.admits(point):
                found.append(point)
        return np.reshape(found[2:], (-1, evidence.size))

    def _leaders(self, amounts: Array) -> tuple[Array, Array, Array]:
        """Points that may be efficient at these levels, their losses, and the room they leave."""
        evidence, emulator = self._evidence, self._emulator
        if emulator is None:
            rows = [
                i for i in evidence.ranking if evidence.domain.admits(evidence.archive.points[i])
            ]
            points, means = evidence.archive.points[rows], evidence.means[rows]
            forecast, rooms = Forecast(means, 0 * means), -means[:, -1]
        else:
            points = np.vstack([self._answer, emulator.points])
            for amount in amounts if isinstance(emulator, ByKriging) else ():
                own = emulator.tightened(amount)
                leader = polished(own, CURVE_MARGIN, optimum(own, CURVE_MARGIN, points[-1]))
                points = np.vstack([points, leader])
            forecast = emulator.at(points)
            rooms = -emulator.back(forecast.means + CURVE_MARGIN * forecast.errors)[:, -1]
        others = (forecast.means + CURVE_MARGIN * forecast.errors)[:, 1:-1]
        keeps = ((others <= 0) | evidence.is_equality[:-1]).all(axis=1)
        return points[keeps], forecast.means[keeps, 0], rooms[keeps]

    @quietly()
    def curve(self) -> tuple[Array, Array]:
        amounts = self._evidence.tightenings
        points, losses, rooms = self._leaders(amounts)
        losses = (
            np.round(losses / (np.ptp(losses) or 1), 5) if len(losses) else losses
        )  # so they tie
        order = np.lexsort((-rooms, losses))
        best = [order[rooms[order] >= amount][:1] for amount in amounts]
        if 0 in map(len, best) and len(rooms):  # it then ends at the farthest point
            best.insert(len(best) * (amounts[-1] > 0), np.lexsort((losses, -rooms))[:1])
        rows = list(dict.fromkeys(np.concatenate(best).tolist()))
        return points[rows], rooms[rows]

    @quietly()
    def most_tightening(self) -> float:
        strictest = self._evidence.tightenings.max(keepdims=True)
        return float(self._leaders(strictest)[2].max(initial=-np.inf))
