"""Every named algorithm, as one row: a direction set, a stencil, and what it keeps."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import attrs
import numpy as np

from asktell.methods.papers import curvature, directions, stencils
from asktell.methods.papers.curvature import Estimator
from asktell.methods.papers.design import Design
from asktell.methods.papers.directions import Directions
from asktell.methods.papers.stencils import (
    CENTRAL,
    FORWARD,
    FOUR_POINT,
    THREE_POINT,
    TWO_POINT,
    WITH_CENTRE,
    Stencil,
)
from asktell.methods.streams import Purpose, Stream

Options = Mapping[str, Any]

_SHARED = ("a", "A", "alpha", "c", "gamma", "probe_outside", "recommend")
_SECOND_ORDER = ("hessian", "projection", "b", "beta", "clip", "warmup", "warmup_gains")
_RANDOM = ("signs", "sphere", "uniform", "skewed", "entries")

_DIRECTIONS: dict[str, Callable[[int, Stream, Options], Directions]] = {
    "signs": lambda size, stream, _: directions.Signs(size, stream),
    "sphere": lambda size, stream, _: directions.Sphere(size, stream),
    "uniform": lambda size, stream, o: directions.Uniform(size, stream, o["eta"]),
    "skewed": lambda size, stream, o: directions.AsymmetricBernoulli(size, stream, o["epsilon"]),
    "entries": lambda size, stream, o: directions.Discrete(
        size, stream, np.array(o["entries"]["values"]), np.array(o["entries"]["chances"])
    ),
    "hadamard": lambda size, _, __: directions.Hadamard(size, one_sided=False),
    "hadamard+1": lambda size, _, __: directions.Hadamard(size, one_sided=True),
    "circulant": lambda size, _, __: directions.Circulant(size),
    "lex": lambda size, _, __: directions.Lexicographic(size),
    "axes": lambda size, _, o: directions.Axes(
        size, o.get("hessian") == "full", o.get("permutation")
    ),
}


@attrs.frozen
class Variant:
    description: str
    directions: str
    stencil: Stencil | Callable[[Options], Stencil]
    defaults: Options = attrs.field(factory=dict)  # its own options, too
    shrinks_in_cycle: bool = False
    stores: Literal["always", "on row 0"] | None = None
    curvature: Estimator | None = None

    @property
    def option_names(self) -> tuple[str, ...]:
        own = [*self.defaults, *(_SECOND_ORDER if self.curvature else ())]
        if isinstance(self.stencil, Stencil) and self.stencil.aside is not None:
            own.append("c_tilde")
        if self.directions in ("hadamard", "hadamard+1", "circulant", "entries"):
            own.append("directions")
        if self.directions in _RANDOM:
            own.append("q")
        if self.directions == "axes" and self.shrinks_in_cycle:
            own.append("permutation")
        return tuple(dict.fromkeys([*_SHARED, *own]))

    def design(self, size: int, seed: int, given: Options) -> Design:
        options = {**self.defaults, **given}
        if given.get("hessian") == "full":  # asked for by name, so it is meant to be used
            options["projection"] = given.get("projection", "absolute")
        stencil = self.stencil if isinstance(self.stencil, Stencil) else self.stencil(options)
        rows: Directions
        if "directions" in options:
            rows = directions.Given(size, np.array(options["directions"]), len(stencil.roles) == 1)
        else:
            rows = _DIRECTIONS[self.directions](size, Stream(seed, Purpose.DIRECTIONS), options)
        return Design(
            rows,
            stencil,
            averaged=options.get("q", 1),
            sweeps=self.directions in ("lex", "axes"),
            shrinks_in_cycle=self.shrinks_in_cycle,
            stores=self.stores,
            curvature=self.curvature,
            full=options.get("hessian") == "full",
            diagonal_projection=options.get("projection") == "diagonal",
            b=options.get("b", 1.0),
            beta=options.get("beta", 1.0),
            c_tilde=options.get("c_tilde"),
            clip=options.get("clip"),
        )


_REUSE = {"hessian": "full", "projection": "diagonal", "beta": 0.55}
_RDSA = {"hessian": "full", "projection": "absolute"}
_AS_SPSA = {
    "entries": {"values": (1.0, -1.0), "chances": (0.5, 0.5)},
    "stencil": {"offsets": (1.0, -1.0), "weights": (0.5, -0.5)},
}

_TWO_RANDOM = Variant("two-sided, random signs", "signs", CENTRAL)
_ONE_RANDOM = Variant("one measurement, random signs", "signs", FORWARD)
_TWO_HADAMARD = Variant("two-sided, Hadamard rows", "hadamard", CENTRAL)
_ONE_HADAMARD = Variant("one measurement, Hadamard rows", "hadamard+1", FORWARD)
_DIFFERENCES = Variant("central differences along every axis", "axes", CENTRAL)

# fmt: off
TABLE = {
    "SPSA": _TWO_RANDOM,
    "FDSA": _DIFFERENCES,
    "RDSA": Variant("two-sided, directions on the unit sphere", "sphere", CENTRAL),
    "SPSA2-2R": _TWO_RANDOM,
    "SPSA2-1R": _ONE_RANDOM,
    "SPSA2-2H": _TWO_HADAMARD,
    "SPSA2-1H": _ONE_HADAMARD,
    "SPSA2-1UR": Variant("one measurement less the one before, random signs",
                     "signs", FORWARD, stores="always"),
    "SPSA2-1UH": Variant("one measurement less one stored each cycle, Hadamard rows",
                     "hadamard+1", FORWARD, stores="on row 0"),
    "2SPSA": Variant("Newton steps from four measurements",
                 "signs", FOUR_POINT, _REUSE | {"beta": 1.0}, curvature=curvature.four_point),
    "2SA": Variant("Newton steps from two measurements",
               "signs", TWO_POINT, _REUSE, curvature=curvature.two_point),
    "2SPSA-3UR": Variant("Newton steps from three measurements",
                     "signs", THREE_POINT, _REUSE, curvature=curvature.three_point),
    "2SPSA-2UR": Variant("Newton steps from two measurements and a stored one",
                     "signs", TWO_POINT, _REUSE | {"hessian": "diagonal"},
                     stores="always", curvature=curvature.two_point_reused),
    "RDKW-2R": _TWO_RANDOM,
    "RDKW-1R": _ONE_RANDOM,
    "RDKW-2H": _TWO_HADAMARD,
    "RDKW-1H": _ONE_HADAMARD,
    "DSPKW-2C": Variant("two-sided, circulant rows", "circulant", CENTRAL),
    "DSPKW-1C": Variant("one measurement, circulant rows", "circulant", FORWARD),
    "G-SPSA": Variant("order + 1 measurements on one side, for less bias", "signs",
                  lambda o: stencils.generalized(o["order"], o["as_printed"]),
                  {"order": 2, "as_printed": False}),
    "B-G-SPSA": Variant("`order` pairs of measurements, for less bias", "signs",
                    lambda o: stencils.balanced(o["order"]), {"order": 2}),
    "1RDSA-Unif": Variant("two-sided, uniform entries", "uniform", CENTRAL, {"eta": 1.0}),
    "1RDSA-AsymBer": Variant("two-sided, asymmetric Bernoulli entries",
                         "skewed", CENTRAL, {"epsilon": 1e-4}),
    "1RDSA-Lex-DP": Variant("a cycle of 3^p pairs in every step",
                        "lex", CENTRAL, shrinks_in_cycle=True),
    "1RDSA-Perm-DP": Variant("a pair along every axis, narrowing within the step",
                         "axes", CENTRAL, shrinks_in_cycle=True),
    "1RDSA-KW-DP": _DIFFERENCES,
    "2RDSA-Unif": Variant("Newton steps from three measurements, uniform entries",
                      "uniform", WITH_CENTRE, _RDSA | {"eta": 1.0},
                      curvature=curvature.by_moments),
    "2RDSA-AsymBer": Variant("Newton steps from three measurements, asymmetric Bernoulli entries",
                         "skewed", WITH_CENTRE, _RDSA | {"epsilon": 1.0},
                         curvature=curvature.by_moments),
    "2RDSA-Lex-DP": Variant("Newton steps from a cycle of 3^p pairs",
                        "lex", CENTRAL, _RDSA,
                        shrinks_in_cycle=True, curvature=curvature.by_moments),
    "2RDSA-Perm-DP": Variant("Newton steps from a pair along every axis",
                         "axes", CENTRAL, _RDSA | {"hessian": "diagonal"},
                         shrinks_in_cycle=True, curvature=curvature.by_axes),
    "custom": Variant("your own entries or directions, and your own stencil",
                  "entries", lambda o: stencils.given(**o["stencil"]), _AS_SPSA),
}
# fmt: on
