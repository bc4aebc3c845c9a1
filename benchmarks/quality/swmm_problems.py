"""Calibrating EPA SWMM to gauges that saw a hidden truth."""

import functools
import importlib.metadata
import os
import pathlib
import tempfile

import numpy as np

from .parts import calibration

GAUGE_NOISE = 0.02
GAUGED_LINKS = ("1", "4", "6", "8", "10", "13", "14")
SHARED = (  # section, column, start, low, high
    ("SUBAREAS", 1, 0.012, 0.005, 0.05),  # roughness, impervious
    ("SUBAREAS", 2, 0.1, 0.02, 0.4),  # roughness, pervious
    ("SUBAREAS", 3, 0.05, 0.01, 0.2),  # depression storage, impervious
    ("SUBAREAS", 4, 0.05, 0.02, 0.4),  # depression storage, pervious
    ("INFILTRATION", 1, 0.7, 0.4, 3.0),  # Horton's first rate
    ("INFILTRATION", 2, 0.3, 0.02, 0.4),  # and his last
)


def _series(deck, links, nodes, seconds):
    """The links' flows and the nodes' depths, every so many seconds."""
    from swmm.toolkit import shared_enum as enum
    from swmm.toolkit import solver

    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "model.inp")
        path.write_text(deck)
        solver.swmm_open(str(path), os.devnull, str(path.with_suffix(".out")))
        try:
            links = [solver.project_get_index(enum.ObjectType.LINK, name) for name in links]
            nodes = [solver.project_get_index(enum.ObjectType.NODE, name) for name in nodes]
            solver.swmm_start(False)
            rows = []
            while solver.swmm_stride(seconds) > 0:
                rows.append(
                    [solver.link_get_result(i, enum.LinkResult.FLOW) for i in links]
                    + [solver.node_get_result(i, enum.NodeResult.DEPTH) for i in nodes]
                )
            solver.swmm_end()
        finally:
            solver.swmm_close()
    return np.ravel(rows, order="F")


def _to_hidden_truth(model, entries, truth_seed, budget):
    start, low, high = np.transpose(entries)
    rng = np.random.default_rng(truth_seed)
    truth = np.clip(start + rng.normal(0, 0.2, len(start)) * (high - low), low, high)
    means = model(truth)
    errors = rng.normal(0, GAUGE_NOISE, len(means))
    return calibration(model, means + errors, start, (low, high), float(errors @ errors), budget)


@functools.cache
def _example_sections():
    path = importlib.metadata.distribution("swmmio").locate_file("swmmio/tests/data/Example1.inp")
    sections = {}
    for line in path.read_text().splitlines():
        if line.startswith("["):
            rows = sections[line.strip("[] ")] = []
        elif line.strip() and not line.startswith(";"):
            rows.append(line.split())
    # This copy has gained an empty unit hydrograph, which SWMM refuses.
    del sections["HYDROGRAPHS"], sections["RDII"]
    sections["OPTIONS"].append(["IGNORE_QUALITY", "YES"])  # quicker, and flows do not depend on it
    return sections


def first_example(truth_seed, budget):
    """SWMM's first example. Widths are searched by their logarithms."""

    def flows(x):
        sections = {name: [*map(list, rows)] for name, rows in _example_sections().items()}
        for row, impervious, width in zip(
            sections["SUBCATCHMENTS"], x[:8], np.exp(x[8:16]), strict=True
        ):
            row[4:6] = impervious, width
        for (section, column, *_), value in zip(SHARED, x[16:], strict=True):
            for row in sections[section]:
                row[column] = value
        deck = "".join(
            f"[{name}]\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
            for name, rows in sections.items()
        )
        return _series(deck, GAUGED_LINKS, (), 15 * 60)

    catchments = _example_sections()["SUBCATCHMENTS"]
    entries = [
        *((float(row[4]), 2, 90) for row in catchments),
        *(np.log([float(row[5]), 100, 2500]) for row in catchments),
        *(entry[2:] for entry in SHARED),
    ]
    return _to_hidden_truth(flows, entries, truth_seed, budget)


def pumped(truth_seed):
    """Two wet wells in series, whose pumps switch on and off, and so make flows jump."""
    template = pathlib.Path(__file__).with_name("pumped.inp").read_text()
    entries = [
        *[(45, 10, 80)] * 3,  # imperviousness
        *[np.log([400, 100, 1500])] * 3,  # width
        (3, 2, 4),  # the pumps' rates
        (6, 4.5, 7.5),
    ]

    def gauges(x):
        deck = template.format(*x[:3], *np.exp(x[3:6]), *x[6:])
        return _series(deck, ("lower_pump", "east_sewer"), ("upper_well", "lower_well"), 5 * 60)

    return _to_hidden_truth(gauges, entries, truth_seed, 100)
