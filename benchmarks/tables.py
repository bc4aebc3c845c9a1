"""Markdown tables, and the pool that fills them."""

import concurrent.futures
import itertools
import multiprocessing
import os


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def in_parallel(function, jobs, processes=None):
    """Results in the order of `jobs`, each a tuple of arguments."""
    processes = processes or int(os.environ.get("ASKTELL_PROCESSES", 0)) or None
    context = multiprocessing.get_context("fork")
    with concurrent.futures.ProcessPoolExecutor(processes, context) as pool:
        yield from pool.map(function, *zip(*jobs, strict=True)) if jobs else ()
