"""What a phase of the search is: a state of its own, and four operations.

    enter       The phase begins, where the controller puts it.
    review      It takes in the runs that have finished since it last looked.
    propose     It says what to run next.
    candidates  It names the points that it would recommend.

These four change nothing, and return new values. Those are saved with the block that they planned,
and take effect when that block is handed out. A new phase subclasses `Phase`, gives it a `name` and
`propose`, and gets rows in `controller.py`. All else here has a default.

There are three counts. `allowance.spent` is the evaluations that are charged or out, of the
`allowance.limit` that the confirmation leaves to the search. `archive.count` is the runs that have
finished, with those that the user added. `allowance.first_id` is the id of the next trial.
"""

import abc
import functools
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import attrs
import numpy as np

from asktell.checks import Array
from asktell.methods.auto.evidence.archive import ADDED, Archive
from asktell.methods.auto.evidence.emulator import Emulator, emulated
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.evidence.local_model.model import LocalModel
from asktell.methods.auto.proposal import Proposal, Room
from asktell.methods.auto.standing import Standing
from asktell.methods.contract import Allowance, Sensitivity, Setup
from asktell.plain import from_plain, to_plain


@attrs.frozen(eq=False)
class PhaseState:
    """What a phase keeps, as attrs fields with defaults.

    A field is a bool, an int that is not below 0, a float, a text, an array, a list of those, or
    another such class. The state outlives the phase's turn, and can be read on its next.
    """

    @classmethod
    def blank(cls, setup: Setup, standing: Standing) -> Self:
        """Before the phase has ever run."""
        return cls()

    def check(self, setup: Setup, archive: Archive) -> None:
        """Refuse a saved state that this code could not have written."""

    # The rest serves a phase that also learns between blocks, as the descent does. Only here
    # may a state change what it holds in place.

    def recorded(self) -> dict[str, Any]:
        """What is saved with each block."""
        return to_plain(self)

    def adopted(self, recorded: Any, context: "Commit") -> Self:
        """The state that follows this one, once a block with that record is handed out."""
        return from_plain(recorded, self.blank(context.setup, context.standing))

    def observe(self, evidence: Evidence) -> None:
        """Runs have finished."""

    def withdraw(self, run_id: int | None) -> None:
        """This run is not to be used; or, for None, no run that is out will come back."""

    @property
    def awaited(self) -> list[int]:
        """The ids of the runs that `observe` still needs, which the archive must keep."""
        return []


class Commit(NamedTuple):
    """The circumstances in which a block is handed out."""

    setup: Setup
    standing: Standing
    allowance: Allowance
    finished: int  # runs


class Decision(NamedTuple):
    """What a phase would run; and its state and the standing, if that is handed out."""

    proposal: Proposal
    state: PhaseState
    standing: Standing


class Guess(NamedTuple):
    """A candidate for the answer."""

    point: Array
    estimate: float | None = None  # of the loss there
    model: LocalModel | None = None  # around it, if the phase has one
    emulator: Emulator | None = None  # if that has chosen it, with its margin at the limits


S = TypeVar("S", bound=PhaseState)


class Phase(abc.ABC, Generic[S]):
    name: ClassVar[str]  # in the history's column `phase`, and in checkpoints
    State: ClassVar[type[PhaseState]] = PhaseState
    # False if its runs leave most directions untried, and so tell no Hessian and no prices.
    covers_every_direction: ClassVar[bool] = True
    allows_repeats: ClassVar[bool] = True  # False if `repeats.py` must wait until it is over

    def __init__(self, evidence: Evidence, standing: Standing, state: S) -> None:
        self.evidence, self.standing, self.state = evidence, standing, state
        self.model: LocalModel | None = None  # which a review may have fitted

    @classmethod
    def enter(
        cls, evidence: Evidence, standing: Standing, last: S, allowance: Allowance, **fields: Any
    ) -> Self:
        """`last` is its state when it was last left, and `fields` are for its new one."""
        return cls(evidence, standing, attrs.evolve(last, **fields))

    def review(self) -> Self:
        return self

    @abc.abstractmethod
    def propose(self, room: Room) -> Decision:
        """Points that `domain.allowed` has passed, each with one of the archive's `ROLES`.

        No points, and no waiting, means that the phase has nothing more to run. The planner drops
        points that have been run already, or that `room.count` has no place for. It adds repeats
        and probes for idle workers, and those are recorded under this phase too.
        """

    def candidates(self, final: bool) -> list[Guess]:
        """The best first; none if the best run will do. `final` says that the search is over."""
        evidence, model = self.evidence, self.model
        if not evidence.noisy:
            return []
        if model is None and evidence.archive.has_role(ADDED).any():  # as after an amendment
            model = LocalModel.around(evidence, self.standing, evidence.best_point)
        return [Guess(model.safe_centre(), model=model) if model else Guess(self.point)]

    def decision(self, proposal: Proposal, **fields: Any) -> Decision:
        """For `propose`: these runs, with these fields of the state changed."""
        return Decision(proposal, attrs.evolve(self.state, **fields), self.standing)

    # What a phase may know better than these defaults.

    @property
    def point(self) -> Array:
        """Its best guess, without further work."""
        return self.standing.centre

    @property
    def iterate(self) -> Array:
        """The point that it works from."""
        return self.standing.centre

    @property
    def gains(self) -> dict[str, float]:
        """The width of its probes and the length of its steps, in scales."""
        return dict.fromkeys(["width", "step"], self.standing.radius)

    @property
    def loss_to_beat(self) -> float:
        """A run made elsewhere that is clearly below this calls the phase away."""
        return -np.inf

    def run_to_measure_noise(self) -> int | None:
        """The row of a run to repeat, if the noise may differ here from where it was measured."""
        return None

    def is_within(self, tolerance: float) -> bool:
        """Whether it expects to gain less than this."""
        return False

    def under_users_loss(self) -> "Phase[Any]":
        """The phase to take the answer from, if this one searches under another loss."""
        return self

    def own_hessian(self) -> Array | None:
        """An estimate that is to be reported in place of a model's."""
        return None

    def own_sensitivity(self, point: Array, final: bool) -> Sensitivity | None:
        """A fit's Jacobian, from a phase that does not cover every direction."""
        return None


class EmulatorPhase(Phase[S]):
    """A phase that plans from the emulator of all the runs."""

    @functools.cached_property
    def emulator(self) -> Emulator | None:
        """None if the runs allow none."""
        return emulated(self.evidence, self.standing.centre)
