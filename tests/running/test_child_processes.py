"""Simulators that start processes behave as they do outside asktell."""

import multiprocessing
import signal
import subprocess
import sys
import time

import pytest

import asktell

SCRIPT = """
import dataclasses, multiprocessing, sys
import asktell

@dataclasses.dataclass
class Day:
    demand: float

def replicate(day):
    return Day(day.demand ** 2)

def simulate(x):
    with multiprocessing.Pool(1) as pool:
        return sum(day.demand for day in pool.map(replicate, [Day(x[0]), Day(2.0)]))

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    settings = {"budget": 2, "method": asktell.Method("SPSA", a=0.1, c=0.5), "seed": 1}
    result = asktell.minimize(simulate, [1.0], **settings, **eval(sys.argv[2]))
    print(result.failures, round(result.x[0], 9))
"""


@pytest.mark.parametrize(
    ("start_method", "place", "launch"),
    [
        ("fork", "{}", ["model.py"]),
        ("fork", "{'workers': 2}", ["model.py"]),
        ("spawn", "{'timeout': 60}", ["model.py"]),
        ("forkserver", "{'timeout': 60}", ["-m", "model"]),
    ],
)
def test_a_scripts_simulator_may_use_a_pool(tmp_path, start_method, place, launch):
    (tmp_path / "model.py").write_text(SCRIPT)
    command = [sys.executable, *launch, start_method, place]
    outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    method = asktell.Method("SPSA", a=0.1, c=0.5)
    plain = asktell.minimize(lambda x: x[0] ** 2 + 4, [1.0], budget=2, method=method, seed=1)
    assert (outcome.stdout, outcome.stderr) == (f"0 {round(plain.x[0], 9)}\n", "")


def test_a_forked_child_ends_by_sigterm_even_in_its_first_moment():
    statuses = []

    def simulate(x):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(20,))
        child.start()
        child.terminate()
        child.join()
        statuses.append(child.exitcode)
        return x[0]

    asktell.minimize(simulate, [1.0], budget=20, method="SPSA", seed=1)
    assert set(statuses) == {-signal.SIGTERM}
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, [])


def test_a_large_model_that_is_cached_in_a_worker_is_loaded_once(tmp_path):
    pytest.importorskip("psutil")  # only with it does loky watch a worker's memory

    def simulate(x):
        if not hasattr(sys, "cached_model"):
            sys.cached_model = b"m" * 320_000_000
            with (tmp_path / "loads").open("a") as loads:
                loads.write("x")
        time.sleep(1.05)  # loky looks once a second
        return x @ x

    asktell.minimize(simulate, [1.0], budget=3, seed=1, timeout=60)
    assert (tmp_path / "loads").read_text() == "x"
