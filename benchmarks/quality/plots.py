"""The gap against evaluations on single problems, and data profiles over whole suites."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from .ours import COMMITS
from .peers import PEERS
from .problem import CHECKPOINTS
from .runs import PLOTTED

PLOTTED_PEERS = [peer for peer in PEERS if peer.split()[0] not in COMMITS]
TOLERANCES = {"exact": (1e-3, 1e-7), "noisy": (1e-3, 1e-5)}
OUR_STYLES = {"auto": "-", "match": "--"}
LABELS = {"match": "auto, all outputs", "DFO-LS": "DFO-LS, all outputs"}


def _draw(panels, path, xlabel, ylabel, yscale):
    """`panels` maps a title to the curves in it, by solver."""
    figure = Figure(figsize=(10, 3), dpi=130, layout="constrained")
    lines, colours = {}, {}
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for solver, curve in curves.items():
            if solver in OUR_STYLES:
                style = {"color": "black", "lw": 2.4, "zorder": 3, "ls": OUR_STYLES[solver]}
            else:
                colour = colours.setdefault(solver, colormaps["tab10"](len(colours)))
                style = {"color": colour, "lw": 1.1}
            (lines[LABELS.get(solver, solver)],) = axes.plot(*curve, **style)
        axes.set(title=title, xlabel=xlabel, yscale=yscale)
    row[0].set_ylabel(ylabel)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=9, frameon=False)
    figure.savefig(path, metadata={"Software": None})


def progress(gaps, cases, path):
    panels = {
        case.name: {
            solver: (
                np.array([0, *CHECKPOINTS]) * case.problem.budget,
                [1, *gaps.curve(solver, case)],
            )
            for solver in ("auto", *PLOTTED_PEERS)
            if gaps.runs(solver, case)
        }
        for case in cases
        if case.name in PLOTTED and not case.obeys_seed
    }
    _draw(panels, path, "evaluations", "share of the gap left", "log")


def data_profiles(gaps, suites, path):
    """Moré and Wild's profile: the share of runs that have come within a tolerance, by cost."""

    def solved(solver, cases, tolerance):
        shares = [(gaps.of_each_run(solver, case) <= tolerance).mean(axis=0) for case in cases]
        return 25 * np.array([0, *CHECKPOINTS]), [0, *np.mean(shares, axis=0)]

    panels = {
        f"{suite}, to {tolerance:.0e} of the gap": {
            solver: solved(solver, cases, tolerance)
            for solver in (*OUR_STYLES, *PLOTTED_PEERS)
            if all(gaps.runs(solver, case) for case in cases)
        }
        for suite, cases in suites.items()
        for tolerance in TOLERANCES.get(suite, ())
    }
    _draw(panels, path, "evaluations / (parameters + 1)", "share of problems solved", "linear")
