"""The trust region in the span of the moves that were run, for more parameters than runs.

The runs say nothing of any other direction, so no knowledge is lost, and time and memory grow only
in proportion to the parameters. An ensemble smoother searches the same space (Evensen, 2009).
"""

import functools
import math

import attrs
import numpy as np

from asktell.checks import Array, Mask
from asktell.methods.auto import sampling
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.auto.evidence.evidence import Evidence, is_plain_fit
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.phases.trust_region.design import ProbeDesign
from asktell.methods.auto.phases.trust_region.geometry import Geometry
from asktell.methods.auto.phases.trust_region.phase import RegionPhase
from asktell.methods.auto.phases.trust_region.region import Region
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Setup
from asktell.methods.domain import Domain
from asktell.methods.numerics.subproblem import LinearConstraints
from asktell.plain import require


@attrs.frozen(eq=False)
class SubspaceRegion(Region):
    least_radius: float = 0.0  # under noise; the model keeps all its runs, however narrow it is

    def check(self, setup: Setup, archive: Archive) -> None:
        super().check(setup, archive)
        is_sound = math.isfinite(self.least_radius) and not len(self.shape)
        require(is_plain_fit(setup) and is_sound, "the subspace")


class Subspace(RegionPhase[SubspaceRegion]):
    name, State, covers_every_direction = "subspace", SubspaceRegion, False

    @functools.cached_property
    def geometry(self) -> Geometry:
        return _Span(self.evidence, self.state.least_radius)


class _Span(Geometry):
    def __init__(self, evidence: Evidence, least_radius: float) -> None:
        super().__init__(evidence)
        self.least_radius = least_radius

    @property
    def runs(self) -> Mask:
        return self.evidence.spanning

    def frame(self, standing: Standing, region: Region) -> Frame:
        return _SpanFrame(self.evidence.domain, standing, self.evidence.span)

    def probes(self, design: ProbeDesign, steps: list[Array], around: Array, count: int) -> Array:
        """Random ones. Nothing is known of their directions, and each widens the span."""
        frame = design.frame
        width = frame.radius / math.sqrt(self.evidence.size)
        return sampling.perturbed(
            self.evidence, frame.centre, frame.scale, width, design.first_id, max(count, 0)
        )

    def held(self, model: LocalModel) -> None:
        """None are needed, since a step cannot move along what no run has seen."""


class _SpanFrame(Frame):
    """Offsets are along the columns of `basis`, which is [parameter, direction] and in scales."""

    def __init__(self, domain: Domain, standing: Standing, basis: Array) -> None:
        super().__init__(domain, attrs.evolve(standing, idle=[]))
        self._basis, self.widths = basis, standing.radius * standing.scale
        self.origin, self.size = np.zeros(basis.shape[1]), basis.shape[1]
        self.lattice = np.zeros(0, int)  # a step of one integer would leave the span

    @functools.cached_property
    def matrix(self) -> Array:
        return self.widths[:, None] * self._basis

    def offsets(self, points: Array) -> Array:
        return np.asarray(np.clip((points - self.centre) / self.widths @ self._basis, -1e12, 1e12))

    def points(self, offsets: Array, around: Array | None = None) -> Array:
        return (self.centre if around is None else around) + offsets @ self._basis.T * self.widths

    def constraints(self) -> LinearConstraints:
        """None, as they are too many. A step is projected onto them, which widens the span."""
        return LinearConstraints(np.zeros((0, self.size)), np.zeros(0), np.zeros(0, bool))
