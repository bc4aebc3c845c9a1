"""The problems, in three suites: standard, hard, and held out from all tuning."""

import dataclasses
import functools

from . import held_out, tuned_on
from .simopt_problems import SCORING_REPLICATIONS, simopt_problem


def with_budget(make, budget):
    return lambda: dataclasses.replace(make(), budget=budget)


_SIMOPT = {name: functools.partial(simopt_problem, name) for name in SCORING_REPLICATIONS}
_QUADRATIC10 = functools.partial(tuned_on.quadratic, 10, 1000)

SUITES = {
    "standard": {
        **_SIMOPT,
        "quadratic10": _QUADRATIC10,
        "quadratic100": functools.partial(tuned_on.quadratic, 100, 4000),
        "quartic10": tuned_on.quartic,
        "units20": tuned_on.units,
    },
    "hard": {
        "valley": tuned_on.valley,
        "ellipsoid": tuned_on.ellipsoid,
        "plateau": tuned_on.plateau,
        "heavy-tails": tuned_on.heavy_tails,
        "multiplicative": tuned_on.multiplicative,
        "on-bounds": tuned_on.on_bounds,
        "far-away": tuned_on.far_away,
        "crashing": tuned_on.crashing,
        "deterministic": tuned_on.deterministic,
        "small-integers": tuned_on.small_integers,
        "lopsided": tuned_on.lopsided,
        "SSCONT-1@50": with_budget(_SIMOPT["SSCONT-1"], 50),
        "quartic10@50": with_budget(tuned_on.quartic, 50),
        "SAN-1@200": with_budget(_SIMOPT["SAN-1"], 200),
        "quadratic10@200": with_budget(_QUADRATIC10, 200),
        "order-sizes": tuned_on.order_sizes,
        "kinks": tuned_on.kinks,
        "classifier": tuned_on.classifier,
        "service-rates": tuned_on.service_rates,
        "decay-fit": tuned_on.decay_fit,
        "ripples": tuned_on.ripples,
        "good-start@200": with_budget(tuned_on.good_start, 200),
        "far-cone@200": with_budget(tuned_on.far_cone, 200),
        "rates": tuned_on.rates,
        "penalty": tuned_on.penalty,
        "rugged": tuned_on.rugged,
        "uneven": tuned_on.uneven,
    },
    "held-out": {
        "prices": held_out.prices,
        "spares": held_out.spares,
        "depots": held_out.depots,
        "batch-sizes": held_out.batch_sizes,
        "singular": held_out.singular,
        "chain": held_out.chain,
    },
}


@functools.cache
def problem_named(name):
    return next(suite[name] for suite in SUITES.values() if name in suite)()


def cases(suite):
    """(problem name, whether the simulator obeys its seed) for every case of a suite."""
    return [
        (name, obeys)
        for name in SUITES[suite]
        for obeys in ((True,) if name == "deterministic" else (True, False))
    ]
