"""Random legitimate problems: a space, a simulator whose truth is known, and the settings."""

import dataclasses
import math
from collections.abc import Callable

import attrs
import numpy as np

import asktell

KINDS = ("real", "real", "open", "fixed", "log", "written", "integer", "step", "list", "category")
KINDS += ("decades",)
SHAPES = ("bowl", "bowl", "bowl", "terraces", "flat start", "capped", "rough")
SIGMA = 0.1


def one_of(rng, *options):
    return options[rng.integers(len(options))]


@dataclasses.dataclass
class Axis:
    parameter: asktell.Real | asktell.Integer | asktell.Choice
    offset: Callable  # from a value to its distance from the best one, about 3 over the range
    number_format: str | None = None  # in which the simulator reads it


def drawn_axis(rng, kind, has_prior):
    """The start may be on a bound, and the best value beyond one."""
    unit, best = one_of(rng, 1, 1, 1e-4, 1e3), rng.uniform(-0.15, 1.15)
    place = one_of(rng, *rng.uniform(size=3), 0, 0.5, 1)
    if kind in ("list", "category"):
        lists = (
            [[10, 22, 47, 68], [0.5, 1.5]] if kind == "list" else [["a", "b", "c"], [False, True]]
        )
        values = one_of(rng, *lists)
        offsets = dict(zip(values, rng.uniform(-1.5, 1.5, len(values)), strict=True))
        return Axis(asktell.Choice(one_of(rng, *values), values), offsets.get)
    if kind in ("integer", "step"):
        count, step = one_of(rng, 1, 3, 10, 100), 1 if kind == "integer" else 0.25
        start, high = round(place * count) * step, count * step
        parameter = (
            asktell.Integer(start, 0, one_of(rng, high, high, None))
            if kind == "integer"
            else asktell.Real(start, 0, high, step=step)
        )
        return Axis(parameter, lambda value: 3 * (value / high - best))
    if kind == "decades":
        parameter = asktell.Integer(round(10 ** (4 * place)), 1, 10**4, log=True)
        return Axis(parameter, lambda value: 3 * (math.log10(value) / 4 - best))
    if kind == "log":
        decades = one_of(rng, 1, 2, 6)
        ends = unit * 10.0 ** (decades * place), unit, unit * 10.0**decades
        parameter = asktell.Real(*ends, log=True, prior=1.0 if has_prior else None)
        number_format = one_of(rng, None, None, ".0e", ".3e") if not has_prior else None
        return Axis(parameter, lambda v: 3 * (math.log10(v / unit) / decades - best), number_format)
    if kind == "written":
        parameter = asktell.Real(2 + place, 2, 3)
        return Axis(parameter, lambda v: 3 * (v - 2 - best), one_of(rng, ".1f", ".1f", ".3f"))
    low, width = one_of(rng, 0, -1, 5) * unit, one_of(rng, 1, 10) * unit
    start = low + place * width
    bounds = {
        "real": (low, low + width),
        "fixed": (start, start),
        "open": one_of(rng, (None, None), (low, None), (None, low + width)),
    }[kind]
    parameter = asktell.Real(start, *bounds, prior=width / 2 if has_prior else None)
    return Axis(parameter, lambda value: 3 * ((value - low) / width - best))


class Problem:
    """Its goal is one number, a named output with limits, or a `Match` with limits."""

    def __init__(self, rng):
        size, self.goal = int(31 ** rng.uniform() ** 1.4), one_of(rng, "number", "named", "match")
        allowed = one_of(rng, ["real"], KINDS, KINDS, rng.choice(KINDS, 2))
        kinds = [one_of(rng, *allowed) for _ in range(size)]
        kinds[0] = "real" if set(kinds) == {"fixed"} else kinds[0]
        has_prior = self.goal == "match" and rng.uniform() < 0.3
        self.axes = {f"p{i}": drawn_axis(rng, kind, has_prior) for i, kind in enumerate(kinds)}
        self.space = {name: axis.parameter for name, axis in self.axes.items()}
        if "category" in kinds[1:] and not has_prior and rng.uniform() < 0.5:
            choice = f"p{kinds.index('category', 1)}"
            when = {choice: one_of(rng, *self.space[choice].values)}
            self.space["p0"] = attrs.evolve(self.space["p0"], when=when)
        self.first = self.offsets({})

        self.shape, self.obeys_seed = one_of(rng, *SHAPES), rng.uniform() < 0.5
        self.noise = one_of(rng, 0, 0, 0, 0, 0.01, 0.1, 0.5)
        self.failures = one_of(rng, None, None, None, "by chance", "in a region", "in a burst")
        self.sign = 1 if self.goal == "match" else one_of(rng, 1, 1, -1)
        self.unit, self.level = one_of(rng, 1, 1, 1e-5, 1e5), one_of(rng, 0, 10, -1000)
        self.weights = 10 ** rng.uniform(-1, 1, size) * (rng.uniform(size=size) > 0.1)
        self.coupling = rng.normal(size=size) / size**0.5
        self.mixing = rng.normal(size=(one_of(rng, 1, 3, 10, 40), size)) / size**0.5
        self.readings = rng.normal(0, SIGMA, len(self.mixing))
        self.sigma = one_of(rng, None, SIGMA, SIGMA)
        self.loss = one_of(rng, "squares", "huber", "cauchy") if self.sigma else "squares"

        limits = one_of(rng, 0, 1, 2) * (self.goal != "number")
        self.loads = rng.normal(size=(limits, size)) / size**0.5
        self.most_loads = np.round(
            self.loads @ self.first + rng.choice([0.1, 0.5, 3, -0.3], limits), 3
        )
        # A limit is on a load itself, or on a flag that has this value while the load is too high.
        self.flags = [one_of(rng, None, None, 1, 100, 0.01) for _ in range(limits)]
        self.sums = self._drawn_sums(
            rng, [n for n, k in zip(self.axes, kinds, strict=True) if k != "category"]
        )

        self._draw_the_question(rng, kinds, has_prior)

        is_swept = self.goal == "named" and self.flags[-1:] == [None] and rng.uniform() < 0.5
        self.sweep = one_of(rng, -1, 0.5, 20) * is_swept  # from the last limit to its second level
        self.plans = []
        if not has_prior and rng.uniform() < 0.12:
            self.plans = self.legal_points(one_of(rng, 2, 5, 30))

    def _draw_the_question(self, rng, kinds, has_prior):
        """Other ways to state it. Each leaves the true loss and the true limits as they are."""
        reals = [n for n, kind in zip(self.axes, kinds, strict=True) if kind in ("real", "integer")]
        self.product = None  # two names, and the most that the product of their squares may be
        if len(reals) > 1 and rng.uniform() < 0.3:
            first = math.prod(1 + self.space[name].start ** 2 for name in reals[:2])
            self.product = *reals[:2], float(first * one_of(rng, 1.01, 1.5, 4))
        self.limit_forms = [one_of(rng, "mean", "mean", "ratio", "chance") for _ in self.flags]
        self.is_a_ratio = self.goal == "named" and rng.uniform() < 0.25
        # A scenario's setting is noise with a mean of 0.
        count = one_of(rng, 0, 0, 0, 2, 3, 50) * bool(self.noise)
        self.scenarios = [{"shift": own} for own in np.linspace(-1, 1, count).tolist()] or None
        self.related = reals[:20] if has_prior and rng.uniform() < 0.5 else []
        for name in self.related[:]:
            if isinstance(self.space[name], asktell.Integer):
                self.related.remove(name)
            else:
                self.space[name] = attrs.evolve(self.space[name], prior=None)
        sds = np.array([self.space[name].high - self.space[name].low for name in self.related]) / 2
        apart = np.abs(np.subtract.outer(*[range(len(sds))] * 2))
        self.covariance = np.outer(sds, sds) * 0.6**apart

    def _limit(self, i):
        if flag := self.flags[i]:
            return f"load{i} <= {flag / 2}"
        is_swept = self.sweep and i == len(self.flags) - 1
        return {
            "mean": "load{} <= {}",
            "ratio": "2 * load{} / two <= {}",
            "chance": "chance(load{} <= {}) >= 0.5",
        }["mean" if is_swept else self.limit_forms[i]].format(i, self.most_loads[i])

    def legal_points(self, count):
        """The start, and up to so many in all that the simulator can tell apart."""
        constraints = self.settings()["constraints"][: len(self.sums) + bool(self.product)]
        objective = asktell.Match(0) if self.goal == "match" else None
        other = asktell.Optimizer(
            self.space,
            budget=99,
            seed=1,
            parallel=count,
            constraints=constraints,
            objective=objective,
        )
        points = {self.as_read(own): own for own in [*(t.params for t in other.ask()), self.start]}
        return [self.start, *(own for own in points.values() if own != self.start)][:count]

    @property
    def stated_space(self):
        return asktell.Plans(self.plans) if len(self.plans) > 1 else self.space

    def _drawn_sums(self, rng, names):
        """Linear constraints on parameters: the factors by name, the comparison, and its bound."""
        sums = []
        for _ in range(one_of(rng, 0, 0, 1, 2) * (len(names) > 1)):
            chosen = rng.choice(names, min(len(names), one_of(rng, 2, 3, 6)), replace=False)
            factors = {str(name): one_of(rng, 1, 1, 2, -1) for name in chosen}
            is_equality = len(names) > 2 and not sums and rng.uniform() < 0.25
            total = sum(factor * self.space[name].start for name, factor in factors.items())
            room = 0 if is_equality else one_of(rng, 0, 0.5, 3)
            sums.append((factors, "==" if is_equality else "<=", float(total + room)))
        return sums

    def __str__(self):
        traits = (
            "goal",
            "shape",
            "noise",
            "obeys_seed",
            "failures",
            "loss",
            "flags",
            "sums",
            "sweep",
            "plans",
            "product",
            "limit_forms",
            "is_a_ratio",
            "related",
            "space",
        )
        return ", ".join(f"{name}={getattr(self, name)}" for name in traits)

    @property
    def start(self):
        return {name: parameter.start for name, parameter in self.space.items()}

    def settings(self):
        constraints = [
            " + ".join(f"{k} * {name}" for name, k in factors.items()).replace("+ -", "- ")
            + f" {comparison} {bound!r}"
            for factors, comparison, bound in self.sums
        ]
        if self.product:
            constraints.append("(1 + {} ** 2) * (1 + {} ** 2) <= {!r}".format(*self.product))
        constraints += map(self._limit, range(len(self.flags)))
        trade_off = (
            f"{constraints.pop()} to {self.most_loads[-1] - self.sweep}" if self.sweep else None
        )
        objective = {"named": "2 * cost / two" if self.is_a_ratio else "cost"}.get(self.goal)
        if self.goal == "match":
            prior = (
                asktell.Prior(self.related, covariance=self.covariance) if self.related else None
            )
            forecasts = ["two"] if self.related else None
            stated = {"loss": self.loss, "prior": prior, "forecasts": forecasts}
            objective = asktell.Match({"series": self.readings}, self.sigma, **stated)
        resolution = {}
        for name in self.space:
            if own := self.axes[name].number_format:
                step = 10.0 ** -int(own[1])
                resolution[name] = (step, 0) if own.endswith("f") else (0, step)
        return {
            "objective": objective,
            "constraints": constraints,
            "maximize": self.sign < 0,
            "resolution": resolution,
            "trade_off": trade_off,
            "scenarios": self.scenarios,
        }

    def as_read(self, params):
        """The input that the simulator sees. A parameter that is left out is at its first start."""
        values = [params.get(name, axis.parameter.start) for name, axis in self.axes.items()]
        return tuple(
            float(format(value, axis.number_format)) if axis.number_format else value
            for value, axis in zip(values, self.axes.values(), strict=True)
        )

    def offsets(self, params):
        values = zip(self.axes.values(), self.as_read(params), strict=True)
        return np.clip([axis.offset(value) for axis, value in values], -1e6, 1e6)

    def _shaped(self, offsets):
        if self.shape == "terraces":
            return np.round(2 * offsets) / 2
        if self.shape == "flat start":
            return self.first if np.abs(offsets - self.first).max() < 1 else offsets
        if self.shape == "capped":  # a plateau that is worse than the start
            most = 1.2 * np.linalg.norm(self.first) + 0.1
            return offsets if np.linalg.norm(offsets) < most else 1.5 * self.first + 0.2
        return offsets + 0.1 * np.sin(1e3 * offsets.sum()) * (self.shape == "rough")

    def outputs(self, params, noise_seed=None):
        """Without a seed, they have no noise."""
        offsets = self.offsets(params)
        sd = 0 if noise_seed is None else self.noise
        errors = np.random.default_rng(noise_seed).normal(0, sd, len(self.mixing) + 3)
        errors += sd * params.get("shift", 0)
        loads = self.loads @ offsets + 0.2 * errors[1 : 1 + len(self.loads)]
        outputs = {
            f"load{i}": float(flag * (loads[i] > self.most_loads[i]) if flag else loads[i])
            for i, flag in enumerate(self.flags)
        }
        offsets, outputs["two"] = self._shaped(offsets), 2.0
        if self.goal == "match":
            series = self.mixing @ offsets
            return outputs | {"series": series + 0.3 * np.tanh(series) ** 2 + errors[3:]}
        cost = self.level + self.weights @ offsets**2 + (self.coupling @ offsets) ** 2 + errors[0]
        cost = float(self.sign * self.unit * cost)
        return cost if self.goal == "number" else outputs | {"cost": cost}

    def true_loss(self, params):
        outputs = self.outputs(params)
        if self.goal != "match":
            return self.sign * (outputs["cost"] if self.goal == "named" else outputs)
        sizes = np.abs(outputs["series"] - self.readings) / (self.sigma or 1)
        terms = {
            "squares": sizes**2,
            "huber": np.where(sizes < 1.345, sizes**2, 1.345 * (2 * sizes - 1.345)),
            "cauchy": 2.385**2 * np.log1p((sizes / 2.385) ** 2),
        }[self.loss]
        for name, own in self.space.items():
            if getattr(own, "prior", None):
                move = math.log(params[name] / own.start) if own.log else params[name] - own.start
                terms = np.append(terms, (move / own.prior) ** 2)
        moves = np.array([params[name] - self.space[name].start for name in self.related])
        return terms.sum() + moves @ np.linalg.solve(self.covariance, moves)

    def keeps_limits(self, params, room=0.0):
        return bool((self.loads @ self.offsets(params) <= self.most_loads + room).all())

    def always_fails(self, params):
        is_far = self.coupling @ (self.offsets(params) - self.first) > 0.4
        return self.failures == "in a region" and is_far

    def fault_of(self, params):
        """What makes this no legal point, if anything does."""
        for name, own in self.space.items():
            value = params[name]
            if isinstance(own, asktell.Choice):
                is_legal = value in own.values
            else:
                low, high = (-math.inf if own.low is None else own.low), own.high
                is_legal = math.isfinite(value) and low <= value and (high is None or value <= high)
                step = own.step or isinstance(own, asktell.Integer)
                is_legal &= not step or (value - own.start) % step == 0
            if not is_legal:
                return f"{name} = {value!r} is not a value of {own}"
            for choice, values in (own.when or {}).items():
                if params[choice] not in values and value != own.start:
                    return f"{name} has left its start, though {choice} is {params[choice]}"
        if self.product:
            *names, most = self.product
            if math.prod(1 + params[name] ** 2 for name in names) > most * (1 + 1e-9):
                return f"the product of {names} is above {most}"
        for factors, comparison, bound in self.sums:
            terms = [factor * params[name] for name, factor in factors.items()]
            excess = abs(sum(terms) - bound) if comparison == "==" else sum(terms) - bound
            if excess > 1e-9 * (np.abs(terms).sum() + abs(bound)) + 1e-12:
                return f"{factors} {comparison} {bound} is broken by {excess:.3g}"
        return None

    def amend(self, rng):
        """Widen, narrow, fix or remove a parameter; or move the limits; or drop a plan."""
        if len(self.plans) > 1:
            self.plans = self.plans[: max(len(self.plans) - 1, 2)]
            return
        name = one_of(rng, *self.space)
        own, change = self.space[name], one_of(rng, "wider", "narrower", "fixed", "gone", "goal")
        others = [other for key, other in self.space.items() if key != name]
        can_search = any(
            isinstance(other, asktell.Choice) or other.low is None or other.low != other.high
            for other in others
        )
        named = [key for factors, _, _ in self.sums for key in factors]
        named += [*self.related, *(self.product or ())]
        named += [key for other in others for key in other.when or ()]
        if change == "gone" and can_search and name not in named:
            del self.space[name]
        elif change == "goal" or not can_search or getattr(own, "high", None) is None:
            self.most_loads = np.round(self.most_loads + [0.2 * (not f) for f in self.flags], 3)
            self.readings = self.readings + 0.05
            self.scenarios = self.scenarios and [*self.scenarios, {"shift": 0.0}]
        else:
            wider = own.low, own.high + abs(own.high) + 1
            ends = {"wider": wider, "narrower": (own.low, own.start)}.get(change, (own.start,) * 2)
            self.space[name] = attrs.evolve(own, low=ends[0], high=ends[1])
