"""From runs to gaps, scores and tables."""

import collections
import functools
import re

import numpy as np

from ..tables import print_table
from .blemishes import BLEMISHES
from .ours import LAST_RELEASE
from .peers import PEERS, sees_all_outputs
from .suites import SUITES


@functools.cache
def _at_start(case):
    return case.problem.mean(case.problem.start)


def _model(name):
    """A problem's name without its budget or its addition, which leave the optimum as it is."""
    return re.split("[@+]", name)[0]


class Gaps:
    def __init__(self, runs):
        self._runs = collections.defaultdict(list)
        self._best = collections.defaultdict(lambda: np.inf)
        for run in runs:
            self._runs[run.solver, run.name, run.obeys_seed].append(run)
            if run.feasible:
                model = _model(run.name)
                self._best[model] = min(self._best[model], run.heights[-1])

    def runs(self, solver, case):
        return self._runs[solver, case.name, case.obeys_seed]

    def of_each_run(self, solver, case):
        """The share of the gap that is left: a row for each run, a column for each checkpoint."""
        runs, optimum = self.runs(solver, case), case.problem.optimum
        best = self._best[_model(case.name)] if optimum is None else 0
        whole = abs(_at_start(case) - (optimum or 0) - best)  # a start may be cheap and infeasible
        with np.errstate(all="ignore"):
            gaps = (np.array([run.heights for run in runs]) - best) / whole
        return np.where([[run.feasible] for run in runs], np.nan_to_num(gaps, nan=1), 1)

    def curve(self, solver, case):
        return np.clip(
            np.median(self.of_each_run(solver, case), axis=0), SUITES[case.suite].floor, 1
        )

    def final(self, solver, case):
        return self.curve(solver, case)[-1] if self.runs(solver, case) else None

    def score(self, solver, cases):
        return _geometric_mean([self.final(solver, case) for case in cases])

    def by_seed(self, solver, case):
        """The logarithm of each run's final gap, by the run's number."""
        if not (runs := self.runs(solver, case)):
            return {}
        gaps = np.clip(self.of_each_run(solver, case)[:, -1], SUITES[case.suite].floor, 1)
        return dict(zip((run.number for run in runs), np.log(gaps), strict=True))

    def best_peer(self, case):
        """The least gap among the peers that see one number a run."""
        peers = [peer for peer in PEERS if not sees_all_outputs(peer)]
        return min(
            (self.final(peer, case) for peer in peers if self.runs(peer, case)), default=None
        )


def _geometric_mean(gaps):
    return None if None in gaps else float(np.exp(np.mean(np.log(gaps))))


def paired_ratio(pairs):
    """From two results of `by_seed` for each case: the first's gap as a multiple of the second's.

    It is the mean log ratio on the seeds that both have, with its standard error and the fewest
    such seeds. The error is left out where a case has only one.
    """
    logs = [np.array([ours[n] - theirs[n] for n in ours.keys() & theirs]) for ours, theirs in pairs]
    if not (seeds := min(map(len, logs))):
        return ""
    ratio = np.exp(np.mean([own.mean() for own in logs]))
    if seeds == 1:
        return f"{ratio:.2f}"
    error = np.sqrt(sum(own.var(ddof=1) / len(own) for own in logs)) / len(logs)
    return f"{ratio:.2f} ± {ratio * error:.2f} ({seeds})"


def _figure(value):
    return "" if value is None else f"{value:.2g}"


def _label(case):
    return case.name + (
        " (seed ignored)" if len(SUITES[case.suite].seeds) > case.obeys_seed + 1 else ""
    )


def print_scores(gaps, solvers, suites):
    """`suites` maps a suite's name to the cases that were chosen of it."""
    rows = [
        [solver, *(_figure(gaps.score(solver, cases)) for cases in suites.values())]
        for solver in solvers
    ]
    of_each = [_geometric_mean([*map(gaps.best_peer, cases)]) for cases in suites.values()]
    rows.append(["best one-number peer of each case", *map(_figure, of_each)])
    print_table("Scores", ["Solver", *suites], [row for row in rows if any(row[1:])])


def print_against_release(gaps, suites):
    releases = {"auto": LAST_RELEASE, "match": f"{LAST_RELEASE} match"}
    rows = [
        [suite]
        + [
            paired_ratio((gaps.by_seed(ours, c), gaps.by_seed(theirs, c)) for c in cases)
            for ours, theirs in releases.items()
        ]
        for suite, cases in suites.items()
    ]
    title = f"The gap as a multiple of {LAST_RELEASE}'s, with its standard error (paired seeds)"
    print_table(title, ["Suite", *releases], [row for row in rows if any(row[1:])])


def print_against_plain(gaps, solvers, suites):
    """Each suite with a blemish, a limit or a category, against the same suite without it."""

    def cost(solver, suite):
        both = zip(suites[suite], suites[plains[suite]], strict=True)
        return paired_ratio([gaps.by_seed(solver, case) for case in pair] for pair in both)

    plains = {suite: "clean" if suite in BLEMISHES else suite.partition("+")[0] for suite in suites}
    plains = {suite: plain for suite, plain in plains.items() if plain != suite and plain in suites}
    solvers = [name for name in solvers if any(gaps.runs(name, suites[own][0]) for own in plains)]
    if rows := [[suite, *(cost(solver, suite) for solver in solvers)] for suite in plains]:
        print_table("The gap as a multiple of the plain suite's", ["Suite", *solvers], rows)


def print_cases(gaps, solvers, cases):
    solvers = [solver for solver in solvers if any(gaps.runs(solver, case) for case in cases)]
    rows = [[_label(case), *(_figure(gaps.final(s, case)) for s in solvers)] for case in cases]
    print_table(f"Cases of the {cases[0].suite} suite", ["Problem", *solvers], rows)


def print_feasibility(gaps, solvers, cases):
    def row(solver):
        by_case = [gaps.runs(solver, case) for case in cases]
        runs = [run for runs in by_case for run in runs]
        verdicts = [run.verdict == run.feasible for run in runs if run.verdict is not None]
        judged = [sum(verdicts), len(verdicts) - sum(verdicts), len(runs) - len(verdicts)]
        return [
            solver,
            *(f"{sum(run.feasible for run in runs)} of {len(runs)}" for runs in by_case),
            f"{100 * np.mean([run.feasible for run in runs]):.0f} %",
            *([""] * 3 if solver in PEERS else judged),
        ]

    print_table(
        f"Answers that are truly feasible in the {cases[0].suite} suite, and `Result.feasible`",
        ["Solver", *map(_label, cases), "All", "Verdict right", "Wrong", "Unknown"],
        [row(solver) for solver in solvers if any(gaps.runs(solver, case) for case in cases)],
    )


def print_ablations(gaps, ablations, wholes):
    """`wholes` maps each case to the solver that has all its parts."""
    cases = list(wholes)
    whole = np.array([gaps.final(solver, case) for case, solver in wholes.items()])
    rows = []
    for name in ablations:
        without = np.array([gaps.final(f"{wholes[case]}/{name}", case) for case in cases])
        worst = np.argmax(without / whole)
        rows.append(
            [
                name.removeprefix("no "),
                paired_ratio(
                    (gaps.by_seed(f"{solver}/{name}", case), gaps.by_seed(solver, case))
                    for case, solver in wholes.items()
                ),
                cases[worst].name,
                f"{whole[worst]:.2g} to {without[worst]:.2g}",
            ]
        )
    print_table("Ablations", ["Without", "Score", "The case that suffers most", "Its gap"], rows)
