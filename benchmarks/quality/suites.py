"""The suites: their problems, floors and peers. Nothing was tuned on those named held-out."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from . import (
    blemishes,
    circuits,
    fields,
    held_out,
    held_out_services,
    idle_extras,
    jumps,
    large_services,
    least_squares,
    more_limits,
    more_rough,
    rough,
    services,
    swmm_problems,
    tuned_on,
    valleys,
    water_network,
    whole_numbers,
)
from .ours import RELEASE
from .parts import OPEN
from .simopt_problems import SCORING_REPLICATIONS, WITH_LIMITS, simopt_problem

OBEYED, IGNORED, BOTH = (True,), (False,), (True, False)


@dataclasses.dataclass(frozen=True)
class Suite:
    makers: Callable  # () -> {name: () -> Problem}; late, since some need a slow import
    peers: tuple
    seeds: tuple = BOTH
    floor: float = 0.001
    peer_runs: int = 5
    ours: tuple = ("auto", "auto-x8", "auto-x8-rounds")


class Case(NamedTuple):
    suite: str
    name: str  # what follows an @ is a budget, and leaves the optimum as it is
    obeys_seed: bool

    @property
    def problem(self):
        return problem_named(self.name, self.suite)


def with_budget(make, budget):
    return lambda: dataclasses.replace(make(), budget=budget)


def _swmm(budget):
    return {
        f"swmm{i}@{budget}": partial(swmm_problems.first_example, i, budget) for i in range(1, 9)
    }


_SIMOPT = {name: partial(simopt_problem, name) for name in SCORING_REPLICATIONS}
_QUADRATIC10 = partial(tuned_on.quadratic, 10, 1000)

_LONG = {
    **_SIMOPT,
    "quadratic10": _QUADRATIC10,
    "quadratic100": partial(tuned_on.quadratic, 100, 4000),
    "quartic10": tuned_on.quartic,
    "units20": tuned_on.units,
}
_HARD = {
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
}
_TRAPS = {"steep-start": tuned_on.steep_start, "failing-wall": tuned_on.failing_wall}
_HELD_OUT = {
    "prices": held_out.prices,
    "spares": held_out.spares,
    "depots": held_out.depots,
    "batch-sizes": held_out.batch_sizes,
    "singular": held_out.singular,
    "chain": held_out.chain,
}
_SHORT = {f"{name}@100": with_budget(make, 100) for name, make in _SIMOPT.items()}
_LIMITS = {name: partial(simopt_problem, name) for name in WITH_LIMITS}
_CIRCUITS = {
    "variational": partial(circuits.variational, OPEN),
    "variational-bounded": partial(circuits.variational, (-np.pi, np.pi)),
    "amplifier": circuits.amplifier,
}
_MORE_ROUGH = {
    f"{make.__name__.replace('_', '-')}{n}": partial(make, n)
    for make in (
        more_rough.ill_conditioned,
        more_rough.kinked,
        more_rough.stepped,
        more_rough.rippled,
    )
    for n in (3, 6)
}
_ROUGH = {
    f"{make.__name__.replace('_', '-')}{n}": partial(make, n)
    for make in (rough.absolute, rough.terraced, rough.egg_crate)
    for n in (2, 4, 7)
}
_GRIDS = ((12, 100), (20, 150), (40, 200))  # the side and the budget
_AQUIFERS = {f"aquifer{side**2}": partial(fields.aquifer, side, runs) for side, runs in _GRIDS}
_NOISY_AQUIFERS = {
    f"{name}~": partial(make, fields.GAUGE_NOISE) for name, make in _AQUIFERS.items()
}
_SPARSE = {
    "seeded-counts300": partial(least_squares.counts, 300),
    "exact-counts300": partial(least_squares.counts, 300, noisy=False),
    "whole-counts300": partial(least_squares.counts, 300, noisy=False, decimals=0),
    "exact-counts2000": partial(least_squares.counts, 2000, noisy=False),
}
_PRICED = {f"priced-{name}": partial(whole_numbers.priced, name) for name in whole_numbers.MODELS}
_PUMPS = {f"pumped{i}": partial(swmm_problems.pumped, i) for i in (1, 2, 3, 4)}
_MORE_LIMITS = {
    "staffing": partial(more_limits.staffing, [15, 15, 10, 10]),
    "understaffed": partial(more_limits.staffing, [22, 6, 2, 18]),
    "cantilever": more_limits.cantilever,
    "tube-column": more_limits.tube_column,
}


def _by_name(*makers):
    return {make.__name__.replace("_", "-"): make for make in makers}.copy


def _of_models(names):
    return {name: partial(whole_numbers.problem, name) for name in names}


def _with_truths(*makers):
    return {f"{make.__name__}{i}": partial(make, i) for make in makers for i in (1, 2, 3, 4)}


def _with_valleys(makers):
    return {
        f"{make.__name__.replace('_', '-')}{n}": partial(valleys.problem, make, n)
        for make in makers
        for n in valleys.SIZES
    }.copy


def _net3(truths):
    return {f"net3-{i}": partial(water_network.net3, i) for i in truths}.copy


def _with_extra(makers, kind):
    extended = idle_extras.EXTRAS[kind]
    return {f"{name}+{kind}": partial(extended, make) for name, make in makers.items()}


_FOR_NOISE = ("pycma", "Qiskit SPSA", "NGOpt", "noisyopt", "ASTRO-DF", "Nelder-Mead", "Optuna TPE")
_FOR_SMOOTH = (RELEASE, "COBYQA", "Py-BOBYQA")
_FOR_LIMITS = (RELEASE, "COBYQA, fixed seeds", "pycma AL")
_MATCH = ("match", "match-x8", "match-x8-rounds")
_OF_JUMPS = {"peers": ("DFO-LS",), "seeds": OBEYED, "ours": ("match",)}
_long = partial(Suite, ours=("auto", "auto-x16"))
_squares = partial(Suite, peers=(*_FOR_SMOOTH, "DFO-LS"), peer_runs=3, ours=Suite.ours + _MATCH)
_counts = partial(Suite, peers=(RELEASE, "DFO-LS"), seeds=IGNORED, peer_runs=3, ours=_MATCH)
_field = partial(Suite, peers=("ES-MDA",), ours=("match", "match-x8"))
_valleys = partial(Suite, peers=("DYCORS", "COBYQA"), seeds=OBEYED, peer_runs=3, ours=("auto",))
_network = partial(Suite, peers=("COBYQA", "DFO-LS"), seeds=OBEYED, ours=("auto", "match"))
_service = partial(Suite, peers=(), seeds=OBEYED, ours=("auto",))

SUITES = {
    "long": _long(_LONG.copy, (RELEASE, *_FOR_NOISE)),
    "hard": _long(_HARD.copy, (RELEASE, *_FOR_NOISE)),
    "held-out": _long(_HELD_OUT.copy, (RELEASE, *_FOR_NOISE)),
    "short": Suite(_SHORT.copy, (RELEASE, "pycma", "noisyopt", "ASTRO-DF", "Py-BOBYQA")),
    "exact": _squares(partial(least_squares.more_wild, False), seeds=OBEYED, floor=1e-8),
    "noisy": _squares(partial(least_squares.more_wild, True), seeds=IGNORED, floor=1e-5),
    "swmm50": _squares(partial(_swmm, 50), seeds=OBEYED),
    "swmm100": _squares(partial(_swmm, 100), seeds=OBEYED),
    "counts40": _counts({"counts40": partial(least_squares.counts, 40)}.copy),
    "counts300": _counts({"counts300": partial(least_squares.counts, 300)}.copy),
    "aquifer": _field(_AQUIFERS.copy, seeds=OBEYED),
    "noisy-aquifer": _field(_NOISY_AQUIFERS.copy, seeds=BOTH),
    "sparse": _counts(_SPARSE.copy, peers=(), seeds=OBEYED),
    "limits": Suite(_LIMITS.copy, _FOR_LIMITS, OBEYED, floor=0.01),
    "circuits": Suite(_CIRCUITS.copy, (RELEASE, "plain SPSA", "noisyopt", "pycma"), IGNORED),
    "traps": Suite(_TRAPS.copy, (), IGNORED, ours=("auto",)),
    "rough": Suite(_ROUGH.copy, ("PyBADS",), OBEYED, floor=1e-6, peer_runs=3, ours=("auto",)),
    "valleys": _valleys(_with_valleys(valleys.TUNED_ON)),
    "held-out-valleys": _valleys(_with_valleys(valleys.HELD_OUT)),
    "net3": _network(_net3(range(20))),
    "held-out-net3": _network(_net3(range(20, 40))),
    "more-rough": Suite(
        _MORE_ROUGH.copy, (*_FOR_SMOOTH, "pycma", "PyBADS"), OBEYED, floor=1e-6, peer_runs=3
    ),
    "pumps": _squares(_PUMPS.copy, seeds=OBEYED),
    "jumps": _squares(partial(_with_truths, jumps.thermostat, jumps.siphon), **_OF_JUMPS),
    "more-jumps": _squares(partial(_with_truths, jumps.neuron, jumps.depot), **_OF_JUMPS),
    "more-limits": Suite(_MORE_LIMITS.copy, _FOR_LIMITS, OBEYED, floor=0.01),
    "services": _service(_by_name(services.network, services.clinic)),
    "queues": _service(_by_name(services.one_desk, services.three_desks, services.shared_wait)),
    "whole-numbers": _service(partial(_of_models, whole_numbers.MODELS)),
    "priced-whole-numbers": _service(_PRICED.copy),
    "large-services": _service(
        _by_name(
            large_services.warehouse,
            large_services.wards,
            large_services.assembly,
            large_services.switchboard,
        )
    ),
    "held-out-services": _service(
        _by_name(
            held_out_services.pipeline,
            held_out_services.reservoirs,
            held_out_services.spare_parts,
            held_out_services.power_mix,
        )
    ),
    **{
        f"{name}+{kind}": Suite(partial(_with_extra, makers, kind), (), ours=("auto",))
        for name, makers in (("long", _LONG), ("short", _SHORT))
        for kind in idle_extras.EXTRAS
    },
    **{
        kind: Suite(partial(blemishes.problems, kind), (), OBEYED, 1e-6, ours=("auto", "match"))
        for kind in blemishes.BLEMISHES
    },
}


def problem_named(name, suite=None):
    return _made(name, suite or next(key for key in SUITES if name in SUITES[key].makers()))


@functools.cache
def _made(name, suite):
    return SUITES[suite].makers()[name]()


def cases(suite):
    return [
        Case(suite, name, obeys)
        for name in SUITES[suite].makers()
        for obeys in (OBEYED if name == "deterministic" else SUITES[suite].seeds)
    ]
