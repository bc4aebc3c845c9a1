"""The papers' tables, printed beside measured."""

import argparse

from . import circulant, rdsa, reuse, spall, spall_gains

PAPERS = {
    "circulant": circulant,
    "reuse": reuse,
    "spall": spall,
    "spall-gains": spall_gains,
    "rdsa": rdsa,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
parser.add_argument("--runs", type=int, help="for each figure, in place of each paper's default")
arguments = parser.parse_args()
for paper in arguments.only:
    PAPERS[paper].print_tables(arguments.runs)
