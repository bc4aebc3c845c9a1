"""The examples that drive a real program from one TOML file, run as a user would run them."""

import csv
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import optimize

from helpers import ROOT, needs

EXAMPLES = ROOT / "examples"


@pytest.fixture
def example(cli, monkeypatch):
    """Goes into a copy of an example's folder, with this Python first on the path."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    def enter(name):
        ignored = shutil.ignore_patterns("*.campaign")
        monkeypatch.chdir(shutil.copytree(EXAMPLES / name, "my example", ignore=ignored))

    return enter


def outcome(cli, file):
    cli("check", file, "--once")
    print(cli("run", file).stdout)
    return json.loads(cli("status", file, "--json").stdout)


def test_a_queue_in_c(cli, example):
    needs("cc")
    example("queue_c")
    subprocess.run(["cc", "-O2", "-o", "queue", "queue.c", "-lm"], check=True)
    assert outcome(cli, "queue.toml")["improvement_interval"][0] > 0


def yearly_cost(thicknesses):
    radii = 0.05 + np.cumsum([0, *thicknesses])
    layers = np.diff(np.log(radii)) @ [1 / 0.021, 1 / 0.055]
    loss = 2 * np.pi * 335 / (layers + 0.1 / radii[-1])
    return 0.04 * 8.76 * loss + np.pi * np.diff(radii**2) @ [1500, 120]


def test_fixed_columns_in_fortran(cli, example):
    needs("gfortran")
    example("fortran_deck")
    subprocess.run(["gfortran", "pipe.f90", "-o", "pipe"], check=True)
    found = outcome(cli, "pipe.toml")
    best = optimize.minimize(yearly_cost, [0.06, 0.03], bounds=[(0, 0.1), (0, 0.3)])
    assert found["value"] == pytest.approx(yearly_cost(found["params"].values()), rel=1e-4)
    assert found["value"] == pytest.approx(best.fun, rel=0.005)


def test_a_circuit_under_constraints_in_ngspice(cli, example):
    needs("ngspice")
    example("ngspice")
    found = outcome(cli, "amplifier.toml")
    script = cli("export", "amplifier.toml", "answer").stdout
    printed = subprocess.check_output(["sh", "-c", script], text=True)
    measured = {name: float(x) for name, x in re.findall(r"(?m)^(\w+) = (\S+)", printed)}
    assert found["feasible"]
    assert measured["gain"] >= 20
    assert measured["kilohertz"] >= 200
    assert min(measured["swing"], measured["headroom"]) >= 3
    assert measured["milliwatts"] < 12  # the start takes 36, with too little gain


@pytest.mark.slow
def test_swmm_calibration(cli, example):
    example("swmm")
    found, text = outcome(cli, "catchment.toml"), Path("catchment.toml").read_text()
    truth = dict(
        zip(tomllib.loads(text)["parameters"], re.findall(r"} +# ([\d.]+)", text), strict=True)
    )
    assert found["failures"] == 0
    assert found["value"] < 1.5 * 104  # so many readings, each with noise of one sigma
    assert found["params"] == pytest.approx({k: float(v) for k, v in truth.items()}, rel=0.15)


@pytest.mark.slow
def test_sumo_calibration(cli):
    script = EXAMPLES / "sumo/prepare.py"
    subprocess.run([sys.executable, script, "city"], check=True)
    found = outcome(cli, "city/demand.toml")
    assert (len(found["params"]), found["evaluations"], found["failures"]) == (24, 100, 0)
    with open("city/counted.csv") as file:
        observed = {row["id"]: float(row["vehicles"]) for row in csv.DictReader(file)}

    def error(flows):
        counts = runpy.run_path(script)["counted"](Path("city").absolute(), flows, range(50, 60))
        return np.sqrt(np.mean([(counts.get(edge, 0) - n) ** 2 for edge, n in observed.items()]))

    before, after = error(dict.fromkeys(found["params"], 0.014)), error(found["params"])
    print(f"the error of the counts, over new seeds, fell from {before:.1f} to {after:.1f}")
    assert after < before / 6


@pytest.mark.slow
def test_sumos_loop_detectors(cli):
    """Counts and speeds by detector and time. Where no vehicle passed, SUMO's speed is -1."""
    import sumo

    binaries = Path(sumo.SUMO_HOME, "bin")
    grid = ["--grid", "--grid.x-number=3", "--grid.y-number=1", "--grid.length=500"]
    subprocess.run([binaries / "netgenerate", *grid, "-o", "road.xml"], check=True)
    Path("demand.tmpl").write_text(
        '<routes><vType id="car" maxSpeed="{top}"/><flow id="f" type="car" begin="0" end="1800" '
        'from="A0B0" to="B0C0" vehsPerHour="{flow}"/></routes>'
    )
    loop = '<inductionLoop id="{}" lane="{}_0" pos="250" period="300" file="loops.xml"/>'
    loops = loop.format("west", "A0B0") + loop.format("east", "B0C0")
    Path("detectors.xml").write_text(f"<additional>{loops}</additional>")
    command = [str(binaries / "sumo"), "-n", "{here}/road.xml", "-r", "demand.xml", "-a"]
    command += ["detectors.xml", "--end=2400", "--seed={seed}", "--xml-validation=never"]
    Path("demand.xml").write_text(Path("demand.tmpl").read_text().format(top=9, flow=400))
    subprocess.run([word.format(here=".", seed=1) for word in command], check=True)
    rows = [own.attrib for own in ElementTree.parse("loops.xml").iter("interval")]
    assert rows[-1]["speed"] == "-1.00"
    lines = (f"{r['id']},{float(r['begin']):g},{r['nVehContrib']},{r['speed']}\n" for r in rows)
    Path("counted.csv").write_text("id,begin,count,speed\n" + "".join(lines))
    Path("road.toml").write_text(f"""budget = 40
seed = 1
[parameters]
top = {{ start = 12.0, low = 5, high = 13 }}
flow = {{ start = 150.0, low = 50, high = 900 }}
[simulator]
command = {json.dumps(command)}
templates = {{ "demand.xml" = "demand.tmpl" }}
copy = ["detectors.xml"]
[outputs]
count = {{ file = "loops.xml", xpath = "//interval/@nVehContrib", all = true }}
speed = {{ file = "loops.xml", xpath = "//interval/@speed", all = true, missing = -1, fill = 9 }}
[match]
file = "counted.csv"
on = ["id", "begin"]
missing = -1
sigma = {{ count = 1, speed = 0.2 }}
""")
    found = outcome(cli, "road.toml")
    assert found["params"] == pytest.approx({"top": 9, "flow": 400}, rel=0.03)
    assert (found["failures"], found["fit"]["speed"]["count"]) == (0, 14)
