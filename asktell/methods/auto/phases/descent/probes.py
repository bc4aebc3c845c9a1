"""How wide the descent probes in each direction, around which centre, and how far it may step."""

import numpy as np

from asktell.checks import Array
from asktell.methods.auto import tuning
from asktell.methods.auto.phases.descent.state import Progress
from asktell.methods.domain import Domain
from asktell.methods.numerics.guards import FLOAT_RESOLUTION, HUGE

# Wide probes drown the noise, and narrow ones have less bias.
REACH_OF_RANGE = 0.4  # at most
TAPER, TAPER_ON_BOUND = 0.5, 0.75  # the share of the reach that is given up over the budget
FINEST_WIDTH, INTEGER_PROBE = 1e-7, 0.6  # at least: in scales, and in a whole number

# A loss may blow up at a bound, but the optimum may also lie on it.
WIDTH_OF_ROOM = 0.8  # of the way to the nearer bound
WIDTH_ON_ONLY_BOUND, LEAST_ROOM_LEFT = 0.4, 0.02  # factors for a parameter that has just one
CENTRE_MARGIN = 1.3  # widths between the centre and a bound
PROBE_TO_BOUND, STEP_TO_BOUND = 0.7, 0.6  # the most of the way there that each may go
ARRIVAL = 0.05  # widths from a bound, within which a step goes all the way


class Box:
    """The domain within some `categories`, with the start at 0 and every other scale at 1."""

    def __init__(self, domain: Domain, scale: Array, categories: Array) -> None:
        self.domain, self.scale, self._categories = domain, scale, categories
        with np.errstate(over="ignore"):
            self.low = np.maximum(self.inward(domain.low), -HUGE)
            self.high = np.minimum(self.inward(domain.high), HUGE)

    def inward(self, points: Array) -> Array:
        return without_categories(self.domain, points - self.domain.start) / self.scale

    def outward(self, points: Array) -> Array:
        points = self.domain.clip(self.domain.start + self.widened(self.scale * points, 0))
        points[..., self.domain.categories] = self._categories
        return points

    def widened(self, rows: Array, filler: float) -> Array:
        """With an entry for each category."""
        places = self.domain.categories - np.arange(len(self._categories))
        return np.insert(rows, places, filler, axis=-1) if len(places) else rows

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def room(self, x: Array) -> Array:
        return np.asarray(np.minimum(x - self.low, self.high - x))

    def towards_bounds(self, x: Array, share: float) -> tuple[Array, Array]:
        return x - share * (x - self.low), x + share * (self.high - x)

    def finest(self, x: Array) -> Array:
        """The least width that still moves an integer, or a float."""
        point = self.outward(x)
        least = np.maximum(FLOAT_RESOLUTION * np.abs(point), self.domain.least_change(point))
        least[self.domain.whole] = INTEGER_PROBE
        least = without_categories(self.domain, least)
        return np.asarray(np.maximum(least / self.scale, FINEST_WIDTH))


def without_categories(domain: Domain, rows: Array) -> Array:
    return np.delete(rows, domain.categories, axis=-1) if len(domain.categories) else rows


class Ellipsoid:
    """The probes around `x` lie on it, when `share` of the descent's budget is spent.

    It is as wide as the reach and the bounds allow, and narrower where a probe would meet more than
    `progress.most_curvature`. A pair must be symmetric about its centre to give a derivative and a
    curvature, so beside a bound the centre moves inward from x.
    """

    def __init__(self, domain: Domain, progress: Progress, x: Array, share: float) -> None:
        self.box = box = Box(domain, progress.scale, progress.categories)
        self.x, room, finest = x, box.room(x), box.finest(x)
        # The reach grows with the distance travelled, in case the scale was too small.
        reach = np.maximum(np.abs(x), np.sqrt(np.mean(x * x)) / 2)
        reach = np.maximum(1, tuning.SCALE_GROWTH * reach)
        # It shrinks on the way to a parameter's only bound, where rates and sizes tend to blow up.
        half_open = (box.low > -tuning.NO_BOUND) != (box.high < tuning.NO_BOUND)
        if half_open.any():
            left = np.fmin(room / box.room(0 * x), 1)[half_open]
            reach[half_open] *= np.sqrt(np.maximum(left, LEAST_ROOM_LEFT))
        self.reach = progress.reach_factor * np.minimum(
            reach, REACH_OF_RANGE * (box.high - box.low)
        )
        self._on_bound = self.reach * progress.bound_widths * (1 - TAPER_ON_BOUND * share)
        self._on_bound[half_open] *= WIDTH_ON_ONLY_BOUND
        widest = np.maximum(WIDTH_OF_ROOM * room, self._on_bound)
        widest = np.maximum(np.minimum(widest, self.reach * (1 - TAPER * share)), finest)

        self.hessian = hessian = PositiveHessian(progress.hessian_fit.hessian, widest)
        stiffness = np.minimum(len(x) * hessian.values / (progress.most_curvature or np.inf), 1e24)
        self._shares = shares = 1 / np.sqrt(1 + stiffness)  # of the widest, along each eigenvector
        if hessian.axes is not None:
            shares = np.sqrt(hessian.axes**2 @ shares**2)
        self._lengths = np.maximum(widest, finest / shares)
        self.widths: Array = self._lengths * shares

        low, high = box.towards_bounds(x, PROBE_TO_BOUND)
        margin = np.maximum(CENTRE_MARGIN * np.minimum(self.widths, self._on_bound), finest)
        margin = np.minimum(margin, (high - low) / 2)
        self.centre: Array = np.minimum(np.maximum(x, low + margin), high - margin)
        self._longest = np.minimum(self.centre - low, high - self.centre)
        if half_open.any():
            wary = np.maximum(STEP_TO_BOUND * box.room(self.centre), finest)
            self._longest[half_open] = np.minimum(self._longest, wary)[half_open]

    def offsets(self, directions: Array) -> Array:
        """From the centre to one side of each pair, as [pair, parameter], short of the bounds."""
        offsets = self.hessian.stretched(directions, self._shares) * self._lengths
        return np.asarray(np.clip(offsets, -self._longest, self._longest))

    def moved(self, x: Array, change: Array) -> Array:
        """x + change, but only part of the way to a bound, since the loss may blow up there."""
        box, slack = self.box, ARRIVAL * self._on_bound
        low, high = box.towards_bounds(x, STEP_TO_BOUND)
        x = box.clip(np.clip(x + change, low - slack, high + slack))
        if box.domain.feasible_set is None:
            return x
        return box.clip(
            box.inward(box.domain.allowed(box.outward(x), self.outward_widths, whole=False))
        )

    @property
    def outward_widths(self) -> Array:
        return self.box.widened(self.widths * self.box.scale, 1)

    def distance(self, move: Array) -> float:
        """The root mean square of a move, in widths."""
        in_widths = self.hessian.stretched(move / self._lengths, 1 / self._shares)
        return float(np.sqrt(np.mean(in_widths**2)))


class PositiveHessian:
    """A Hessian with its eigenvalues made positive, in units of `lengths`."""

    def __init__(self, hessian: Array, lengths: Array) -> None:
        self.lengths, self.axes = lengths, None
        if hessian.ndim == 2:
            values, self.axes = np.linalg.eigh(hessian * np.outer(lengths, lengths))
        else:
            values = hessian * lengths**2
        self.values = np.abs(values)

    def stretched(self, rows: Array, factors: Array) -> Array:
        """Rows with their part along each eigenvector multiplied by its factor."""
        return rows * factors if self.axes is None else (rows @ self.axes * factors) @ self.axes.T

    def times(self, rows: Array) -> Array:
        return self.stretched(rows / self.lengths, self.values) / self.lengths
