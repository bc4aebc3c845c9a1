"""What differs between a trust region in the whole space and one in a subspace."""

from asktell.checks import Array, Mask
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.frame import Frame
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.evidence.local_model.sample import NearestRuns
from asktell.methods.auto.phases.trust_region import identifiability
from asktell.methods.auto.phases.trust_region.design import ProbeDesign
from asktell.methods.auto.phases.trust_region.region import Region
from asktell.methods.auto.standing import Standing
from asktell.methods.numerics.subproblem import LinearConstraints


class Geometry:
    """That of the whole space."""

    least_radius = 0.0  # under noise

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    @property
    def runs(self) -> Mask:
        """Those that the model may be fitted to."""
        return self.evidence.hidden.usable

    def frame(self, standing: Standing, region: Region) -> Frame:
        return Frame(self.evidence.domain, standing, region.shape)

    def model(self, standing: Standing, region: Region, rounds: int) -> LocalModel:
        """Its kernels' variances go on from the region's, with so many updates."""
        frame = self.frame(standing, region)
        sample = NearestRuns(self.evidence, frame, self.runs)
        return LocalModel(self.evidence, frame, sample, region.variances, rounds)

    def probes(self, design: ProbeDesign, steps: list[Array], around: Array, count: int) -> Array:
        """Up to `count` points that improve the model, as [probe, parameter]."""
        return design.probes(steps, around, count)

    def held(self, model: LocalModel) -> LinearConstraints | None:
        """Any further equalities on a step."""
        return identifiability.towards_start(model) if self.evidence.task.matches else None
