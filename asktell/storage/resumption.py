"""What it means to resume a campaign with given settings: going on, amending, or a refusal."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import attrs

from asktell.errors import SettingsError
from asktell.machine.transitions import StateMachine
from asktell.problem.settings import Settings
from asktell.storage.carrying import PairedBy
from asktell.storage.ledger import Ledger

_AMEND = "keep the runs that still apply with amend=True (--amend for `asktell run` and `ask`), or "


class Resumption(NamedTuple):
    wanted: StateMachine
    keep: Collection[str]  # the settings for which the campaign's own value stands
    amend: bool
    paired_by: PairedBy | None

    def raised_confirm(self, own: StateMachine) -> int | None:
        confirm = self.wanted.settings.confirm
        least = own.confirmation.spent if own.confirm is None else own.confirm
        return confirm if confirm is not None and confirm > least else None

    def changes(self, state: Ledger, path: Path) -> list[str]:
        """In words. A call that was right before an extension is still the same call."""
        own, budget, confirm = state.machine, self.wanted.budget, self.wanted.settings.confirm
        if budget < own.budget and budget not in (own.settings.first_budget, *state.budgets):
            raise SettingsError(
                f"the campaign {path} began with other settings: budget was {own.budget}, "
                f"with any extensions, and is now {budget}, but can only grow. Put it back"
            )
        changes = own.settings.differences(self.wanted.settings, [*self.keep, "confirm"])
        if not self.raised_confirm(own) and confirm not in (own.settings.confirm, own.confirm):
            changes.append(f"confirm was {own.confirm!r} and is now {confirm!r}")
        # A format may be mended without an amendment, though the search then keeps to the old one.
        if self.amend and own.settings.resolution != self.wanted.settings.resolution:
            changes.append("resolution: the digits that the simulator sees were changed")
        return changes

    def amended(self, own: Settings, changes: list[str], path: Path) -> Settings:
        """The settings to go on with, if those changes may be made."""
        wanted = self.wanted.settings
        is_auto = own.method.name == wanted.method.name == "auto"
        if not (self.amend and is_auto):
            remedy = _AMEND * is_auto or "since only auto can be amended, " * self.amend
            raise SettingsError(
                f"the campaign {path} began with other settings: {'; '.join(changes)}. "
                f"Put them back, or {remedy}start a new campaign, which start_from can begin at "
                "this one's result"
            )
        kept = {name: getattr(own, name) for name in ("seed", "parallel") if name in self.keep}
        wanted = attrs.evolve(wanted, **kept, asynchronous=own.asynchronous or wanted.asynchronous)
        start = own.space.params(own.space.start)
        return wanted.starting_at(start) if "start" in self.keep else wanted
