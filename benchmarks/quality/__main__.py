"""How much of the gap auto leaves, beside its peers."""

import argparse
import fnmatch
import sys

from ..tables import in_parallel
from . import promises, scores
from .ours import COMMITS, OURS, release_in_use
from .peers import DETERMINISTIC, PEERS, takes_part
from .runs import add_to_cache, cached_runs, forget_outdated, scored_run
from .suites import SUITES, cases

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
parser.add_argument("--problems", nargs="+", default=["*"], help="names, or patterns with *")
parser.add_argument("--solvers", nargs="+", choices=OURS | PEERS, help="run only these")
parser.add_argument("--runs", type=int, default=7, help="of ours, for each case")
parser.add_argument("--first-run", type=int, default=0, help="of ours: another gives other seeds")
parser.add_argument("--cached-peers", action="store_true", help="run no peer that is not cached")
parser.add_argument("--processes", type=int, help="the default is one for each core")
parser.add_argument(
    "--release", metavar="FOLDER", help="cache runs of the release in this checkout"
)
parser.add_argument("--ablations", nargs="*", help="only auto, less one part at a time")
parser.add_argument(
    "--promises", nargs="*", choices=promises.PARTS, help="only these, or all of them"
)
parser.add_argument("--plot", help="where to write the progress plot of the long and hard suites")
parser.add_argument("--profiles", help="where to write the data profiles of exact and noisy")
arguments = parser.parse_args()


def repeats(case, usual, first=0):
    """The hard suite's shortest runs scatter most and cost least, so every solver gets more."""
    return range(
        first, first + usual * (3 if case.name.endswith("@50") and case.problem.noisy else 1)
    )


def our_runs(pairs):
    plotting = bool(arguments.plot or arguments.profiles)
    jobs = [
        (solver, case, number, plotting)
        for solver, case in pairs
        for number in repeats(case, arguments.runs, arguments.first_run)
    ]
    return list(in_parallel(scored_run, jobs, arguments.processes))


def ours_for(case):
    solvers = [name for name in arguments.solvers or SUITES[case.suite].ours if name in OURS]
    return [name for name in solvers if case.problem.observed is not None or "match" not in name]


def peers_for(case):
    peers = arguments.solvers or SUITES[case.suite].peers
    if arguments.release:
        peers = [peer for peer in PEERS if peer.split()[0] == release_in_use()]
    else:
        peers = [peer for peer in peers if peer.split()[0] not in COMMITS]
    return [peer for peer in peers if peer in PEERS and takes_part(peer, case.problem)]


def run_missing_peers(chosen):
    cached = {run[:4] for run in cached_runs()}
    jobs = []
    for case in chosen:
        for peer in peers_for(case):
            always_alike = peer in DETERMINISTIC and not case.problem.noisy
            usual = arguments.runs if arguments.release else SUITES[case.suite].peer_runs
            numbers = repeats(case, 1 if always_alike else usual)
            jobs += [(peer, case, n) for n in numbers if (peer, *case[1:], n) not in cached]
    for run in in_parallel(scored_run, jobs, arguments.processes):
        add_to_cache(run)


def print_ablations(chosen):
    from .ablations import ABLATIONS

    names = [f"no {part}" for part in arguments.ablations] or list(ABLATIONS)
    # With the seed obeyed, most noisy cases end at the floor with or without a part.
    wholes = {
        case: "auto" if case.problem.observed is None or arguments.solvers == ["auto"] else "match"
        for case in chosen
        if case.obeys_seed == SUITES[case.suite].seeds[-1]
    }
    endings = ["", *(f"/{name}" for name in names)]
    runs = our_runs((whole + ending, case) for case, whole in wholes.items() for ending in endings)
    scores.print_ablations(scores.Gaps([*cached_runs(), *runs]), names, wholes)


def is_chosen(case):
    return any(fnmatch.fnmatchcase(case.name, pattern) for pattern in arguments.problems)


if arguments.release:
    sys.path.insert(0, arguments.release)
    if release_in_use() not in COMMITS:
        parser.error(f"no release of {', '.join(COMMITS)} was imported from {arguments.release}")
if arguments.promises is not None:
    for part in arguments.promises or promises.PARTS:
        promises.PARTS[part]()
    parser.exit()

suites = {
    suite: found for suite in arguments.suites if (found := [*filter(is_chosen, cases(suite))])
}
chosen = [case for found in suites.values() for case in found]
if not chosen:
    parser.error("no problem of these suites has such a name")
forget_outdated(chosen)
if arguments.ablations is not None:
    print_ablations(chosen)
    parser.exit()

if not arguments.cached_peers:
    run_missing_peers(chosen)
pairs = [] if arguments.release else [(name, case) for case in chosen for name in ours_for(case)]
gaps = scores.Gaps([*cached_runs(), *our_runs(pairs)])
solvers = [*OURS, *PEERS]
for found in suites.values():
    scores.print_cases(gaps, solvers, found)
    if found[0].problem.has_limits:
        scores.print_feasibility(gaps, solvers, found)
scores.print_scores(gaps, solvers, suites)
scores.print_against_release(gaps, suites)
scores.print_against_plain(gaps, solvers, suites)
if arguments.plot or arguments.profiles:
    from . import plots

    if arguments.plot:
        plots.progress(gaps, chosen, arguments.plot)
    if arguments.profiles:
        plots.data_profiles(gaps, suites, arguments.profiles)
