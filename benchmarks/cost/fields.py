"""A fit of a field, in a process of its own: what its planning costs as the parameters grow."""

import itertools

from ..tables import print_table
from .size import printed_by

# Each output is a smooth average of the field. One product of the runs' table with itself is the
# peer that times go by, since any method that relates all runs to one another must pay that.
_FIELD = """
import json, time, numpy as np, asktell
from scipy import fft
rng = np.random.default_rng(0)
weights = 1 / (1 + np.arange(1000) / 10)
def simulate(x):
    return np.tanh(weights * fft.dct(x, norm="ortho")[:1000])
observed = simulate(rng.normal(0, 0.3, {size}))
match = asktell.Match(observed)
if {has_prior}:
    names, places = [f"x{{i}}" for i in range({size})], rng.random(({size}, 2))
    prior = asktell.Prior(names, places=places, length=0.2, sd=0.3)
    match = asktell.Match(observed, 0.01, prior=prior)
started = time.perf_counter()
opt = asktell.Optimizer(np.zeros({size}), budget=300, seed=1, objective=match)
made = time.perf_counter() - started
times = []
while True:
    started = time.perf_counter()
    if not (trials := opt.ask(1)):
        break
    planned = time.perf_counter() - started
    outputs, started = simulate(trials[0].x), time.perf_counter()
    opt.tell(trials[0], outputs)
    times.append(planned + time.perf_counter() - started)
times[0] += made
left = np.sum((simulate(opt.result().x) - observed) ** 2) / (observed @ observed)
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
del opt
table, started = rng.random((300, {size})), time.perf_counter()
table @ table.T
print(json.dumps([np.mean(times), max(times), time.perf_counter() - started, int(peak), left]))
"""


def print_fields():
    rows = []
    for has_prior, size in itertools.product((False, True), (1_000, 10_000, 100_000)):
        mean, most, peer, peak, left = printed_by(_FIELD.format(size=size, has_prior=has_prior))
        times = f"{mean:.2f} s, {mean / peer:.2g}x", f"{most:.1f} s"
        name = f"{size:,}" + ", with places" * has_prior
        rows.append([name, *times, f"{peak / 1e3:.0f} MB", f"{left:.2g}"])
    header = ["Parameters", "Planning a run", "The longest", "Peak", "Misfit left"]
    print_table("1,000 outputs in 300 runs, beside the products of those runs", header, rows)
