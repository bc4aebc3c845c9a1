"""A point as it is typed on the command line: NAME=VALUE, or the name of a plan."""

from collections.abc import Sequence
from typing import Any

import click

import asktell
from asktell_adapters.files.numbers import read_number
from asktell_adapters.files.text import FileError, listed, quoted


def point_of(words: Sequence[str], campaign: asktell.Campaign) -> str | dict[str, Any]:
    parameters, plans = campaign.parameters, campaign.plans
    if plans and len(words) == 1 and (words[0] in plans or "=" not in words[0]):
        return words[0]
    found: dict[str, Any] = {}
    for word in words:
        # A name and a category may both hold an equals sign.
        known = [name for name in parameters if word.startswith(f"{name}=")]
        name = max(known, key=len, default=word.partition("=")[0])
        if name == word or name in found:
            raise click.UsageError("give each parameter once, as in nurses=5 rule=fifo")
        text = word[len(name) + 1 :]
        if plans and not known and name == "plan" and len(words) == 1:
            return text
        found[name] = _value(name, text, parameters[name]) if known else text
    return found


def _value(name: str, text: str, parameter: object) -> Any:
    if isinstance(parameter, asktell.Choice) and not parameter.ordered:
        for spelt in (str, str.lower):
            for value in parameter.values:
                if spelt(text) == spelt(str(value)):
                    return value
        values = listed(map(str, parameter.values))
        raise FileError(f"{name} is {quoted(text)}, and must be one of {values}")
    if text.startswith("+"):  # which a user may mean as so much more than the answer has
        raise click.UsageError(f"give the value of {name} itself, and not a change such as {text}")
    try:
        return read_number(text)
    except FileError as error:
        raise FileError(f"{name}: {error}") from None
