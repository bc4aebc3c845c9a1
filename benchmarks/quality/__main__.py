"""How much of the gap auto leaves, beside its peers."""

import argparse

from ..tables import in_parallel
from . import promises, scores
from .ours import ABLATIONS
from .peers import PEERS, takes_part
from .runs import add_to_cache, cached_runs, scored_run
from .suites import SUITES, cases, problem_named

PEER_RUNS = 5


def repeats(name, usual):
    """The shortest runs scatter most and cost least, so every solver gets more of them."""
    return range(usual * (3 if problem_named(name).budget <= 50 else 1))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
parser.add_argument("--runs", type=int, default=7, help="of auto, for each case")
parser.add_argument("--ablations", action="store_true", help="only auto, less one part at a time")
parser.add_argument("--promises", action="store_true", help="only coverage and extension")
parser.add_argument("--plot", help="where to write the progress plot")
arguments = parser.parse_args()

if arguments.promises:
    promises.print_coverage()
    promises.print_extension()
    parser.exit()

chosen = [case for suite in arguments.suites for case in cases(suite)]
if arguments.ablations:
    # With the seed obeyed, most cases end at the floor with or without a part.
    chosen = [(name, obeys) for name, obeys in chosen if not obeys]
    runs = range(arguments.runs)
    jobs = [(ours, *case, run) for ours in ("auto", *ABLATIONS) for case in chosen for run in runs]
    gaps = scores.Gaps([*cached_runs(), *in_parallel(scored_run, jobs)])
    scores.print_ablations(gaps, ABLATIONS, chosen)
    parser.exit()

cached = {(run["solver"], run["problem"], run["obeys"], run["run"]) for run in cached_runs()}
wanted = [
    (peer, name, obeys, run)
    for peer in PEERS
    for name, obeys in chosen
    for run in repeats(name, PEER_RUNS)
    if takes_part(peer, problem_named(name))
]
for record in in_parallel(scored_run, [job for job in wanted if job not in cached]):
    add_to_cache(record)

ours = ["auto", "auto x16"]
jobs = [
    (solver, *case, run)
    for solver in ours
    for case in chosen
    for run in repeats(case[0], arguments.runs)
]
gaps = scores.Gaps([*cached_runs(), *in_parallel(scored_run, jobs)])
scores.print_scores(gaps, [*ours, *PEERS], arguments.suites)
for suite in arguments.suites:
    scores.print_cases(gaps, suite)
if arguments.plot:
    scores.plot(gaps, arguments.plot)
