"""`Result.constraints`: each constraint's slack at the answer, whether it binds, and its price."""

import math
from typing import Any

from asktell.checks import Array
from asktell.machine.verdict import Verdict
from asktell.methods.feasible_set import TOLERANCE
from asktell.problem.settings import Settings

_NEAR = 1e-3  # of a scale, for a constraint on parameters to bind
_PRICE_ERRORS = 2.0


def constraint_entries(settings: Settings, verdict: Verdict, x: Array) -> dict[str, dict[str, Any]]:
    entries: dict[str, dict[str, Any]] = {}
    priced = [constraint.text for constraint in settings.goal.on_outputs]
    if settings.goal.rules is not None:
        (functions, equal), transform = settings.goal.rules, settings.transform
        domain = transform.domain
        lengths = _NEAR * domain.scale
        lengths[domain.whole] = 1 - _NEAR
        steps = transform.spread(lengths * domain.coordinates.slopes(transform.to_domain(x)), 0.0)
        slacks, matrix, involves = -functions.values(x), functions.slopes(x), functions.involves
        slacks[abs(slacks) <= TOLERANCE * functions.sizes(x)] = 0
        for i, constraint in enumerate(settings.goal.on_parameters):
            moves, slack = (abs(matrix[i]) * steps)[matrix[i] * steps != 0], float(slacks[i])
            priced += [constraint.text] * bool(involves[i, settings.space.free].any())
            binds = bool(equal[i] or (len(moves) and slack <= moves.min()))
            entries[constraint.text] = {
                "slack": slack,
                "interval": (slack, slack),
                "binds": binds,
                "holds": slack >= 0,
            }
    binding = verdict.candidate.binding or [False] * len(settings.goal.on_outputs)
    for constraint, (found, holds), binds in zip(
        settings.goal.on_outputs, verdict.slacks(), binding, strict=True
    ):
        binds = binds or constraint.is_equality or (found.mean is not None and not holds)
        entries[constraint.text] = {
            "slack": found.mean,
            "interval": found.interval,
            "binds": binds,
            "holds": holds,
        }
    prices = dict(zip(priced, verdict.candidate.prices.tolist(), strict=False))
    equalities = {
        c.text for c in (*settings.goal.on_outputs, *settings.goal.on_parameters) if c.is_equality
    }
    return {
        text: entries[text] | _priced(entries[text], prices.get(text), text in equalities)
        for text in settings.all_constraints
    }


def _priced(entry: dict[str, Any], found: list[float] | None, is_equality: bool) -> dict[str, Any]:
    """`found` is the search's price with its standard error."""
    price, error = found or (0.0, 0.0)
    is_known = math.isfinite(price + error) and entry["holds"] is not False
    if not is_known or (entry["binds"] and not (price or error)):
        return {"price": None, "price_interval": None}
    low, high = price - _PRICE_ERRORS * error, price + _PRICE_ERRORS * error
    binds = entry["binds"] or low > 0
    return {
        "binds": binds,
        "price": price,
        "price_interval": (low if is_equality else max(low, 0.0), high),
    }
