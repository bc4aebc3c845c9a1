"""What asynchronous steps gain when run times vary, on a virtual clock."""

import argparse

import numpy as np

from ..quality.runs import cached_runs
from ..quality.scores import Gaps, paired_ratio
from ..tables import in_parallel, print_table
from .contests import CONTESTS, PEERS, contest

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--contests", nargs="+", choices=CONTESTS, default=list(CONTESTS))
parser.add_argument("--workers", type=int, default=8)
parser.add_argument("--runs", type=int, default=3, help="for each case")
parser.add_argument("--every", type=int, default=1, help="take only every so many cases")
parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
parser.add_argument("--processes", type=int, help="the default is one for each core")
arguments = parser.parse_args()


def row(name):
    cases = CONTESTS[name].cases[:: arguments.every]
    rest = arguments.workers, arguments.peers
    jobs = [(name, case, number, *rest) for case in cases for number in range(arguments.runs)]
    runs, shares = zip(*in_parallel(contest, jobs, arguments.processes), strict=True)
    gaps = Gaps([*cached_runs(), *(run for own in runs for run in own)])

    def ratio(ours, theirs):
        return paired_ratio((gaps.by_seed(ours, c), gaps.by_seed(theirs, c)) for c in cases)

    solvers = ["blocks", "same time", *(f"{peer} on the clock" for peer in PEERS)]
    scores = [gaps.score(solver, cases) for solver in solvers]
    used = [np.mean([own[way] for own in shares]) for way in ("blocks", "same runs")]
    return [
        name,
        *(f"{score:.2g}" if score else "" for score in scores),
        ratio("same time", "blocks"),
        ratio("same runs", "blocks, whole"),
        *(f"{100 * share:.0f} %" for share in used),
    ]


print_table(
    f"With {arguments.workers} workers: scores at one time, ratios to the blocks, and time used",
    [
        *("Contest", "Blocks", "Asynchronous", *PEERS),
        *("At the same time", "After the same runs", "Used in blocks", "Used asynchronously"),
    ],
    map(row, arguments.contests),
)
