"""The descent's progress. Losses are in units of `unit`.

Points are in scales from the start, and have no entries for categories.
"""

import re

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.phases.descent.hessian import CURVATURES_KEPT, HessianFit
from asktell.methods.auto.phases.descent.multipliers import Multipliers
from asktell.methods.domain import Domain
from asktell.plain import no_numbers, require


@attrs.frozen(eq=False)
class PendingStep:
    """One whose runs are not all back."""

    roles: list[str] = attrs.Factory(list)
    allowance: list[int] = attrs.Factory(list)  # an `Allowance` within this descent
    x: Array = attrs.Factory(no_numbers)  # when it was planned
    first_pair: int = 0
    runs: Array = attrs.Factory(no_numbers)  # an id for each role, which may be an earlier run's

    @property
    def ids(self) -> list[int]:
        return [int(run_id) for run_id in self.runs]


@attrs.define
class Progress:
    scale: Array
    x: Array  # the iterate
    average: Array  # of the iterates; this is what is recommended
    mean_gradient: Array  # a running mean of the gradients at x, in standard errors
    mean_centre_gradient: Array  # the same at the centre, which a bound may have pushed off x
    bound_widths: Array  # below 1 where the optimum seems to hug a bound
    hessian_fit: HessianFit
    width_factor: float  # on the curvature that probes aim at
    categories: Array  # that it holds fixed
    multipliers: Multipliers
    unit: float = 0.0
    derivative_sizes: list[float] = attrs.Factory(list)  # of the latest pairs
    most_curvature: float = 0.0  # that a probe may meet; 0 for no limit
    step_factor: float = 1.0  # above 1 while derivatives agree, and below while they alternate
    reach_factor: float = 1.0  # of the probes' reach; below 1 while they go bad
    width: float = 0.0  # these two are only reported
    step: float = 0.0
    planned: int = 0  # pairs
    pairs: int = 0  # that have come back
    averaged: int = 0  # iterates
    check_due: int = 0  # pairs before the next noise check
    correction_due: int = 0  # evaluations of this descent
    safe: Array = attrs.Factory(no_numbers)  # the last x whose centre was under the ceiling
    first_level: float = 0.0  # the loss where it began, with a margin
    ceiling: float = 0.0  # halfway back from the best loss so far to that
    steps: list[PendingStep] = attrs.Factory(list)  # more than one only if they are asynchronous

    def check(self, domain: Domain, limits: int) -> None:
        """Refuse a saved state that this code could not have written."""
        require(self.safe.shape in ((0,), self.x.shape), "the descent")
        vectors = (
            self.x,
            self.average,
            self.safe,
            self.mean_gradient,
            self.mean_centre_gradient,
            self.hessian_fit.hessian,
        )
        require(all((np.abs(vector) <= 1e100).all() for vector in vectors), "the descent")
        rates = np.hstack(
            [self.scale, self.bound_widths, self.reach_factor, self.step_factor, self.width_factor]
        )
        sizes = np.array(
            [self.unit, self.most_curvature, self.hessian_fit.noise_share, *self.derivative_sizes]
        )
        require(
            ((rates > 0) & (rates < 1e300)).all() and ((sizes >= 0) & (sizes < 1e300)).all(),
            "a rate",
        )
        require(
            np.isfinite(self.hessian_fit.rows).all()
            and len(self.hessian_fit.rows) <= max(CURVATURES_KEPT),
            "the curvatures",
        )
        self.multipliers.check(limits)
        most = domain.high[domain.categories]
        require(self.categories.shape == most.shape, "the categories")
        require(((self.categories >= 0) & (self.categories <= most)).all(), "the categories")
        for step in self.steps:
            require(len(step.allowance) == 3 and step.allowance[0] < step.allowance[1], "a step")
            require(step.x.shape == self.x.shape and (np.abs(step.x) <= 1e100).all(), "a step")
            check_step(step.roles, step.runs)


def check_step(roles: list[str], runs: Array) -> None:
    require(runs.shape == (len(roles),) and (np.abs(runs) < 2**53).all(), "the runs of a step")
    step = "centre,(noise check,){0,2}(rival,)*plus,minus,(centre,|plus,minus,)*"
    require(re.fullmatch(step, "".join(f"{role}," for role in roles)), "the order of a step")
