"""What the adapters to other frameworks share."""

import subprocess
import sys

import numpy as np
import pytest

from asktell_adapters.facets import AllowedSet, linear_text


def found_in(allows, examples, low, high):
    def boxed(x):
        return bool(allows(x) and low <= min(x) and max(x) <= high)

    size = examples.shape[1]
    ends = np.full(size, float(low)), np.full(size, float(high))
    region = AllowedSet(boxed, np.array([*filter(boxed, examples)], float), *ends)
    return {linear_text(*facet, "abcd"[:size]) for facet in region.facets}


def test_linear_constraints_are_found_from_a_yes_or_no():
    rng = np.random.default_rng(1)
    cube, shares = rng.uniform(0, 300, (200, 3)), rng.dirichlet(np.ones(3), 60)
    assert found_in(lambda x: x @ [1, 2, 4] <= 800, cube, 0, np.inf) == {
        "0.25 * a + 0.5 * b + 1.0 * c <= 200.0"
    }
    assert found_in(lambda x: round(sum(x), 10) == 1, shares, 0, 1) == {
        "1.0 * a + 1.0 * b + 1.0 * c == 1.0"
    }
    assert found_in(lambda x: x[0] >= x[1] >= x[2], cube.round(), 0, np.inf) == {
        "- 1.0 * a + 1.0 * b <= 0.0",
        "- 1.0 * b + 1.0 * c <= 0.0",
    }


def test_no_constraint_is_made_up():
    rng = np.random.default_rng(1)
    square = rng.uniform(-1, 1, (200, 2))
    assert not found_in(lambda x: x @ x <= 1, square, -1, 1)
    assert not found_in(lambda x: min(x) <= 0, square, -1, 1)
    assert not found_in(lambda x: True, rng.dirichlet(np.ones(3), 60), 0, 1)


@pytest.mark.parametrize(
    ("package", "use", "extra"),
    [
        ("gest_api", "import asktell_adapters.gest", "gest"),
        ("simopt", "import asktell_adapters.simopt", "simopt"),
        ("matplotlib", "import asktell_adapters; asktell_adapters.report('x')", "plot"),
    ],
)
def test_a_missing_extra_is_named(package, use, extra):
    script = f"import sys; sys.modules[{package!r}] = None; {use}"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert f'pip install ".[{extra}]"' in said.splitlines()[-1]
