"""What the user has put right since the run began."""

import functools
from typing import Any

import attrs

from asktell.checks import listed
from asktell.plain import require
from asktell.problem.settings import Settings


@attrs.frozen
class DiscardedRun:
    run: float = 0.0  # its id, which may be below 0
    reason: str = ""
    after: int = 0  # evaluations


@attrs.frozen(slots=False, eq=False)
class Amendment:
    account: str = ""  # of what changed, and which runs still apply
    after: int = 0  # evaluations
    next_id: int = 0
    before: dict[str, Any] = attrs.Factory(dict)  # the settings, by which earlier records are read

    @functools.cached_property
    def settings_before(self) -> Settings:
        return Settings.restored(self.before)


@attrs.define
class Corrections:
    discards: list[DiscardedRun] = attrs.Factory(list)
    amendments: list[Amendment] = attrs.Factory(list)

    def __bool__(self) -> bool:
        return bool(self.discards or self.amendments)

    @property
    def discarded(self) -> dict[int, str]:
        """The reasons, by id."""
        return {int(own.run): own.reason for own in self.discards}

    def predates_amendment(self, trial_id: int) -> bool:
        """Whether this trial was handed out under other settings than today's."""
        return bool(self.amendments) and trial_id < self.amendments[-1].next_id

    def check(self) -> None:
        require(all(abs(own.run) < 2**53 for own in self.discards), "a discarded run")

    def notes(self) -> list[str]:
        alike: dict[tuple[int, str], list[str]] = {}
        for own in self.discards:
            alike.setdefault((own.after, own.reason), []).append(str(int(own.run)))
        told = [(own.after, f"the campaign was amended: {own.account}") for own in self.amendments]
        for (after, reason), ids in alike.items():
            runs = f"runs {listed(ids)} were" if ids[1:] else f"run {ids[0]} was"
            told.append((after, f"{runs} discarded: {reason.rstrip('.')}."))
        told.sort(key=lambda pair: pair[0])
        return [f"After {after:,} evaluations, {what}" for after, what in told]
