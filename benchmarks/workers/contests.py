"""One case on the clock: in blocks, asynchronously, and by the peers."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from ..quality.problem import Meter
from ..quality.runs import Run
from ..quality.suites import cases
from .clock import work
from .solvers import Cma, Ours, Tpe

LAST_RUNS = 2.5  # the time that the slowest of a campaign's last runs adds
PEERS = {"Optuna TPE": Tpe, "pycma": Cma}


class Contest(NamedTuple):
    """Without a `horizon`, the time is what the blocks take for the suite's budget."""

    suite: str
    horizon: float | None = None
    match: bool = False
    method: str = "auto"

    @property
    def cases(self):
        fewest = 4 if self.suite == "exact" else 1
        return [case for case in cases(self.suite) if len(case.problem.start) >= fewest]


CONTESTS = {
    "exact": Contest("exact", 20),
    "exact-match": Contest("exact", 10, match=True),
    "swmm": Contest("swmm100", 20),
    "swmm-match": Contest("swmm100", 10, match=True),
    "short": Contest("short"),
    "long": Contest("long"),
    "limits": Contest("limits"),
    "long-SPSA": Contest("long", method="SPSA"),
}


def contest(name, case, number, workers, peers):
    """A `Run` for each way, and the share of the time that each way's workers were busy."""
    own = CONTESTS[name]
    problem = case.problem if own.match else case.problem.summed()
    runs, used = [], {}

    def enter(label, kind, budget, horizon=np.inf, **settings):
        meter = Meter(dataclasses.replace(problem, budget=np.inf), case.obeys_seed, number)
        with warnings.catch_warnings(action="ignore"):
            solver = kind(meter, workers, budget, **settings)
            shift = work(solver, workers, number, horizon)
            x = problem.boxed(solver.answer())
            height = np.nan_to_num(problem.mean(x) - (problem.optimum or 0), nan=1e300)
        runs.append(Run(label, *case[1:], number, [float(height)], problem.is_feasible(x)))
        used[label] = shift.used
        return shift.elapsed

    blocks, free = {"method": own.method}, {"method": own.method, "asynchronous": True}
    if horizon := own.horizon:  # a search without noise does not pace itself by its budget
        budget = 2 * workers * horizon
        enter("same time", Ours, budget, horizon, **free)
        enter("blocks", Ours, budget, horizon, **blocks)
        enter("blocks, whole", Ours, budget // 2, **blocks)
        enter("same runs", Ours, budget // 2, **free)
    else:
        horizon = enter("blocks", Ours, problem.budget, **blocks)
        runs.append(runs[0]._replace(solver="blocks, whole"))
        enter("same time", Ours, int(workers * (horizon - LAST_RUNS)), horizon, **free)
        enter("same runs", Ours, problem.budget, **free)
    for peer in peers if not (problem.has_limits or own.match) else ():
        enter(f"{peer} on the clock", PEERS[peer], None, horizon)
    return runs, used
