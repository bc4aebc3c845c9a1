"""Where the search stands. Beside the evidence, this is all that the phases share."""

import attrs

from asktell.checks import Array
from asktell.methods.domain import Domain
from asktell.methods.numerics.guards import HUGE, TINY
from asktell.plain import no_numbers, require

FIRST_RADIUS = 0.5  # scales; a wider one sees farther, and sooner meets ground that is not smooth


@attrs.frozen(eq=False)
class Standing:
    """The trust region and the sparse phase move it. In other phases it is where they began."""

    centre: Array = attrs.Factory(no_numbers)
    scale: Array = attrs.Factory(no_numbers)  # each parameter's unit of length
    radius: float = FIRST_RADIUS  # in scales
    idle: list[int] = attrs.Factory(list)  # parameters that have had no effect, and are not moved
    idle_probed_at: int = 0  # the count of finished runs when those were last probed
    seen: int = 0  # the count of finished runs when it was last reviewed or set

    def moved(self, centre: Array, seen: int, radius: float = FIRST_RADIUS) -> "Standing":
        return attrs.evolve(self, centre=centre, seen=seen, radius=radius)

    def check(self, domain: Domain) -> None:
        """Refuse a saved value that this code could not have written."""
        size, what = len(domain.start), "the place of the search"
        require(self.centre.shape == self.scale.shape == (size,), what)
        require(domain.holds(self.centre) and 1 / HUGE < self.radius < 1e300, what)
        require(((self.scale > TINY) & (self.scale < 1e300)).all(), what)
        require(all(i < size for i in self.idle), "the idle parameters")
