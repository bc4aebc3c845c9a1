"""Run SUMO on demand.xml, and print the mean squared error of the detector counts."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree


def detector_counts(program, city, folder, seed):
    """The vehicles that passed along each street, from SUMO's edge detectors."""
    demand = ElementTree.parse(folder / "demand.xml")
    for flow in demand.iter("flow"):
        flow.set("probability", str(float(flow.attrib.pop("hourly")) / 3600))
    demand.write(folder / "routes.xml")
    files = ["-n", city / "grid.net.xml", "-r", "routes.xml", "--edgedata-output", "counts.xml"]
    options = ["--mesosim", "--end=2100", "--no-step-log", "--xml-validation=never"]
    subprocess.run([program, *files, *options, f"--seed={seed}"], cwd=folder, check=True)
    edges = ElementTree.parse(folder / "counts.xml").iter("edge")
    return {edge.get("id"): int(edge.get("left")) + int(edge.get("arrived")) for edge in edges}


if __name__ == "__main__":
    program, city, seed = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
    observed = json.loads((city / "observed.json").read_text())
    counts = detector_counts(program, city, Path.cwd(), seed)
    print(
        sum((counts.get(edge, 0) - count) ** 2 for edge, count in observed.items()) / len(observed)
    )
