"""Set up a SUMO calibration: find 24 traffic flows from the counts on a 3 x 3 street grid.

    pip install eclipse-sumo
    python examples/sumo/prepare.py city && asktell run city/demand.toml

The counts are simulated from known flows, so that there is a right answer. asktell runs SUMO
itself, and matches its output to them street by street.
"""

import json
import math
import random
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import sumo

BINARIES = Path(sumo.SUMO_HOME, "bin")
GATES = [
    *((f"left{i}", f"A{i}") for i in range(3)),
    *((f"top{i}", f"{column}2") for i, column in enumerate("ABC")),
    *((f"right{i}", f"C{i}") for i in range(3)),
    *((f"bottom{i}", f"{column}0") for i, column in enumerate("ABC")),
]
FLOWS = {
    f"{origin[0]}_{GATES[(i + turn) % 12][0]}": (origin, GATES[(i + turn) % 12])
    for i, origin in enumerate(GATES)
    for turn in (4, 7)
}
COMMAND = [
    *(str(BINARIES / "sumo"), "-n", "{here}/grid.net.xml", "-r", "demand.xml", "--seed={seed}"),
    *("-a", "counters.xml", "--mesosim", "--end=2100", "--no-step-log"),
    "--xml-validation=never",
]
# SUMO would otherwise leave out a street that no vehicle used, and its count would have no partner.
COUNTERS = '<additional><edgeData id="all" file="counts.xml" excludeEmpty="false"/></additional>'
SETTINGS = """\
budget = 100
seed = 1

[parameters]    # vehicles a second
{parameters}
[simulator]
command = {command}
templates = {{ "demand.xml" = "demand.tmpl" }}
copy = ["counters.xml"]
timeout = 120

[outputs]
vehicles = {{ file = "counts.xml", xpath = "//edge/@left", all = true }}

[match]
file = "counted.csv"
on = "id"
sigma = "spread"
"""


def demand_template():
    flows = [
        f'  <flow id="{name}" begin="0" end="1800" from="{"".join(origin)}" '
        f'to="{"".join(reversed(goal))}" probability="{{{name}}}"/>\n'
        for name, (origin, goal) in FLOWS.items()
    ]
    return f"<routes>\n{''.join(flows)}</routes>\n"


def counted(folder, flows, days):
    """The mean number of vehicles that passed the end of each street that had any."""
    counts = {}
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "demand.xml").write_text(demand_template().format(**flows))
        Path(scratch, "counters.xml").write_text(COUNTERS)
        for day in days:
            command = [word.format(here=folder, seed=day) for word in COMMAND]
            subprocess.run(command, cwd=scratch, check=True)
            for edge in ElementTree.parse(Path(scratch, "counts.xml")).iter("edge"):
                counts.setdefault(edge.get("id"), []).append(int(edge.get("left")))
    return {edge: statistics.mean(each) for edge, each in counts.items() if any(each)}


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    grid = ["--grid", "--grid.number=3", "--grid.length=200", "--grid.attach-length=200"]
    subprocess.run([BINARIES / "netgenerate", *grid, "-o", folder / "grid.net.xml"], check=True)
    (folder / "demand.tmpl").write_text(demand_template())
    (folder / "counters.xml").write_text(COUNTERS)
    rng = random.Random(0)
    truth = {name: rng.uniform(20, 200) / 3600 for name in FLOWS}
    rows = [
        f"{edge},{count},{math.sqrt(count):.1f}\n"
        for edge, count in counted(folder, truth, range(10)).items()
    ]
    (folder / "counted.csv").write_text("".join(["id,vehicles,spread\n", *rows]))
    parameters = "".join(f"{n} = {{ start = 0.014, low = 0.001, high = 0.08 }}\n" for n in FLOWS)
    settings = SETTINGS.format(parameters=parameters, command=json.dumps(COMMAND))
    (folder / "demand.toml").write_text(settings)
