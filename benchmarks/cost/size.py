"""Many outputs, many parameters and long histories, each run in a process of its own."""

import json
import subprocess
import sys

from ..tables import print_table

# A run of the model is one product of a matrix and a vector, which is the peer that times go by.
_CALIBRATION = """
import json, tempfile, time, numpy as np, asktell
rng = np.random.default_rng(0)
matrix, truth = rng.standard_normal(({outputs}, {size})) / {size} ** 0.5, rng.normal(0, 0.3, {size})
objective = asktell.Match(np.tanh(matrix @ truth))
opt = asktell.Optimizer(np.zeros({size}), budget={budget}, seed=1, objective=objective)
asks, tells, peer = [], [], []
def timed(times, call, *arguments):
    started = time.perf_counter()
    found = call(*arguments)
    times.append(time.perf_counter() - started)
    return found
with tempfile.TemporaryDirectory() as folder, asktell.Campaign.create(folder, opt) as campaign:
    while trials := timed(asks, campaign.ask, 1):
        timed(tells, campaign.tell, trials[0], np.tanh(matrix @ trials[0].x))
timed(peer, np.linalg.lstsq, matrix, matrix[:, 0])
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
quarter = len(tells) // 4
late = (sum(asks[-quarter:]) + sum(tells[-quarter:])) / quarter
first, last = np.median(tells[:quarter]), np.median(tells[-quarter:])
print(json.dumps([late, peer[0], first, last, int(peak)]))
"""
_REPORT = """
import os, tempfile, time, numpy as np, asktell, asktell_adapters, matplotlib.figure
os.fsync = lambda descriptor: None  # only the reading is timed
opt = asktell.Optimizer(np.ones(200), budget=100_000, seed=1, method="SPSA", parallel=64)
with tempfile.TemporaryDirectory() as folder:
    with asktell.Campaign.create(folder + "/c", opt) as campaign:
        while trials := campaign.ask():
            for trial in trials:
                campaign.tell(trial, trial.x @ trial.x + trial.seed % 7)
    started = time.perf_counter()
    asktell_adapters.report(folder + "/c")
    print(time.perf_counter() - started)
"""


def printed_by(script):
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def print_size():
    rows = []
    for size, outputs, budget in ((100, 10_000, 200), (10, 100_000, 100), (5, 1_000_000, 30)):
        script = _CALIBRATION.format(size=size, outputs=outputs, budget=budget)
        late, peer, first, last, peak = printed_by(script)
        rows.append(
            [
                size,
                f"{outputs:,}",
                budget,
                f"{late:.2f} s, {late / peer:.0f}x",
                f"{first * 1e3:.1f} ms, {last * 1e3:.1f} ms",
                f"{peak / 1e3:.0f} MB",
            ]
        )
    header = ["Parameters", "Outputs", "Runs", "Ask and tell, late", "Tell, early and late", "Peak"]
    print_table("A Match in a campaign, beside one least-squares solve of its size", header, rows)
    print(f"\nThe report of 100,000 runs on 200 parameters takes {printed_by(_REPORT):.1f} s")
