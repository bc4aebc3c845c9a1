"""Follows the controller's table from the present phase, and plans the next block."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from asktell.checks import Array
from asktell.methods.auto import repeats
from asktell.methods.auto.evidence.evidence import Evidence
from asktell.methods.auto.phases.phase import Decision, Phase, PhaseState, S
from asktell.methods.auto.proposal import NOTHING, Room, packed, unpaid
from asktell.methods.auto.standing import FIRST_RADIUS, Standing
from asktell.methods.auto.state import Memo
from asktell.methods.contract import ALL_TRIED, NONE_UNTRIED_FOUND, Allowance, Plan, Stop, Wait
from asktell.plain import to_plain


class Transition(NamedTuple):
    """A row of the table. It applies if the present phase is one of `phases`, and `when` is true.

    `then` gives the planner of the next phase, or ends the search, or declines with None.
    """

    name: str
    phases: set[type[Phase[Any]]]
    when: Callable[["Planner"], bool]
    then: Callable[["Planner"], "Planner | Stop | None"]


class Planner:
    """A reviewed phase, and the room that it has in the next block. The table's rows get one.

    `states` are those of the phases that have run, by name.
    """

    def __init__(
        self, evidence: Evidence, phase: Phase[Any], states: Mapping[str, PhaseState], room: Room
    ) -> None:
        self.evidence, self.phase, self.room = evidence, phase, room
        self.states = {**states, phase.name: phase.state}
        self.standing, self.allowance, self.archive = (
            phase.standing,
            room.allowance,
            evidence.archive,
        )

    @functools.cached_property
    def decision(self) -> Decision:
        """What the phase proposes, without the inputs that have been run already."""
        decision = self.phase.propose(self.room)
        return decision._replace(proposal=unpaid(self.phase.evidence, decision.proposal)[0])

    @property
    def has_nothing_to_run(self) -> bool:
        return not (self.decision.proposal.roles or self.decision.proposal.waits)

    def has_run(self, kind: type[Phase[Any]]) -> bool:
        return kind.name in self.states

    def state_of(self, kind: type[Phase[S]]) -> S:
        """Its latest, or a blank one if it has never run."""
        state: Any = self.states.get(kind.name)
        return state or kind.State.blank(self.evidence.setup, self.standing)  # type: ignore[return-value]

    def standing_at(self, point: Array, radius: float = FIRST_RADIUS) -> Standing:
        """For a phase that begins there. A run that lies right on a constraint is not moved."""
        domain = self.evidence.domain
        is_a_run = len(self.evidence.paid.rows_at(point)) and domain.admits(point)
        centre = point if is_a_run else domain.allowed(point)
        return self.standing.moved(centre, self.archive.count, radius)

    def enter(
        self, kind: type[Phase[Any]], standing: Standing | None = None, **fields: Any
    ) -> "Planner":
        """Begin a phase, with these fields of its state.

        Without a `standing`, it keeps the present centre, but the radius is reset to the first.
        """
        standing = standing or self.standing_at(self.standing.centre)
        phase = kind.enter(self.evidence, standing, self.state_of(kind), self.allowance, **fields)
        return Planner(self.evidence, phase.review(), self.states, self.room)

    def resume(self, kind: type[Phase[Any]]) -> "Planner":
        """Change to a phase, with its state and the standing as they are.

        This serves an interlude, both on the way in and on the way back, as for the differences.
        """
        phase = kind(self.evidence, self.standing, self.state_of(kind))
        return Planner(self.evidence, phase.review(), self.states, self.room)


def plan(
    table: Sequence[Transition],
    evidence: Evidence,
    phase: Phase[Any],
    states: Mapping[str, PhaseState],
    allowance: Allowance,
) -> Plan | Wait | Stop:
    """Any repeats; and, if they leave room, the runs of the phase that the table leads to."""
    workers = max(evidence.setup.parallel - len(evidence.archive.out), 1)
    again = repeats.wanted(phase)[: min(workers, allowance.left)]
    now = Planner(evidence, phase, states, Room(allowance, workers, evidence.size, len(again)))
    decision, followed = Decision(NOTHING, phase.state, phase.standing), list[str]()
    if now.room.has_space:
        following = _followed(table, now, followed)
        if isinstance(following, Planner):
            now, decision = following, following.decision
        elif not again:
            return following
        else:  # the repeats come first, since they may change the evidence
            followed = []
    if not (decision.proposal.roles or decision.proposal.waits or again):
        # The phase that was left may have held its repeats back.
        again = repeats.wanted(now.phase)[: min(workers, allowance.left)]
        if not again:
            return _ending(now)
    block = packed(phase.evidence, decision.standing, decision.proposal, again, now.room)
    latest = now.states | {now.phase.name: decision.state}
    changed = {name: own.recorded() for name, own in latest.items() if own is not states.get(name)}
    memo = to_plain(Memo(now.phase.name, decision.standing, changed, followed))
    return block._replace(memo=memo, phase=now.phase.name) if block.roles else Wait()


def _followed(table: Sequence[Transition], now: Planner, names: list[str]) -> Planner | Stop:
    """Follow the first row that applies, until none does. `names` gets those that were followed.

    Each row is used at most once, so that there is no loop.
    """
    rows = list(table)
    while row := next((r for r in rows if type(now.phase) in r.phases and r.when(now)), None):
        rows.remove(row)
        if isinstance(following := row.then(now), Stop):
            return following
        if following is not None:
            now = following
            if not any(type(now.phase) in own.phases for own in table):
                raise NotImplementedError(f"no row leads away from the phase {now.phase.name}")
            names.append(row.name)
    return now


def _ending(now: Planner) -> Wait | Stop:
    """No phase has anything to run."""
    evidence = now.evidence
    if evidence.noisy and evidence.best is not None:  # too few runs are left for a step
        return Stop()
    if now.archive.out:
        return Wait()
    return Stop(ALL_TRIED if evidence.paid.are_all_paid else NONE_UNTRIED_FOUND)
