"""The adapters, against the real packages."""

import subprocess
import sys

import numpy as np
import pytest
from gest_api.vocs import VOCS
from scipy import optimize

import asktell
from asktell_adapters.gest import Generator
from asktell_adapters.scipy import method

OPTIONS = {"budget": 200, "seed": 1}


def shifted(x, centre):
    return np.sum((x - centre) ** 2)


@pytest.mark.parametrize("bounds", [[(0, None), (0, None)], optimize.Bounds(0, np.inf)])
def test_scipy_with_raw_bounds_float32_and_unknown_options(bounds):
    start = np.array([3, 3], np.float32)
    found = optimize.minimize(
        shifted, start, ([1, -1],), method, bounds=bounds, tol=1, options=OPTIONS | {"disp": 1}
    )
    assert found.x == pytest.approx([1, 0], abs=0.02)
    assert (found.success, found.status, found.fun) == (True, 0, shifted(found.x, [1, -1]))
    assert found.nfev <= 200
    assert start.tolist() == [3, 3]


def test_scipy_passes_seeds_and_takes_a_method():
    seeds = []
    options = OPTIONS | {"method": asktell.Method("SPSA", a=0.1, c=0.1)}
    found = optimize.minimize(
        lambda x, seed: seeds.append(seed) or x @ x, [1.0], method=method, options=options
    )
    assert found.nit == len(set(seeds)) == 100


def test_scipy_callbacks():
    points = []

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = optimize.minimize(shifted, [3.0], (0,), method, callback=stop, options=OPTIONS)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 3)
    found = optimize.minimize(
        shifted, [3.0], (0,), method, callback=lambda xk: points.append(xk), options=OPTIONS
    )
    assert np.shape(points) == (found.nit, 1)


def test_scipy_refuses_constraints_and_needs_a_budget():
    with pytest.raises(ValueError, match="constraints"):
        optimize.minimize(
            np.sum, [1.0], method=method, constraints={"type": "eq", "fun": np.sum}, options=OPTIONS
        )
    with pytest.raises(ValueError, match="budget"):
        optimize.minimize(np.sum, [1.0], method=method)


def test_gest_contract():
    vocs = VOCS(
        variables={"x": [0, 4], "n": {1, 2, 4, 8, 16}},
        objectives={"f": "MAXIMIZE"},
        constants={"k": 7},
    )
    generator = Generator(vocs, budget=120, seed=1, parallel=4, seed_name="seed")
    with pytest.raises(ValueError, match="points are ready"):
        generator.suggest(500)
    with pytest.raises(ValueError, match="never suggested"):
        generator.ingest([{"_id": 9999, "f": 1.0}])
    generator.ingest([{"x": 1.0, "n": 2, "f": 1.0}])
    for _ in range(30):
        points = generator.suggest(4)
        assert [set(point) for point in points] == [{"x", "n", "k", "_id", "seed"}] * 4
        generator.ingest(
            [p | {"f": -((p["x"] - 1) ** 2) - np.log2(p["n"] / 8) ** 2} for p in points]
        )
    assert generator.recommendation() == pytest.approx({"x": 1, "n": 8, "k": 7}, abs=0.1)


@pytest.mark.parametrize(
    "change",
    [
        {"objectives": {"f": "EXPLORE"}},
        {"objectives": {"f": "MINIMIZE", "g": "MINIMIZE"}},
        {"constraints": {"c": ["LESS_THAN", 0]}},
        {"variables": {"x": {"red", "green"}}},
    ],
)
def test_gest_refuses_what_it_cannot_do(change):
    with pytest.raises(asktell.SettingsError):
        Generator(
            VOCS(**{"variables": {"x": [0, 1]}, "objectives": {"f": "MINIMIZE"}} | change),
            budget=50,
        )


@pytest.mark.parametrize(
    ("package", "use", "extra"),
    [
        ("scipy", "import asktell_adapters.scipy", "scipy"),
        ("gest_api", "import asktell_adapters.gest", "gest"),
        ("simopt", "import asktell_adapters.simopt", "simopt"),
        ("matplotlib", "import asktell_adapters; asktell_adapters.report('x')", "plot"),
    ],
)
def test_a_missing_extra_is_named(package, use, extra):
    script = f"import sys; sys.modules[{package!r}] = None; {use}"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert f'pip install ".[{extra}]"' in said.splitlines()[-1]
