"""`estimate`: a named method's estimator alone, at a fixed point."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from asktell import checks
from asktell.checks import Array
from asktell.errors import AskTellError, SettingsError, TrialError
from asktell.machine.trial import Trial
from asktell.methods.contract import LARGEST_MATRIX, Setup
from asktell.methods.method import Method
from asktell.methods.papers.calibration import GROUPS
from asktell.methods.papers.estimator import Estimates, Estimator, Sums
from asktell.methods.papers.gains import Gains
from asktell.methods.papers.table import TABLE
from asktell.methods.placement import Placer
from asktell.methods.streams import TrialSeeds
from asktell.problem.outputs import read_result
from asktell.problem.parameters import Real
from asktell.problem.space import Space
from asktell.problem.transform import Transform
from asktell.running.evaluation import Caller

_MOST_A_STEP = 10**9  # evaluations; Lex-DP passes this at 19 parameters


@attrs.frozen(eq=False)
class Estimate:
    """Means over the steps. `gradient_stderr` is infinite after a single one."""

    gradient: Array
    hessian: Array | None
    gradient_stderr: Array
    evaluations: int


def estimate(
    simulate: Callable[..., Any],
    x: Any,
    method: Method | str = "SPSA",
    *,
    c: float,
    steps: int = 1,
    seed: int | None = None,
) -> Estimate:
    """The mean of so many of a method's estimates at `x`, all with the width `c`.

    Args:
        simulate: As for `minimize`, and returns one number. None or NaN is a failed run.
        x: A vector, or names mapped to numbers.
        method: A named method. Its gains are not used, and its Hessian is not projected.
        seed: Decides the directions and the runs' seeds, as for an `Optimizer`.
    """
    method = method if isinstance(method, Method) else Method(method)
    if method.name not in TABLE:
        raise SettingsError(
            "auto has no estimate at a fixed point, since it chooses each run by all the runs "
            "before it; name a method such as SPSA"
        )
    width, steps = checks.positive("c", c), checks.whole("steps", steps, 1)
    seed = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else seed
    space = Space.of(
        {name: Real(checks.within(name, own)) for name, own in x.items()}
        if isinstance(x, Mapping)
        else x,
        None,
        None,
    )
    study = _Study(simulate, space, isinstance(x, Mapping), method, checks.whole("seed", seed))
    gradient, hessian, batch, batches = _Mean(), _Mean(), _Mean(), _Mean()
    # The rows of a cycle make up for each other, so only whole cycles are independent.
    size = study.cycle if steps > study.cycle and not steps % study.cycle else 1
    for step, found in enumerate(study.estimates(width, steps), 1):
        gradient.add(found.gradient)
        hessian.add(found.hessian)
        batch.add(found.gradient)
        if not step % size:
            batches.add(batch.mean)
            batch = _Mean()
    if gradient.mean is None:
        raise AskTellError(f"there is no estimate, since runs failed in each of {steps} steps")
    matrix = hessian.mean
    if matrix is not None and matrix.ndim == 1 and len(matrix) <= LARGEST_MATRIX:
        matrix = np.diag(matrix)
    return Estimate(gradient.mean, matrix, batches.stderr, study.evaluations)


class _Mean:
    """Welford's running mean and sum of squares. A step without an estimate is left out."""

    def __init__(self) -> None:
        self.mean: Array | None = None
        self._count, self._squares = 0, np.zeros(())

    def add(self, values: Array | None) -> None:
        if values is not None:
            before, self._count = values if self.mean is None else self.mean, self._count + 1
            self.mean = before + (values - before) / self._count
            self._squares = self._squares + (values - before) * (values - self.mean)

    @property
    def stderr(self) -> Array:
        if self._count < 2:
            return np.full_like(self._squares, np.inf)
        return np.sqrt(self._squares / (self._count * (self._count - 1)))


class _Study:
    def __init__(
        self, simulate: Callable[..., Any], space: Space, is_named: bool, method: Method, seed: int
    ) -> None:
        self._simulate, self._caller, self._space = simulate, Caller(simulate, is_named), space
        self._seeds, self.evaluations, size = TrialSeeds(seed), 0, len(space.start)
        design = TABLE[method.name].design(size, seed, method.options)
        setup = Setup(Transform(space, None, {}).domain, seed, 1, True, 1)
        placer = Placer(setup.domain, seed, np.ones(size), probe_outside=True)
        self._estimator = estimator = Estimator(design, setup, placer, GROUPS)
        if estimator.cost > _MOST_A_STEP or (design.full and size > LARGEST_MATRIX):
            cause = "many evaluations" if estimator.cost > _MOST_A_STEP else "large a Hessian"
            raise SettingsError(f"one step of {method.name} on {size} parameters takes too {cause}")
        period = design.directions.period or 1
        self.cycle = period // math.gcd(period, estimator.rows)  # in steps

    def estimates(self, width: float, steps: int) -> Iterator[Estimates]:
        estimator, gains = self._estimator, Gains(1.0, width, gamma=0.0)
        sums = Sums(np.zeros(0), np.zeros(0))
        if estimator.design.stores and len(estimator.design.stencil.roles) == 1:
            self._step(sums, gains)  # which only stores a value
        for _ in range(steps):
            yield self._step(sums, gains)

    def _step(self, sums: Sums, gains: Gains) -> Estimates:
        while True:
            plan = self._estimator.plan(sums, self._space.start, gains, 1, checks.LARGEST_COUNT)
            assert plan is not None
            runs = zip(plan.points, self._seeds.of(plan.groups, False), plan.roles, strict=True)
            values = np.array([self._value(*run) for run in runs])
            if found := self._estimator.absorb(sums, plan, values, 0.0):
                return found

    def _value(self, x: Array, seed: int, role: str) -> float:
        call = self._caller.call_for(Trial(self.evaluations, x, seed, 0, role, self._space))
        self.evaluations += 1
        value = read_result(self._simulate(call.x, **call.keywords))
        if not isinstance(value, float):
            raise TrialError("estimate needs a function that returns one number")
        return value if math.isfinite(value) else math.nan
