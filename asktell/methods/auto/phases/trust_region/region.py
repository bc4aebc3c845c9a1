"""What the trust region keeps, beside the centre and the radius, which are the `Standing`'s."""

from typing import TypeVar

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.limits import kernel_groups
from asktell.methods.auto.phases.phase import PhaseState
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Setup
from asktell.methods.numerics.gaussian_process import PARTS, rescaled_variances
from asktell.plain import no_numbers, no_rows, require


@attrs.frozen(eq=False)
class Step:
    """A step that awaits its review."""

    point: Array = attrs.Factory(no_numbers)
    origin: Array = attrs.Factory(no_numbers)  # the centre and the radius when it was planned
    radius: float = 1.0
    promised: float = 1.0  # the gain that the model predicted for it
    run_id: int | None = None  # None if it is taken without a run
    widest_pairs: float = 0.0  # the largest radius for the pairs around it; 0 if there are none


@attrs.frozen
class Premises:
    """What was believed when a region began. If any of it changes, so may its centre and radius."""

    has_noise: bool = False
    set_aside: int = 0  # runs
    retractions: int = 0  # as the archive counts them

    @classmethod
    def of(cls, evidence: Evidence) -> "Premises":
        archive = evidence.archive
        return cls(
            not evidence.noise.is_rounding, int(archive.set_aside.sum()), archive.retractions
        )


@attrs.frozen(eq=False)
class Region(PhaseState):
    began: int = 0  # evaluations before it
    first_id: int = 0  # runs that were planned before it belong to another valley
    premises: Premises = Premises()
    keeps_category: bool = False  # after a restart, whose categories must first find their own best
    shape: Array = attrs.Factory(no_rows)  # stretches the ball along valleys; empty if it is round
    variances: list[Array] = attrs.Factory(list)  # of each kernel: the loss's, then the limits'
    steps: list[Step] = attrs.Factory(list)  # more than one only if they are asynchronous
    margin: float = 0.0  # standard errors by which the last step kept the limits
    step_failed: bool = False  # the last one that was reviewed
    failed_steps: int = 0  # under noise, since the last repeat
    stalls: int = 0  # steps in a row whose promised gain was lost in noise or rounding
    roughness: float = 0.0  # without noise: a running mean of the model's nugget, from 0 to 1

    def check(self, setup: Setup, archive: Archive) -> None:
        size, what = len(setup.domain.start), "the trust region"
        for step in self.steps:
            require(step.point.shape == step.origin.shape == (size,), what)
            require(np.isfinite([*step.point, *step.origin]).all(), what)
            require(0 < step.radius < 1e300 and 0 < step.promised < np.inf, what)
            require(0 <= step.widest_pairs < 1e300, what)
        kernels = 1 + len(kernel_groups(len(setup.task.equalities)))
        require([own.shape for own in self.variances] in ([], [(PARTS,)] * kernels), what)
        require(all(((own > 0) & (own < 1e300)).all() for own in self.variances), what)
        require(self.shape.shape in ((0, 0), (size, size)), what)
        require(np.isfinite([*self.shape.flat, self.margin]).all(), what)


R = TypeVar("R", bound=Region)


def resized(standing: Standing, region: R, factor: float) -> tuple[Standing, R]:
    """With the radius times `factor`, and the kernels in units of the new radius."""
    factor = float(np.clip(max(factor, 1e-3), 1e-15 / standing.radius, 1e40 / standing.radius))
    variances = [rescaled_variances(own, factor) for own in region.variances]
    standing = attrs.evolve(standing, radius=standing.radius * factor)
    return standing, attrs.evolve(region, variances=variances)
