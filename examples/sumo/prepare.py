"""Set up a SUMO calibration: find 24 traffic flows from the counts on a 3 x 3 street grid.

    pip install eclipse-sumo
    python examples/sumo/prepare.py city && asktell run city/demand.toml

The "observed" counts are simulated from known flows, so that there is a right answer.
"""

import json
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import sumo
from misfit import detector_counts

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


def demand_template():
    """Flows are in vehicles an hour. SUMO takes a rate a second, which `misfit` works out."""
    flows = [
        f'  <flow id="{name}" begin="0" end="1800" from="{"".join(origin)}" '
        f'to="{"".join(reversed(goal))}" hourly="{{{name}}}"/>\n'
        for name, (origin, goal) in FLOWS.items()
    ]
    return f"<routes>\n{''.join(flows)}</routes>\n"


def observed_counts(folder):
    rng = random.Random(0)
    demand = demand_template().format(**{name: rng.uniform(20, 200) for name in FLOWS})
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "demand.xml").write_text(demand)
        days = [detector_counts(BINARIES / "sumo", folder, Path(scratch), day) for day in range(10)]
    return {edge: sum(day.get(edge, 0) for day in days) / len(days) for edge in days[0]}


def settings():
    command = [sys.executable, "{here}/misfit.py", str(BINARIES / "sumo"), "{here}", "{seed}"]
    parameters = "".join(f"{name} = {{ start = 50, low = 5, high = 300 }}\n" for name in FLOWS)
    return (
        f"budget = 400\nseed = 1\nworkers = 2\n\n[parameters]\n{parameters}\n[simulator]\n"
        f"command = {json.dumps(command)}\n"
        'templates = { "demand.xml" = "demand.tmpl" }\ntimeout = 120\n'
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    grid = ["--grid", "--grid.number=3", "--grid.length=200", "--grid.attach-length=200"]
    subprocess.run([BINARIES / "netgenerate", *grid, "-o", folder / "grid.net.xml"], check=True)
    shutil.copy(Path(__file__).with_name("misfit.py"), folder)
    (folder / "demand.tmpl").write_text(demand_template())
    (folder / "observed.json").write_text(json.dumps(observed_counts(folder)))
    (folder / "demand.toml").write_text(settings())
