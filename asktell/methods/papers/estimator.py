"""One iteration's gradient and Hessian, measured block by block.

An iteration averages `rows` directions. A row of a deterministic set that fails is measured again
on a new seed, since leaving it out would unbalance the set. A random row is just left out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.contract import Plan, Setup, block_limit
from asktell.methods.papers.curvature import Measurements
from asktell.methods.papers.design import Design
from asktell.methods.papers.directions import Axes
from asktell.methods.papers.gains import Gains
from asktell.methods.papers.stencils import CENTRAL
from asktell.methods.placement import Placer
from asktell.methods.streams import Purpose, Stream
from asktell.plain import require

_SHRINK_ON_ATTEMPT = (1.0, 1.0, 0.5, 0.25)  # failures that persist may belong to a region
ATTEMPTS = len(_SHRINK_ON_ATTEMPT)


@attrs.define
class Sums:
    """Progress inside an iteration, and the one value that is kept between iterations."""

    gradient: Array
    hessian: Array
    before: int = 0  # rows of earlier iterations
    planned: int = 0
    measured: int = 0
    bent: int = 0  # rows in the Hessian's sum
    retry: list[int] = attrs.Factory(list)
    attempt: int = 0
    centre: float | None = None  # the value that a cycle's second differences share
    stored: float | None = None  # B


class Estimates(NamedTuple):
    gradient: Array | None
    hessian: Array | None
    all_failed: bool


class _Memo(NamedTuple):
    rows: list[int] | range
    along: Array
    aside: Array | None
    shrink: Array | None
    divisors: Array | float
    has_centre: list[bool] | None


class Estimator:
    def __init__(self, design: Design, setup: Setup, placer: Placer, groups_from: int) -> None:
        self.design, self._placer, self._groups_from = design, placer, groups_from
        self._size = size = len(setup.domain.start)
        self._has_integers = len(setup.domain.whole) > 0
        self._aside = Stream(setup.seed, Purpose.SECOND_DIRECTIONS)
        self._points = len(design.stencil.roles)
        self._cycle = (design.directions.period or 1) if design.sweeps else 1
        self._shares_centre = design.sweeps and design.curvature is not None
        cycle_cost = self._cycle * self._points + self._shares_centre
        cycles = max(design.averaged, setup.parallel // cycle_cost)
        self.rows, self.cost = cycles * self._cycle, cycles * cycle_cost
        self._block = block_limit(size, setup.parallel, self._points)
        self._offsets = design.stencil.offsets[:, None]
        self._reach = float(np.abs(self._offsets).max()) * design.directions.reach
        self._gap = 1.0 if self._shares_centre else design.stencil.gap

    def check(self, sums: Sums) -> None:
        require(sums.planned <= self.rows and sums.attempt < ATTEMPTS, "the place in the cycle")
        require(sums.retry or sums.planned < self.rows, "the place in the cycle")
        require(len(sums.retry) <= self._block, "the rows to repeat")
        require(all(row < sums.planned for row in sums.retry), "the rows to repeat")

    def plan(self, sums: Sums, x: Array, gains: Gains, k: int, left: int) -> Plan | None:
        if not sums.planned and self.cost > left:
            return None
        plan = self.rows_plan(sums, x, gains, k, self._block)
        return plan if len(plan.roles) <= left else None

    def rows_plan(self, sums: Sums, x: Array, gains: Gains, k: int, most: int) -> Plan:
        """The rows to repeat, or else up to `most` of the iteration's next."""
        design, stencil, most = self.design, self.design.stencil, min(most, self._block)
        rows = sums.retry or range(sums.planned, min(sums.planned + most, self.rows))
        has_centre = None
        if self._shares_centre:
            has_centre = [bool(sums.retry) or row % self._cycle == 0 for row in rows]
        if sums.retry:
            along = np.concatenate([design.directions.rows(sums.before + row, 1) for row in rows])
        else:
            along = design.directions.rows(sums.before + rows[0], len(rows))

        first = (k - 1) * self.rows + 1 if design.shrinks_in_cycle else k
        width = gains.width(k, first)
        ratio = 0.0 if stencil.aside is None else self._aside_ratio(gains)
        placed = self._placer.place(x, width, self._reach + ratio, self._gap, width / gains.c)
        moves, aside = self._offsets * along[:, None], None
        if stencil.aside is not None:
            aside = self._aside.signs(sums.before + rows[0], len(rows), self._size)
            moves += stencil.aside[:, None] * ratio * aside[:, None]
            aside = aside / ratio
        shrink = self._shrink(sums, rows, gains, first)
        if shrink is not None:
            moves *= shrink[:, None, None]
        if has_centre:
            moves = np.concatenate([moves, np.zeros((len(rows), 1, self._size))], axis=1)
        moves *= placed.widths
        moves += placed.centre

        shared = self._cycle if self._shares_centre and not sums.retry else 1
        base = self._groups_from + sums.attempt
        groups = [base + ATTEMPTS * (sums.before + row - row % shared) for row in rows]
        points = self._placer.settle(moves, placed, groups)
        memo = _Memo(rows, along, aside, shrink, placed.divisors, has_centre)
        return self._flattened(sums, points, groups, memo)

    def _aside_ratio(self, gains: Gains) -> float:
        return 1.0 if self.design.c_tilde is None else self.design.c_tilde / gains.c

    def _shrink(
        self, sums: Sums, rows: list[int] | range, gains: Gains, first: int
    ) -> Array | None:
        """Each row's width over the iteration's first. Integers cannot go below their step."""
        if self._has_integers or not (sums.attempt or self.design.shrinks_in_cycle):
            return None
        gamma = gains.gamma if self.design.shrinks_in_cycle else 0.0
        shrink = [(first / (first + row)) ** gamma for row in rows]
        return np.array([share * _SHRINK_ON_ATTEMPT[sums.attempt] for share in shrink])

    def _flattened(self, sums: Sums, points: Array, groups: list[int], memo: _Memo) -> Plan:
        names, period = self.design.stencil.roles, self.design.directions.period
        if memo.has_centre:
            points = points[self._measured(memo.has_centre)]
        roles: list[str] = []
        seeds: list[int] = []
        for i, row in enumerate(memo.rows):
            if period is None:
                roles += names
            else:
                place = f", row {(sums.before + row) % period + 1} of {period}"
                roles += [name + place for name in names]
            if memo.has_centre and memo.has_centre[i]:
                roles.append("centre")
            seeds += [groups[i]] * (len(roles) - len(seeds))
        return Plan(points.reshape(-1, self._size), roles, seeds, cache=memo)

    @staticmethod
    def _measured(has_centre: list[bool]) -> Mask:
        return np.array([(True, True, centre) for centre in has_centre])

    def weights(self, plan: Plan) -> Iterator[tuple[int, Array]]:
        """Each row, and what a slope of 1 along it adds to the iteration's gradient."""
        memo: _Memo = plan.cache
        along = memo.along if memo.shrink is None else memo.along / memo.shrink[:, None]
        along = along / (self.rows * self.design.directions.second_moment * memo.divisors)
        return zip(memo.rows, along, strict=True)

    def absorb(self, sums: Sums, plan: Plan, losses: Array, offset: float) -> Estimates | None:
        """Add a block to the sums. Once the iteration is complete, return what it found."""
        memo: _Memo = plan.cache
        if memo.has_centre:
            values = self._with_centres(sums, losses, memo.has_centre)
        else:
            values = losses.reshape(-1, self._points)
        if not sums.retry:
            sums.planned += len(memo.rows)
        failed: list[int] = []
        if math.isnan(sum(losses.tolist())):
            good = np.isfinite(values[:, : self._points].sum(axis=1))
            failed = [row for row, ok in zip(memo.rows, good, strict=True) if not ok]
            values, memo = values[good], _kept(memo, good)
        if len(values):
            self._add(sums, values, memo, offset)
        if failed and self.design.directions.period and sums.attempt + 1 < ATTEMPTS:
            sums.retry, sums.attempt = failed, sums.attempt + 1
            return None
        sums.retry, sums.attempt = [], 0
        if sums.planned < self.rows:
            return None
        return self._close(sums, memo.divisors, len(values) == 0)

    def _with_centres(self, sums: Sums, losses: Array, has_centre: list[bool]) -> Array:
        values = np.empty((len(has_centre), 3))
        values[self._measured(has_centre)] = losses
        if not sums.retry:
            for row, own in zip(values, has_centre, strict=True):
                if own:
                    sums.centre = float(row[2])
                row[2] = sums.centre
        return values

    def _add(self, sums: Sums, values: Array, memo: _Memo, offset: float) -> None:
        design, stencil, stored = self.design, self.design.stencil, sums.stored
        if design.stores and (
            stored is None
            or design.stores == "always"
            or sums.before % (design.directions.period or 1) == 0
        ):
            sums.stored = float(values[0, 0])
        if stencil is CENTRAL:
            slopes = (values[:, 0] - values[:, 1]) / 2
        elif self._points > 1:
            # The weights sum to 0, so a large common level can go first and cost no digits.
            slopes = (values[:, : self._points] - values[:, :1]) @ stencil.weights
        elif not design.stores:
            slopes = (values[:, 0] - offset) * stencil.weights[0]
        elif stored is not None:
            slopes = values[:, 0] - stored
        else:
            return
        if memo.shrink is not None:
            slopes = slopes / memo.shrink
        along = memo.aside if stencil.slope_is_aside and memo.aside is not None else memo.along
        if isinstance(design.directions, Axes):
            slopes = slopes * (along.sum(axis=1) == 1)  # sums of two axes serve the Hessian alone
        change = slopes[0] * along[0] if len(slopes) == 1 else (slopes[:, None] * along).sum(axis=0)
        sums.gradient = sums.gradient + change if sums.measured else change
        sums.measured += len(slopes)
        if design.curvature is not None and np.isfinite(values).all():
            if memo.shrink is not None:
                values = (values - values[:, -1:]) / memo.shrink[:, None] ** 2
            aside = memo.along if memo.aside is None else memo.aside
            sample = Measurements(values, memo.along, aside, stored, design.directions, design.full)
            change = design.curvature(sample)
            sums.hessian = sums.hessian + change if sums.bent else change
            sums.bent += len(values)

    def _close(self, sums: Sums, divisors: Array | float, last_block_failed: bool) -> Estimates:
        design, gradient, hessian = self.design, None, None
        if sums.measured:
            count = self.rows if design.sweeps else sums.measured
            gradient = sums.gradient / (count * design.directions.second_moment * divisors)
        # A cycle's Hessian is right only as a whole.
        if sums.bent and (sums.bent == self.rows or not design.sweeps):
            widths = np.broadcast_to(divisors, self._size)
            hessian = sums.hessian / (
                sums.bent * (np.outer(widths, widths) if design.full else widths**2)
            )
        found = Estimates(gradient, hessian, last_block_failed and not sums.measured)
        sums.before += self.rows
        sums.planned = sums.measured = sums.bent = 0
        return found


def _kept(memo: _Memo, good: Mask) -> _Memo:
    return memo._replace(
        along=memo.along[good],
        aside=None if memo.aside is None else memo.aside[good],
        shrink=None if memo.shrink is None else memo.shrink[good],
    )
