"""The part of the page on constraints: whether each is kept, and what it costs."""

import math
import re
from typing import Any

import asktell
from asktell import digits
from asktell_adapters.reporting import markup
from asktell_adapters.reporting.markup import note, text

_AGAINST_A_NUMBER = re.compile(r"(.+?)(<=|>=|==|\u2264|\u2265)\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*")


def section(result: asktell.Result) -> str:
    if not result.constraints:
        return ""
    verdict = {
        True: "<b>Yes</b>, all of them.",
        False: "<b>No.</b> The recommendation is the nearest miss.",
        None: "<b>Not known.</b> Confirmation runs settle that, if there are enough of them.",
    }[result.feasible]
    rows = []
    for stated, entry in result.constraints.items():
        slack, (low, high) = entry["slack"], entry["interval"] or (None, None)
        own, interval = digits.with_interval(slack or 0, low or 0, high or 0)
        holds = {True: "holds", False: markup.flag("broken"), None: "in doubt"}[entry["holds"]]
        rows.append(
            [
                text(stated),
                "" if slack is None else own,
                "" if low is None else interval or "exact",
                note("not measured") if slack is None else holds,
                "<b>binds</b>" * entry["binds"],
            ]
        )
    columns = {"Constraint": 40, "Slack": 12, "95 % interval": 24, "Verdict": 14, "": 10}
    meaning = "Slack is the room that is left. Loosening a constraint that binds would pay."
    binding = [pair for pair in result.constraints.items() if pair[1]["binds"]][: markup.MOST_ROWS]
    prices = "".join(f"<p>{_in_words(*pair)}</p>" for pair in binding if result.stop_reason)
    table = markup.table(columns, rows, "constraints", len(rows))
    return (
        f"<h2>Are the constraints kept?</h2><p>{verdict}</p>{table}<p>{note(meaning)}</p>{prices}"
    )


def _in_words(stated: str, entry: dict[str, Any]) -> str:
    """What it costs to tighten a constraint by one in its second digit."""
    if entry["price"] is None:
        return f"The runs cannot tell what {text(stated)} costs."
    step, change = 1.0, f"Tightening {stated} by 1"
    if found := _AGAINST_A_NUMBER.fullmatch(stated):
        quantity, sign, size = found[1].strip(), found[2], abs(float(found[3]))
        step = 10.0 ** (math.floor(math.log10(size)) - 1) if 0 < size < math.inf else 1.0
        amount = "1 point (0.01)" if 0.1 <= size < 1 else f"{step:g}"
        direction = "more" if sign in (">=", "\u2265") else "less"
        change = f"{amount} {direction} of {quantity}"
    cost = step * entry["price"]
    ends = sorted(math.copysign(step, cost) * end for end in entry["price_interval"])
    low, high = (_two_digits(end) for end in ends)
    interval = f" (95 % interval {low} to {high})" * (low != high)
    verb = "costs" if cost >= 0 else "gains"
    if ends[0] <= 0 < ends[1]:  # the best guess would say more than the runs do
        return f"{text(change)} {verb} an amount that the runs cannot tell from 0{interval}."
    return f"{text(change)} {verb} about <b>{_two_digits(abs(cost))}</b>{interval}."


def _two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"
