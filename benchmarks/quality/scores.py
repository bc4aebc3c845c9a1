"""From runs to gaps, scores, tables and the progress plot."""

import collections

import numpy as np

from ..tables import print_table
from .peers import PEERS
from .problem import CHECKPOINTS
from .runs import PLOTTED
from .suites import cases, problem_named


class Gaps:
    def __init__(self, runs):
        self._means = collections.defaultdict(list)
        self._best = collections.defaultdict(lambda: np.inf)
        for run in runs:
            self._means[run["solver"], run["problem"], run["obeys"]].append(run["means"])
            model = run["problem"].partition("@")[0]
            self._best[model] = min(self._best[model], run["means"][-1])

    def curve(self, solver, name, obeys):
        """The median share of the gap that is left, at each recorded checkpoint."""
        problem = problem_named(name)
        best = self._best[name.partition("@")[0]] if problem.optimum is None else problem.optimum
        gaps = (np.array(self._means[solver, name, obeys]) - best) / (
            problem.mean(problem.start) - best
        )
        return np.clip(np.median(gaps, axis=0), 0.001, 1)

    def final(self, solver, case):
        return self.curve(solver, *case)[-1] if self._means[solver, *case] else None

    def score(self, solver, suite):
        gaps = [self.final(solver, case) for case in cases(suite)]
        return None if None in gaps else float(np.exp(np.mean(np.log(gaps))))

    def best_peer(self, case):
        return min((gap, peer) for peer in PEERS if (gap := self.final(peer, case)) is not None)


def _figure(value):
    return "" if value is None else f"{value:.2g}"


def print_scores(gaps, solvers, suites):
    rows = [
        [solver, *(_figure(gaps.score(solver, suite)) for suite in suites)] for solver in solvers
    ]
    of_each = [
        np.exp(np.mean([np.log(gaps.best_peer(case)[0]) for case in cases(suite)]))
        for suite in suites
    ]
    rows = [row for row in rows if any(row[1:])] + [
        ["best peer of each case", *map(_figure, of_each)]
    ]
    print_table("Scores", ["Solver", *suites], rows)


def print_cases(gaps, suite):
    rows = collections.defaultdict(list)
    for case in cases(suite):
        ours, (best, peer) = gaps.final("auto", case), gaps.best_peer(case)
        missed = ours > 2 * best and ours >= 0.02
        rows[case[0]] += [f"**{ours:.2g}**" if missed else _figure(ours), f"{best:.2g} {peer}"]
    header = ["Problem", "auto, seed obeyed", "best peer", "auto, seed ignored", "best peer"]
    print_table(
        f"Cases of the {suite} suite",
        header,
        [[name, *row, "", ""][:5] for name, row in rows.items()],
    )


def print_ablations(gaps, ablations, chosen):
    whole = np.array([gaps.final("auto", case) for case in chosen])
    rows = []
    for name in ablations:
        without = np.array([gaps.final(name, case) for case in chosen])
        worst = np.argmax(without / whole)
        rows.append(
            [
                name.removeprefix("no "),
                f"{np.exp(np.mean(np.log(without / whole))):.2f}x",
                chosen[worst][0],
                f"{whole[worst]:.2g} to {without[worst]:.2g}",
            ]
        )
    print_table("Ablations", ["Without", "Score", "The case that suffers most", "Its gap"], rows)


def plot(gaps, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), dpi=130, layout="constrained")
    for axes, name in zip(figure.subplots(1, len(PLOTTED), sharey=True), PLOTTED, strict=True):
        spent = np.array([0, *CHECKPOINTS]) * problem_named(name).budget
        for solver in ("auto", *PEERS):
            if gaps.final(solver, (name, False)) is not None:
                style = (
                    {"color": "black", "lw": 2.4, "zorder": 3} if solver == "auto" else {"lw": 1.1}
                )
                axes.semilogy(spent, [1, *gaps.curve(solver, name, False)], label=solver, **style)
        axes.set(title=name, xlabel="evaluations")
    figure.axes[0].set_ylabel("share of the gap left")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=7,
        frameon=False,
    )
    figure.savefig(path, metadata={"Software": None})
