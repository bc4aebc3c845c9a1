"""When a campaign was corrected, in words, for the status and the report."""

import datetime
import itertools

import asktell

_MOST_NAMED = 12  # runs on one line


def dated(campaign: asktell.Campaign) -> list[str]:
    """A line for each amendment, and for the runs that were discarded in one minute."""
    entries = [(_minute(own.time), own.run) for own in campaign.corrections()]
    lines = []
    for (minute, amends), alike in itertools.groupby(entries, lambda own: (own[0], own[1] is None)):
        ids = [str(run) for _, run in alike]
        named = ", ".join(ids[:_MOST_NAMED]) + " and more" * (len(ids) > _MOST_NAMED)
        what = "amended" if amends else f"run{'s' * (len(ids) > 1)} {named} discarded"
        lines += [f"{what} {minute}"] * (len(ids) if amends else 1)
    return lines


def _minute(time: float | None) -> str:
    if time is None:
        return "at a time that is no longer known"
    moment = datetime.datetime.fromtimestamp(time, datetime.UTC).astimezone()
    return f"on {moment:%Y-%m-%d at %H:%M %Z}"
