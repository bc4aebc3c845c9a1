"""Calibrating the pipes of EPANET's Net3 to pressures. Its pumps switch, so the pressures jump."""

import functools
import importlib.metadata
import os

import numpy as np

from .parts import calibration

GROUPS, GAUGES, HOURS, GAUGE_NOISE = 12, 10, 24, 0.05


@functools.cache
def _network(process):
    """It stays open, in each process apart. Also the pipes by group, and the gauged junctions."""
    from wntr.epanet.toolkit import ENepanet
    from wntr.epanet.util import EN

    path = importlib.metadata.distribution("wntr").locate_file("wntr/library/networks/Net3.inp")
    toolkit = ENepanet()
    toolkit.ENopen(str(path), os.devnull, "")
    toolkit.ENsettimeparam(EN.DURATION, 3600 * HOURS)
    links, nodes = (range(1, 1 + toolkit.ENgetcount(own)) for own in (EN.LINKCOUNT, EN.NODECOUNT))
    pipes = [i for i in links if toolkit.ENgetlinktype(i) == EN.PIPE]
    junctions = [i for i in nodes if toolkit.ENgetnodetype(i) == EN.JUNCTION]
    gauged = junctions[4 :: len(junctions) // GAUGES][:GAUGES]
    return toolkit, [own.tolist() for own in np.array_split(pipes, GROUPS)], gauged


def pressures(roughnesses):
    """Hour by hour, in metres."""
    from wntr.epanet.util import EN

    toolkit, groups, gauged = _network(os.getpid())
    for pipes, roughness in zip(groups, roughnesses, strict=True):
        for pipe in pipes:
            toolkit.ENsetlinkvalue(pipe, EN.ROUGHNESS, float(roughness))
    toolkit.ENopenH()
    toolkit.ENinitH(10)  # from the first flows, so that no run depends on the one before
    rows, step = [], 1
    while step:
        if toolkit.ENrunH() % 3600 == 0:
            rows.append([toolkit.ENgetnodevalue(i, EN.PRESSURE) for i in gauged])
        step = toolkit.ENnextH()
    toolkit.ENcloseH()
    return 0.7031 * np.ravel(rows, order="F")  # from pounds a square inch


def net3(truth_seed):
    rng = np.random.default_rng([3, truth_seed])
    means = pressures(rng.uniform(80, 140, GROUPS))
    errors = rng.normal(0, GAUGE_NOISE, len(means))
    return calibration(pressures, means + errors, [130] * GROUPS, (60, 150), errors @ errors, 100)
