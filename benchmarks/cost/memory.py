"""Peak resident memory, each run in a process of its own."""

import subprocess
import sys

from ..tables import print_table

_OURS = """
import tempfile, numpy as np, asktell
opt = asktell.Optimizer(np.ones({size}), budget=10**6, seed=1, method={method!r})
for _ in range({count}):
    [trial] = opt.ask(1)
    opt.tell(trial, trial.x @ trial.x)
with tempfile.TemporaryDirectory() as folder:
    opt.save(folder + "/run")
    del opt, trial
    asktell.Optimizer.load(folder + "/run")
"""
_PEER = """
import numpy as np, noisyopt
noisyopt.minimizeSPSA(lambda x: x @ x, np.ones(10**6), niter=50, paired=False, a=1e-7)
"""
_PEAK = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"


def peak_megabytes(script):
    return int(subprocess.check_output([sys.executable, "-c", script + _PEAK])) * 1024 / 1e6


def print_memory():
    peer = peak_megabytes(_PEER)
    rows = [["noisyopt", f"{peer:.0f} MB", "1x"]]
    for method in ("auto", "SPSA2-1UH", "DSPKW-2C"):
        peak = peak_megabytes(_OURS.format(size=10**6, method=method, count=100))
        rows.append([method, f"{peak:.0f} MB", f"{peak / peer:.1f}x"])
    print_table(
        "A million parameters: 100 evaluations, a save and a load",
        ["", "Peak", "Of noisyopt's"],
        rows,
    )
    counts = (1000, 2 * 3**10 + 100)
    peaks = [peak_megabytes(_OURS.format(size=10, method="2RDSA-Lex-DP", count=n)) for n in counts]
    print_table(
        "2RDSA-Lex-DP on 10 parameters",
        [f"After {n:,} evaluations" for n in counts],
        [[f"{peak:.1f} MB" for peak in peaks]],
    )
